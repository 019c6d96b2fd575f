"""Ranking cameras for a cropped photo, resized or not, by FFT, and refining the coarse box to the pixel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy import fft

from necf_jax.extraction.extractor import Settings
from necf_jax.gallery.cache import FingerprintCache, spectrum_on
from necf_jax.gallery.candidates import Candidate
from necf_jax.gallery.store import Camera
from necf_jax.log import track
from necf_jax.matching.geometry import (
    LEAST_OVERLAP,
    LEAST_ZOOMED_SIDE,
    Box,
    OnSensor,
    Orientation,
    Placement,
    Shape,
    canvas_length,
    clipped,
    crop_offsets,
    extent_of,
    least_scale,
    overlap,
    resampled,
    scaled,
)
from necf_jax.matching.query import Query
from necf_jax.runtime.compilation import FewPrograms
from necf_jax.runtime.startup import FFT_OPTIONS
from necf_jax.runtime.threads import core_count, prefetch

SIZE_STEP = 2  # Pixels of the grid. At the best size tried, no edge is then off by more than half a pixel.
CPU_BATCH_PIXELS, ACCELERATOR_BATCH_PIXELS, MOST_IN_BATCH = 1 << 19, 1 << 25, 64
PIXELS_HELD = 1 << 27  # Of the cameras' spectra, at one time.
REFINING_ROUNDS, SETTLED_PIXELS = 4, 0.1


class _Template(NamedTuple):
    """The photo in one orientation and at one size on the grid, to be correlated at every offset."""

    orientation: Orientation
    shape: Shape


@dataclass(frozen=True)
class CropSearch:
    """A search over all offsets, and if `zoomed` all sizes, on cameras of one size scaled by `factor`."""

    cameras: list[Camera]
    settings: Settings
    photo: Shape
    orientations: Mapping[Orientation, float]
    """Each with the `Placement.trials` of a box that is found in it."""
    factor: float
    zoomed: bool

    @cached_property
    def extent(self) -> Box:
        return extent_of(self.cameras[0].sensor, self.settings)

    @cached_property
    def grid(self) -> Shape:
        return scaled(self.extent[2:], self.factor)

    @cached_property
    def steps(self) -> np.ndarray:
        """The sensor's pixels in one of the grid's, down and across."""
        return np.divide(self.extent[2:], self.grid)

    @cached_property
    def shapes(self) -> dict[Orientation, np.ndarray]:
        """The photo's sizes on the grid, one a row. `cost` needs only these, and most searches never run."""
        return {one: found for one in self.orientations if len(found := self._shapes(one))}

    @cached_property
    def templates(self) -> list[_Template]:
        every = (_Template(one, (h, w)) for one, shapes in self.shapes.items() for h, w in shapes.tolist())
        return sorted(every, key=lambda template: template.shape)

    @cached_property
    def canvas(self) -> Shape:
        """A side that the photo's size decides is rounded up, so that photos share the programs."""
        sides = zip(self._least_canvas, self.grid, strict=True)
        height, width = (n if n == fft.next_fast_len(own, True) else canvas_length(n) for n, own in sides)
        return height, width

    @cached_property
    def _least_canvas(self) -> Shape:
        """Large enough that no offset wraps round onto the camera's fingerprint, even at the largest size."""
        tallest, widest = np.concatenate(list(self.shapes.values())).max(0).tolist()
        sides = zip(self.grid, (tallest, widest), self.starts((tallest, widest)), strict=True)
        height, width = (
            fft.next_fast_len(max(length, length - starts[0], starts[-1] + extent, extent), True)
            for length, extent, starts in sides
        )
        return height, width

    @property
    def cost(self) -> int:
        """The pixels that go through an FFT."""
        return sum(map(len, self.shapes.values())) * (len(self.cameras) + 1) * math.prod(self._least_canvas)

    @property
    def score_count(self) -> int:
        """About how many scores the best is chosen from."""
        each = sum(math.prod(map(len, self.starts(template.shape))) for template in self.templates)
        return each * len(self.cameras)

    def starts(self, shape: Shape) -> list[range]:
        """The rows and columns of the grid where a corner may lie: on the sensor, and with enough overlap."""
        found = []
        for length, extent, corner, step in zip(self.grid, shape, self.extent[:2], self.steps, strict=True):
            margin = round(corner / step)
            within, least = crop_offsets(extent, length + 2 * margin), min(LEAST_OVERLAP, extent, length)
            first = max(within[0] - margin, least - extent)
            found.append(range(first, max(min(within[-1] - margin, length - least), first) + 1))
        return found

    def _shapes(self, orientation: Orientation) -> np.ndarray:
        shape = orientation.shape(self.photo)
        size, shares = np.divide(shape, self.steps), np.ones(1)
        if self.zoomed:
            size /= least_scale(shape, self.cameras[0].sensor)
            longest = math.floor(size.max() + 1e-6)
            shares = np.arange(longest, LEAST_ZOOMED_SIDE * longest, -SIZE_STEP) / size.max()
        shapes = np.rint(np.outer(shares, size)).astype(int)
        return np.asarray(shapes[np.minimum(shapes.min(1), min(self.grid)) >= LEAST_OVERLAP // 2])

    def candidates(self, query: Query, cache: FingerprintCache) -> list[Candidate]:
        """Each camera's best template and offset."""
        size = template_batch_size(len(self.templates), self.canvas, cache.devices[0])
        batches = [self.templates[start : start + size] for start in range(0, len(self.templates), size)]
        photo = query.reduced(2 * max(self.templates[-1].shape) / max(self.photo))
        if (shrink := max(self.templates[-1].shape) / max(photo.shape)) < 0.5:
            photo = resampled(photo, scaled(photo.shape, 2 * shrink))

        @lru_cache(8)
        def sized(shape: Shape) -> np.ndarray:
            return clipped(photo if shape == photo.shape else resampled(photo, shape))

        def scan(spectra: dict[Camera, jax.Array], batch: list[_Template]) -> list[Candidate]:
            images = np.zeros((size, *self.canvas), np.float32)
            rows, columns = (np.zeros((size, length), np.float32) for length in self.canvas)
            for n, (orientation, shape) in enumerate(batch):
                images[n, : shape[0], : shape[1]] = orientation.apply(sized(orientation.shape(shape)))
                rows[n], columns[n] = map(_shift_weights, self.starts(shape), shape, self.grid, self.canvas)
            copies = {d: spectrum_on(images, self.canvas, d) for d in set(map(cache.device, spectra))}
            peaks = [best_shifts(x, copies[cache.device(c)], rows, columns) for c, x in spectra.items()]
            peaks = jax.device_get(peaks)
            return [self._candidate(c, batch, *peak) for c, peak in zip(spectra, peaks, strict=True)]

        best: dict[Camera, Candidate] = {}
        label = f"Searching for a {'resized ' * self.zoomed}crop"
        held = max(PIXELS_HELD // math.prod(self.canvas), 1)
        for start in range(0, len(self.cameras), held):
            cameras = self.cameras[start : start + held]
            loaded = prefetch(lambda camera: cache.spectrum(camera, self.grid, self.canvas), cameras)
            spectra = {camera: x for camera, x in zip(cameras, loaded, strict=True) if x is not None}
            for candidates in track(prefetch(partial(scan, spectra), batches), label, len(batches)):
                for candidate in candidates:
                    if candidate.estimate > best.setdefault(candidate.camera, candidate).estimate:
                        best[candidate.camera] = candidate
        return list(best.values())

    def _candidate(
        self, camera: Camera, batch: list[_Template], z_scores: np.ndarray, shifts: np.ndarray
    ) -> Candidate:
        best = int(z_scores[: len(batch)].argmax())
        orientation, shape = batch[best]
        corner = [
            min(starts[0] + (int(shift) - starts[0]) % length, starts[-1])
            for starts, shift, length in zip(self.starts(shape), shifts[best], self.canvas, strict=True)
        ]
        size = np.multiply(shape, self.steps) if self.zoomed else orientation.shape(self.photo)
        box = Box(*map(float, (*(self.steps * corner + self.extent[:2]), *size)))
        placement = Placement(orientation, box, self.orientations[orientation])
        return Candidate(float(z_scores[best]), camera, placement)


def template_batch_size(templates: int, canvas: Shape, device: jax.Device) -> int:
    """How many of that many templates go through the FFT together."""
    most = (CPU_BATCH_PIXELS if device.platform == "cpu" else ACCELERATOR_BATCH_PIXELS) // math.prod(canvas)
    return max(min(most, MOST_IN_BATCH, 1 << (templates - 1).bit_length()), 1)


def _shift_weights(starts: range, extent: int, length: int, canvas: int) -> np.ndarray:
    """Along one side: 0 at shifts that are not searched, elsewhere the correction for a partial overlap."""
    shifts, weights = np.array(starts), np.zeros(canvas, np.float32)
    overlaps = np.minimum(shifts + extent, length) - np.maximum(shifts, 0)
    weights[shifts % canvas] = np.sqrt(extent * length / overlaps)
    return weights


@FewPrograms
@partial(jax.jit, compiler_options=FFT_OPTIONS)
def best_shifts(
    enrolled: Complex[Array, "h half"],
    photos: Complex[Array, "n h half"],
    rows: Float[Array, "n h"],
    columns: Float[Array, "n w"],
) -> tuple[Float[Array, " n"], Array]:
    """For each photo, the highest z-score and its shift. `rows` and `columns` weight the shifts."""
    with jax.named_scope("cross_correlation"):
        correlation = jnp.fft.irfft2(enrolled * jnp.conj(photos), (rows.shape[1], columns.shape[1]))
    with jax.named_scope("best_shift"):
        energy = jnp.square(correlation).sum(2).sum(1)
        highest = (correlation * columns[:, None]).max(2) * rows
        row = highest.argmax(1)
        column = (correlation[jnp.arange(len(row)), row] * columns).argmax(1)
        return highest.max(1) * jax.lax.rsqrt(energy + 1e-30), jnp.stack([row, column], 1)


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
            correlation = fft.irfft2(spectra[1] * spectra[0].conj(), canvas, workers=core_count())
            near = correlation[np.ix_(shifts, shifts)]
            corner += shifts[list(np.unravel_index(near.argmax(), near.shape))]
    ranges = map(crop_offsets, photo.shape, sensor)
    top, left = (int(np.clip(at, valid[0], valid[-1])) for at, valid in zip(corner, ranges, strict=True))
    return Box(top, left, *photo.shape)


def refined_zoom(photo: np.ndarray, box: Box, on_sensor: OnSensor, sensor: Shape, factor: float) -> Box:
    """Each edge moved to where it fits best, on grids from `factor` of the sensor's up to the photo's own."""
    finest = min(photo.shape[0] / box.height, 1)
    doublings = max(math.ceil(math.log2(finest / factor)), 0)
    for share in 0.5 ** np.arange(doublings, -1, -1):
        small = clipped(resampled(photo, scaled(box[2:], finest * share)))
        for _ in range(REFINING_ROUNDS):
            box, moved = _adjusted(small, box, on_sensor)
            if moved < SETTLED_PIXELS:
                break
    top, left = np.clip(np.rint(box[:2]), 0, np.subtract(sensor, 1))
    bottom, right = np.clip(np.rint(np.add(box[:2], box[2:])), (top + 1, left + 1), sensor)
    return Box(int(top), int(left), int(bottom - top), int(right - left))


def _adjusted(photo: np.ndarray, box: Box, on_sensor: OnSensor) -> tuple[Box, float]:
    """Move and stretch the box by the shifts of the photo's two halves. Also returns the largest shift."""
    a, b, where = overlap(photo, box, on_sensor)
    if min(a.shape) < LEAST_OVERLAP // 2:
        return box, 0
    edges, moved = list(box), 0.0
    for axis in (0, 1):
        x, y = (a, b) if axis == 0 else (a.T, b.T)
        lines = np.stack([np.einsum("ij,ij->i", x[1:-1], y[n : len(y) - 2 + n]) for n in range(3)])
        first, second = (_parabola_peak(*half.sum(1)) for half in np.array_split(lines, 2, axis=1))
        slope = (second - first) / (len(x) / 2)
        start = first - slope * (where[axis].start + len(x) / 4)
        edges[axis] += start * box[2 + axis] / photo.shape[axis]
        edges[2 + axis] *= 1 + slope
        moved = max(moved, abs(first), abs(second))
    return Box(*edges), moved


def _parabola_peak(before: float, at: float, after: float) -> float:
    """Where the parabola through three values at -1, 0 and 1 is highest, within that span."""
    curvature = 2 * at - before - after
    if curvature <= abs(after - before) / 2:
        return float(np.sign(after - before))
    return float((after - before) / (2 * curvature))
