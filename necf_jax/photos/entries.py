"""A photo before it is decoded: its path or its content in memory, and its labels."""

import hashlib
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias, TypeGuard

import numpy as np

from necf_jax.errors import InputError
from necf_jax.storage import Place, StrPath, as_place, local_path
from necf_jax.storage.paths import version_of

RAW_SUFFIXES = frozenset(
    f".{name}"
    for name in (
        "3fr", "arw", "cr2", "cr3", "crw", "dcr", "dng", "erf", "fff", "iiq", "k25", "kdc", "mef", "mos",
        "mrw", "nef", "nrw", "orf", "ori", "pef", "raf", "raw", "rw2", "rwl", "sr2", "srf", "srw", "x3f",
    )
)  # fmt: skip

PHOTO_SUFFIXES = RAW_SUFFIXES | {
    f".{name}"
    for name in (
        "avif", "bmp", "fit", "fits", "fts", "heic", "heif", "hif", "jfif", "jpe", "jpeg", "jpg", "jxl",
        "mpo", "npy", "pgm", "png", "pnm", "ppm", "tif", "tiff", "webp",
    )
}  # fmt: skip
# Pillow's names for the formats that are read better from the file: it drops their tags or their low bits.
PILLOW_FORMATS = frozenset({"AVIF", "HEIF", "JPEG", "PNG", "PPM", "TIFF"})
IN_ARCHIVE = re.compile(r"zip://(.+?)::(.+)")  # How Hugging Face names a file in a zip archive.

Columns = tuple[tuple[str, str], ...]
"""A photo's further labels, such as its ISO speed, each as a name and a value."""
# Those that `evaluate` acts on. docs/guides/photos.md says how.
PLATFORM, SHOT_ID, EVALUATE_AS = "platform", "shot_id", "evaluate_as"


@dataclass(frozen=True, repr=False)
class PhotoInMemory:
    """Stands where a path would, for a photo that was given as an array, a PIL image, bytes or a file object.

    Its name holds its index in the list that it came in, and a digest of its content.
    """

    name: str
    content: bytes | np.ndarray = field(compare=False)
    suffix: str = ""
    """Of the file object's name, if that is a photo's."""

    stem = "in_memory"
    parent = "photos in memory"

    def __repr__(self) -> str:
        return self.name

    def absolute(self) -> Self:
        return self

    def open(self, _mode: str = "rb") -> BinaryIO:
        if not isinstance(content := self.content, bytes):
            raise InputError(f"{self}: is pixels alone, and the bytes of a file are needed. Give those.")
        return io.BytesIO(content)


Origin = Place | PhotoInMemory
PhotoLike: TypeAlias = StrPath | bytes | BinaryIO | np.ndarray | Any
"""One photo: a path or address, a file's bytes, a binary file object, a PIL image, or an array of pixels."""


@dataclass(frozen=True)
class Entry:
    path: Origin
    camera: str | None
    burst: str | None = None
    """Shared by the photos of one burst, and by no other photo of the listing."""
    flat: bool = False
    """A flat field: an evenly lit frame with no scene."""
    camera_model: str | None = None
    columns: Columns = ()


def is_path(value: object) -> TypeGuard[StrPath]:
    return isinstance(value, str | os.PathLike)


def is_several(value: object) -> TypeGuard[Iterable[Any]]:
    """Whether it is a collection of photos. A string, bytes, a file or an array is iterable, and is one."""
    one = isinstance(value, str | bytes | bytearray | memoryview) or hasattr(value, "read")
    many = isinstance(value, Iterable) or is_indexed(value)
    return many and not (one or _is_pixels(value) or _is_undecoded(value))


def is_indexed(value: object) -> bool:
    return hasattr(value, "__len__") and hasattr(value, "__getitem__")


def _is_undecoded(value: object) -> TypeGuard[Mapping[str, Any]]:
    """An image as Hugging Face stores it."""
    return isinstance(value, Mapping) and "bytes" in value and value.keys() <= {"bytes", "path"}


def _is_pixels(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return hasattr(value, "__array__") and kind not in ("U", "O")  # Those are arrays of paths.


def file_name_of(photo: Any) -> str:
    """The name of the file that a photo is or came from, without its folder. Empty if none is known."""
    if _is_undecoded(photo):
        photo = str(photo.get("path") or "").partition("::")[0]
    names = (photo, getattr(photo, "name", None), getattr(photo, "filename", None))
    return next((Path(name).name for name in names if is_path(name)), "")


def origin_of(photo: PhotoLike, position: int | str | None = None) -> Origin:
    """A path as a `Place`, and all else as a `PhotoInMemory`. A file object is read whole and left open."""
    name = file_name_of(photo)
    if _is_undecoded(photo):
        photo = _path_or_member(photo.get("path")) if photo["bytes"] is None else photo["bytes"]
    if is_path(photo):
        return as_place(photo)
    if isinstance(photo, PhotoInMemory):
        return photo
    content: bytes | np.ndarray
    if isinstance(photo, bytes | bytearray | memoryview):
        kind, content = f"bytes {name}".strip(), bytes(photo)
    elif hasattr(photo, "read"):
        kind, content = f"file {name}".strip(), _whole_file(photo)
    elif hasattr(photo, "getbands"):
        kind, content = f"image {name}".strip(), _from_pillow(photo)
    elif _is_pixels(photo):
        kind, content = "array", _on_host(photo)
    else:
        raise InputError(
            f"an object of type {type(photo).__name__} is not a photo. Give a path, bytes, a binary file "
            "object, a PIL image or an array, such as numpy.asarray makes."
        )
    if isinstance(content, bytes):
        digest = hashlib.sha256(content)
    else:
        digest = hashlib.sha256(f"{content.dtype}{content.shape}".encode())
        digest.update(content.ravel().view(np.uint8).data)
    place = "" if position is None else f" at {position},"
    suffix = Path(name).suffix if Path(name).suffix.lower() in PHOTO_SUFFIXES else ""
    return PhotoInMemory(f"<{kind}{place} {digest.hexdigest()[:16]}>", content, suffix)


def _path_or_member(path: Any) -> Any:
    """The bytes of a file in an archive. Any other path stays as it is."""
    if not (found := IN_ARCHIVE.fullmatch(str(path))):
        return path
    archive = local_path(found[2], "an archive of photos")
    try:
        return _open_archive(archive, *version_of(archive)).read(found[1])
    except (OSError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}). Unpack the archive.") from error


@lru_cache(maxsize=2)
def _open_archive(path: Path, *_version: int) -> zipfile.ZipFile:
    """Kept open, since opening reads the list of all its files."""
    return zipfile.ZipFile(path)


def _from_pillow(image: Any) -> bytes | np.ndarray:
    """The file if Pillow has only opened it, and else the pixels at the depth that they have."""
    is_unread = getattr(image, "_im", True) is None and getattr(image, "fp", None)
    # Pillow calls PBM and PFM files PPM too.
    is_known = image.format in PILLOW_FORMATS and not (image.format == "PPM" and image.mode in ("1", "F"))
    if is_unread and is_known and not getattr(image, "is_animated", False):
        return _whole_file(image.fp)
    try:
        if image.mode == "La":  # Pillow has no direct way from it to RGB.
            image = image.convert("LA")
        is_plain = image.mode in ("L", "RGB", "F") or image.mode.startswith("I")
        return np.asarray(image if is_plain else image.convert("RGB"))
    except (OSError, ValueError, AssertionError, AttributeError) as error:
        raise InputError(
            f"{file_name_of(image) or 'a PIL image'}: is closed or damaged ({error!r}). Open it again."
        ) from error


def _on_host(array: Any) -> np.ndarray:
    try:
        pixels = np.asarray(array)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"the values of this {type(array).__name__} cannot be read. Give an array on the host or, under "
            "`jax.jit`, use Model.fingerprints."
        ) from error
    return pixels.astype(np.float32) if pixels.dtype.name == "bfloat16" else pixels


def _whole_file(file: Any) -> bytes:
    try:
        if isinstance(file, io.TextIOBase):
            raise ValueError("it is open as text")
        if getattr(file, "seekable", bool)():
            file.seek(0)
        return bytes(file.read())
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{file!r:.80}: cannot be read ({error}). Open it with mode 'rb'.") from error


def photo_version(origin: Origin) -> list[int]:
    """The file's `version_of`. Empty if it is unreadable or in memory, where a name follows the content."""
    with suppress(OSError):
        return [] if isinstance(origin, PhotoInMemory) else version_of(origin)
    return []
