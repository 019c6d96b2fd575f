"""Which of the photos given to a gallery are enrolled, for which camera, and at which turn.

`by_camera` sorts them under their cameras' names. `admit` keeps those that are new and of the camera's size
and kind. `check_membership` then compares their fingerprints.
"""

import math
import unicodedata
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.errors import InputError, printable
from necf_jax.extraction.extractor import Settings
from necf_jax.gallery.owners import Owners
from necf_jax.gallery.store import Camera, Likeness
from necf_jax.gallery.thresholds import likeness_from, typical_z_score
from necf_jax.log import get_logger, track
from necf_jax.matching.decision import STRICT, impostor_deviation
from necf_jax.matching.geometry import Orientation, Shape, fitting_turns
from necf_jax.matching.grouping import DECISIVE, LINKED, QueryGroup, join_by_fingerprints
from necf_jax.matching.imitation import Imitation
from necf_jax.matching.peak import Peak, measure_peak
from necf_jax.matching.query import Query, border_of, used_part
from necf_jax.photos.decode import photo_or_fault, read_photo
from necf_jax.photos.entries import Entry, Origin
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Kind, Photo, is_blank
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import TWINS, PhotoFile, choose_among_twins, find_duplicates, warn_of_repeats
from necf_jax.runtime.threads import prefetch

logger = get_logger(__name__)

MAX_NAME_LENGTH = 200

MOST_DECODED_BYTES = 1 << 30

_Form = tuple[int, int, Kind]

LEAST_SHARE_OF_TYPICAL = 0.15


def by_camera(photos: Photos, camera: str | None) -> tuple[dict[str, list[Entry]], dict[str, list[Entry]]]:
    """Each camera's photos, and those left out as copies of their files."""
    if camera is not None and camera_name(camera) != unicodedata.normalize("NFC", camera):
        raise InputError(f"{camera!r} cannot name a camera. Use 1 to {MAX_NAME_LENGTH} printable characters.")
    entries = list_photos(photos, need_cameras=False)
    if camera is None and (loose := next((entry for entry in entries if entry.camera is None), None)):
        raise InputError(
            f"{loose.path}: has no camera. Name it with `camera`, or give a folder of camera folders."
        )
    names = {label: camera_name(label) for label in {str(camera or entry.camera) for entry in entries}}
    for label, name in names.items():
        if camera is None and name != label:
            logger.warning("%r cannot name a camera as it is, and is enrolled as '%s'.", label, name)
    entries = [replace(entry, camera=names[str(camera or entry.camera)]) for entry in entries]
    owners = {entry.path: entry.camera for entry in entries}
    copies = {copy for copy, original in find_duplicates(entries).items() if owners[copy] == owners[original]}
    given: dict[str, list[Entry]] = defaultdict(list)
    repeats: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        (repeats if entry.path in copies else given)[str(entry.camera)].append(entry)
    return given, repeats


def camera_name(label: str) -> str:
    """A label as a gallery stores it: escaped if unprintable, and shortened with a checksum if too long."""
    name = unicodedata.normalize("NFC", label)
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        name = printable(name)
    if not name.strip() or len(name) > MAX_NAME_LENGTH:
        return f"{name.strip()[: MAX_NAME_LENGTH - 9]}-{zlib.crc32(name.encode()):08x}"
    return name


class _PhotoSummary(NamedTuple):
    path: Origin
    shape: Shape
    kind: Kind


@dataclass
class Admission:
    """The outcome of `admit`. All photos are read first, so that the majority sets a new camera's size."""

    camera: Camera | None
    """As it was, or new and without photos. None if it is new and no photo is usable."""
    usable: list[Origin] = field(default_factory=list)
    repeated: dict[Origin, str] = field(default_factory=dict)
    """Photos that the camera already has, with their digests. The twin of another photo has none."""
    faults: dict[Origin, str] = field(default_factory=dict)
    _decoded: dict[Origin, Photo] = field(default_factory=dict)

    def photos(self) -> Iterator[Photo]:
        """The usable ones. Those that did not fit in memory are read again."""
        return prefetch(lambda path: self._decoded.pop(path, None) or read_photo(path), self.usable)


def admit(
    name: str,
    entries: Sequence[Entry],
    camera: Camera | None,
    enrolled: Mapping[str, Traits],
    owners: Owners | None,
    settings: Settings,
) -> Admission:
    """`enrolled` has the traits of the camera's photos."""
    result, free_bytes, seen = Admission(camera), MOST_DECODED_BYTES, dict[Origin, _PhotoSummary]()
    digests = set(camera.photos if camera else ())
    shots: dict[Origin | str, PhotoFile] = {
        digest: PhotoFile("", one, name, is_stored=True) for digest, one in enrolled.items()
    }
    photos = prefetch(photo_or_fault, [entry.path for entry in entries])
    for entry, photo in zip(entries, track(photos, f"Reading {name}", len(entries)), strict=True):
        path, entry = entry.path, replace(entry, camera=name)
        if isinstance(photo, str):
            result.faults[path], shots[path] = photo, PhotoFile.of(entry, None)
        elif photo.digest in digests:
            result.repeated[path] = photo.digest
            if camera and photo.digest in camera.photos:  # Its name may tell of a twin.
                shots[photo.digest] = replace(PhotoFile.of(entry, photo.traits), is_stored=True)
        elif fault := _fault(photo, name, owners, settings):
            result.faults[path] = fault
        else:
            digests.add(photo.digest)
            seen[path] = _PhotoSummary(path, photo.full_shape, photo.kind)
            shots[path] = PhotoFile.of(entry, photo.traits)
            if (free_bytes := free_bytes - photo.pixels.nbytes) >= 0:
                result._decoded[path] = photo
    stored = _form(camera.sensor, camera.kind) if camera else None
    forms: dict[Origin | str, _Form] = {key: stored for key in shots if stored and isinstance(key, str)}
    forms |= {path: _form(one.shape, one.kind) for path, one in seen.items()}
    form, twins = choose_among_twins(shots, forms, stored)
    for path in (path for path in twins if not isinstance(path, str)):
        result.repeated.setdefault(path, "")
        for others in (seen, result.faults, result._decoded):
            others.pop(path, None)
    new = [path for path, digest in result.repeated.items() if not digest]
    warn_of_repeats(TWINS, [(path, shots[twins[path]].path or "an enrolled photo") for path in new])
    _keep_same_form(result, name, list(seen.values()), form)
    return result


def already_owned(path: Origin, owner: str) -> str:
    return f"{path}: is already enrolled for {owner!r}, itself or as a copy, and a photo has one camera."


def _form(shape: Shape, kind: Kind) -> _Form:
    """What all of a camera's photos must have in common: the size, either way up, and the kind."""
    return min(shape), max(shape), kind


def _keep_same_form(result: Admission, name: str, seen: Sequence[_PhotoSummary], form: _Form | None) -> None:
    others = f"the photos of {name!r}"
    if result.camera is None and (usual := [one for one in seen if _form(one.shape, one.kind) == form]):
        shapes = Counter(one.shape for one in usual)
        first = max(usual, key=lambda one: shapes[one.shape])
        result.camera, others = Camera(name, first.shape, first.kind, ()), str(first.path)
    for one in seen:
        if result.camera and (difference := _difference(one, result.camera, others)):
            result.faults[one.path] = f"{one.path}: {difference}"
            result._decoded.pop(one.path, None)
        else:
            result.usable.append(one.path)


def _fault(photo: Photo, name: str, owners: Owners | None, settings: Settings) -> str | None:
    try:
        part = used_part(photo, settings)
    except InputError as error:
        return str(error)
    if owners and (owner := owners.of(photo, name)):
        return already_owned(photo.path, owner)
    if is_blank(part):
        return f"{photo.path}: is one flat colour, so it holds no fingerprint. Leave it out."
    return None


def _difference(one: _PhotoSummary, camera: Camera, others: str) -> str | None:
    if not fitting_turns(one.shape, camera.sensor):
        return (
            f"is {one.shape[1]}×{one.shape[0]}, unlike {others} "
            f"({camera.sensor[1]}×{camera.sensor[0]}). Give each size as a camera of its own."
        )
    if one.kind != camera.kind:
        return f"is {one.kind}, unlike {others} ({camera.kind}). Give each kind as a camera of its own."
    return None


@dataclass
class CameraMembership:
    """Which photos belong to a camera. Each is in one of `turns`, `mismatched` and `sideways`."""

    turns: dict[Query, int] = field(default_factory=dict)
    """The photos to enrol, with the quarter turns anticlockwise that make them fit."""
    mismatched: list[Query] = field(default_factory=list)
    """They lack a fingerprint that the others show clearly."""
    sideways: list[Query] = field(default_factory=list)
    """They must be turned, and nothing tells which way."""
    confirmed: set[Query] = field(default_factory=set)
    """Those of `turns` that match the others."""
    separate: list[Query] = field(default_factory=list)
    """Those of `turns` that clearly match each other, but not the photos enrolled before."""
    likeness: Likeness | None = None
    """`Camera.likeness`, as the photos of `turns` show it."""
    own_likeness: dict[Query, Likeness] = field(default_factory=dict)
    """For each of `turns`: what that would be if all were like this one."""
    imitation: Imitation | None = None
    """What gives most of their agreement, if that is not the sensor."""


def check_membership(photos: list[Query], camera: Camera, enrolled: np.ndarray | None) -> CameraMembership:
    """Compare new photos with each other and with `enrolled`, the fingerprint of `camera.photos`."""
    groups = [QueryGroup({one: fitting_turns(one.photo.full_shape, camera.sensor)[0]}) for one in photos]
    if enrolled is not None:
        energy = np.mean([np.vecdot(x, x).sum() for x in (group.total() for group in groups)])
        scale = np.sqrt(len(camera.photos) * energy / (np.vecdot(enrolled, enrolled).sum() + 1e-30))
        enrolled = enrolled * np.float32(scale)
        groups.insert(0, QueryGroup({}, enrolled))
    extra_turns = fitting_turns(camera.sensor, camera.sensor)
    groups = join_by_fingerprints(groups, extra_turns)
    upright = (group for group in groups if any(one.photo.full_shape == camera.sensor for one in group.turns))
    main = groups[0] if enrolled is not None else max(upright, key=lambda x: len(x.turns), default=groups[0])
    z_scores, likenesses, peak = _agreement(main, camera)
    typical = max(float(np.median(list(z_scores.values()) or [0])), typical_z_score(camera))
    is_majority = 2 * (len(main.turns) + len(camera.photos)) > len(photos) + len(camera.photos)
    # A pattern that another camera shares can link its photo, but only weakly.
    least = min(LEAST_SHARE_OF_TYPICAL * typical, LINKED * impostor_deviation(main.total().size, STRICT))

    result = CameraMembership()
    result.mismatched = [one for one, z_score in z_scores.items() if typical >= DECISIVE and z_score < least]
    for group in groups:
        unturned = {n: list(group.turned(n).values()).count(0) for n in extra_turns}
        extra = 0 if group.reference is not None else max(unturned, key=unturned.__getitem__)
        turns = {one: n for one, n in group.turned(extra).items() if one not in result.mismatched}
        is_other = group is not main and not group.shares_scene and typical >= DECISIVE
        if group is not main and 0 not in turns.values():
            result.sideways += turns
        elif is_other and (is_majority or group.best_link >= DECISIVE):
            result.mismatched += turns
        else:
            result.turns |= turns
            result.separate += turns if group is not main and group.best_link >= DECISIVE else ()
    result.confirmed = set(z_scores).intersection(result.turns)
    if result.turns.keys() != main.turns.keys():
        _, likenesses, peak = _agreement(QueryGroup(result.turns, enrolled), camera)
    if likenesses:
        result.likeness = median_low(likenesses.values())
        result.own_likeness = _own_likenesses(likenesses, camera)
    result.imitation = peak.imitation if peak.is_mostly_imitated else None
    return result


class _Agreement(NamedTuple):
    """Each photo's z-score against the rest of its group, and its likeness to one of them."""

    z_scores: dict[Query, float]
    likenesses: dict[Query, Likeness]
    peak: Peak
    """The median photo's, which alone is measured. The other z-scores are in proportion to their NCC."""


def _agreement(group: QueryGroup, camera: Camera) -> _Agreement:
    others = len(group.turns) - 1 + len(camera.photos)
    if not group.turns or not others:
        return _Agreement({}, {}, Peak(0))
    total, own = group.total(), {one: one.aligned(Orientation(turns)) for one, turns in group.turns.items()}
    nccs = {one: float(ops.ncc(x, total - x)) for one, x in own.items()}
    median = sorted(nccs, key=nccs.__getitem__)[(len(nccs) - 1) // 2]
    x = own[median]
    peak = measure_peak(x, total - x, border=border_of(x.shape), frame=math.prod(camera.sensor))
    ratio = max(peak.z_score, 0) / nccs[median] if nccs[median] > 0 else 0
    z_scores = {one: ratio * ncc for one, ncc in nccs.items()}
    return _Agreement(z_scores, {one: likeness_from(nccs[one], z_scores[one], others) for one in nccs}, peak)


def _own_likenesses(likenesses: Mapping[Query, Likeness], camera: Camera) -> dict[Query, Likeness]:
    """A photo's likeness to the others is the geometric mean of its own and theirs."""
    earlier = [camera.likeness] * len(camera.photos) if camera.likeness else []
    theirs = np.maximum(np.mean([*likenesses.values(), *earlier], axis=0), 1e-9).tolist()
    return {one: (min(ncc**2 / theirs[0], 1), pce**2 / theirs[1]) for one, (ncc, pce) in likenesses.items()}
