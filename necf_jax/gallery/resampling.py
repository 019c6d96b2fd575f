"""Bringing a photo's fingerprint and a camera's onto one grid."""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft

from necf_jax.extraction.extractor import Settings
from necf_jax.gallery.placements import Box, Shape, window_of
from necf_jax.photos.photo import half_rows
from necf_jax.runtime.threads import core_count

BAND = 2048
"""How many of a fingerprint's lowest frequencies, along its longer side, a coarse search may use."""


class OnSensor(NamedTuple):
    """An enrolled fingerprint where it lies on the sensor."""

    values: np.ndarray
    """With zeros in the rows of the other half, if one half is enrolled."""
    corner: Shape

    @classmethod
    def of(cls, fingerprint: np.ndarray, sensor: Shape, settings: Settings) -> "OnSensor":
        """A central crop begins on an even pixel, so zeros are added to make it truly central."""
        corner, size = window_of(sensor, settings)
        shape = extent_of(sensor, settings)[2:]
        if fingerprint.shape == shape:
            return cls(fingerprint, corner)
        rows = half_rows(size[0], settings.half, settings.split) if settings.half else slice(size[0])
        values = np.zeros((int(shape[0]), int(shape[1])), np.float32)
        values[rows, : size[1]] = fingerprint
        return cls(values, corner)


def extent_of(sensor: Shape, settings: Settings) -> Box:
    """What an `OnSensor` covers."""
    top, left = window_of(sensor, settings)[0]
    return Box(top, left, sensor[0] - 2 * top, sensor[1] - 2 * left)


def scaled(shape: tuple[float, ...], factor: float) -> Shape:
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)


def band_shape(shape: tuple[float, ...]) -> Shape:
    return scaled(shape, min(BAND / max(shape), 1))


def cosines(x: np.ndarray, shape: Shape) -> np.ndarray:
    """The lowest frequencies of the cosine transform, with zeros for those that `x` is too small to have.

    Resizing an image leaves these as they are, and mirroring it changes the signs of the odd ones.
    """
    return fitted(fft.dctn(x, norm="ortho", workers=core_count()), shape)


def fitted(band: np.ndarray, shape: Shape) -> np.ndarray:
    """Cut to that shape, or filled up with zeros."""
    found = band[: shape[0], : shape[1]]
    return np.pad(found, [(0, want - have) for want, have in zip(shape, found.shape, strict=True)])


def from_cosines(band: np.ndarray, shape: Shape) -> np.ndarray:
    """The image at a size no larger than the band's."""
    return np.asarray(fft.idctn(band[: shape[0], : shape[1]], norm="ortho", workers=core_count()))


def resampled(x: np.ndarray, shape: Shape, box: Box | None = None) -> np.ndarray:
    """A box of `x`, in its own pixels, at another size. What lies outside `x` is zero."""
    top, left, height, width = box or Box(0, 0, *x.shape)
    starts, stops = (top, left), (top + height, left + width)
    padding = [
        (max(math.ceil(-start), 0), max(math.ceil(stop - length), 0))
        for start, stop, length in zip(starts, stops, x.shape, strict=True)
    ]
    if np.any(padding):
        x, top, left = np.pad(x, padding), top + padding[0][0], left + padding[1][0]
    edges = left, top, min(left + width, x.shape[1]), min(top + height, x.shape[0])
    return np.asarray(Image.fromarray(x).resize(shape[::-1], Image.Resampling.LANCZOS, edges))


def overlap(
    photo: np.ndarray, box: Box, on_sensor: OnSensor
) -> tuple[np.ndarray, np.ndarray, tuple[slice, slice]]:
    """What the two fingerprints have in common, on the coarser grid, and where in `photo` that is.

    `photo` is upright, and covers `box`.
    """
    origin, size = np.subtract(box[:2], on_sensor.corner), np.array(on_sensor.values.shape)
    if math.prod(photo.shape) > 1.01 * box.height * box.width:
        photo = resampled(photo, scaled(box[2:], 1))
    step = np.divide(box[2:], photo.shape)
    start = np.maximum(np.ceil(-origin / step - 1e-6), 0).astype(int)
    stop = np.maximum(np.minimum(np.floor((size - origin) / step + 1e-6), photo.shape), start).astype(int)
    where = slice(start[0], stop[0]), slice(start[1], stop[1])
    part, first = photo[where], origin + start * step
    if not part.size or (np.all(step == 1) and np.all(first % 1 == 0)):
        top, left = first.astype(int)
        return part, on_sensor.values[top : top + part.shape[0], left : left + part.shape[1]], where
    under = Box(*np.maximum(first, 0), *np.minimum((stop - start) * step, size - np.maximum(first, 0)))
    return part, resampled(on_sensor.values, (part.shape[0], part.shape[1]), under), where
