"""Reading the photos offered for a camera, and keeping those that are new and of its size and kind."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Settings
from necf_jax.gallery.placements import Shape, fitting_turns
from necf_jax.gallery.query import used_part
from necf_jax.gallery.store import Camera
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Origin
from necf_jax.photos.faults import photo_or_fault
from necf_jax.photos.photo import Kind, Photo, is_blank
from necf_jax.progress import track
from necf_jax.runtime.threads import prefetch

BYTES_KEPT = 1 << 30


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
    """With their digests."""
    faults: dict[Origin, str] = field(default_factory=dict)
    _kept: dict[Origin, Photo] = field(default_factory=dict)

    def photos(self) -> Iterator[Photo]:
        """The fit ones. Those that memory could not keep are read again."""
        return prefetch(lambda path: self._kept.pop(path, None) or read_photo(path), self.fit)


def already_owned(path: Origin, owner: str) -> str:
    return f"{path}: is already enrolled for {owner!r}, and a photo has one camera."


def admit(
    name: str, paths: Sequence[Origin], camera: Camera | None, owners: Mapping[str, str], settings: Settings
) -> Admission:
    """`owners` has the camera of each digest in the gallery."""
    result, room, seen = Admission(camera), BYTES_KEPT, []
    digests = set(camera.photos if camera else ())
    photos = track(prefetch(photo_or_fault, paths), f"Reading {name}", len(paths))
    for path, photo in zip(paths, photos, strict=True):
        if isinstance(photo, str):
            result.faults[path] = photo
        elif photo.digest in digests:
            result.repeated[path] = photo.digest
        elif fault := _fault(photo, owners, settings):
            result.faults[path] = fault
        else:
            digests.add(photo.digest)
            seen.append(_Sighting(path, photo.full_shape, photo.kind, photo.digest))
            if (room := room - photo.pixels.nbytes) >= 0:
                result._kept[path] = photo
    others = f"the photos of {name!r}"
    if camera is None and seen:
        forms = Counter((*sorted(one.shape), one.kind) for one in seen)
        shapes = Counter((one.shape, one.kind) for one in seen)
        usual = max(seen, key=lambda one: (forms[*sorted(one.shape), one.kind], shapes[one.shape, one.kind]))
        camera, others = Camera(name, usual.shape, usual.kind, ()), str(usual.path)
    for one in seen:
        if camera and (difference := _difference(one, camera, others)):
            result.faults[one.path] = f"{one.path}: {difference}"
            result._kept.pop(one.path, None)
        else:
            result.fit.append(one.path)
    result.camera = camera
    return result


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
