"""Intervals by resampling cameras. Pairs that share a camera are dependent, so pairs cannot be drawn."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float, Int

from necf_jax.metrics import Roc

MOST_GROUPS = 64  # More cameras are drawn in groups, which bounds the counts kept for each two of them.
FEWEST_GROUPS = 3
EDGES = 1024
RESAMPLES = 1000
LEVEL = 0.95

Interval = tuple[float, float]


def thinned(edges: Float[np.ndarray, " e"], count: int) -> Float[np.ndarray, " fewer"]:
    """About `count` of the values, closest together at both ends, where the rare errors are."""
    if len(edges) <= count:
        return edges
    ranks = np.geomspace(1, len(edges) / 2, count // 2).astype(np.int64) - 1
    return edges[np.unique(np.concatenate([ranks, len(edges) - 1 - ranks]))]


def intervals(
    genuine: Int[np.ndarray, "groups cells"],
    impostor: Mapping[tuple[int, int], Int[np.ndarray, " cells"]],
    top1: Int[np.ndarray, "groups 2"],
    figures: Callable[[Roc], dict[str, float]],
) -> dict[str, Interval]:
    """Percentile intervals of `figures`, and of top-1 from each group's right answers and queries.

    A group drawn m times counts its own pairs m times, and its pairs with one drawn m′ times m·m′ times.
    """
    groups = len(genuine)
    if groups < FEWEST_GROUPS:
        return {}
    drawn = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), RESAMPLES).astype(float)
    first, second = np.array(list(impostor)).T
    pair_weights = drawn[:, first] * np.where(first == second, 1, drawn[:, second])
    resamples = zip(
        drawn @ genuine, pair_weights @ np.stack(list(impostor.values())), drawn @ top1, strict=True
    )
    values: dict[str, list[float]] = {}
    for same, other, (right, asked) in resamples:
        if same.any() and other.any():
            found = figures(Roc.from_counts(same, other)) | ({"top1": right / asked} if asked else {})
            for name, value in found.items():
                values.setdefault(name, []).append(value)
    ends = {name: np.quantile(found, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]) for name, found in values.items()}
    return {name: (float(low), float(high)) for name, (low, high) in ends.items()}
