"""Where a file is: on a local disk, or in a bucket."""

import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from necf_jax.errors import InputError
from necf_jax.storage.gcs import BucketPath

if TYPE_CHECKING:
    import numpy as np

StrPath = str | os.PathLike[str]
Place = Path | BucketPath

# `pathlib` turns "gs://bucket" into "gs:/bucket", so one slash counts too. One letter is a Windows drive.
ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9+]+):/+(.*)|(gs):()", re.DOTALL)
BUCKET_NAME = re.compile(r"[a-z0-9][-\w.]*", re.ASCII)


def is_address(value: StrPath) -> bool:
    """Whether it begins with a scheme, be that one that `as_place` takes or not."""
    return ADDRESS.fullmatch(os.fspath(value)) is not None


def as_place(value: StrPath) -> Place:
    """A `gs://` address as a path in its bucket, and a local path as a `pathlib.Path`. Nothing is opened."""
    if isinstance(value, BucketPath):
        return value
    if not (address := ADDRESS.fullmatch(os.fspath(value))):
        return Path(value)
    scheme, rest = address[1] or "gs", address[2] or ""
    if scheme.lower() != "gs":
        raise InputError(
            f"{scheme}://{rest}: {scheme}:// addresses are not supported. Give a local path or a gs:// "
            "address, or mount that storage as a folder."
        )
    bucket, _, key = rest.partition("/")
    if not BUCKET_NAME.fullmatch(bucket):
        raise InputError(f"gs://{rest}: does not begin with a bucket's name. Write gs://BUCKET/FOLDER.")
    return BucketPath(bucket) / key


def local_path(value: StrPath, what: str) -> Path:
    """The path of something that is never kept in a bucket. `what` names it, such as "a gallery"."""
    if address := ADDRESS.fullmatch(os.fspath(value)):
        raise InputError(
            f"{address[1] or 'gs'}://{address[2] or ''}: is an address, and {what} must be on a local disk. "
            "Give a local path."
        )
    return Path(value)


def is_remote(place: object) -> TypeGuard[BucketPath]:
    return isinstance(place, BucketPath)


def size_of(place: Place) -> int:
    """A file's size in bytes. A path from a bucket's listing knows it without another request."""
    return (getattr(place, "listed", None) or place.stat()).st_size


def remove_tree(place: Place) -> None:
    """Remove a folder with all that it holds, if it is there."""
    if isinstance(place, BucketPath):
        place.remove_tree()
    elif place.exists():
        shutil.rmtree(place)


def read_range(place: Place, start: int, out: "np.ndarray") -> int:
    """Fill the contiguous bytes `out` from offset `start`, and return how many the file had.

    In a bucket this is one request for just those bytes. Threads may call it at once.
    """
    if not out.size:
        return 0
    view = out.data.cast("B")
    if isinstance(place, BucketPath):
        content = place.read_part(start, len(view))
        view[: len(content)] = content
        return len(content)
    with open(place, "rb", buffering=0) as file:  # noqa: PTH123
        file.seek(start)
        done = 0
        while done < len(view) and (count := file.readinto(view[done:])):
            done += count
    return done
