"""The z-score that a match needs, and how much two cameras may share. See docs/reference/thresholds.md."""

import math
import re
from typing import Any

import numpy as np
from scipy.special import ndtri

from necf_jax.errors import InputError
from necf_jax.matching.cells import without_cells
from necf_jax.matching.geometry import Fingerprint, Shape
from necf_jax.matching.peak import Peak
from necf_jax.matching.repeats import shares_repeats

DEFAULT_FALSE_ACCEPT_RATE = 1e-4

STRICT, CLEAN = 1e-3, 1e-4
"""The correlation τ between different cameras that is allowed for: without evidence, and at the least."""

PHOTOS_MEASURED = 5  # Enrolled for each camera when CLEAN_FAMILIES were measured.
CLEAN_FAMILIES = {
    (3024, 4032): re.compile(r"(Apple )?iPhone ?(6s|7|8|X[RS]?|SE|1[1-4])(\D.*)?", re.IGNORECASE),
    (4284, 5712): re.compile(r"(Apple )?iPhone ?15(\D.*)?", re.IGNORECASE),
}
"""Models that share no pattern, by the size of their processed photos."""

# The NCC of two photos that no sensor is known to reach. Real JPEGs of flat fields give up to 0.08.
MOST_LIKENESS = {"processed": 0.15, "raw": 0.8}


def check_rate(rate: float) -> None:
    if not 1e-200 <= rate < 1:
        raise InputError(f"A false-accept rate of {rate} is not between 0 and 1. Try 1e-4.")


def least_z_score(rate: float) -> float:
    """The threshold of one trial at this false-accept rate, if cameras shared nothing."""
    return float(max(-ndtri(rate), 0))


def impostor_deviation(pixels: int, shared: Any) -> Any:
    """Of the z-score between different cameras that correlate by about τ, `shared`."""
    return (1 + pixels * shared**2) ** 0.5


def is_clean_family(model: str, sensor: Shape, kind: str) -> bool:
    family = CLEAN_FAMILIES.get((min(sensor), max(sensor)))
    return kind == "processed" and family is not None and bool(family.fullmatch(model))


def family_correlation(pairs: Any) -> Any:
    """τ for so many pairs of photos. More bring out a faint shared pattern, as they do the sensor's own."""
    return np.clip(CLEAN * np.sqrt(pairs / PHOTOS_MEASURED), CLEAN, STRICT)


def repeat_correlation(repetition: float, photos: int, queried: int) -> float:
    """τ between a sum of `photos` that repeats itself, and so many `queried` that share the repeats."""
    return repetition / math.sqrt(max(photos / queried, 1))


def shares_repetition(photo: Fingerprint, camera: Fingerprint, peak: Peak) -> bool:
    """`shares_repeats`, without an imitation. A tiled watermark repeats too, but its edges are left out."""
    if (found := peak.imitation) is None:
        return shares_repeats(photo, camera)
    return not found.has_edges and shares_repeats(
        *(without_cells(x, found.left_out) for x in (photo, camera))
    )
