"""The steps of `programs` that work on a whole photo, done by the host in bands of rows.

They compile nothing, and keep few arrays of the photo's size. As there, arrays have a leading axis of 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.extraction.programs import Finished, Finishing, grey, to_store
from necf_jax.ops.blocks import LUMINANCE_CELL
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.photo import Photo
from necf_jax.runtime.threads import in_bands


class HostResidual(NamedTuple):
    """A photo with its residual and luminance, in the host's memory."""

    values: np.ndarray
    photo: Photo
    cells: np.ndarray | None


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


def postprocess(x: np.ndarray, estimates_k: bool) -> np.ndarray:
    from necf_jax.ops.host_postprocessing import postprocess_on_host  # SciPy takes a while to import.

    return postprocess_on_host(x, estimates_k)


def finish(finishing: Finishing, values: np.ndarray, cells: np.ndarray | None) -> Finished:
    if finishing.postprocess:
        values = postprocess(values[0], finishing.estimates_k)[None]
    return to_store(finishing, values, cells)


def _grey(photo: Photo, rows: slice) -> np.ndarray:
    return grey(replace(photo, pixels=photo.pixels[rows]))
