"""One photo against a gallery: which cameras to try, in what order, and the answer."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from necf_jax.gallery.aligned import AlignedSearch
from necf_jax.gallery.altered import compare_altered, placements
from necf_jax.gallery.decision import DEFAULT_SHARED_CORRELATION, Comparison, Rule
from necf_jax.gallery.query import Query, faults, fitting_turns, used_part
from necf_jax.gallery.store import Camera, Store
from necf_jax.photos.photo import is_blank
from necf_jax.progress import track


@dataclass(frozen=True)
class Score:
    """How well the photo fits one camera."""

    rank: int
    camera: str
    ncc: float
    pce: float
    """Signed peak-to-correlation energy."""
    threshold: float
    """The PCE that a match with this camera must exceed."""
    false_accept: float
    """The lowest false-accept rate, for the whole search, at which this would be a match."""
    pixels: int
    """How many were compared."""
    rotation: int
    """Degrees clockwise that the photo has been turned from the enrolled ones."""
    offset: tuple[int, int] | None
    """For a crop: the row and column of its corner on the sensor, once turned back."""
    scale: float | None
    """For a resized photo: its size over the sensor's."""


@dataclass(frozen=True, repr=False)
class Answer:
    """Which enrolled camera took a photo, if any."""

    path: str
    camera: str | None
    verdict: Literal["match", "no match", "inconclusive"]
    """Inconclusive is no match from a photo that might have failed to match its own camera."""
    false_accept_rate: float
    """The most that a photo from no enrolled camera should be given one."""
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


@dataclass(frozen=True)
class Options:
    """See `Gallery.identify`. `shared` is None unless the gallery is calibrated."""

    false_accept_rate: float
    top: int
    aligned_only: bool
    exhaustive: bool
    shared: float | None


@dataclass
class Candidates:
    """The cameras, by what the photo's size allows."""

    aligned: list[list[Camera]] = field(default_factory=list)
    altered: list[Camera] = field(default_factory=list)
    unreachable: list[Camera] = field(default_factory=list)

    @property
    def reachable(self) -> list[Camera]:
        return [camera for group in (*self.aligned, self.altered) for camera in group]


def identify(query: Query, store: Store, search: AlignedSearch, options: Options) -> Answer:
    """Cameras of the photo's size come first. Crops and resizing cost far more, and come if none matches."""
    plan = _plan(query, store.cameras(), options.aligned_only)
    shared = DEFAULT_SHARED_CORRELATION if options.shared is None else options.shared
    rule = Rule(options.false_accept_rate, len(plan.reachable), shared)
    part = query.photo
    if plan.aligned:
        part = used_part(part, query.settings, fitting_turns(part.full_shape, plan.aligned[0][0].sensor)[0])
    found: list[Comparison] = []
    if not is_blank(part):
        for group in plan.aligned:
            found += search.best(query, group, options.top, options.exhaustive)
        if not any(map(rule.accepts, found)):
            found += _best_altered(query, store, plan.altered, rule)
    found.sort(key=rule.log_chance)
    matches = list(filter(rule.accepts, found))
    doubts = [] if matches else [*faults(part), *_shared_scenes(found, rule), *_doubts(query, plan, options)]
    return Answer(
        path=str(query.photo.path),
        camera=matches[0].camera if matches else None,
        verdict="match" if matches else "inconclusive" if doubts else "no match",
        false_accept_rate=options.false_accept_rate,
        calibrated=options.shared is not None,
        cameras=rule.cameras,
        scores=tuple(_score(rank, one, rule) for rank, one in enumerate(found[: options.top], 1)),
        warnings=(*doubts, *_remarks(query, plan, matches)),
    )


def _plan(query: Query, cameras: Sequence[Camera], aligned_only: bool) -> Candidates:
    by_size, plan, shape = defaultdict(list), Candidates(), query.photo.full_shape
    for camera in cameras:
        by_size[camera.sensor].append(camera)
    for sensor, group in by_size.items():
        if fitting_turns(shape, sensor):
            plan.aligned.append(group)
        elif not aligned_only and placements(shape, sensor, query.settings):
            plan.altered += group
        else:
            plan.unreachable += group
    return plan


def _best_altered(query: Query, store: Store, cameras: Sequence[Camera], rule: Rule) -> Iterator[Comparison]:
    for camera in track(cameras, "Searching for a crop or a resized copy"):
        if reference := store.reference(camera):
            yield min(compare_altered(query, reference), key=rule.log_chance)


def _score(rank: int, one: Comparison, rule: Rule) -> Score:
    return Score(
        rank=rank,
        camera=one.camera,
        ncc=one.ncc,
        pce=one.pce,
        threshold=rule.threshold(one),
        false_accept=math.exp(min(rule.log_chance(one), 0)),
        pixels=one.pixels,
        rotation=90 * one.turns,
        offset=one.offset,
        scale=one.scale,
    )


def _shared_scenes(found: Sequence[Comparison], rule: Rule) -> Iterator[str]:
    for one in found:
        if one.sharp_pce is not None and one.pce > rule.threshold(one):
            yield (
                f"its PCE of {one.pce:.0f} with {one.camera!r} is a broad peak, which a scene shared with an "
                f"enrolled photo gives. Only the sharp part counts, and that is {one.sharp_pce:.0f}"
            )


def _doubts(query: Query, plan: Candidates, options: Options) -> Iterator[str]:
    """Why the photo may be from an enrolled camera although it matches none."""
    photo = query.photo
    size = f"its size, {photo.full_shape[1]}×{photo.full_shape[0]},"
    if not plan.reachable and not plan.unreachable:
        yield "the gallery has no cameras"
    elif not plan.aligned and options.aligned_only:
        yield f"{size} is no enrolled camera's, and cropped or resized photos were not searched for"
    elif not plan.reachable:
        yield f"{size} cannot match any enrolled camera: it was resized or edited, or is from another camera"
    elif not plan.aligned:
        yield (
            f"{size} is no enrolled camera's, and it was not found as a crop or a resized copy. Resizing can "
            "erase a fingerprint, so try the original"
        )
    elif all(camera.kind != photo.kind for group in plan.aligned for camera in group):
        yield f"it is {photo.kind} and the cameras of its size were enrolled from the other kind of photo"


def _remarks(query: Query, plan: Candidates, matches: Sequence[Comparison]) -> Iterator[str]:
    for camera in plan.reachable:
        if query.photo.digest in camera.photos:
            yield f"it is one of the photos enrolled for {camera.name!r}, so that score is not evidence"
    if len(matches) > 1:
        yield (
            f"it also matches {', '.join(repr(one.camera) for one in matches[1:])}: one camera is enrolled "
            "twice, or these share a pattern and the gallery needs calibrating"
        )
    if matches or not plan.aligned:
        return
    shape = query.photo.full_shape
    sizes = {camera.sensor for camera in plan.altered + plan.unreachable}
    if any(way.resized for sensor in sizes for way in placements(shape, sensor, query.settings)):
        yield "it has the proportions of an enrolled camera of another size, and a resized copy can be missed"
