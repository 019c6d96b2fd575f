"""A fingerprint as white Fourier coefficients, in bands.

A sketch hides its secret only if the signs that it masks are independent, and an extractor leaves its
output coloured. Bands let enrolment leave out the frequencies where scenes drown the sensor.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage

ROW_BANDS, COLUMN_BANDS = 4, 8
BANDS = ROW_BANDS * COLUMN_BANDS
SMOOTHING = 15

Vector = Float[np.ndarray, " n"]


def white_bands(fingerprint: Float[np.ndarray, "height width"]) -> list[Vector]:
    """The Hartley coefficients of each band, divided by their local deviation."""
    spectrum = fft.fft2(fingerprint.astype(np.float32), norm="ortho")
    coefficients = spectrum.real - spectrum.imag
    members, share = _layout(fingerprint.shape)
    used = np.zeros(coefficients.size, np.float32)
    for indices in members:
        used[indices] = coefficients.flat[indices]
    power = ndimage.uniform_filter(np.square(used).reshape(fingerprint.shape), SMOOTHING, mode="wrap") / share
    white = used / np.sqrt(np.maximum(power.ravel(), 1e-12))
    return [white[indices] for indices in members]


def join(bands: Sequence[Vector], chosen: Sequence[int]) -> Vector:
    return np.concatenate([bands[index] for index in chosen])


def band_sizes(shape: tuple[int, int]) -> list[int]:
    return [len(indices) for indices in _layout(shape)[0]]


@lru_cache(maxsize=2)
def _layout(shape: tuple[int, int]) -> tuple[list[Int[np.ndarray, " n"]], Float[np.ndarray, "height width"]]:
    """The flat indices of each band, and around each coefficient the share that is in any band.

    None holds the lines of frequency 0 and ½: the row and column patterns that a camera model shares lie
    there, and zero-mean filtering empties them.
    """
    rows, columns = _axis_bands(shape[0], ROW_BANDS)[:, None], _axis_bands(shape[1], COLUMN_BANDS)
    bands = np.where((rows < 0) | (columns < 0), -1, rows * COLUMN_BANDS + columns)
    share = ndimage.uniform_filter((bands >= 0).astype(np.float32), SMOOTHING, mode="wrap")
    return [np.flatnonzero(bands == band) for band in range(BANDS)], share


def _axis_bands(length: int, count: int) -> Int[np.ndarray, " length"]:
    frequency = np.minimum(np.arange(length), length - np.arange(length))
    return np.where(frequency % (length // 2) == 0, -1, 2 * frequency * count // length)
