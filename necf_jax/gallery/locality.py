"""Where in the frame a match holds, and where it is missing."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from necf_jax.ops.likelihood import SATURATED
from necf_jax.ops.overlay import OVERLAY_CELL, cell_products, cells_of, variance_inflation

WINDOW_Z_SCORE = 4.5  # A window is as small as lets a typical one show the match by this many deviations.
LEAST_WINDOW = 3  # Cells.
BLACK = 0.02
FITS, DOUBTFUL = 3, -1.0


def local_odds(
    photo: Float[np.ndarray, "h w"],
    camera: Float[np.ndarray, "h w"],
    light: Float[np.ndarray, "h w"],
    ignored: Bool[np.ndarray, "rows columns"],
) -> Float[np.ndarray, "rows columns"]:
    """For each cell, the log of the odds that the window round it holds the camera's fingerprint.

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
    terms, trusted = _terms(light, level, cell_products(photo, photo), usable), usable
    # Each fit leaves out what the last one doubted, so that it cannot explain away a pasted part.
    for _ in range(FITS):
        weights = np.linalg.lstsq(terms[trusted], z_scores[trusted], rcond=None)[0]
        odds = _windowed_odds(z_scores, np.maximum(terms @ weights, 0) * usable)
        trusted = usable & (odds > DOUBTFUL)
        if 2 * trusted.sum() < usable.sum():
            break
    return odds


def _terms(light: np.ndarray, level: np.ndarray, energy: np.ndarray, usable: np.ndarray) -> np.ndarray:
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
    return np.asarray(
        side**2 * ndimage.gaussian_filter(expected * (z_scores - expected / 2), sigma, truncate=3)
    )
