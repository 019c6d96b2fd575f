"""Which of a camera's photos match one another, and at which turn. There are two rules.

`join_by_fingerprints` is for enrolment: it holds a few photos' fingerprints, and tries turns as it joins
them. `split_by_matrix` is for evaluation: it reads only a finished matrix of scores, and `best_alignment`
then searches for the turn of each group that does not match the camera's main one.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from necf_jax import ops
from necf_jax.matching.cells import cells_of
from necf_jax.matching.geometry import Alignment, Fingerprint, Orientation, Shape, centre
from necf_jax.matching.peak import measure_peak
from necf_jax.matching.query import Query, border_of
from necf_jax.matching.repeats import repetition_in
from necf_jax.photos.photo import crop_start

# `join_by_fingerprints`, as z-scores. Chance passes LINKED about once in 30,000 tries.
LINKED, DECISIVE = 4.0, 12.0

LEAST_MATCH = 4.0  # `split_by_matrix`: the z-score against a group that a photo needs to join it.
LEAST_SHARE = 0.2  # Of how a group's typical member agrees. Less may be only what a model's cameras share.
ROUNDS = 4

SIGNIFICANT_Z_SCORE = 5.0  # `best_alignment`: the z-score of a match in one trial.
# A central crop starts on an even pixel, so its far margin is up to 3 wider than its near one. The crop of
# a turned photo is off by that much along each axis that the turn reverses.
SHIFTS = range(4)
REVERSED = {1: (True, False), 2: (True, True), 3: (False, True)}
# With up to 24 trials, chance passes this less often than it passes SIGNIFICANT_Z_SCORE in one.
SIGNIFICANT_TURN = SIGNIFICANT_Z_SCORE + 0.6
PERIOD = 16  # Mosaics and JPEG blocks repeat after this many pixels, and a sensor's pattern does not.


@dataclass(eq=False)
class QueryGroup:
    """Photos that match one another, each with the quarter turns anticlockwise that make it fit."""

    turns: dict[Query, int]
    reference: np.ndarray | None = None
    """The camera's earlier fingerprint, scaled like a sum of photos. A group that has it is never turned."""
    best_link: float = 0.0
    """The highest z-score that joined two of its parts."""
    sums: dict[int, np.ndarray] = field(default_factory=dict)
    shares_scene: bool = False
    """Its match with another group was set aside as content, so that says nothing against it either."""

    def total(self, extra: int = 0) -> np.ndarray:
        """The sum of its fingerprints, after `extra` more quarter turns."""
        if extra not in self.sums:
            parts = [one.aligned(Orientation(turns)) for one, turns in self.turned(extra).items()]
            self.sums[extra] = reduce(np.add, parts if self.reference is None else [self.reference, *parts])
        return self.sums[extra]

    def turned(self, extra: int) -> dict[Query, int]:
        return {one: (turns + extra) % 4 for one, turns in self.turns.items()}


def join_by_fingerprints(groups: list[QueryGroup], extra_turns: Sequence[int]) -> list[QueryGroup]:
    """Merge groups, the best-matching two first, so that weak photos are judged by the strongest sum.

    The groups keep their order. `extra_turns` starts with 0; the others are costly, and are tried last.
    """
    estimates: dict[tuple[QueryGroup, QueryGroup, int], float] = {}

    def best(tried: Iterable[int]) -> tuple[QueryGroup, QueryGroup, int] | None:
        keys = [(a, b, extra) for extra in tried for a, b in combinations(groups, 2)]
        for a, b, extra in (key for key in keys if key not in estimates):
            estimates[a, b, extra] = float(ops.ncc(a.total(), b.total(extra))) * math.sqrt(a.total().size)
        return max((key for key in keys if estimates[key] > LINKED), key=estimates.__getitem__, default=None)

    while key := best([0]) or best(extra_turns[1:]):
        a, b, extra = key
        border, frame = border_of(a.total().shape), math.prod(next(iter(b.turns)).photo.full_shape)
        peak = measure_peak(a.total(), b.total(extra), border=border, frame=frame)
        link, estimates[key] = peak.z_score, 0
        if peak.imitation and peak.imitation.cause == "content":
            a.shares_scene = b.shares_scene = True
        elif peak.imitation and peak.imitation.cause == "lattice" and not peak.imitation.has_edges:
            # A model's repeating pattern hides the sensor's until it is removed, but it does tell the turn.
            link = math.sqrt(peak.pce) if repetition_in(a.total() + b.total(extra)) else link
        if link > LINKED:
            link, sums = max(link, a.best_link, b.best_link), {0: a.total() + b.total(extra)}
            joined = QueryGroup(a.turns | b.turned(extra), a.reference, link, sums)
            groups = [joined if group is a else group for group in groups if group is not b]
            a.sums.clear()
            b.sums.clear()
    return groups


class MatchedGroup(NamedTuple):
    members: list[int]
    """The best matched first."""
    median_z_score: float
    """The median member's z-score against the others; 0 for a photo alone."""
    outside_z_score: float
    """The highest z-score of its seed against an earlier group, which was too low to join that."""


def split_by_matrix(
    scores: Float[np.ndarray, "n n"], places: np.ndarray, deviation: float
) -> Iterator[MatchedGroup]:
    """Grow a group from the best-matching photo, then the next from those left. `places` labels the rows.

    `scores` are NCCs, which for unrelated photos have mean 0 and this `deviation`. A photo is compared with a
    group's mean, so that weak matches add up and one chance match joins nothing.
    """
    remaining, energy = np.ones(len(scores), bool), np.square(scores.clip(0)).sum(1)
    outside_z_score = np.zeros(len(scores))
    for seed in np.argsort(-energy, kind="stable"):
        if not remaining[seed]:
            continue
        group = np.array([seed])
        for _ in range(ROUNDS):
            sums = scores[group].sum(0)
            match = remaining * sums / (deviation * math.sqrt(len(group) + max(sums[group].sum(), 0)))
            linked = match > LEAST_MATCH
            if not linked.any():
                break
            linked &= match > LEAST_SHARE * np.median(match[linked])
            linked[seed] = True
            group = np.flatnonzero(linked)
        remaining[group] = False
        members = places[group[np.argsort(-match[group], kind="stable")]].tolist()
        yield MatchedGroup(
            members, float(np.median(match[group])) * (len(group) > 1), float(outside_z_score[seed])
        )
        outside_z_score = np.maximum(outside_z_score, match)


def best_alignment(
    x: Fingerprint, reference: Fingerprint, quarters: Sequence[int], *, cropped: bool
) -> Alignment | None:
    """The alignment that makes the centre of `x` match `reference`, or None if none does.

    It tries no turn and those in `quarters`. Both have mean 0. With `cropped`, they may be central crops.
    """
    width, flat = reference.shape[1], reference.ravel()
    sums: dict[Alignment, float] = {}
    for count in quarters:
        part = np.ascontiguousarray(centre(Orientation(count).apply(x), reference.shape)).ravel()
        for down, across in product(*(SHIFTS if cropped and flip else [0] for flip in REVERSED[count])):
            start = min(down * width + across, flat.size)
            sums[Alignment(count, down, across)] = float(flat[start:] @ part[: part.size - start])
    best = max(sums, key=sums.__getitem__)
    turned = centre(best.apply(x), reference.shape)
    found, as_stored = _cell_z_score(turned, reference), _cell_z_score(centre(x, reference.shape), reference)
    if found > max(SIGNIFICANT_TURN, as_stored):
        periodic = _cell_z_score(np.roll(turned, (PERIOD, PERIOD), (0, 1)), reference)
        if found > 2 * periodic:
            return best
    return Alignment() if as_stored > SIGNIFICANT_Z_SCORE else None


def crop_alignment(quarters: int, frame: Shape, shape: Shape) -> Alignment:
    """What turns the central crop of a known `frame` into the crop, of this `shape`, of the turned frame."""
    lengths = zip(Orientation(quarters).shape(frame), shape, REVERSED.get(quarters, (0, 0)), strict=True)
    return Alignment(
        quarters, *((whole - part - 2 * crop_start(whole, part)) * flip for whole, part, flip in lengths)
    )


def _cell_z_score(a: Fingerprint, b: Fingerprint) -> float:
    """Σ a·b over its deviation. That is taken from the cells, so coloured noise or a mark inflates both."""
    cells = cells_of(a, b).product.astype(np.float64)
    return float(cells.sum()) / (math.sqrt(np.square(cells).sum()) or 1)
