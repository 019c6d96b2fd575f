"""Which of a camera's photos match one another, by the matrix alone."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from necf_jax.evaluation.pairs import Pairs
from necf_jax.ops.overlay import robust_deviation

LEAST_MATCH = 4.0  # Deviations by which a photo must match a group to be of it.
LEAST_SHARE = 0.2  # Of the typical member's match. Less may be only what the cameras of a model share.
ROUNDS = 4
NULL_SAMPLES = 256


class MatchedGroup(NamedTuple):
    members: list[int]
    """The best matched first."""
    strength: float
    """By how many deviations the typical member matches the others; 0 for a photo alone."""
    leaning: float
    """By how many deviations its seed matches an earlier group, which is too few to be of it."""


def impostor_level(pairs: Pairs, pixels: int) -> tuple[float, float]:
    """The median and the deviation of unrelated photos' scores, from a sample of them."""
    sides = (side[:: -(-len(side) // NULL_SAMPLES)] for side in (pairs.references, pairs.queries))
    scores = np.concatenate([found.impostor for found in pairs.between(*sides)])
    median, spread = (float(np.median(scores)), robust_deviation(scores)) if len(scores) else (0.0, 0.0)
    return median, max(spread, 1 / math.sqrt(pixels))


def camera_groups(
    pairs: Pairs, first_query: int, blank: np.ndarray, pixels: int
) -> Iterator[list[MatchedGroup]]:
    """The groups of each camera with genuine pairs. A reference is its row, a query `first_query` on."""
    median, deviation = impostor_level(pairs, pixels)
    references = pairs.references[~blank[pairs.references.position]]
    queries = pairs.queries[~blank[first_query + pairs.queries.position]]
    for camera in np.intersect1d(references.camera, queries.camera):
        rows, columns = references[references.camera == camera], queries[queries.camera == camera]
        scores = pairs.matrix[np.ix_(rows.position, columns.position)] - np.float32(median)
        scores *= rows.shot[:, None] != columns.shot
        places = rows.position
        if not pairs.symmetric:  # Pairs within one side have no score.
            places = np.concatenate([places, first_query + columns.position])
            scores = np.pad(scores, ((0, len(columns)), (len(rows), 0)))
            scores = scores + scores.T
        yield list(split_groups(scores, places, deviation))


def split_groups(
    scores: Float[np.ndarray, "n n"], places: np.ndarray, deviation: float
) -> Iterator[MatchedGroup]:
    """Grow a group from the best matched photo, and then the next from those that are left.

    A photo is held against the mean of a group, so that weak matches add up and one chance match joins none.
    """
    left, promise = np.ones(len(scores), bool), np.square(scores.clip(0)).sum(1)
    leaning = np.zeros(len(scores))
    for seed in np.argsort(-promise, kind="stable"):
        if not left[seed]:
            continue
        own = np.array([seed])
        for _ in range(ROUNDS):
            sums = scores[own].sum(0)
            match = left * sums / (deviation * math.sqrt(len(own) + max(sums[own].sum(), 0)))
            linked = match > LEAST_MATCH
            if not linked.any():
                break
            linked &= match > LEAST_SHARE * np.median(match[linked])
            linked[seed] = True
            own = np.flatnonzero(linked)
        left[own] = False
        members = places[own[np.argsort(-match[own], kind="stable")]].tolist()
        yield MatchedGroup(members, float(np.median(match[own])) * (len(own) > 1), float(leaning[seed]))
        leaning = np.maximum(leaning, match)
