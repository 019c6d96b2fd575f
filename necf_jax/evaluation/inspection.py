"""Bringing single fingerprints to the host, for the checks that need more than their scores."""

import math

import numpy as np
from jaxtyping import Float32

from necf_jax.evaluation.matrix import Stored
from necf_jax.extraction.folder_array import StoredArray
from necf_jax.extraction.resident import ResidentFolder
from necf_jax.ops.bits import unpack_signs
from necf_jax.ops.overlay import OVERLAY_CELL, without_cells
from necf_jax.photos.photo import crop_start
from necf_jax.runtime.hosts import together

Fingerprint = Float32[np.ndarray, "h w"]

SIGNIFICANT = 5.0  # Deviations.


def shape_of(stored: Stored) -> tuple[int, ...]:
    folder, sample = stored
    if isinstance(folder, ResidentFolder):
        return folder.shelf.shape
    with together():
        return folder.array(sample).shape


def fetch(stored: Stored, shape: tuple[int, ...] | None = None) -> Fingerprint:
    """A fingerprint, or its centre of that `shape`, with mean 0 and variance 1 unless it is constant.

    Its stripes are removed, since they would pass for a match. Every host makes this call, and gets it.
    """
    x = _values(stored, shape)
    x = x - x.mean()
    if not np.isfinite(x[0, 0]):  # Possible outside the part that the matrix compared.
        return np.zeros_like(x)
    if not stored[0].setting("postprocess"):
        x = without_cells(x, np.zeros([length // OVERLAY_CELL for length in x.shape], bool))
    x /= math.sqrt(np.vdot(x, x) / x.size) or 1
    return x


def _values(stored: Stored, shape: tuple[int, ...] | None) -> Fingerprint:
    folder, sample = stored
    if isinstance(folder, ResidentFolder):
        whole = decoded(folder.shelf.fetch(folder.rows[sample.fingerprint]), folder.shelf.shape[1])
        return centre(whole, shape or whole.shape)
    with together():
        return read(folder.array(sample), shape)


def read(array: StoredArray, shape: tuple[int, ...] | None = None) -> Fingerprint:
    values = np.empty(shape or array.shape, np.float32)
    rows, columns = central_window(array.shape, values.shape)
    array.values(rows, columns, values)
    return values


def decoded(values: np.ndarray, width: int) -> Fingerprint:
    """A fingerprint's values, from whichever way a shelf stores them. Bits become ±1."""
    return np.asarray(unpack_signs(values, width) if values.dtype == np.uint8 else values, np.float32)


def centre(x: Fingerprint, shape: tuple[int, ...]) -> Fingerprint:
    return x[central_window(x.shape, shape)]


def central_window(whole: tuple[int, ...], part: tuple[int, ...]) -> tuple[slice, ...]:
    starts = map(crop_start, whole, part)
    return tuple(slice(start, start + length) for start, length in zip(starts, part, strict=True))
