"""The ROC curve and the figures read from it.

Scores are counted into cells, not kept, so any number of them takes bounded memory. The cells of sorted
`edges` are: below the first edge, equal to it, between it and the next, equal to that, and so on. A curve
bends only at genuine scores, so it is exact when each of them is an edge.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import ArrayLike

from necf_jax.errors import InputError


def count_cells(
    ordered: Float[np.ndarray, " n"], edges: Float[np.ndarray, " e"]
) -> Int[np.ndarray, " cells"]:
    """How many of the ascending scores fall in each of the 2e + 1 cells."""
    bounds = np.empty(2 * len(edges) + 2, np.int64)
    bounds[0], bounds[-1] = 0, len(ordered)
    bounds[1:-1:2] = np.searchsorted(ordered, edges, "left")
    bounds[2:-1:2] = np.searchsorted(ordered, edges, "right")
    return np.diff(bounds)


@dataclass(frozen=True)
class Roc:
    """The false-accept and true-accept rates, from (0, 0) to (1, 1), as the threshold falls."""

    far: Float[np.ndarray, " points"]
    tar: Float[np.ndarray, " points"]

    @classmethod
    def from_cells(cls, genuine: Real[np.ndarray, " cells"], impostor: Real[np.ndarray, " cells"]) -> "Roc":
        return cls(_accepted_share(impostor), _accepted_share(genuine))

    @classmethod
    def from_scores(cls, genuine: ArrayLike, impostor: ArrayLike) -> "Roc":
        same, other = (np.sort(np.asarray(scores, np.float64), axis=None) for scores in (genuine, impostor))
        if not (same.size and other.size):
            raise InputError("An ROC curve needs both same-camera and different-camera scores.")
        if np.isnan(same[-1]) or np.isnan(other[-1]):
            raise InputError("An ROC curve cannot be drawn through scores that are NaN.")
        edges = np.unique(same)
        return cls.from_cells(count_cells(same, edges), count_cells(other, edges))

    @property
    def auc(self) -> float:
        """The chance that a genuine pair outscores an impostor pair, a tie counting half."""
        return float(np.clip(1 - np.trapezoid(1 - self.tar, self.far), 0, 1))

    @property
    def eer(self) -> float:
        """The rate at which false accepts equal false rejects, interpolated along the curve."""
        return float(np.interp(1.0, self.far + self.tar, self.far))

    def tar_at(self, far: float) -> float:
        """The best true-accept rate of any threshold whose false-accept rate is at most `far`."""
        return float(self.tar[np.searchsorted(self.far, far, "right") - 1])


def _accepted_share(cells: np.ndarray) -> np.ndarray:
    accepted = np.concatenate([[0], np.cumsum(cells[::-1])])
    return accepted / accepted[-1]


def auc_eer(genuine: ArrayLike, impostor: ArrayLike) -> tuple[float, float]:
    """AUC and EER, as fractions, of same-camera against different-camera scores.

    >>> auc_eer([0.9, 0.8, 0.3, 0.7], [0.1, 0.2, 0.4, 0.0])
    (0.9375, 0.25)
    """
    roc = Roc.from_scores(genuine, impostor)
    return roc.auc, roc.eer
