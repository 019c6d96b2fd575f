"""Telling a sensor's match, which is spread over the frame, from that of a logo or caption."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from necf_jax.ops.placement import AnyArray

OVERLAY_CELL = 8
LEAST_WINDOWS_A_SIDE = 8
# A window stands out if it agrees this many times better than the median one, and by this many deviations.
TIMES_MEDIAN, DEVIATIONS = 3.0, 4.5
BEYOND_HIGHEST = 0.8  # Among very many windows: deviations above the highest that chance gives.


class Cells(NamedTuple):
    """Sums over each 8×8 cell of two aligned fingerprints a and b."""

    product: np.ndarray
    """Σ a·b."""
    scale: np.ndarray
    """√(Σ a² · Σ b²), which is what `product` would be if the two were alike."""


def cell_products(
    a: Float[np.ndarray, "h w"], b: Float[np.ndarray, "h w"]
) -> Float[np.ndarray, "rows columns"]:
    """Σ a·b over each whole cell."""
    rows, columns = (length // OVERLAY_CELL for length in a.shape)
    a, b = (
        x[: rows * OVERLAY_CELL, : columns * OVERLAY_CELL].reshape(rows, OVERLAY_CELL, columns * OVERLAY_CELL)
        for x in (a, b)
    )
    return np.einsum("ijk,ijk->ik", a, b).reshape(rows, columns, OVERLAY_CELL) @ np.ones(
        OVERLAY_CELL, a.dtype
    )


def cells_of(a: Float[AnyArray, "h w"], b: Float[AnyArray, "h w"]) -> Cells:
    a, b = (np.asarray(x, np.float32) for x in (a, b))
    return Cells(cell_products(a, b), np.sqrt(cell_products(a, a)) * np.sqrt(cell_products(b, b)))


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation of normal values, from their median distance to the median."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def variance_inflation(cells: Cells) -> float:
    """How many times the variance of a sum of products exceeds white noise's, in the typical cell."""
    lit = cells.scale > 0
    if not lit.any():
        return 1.0
    return max((OVERLAY_CELL * robust_deviation(cells.product[lit] / cells.scale[lit])) ** 2, 1.0)


def overlay_cells(cells: Cells) -> Bool[np.ndarray, "rows columns"]:
    """The cells in and around the places where two fingerprints agree far better than elsewhere.

    Small windows come first, and find strokes and edges even if they are repeated over the whole frame.
    Larger ones then find faint marks in what is left. Only agreement is ever taken away, so leaving these
    cells out cannot make unrelated photos match.
    """
    product, scale = cells
    marked = np.zeros(product.shape, bool)
    variance = variance_inflation(cells) * (scale / OVERLAY_CELL) ** 2
    side = 2
    while side <= max(min(product.shape) // LEAST_WINDOWS_A_SIDE, min(2, *product.shape)):
        sums, scales, variances = (
            side**2 * ndimage.uniform_filter(x * ~marked, side, mode="constant")
            for x in (product, scale, variance)
        )
        lit = (scales > 1e-4 * scales.max()) & ~marked
        if not lit.any():
            break
        typical = max(float(np.median(sums[lit] / scales[lit])), 0)
        excess = sums - TIMES_MEDIAN * typical * scales
        deviations = max(DEVIATIONS, math.sqrt(2 * math.log1p(lit.sum() / side**2)) + BEYOND_HIGHEST)
        standing_out = lit & (excess > deviations * np.sqrt(np.maximum(variances, 0)))
        marked |= ndimage.maximum_filter(standing_out, side + 3, mode="constant")
        side *= 2
    return marked


def without_cells(x: Float[np.ndarray, "h w"], marked: Bool[np.ndarray, "rows columns"]) -> np.ndarray:
    """Zero the marked cells, and remove the stripes that they left in their rows and columns.

    Zero-mean filtering takes a mark's mean from every pixel of its rows and columns.
    """
    rest = [(0, length - OVERLAY_CELL * count) for length, count in zip(x.shape, marked.shape, strict=True)]
    kept = np.pad(~marked.repeat(OVERLAY_CELL, 0).repeat(OVERLAY_CELL, 1), rest, "edge") & (x != 0)
    x = x * kept
    for row, column in np.ndindex(2, 2):
        phase, used = x[row::2, column::2], kept[row::2, column::2]
        for axis in (0, 1):
            count = np.maximum(used.sum(axis, keepdims=True, dtype=x.dtype), 1)
            phase -= used * (phase.sum(axis, keepdims=True) / count)
    return x
