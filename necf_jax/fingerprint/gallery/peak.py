"""Telling a sensor's correlation peak from a scene's.

Some of a scene stays in its residual, so two cameras that saw one scene correlate where their views line up.
That peak is broad, because lenses blur. A sensor's pattern is not blurred, and its peak is one pixel wide.
"""

import numpy as np

from necf_jax.ops.pce import signed_pce

# Demosaicing and compression widen the sensor's own peak, so less may be taken off in processed photos.
SHOULDER_WEIGHT, RAW_SHOULDER_WEIGHT = 1.0, 2.0
LEAST_PCE_TO_CHECK = 9.0
BROAD_BELOW = 0.36


def peak_scores(
    a: np.ndarray, b: np.ndarray, *, raw: bool, canvas: tuple[int, ...] | None = None
) -> tuple[float, float | None]:
    """The signed PCE and, only if its peak is broad, the PCE of what rises above its four neighbours."""
    pce = signed_pce(a, b, canvas)
    if pce < LEAST_PCE_TO_CHECK:
        return pce, None
    padded = np.pad(a, 1)
    shoulders = (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4
    sharp = signed_pce(a - (RAW_SHOULDER_WEIGHT if raw else SHOULDER_WEIGHT) * shoulders, b, canvas)
    return pce, sharp if sharp < BROAD_BELOW * pce else None
