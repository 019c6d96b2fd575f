"""The integers O and D that stand for a region of a photo's private half."""

import numpy as np
from jaxtyping import Int

from necf_jax.provenance.pattern import Plane
from necf_jax.provenance.proof.statement import MAX_PIXEL, RESIDUAL_RANGE

# The residual's deviation in levels of O: fine enough to round, and small enough to fit its range.
DEVIATIONS = (1.5, 10.0)
# Of the noise. Were all of it removed from a smooth region, O and D would have no edges in common.
REMOVED = 0.4
MEDIAN_MAGNITUDE = 0.6745  # Of a standard normal value.


def quantise(
    luminance: Plane, pattern: Plane
) -> tuple[Int[np.ndarray, "height width"], Int[np.ndarray, "height width"]]:
    """O spans the circuit's range, and D is O less the photo's own noise pattern."""
    scaled = np.maximum(luminance, 0) * (MAX_PIXEL / max(float(luminance.max()), 1e-6))
    original = np.rint(scaled).astype(np.int64)
    # A mixed difference over two pixels compares one colour of a mosaic, and doubles the noise.
    across = scaled[:, 2:] - scaled[:, :-2]
    noise = np.median(np.abs(across[2:] - across[:-2])) / (2 * MEDIAN_MAGNITUDE)
    residual = np.clip(np.rint(np.clip(REMOVED * noise, *DEVIATIONS) * pattern), *RESIDUAL_RANGE).astype(
        np.int64
    )
    return original, np.clip(original - residual, 0, MAX_PIXEL)
