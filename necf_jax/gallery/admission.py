"""Reading the photos offered for a camera, and keeping those that are new and of its size and kind."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Settings
from necf_jax.gallery.placements import Shape, fitting_turns
from necf_jax.gallery.query import used_part
from necf_jax.gallery.store import Camera
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Entry, Origin
from necf_jax.photos.faults import photo_or_fault
from necf_jax.photos.photo import Kind, Photo, is_blank
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import TWINS, Shot, choose, warn_of
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

BYTES_KEPT = 1 << 30

_Form = tuple[int, int, Kind]


@dataclass(frozen=True)
class _Sighting:
    path: Origin
    shape: Shape
    kind: Kind
    digest: str


@dataclass
class Admission:
    """Every photo is read before any is enrolled, so that most of them, and not the first, set the size."""

    camera: Camera | None
    """As it was, or new and without photos. None if it is new and no photo is fit."""
    fit: list[Origin] = field(default_factory=list)
    repeated: dict[Origin, str] = field(default_factory=dict)
    """With their digests. The twin of another photo has none."""
    faults: dict[Origin, str] = field(default_factory=dict)
    _kept: dict[Origin, Photo] = field(default_factory=dict)

    def photos(self) -> Iterator[Photo]:
        """The fit ones. Those that memory could not keep are read again."""
        return prefetch(lambda path: self._kept.pop(path, None) or read_photo(path), self.fit)


def already_owned(path: Origin, owner: str) -> str:
    return f"{path}: is already enrolled for {owner!r}, and a photo has one camera."


def admit(
    name: str,
    entries: Sequence[Entry],
    camera: Camera | None,
    enrolled: Mapping[str, Traits],
    owners: Mapping[str, str],
    settings: Settings,
) -> Admission:
    """`enrolled` has the traits of the camera's photos, and `owners` the camera of each digest."""
    result, room, seen = Admission(camera), BYTES_KEPT, dict[Origin, _Sighting]()
    digests = set(camera.photos if camera else ())
    shots: dict[Origin | str, Shot] = {
        digest: Shot("", one, name, is_stored=True) for digest, one in enrolled.items()
    }
    photos = track(
        prefetch(photo_or_fault, [entry.path for entry in entries]), f"Reading {name}", len(entries)
    )
    for entry, photo in zip(entries, photos, strict=True):
        path, entry = entry.path, replace(entry, camera=name)
        if isinstance(photo, str):
            result.faults[path], shots[path] = photo, Shot.of(entry, None)
        elif photo.digest in digests:
            result.repeated[path] = photo.digest
            if camera and photo.digest in camera.photos:  # Its name may tell of a twin.
                shots[photo.digest] = replace(Shot.of(entry, photo.traits), is_stored=True)
        elif fault := _fault(photo, owners, settings):
            result.faults[path] = fault
        else:
            digests.add(photo.digest)
            seen[path] = _Sighting(path, photo.full_shape, photo.kind, photo.digest)
            shots[path] = Shot.of(entry, photo.traits)
            if (room := room - photo.pixels.nbytes) >= 0:
                result._kept[path] = photo
    stored = _form(camera.sensor, camera.kind) if camera else None
    forms: dict[Origin | str, _Form] = {key: stored for key in shots if stored and isinstance(key, str)}
    forms |= {path: _form(one.shape, one.kind) for path, one in seen.items()}
    form, twins = choose(shots, forms, stored)
    for path in (path for path in twins if not isinstance(path, str)):
        result.repeated.setdefault(path, "")
        for others in (seen, result.faults, result._kept):
            others.pop(path, None)
    new = [path for path, digest in result.repeated.items() if not digest]
    warn_of(TWINS, [(path, shots[twins[path]].path or "an enrolled photo") for path in new])
    _sort_out(result, name, list(seen.values()), form)
    return result


def _form(shape: Shape, kind: Kind) -> _Form:
    return min(shape), max(shape), kind


def _sort_out(result: Admission, name: str, seen: Sequence[_Sighting], form: _Form | None) -> None:
    others = f"the photos of {name!r}"
    if result.camera is None and (usual := [one for one in seen if _form(one.shape, one.kind) == form]):
        shapes = Counter(one.shape for one in usual)
        first = max(usual, key=lambda one: shapes[one.shape])
        result.camera, others = Camera(name, first.shape, first.kind, ()), str(first.path)
    for one in seen:
        if result.camera and (difference := _difference(one, result.camera, others)):
            result.faults[one.path] = f"{one.path}: {difference}"
            result._kept.pop(one.path, None)
        else:
            result.fit.append(one.path)


def _fault(photo: Photo, owners: Mapping[str, str], settings: Settings) -> str | None:
    try:
        part = used_part(photo, settings)
    except InputError as error:
        return str(error)
    if photo.digest in owners:
        return already_owned(photo.path, owners[photo.digest])
    if is_blank(part):
        return f"{photo.path}: is one flat colour, so it holds no fingerprint. Leave it out."
    return None


def _difference(one: _Sighting, camera: Camera, others: str) -> str | None:
    if not fitting_turns(one.shape, camera.sensor):
        return (
            f"is {one.shape[1]}×{one.shape[0]}, unlike {others} "
            f"({camera.sensor[1]}×{camera.sensor[0]}). Give each size as a camera of its own."
        )
    if one.kind != camera.kind:
        return f"is {one.kind}, unlike {others} ({camera.kind}). Give each kind as a camera of its own."
    return None
