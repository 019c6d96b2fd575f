"""The order of a search: from cheap and likely to costly, and from coarse to fine, until a camera matches."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from necf_jax.errors import InputError
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.candidates import Candidate, comparison_for
from necf_jax.gallery.search_crops import Sweep, refined_crop, refined_zoom
from necf_jax.gallery.search_whole import AlignedSearch, framed_candidates
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import Comparison, Rule
from necf_jax.matching.geometry import PlacementSet, in_proportion
from necf_jax.matching.query import Query
from necf_jax.ops.blocks import BlockFilter
from necf_jax.runtime.threads import prefetch

# The longer side of the sensor on each grid. One that would be nearly the sensor's own is the sensor's own.
CROP_GRIDS, ZOOM_GRIDS, NEARLY = (1024, 2048, math.inf), (384, 1024, 2048), 0.7
# In pixels that go through an FFT, of which two cores manage about 10⁸ a second.
BUDGET, ALIGNED_BUDGET, THOROUGH_BUDGET = 2.2e8, 4e7, 6e10
SCORING_PASSES = 8  # Refining and scoring the leads of a sweep costs about this many FFTs of the photo.
MIRRORED_PRICE = 4  # Mirrored crops are rare, so their cost counts this many times.
LEAST_FINALISTS, LATER_FINALISTS, MOST_FINALISTS = 5, 3, 64
PROMISING = 3.5
NOTABLE_CHANCE = 0.01


@dataclass(frozen=True)
class SearchOptions:
    """See `Gallery.identify`."""

    false_accept_rate: float
    top: int = 5
    aligned_only: bool = False
    exhaustive: bool = False
    thorough: bool = False

    def __post_init__(self) -> None:
        if not 1e-200 <= (rate := self.false_accept_rate) < 1:
            raise InputError(f"A false-accept rate of {rate} is not between 0 and 1. Try 1e-4.")
        if self.top < 1:
            raise InputError(f"top is {self.top}. Ask for 1 or more scores.")
        if self.aligned_only and self.thorough:
            raise InputError(
                "`aligned_only=True` narrows the search and `thorough=True` widens it. Give one."
            )


class SearchPlan:
    """The cameras by their size, with the ways in which the photo may lie on each."""

    def __init__(self, query: Query, cameras: Sequence[Camera], aligned_only: bool) -> None:
        by_size, self.shape = defaultdict(list), query.photo.full_shape
        for camera in cameras:
            by_size[camera.sensor].append(camera)
        every = [
            (PlacementSet.of(self.shape, size, query.settings, aligned_only), x)
            for size, x in by_size.items()
        ]
        self.groups = [(ways, group) for ways, group in every if ways]
        self.aligned = [camera for ways, group in self.groups if ways.aligned for camera in group]
        self.reachable = [camera for _, group in self.groups for camera in group]

    @property
    def looks_whole(self) -> bool:
        """The photo has the proportions of a whole frame, so a crop is not the likeliest thing."""
        return any(in_proportion(self.shape, x) for x in [(9, 16), *(ways.sensor for ways, _ in self.groups)])


@dataclass
class Findings:
    """Each scored camera's most telling comparison."""

    best: dict[Camera, Comparison] = field(default_factory=dict)
    unsearched: list[Sweep] = field(default_factory=list)
    """What a thorough search would add."""


class Search:
    """One gallery's search. It keeps what it has computed of the cameras for later photos."""

    def __init__(self, bank: FingerprintCache, blocks: BlockFilter | None) -> None:
        self.bank, self.blocks, self._aligned = bank, blocks, AlignedSearch(bank, blocks)

    def run(self, query: Query, plan: SearchPlan, rule: Rule, options: SearchOptions) -> Findings:
        self.bank.next_photo()
        findings = Findings()
        for leads, least, refine in self._steps(query, plan, options, findings):
            leads.sort(key=lambda lead: -lead.estimate)
            wanted = max(options.top, LEAST_FINALISTS) if not findings.best else LATER_FINALISTS
            if findings.best:
                leads = [lead for lead in leads if lead.estimate > least]
            for one in self._scored(query, leads, wanted, refine):
                earlier = findings.best.setdefault(one.camera, one)
                if rule.log_chance(one) < min(rule.log_chance(earlier), math.log(NOTABLE_CHANCE)) or (
                    one.peak.pce > rule.threshold(one) and earlier.peak.pce < rule.threshold(earlier)
                ):
                    findings.best[one.camera] = one
            if any(map(rule.accepts, findings.best.values())):
                break
        return findings

    def _steps(
        self, query: Query, plan: SearchPlan, options: SearchOptions, findings: Findings
    ) -> Iterator[tuple[list[Candidate], float, Callable[[Candidate], Candidate]]]:
        """Each step's leads, the estimate from which they are worth scoring, and how to sharpen one."""

        def aligned(mirrored: bool) -> list[Candidate]:
            count = None if options.exhaustive else options.top
            return [
                lead
                for ways, cameras in plan.groups
                if (placements := [one for one in ways.aligned if one.orientation.mirrored == mirrored])
                for lead in self._aligned.leads(query, cameras, placements, count)
            ]

        yield aligned(mirrored=False), PROMISING, _unchanged
        framed = (
            framed_candidates(query, self.bank, group, x.framed) for x, group in plan.groups if x.framed
        )
        yield [lead for leads in framed for lead in leads], PROMISING, _unchanged
        yield aligned(mirrored=True), PROMISING + 1, _unchanged
        for sweeps in _affordable(query, plan, options, findings.unsearched):
            leads = [lead for sweep in sweeps for lead in sweep.leads(query, self.bank)]
            # A little above the best that chance is expected to give.
            least = math.sqrt(2 * math.log(sum(sweep.chances for sweep in sweeps) + 1)) - 0.3
            yield leads, least, partial(self._refined, query, {x.cameras[0].sensor: x for x in sweeps})

    def _scored(
        self, query: Query, leads: list[Candidate], wanted: int, refine: Callable[[Candidate], Candidate]
    ) -> Iterator[Comparison]:
        """The first `wanted`, and one more for each that owes its rank to an overlay or a shared scene."""

        def score(lead: Candidate) -> Comparison | None:
            return comparison_for(query, self.bank, lead.camera, refine(lead).placement, self.blocks)

        leads = leads[: max(wanted, MOST_FINALISTS)]
        while leads and wanted:
            batch, leads, wanted = leads[:wanted], leads[wanted:], 0
            for one in prefetch(score, batch):
                wanted += one is None or one.peak.is_imitated
                yield from filter(None, [one])

    def _refined(self, query: Query, sweeps: dict[tuple[int, int], Sweep], lead: Candidate) -> Candidate:
        sensor, (orientation, box, _) = lead.camera.sensor, lead.placement
        sweep, on_sensor = sweeps[sensor], self.bank.on_sensor(lead.camera)
        if on_sensor is None or box is None:
            return lead
        photo = np.ascontiguousarray(orientation.apply(query.whole))
        if sweep.zoomed:
            box = refined_zoom(photo, box, on_sensor, sensor, sweep.factor)
        else:
            box = refined_crop(
                photo, box, on_sensor, sensor, math.ceil(2 / sweep.factor) * (sweep.factor < 1)
            )
        return lead._replace(placement=lead.placement._replace(box=box))


def _unchanged(lead: Candidate) -> Candidate:
    return lead


def _affordable(
    query: Query, plan: SearchPlan, options: SearchOptions, left_out: list[Sweep]
) -> Iterator[list[Sweep]]:
    """The sweeps that fit the budget, cheapest first. `left_out` gets those that only a thorough search runs.

    A photo that does not look like a whole frame is always searched for as a crop. One of a camera's own size
    is searched for as an enlarged crop only in a thorough search.
    """
    scoring = SCORING_PASSES * math.prod(plan.shape)
    steps = [
        (sweeps, scoring + sum(sweep.cost for sweep in sweeps), zoomed, mirrored, level)
        for zoomed, grids in ((False, CROP_GRIDS), (True, ZOOM_GRIDS))
        for level in range(len(grids))
        for mirrored in (False, True)
        if (sweeps := list(_sweeps(query, plan, zoomed, mirrored, grids[: level + 1])))
    ]
    budget = ALIGNED_BUDGET if plan.aligned else BUDGET
    for sweeps, cost, zoomed, mirrored, level in sorted(steps, key=lambda s: s[1] * MIRRORED_PRICE ** s[3]):
        affordable = cost * MIRRORED_PRICE**mirrored <= budget
        in_thorough = not zoomed or not level or cost <= THOROUGH_BUDGET
        if options.thorough:
            runs = in_thorough
        elif zoomed:
            runs = affordable and not plan.aligned
        else:
            runs = affordable or not (mirrored or plan.looks_whole)
        if runs:
            budget -= cost
            yield sweeps
        elif in_thorough:
            left_out += sweeps


def _sweeps(
    query: Query, plan: SearchPlan, zoomed: bool, mirrored: bool, grids: Sequence[float]
) -> Iterator[Sweep]:
    """Sweep the last of `grids`, for the cameras that the grid before it did not finish with."""
    for ways, cameras in plan.groups:
        side = max(ways.sensor)
        finest = min(side, 2 * max(plan.shape)) if zoomed else side
        if len(grids) > 1 and grids[-2] >= NEARLY * finest:
            continue
        every = ways.zoomed if zoomed else ways.cropped
        orientations = {one: trials for one, trials in every.items() if one.mirrored == mirrored}
        factor = 1 if grids[-1] >= (1 if zoomed else NEARLY) * side else grids[-1] / side
        sweep = Sweep(cameras, query.settings, plan.shape, orientations, factor, zoomed)
        if sweep.shapes:
            yield sweep
