"""Growing groups of photos, the best two first, by their summed fingerprints.

The product of two sums is the sum of a block of the matrix, so a group needs only the sum of its rows. That
gives estimates, which `check` confirms exactly. docs/reference/grouping.md has the method.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

from necf_jax.clustering.scores import Check, Matrices, Side
from necf_jax.matching.decision import STRICT, family_correlation, impostor_deviation, least_z_score
from necf_jax.matching.grouping import LEAST_SHARE
from necf_jax.matching.imitation import CAUSES

# Two groups' mean NCC as a share of that within them. It is 1 for one sensor, and less for a shared pattern.
LEAST_SHARE_OF_GROUPS = 0.5
MOST_SUMMED = 32  # Photos of each side of a check.
# A photo needs no check of its own if its estimate is this many times the threshold, and it agrees with most
# of a checked group by this share of their NCC.
CLEAR, TYPICAL_SHARE = 2.0, 0.3
# Checks that a group may fail, and as many again where it may just be one more of a group with witnesses. A
# watermark on all photos would otherwise cost one for each pair.
MOST_FAILURES = 8
# Many tries find the rare leak of a mark, and one wrong link joins two whole groups. So the threshold gains
# this share of a mark's z-score unless it was cut out whole, or this factor if a known mark did not show.
LEAK, UNSEEN_MARK = 0.2, 1.5
NEAR = 0.8  # Of the threshold: the estimate for a warp, on shrunk fingerprints, that is worth a check.
RETRY = 1.25  # How much an estimate must grow before a refused merge is tried again.

REPEATING = "comes with a repeating pattern, which only software can cause"
TWO_MODELS = "is between two camera models, so it is a pattern that software added, or else an EXIF is false"


class Metadata(NamedTuple):
    """What a photo's file or manifest says about it."""

    model: str = ""
    is_clean_family: bool = False
    portrait_mode: bool = False


class Merge(NamedTuple):
    """Two groups, each known by its first photo. `steps` turn the smaller to fit the larger."""

    larger: int
    smaller: int
    steps: int
    z_score: float
    threshold: float
    mean: float
    margin: float
    """Their `mean` NCC beyond the threshold. By z-score, a large group would take any look-alike."""


class Link(NamedTuple):
    """The evidence on which a group of so many `photos` joined a larger one."""

    photos: int
    z_score: float
    threshold: float
    checked: bool


class Refusal(NamedTuple):
    photos: tuple[int, int]
    why: str
    """It completes "their agreement"."""


@dataclass
class PhotoGroup:
    members: list[int]
    model: str
    rows: Float32[np.ndarray, "steps n"] | None = None
    """The product of its sum with each photo at each turn. A photo alone has them in the matrices."""
    refused: dict[int, float] = field(default_factory=dict)
    """The estimates of the merges that failed, by a photo of the other group."""
    imitated: float = 0.0
    """The highest mean NCC with another group that was mostly an imitation's."""
    examined: int = 2
    """Its size at its last check for an imitation. The next may come when that has doubled."""
    witnesses: list[int] = field(default_factory=list)
    """The photos of that check, if it found none."""
    level: float = 0.0
    """The median NCC between the two sides of that check."""


class Merging:
    """After `run`, `groups` has every photo, and `steps` the turn at which it fits its group."""

    def __init__(
        self,
        matrices: Matrices,
        pixels: int,
        rate: float,
        check: Callable[[Side, Side, float], Check],
        metadata: Sequence[Metadata],
    ) -> None:
        """`rate` is for one pair at all its turns."""
        self._matrices, self._pixels, self._check, count = matrices, pixels, check, len(metadata)
        self._rate = rate / len(matrices)
        self._least = least_z_score(self._rate)
        self.groups = {photo: PhotoGroup([photo], one.model) for photo, one in enumerate(metadata)}
        self.steps, self.group_of = np.zeros(count, int), np.arange(count)
        # Where each entry of a group's rows adds to, among its products with all groups at all turns.
        self._targets = np.arange(len(matrices) * count).reshape(-1, count)
        # These are by a group's first photo. Each fingerprint has energy 1.
        self._size, self._energy, self._failures = np.ones(count), np.ones(count), np.zeros(count, int)
        self._within = np.zeros(count)  # The sum of its pairs' NCCs, without what checks did not count.
        self._clean, self._portrait = np.array([one[1:] for one in metadata], int).T
        self.links: dict[int, Link] = {}
        self.refusals: list[Refusal] = []

    def run(self) -> None:
        """A merge changes only the new group's scores, so an older entry in the queue is an upper bound."""
        highest = np.max([matrix.max(1) for matrix in self._matrices], 0)
        margins = highest - self._least / math.sqrt(self._pixels)
        queue = sorted((-margin, photo) for photo, margin in enumerate(margins.tolist()) if margin > 0)
        while queue:
            _, first = heapq.heappop(queue)
            while first in self.groups and (merge := self._best(first)):
                if queue and merge.margin < -queue[0][0]:
                    heapq.heappush(queue, (-merge.margin, first))
                    break
                if self._try(merge):
                    first = merge.larger

    def may_join(self, first: int, other: int) -> bool:
        """False if their EXIF names two camera models."""
        return len({self.groups[first].model, self.groups[other].model} - {""}) < 2

    def join_warped(self, larger: int, smaller: int, steps: int, z_score: float, trials: float) -> bool:
        """Join two groups if `check`, which must undo the warp, confirms the best of so many `trials`."""
        sides, both = [self.groups[first].members for first in (larger, smaller)], [larger, smaller]
        threshold, least = map(float, self._to_pass(larger, smaller))
        threshold *= least_z_score(self._rate / trials) / (self._least or 1)
        mean = z_score * math.sqrt(self._energy[both].prod() / self._pixels) / self._size[both].prod()
        if mean > least and z_score > NEAR * threshold:
            self._join_if_confirmed(Merge(larger, smaller, steps, z_score, threshold, mean, 0))
        if smaller in self.groups:
            return False
        # The matrices know nothing of the warp, so all the new pairs get their mean.
        gains = mean - self.between(*sides)
        for (rows, columns), gained in (sides, gains), (sides[::-1], gains.T):
            turns = (self.steps[columns] - self.steps[rows][:, None]) % len(self._matrices)
            self._rows(larger)[self.steps[columns], columns] += gained.sum(0)
            for turn, matrix in enumerate(self._matrices[:3]):  # A fourth is a view of the second.
                matrix[np.ix_(rows, columns)] += gained * (turns == turn)
        self._energy[larger] += 2 * gains.sum()
        self._within[larger] += gains.sum()
        return True

    def between(self, rows: list[int], columns: list[int]) -> np.ndarray:
        """The NCCs of these photos, each at its turn."""
        steps = (self.steps[columns] - self.steps[rows][:, None]) % len(self._matrices)
        return np.asarray(np.choose(steps, [matrix[np.ix_(rows, columns)] for matrix in self._matrices]))

    def mean_nccs(self, first: int) -> np.ndarray:
        """Of each member of a group with the others."""
        members = self.groups[first].members
        return np.asarray(self._rows(first)[self.steps[members], members] / (len(members) - 1))

    def _rows(self, first: int) -> np.ndarray:
        rows = self.groups[first].rows
        return np.stack([matrix[first] for matrix in self._matrices]) if rows is None else rows

    def _best(self, first: int) -> Merge | None:
        """The group's best merge, of those whose estimate passes."""
        group, size, energy = self.groups[first], self._size, self._energy
        if self._failures[first] >= MOST_FAILURES:
            return None
        products = np.bincount(self._targets.ravel(), self._rows(first).ravel(), self._targets.size)
        products = products.reshape(self._targets.shape)
        z_scores = products.max(0) * np.sqrt(self._pixels / energy[first] / energy)
        z_scores[first] = 0
        refused = self.group_of[list(group.refused)]
        z_scores[refused[z_scores[refused] < RETRY * np.array(list(group.refused.values()))]] = 0
        others = np.flatnonzero(z_scores > self._least)
        z_scores, pairs = z_scores[others], size[first] * size[others]
        means, (thresholds, least) = products[:, others].max(0) / pairs, self._to_pass(first, others)
        tries = MOST_FAILURES * (1 + bool(group.witnesses) * (means < 2 * self._level(first)))
        margins = means * (1 - thresholds / z_scores) * (means > least) * (self._failures[others] < tries)
        if not (len(others) and margins[best := margins.argmax()] > 0):
            return None
        other, steps = int(others[best]), int(products[:, others[best]].argmax())
        pair = (first, other, steps) if size[first] >= size[other] else (other, first, -steps % len(products))
        return Merge(*pair, *(float(x[best]) for x in (z_scores, thresholds, means, margins)))

    def _to_pass(self, first: int, others: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The z-score and the mean NCC that a merge with each of the others must exceed."""
        size, own, theirs = self._size, self._level(first), self._level(others)
        is_clean = (2 * self._clean[first] > size[first]) | (2 * self._clean[others] > size[others])
        is_clean &= self._portrait[first] + self._portrait[others] == 0
        return (
            self._threshold(np.where(is_clean, family_correlation(size[first] * size[others]), STRICT)),
            np.where(
                own * theirs, LEAST_SHARE_OF_GROUPS * np.sqrt(own * theirs), LEAST_SHARE * (own + theirs)
            ),
        )

    def _threshold(self, shared: np.ndarray | float) -> np.ndarray:
        return np.asarray(self._least * impostor_deviation(self._pixels, shared))

    def _level(self, firsts: np.ndarray | int) -> np.ndarray:
        """The mean NCC within each group, or 0 for a photo alone."""
        size = self._size[firsts]
        return np.asarray(2 * self._within[firsts] / np.maximum(size * (size - 1), 1))

    def _try(self, merge: Merge) -> bool:
        larger, smaller = self.groups[merge.larger], self.groups[merge.smaller]
        if not self.may_join(*merge[:2]):
            self._mark(merge)
            self.refusals.append(Refusal(merge[:2], TWO_MODELS))
        elif self._is_typical(merge):
            self._join(merge, Link(1, merge.z_score, merge.threshold, checked=False))
        else:
            self._join_if_confirmed(merge)
        if merge.smaller in self.groups:
            larger.refused[merge.smaller] = smaller.refused[merge.larger] = merge.z_score
            self._failures[merge.smaller] += 1
            self._failures[merge.larger] += len(larger.members) == len(smaller.members)
        return merge.smaller not in self.groups

    def _mark(self, merge: Merge) -> None:
        for group in self.groups[merge.larger], self.groups[merge.smaller]:
            group.imitated = max(group.imitated, merge.mean)

    def side(self, members: list[int], steps: int = 0) -> Side:
        return [(photo, (self.steps[photo] + steps) % len(self._matrices)) for photo in members[:MOST_SUMMED]]

    def _join_if_confirmed(self, merge: Merge) -> None:
        group, joining = self.groups[merge.larger], self.groups[merge.smaller]
        sides = self.side(group.members), self.side(joining.members, merge.steps)
        peak, repeated = found = self._check(*sides, merge.threshold)
        threshold = float(self._threshold(max(repeated, STRICT))) if repeated else merge.threshold
        why = REPEATING if repeated else ""
        if peak.imitation and peak.is_mostly_imitated:
            why = CAUSES[peak.imitation.cause]
            self._mark(merge)
            if peak.imitation.cause != "overlay" or peak.imitation.has_edges:
                threshold += LEAK * (math.sqrt(peak.pce) - peak.z_score)
        elif merge.mean < 2 * min(group.imitated, joining.imitated):
            return  # Both are known to carry an imitation, so the check may just have missed it.
        elif group.imitated or joining.imitated:
            threshold *= UNSEEN_MARK
        if peak.z_score <= threshold:
            if why:
                self.refusals.append(Refusal(merge[:2], why))
            return
        link = Link(len(joining.members), peak.z_score, threshold, checked=True)
        self._join(merge, link, peak.z_score / math.sqrt(peak.pce))
        if len(group.members) == 2 and not group.imitated:
            self._examined(group, group.members, found)

    def _is_typical(self, merge: Merge) -> bool:
        """Whether a photo agrees with most witnesses about as they do, which no imitation would cause."""
        group, photo = self.groups[merge.larger], self.groups[merge.smaller]
        if len(photo.members) > 1 or photo.imitated or merge.z_score < CLEAR * merge.threshold:
            return False

        def agrees() -> bool:
            steps = (merge.steps - self.steps[group.witnesses]) % len(self._matrices)
            nccs = sorted(
                self._matrices[t][w, merge.smaller] for t, w in zip(steps, group.witnesses, strict=True)
            )
            by_chance = 3 / math.sqrt(self._pixels * len(nccs) or 1)
            return bool(nccs) and nccs[(len(nccs) - 1) // 2] > max(TYPICAL_SHARE * group.level, by_chance)

        if not agrees() and len(group.members) >= 2 * group.examined:
            latest = group.members[-MOST_SUMMED:]
            found = self._check(self.side(latest[::2]), self.side(latest[1::2]), self._least)
            self._examined(group, latest, found)
        return agrees()

    def _examined(self, group: PhotoGroup, photos: list[int], found: Check) -> None:
        """Record the check of the even `photos` against the odd ones."""
        is_plain = found.peak.z_score > self._least and not (found.peak.imitation or found.repeated)
        group.examined, group.witnesses = len(group.members), list(photos) if is_plain else []
        group.level = float(np.median(self.between(photos[::2], photos[1::2])))

    def _join(self, merge: Merge, link: Link, counted: float = 1) -> None:
        """`counted` is the share of their agreement that is a sensor's."""
        first, other, steps = merge[:3]
        rows, turns = self._rows(first), len(self._matrices)
        added = np.roll(self._rows(other), steps, 0)
        group, joining = self.groups[first], self.groups.pop(other)
        members = joining.members
        self.steps[members], self.group_of[members] = (self.steps[members] + steps) % turns, first
        relative = (np.arange(turns)[:, None] - self.steps[members]) % turns
        self._targets[:, members] = relative * len(self.steps) + first
        product = rows[self.steps[members], members].sum()
        self._energy[first] += 2 * product
        self._within[first] += counted * product
        for totals in (self._size, self._energy, self._within, self._clean, self._portrait):
            totals[first] += totals[other]
        self._failures[first], self.links[other], group.model = 0, link, group.model or joining.model
        group.rows, group.refused = rows + added, joining.refused | group.refused
        group.members, group.imitated = group.members + members, max(group.imitated, joining.imitated)
