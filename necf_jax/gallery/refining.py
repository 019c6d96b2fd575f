"""From a box that a coarse search found to one that is right to the pixel."""

import math

import numpy as np
from scipy import fft

from necf_jax.gallery.bank import clipped
from necf_jax.gallery.placements import LEAST_OVERLAP, Box, Shape, offsets
from necf_jax.gallery.resampling import OnSensor, overlap, resampled, scaled
from necf_jax.runtime.threads import core_count

ROUNDS, SETTLED = 4, 0.1


def refined_crop(photo: np.ndarray, box: Box, on_sensor: OnSensor, sensor: Shape, reach: int) -> Box:
    """The best offset within `reach` pixels of the box's. `photo` is upright."""
    corner = np.rint(box[:2]).astype(int)
    if reach:
        wider = Box(*(corner - reach), *np.add(photo.shape, 2 * reach))
        a, b, _ = overlap(np.pad(clipped(photo), reach), wider, on_sensor)
        if a.size:
            canvas = [fft.next_fast_len(length + reach, True) for length in a.shape]
            spectra = [fft.rfft2(x, canvas, workers=core_count()) for x in (a, clipped(b))]
            shifts = np.arange(-reach, reach + 1)
            near = fft.irfft2(spectra[1] * spectra[0].conj(), canvas, workers=core_count())[
                np.ix_(shifts, shifts)
            ]
            corner += shifts[list(np.unravel_index(near.argmax(), near.shape))]
    ranges = map(offsets, photo.shape, sensor)
    top, left = (int(np.clip(at, valid[0], valid[-1])) for at, valid in zip(corner, ranges, strict=True))
    return Box(top, left, *photo.shape)


def refined_zoom(photo: np.ndarray, box: Box, on_sensor: OnSensor, sensor: Shape, factor: float) -> Box:
    """Each edge moved to where it fits best, on grids from `factor` of the sensor's up to the photo's own."""
    finest = min(photo.shape[0] / box.height, 1)
    doublings = max(math.ceil(math.log2(finest / factor)), 0)
    for share in 0.5 ** np.arange(doublings, -1, -1):
        small = clipped(resampled(photo, scaled(box[2:], finest * share)))
        for _ in range(ROUNDS):
            box, moved = _adjusted(small, box, on_sensor)
            if moved < SETTLED:
                break
    top, left = np.clip(np.rint(box[:2]), 0, np.subtract(sensor, 1))
    bottom, right = np.clip(np.rint(np.add(box[:2], box[2:])), (top + 1, left + 1), sensor)
    return Box(int(top), int(left), int(bottom - top), int(right - left))


def _adjusted(photo: np.ndarray, box: Box, on_sensor: OnSensor) -> tuple[Box, float]:
    """Along each side, the shifts of the photo's two halves tell how to move and stretch it."""
    a, b, where = overlap(photo, box, on_sensor)
    if min(a.shape) < LEAST_OVERLAP // 2:
        return box, 0
    edges, moved = list(box), 0.0
    for axis in (0, 1):
        x, y = (a, b) if axis == 0 else (a.T, b.T)
        lines = np.stack(
            [np.einsum("ij,ij->i", x[1:-1], y[shift : len(y) - 2 + shift]) for shift in range(3)]
        )
        first, second = (_summit(*half.sum(1)) for half in np.array_split(lines, 2, axis=1))
        slope = (second - first) / (len(x) / 2)
        start = first - slope * (where[axis].start + len(x) / 4)
        edges[axis] += start * box[2 + axis] / photo.shape[axis]
        edges[2 + axis] *= 1 + slope
        moved = max(moved, abs(first), abs(second))
    return Box(*edges), moved


def _summit(before: float, at: float, after: float) -> float:
    """Where the parabola through three values at -1, 0 and 1 is highest, within that span."""
    curvature = 2 * at - before - after
    if curvature <= abs(after - before) / 2:
        return float(np.sign(after - before))
    return float((after - before) / (2 * curvature))
