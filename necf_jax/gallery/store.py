"""The gallery's folder.

    gallery.json          the model and settings; written once
    model.safetensors     a copy of the model, unless it comes with necf
    calibration.json      if calibrated
    cameras/ID.safetensors    what identification reads
    sums/ID-N.safetensors     the two sums of Eq. 3 in their parts, for adding photos later

Replacing a camera's file is the one step that commits a change, so a kill leaves the old state or the new.
Writers take turns through a lock. Readers need none.
"""

import hashlib
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Settings, recipe_of
from necf_jax.extraction.stores import encode
from necf_jax.gallery.sums import MOST_PARTS, Part, StoredSums
from necf_jax.ops.bits import pack_signs, unpack_signs
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.warps import Warp
from necf_jax.photos.photo import Kind, half_rows
from necf_jax.photos.traits import Traits, parse_traits
from necf_jax.storage import Format, sole_writer
from necf_jax.storage.arrays import read_tensors, write_tensors
from necf_jax.storage.files import PARTIAL_SUFFIX, make_private
from necf_jax.storage.records import COUNT, Maybe, NewerFormatError, Number, json_crc32

_SIDE, _SHARE = range(1, 2**20), Number(0, 1)
_LIKENESS = (_SHARE, Number(0, math.inf))
_WARP = (Number(-0.1, 0.1),) * 2 + (Number(-1e4, 1e4),) * 2
_BLOCKS = {"mode": str, "block": COUNT, "keep": Number(0, 100), "threshold": _SHARE}
GALLERY = Format(
    "gallery",
    "gallery.json",
    checksum=("crc32", json_crc32),
    schema={"extractor": {"model": str, "settings": dict}, "blocks": Maybe(_BLOCKS), "bits": bool},
    private=True,
)
CALIBRATION = replace(
    GALLERY,
    kind="gallery-calibration",
    name="calibration.json",
    version=2,
    schema={
        "shared_correlation": _SHARE,
        "cameras?": {"*": {"model": str, "shared": _SHARE, "basis": {"calibration", "shared pattern"}}},
        "photos?": {"*": [str]},
    },
    remedy="Restore it from a copy, or calibrate again.",
)
SUMS = Format(
    "gallery-sums",
    version=2,
    schema={
        "photos": int,
        "recipe": int,
        "traits?": {"*": str},
        "likeness?": {"*": _LIKENESS},
        "parts?": [{"warp": Maybe(_WARP), "photos": {"*": [_WARP]}}],
        "unaligned?": [str],
        "arrays": {"numerator": list, "denominator": list},
    },
    private=True,
    remedy="Restore it from a copy, or remove that camera and enrol it again.",
)
_CAMERA = {
    "name": str, "sensor": (_SIDE, _SIDE), "kind": {"raw", "processed"}, "photos": [str], "recipe": int,
    "shape": (_SIDE, _SIDE), "arrays": {"signs": list}, "model?": str, "portraits?": [str],
    "repetition?": Maybe(Number(-1, 1)), "likeness?": Maybe(_LIKENESS), "warped?": [str],
}  # fmt: skip
CAMERA = replace(SUMS, kind="gallery-camera", version=2, schema=_CAMERA)
CAMERA_FILE = re.compile(r"[\w-]*-[0-9a-f]{16}\.safetensors")

Likeness = tuple[float, float]  # The NCC and the PCE between two photos.


@dataclass(frozen=True, repr=False)
class Camera:
    """What a gallery knows of a camera, apart from its fingerprint."""

    name: str
    sensor: tuple[int, int]
    """The height and width of its whole photos."""
    kind: Kind
    photos: tuple[str, ...]
    """The digest of each enrolled photo."""
    model: str = ""
    """Make and model, if a manifest names it or the photos' EXIF agrees on it."""
    portraits: tuple[str, ...] = ()
    """Those of `photos` that were taken in portrait mode."""
    repetition: float | None = None
    """The correlation of the fingerprint with a shifted copy of itself, or 0 if chance explains it."""
    likeness: tuple[float, float] | None = None
    """The NCC and the PCE between two typical photos of this camera, once it has two."""
    warped: tuple[str, ...] = ()
    """Those of `photos` that the phone had warped, and that were aligned with the others."""

    def __repr__(self) -> str:
        height, width = self.sensor
        return f"Camera({self.name!r}, {width}×{height} {self.kind}, {len(self.photos)} photos)"


@dataclass(frozen=True, eq=False)
class CameraReference:
    """A camera with its enrolled fingerprint, and what is stored beside that."""

    camera: Camera
    fingerprint: np.ndarray
    luminance: np.ndarray | None
    """The mean `cell_luminance` of its photos, if the gallery filters blocks."""
    cosines: np.ndarray | None = None
    """To store with a large fingerprint, whose transform would otherwise delay every first search."""
    traits: Mapping[str, Traits] = field(default_factory=dict)
    """Of its photos, by digest, to store with the sums. By these a later copy of one is recognised."""
    likenesses: Mapping[str, Likeness] = field(default_factory=dict)
    """The same for each photo's own likeness. From these the camera's is found when others are removed."""


class GalleryStore:
    """The cameras in a folder. Whatever changes it must be called inside `writing`."""

    def __init__(self, folder: Path, recipe: Mapping[str, Any]) -> None:
        self.folder, self.recipe, self._checksum = folder, recipe, _recipe_checksum(recipe)
        self._known: dict[str, tuple[tuple[int, ...], Camera]] = {}
        self.damaged: dict[Path, str] = {}
        """What is wrong with each camera's file that could not be read since the last `cameras`."""

    def cameras(self) -> list[Camera]:
        """The undamaged ones by name, as they are on disk. A file that has not changed is not read again."""
        known, self.damaged = {}, {}
        for entry in self._camera_files():
            with self._unless_damaged(Path(entry)):
                status = entry.stat()
                stamp = (status.st_ino, status.st_mtime_ns, status.st_size)
                old = self._known.get(entry.name)
                known[entry.name] = old if old and old[0] == stamp else (stamp, self._read(Path(entry))[0])
        self._known = known
        return sorted((camera for _, camera in known.values()), key=lambda camera: camera.name)

    def signs(self, name: str) -> np.ndarray | None:
        """The fingerprint as packed bits, or None if the camera was removed."""
        with self._unless_damaged(self._path(name)):
            return self._read(self._path(name), "signs")[2]["signs"]
        return None

    def cosines(self, camera: Camera) -> np.ndarray | None:
        """The transform that was saved with the camera, if any."""
        with suppress(FileNotFoundError, InputError):  # It can be computed again.
            current, _, arrays = self._read(self._path(camera.name), "cosines")
            return _widened(arrays["cosines"]) if "cosines" in arrays and current == camera else None
        return None

    def reference(self, camera: Camera) -> CameraReference | None:
        """The camera's fingerprint, or None if it was removed or enrolled anew with another size."""
        stored = "signs" if self.recipe["bits"] else "fingerprint"
        with self._unless_damaged(self._path(camera.name)):
            current, record, arrays = self._read(self._path(camera.name), stored, "luminance")
            values, shape = arrays[stored], record["shape"]
            values = unpack_signs(values, math.prod(shape)) if self.recipe["bits"] else _widened(values)
            if current.sensor == camera.sensor:
                return CameraReference(current, values.reshape(shape), arrays.get("luminance"))
        return None

    def traits(self, camera: Camera) -> dict[str, Traits]:
        """The stored traits of the camera's photos. Damage to their file is left for `sums` to report."""
        return parse_traits(self._of_photos(camera, "traits"))

    def likenesses(self, camera: Camera) -> dict[str, Likeness]:
        """`CameraReference.likenesses`. Releases up to 0.2.0 stored none."""
        return {digest: tuple(pair) for digest, pair in self._of_photos(camera, "likeness").items()}

    def drop_stale_sums(self, cameras: Iterable[Camera]) -> None:
        """Delete the sums that a killed writer left beside a camera's own. They may hold a removed photo."""
        paths, own = set(self.folder.glob("sums/*.safetensors")), set(map(self._sums_path, cameras))
        complete = {path.name.rpartition("-")[0] for path in paths & own}
        for path in paths - own:
            if path.name.rpartition("-")[0] in complete:
                path.unlink()

    def require_undamaged(self, name: str) -> None:
        """Raise if `cameras` found this camera's file damaged, so that it is not mistaken for a new one."""
        if damage := self.damaged.get(self._path(name)):
            raise InputError(damage)

    def sums(self, camera: Camera) -> StoredSums:
        """Version 1 has one part, whose photos were never aligned."""
        path = self._sums_path(camera)
        if not path.exists():
            raise InputError(
                f"{path}: missing, so no photo can be added to {camera.name!r}. "
                "Restore it, or remove the camera and enrol all its photos again."
            )
        names = [name for n in range(MOST_PARTS) for name in _array_names(n)]
        record, arrays = read_tensors(path, SUMS, (*names, "luminance"))
        if record["photos"] != json_crc32(camera.photos) or record["recipe"] != self._checksum:
            raise InputError(
                f"{path}: belongs to other photos than {camera.name!r} has. Restore the right one."
            )
        parts, only_part = [], {"warp": None, "photos": dict.fromkeys(camera.photos, ())}
        for n, one in enumerate(record.get("parts", [only_part])):
            numerator, weights = map(arrays.get, _array_names(n))
            if numerator is None or weights is None:
                raise SUMS.damaged(path, "it lacks the sums of some photos")
            photos = {digest: [Warp(*x) for x in warps] for digest, warps in one["photos"].items()}
            evidence = Evidence(numerator, weights if weights.size > 1 else weights.item())
            parts.append(Part(evidence, photos, one["warp"] and Warp(*one["warp"])))
        if sorted(digest for one in parts for digest in one.photos) != sorted(camera.photos):
            raise SUMS.damaged(path, "its parts do not have the camera's photos")
        return StoredSums(parts, arrays.get("luminance"), frozenset(record.get("unaligned", camera.photos)))

    def save(self, reference: CameraReference, sums: StoredSums | None) -> None:
        """Add or replace a camera. Without `sums` it cannot take more photos."""
        camera, fingerprint = reference.camera, reference.fingerprint
        self._create()
        if sums:
            self._save_sums(reference, sums)
        arrays = {"signs": pack_signs(fingerprint.ravel())}
        if not self.recipe["bits"]:
            arrays["fingerprint"] = encode(fingerprint, "float16")
            if reference.cosines is not None:
                arrays["cosines"] = encode(reference.cosines, "float16")
        if reference.luminance is not None:
            arrays["luminance"] = reference.luminance
        record = {**asdict(camera), "shape": fingerprint.shape, "recipe": self._checksum}
        write_tensors(self._path(camera.name), CAMERA, record, arrays)
        _sync(self.folder / "cameras")
        self._drop_sums(camera.name, keep=self._sums_path(camera))

    def remove(self, name: str) -> None:
        """Delete all of a camera's files, even damaged ones."""
        found = self._path(name).exists()
        self._path(name).unlink(missing_ok=True)
        self._drop_sums(name, keep=None)
        if not found:
            raise self.unknown(name)

    def unknown(self, name: str) -> InputError:
        return InputError(f"{self.folder}: has no camera {name!r}. See the names with `cameras()`.")

    def _of_photos(self, camera: Camera, name: str) -> dict[str, Any]:
        with suppress(OSError, InputError):
            return dict(read_tensors(self._sums_path(camera), SUMS, ())[0].get(name, {}))
        return {}

    def _create(self) -> None:
        if not GALLERY.is_in(self.folder):
            make_private(self.folder)
            GALLERY.write(self.folder, self.recipe)
            _sync(self.folder)
        for name in ("cameras", "sums"):
            (self.folder / name).mkdir(mode=0o700, exist_ok=True)

    @contextmanager
    def _unless_damaged(self, path: Path) -> Iterator[None]:
        """Note an unreadable file in `damaged` and go on, so that one camera cannot hide the others."""
        try:
            yield
        except FileNotFoundError:  # Removed since it was listed.
            pass
        except NewerFormatError:
            raise
        except InputError as error:
            self.damaged[path] = str(error)
        except OSError as error:
            self.damaged[path] = f"{path}: cannot be read: {error.strerror or error}. Check its permissions."

    def _save_sums(self, reference: CameraReference, sums: StoredSums) -> None:
        camera, arrays = reference.camera, {} if sums.luminance is None else {"luminance": sums.luminance}
        for n, part in enumerate(sums.parts):
            pair = part.evidence.numerator, np.atleast_2d(np.float32(part.evidence.denominator))
            arrays |= dict(zip(_array_names(n), pair, strict=True))
        record = {
            "photos": json_crc32(camera.photos),
            "recipe": self._checksum,
            "traits": {digest: one.text() for digest, one in reference.traits.items()},
            "likeness": dict(reference.likenesses),
            "parts": [{"warp": one.warp, "photos": one.photos} for one in sums.parts],
            "unaligned": sorted(sums.unaligned),
        }
        write_tensors(self._sums_path(camera), SUMS, record, arrays)
        _sync(self.folder / "sums")

    def _drop_sums(self, name: str, keep: Path | None) -> None:
        for path in (self.folder / "sums").glob(f"{_file_id(name)}-*.safetensors"):
            if path != keep:
                path.unlink()

    def _path(self, name: str) -> Path:
        return self.folder / "cameras" / f"{_file_id(name)}.safetensors"

    def _sums_path(self, camera: Camera) -> Path:
        return self.folder / "sums" / f"{_file_id(camera.name)}-{len(camera.photos)}.safetensors"

    def _camera_files(self) -> Sequence[os.DirEntry[str]]:
        if not (self.folder / "cameras").is_dir():
            return []
        with os.scandir(self.folder / "cameras") as scan:
            return [entry for entry in scan if CAMERA_FILE.fullmatch(entry.name)]

    def _shape_for(self, height: int, width: int) -> list[int]:
        settings = Settings(**self.recipe["extractor"]["settings"])
        height, width = (settings.crop or side for side in (height, width))
        return [len(half_rows(height, settings.half, settings.split)) if settings.half else height, width]

    def _read(self, path: Path, *names: str) -> tuple[Camera, dict[str, Any], dict[str, np.ndarray]]:
        record, arrays = read_tensors(path, CAMERA, names)
        if record["recipe"] != self._checksum:
            raise InputError(
                f"{path}: was made with another model or settings than this gallery. Move it out."
            )
        if path.stem != _file_id(record["name"]):
            raise InputError(f"{path}: has been renamed. Call it {self._path(record['name']).name} again.")
        if record["shape"] != self._shape_for(*record["sensor"]):
            raise CAMERA.damaged(path, "its sizes do not agree")
        # Version 1 has only the first four fields.
        given = {one.name: record[one.name] for one in fields(Camera) if one.name in record}
        values: dict[str, Any] = {key: tuple(x) if isinstance(x, list) else x for key, x in given.items()}
        return Camera(**values), record, arrays


def read_recipe(folder: Path) -> dict[str, Any] | None:
    """How the gallery's fingerprints are made, or None if `folder` is free to become a gallery."""
    # Listing comes first: a writer makes the record before anything else that is visible.
    occupied = folder.is_file() or any(not entry.name.startswith(".") for entry in folder.glob("*"))
    recipe = GALLERY.read(folder) if GALLERY.is_in(folder) else None
    if recipe is None and occupied:
        GALLERY.claim(folder)
    if recipe:
        recipe_of(recipe["extractor"], folder)
    return recipe


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Be the only writer. The system frees the lock if the process dies."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with sole_writer(folder, wait=True):
        for pattern in ("cameras/.*", "sums/.*"):
            for leftover in folder.glob(pattern + PARTIAL_SUFFIX):
                leftover.unlink()
        yield


def _recipe_checksum(recipe: Mapping[str, Any]) -> int:
    """Equal for galleries whose fingerprints can be compared, wherever their model file is kept."""
    return json_crc32({**recipe, "extractor": {**recipe["extractor"], "model": None}})


def _array_names(part: int) -> list[str]:
    return [f"{name}-{part}" if part else name for name in ("numerator", "denominator")]


def _file_id(name: str) -> str:
    """Readable, safe on any file system, and distinct for names that differ only in case."""
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
    return f"{re.sub(r'[^a-z0-9]+', '_', name.lower())[:40]}-{digest[:16]}"


def _widened(values: np.ndarray) -> np.ndarray:
    """Convert to float32. XLA does that for large arrays, since NumPy converts one value at a time."""
    is_large = values.size > 1 << 20
    return np.asarray(jnp.asarray(values).astype(jnp.float32) if is_large else values, np.float32)


def _sync(folder: Path) -> None:
    """Make a rename outlive a power cut before anything depends on it."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
