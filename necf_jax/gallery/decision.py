"""Whether a correlation peak is a match: is it a sensor's, and could chance have given it?"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from necf_jax import ops

DEFAULT_FALSE_ACCEPT_RATE = 1e-4
DEFAULT_SHARED_CORRELATION = 1e-3

# Demosaicing and compression widen the sensor's own peak, so less may be taken off in processed photos.
SHOULDER_WEIGHT, RAW_SHOULDER_WEIGHT = 1.0, 2.0
LEAST_PCE_TO_CHECK = 9.0
BROAD_BELOW = 0.36


@dataclass(frozen=True)
class Comparison:
    """A photo against one camera, at the best of the positions that were tried."""

    camera: str
    ncc: float
    pce: float
    pixels: int
    trials: int
    """How many chances this camera had to match by luck: turns, offsets and scales."""
    turns: int
    offset: tuple[int, int] | None = None
    scale: float | None = None
    sharp_pce: float | None = None
    """What counts in place of `pce` if the peak is as broad as a shared scene's."""

    @property
    def deviate(self) -> float:
        pce = self.pce if self.sharp_pce is None else self.sharp_pce
        return math.copysign(math.sqrt(abs(pce)), pce)


@dataclass(frozen=True)
class Rule:
    """For unrelated sensors the signed root of the PCE is normal, with variance 1 + pixels · `shared`².

    The second term is the correlation that a common pattern gives cameras of one model. Unlike noise it does
    not average out in a larger photo. The rate is divided equally among the cameras, and each camera's part
    among its trials, so it holds however the trials depend on each other.
    """

    false_accept_rate: float
    cameras: int
    shared: float

    def log_chance(self, comparison: Comparison) -> float:
        """The log of the lowest false-accept rate at which this would be a match. It may be above 0."""
        tail = log_ndtr(-comparison.deviate / self._spread(comparison))
        return float(tail) + math.log(self.cameras * comparison.trials)

    def accepts(self, comparison: Comparison) -> bool:
        return comparison.deviate > math.sqrt(self.threshold(comparison))

    def threshold(self, comparison: Comparison) -> float:
        """The PCE that this comparison must exceed."""
        deviate = -ndtri(self.false_accept_rate / (self.cameras * comparison.trials))
        return float(max(deviate, 0) * self._spread(comparison)) ** 2

    def _spread(self, comparison: Comparison) -> float:
        return math.sqrt(1 + comparison.pixels * self.shared**2)


def peak_scores(
    a: np.ndarray, b: np.ndarray, *, raw: bool, canvas: tuple[int, ...] | None = None
) -> tuple[float, float | None]:
    """The signed PCE and, only if its peak is broad, the PCE of what rises above its four neighbours.

    Some of a scene stays in its residual, so two cameras that saw one scene correlate where their views line
    up. That peak is broad, because lenses blur. A sensor's pattern is not blurred, and its peak is one pixel
    wide.
    """
    pce = float(ops.pce(a, b, canvas))
    if pce < LEAST_PCE_TO_CHECK:
        return pce, None
    padded = np.pad(a, 1)
    shoulders = (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4
    sharp = float(ops.pce(a - (RAW_SHOULDER_WEIGHT if raw else SHOULDER_WEIGHT) * shoulders, b, canvas))
    return pce, sharp if sharp < BROAD_BELOW * pce else None
