"""A photo before it is decoded: its path or its content in memory, and its labels."""

import hashlib
import io
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias, TypeGuard

import numpy as np

from necf_jax.errors import InputError
from necf_jax.storage import Place, StrPath, as_place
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


@dataclass(frozen=True, repr=False)
class PhotoInMemory:
    """Stands where a path would, for a photo that was given as an array, bytes or a file object.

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
        if not isinstance(self.content, bytes):
            raise InputError(f"{self}: is pixels alone, and the bytes of a file are needed. Give those.")
        return io.BytesIO(self.content)


Origin = Place | PhotoInMemory
PhotoLike: TypeAlias = StrPath | bytes | BinaryIO | np.ndarray | Any
"""One photo: a path or address, a file's bytes, a binary file object, or a NumPy or JAX array of pixels."""


@dataclass(frozen=True)
class Entry:
    path: Origin
    camera: str | None
    burst: str | None = None
    """Shared by the photos of one burst, and by no other photo of the listing."""
    flat: bool = False
    """A flat field: an evenly lit frame with no scene."""
    camera_model: str | None = None


def is_path(value: object) -> TypeGuard[StrPath]:
    return isinstance(value, str | os.PathLike)


def is_several(value: object) -> TypeGuard[Iterable[Any]]:
    """Whether it is a collection of photos. A string, bytes, a file or an array is iterable, and is one."""
    one = isinstance(value, str | bytes | bytearray | memoryview) or hasattr(value, "read")
    return isinstance(value, Iterable) and not one and not _is_pixels(value)


def _is_pixels(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return hasattr(value, "__array__") and kind not in ("U", "O")  # Those are arrays of paths.


def origin_of(photo: PhotoLike, position: int | None = None) -> Origin:
    """A path as a `Place`, and all else as a `PhotoInMemory`. A file object is read whole and left open."""
    if is_path(photo):
        return as_place(photo)
    if isinstance(photo, PhotoInMemory):
        return photo
    content: bytes | np.ndarray
    suffix = ""
    if isinstance(photo, bytes | bytearray | memoryview):
        kind, content = "bytes", bytes(photo)
    elif hasattr(photo, "read"):
        name = Path(given if is_path(given := getattr(photo, "name", None)) else "")
        kind, content = f"file {name.name}".strip(), _whole_file(photo)
        suffix = name.suffix if name.suffix.lower() in PHOTO_SUFFIXES else ""
    elif _is_pixels(photo):
        kind, content = "array", _on_host(photo)
    else:
        raise InputError(
            f"an object of type {type(photo).__name__} is not a photo. Give a path, bytes, a binary file "
            "object or an array, such as numpy.asarray makes."
        )
    if isinstance(content, bytes):
        digest = hashlib.sha256(content)
    else:
        digest = hashlib.sha256(f"{content.dtype}{content.shape}".encode())
        digest.update(content.ravel().view(np.uint8).data)
    place = "" if position is None else f" at {position},"
    return PhotoInMemory(f"<{kind}{place} {digest.hexdigest()[:16]}>", content, suffix)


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
