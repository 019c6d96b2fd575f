"""One photo against some cameras: the answer, its scores and its warnings."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Literal

from necf_jax.gallery.candidates import Candidate
from necf_jax.gallery.search import NOTABLE_RATE, GallerySearch, SearchOptions, SearchPlan, SearchResult
from necf_jax.gallery.store import Camera
from necf_jax.gallery.thresholds import (
    Basis,
    Comparison,
    DecisionRule,
    SharedCorrelation,
    exceeds_any_sensor,
    is_faint,
)
from necf_jax.matching.decision import CLEAN
from necf_jax.matching.geometry import Orientation, fitting_turns, in_proportion
from necf_jax.matching.imitation import CAUSES
from necf_jax.matching.query import Query, digest_of, quality_problems, used_part
from necf_jax.ops.warps import Warp
from necf_jax.photos.photo import is_blank
from necf_jax.photos.twins import is_among

if TYPE_CHECKING:
    from necf_jax.gallery.together import JointAnswer

WHY_STRICT: dict[Basis, str] = {
    "none": "nothing shows whether cameras of its model share a pattern",
    "family": "so many photos would bring out even a faint pattern that cameras of its model share",
    "other units": "the other units of its model are too few to rule out a faint shared pattern",
    "calibration": "the calibration leaves room for a shared pattern",
    "shared pattern": "other cameras share a pattern with it, unless one camera is enrolled twice",
    "portrait mode": "portrait mode adds a pattern that other phones share",
    "repeating pattern": "its fingerprint repeats itself, which only software can cause",
}
HOW_TO_FIND_OUT: dict[Basis, str] = {
    "shared pattern": "Enrol more of its photos, so that its own pattern stands out",
    "portrait mode": "Use photos that were not taken in portrait mode",
    "repeating pattern": "Enrol it from photos in another mode, or from RAW",
}
FURTHER = "`thorough=True` searches further, and takes longer"


@dataclass(frozen=True)
class Score:
    """How well the photo fits one camera."""

    rank: int
    camera: str
    ncc: float
    pce: float
    """Signed peak-to-correlation energy, without the part that is not a sensor's."""
    threshold: float
    """The PCE that a match with this camera must exceed."""
    false_accept: float
    """The lowest false-accept rate, for the whole search, at which this would be a match."""
    pixels: int
    """How many were compared."""
    rotation: int
    """Degrees clockwise that the photo has been turned from the enrolled ones."""
    offset: tuple[int, int] | None
    """For part of a frame: the row and column of its corner on the sensor, once turned back."""
    scale: float | None
    """For a resized or zoomed photo: its size over that of the part of the sensor that it shows."""
    mirrored: bool = False
    """Left and right were exchanged, after any turn."""
    basis: Basis = "none"
    """The evidence that set `threshold`."""
    warp: Warp | None = None
    """How the phone had moved the pattern, in the sensor's pixels, once the photo is turned back."""


@dataclass(frozen=True, repr=False)
class Answer:
    """Which enrolled camera took a photo, if any."""

    path: str
    camera: str | None
    verdict: Literal["match", "no match", "inconclusive"]
    """`inconclusive` means that nothing matched, but that the photo's own camera might not have either."""
    false_accept_rate: float
    """How often, at most, a photo from no enrolled camera is given one."""
    calibrated: bool
    cameras: int
    """How many enrolled cameras a photo of this size could have come from."""
    scores: tuple[Score, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        parts = [f"{self.path!r}, verdict={self.verdict!r}, camera={self.camera!r}"]
        parts += [
            f"best={s.camera!r} with PCE {s.pce:.1f} of {s.threshold:.1f} needed" for s in self.scores[:1]
        ]
        if self.warnings:
            parts.append(f"warnings={self.warnings!r}")
        return f"Answer({', '.join(parts)})"


class Identification:
    """Runs the search for one photo's camera when it is made, and puts the result into words.

    `correlation_for` is `SharedPatterns.correlation_for`, given all but `camera` and `repeats`.
    """

    _photos = 1  # That the query's fingerprint is made from.
    ASK_OTHER_UNITS = (
        "To find out, enrol another unit of that model, or give photos from other units to `calibrate()`"
    )

    def __init__(
        self,
        query: Query,
        cameras: Sequence[Camera],
        search: GallerySearch,
        options: SearchOptions,
        correlation_for: Callable[..., SharedCorrelation],
    ) -> None:
        self.query, self.cameras, self.search = query, cameras, search
        self.options, cached = options, cache(correlation_for)

        def correlation(one: Comparison) -> SharedCorrelation:
            """Not a method: a cycle through `rule` would keep the photo's arrays until Python collects it."""
            return cached(one.camera, repeats=one.repeats)

        self._correlation = correlation
        self.plan = plan = SearchPlan(query, cameras, options.aligned_only)
        rate = options.false_accept_rate
        self.rule = rule = DecisionRule(
            rate, len(plan.reachable), lambda x: correlation(x).shared, plan.likely
        )
        self._part = query.photo
        if plan.aligned:
            turns = fitting_turns(plan.shape, plan.aligned[0].sensor)[0]
            self._part = used_part(query.photo, query.settings, Orientation(turns))
        self._result = SearchResult() if is_blank(self._part) else search.run(query, plan, rule, options)
        self.found = sorted(self._result.best.values(), key=rule.log_false_accept)
        self.matches = list(filter(rule.accepts, self.found))

    def answer(self, *, calibrated: bool, damaged: Sequence[str] = ()) -> Answer:
        """`damaged` has a message for each camera whose file could not be read."""
        reasons = list(self._imitations())  # Any of these makes a failure to match inconclusive.
        if not self.matches:
            reasons += [*quality_problems(self._part), *self._near_misses(), *self._why_inconclusive()]
        reasons += [f"one camera could not be compared. {damage}" for damage in damaged]
        return Answer(
            path=str(self.query.photo.path),
            camera=self.matches[0].camera.name if self.matches else None,
            verdict="match" if self.matches else "inconclusive" if reasons else "no match",
            false_accept_rate=self.options.false_accept_rate,
            calibrated=calibrated,
            cameras=self.rule.cameras,
            scores=tuple(self._score(n, one) for n, one in enumerate(self.found[: self.options.top], 1)),
            warnings=(*reasons, *self._caveats()),
        )

    def candidates(self) -> dict[Camera, Candidate]:
        """The photo's likeliest placement on every camera that it fits, however it scored there."""
        found: dict[Camera, Candidate] = {}
        for placements, cameras in self.plan.groups:
            if first := min(placements.aligned + placements.resized, key=lambda x: x.trials, default=None):
                found |= {
                    camera: self._result.ranked.get(camera, Candidate(0, camera, first)) for camera in cameras
                }
        notable = (x for x in self.found if replace(self.rule, false_accept_rate=NOTABLE_RATE).accepts(x))
        return found | {one.camera: Candidate(one.peak.z_score, one.camera, one.placement) for one in notable}

    @property
    def is_enrolled(self) -> bool:
        """Whether the photo is an enrolled one, or a copy of one of the camera that it matches."""
        digests = self._digests()
        is_copy = any(self._is_copy(one.camera) for one in self.matches[:1])
        return is_copy or any(digests.intersection(camera.photos) for camera in self.plan.reachable)

    def is_set_aside(self, one: Comparison) -> bool:
        """Whether an imitation was found in a score that is no match, or gives most of one that is."""
        return one.peak.is_mostly_imitated or (one.peak.imitation is not None and one not in self.matches)

    def _score(self, rank: int, one: Comparison) -> Score:
        orientation, box, _, warp = one.placement
        is_part = box is not None and box != (0, 0, *one.camera.sensor)
        return Score(
            rank=rank,
            camera=one.camera.name,
            ncc=one.ncc,
            pce=one.peak.sensor_pce,
            threshold=self.rule.threshold(one),
            false_accept=math.exp(min(self.rule.log_false_accept(one), 0)),
            pixels=one.pixels,
            rotation=90 * orientation.turns,
            offset=(round(box.top), round(box.left)) if box and is_part else None,
            scale=one.scale if box and (one.scale != 1 or not is_part) else None,
            mirrored=orientation.mirrored,
            basis=self._correlation(one).basis,
            warp=warp,
        )

    def _near_misses(self) -> Iterator[str]:
        mild = replace(self.rule, shared=lambda _: CLEAN)
        for one in filter(mild.accepts, self.found):
            basis = self._correlation(one).basis
            yield (
                f"it would match {one.camera.name!r} under the mildest threshold, {mild.threshold(one):.0f}, "
                f"with its PCE of {one.peak.sensor_pce:.0f}. It needs {self.rule.threshold(one):.0f}, since "
                f"{WHY_STRICT[basis]}. {HOW_TO_FIND_OUT.get(basis, self.ASK_OTHER_UNITS)}"
            )

    def _imitations(self) -> Iterator[str]:
        """One warning for each cause, about the best-ranked camera that has it."""
        by_cause = defaultdict(list)
        for one in self.found:
            if one.peak.imitation and self.is_set_aside(one):
                by_cause[one.peak.imitation.cause].append(one)
        for cause, (one, *others) in by_cause.items():
            more = f". The same holds for {_listed([x.camera for x in others])}" if others else ""
            yield (
                f"its PCE of {one.peak.pce:.0f} with {one.camera.name!r} {CAUSES[cause]}. Only "
                f"{one.peak.sensor_pce:.0f} of it counts as a sensor's{more}"
            )

    def _too_strong(self) -> Iterator[str]:
        for one in self.matches[:1]:
            if not one.peak.is_mostly_imitated and exceeds_any_sensor(one, self._photos):
                yield (
                    f"its NCC of {one.ncc:.2f} with {one.camera.name!r} is more than a sensor gives. The "
                    "photos may share an editor's film grain or be copies, so do not rely on this match"
                )

    def _why_inconclusive(self) -> Iterator[str]:
        """Why the photo may be from an enrolled camera although it matches none."""
        photo, plan = self.query.photo, self.plan
        size = f"its size, {photo.full_shape[1]}×{photo.full_shape[0]},"
        if not self.cameras:
            yield "the gallery has no cameras"
        elif not plan.aligned and self.options.aligned_only:
            yield f"{size} is no enrolled camera's, and cropped or resized photos were not searched for"
        elif not plan.reachable:
            yield f"{size} cannot match any enrolled camera: it was edited, or is from another camera"
        elif not plan.aligned:
            yield (
                f"{size} is no enrolled camera's, and it was not found as a crop or a resized copy. Resizing "
                f"can erase a fingerprint, so try the original{self._suggestion()}"
            )
        elif all(camera.kind != photo.kind for camera in plan.aligned):
            yield f"it is {photo.kind} and the cameras of its size were enrolled from the other kind of photo"

    def _suggestion(self) -> str:
        if not self._result.can_go_further:
            return ""
        return f". If it may have been cropped or zoomed digitally, {FURTHER}"

    def _zoom_suggestion(self) -> Iterator[str]:
        """A zoomed photo has its camera's usual size, so nothing but its EXIF would give it away."""
        is_missed = self.plan.aligned and self._result.can_go_further and not self.matches
        if is_missed and self._part.kind == "processed":
            yield f"if it may have been zoomed digitally, {FURTHER}"

    def _digests(self) -> set[str]:
        """The photo's digest as it is stored, and in the orientation in which it matches."""
        whole = [one.placement for one in self.matches[:1] if one.placement.box is None]
        return {self.query.photo.digest, *(digest_of(self.query.photo, one.orientation) for one in whole)}

    def _is_copy(self, camera: Camera) -> bool:
        return is_among([self.query.photo.traits], self.search.cache.source.traits(camera).values())

    def _caveats(self) -> Iterator[str]:
        plan, matches, digests = self.plan, self.matches, self._digests()
        for camera in plan.reachable:
            if digests.intersection(camera.photos):
                yield f"it is one of the photos enrolled for {camera.name!r}, so that score is not evidence"
            elif matches and camera == matches[0].camera and self._is_copy(camera):
                yield f"it is a copy of a photo enrolled for {camera.name!r}, so that score is not evidence"
            elif matches and camera == matches[0].camera:
                yield from self._too_strong()
        if len(matches) > 1:
            yield (
                f"it also matches {', '.join(repr(one.camera.name) for one in matches[1:])}: one camera is "
                "enrolled twice, or these share a pattern and the gallery needs calibrating"
            )
        if not matches and (faint := list(filter(is_faint, plan.reachable))):
            yield f"the fingerprint of {_listed(faint)} is too faint to rule out that it took the photo"
        sizes = {camera.sensor for camera in self.cameras} - {camera.sensor for camera in plan.aligned}
        if plan.aligned and not matches and any(in_proportion(plan.shape, size) for size in sizes):
            yield (
                "it has the proportions of an enrolled camera of another size, and a resized copy can be "
                f"missed{self._suggestion()}"
            )
        else:
            yield from self._zoom_suggestion()


def _listed(cameras: Sequence[Camera]) -> str:
    return ", ".join(repr(x.name) for x in cameras[:3]) + (
        f" and {len(cameras) - 3} more" if cameras[3:] else ""
    )


def headline(answer: "Answer | JointAnswer") -> str:
    return answer.camera or ("no enrolled camera" if answer.verdict == "no match" else answer.verdict)


def position_of(score: Score) -> str:
    """How the photo lies on the sensor, in words. Empty if it is the whole frame as enrolled."""
    parts = [f"turned {score.rotation}° clockwise"] if score.rotation else []
    if score.mirrored:
        parts.append("mirrored")
    if score.offset:
        what = "cropped" if min(score.offset) >= 0 else "a larger frame, with its corner"
        parts.append(f"{what} at row {score.offset[0]}, column {score.offset[1]}")
    if score.scale:
        parts.append(f"resized to {score.scale:.1%}")
    if score.warp:
        scale, rotation, down, across = score.warp
        parts.append(
            f"warped by {scale:+.2%}, {math.degrees(rotation):+.2f}°, {down:+.1f} rows, {across:+.1f} columns"
        )
    return ", ".join(parts)
