"""The steps of `programs` that work on a whole photo, done by the host in bands of rows.

They compile nothing, and keep few arrays of the photo's size. As there, arrays have a leading axis of 1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from necf_jax import ops
from necf_jax.errors import SMALLER_PHOTOS, OutOfMemoryError
from necf_jax.extraction.programs import (
    WAVELET,
    Finished,
    Finishing,
    Levels,
    batch_of,
    grey,
    rows_of,
    to_store,
)
from necf_jax.extraction.tiles import TileWindow, taken
from necf_jax.ops.blocks import LUMINANCE_CELL
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.sharding import AnyArray
from necf_jax.photos.photo import LARGE_PIXELS, Photo
from necf_jax.runtime.devices import host_memory
from necf_jax.runtime.threads import in_bands

BYTES_A_PIXEL = 13  # That the host needs beside the photo: for its residual, spectrum and fingerprint.


class HostResidual(NamedTuple):
    """A photo with its residual and luminance, in the host's memory."""

    values: np.ndarray
    photo: Photo
    cells: np.ndarray | None


class HostBatch:
    """Photos of one size, which the host cuts into tiles for the devices, and whose residuals it joins.

    `run` is the network's program. Without one, NumPy applies the wavelet filter.
    """

    def __init__(
        self, photos: list[Photo], windows: list[TileWindow], run: Callable[..., Array] | None, mesh: Mesh
    ) -> None:
        _require_memory(photos)
        self.photos, self._windows, self._run, self._mesh = photos, windows, run, mesh
        self._levels, self.count = list(map(Levels.of, photos)), len(windows)
        self._values = [np.empty((1, *one.pixels.shape[:2]), np.float32) for one in photos]

    def tiles(self) -> list[TileWindow]:
        return self._windows

    def residual(self, window: TileWindow) -> None:
        if self._run is None:
            results = map(partial(_wavelet_by_numpy, window), self.photos, self._levels)
        else:
            rows = list(map(partial(_tile_of, window), self.photos, self._levels))
            results = map(np.asarray, rows_of(self._run(*batch_of(rows, self._mesh)), len(rows)))
        for values, result in zip(self._values, results, strict=True):
            values[0][window.target] = taken(result[0], window.keep)

    def joined(self, _found: list[None], with_cells: bool) -> list[HostResidual]:
        cells = (luminance(photo)[None] if with_cells else None for photo in self.photos)
        return list(map(HostResidual, self._values, self.photos, cells))


def _tile_of(window: TileWindow, photo: Photo, levels: Levels) -> tuple[np.ndarray, Levels]:
    """A shared tile need not keep the mosaic's phase. So colours with different blacks are levelled here."""
    pixels = taken(photo.pixels, window.source)
    rows, columns = (np.r_[one] % 2 for one in window.source)
    if np.ptp(photo.black) and any((one != np.arange(len(one)) % 2).any() for one in (rows, columns)):
        black = levels.black[0][np.ix_(rows, columns)].reshape(pixels.shape[:2] + (1,) * (pixels.ndim - 2))
        pixels = (pixels - black) / (levels.white - black)
        levels = levels._replace(black=0 * levels.black, white=np.ones_like(levels.white))
    return pixels[None], levels


def _wavelet_by_numpy(window: TileWindow, photo: Photo, levels: Levels) -> np.ndarray:
    images: AnyArray = np.atleast_3d(replace(photo, pixels=photo.pixels[window.source]).normalised())[None]
    return np.asarray(WAVELET.function({}, images) * ~levels.blank[0])


def _require_memory(photos: list[Photo]) -> None:
    height, width = photos[0].pixels.shape[:2]
    needed = BYTES_A_PIXEL * height * width * len(photos)
    if height * width >= LARGE_PIXELS and needed > (free := host_memory()):
        raise OutOfMemoryError(
            f"{photos[0].path}: out of memory. Its {width}×{height} pixels need {needed / 1e9:.1f} GB more, "
            f"and {free / 1e9:.1f} GB are free. {SMALLER_PHOTOS}."
        )


def luminance(photo: Photo) -> np.ndarray:
    """The photo's `cell_luminance`, without a leading axis."""
    cells = in_bands(lambda rows: ops.cell_luminance(_grey(photo, rows)), photo.pixels.shape, LUMINANCE_CELL)
    return np.concatenate(cells, 1)


def with_photo(estimates_k: bool, earlier: Evidence | None, one: HostResidual) -> Evidence:
    """For a network that `estimates_k`, the second sum is one number, which is broadcast."""
    shape = one.values.shape
    sums = [np.empty(shape, np.float32) for _ in range(2 - estimates_k)]
    before = [np.broadcast_to(x, shape) for x in vars(earlier or Evidence()).values()]

    def add(rows: slice) -> None:
        own = ops.evidence(one.values[0, rows], _grey(one.photo, rows), white=1, estimates_k=estimates_k)
        for total, old, new in zip(sums, before, (own.numerator, own.denominator), strict=False):
            np.add(old[0, rows], new, out=total[0, rows], dtype=np.float32)

    in_bands(add, shape[1:], 2)
    count = np.broadcast_to(np.float32(before[1][0, 0, 0] + 1), shape)
    return Evidence(sums[0], count if estimates_k else sums[1])


def postprocess(x: np.ndarray, estimates_k: bool, overwrite: bool = False) -> np.ndarray:
    from necf_jax.ops.host_postprocessing import postprocess_on_host  # SciPy takes a while to import.

    return postprocess_on_host(x, estimates_k, overwrite)


def finish(finishing: Finishing, values: np.ndarray, cells: np.ndarray | None) -> Finished:
    if finishing.postprocess:
        values = postprocess(values[0], finishing.estimates_k)[None]
    return to_store(finishing, values, cells)


def _grey(photo: Photo, rows: slice) -> np.ndarray:
    return grey(replace(photo, pixels=photo.pixels[rows]))
