"""Where in the frame a match holds, and where it is missing."""

import math
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from necf_jax.ops.likelihood import SATURATED
from necf_jax.ops.overlay import CELL, cell_products, cells_of, colour_of

WINDOW_DEVIATE = 3.5  # A window is as small as lets a typical one show the match by this many deviations.
LEAST_WINDOW = 3  # Cells.
BLACK = 0.02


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
    level = cell_products(light, np.ones_like(light)) / CELL**2
    used = ~ignored & (cells.scale > 0)
    if not used.any():
        return np.zeros(used.shape)
    scale = np.where(used, cells.scale, np.inf)
    deviates = cells.product / scale * CELL / math.sqrt(colour_of(cells))
    usable = used & (level > BLACK) & (level < SATURATED)
    expected = np.zeros(used.shape)
    if usable.any():
        expected[usable] = _predicted(deviates[usable], level[usable], np.log(scale[usable]))
    typical = max(float(np.sqrt(np.square(expected).mean())), 1e-6)
    side = float(np.clip(WINDOW_DEVIATE / typical, LEAST_WINDOW, max(used.shape)))
    # A Gaussian window of this width averages as many cells as a square of that side.
    smoothed = partial(ndimage.gaussian_filter, sigma=side / math.sqrt(4 * math.pi), truncate=3)
    return np.asarray(side**2 * smoothed(expected * (deviates - expected / 2)))


def _predicted(deviates: np.ndarray, level: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The match that each cell should show, from how bright and how busy it is.

    The fit is pulled halfway to the mean, so that it cannot explain away a pasted part that looks different.
    """
    terms = np.stack([np.ones_like(level), level, level**2, energy - energy.mean()], 1).astype(float)
    fitted = terms @ np.linalg.lstsq(terms, deviates, rcond=None)[0]
    return np.maximum((fitted + deviates.mean()) / 2, 0)
