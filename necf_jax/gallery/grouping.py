"""Which of the photos offered for a camera match each other, and at which turn.

Photos are joined into groups, the best-matching two groups first, so that the fingerprint that judges the
weaker photos is as strong as it can be by then.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations

import numpy as np

from necf_jax import ops
from necf_jax.gallery.peak import measure_peak
from necf_jax.gallery.placements import Orientation, fitting_turns
from necf_jax.gallery.query import Query, border_of
from necf_jax.gallery.sharing import STRICT
from necf_jax.gallery.store import Camera
from necf_jax.gallery.strength import likeness_from, typical_z_score

# Roots of the PCE. Chance links two groups about once in 30,000 tries.
LINKED, DECISIVE = 4.0, 12.0
FAR_WEAKER = 0.15


@dataclass(eq=False)
class QueryGroup:
    turns: dict[Query, int]
    enrolled: np.ndarray | None = None
    """The fingerprint so far, on the scale of a sum of photos. A group that has it is never turned."""
    link: float = 0.0
    """The best score that joined two of its parts."""
    sums: dict[int, np.ndarray] = field(default_factory=dict)

    def total(self, extra: int = 0) -> np.ndarray:
        if extra not in self.sums:
            parts = [one.aligned(Orientation(turns)) for one, turns in self.turned(extra).items()]
            self.sums[extra] = reduce(np.add, parts if self.enrolled is None else [self.enrolled, *parts])
        return self.sums[extra]

    def turned(self, extra: int) -> dict[Query, int]:
        return {one: (turns + extra) % 4 for one, turns in self.turns.items()}


@dataclass
class Sorting:
    """Each photo is in one of the first three."""

    turns: dict[Query, int] = field(default_factory=dict)
    """The photos to enrol, with the quarter turns anticlockwise that make them fit."""
    foreign: list[Query] = field(default_factory=list)
    """They lack a fingerprint that the others show clearly."""
    sideways: list[Query] = field(default_factory=list)
    """They must be turned, and nothing tells which way."""
    confirmed: set[Query] = field(default_factory=set)
    """Those of `turns` that match the others."""
    apart: list[Query] = field(default_factory=list)
    """Those of `turns` that clearly match each other, but not the photos enrolled before."""
    likeness: tuple[float, float] | None = None
    """`Camera.likeness`, as the photos of `turns` show it."""


def sort_photos(photos: Sequence[Query], camera: Camera, enrolled: np.ndarray | None) -> Sorting:
    """`camera` has the photos that made `enrolled`, and none of these."""
    groups = [QueryGroup({one: fitting_turns(one.photo.full_shape, camera.sensor)[0]}) for one in photos]
    if enrolled is not None:
        energy = np.mean([np.vecdot(x, x).sum() for x in (group.total() for group in groups)])
        scale = np.sqrt(len(camera.photos) * energy / (np.vecdot(enrolled, enrolled).sum() + 1e-30))
        enrolled = enrolled * np.float32(scale)
        groups.insert(0, QueryGroup({}, enrolled))
    extras = fitting_turns(camera.sensor, camera.sensor)
    groups = join_groups(groups, extras, raw=camera.kind == "raw")
    upright = (group for group in groups if any(one.photo.full_shape == camera.sensor for one in group.turns))
    main = groups[0] if enrolled is not None else max(upright, key=lambda x: len(x.turns), default=groups[0])
    z_scores, likeness = _agreement(main, camera)
    typical = max(float(np.median(list(z_scores.values()) or [0])), typical_z_score(camera))
    is_majority = 2 * (len(main.turns) + len(camera.photos)) > len(photos) + len(camera.photos)
    # A pattern that another camera shares can link its photo, but only weakly.
    least = min(FAR_WEAKER * typical, LINKED * math.sqrt(1 + main.total().size * STRICT**2))

    result = Sorting()
    result.foreign = [one for one, z_score in z_scores.items() if typical >= DECISIVE and z_score < least]
    for group in groups:
        extra = 0 if group.enrolled is not None else max(extras, key=lambda n: _as_stored(group.turned(n)))
        turns = {one: n for one, n in group.turned(extra).items() if one not in result.foreign}
        if group is not main and 0 not in turns.values():
            result.sideways += turns
        elif group is not main and typical >= DECISIVE and (is_majority or group.link >= DECISIVE):
            result.foreign += turns
        else:
            result.turns |= turns
            result.apart += turns if group is not main and group.link >= DECISIVE else ()
    result.confirmed = set(z_scores).intersection(result.turns)
    if result.turns.keys() != main.turns.keys():
        likeness = _agreement(QueryGroup(result.turns, enrolled), camera)[1]
    result.likeness = likeness
    return result


def _as_stored(turns: dict[Query, int]) -> int:
    return sum(n == 0 for n in turns.values())


def join_groups(groups: list[QueryGroup], extras: Sequence[int], *, raw: bool) -> list[QueryGroup]:
    """Join the groups that match, in the order of their first photos. Costly turns are tried last."""
    estimates: dict[tuple[QueryGroup, QueryGroup, int], float] = {}

    def best(tried: Iterable[int]) -> tuple[QueryGroup, QueryGroup, int] | None:
        keys = [(a, b, extra) for extra in tried for a, b in combinations(groups, 2)]
        for a, b, extra in (key for key in keys if key not in estimates):
            estimates[a, b, extra] = float(ops.ncc(a.total(), b.total(extra))) * math.sqrt(a.total().size)
        return max((key for key in keys if estimates[key] > LINKED), key=estimates.__getitem__, default=None)

    while key := best([0]) or best(extras[1:]):
        a, b, extra = key
        link = measure_peak(a.total(), b.total(extra), raw=raw, border=border_of(a.total().shape)).z_score
        estimates[key] = 0
        if link > LINKED:
            sums = {0: a.total() + b.total(extra)}
            both = QueryGroup(a.turns | b.turned(extra), a.enrolled, max(link, a.link, b.link), sums)
            groups = [both if group is a else group for group in groups if group is not b]
            a.sums.clear()
            b.sums.clear()
    return groups


def _agreement(group: QueryGroup, camera: Camera) -> tuple[dict[Query, float], tuple[float, float] | None]:
    """About what each photo scores against the rest of its group, and the median one's `likeness`."""
    others = len(group.turns) - 1 + len(camera.photos)
    if not group.turns or not others:
        return {}, None
    total, own = group.total(), {one: one.aligned(Orientation(turns)) for one, turns in group.turns.items()}
    nccs = {one: float(ops.ncc(x, total - x)) for one, x in own.items()}
    median = sorted(nccs, key=nccs.__getitem__)[(len(nccs) - 1) // 2]
    x = own[median]
    z_score = measure_peak(x, total - x, raw=camera.kind == "raw", border=border_of(x.shape)).z_score
    ratio = max(z_score, 0) / nccs[median] if nccs[median] > 0 else 0
    return {one: ratio * ncc for one, ncc in nccs.items()}, likeness_from(nccs[median], z_score, others)
