"""The maximum-likelihood fingerprint of several photos: the paper's Eq. 3, ΣWI / ΣI²."""

from dataclasses import dataclass

import numpy as np

SATURATED = 0.98

# One grey level squared, of 255: pixels that were black or saturated in every photo come out as 0.
_PRIOR = np.float32(1)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The two sums. Adding evidence equals having had the photos together."""

    numerator: np.ndarray
    denominator: np.ndarray

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.numerator + other.numerator, self.denominator + other.denominator)

    def estimate(self) -> np.ndarray:
        return (self.numerator / (self.denominator + _PRIOR)).astype(np.float32, copy=False)


def evidence_of(residual: np.ndarray, luminance: np.ndarray, estimates_k: bool) -> Evidence:
    """What one photo adds. Saturated pixels show no fingerprint and add nothing.

    An estimate of K that is already weighted by its confidence is averaged, since weighting it by the
    luminance would count that twice.
    """
    usable = luminance < SATURATED
    if estimates_k:
        return Evidence(residual * usable, np.ones_like(residual))
    level = 255 * np.maximum(luminance, 0) * usable
    return Evidence(residual * level, level * level)
