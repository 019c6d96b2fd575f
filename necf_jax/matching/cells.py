"""Where in the frame two aligned fingerprints agree, cell by cell: overlays, and the map of a match."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.special import ndtri

from necf_jax.matching.geometry import Fingerprint
from necf_jax.ops.likelihood import SATURATED
from necf_jax.ops.sharding import AnyArray

OVERLAY_CELL = 8  # Pixels a side.
LEAST_WINDOWS_A_SIDE = 8
# A window stands out if it agrees this many times better than the typical one, and by this many deviations.
TIMES_TYPICAL, DEVIATIONS = 3.0, 4.5
BEYOND_HIGHEST = 0.8  # Among very many windows: deviations above the highest that chance gives.
LEAST_TYPICAL = 0.015  # An NCC. A phone that warps its photos matches this faintly in part of the frame.
MOST_DEVIATION = 0.3  # Of a cell's NCC. A wider spread is an overlay's doing, and not chance.

WINDOW_Z_SCORE = 4.5  # A window is as small as lets a typical one show the match by this many deviations.
LEAST_WINDOW = 3  # Cells.
BLACK = 0.02
FITS, LEAST_TRUSTED_ODDS = 3, -1.0

CellMask = Bool[np.ndarray, "rows columns"]


class Cells(NamedTuple):
    """Sums over each 8×8 cell of two aligned fingerprints a and b."""

    product: np.ndarray
    """Σ a·b."""
    scale: np.ndarray
    """√(Σ a² · Σ b²), which is what `product` would be if the two were alike."""

    @property
    def lit(self) -> CellMask:
        """Where both fingerprints hold something."""
        return np.asarray(self.scale > 1e-6 * self.scale.mean())

    @property
    def ncc(self) -> np.ndarray:
        return self.product / (self.scale + np.float32(1e-30))


def cells_of(a: Float[AnyArray, "h w"], b: Float[AnyArray, "h w"], side: int = OVERLAY_CELL) -> Cells:
    a, b = (np.asarray(x, np.float32) for x in (a, b))
    return Cells(cell_products(a, b, side), np.sqrt(cell_products(a, a, side) * cell_products(b, b, side)))


def cell_products(
    a: Fingerprint, b: Fingerprint, side: int = OVERLAY_CELL
) -> Float[np.ndarray, "rows columns"]:
    """Σ a·b over each whole cell."""
    rows, columns = (length // side for length in a.shape)
    a, b = (x[: rows * side, : columns * side].reshape(rows, side, columns * side) for x in (a, b))
    return np.einsum("ijk,ijk->ik", a, b).reshape(rows, columns, side) @ np.ones(side, a.dtype)


def overlay_cells(cells: Cells, typical_quantile: float, marked: CellMask | None = None) -> CellMask:
    """`marked`, and the cells in and around the places that agree far better than the typical one.

    Small windows come first, and find strokes and edges even if they are repeated over the whole frame.
    Larger ones then find faint marks in what is left. Only agreement is ever taken away, so leaving these
    cells out cannot make unrelated photos match.
    """
    lit, ncc = cells.lit, cells.ncc
    marked = np.zeros_like(lit) if marked is None else marked.copy()
    if not (lit & ~marked).any():
        return marked
    deviation = np.clip(robust_deviation(ncc[lit & ~marked]), 1 / OVERLAY_CELL, MOST_DEVIATION)
    side = 2
    while side <= max(min(lit.shape) // LEAST_WINDOWS_A_SIDE, 2):
        used = lit & ~marked
        sums, shares = (ndimage.uniform_filter(x * used, side, mode="constant") for x in (ncc, np.float32(1)))
        used &= shares > 0.25
        if not used.any():
            break
        means, errors = sums[used] / shares[used], deviation / side / np.sqrt(shares[used])
        # Chance alone puts a low quantile this far below the mean.
        typical = np.clip(
            np.quantile(means - ndtri(typical_quantile) * errors, typical_quantile), LEAST_TYPICAL, 1
        )
        excess = means - min(TIMES_TYPICAL * typical, typical + 0.5)
        deviations = max(DEVIATIONS, math.sqrt(2 * math.log1p(used.sum() / side**2)) + BEYOND_HIGHEST)
        used[used] = excess > deviations * errors * np.maximum(1 - means**2, 0.1)
        if used.any():
            marked |= ndimage.maximum_filter(used, side + 3, mode="constant")
        side *= 2
    return marked


def without_cells(x: Float[np.ndarray, "h w"], marked: CellMask) -> np.ndarray:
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


def variance_inflation(cells: Cells) -> float:
    """How many times the variance of a sum of products exceeds white noise's, in the typical cell."""
    lit = cells.scale > 0
    if not lit.any():
        return 1.0
    return max((OVERLAY_CELL * robust_deviation(cells.product[lit] / cells.scale[lit])) ** 2, 1.0)


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation of normal values, from their median distance to the median."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def local_log_odds(
    photo: Fingerprint, camera: Fingerprint, light: Float[np.ndarray, "h w"], ignored: CellMask
) -> Float[np.ndarray, "rows columns"]:
    """For each cell, the log odds that the window round it holds the camera's fingerprint.

    It is near 0 where a window cannot tell. `light` is the photo's luminance, from 0 to 1.
    """
    cells = cells_of(photo, camera)
    level = cell_products(light, np.ones_like(light)) / OVERLAY_CELL**2
    used = ~ignored & (cells.scale > 0)
    if not used.any():
        return np.zeros(used.shape)
    scale = np.where(used, cells.scale, np.inf)
    z_scores = cells.product / scale * OVERLAY_CELL / math.sqrt(variance_inflation(cells))
    usable = used & (level > BLACK) & (level < SATURATED)
    odds = np.zeros(used.shape)
    if not usable.any():
        return odds
    terms, trusted = _predictors(light, level, cell_products(photo, photo), usable), usable
    # Each fit leaves out the cells where the last one found no match, so a pasted part cannot bias it.
    for _ in range(FITS):
        weights = np.linalg.lstsq(terms[trusted], z_scores[trusted], rcond=None)[0]
        odds = _windowed_odds(z_scores, np.maximum(terms @ weights, 0) * usable)
        trusted = usable & (odds > LEAST_TRUSTED_ODDS)
        if 2 * trusted.sum() < usable.sum():
            break
    return odds


def _predictors(light: np.ndarray, level: np.ndarray, energy: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """What predicts a cell's match: how bright it is, how textured, and how strong its residual."""
    detail = light - ndimage.uniform_filter(light, 3)
    texture, strength = (
        ndimage.gaussian_filter(np.log(x / (x[usable].mean() + 1e-30) + 1e-3), 1)
        for x in (cell_products(detail, detail), energy)
    )
    terms = np.ones_like(level), level, level**2, strength, texture, texture**2, texture * level
    return np.stack(terms, -1).astype(float)


def _windowed_odds(z_scores: np.ndarray, expected: np.ndarray) -> np.ndarray:
    typical = max(float(np.sqrt(np.square(expected).mean())), 1e-6)
    side = float(np.clip(WINDOW_Z_SCORE / typical, LEAST_WINDOW, max(expected.shape)))
    # A Gaussian window of this width averages as many cells as a square of that side.
    sigma = side / math.sqrt(4 * math.pi)
    log_ratios = expected * (z_scores - expected / 2)
    return np.asarray(side**2 * ndimage.gaussian_filter(log_ratios, sigma, truncate=3))
