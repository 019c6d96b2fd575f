"""The order of a search: from cheap and likely to costly, and from coarse to fine, until a camera matches."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from necf_jax.errors import InputError
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.candidates import Candidate, comparison_for
from necf_jax.gallery.search_crops import CropSearch, refined_crop, refined_zoom
from necf_jax.gallery.search_warps import warped_candidates
from necf_jax.gallery.search_whole import AlignedSearch, resized_candidates
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import Comparison, DecisionRule, same_model
from necf_jax.matching.decision import check_rate
from necf_jax.matching.geometry import Placement, PlacementSet, Shape, can_warp, in_proportion, in_row_order
from necf_jax.matching.peak import LEAST_PCE_TO_CHECK
from necf_jax.matching.query import Query
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.warps import log_odds
from necf_jax.runtime.threads import prefetch

# The longer side of the sensor on each grid. From NEARLY_FULL of its size on, a crop grid is full size.
CROP_GRIDS, ZOOM_GRIDS, NEARLY_FULL = (1024, 2048, math.inf), (384, 1024, 2048), 0.7
# In pixels that go through an FFT, of which two cores manage about 10⁸ a second.
BUDGET, ALIGNED_BUDGET, THOROUGH_BUDGET = 2.2e8, 4e7, 6e10
SCORING_PASSES = 8  # Refining and scoring one step's candidates costs about this many FFTs of the photo.
MIRRORED_PENALTY = 4  # Mirrored crops are rare, so their cost counts this many times.
FIRST_SCORED, LATER_SCORED, MOST_SCORED = 5, 3, 64  # Candidates that one step scores exactly.
LEAST_ESTIMATE = 3.5  # After the first scores, a whole frame's z-score must exceed this to be scored.
MOST_WARPED = 32  # Cameras on which warps are tried, unless the search is thorough or exhaustive.
NOTABLE_RATE = 0.01  # A later placement replaces a camera's first if it would match at this rate.

_Refine = Callable[[Candidate], Placement] | None


@dataclass(frozen=True)
class SearchOptions:
    """See `Gallery.identify`."""

    false_accept_rate: float
    top: int = 5
    aligned_only: bool = False
    exhaustive: bool = False
    thorough: bool = False

    def __post_init__(self) -> None:
        check_rate(self.false_accept_rate)
        if self.top < 1:
            raise InputError(f"top is {self.top}. Ask for 1 or more scores.")
        if self.aligned_only and self.thorough:
            raise InputError(
                "`aligned_only=True` narrows the search and `thorough=True` widens it. Give one."
            )


class SearchPlan:
    """The cameras grouped by size, each group with the photo's possible placements on it."""

    def __init__(self, query: Query, cameras: Sequence[Camera], aligned_only: bool) -> None:
        by_size, self.shape = defaultdict(list), query.photo.full_shape
        for camera in cameras:
            by_size[camera.sensor].append(camera)
        self.groups: list[tuple[PlacementSet, list[Camera]]] = []
        settings, zoom = query.settings, query.tags.zoom
        for size, group in by_size.items():
            warps = can_warp(size, query.photo.kind, settings)
            if found := PlacementSet.of(self.shape, size, settings, aligned_only, zoom=zoom, warps=warps):
                self.groups.append((found, group))
        self.aligned = [camera for placements, group in self.groups if placements.aligned for camera in group]
        self.reachable = [camera for _, group in self.groups for camera in group]
        self.likely = frozenset(one for one in self.reachable if same_model(query.tags.model, one.model))

    @property
    def looks_whole(self) -> bool:
        """The photo has the proportions of a whole frame, so a crop is not the likeliest thing."""
        return any(in_proportion(self.shape, x) for x in [(9, 16), *(one.sensor for one, _ in self.groups)])


@dataclass
class SearchResult:
    """Each scored camera's most significant comparison."""

    best: dict[Camera, Comparison] = field(default_factory=dict)
    can_go_further: bool = False
    """A thorough search would try crops or zooms that this one did not."""
    ranked: dict[Camera, Candidate] = field(default_factory=dict)
    """Every camera that was ranked, scored or not, in its likeliest whole placement."""


class GallerySearch:
    """One gallery's search. It keeps what it has computed of the cameras for later photos."""

    def __init__(self, cache: FingerprintCache, blocks: BlockFilter | None) -> None:
        self.cache, self.blocks, self._aligned = cache, blocks, AlignedSearch(cache, blocks)

    def run(self, query: Query, plan: SearchPlan, rule: DecisionRule, options: SearchOptions) -> SearchResult:
        self.cache.next_photo()
        result = SearchResult()
        for candidates, least, refine in self._steps(query, plan, options, result):
            candidates.sort(key=lambda candidate: -candidate.estimate)
            for candidate in candidates if refine is None else ():
                rivals = result.ranked.get(candidate.camera, candidate), candidate
                result.ranked[candidate.camera] = max(
                    rivals, key=lambda x: log_odds(x.estimate, x.placement.trials)
                )
            wanted = max(options.top, FIRST_SCORED) if not result.best else LATER_SCORED
            if result.best:
                candidates = [candidate for candidate in candidates if candidate.estimate > least]
            for one in self._scored(query, candidates, wanted, refine, rule):
                earlier = result.best.setdefault(one.camera, one)
                rate_to_beat = min(rule.log_false_accept(earlier), math.log(NOTABLE_RATE))
                passes = one.peak.pce > rule.threshold(one) and earlier.peak.pce < rule.threshold(earlier)
                if rule.log_false_accept(one) < rate_to_beat or passes:
                    result.best[one.camera] = one
            if any(map(rule.accepts, result.best.values())):
                break
        return result

    def compare(
        self, query: Query, camera: Camera, placement: Placement, least: float = LEAST_PCE_TO_CHECK
    ) -> Comparison | None:
        return comparison_for(query, self.cache, camera, placement, self.blocks, least)

    def _steps(
        self, query: Query, plan: SearchPlan, options: SearchOptions, result: SearchResult
    ) -> Iterator[tuple[list[Candidate], float, _Refine]]:
        """Each step's candidates, the least estimate worth scoring, and how to refine a coarse box."""

        def aligned(mirrored: bool) -> list[Candidate]:
            count = None if options.exhaustive else options.top
            return [
                candidate
                for placements, cameras in plan.groups
                if (chosen := [one for one in placements.aligned if one.orientation.mirrored == mirrored])
                for candidate in self._aligned.candidates(query, cameras, chosen, count)
            ]

        yield aligned(mirrored=False), LEAST_ESTIMATE, None
        resized = (resized_candidates(query, self.cache, group, x.resized) for x, group in plan.groups)
        yield [one for candidates in resized for one in candidates], LEAST_ESTIMATE, None
        yield aligned(mirrored=True), LEAST_ESTIMATE + 1, None
        to_warp = _to_warp(query, plan, options, result)
        yield warped_candidates(query, self.cache, to_warp), LEAST_ESTIMATE, None
        for searches in _within_budget(query, plan, options, result):
            candidates = [one for search in searches for one in search.candidates(query, self.cache)]
            # A little above the best that chance is expected to give.
            least = math.sqrt(2 * math.log(sum(search.score_count for search in searches) + 1)) - 0.3
            yield candidates, least, partial(self._refined, query, {x.cameras[0].sensor: x for x in searches})

    def _scored(
        self, query: Query, candidates: list[Candidate], wanted: int, refine: _Refine, rule: DecisionRule
    ) -> Iterator[Comparison]:
        """Score the first `wanted`, and one more for each that an imitation ranked high."""

        def score(candidate: Candidate) -> Comparison | None:
            placement = refine(candidate) if refine else candidate.placement
            return self.compare(
                query, candidate.camera, placement, rule.least_threshold(candidate.camera, placement)
            )

        candidates = candidates[: max(wanted, MOST_SCORED)]
        while candidates and wanted:
            batch, candidates, wanted = candidates[:wanted], candidates[wanted:], 0
            for one in prefetch(score, batch):
                wanted += one is None or one.peak.is_mostly_imitated
                yield from filter(None, [one])

    def _refined(self, query: Query, searches: dict[Shape, CropSearch], candidate: Candidate) -> Placement:
        sensor, (orientation, box, *_) = candidate.camera.sensor, candidate.placement
        search, on_sensor = searches[sensor], self.cache.on_sensor(candidate.camera)
        if on_sensor is None or box is None:
            return candidate.placement
        photo = in_row_order(orientation.apply(query.whole))
        if search.zoomed:
            box = refined_zoom(photo, box, on_sensor, sensor, search.factor)
        else:
            reach = math.ceil(2 / search.factor) if search.factor < 1 else 0
            box = refined_crop(photo, box, on_sensor, sensor, reach)
        return candidate.placement._replace(box=box)


def _to_warp(
    query: Query, plan: SearchPlan, options: SearchOptions, result: SearchResult
) -> dict[Camera, list[Placement]]:
    """Those of the photo's own model come first, and then the best ranked: a warp often leaves some match."""
    every = {camera: x.warped for x, cameras in plan.groups for camera in cameras if x.warped}
    if options.thorough or options.exhaustive:
        return every

    def rank(camera: Camera) -> tuple[bool, float]:
        found = result.ranked.get(camera)
        return camera in plan.likely, found.estimate if found else -math.inf

    cameras = filter(every.get, plan.aligned if plan.aligned and query.tags.zoom == 1 else every)
    return {camera: every[camera] for camera in sorted(cameras, key=rank, reverse=True)[:MOST_WARPED]}


def _within_budget(
    query: Query, plan: SearchPlan, options: SearchOptions, result: SearchResult
) -> Iterator[list[CropSearch]]:
    """The crop searches that fit the budget, cheapest first. `result` notes if others need `thorough`.

    A photo that does not look like a whole frame is always searched for as a crop. One of a camera's own size
    is searched for as an enlarged crop only in a thorough search.
    """
    scoring = SCORING_PASSES * math.prod(plan.shape)
    steps = [
        (searches, scoring + sum(search.cost for search in searches), zoomed, mirrored, level)
        for zoomed, grids in ((False, CROP_GRIDS), (True, ZOOM_GRIDS))
        for level in range(len(grids))
        for mirrored in (False, True)
        if (searches := list(_crop_searches(query, plan, zoomed, mirrored, grids[: level + 1])))
    ]
    budget = ALIGNED_BUDGET if plan.aligned else BUDGET
    steps.sort(key=lambda step: step[1] * MIRRORED_PENALTY ** step[3])
    for searches, cost, zoomed, mirrored, level in steps:
        affordable = cost * MIRRORED_PENALTY**mirrored <= budget
        in_thorough = not zoomed or not level or cost <= THOROUGH_BUDGET
        if options.thorough:
            runs = in_thorough
        elif zoomed:
            runs = affordable and not plan.aligned
        else:
            runs = affordable or not (mirrored or plan.looks_whole)
        if runs:
            budget -= cost
            yield searches
        elif in_thorough:
            result.can_go_further = True


def _crop_searches(
    query: Query, plan: SearchPlan, zoomed: bool, mirrored: bool, grids: Sequence[float]
) -> Iterator[CropSearch]:
    """A search on the last of `grids`, for each size for which the grid before it was too coarse."""
    for placements, cameras in plan.groups:
        side = max(placements.sensor)
        finest = min(side, 2 * max(plan.shape)) if zoomed else side
        if len(grids) > 1 and grids[-2] >= NEARLY_FULL * finest:
            continue
        every = placements.zoomed if zoomed else placements.cropped
        orientations = {one: trials for one, trials in every.items() if one.mirrored == mirrored}
        factor = 1 if grids[-1] >= (1 if zoomed else NEARLY_FULL) * side else grids[-1] / side
        search = CropSearch(cameras, query.settings, plan.shape, orientations, factor, zoomed)
        if search.shapes:
            yield search
