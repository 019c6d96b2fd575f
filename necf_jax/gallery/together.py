"""Several photos that are known to be from one camera: one answer, from the sum of their fingerprints.

The sum must match with and without its strongest photo. docs/reference/thresholds.md has the rule.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.gallery.answer import WHY_STRICT, Answer, Identification, headline
from necf_jax.gallery.candidates import Candidate, upright_photo
from necf_jax.gallery.search import GallerySearch
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import (
    Basis,
    Comparison,
    DecisionRule,
    FingerprintPair,
    SharedCorrelation,
    sensor_peak,
)
from necf_jax.matching.decision import CLEAN
from necf_jax.matching.geometry import (
    AS_STORED,
    Box,
    OnSensor,
    Placement,
    Shape,
    deviation_of,
    extent_of,
    resampled,
    resampled_to,
    scaled,
)
from necf_jax.matching.imitation import CAUSES
from necf_jax.matching.peak import measure_peak
from necf_jax.matching.query import Query, border_of
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Origin
from necf_jax.photos.photo import Photo
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import is_among
from necf_jax.runtime.devices import host_memory

MOST_SCORED = 2  # Cameras.
CARRYING = 3.0  # A photo carries a match from this z-score, or from half of the photos' mean.
BYTES_A_PIXEL = 10  # Of a photo that is kept with its fingerprint. Those that do not fit are read again.


@dataclass(frozen=True)
class JointScore:
    """How well the sum of the photos fits one camera."""

    camera: str
    pce: float
    threshold: float
    rest_pce: float
    """The same without the strongest photo, as is `rest_threshold`."""
    rest_threshold: float
    basis: Basis


@dataclass(frozen=True)
class Contribution:
    """One photo's part in a `JointAnswer`."""

    path: str
    pce: float | None
    """Against the camera of the joint `score`. None if it was not counted."""
    carries: bool
    """There is a match, and this photo adds to it."""
    alone: Answer
    """What `Gallery.identify` says of it."""


@dataclass(frozen=True)
class JointAnswer:
    """Which enrolled camera took a set of photos, if any. The fields are as in `Answer`."""

    camera: str | None
    verdict: Literal["match", "no match", "inconclusive"]
    false_accept_rate: float
    calibrated: bool
    cameras: int
    score: JointScore | None
    """Of the best camera, if two photos or more could be compared with one."""
    photos: tuple[Contribution, ...]
    warnings: tuple[str, ...]


class _Member(NamedTuple):
    """What is kept of a photo's search."""

    path: Origin
    digest: str
    traits: Traits | None
    shape: Shape
    portrait_mode: bool
    candidates: dict[Camera, Candidate]
    query: Query | None


class _Joint(NamedTuple):
    """The photos against one camera: each alone by its number, their sum, and that without the strongest."""

    camera: Camera
    each: dict[int, Comparison]
    sums: tuple[Comparison, Comparison]
    correlation: SharedCorrelation


class PhotoSet:
    """Takes each photo's own `Identification`, and then answers for all.

    `correlation_for` is `SharedPatterns.correlation_for`, given `cameras` and `calibration`.
    """

    def __init__(
        self,
        search: GallerySearch,
        new_query: Callable[[Photo], Query],
        correlation_for: Callable[..., SharedCorrelation],
    ) -> None:
        self._search, self._new_query, self._correlation_for = search, new_query, correlation_for
        self._answers: list[Answer] = []
        self._members: dict[int, _Member] = {}
        self._estimates: dict[Camera, list[float]] = defaultdict(list)
        self._warnings: list[str] = []
        self._reachable: set[Camera] = set()
        self._likely: set[Camera] = set()
        self._free_bytes = host_memory() // 4

    def add(self, identification: Identification, answer: Answer) -> None:
        query, photo, earlier = identification.query, identification.query.photo, self._members.values()
        self._answers.append(answer)
        traits = [one.traits for one in earlier if one.traits]
        if any(one.digest == photo.digest for one in earlier) or is_among([photo.traits], traits):
            self._warnings.append(
                f"{answer.path} is a copy or a twin of another of the photos, and counts once"
            )
            return
        if identification.is_enrolled:
            self._warnings.append(f"{answer.path} is an enrolled photo or a copy of one, and is not evidence")
            return
        self._free_bytes -= BYTES_A_PIXEL * math.prod(photo.full_shape)
        candidates = identification.candidates()
        self._reachable.update(identification.plan.reachable)
        self._likely |= identification.plan.likely
        portrait_mode, kept = query.tags.portrait_mode, query.bare() if self._free_bytes > 0 else None
        self._members[len(self._answers) - 1] = _Member(
            photo.path, photo.digest, photo.traits, photo.full_shape, portrait_mode, candidates, kept
        )
        for camera, candidate in candidates.items():
            self._estimates[camera].append(candidate.estimate)

    def answer(self) -> JointAnswer:
        alone, best = [self._answers[n] for n in self._members], self._best()
        camera = best.camera.name if best and self._is_match(best) else None
        if len(alone) == 1:
            camera = alone[0].camera
        photos = tuple(self._contributions(best, camera))
        doubts = list(self._doubts(best)) if best and not camera else []
        for one in (x for x in alone if x.camera not in (None, camera)):
            doubts.append(f"{one.path} alone matches {one.camera!r}, and the others do not confirm that")
        if camera and (idle := [x.path for x in photos if x.pce is not None and not x.carries]):
            doubts.append(f"no trace of {camera!r} shows in {', '.join(idle)}")
        if not camera and alone and all(one.verdict == "inconclusive" for one in alone):
            doubts.append(
                f"each photo alone is inconclusive, such as {alone[0].path}: {alone[0].warnings[0]}"
            )
        return JointAnswer(
            camera=camera,
            verdict="match" if camera else "inconclusive" if doubts or not alone else "no match",
            false_accept_rate=self._answers[0].false_accept_rate,
            calibrated=self._answers[0].calibrated,
            cameras=len(self._reachable),
            score=best and self._score(best),
            photos=photos,
            warnings=(*self._warnings, *doubts),
        )

    def _best(self) -> _Joint | None:
        """Cameras are ranked without their strongest photo, and the best with it is scored too."""
        estimates = {camera: sorted(each) for camera, each in self._estimates.items() if len(each) > 1}
        ranked = sorted(estimates, key=lambda camera: -sum(estimates[camera][:-1]))[:MOST_SCORED]
        ranked += sorted(estimates, key=lambda camera: -sum(estimates[camera]))[:1]
        missed = []
        for joint in filter(None, map(self._scored, dict.fromkeys(ranked))):
            if self._is_match(joint):
                return joint
            missed.append(joint)
        return max(missed, key=lambda joint: joint.sums[0].peak.pce, default=None)

    def _is_match(self, joint: _Joint) -> bool:
        """Two photos that match alone suffice, however many others hold no trace."""
        alone = sum(self._answers[n].camera == joint.camera.name for n in joint.each)
        return alone > 1 or all(self._passes(joint))

    def _scored(self, camera: Camera) -> _Joint | None:
        """The sum is on the grid of the largest photo, or the sensor's if that is coarser."""
        members = {n: one for n, one in self._members.items() if camera in one.candidates}
        boxes = ((x.shape, x.candidates[camera].placement.box) for x in members.values())
        factor = min(max(max(shape) / max(box[2:]) if box else 1 for shape, box in boxes), 1)
        cache, each = self._search.cache, dict[int, Comparison]()
        extent = extent_of(camera.sensor, cache.settings)
        grid = scaled(extent[2:], factor)
        rest, strongest = np.zeros((2, *grid), np.float32)
        for n, member in members.items():
            query = member.query.bare() if member.query else self._new_query(read_photo(member.path))
            if one := self._search.compare(query, camera, member.candidates[camera].placement):
                values = _on_grid(query, one, extent, grid)
                if all(one.peak.z_score > other.peak.z_score for other in each.values()):
                    values, strongest = strongest, values
                each[n], rest = one, rest + values
        if len(each) < 2 or (enrolled := cache.fingerprint(camera)) is None:
            return None

        def lined_up(fingerprint: np.ndarray) -> np.ndarray:
            values = OnSensor.of(np.asarray(fingerprint), camera.sensor, cache.settings).values
            return values if values.shape == grid else resampled(values, grid)

        def comparison(total: np.ndarray, photos: list[Comparison]) -> Comparison:
            frame, pair = math.prod(camera.sensor) * factor**2, FingerprintPair(total, reference, lined_up)
            measure = partial(measure_peak, border=border_of(grid), frame=frame, any_size=factor < 1)
            peak, repeats = sensor_peak(pair, cache, camera, measure)
            # Each of the two tests has half of the rate. Beyond this many trials nothing could pass anyway.
            trials = min(2 * math.prod(one.placement.trials for one in photos), 1e100)
            ncc, pixels = float(ops.ncc(total, reference)), max(one.pixels for one in photos)
            return Comparison(camera, Placement(AS_STORED, None, trials), ncc, peak, pixels, factor, repeats)

        reference = lined_up(np.asarray(enrolled))
        ordered = sorted(each.values(), key=lambda one: one.peak.z_score)
        sums = comparison(rest + strongest, ordered), comparison(rest, ordered[:-1])
        portrait_mode = any(members[n].portrait_mode for n in each)
        correlation = self._correlation_for(camera, portrait_mode=portrait_mode, repeats=sums[0].repeats)
        return _Joint(camera, each, sums, correlation)

    def _rules(self, joint: _Joint, shared: float | None = None) -> list[DecisionRule]:
        """A shared pattern adds up over the photos as a sensor's does. The first test picks the camera."""
        tau, count = shared or joint.correlation.shared, len(joint.each)
        rate, likely = self._answers[0].false_accept_rate, frozenset(self._likely)
        return [
            DecisionRule(rate, len(self._reachable), lambda _: tau * math.sqrt(count), likely),
            DecisionRule(rate, 1, lambda _: tau * math.sqrt(count - 1)),
        ]

    def _passes(self, joint: _Joint, shared: float | None = None) -> list[bool]:
        return list(map(DecisionRule.accepts, self._rules(joint, shared), joint.sums))

    def _score(self, joint: _Joint) -> JointScore:
        first, second = map(DecisionRule.threshold, self._rules(joint), joint.sums)
        pces = joint.sums[0].peak.sensor_pce, first, joint.sums[1].peak.sensor_pce, second
        return JointScore(joint.camera.name, *pces, joint.correlation.basis)

    def _doubts(self, joint: _Joint) -> Iterator[str]:
        whole, name = joint.sums[0], joint.camera.name
        if whole.peak.imitation:
            yield f"their PCE of {whole.peak.pce:.0f} with {name!r} {CAUSES[whole.peak.imitation.cause]}"
        if all(self._passes(joint, CLEAN)):
            why = WHY_STRICT[joint.correlation.basis]
            yield f"they would match {name!r} under the mildest threshold, and need more since {why}"
        elif self._passes(joint)[0]:
            path = self._answers[max(joint.each, key=lambda n: joint.each[n].peak.z_score)].path
            yield f"their match with {name!r} rests on {path}, and one photo cannot name the others"

    def _contributions(self, joint: _Joint | None, camera: str | None) -> Iterator[Contribution]:
        peaks = {n: one.peak for n, one in joint.each.items()} if joint else {}
        least = min(CARRYING, sum(one.z_score for one in peaks.values()) / (2 * len(peaks) or 1))
        for n, answer in enumerate(self._answers):
            if n in peaks:
                carries = peaks[n].z_score > least
            else:  # The only photo that counts has no joint score.
                carries = n in self._members and answer.camera == camera
            pce = peaks[n].sensor_pce if n in peaks else None
            yield Contribution(answer.path, pce, carries and camera is not None, answer)


def contribution_cells(one: Contribution) -> tuple[str, str, str, str]:
    """For a table: the photo, its PCE, whether it carries the match, and its own answer."""
    pce = "-" if one.pce is None else f"{one.pce:.1f}"
    return one.path, pce, "yes" if one.carries else "no", headline(one.alone)


def _on_grid(query: Query, one: Comparison, extent: Box, grid: Shape) -> np.ndarray:
    """The photo's fingerprint at variance 1, on a grid that covers the enrolled part of the sensor."""
    values, box = upright_photo(query, one.placement), one.placement.box
    if box is None:
        values = OnSensor.of(values, one.camera.sensor, query.settings).values
    else:
        values = resampled_to(values, box, extent, grid)
    return np.asarray(values / deviation_of(values))
