"""Whether chance, or a pattern that cameras share, could have given a correlation peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.special import log_ndtr, ndtri

from necf_jax.gallery.peak import Peak
from necf_jax.gallery.placements import Placement
from necf_jax.gallery.store import Camera

DEFAULT_FALSE_ACCEPT_RATE = 1e-4


@dataclass(frozen=True)
class Comparison:
    """A photo against one camera, in one placement."""

    camera: Camera
    placement: Placement
    ncc: float
    peak: Peak
    pixels: int
    scale: float = 1.0
    """The photo's size over the sensor's."""


@dataclass(frozen=True)
class Rule:
    """For unrelated sensors the signed root of the PCE is normal, with variance 1 + pixels · τ².

    τ, which `shared` gives for each camera, is the correlation that a common pattern gives cameras of one
    model. Unlike noise it does not average out in a larger photo. The rate is divided equally among the
    cameras, and each camera's part among its placements, so it holds however they depend on each other.
    """

    false_accept_rate: float
    cameras: int
    shared: Callable[[Camera], float]

    def log_chance(self, comparison: Comparison) -> float:
        """The log of the lowest false-accept rate at which this would be a match. It may be above 0."""
        tail = log_ndtr(-comparison.peak.z_score / self.spread(comparison))
        return float(tail) + math.log(self.cameras * comparison.placement.trials)

    def accepts(self, comparison: Comparison) -> bool:
        return comparison.peak.z_score > math.sqrt(self.threshold(comparison))

    def threshold(self, comparison: Comparison) -> float:
        """The PCE that this comparison must exceed."""
        z_score = -ndtri(self.false_accept_rate / (self.cameras * comparison.placement.trials))
        return float(max(z_score, 0) * self.spread(comparison)) ** 2

    def spread(self, comparison: Comparison) -> float:
        return math.sqrt(1 + comparison.pixels * self.shared(comparison.camera) ** 2)
