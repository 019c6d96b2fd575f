"""Paths on a local disk or in a bucket, and the operations that are best done differently on each."""

import errno
import hashlib
import os
import re
import shutil
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from necf_jax.errors import InputError
from necf_jax.storage.gcs import BucketPath, DownloadedPath

if TYPE_CHECKING:
    import numpy as np

StrPath = str | os.PathLike[str]
Place = Path | BucketPath
Children = list[tuple[Place, bool]]
"""What a folder holds, each with whether it is a folder."""

# `pathlib` turns "gs://bucket" into "gs:/bucket", so one slash counts too. One letter is a Windows drive.
ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9+]+):/+(.*)|(gs):()", re.DOTALL)
BUCKET_NAME = re.compile(r"[a-z0-9][-\w.]*", re.ASCII)
SAMPLE_BYTES = 4096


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


def downloaded(place: Place) -> Place:
    """The file in a form that is cheap to open repeatedly: from a bucket, it is fetched in one request."""
    if not isinstance(place, BucketPath):
        return place
    try:
        return DownloadedPath(place.bucket, place.key, content=place.read_bytes())
    except FileNotFoundError as error:
        if place.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(place)) from error
        raise


def _status(place: Place) -> Any:
    """A path from a bucket's listing answers as of that listing, without a request."""
    return getattr(place, "listed", None) or place.stat()


def without_cached_status(place: Place) -> Place:
    return replace(place, listed=None) if isinstance(place, BucketPath) else place


def file_size(place: Place) -> int:
    return _status(place).st_size


def version_of(place: Place) -> list[int]:
    """Changes whenever the file does, even if its length and modification time are put back."""
    status = _status(place)
    if isinstance(place, BucketPath):
        return [status.st_size, status.generation]
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def quick_hasher(places: Iterable[Place]) -> Callable[[Place], str]:
    """A cheap hash for these files: the listed checksum if all are in buckets, else of the middle bytes."""
    return (lambda place: _status(place).checksum) if all(map(is_remote, places)) else _hash_middle


def _hash_middle(place: Place) -> str:
    with place.open("rb") as file:
        file.seek(file_size(place) // 2)
        return hashlib.sha256(file.read(SAMPLE_BYTES)).hexdigest()


def look_up(place: Place, siblings: Callable[[Place], Iterable[Place]]) -> Place | None:
    """The path if it exists. In a bucket it is sought in `siblings(place)`, the caller's cached listing."""
    if not isinstance(place, BucketPath):
        return place if os.path.lexists(place) else None
    return next((found for found in siblings(place) if found == place), None) if place.key else place


def is_found_file(place: Place) -> bool:
    """`is_file` without a request. In a bucket only a path from `look_up` or a listing can be one."""
    if isinstance(place, BucketPath):
        return place.listed is not None and stat.S_ISREG(place.listed.st_mode)
    return os.path.isfile(place)  # noqa: PTH113


def files_below(root: Place) -> list[Place]:
    """The files at any depth, sorted."""
    if isinstance(root, BucketPath):
        return [*root.files()]
    return sorted(path for path in root.rglob("*") if path.is_file())


def folder_lister(root: Place, prune: Callable[[list[Place]], list[Place]]) -> Callable[[Any], Children]:
    """A function that lists any folder at or below `root`.

    A bucket's whole tree is listed at once. There `prune` drops the files that are not worth a request.
    """
    if not isinstance(root, BucketPath):
        return _scan
    tree = defaultdict[Place, set[tuple[Place, bool]]](set)
    for path in prune(files_below(root)):
        for depth, step in enumerate((path, *path.parents)[: len(path.parts) - len(root.parts)]):
            tree[step.parent].add((step, depth > 0))
    return lambda folder: list(tree[folder])


def _scan(folder: Path) -> Children:
    try:
        with os.scandir(folder) as scan:
            return [(folder / child.name, os.path.isdir(child)) for child in scan]  # noqa: PTH112
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed: {error.strerror}. Check its permissions.") from error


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
