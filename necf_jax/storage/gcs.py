"""Paths in Cloud Storage, with the common methods of `pathlib.Path`. gcsfs makes the requests.

A bucket has no folders, only objects whose names hold slashes. So a folder exists once something is in it,
`mkdir` makes nothing, and a folder that is not there lists as empty.
"""

import errno
import functools
import io
import logging
import os
import posixpath
import stat
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal, Self

from necf_jax.errors import InputError

SCHEME = "gs://"
FIRST_ANSWER_SECONDS = 10  # Once a bucket has answered, gcsfs retries a request for half a minute.
CONNECT_SECONDS, SILENCE_SECONDS = 20, 120
BLOCK_BYTES = 64 << 10  # The least that a file opened for reading fetches in one request.
PIECE_BYTES = 64 << 20  # The most that is uploaded in one request. A multiple of 256 KiB.
REQUESTS_AT_ONCE = 16

lost_folders: set[str] = set()
"""Folders whose lease another process has taken over from this one. Writing there fails."""
_reached_buckets: set[str] = set()
_connecting = threading.Lock()


class BucketError(InputError):
    """The bucket as a whole cannot be used. It is no one file's fault, so nothing is skipped for it."""


@dataclass(frozen=True)
class Status:
    """The fields of `os.stat_result` that a bucket has, and two of its own. By default, a folder's."""

    st_mode: int = stat.S_IFDIR
    st_size: int = 0
    st_mtime: float = 0.0
    generation: int = 0
    """New with every write."""
    checksum: str = ""
    """The CRC-32C of the content, as the bucket computed it."""

    @classmethod
    def of(cls, info: dict[str, Any]) -> Self:
        if info["type"] != "file":
            return cls()
        written, generation = info["mtime"].timestamp(), int(info["generation"])
        return cls(stat.S_IFREG, info["size"], written, generation, info.get("crc32c", ""))


@functools.total_ordering
@dataclass(frozen=True, repr=False)
class BucketPath:
    """Make one with `as_place`. Its methods always ask the bucket, and cache nothing."""

    bucket: str
    key: str = ""
    listed: Status | None = field(default=None, compare=False)
    """Its status when it was listed, if it came from a listing. Callers use it to spare a request."""

    def __post_init__(self) -> None:
        # Orbax's epath and gcsfs read these when first used: load no TensorFlow, and use the JSON API.
        os.environ.setdefault("EPATH_USE_TF", "false")
        os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")

    def __fspath__(self) -> str:
        return f"{SCHEME}{self.bucket}/{self.key}".removesuffix("" if self.key else "/")

    __str__ = as_posix = __fspath__

    def __repr__(self) -> str:
        return f"BucketPath({str(self)!r})"

    def __lt__(self, other: "Path | BucketPath") -> bool:
        return self.parts < other.parts

    def __truediv__(self, name: str | os.PathLike[str]) -> Self:
        return type(self)(self.bucket, posixpath.normpath(posixpath.join("/", self.key, name)).lstrip("/"))

    @property
    def parts(self) -> tuple[str, ...]:
        return (SCHEME + self.bucket, *filter(None, self.key.split("/")))

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> Self:
        return type(self)(self.bucket, posixpath.dirname(self.key).rstrip("/"))

    @property
    def parents(self) -> tuple[Self, ...]:
        return (self.parent, *self.parent.parents) if self.key else ()

    def with_name(self, name: str) -> Self:
        return self.parent / name

    def with_suffix(self, suffix: str) -> Self:
        return self.with_name(self.stem + suffix)

    def relative_to(self, other: "Path | BucketPath") -> PurePosixPath:
        return PurePosixPath(*self.parts).relative_to(PurePosixPath(*other.parts))

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def stat(self) -> Status:
        with _client(str(self)) as filesystem:
            return Status.of(filesystem.info(str(self))) if self.key else Status()

    def exists(self) -> bool:
        return self.is_file() or self.is_dir()

    def is_file(self) -> bool:
        with suppress(FileNotFoundError, IsADirectoryError):
            self.read_part(0, 1)  # One request, where `stat` takes up to three.
            return True
        return False

    def is_dir(self) -> bool:
        return bool(self._list(max_results=1)) or not self.key

    def iterdir(self) -> Iterator[Self]:
        return self.glob("*")

    def glob(self, pattern: str) -> Iterator[Self]:
        """One listing for each folder that the pattern passes through. There is no `**`: see `files`."""
        first, _, rest = pattern.partition("/")
        fixed = first[: min((first.index(mark) for mark in "*?[" if mark in first), default=len(first))]
        for child in sorted(self._list(prefix=fixed)):
            if child.name and child != self and fnmatchcase(child.name, first):
                yield from child.glob(rest) if rest else [child]

    def files(self) -> list[Self]:
        """Every file at any depth, from one listing of 1,000 objects a request."""
        return sorted(path for path in self._objects() if path.name)

    def read_bytes(self) -> bytes:
        with self._object_client() as filesystem:
            return filesystem.cat_file(str(self))

    def read_part(self, start: int, length: int) -> bytes:
        """Up to `length` bytes from `start`, in one request."""
        content = self._fetch_range(start, length)
        return content[start : start + length] if len(content) > length else content

    def open(self, mode: Literal["rb"] = "rb") -> BinaryIO:
        """A file that fetches what is read from it. To write, use `atomic_write`."""
        if mode != "rb":
            raise io.UnsupportedOperation(f"{self}: opens only with mode 'rb'")
        start = self._fetch_range(0, BLOCK_BYTES)
        if len(start) != BLOCK_BYTES:  # It is the whole object.
            return io.BytesIO(start)
        return io.BufferedReader(_Reader(self, start), BLOCK_BYTES)

    def write_bytes(self, content: bytes) -> None:
        """The object appears whole or not at all."""
        # Less than `chunksize` is sent in one multipart request, whose boundary gcsfs does not escape. What
        # could be mistaken for part of a boundary goes as a resumable upload, which takes one request more.
        chunksize = len(content) if b"--" in content or content.endswith(b"\r") else PIECE_BYTES
        with self._object_client(writing=True) as filesystem:
            filesystem.pipe_file(str(self), content, chunksize=min(chunksize, PIECE_BYTES))

    def upload(self, source: Path) -> None:
        """Like `write_bytes`, but from a local file that need not fit in memory."""
        if source.stat().st_size <= PIECE_BYTES:
            self.write_bytes(source.read_bytes())
            return
        with self._object_client(writing=True) as filesystem:
            filesystem.put_file(str(source), str(self), chunksize=PIECE_BYTES)

    def replace(self, target: "Path | BucketPath") -> "BucketPath":
        """Move a file. The target appears whole, and a kill may leave the source beside it."""
        if not isinstance(target, BucketPath):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV), str(self))
        if target != self:
            with _client(str(self), writing=True) as filesystem:
                filesystem.cp_file(str(self), str(target))
            self.unlink(missing_ok=True)
        return target

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            with self._object_client(writing=True) as filesystem:
                filesystem.rm_file(str(self))
        except FileNotFoundError:
            if not missing_ok:
                raise

    def mkdir(self, mode: int = 0o777, parents: bool = False, exist_ok: bool = False) -> None:
        with _client(str(self)):  # A bucket that cannot be used is reported before any work.
            pass
        if not exist_ok and self.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(self))

    def rmdir(self) -> None:
        if next(self.iterdir(), None):
            raise OSError(errno.ENOTEMPTY, os.strerror(errno.ENOTEMPTY), str(self))
        self.remove_tree()

    def remove_tree(self) -> None:
        """Remove all below this place, and the empty objects by which some tools mark a folder."""
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list(pool.map(lambda path: path.unlink(missing_ok=True), self._objects()))

    def chmod(self, mode: int) -> None:
        """Nothing: who may read a bucket is the bucket's setting."""

    def _object_client(self, *, writing: bool = False) -> AbstractContextManager[Any]:
        if not self.key:  # gcsfs would act on the bucket itself, and `rm_file` delete it.
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(self))
        return _client(str(self), writing=writing)

    def _fetch_range(self, start: int, length: int) -> bytes:
        """An object that is stored compressed comes whole, whatever range is asked for."""
        try:
            with self._object_client() as filesystem:
                return filesystem.cat_file(str(self), start, start + length)
        except BucketError as error:
            if getattr(error.__cause__, "code", None) != 416:  # The range starts after the end.
                raise
            return b""

    def _list(self, **options: Any) -> list[Self]:
        """What is directly in this folder. Where that is nothing, gcsfs lists the object of this name."""
        with _client(str(self)) as filesystem, suppress(FileNotFoundError):
            found = map(self._from_info, filesystem.ls(str(self), detail=True, **options))
            return [path for path in found if path != self or path.listed == Status()]
        return []

    def _objects(self) -> list[Self]:
        with _client(str(self)) as filesystem:  # Without the slash, "run" would also match "run-2".
            return list(map(self._from_info, filesystem.find(f"{self}/", detail=True).values()))

    def _from_info(self, info: dict[str, Any]) -> Self:
        return type(self)(self.bucket, info["name"].partition("/")[2], Status.of(info))


@dataclass(frozen=True, repr=False)
class DownloadedPath(BucketPath):
    """An object with its content, so that `stat`, `open` and `read_bytes` make no request."""

    content: bytes = field(default=b"", compare=False)

    def stat(self) -> Status:
        return Status(stat.S_IFREG, len(self.content))

    def open(self, mode: str = "rb") -> BinaryIO:
        return io.BytesIO(self.content)

    def read_bytes(self) -> bytes:
        return self.content


class _Reader(io.RawIOBase):
    """An object whose `start` has been fetched. gcsfs's own file would ask for the size first, read ahead by
    megabytes, and raise errors that name no remedy.
    """

    def __init__(self, path: BucketPath, start: bytes) -> None:
        self.path, self.start, self.position = path, start, 0

    @functools.cached_property
    def size(self) -> int:
        return self.path.stat().st_size

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (self.size if whence == os.SEEK_END else (0, self.position)[whence])
        return self.position

    def readall(self) -> bytes:
        content = self.path.read_bytes()[self.position :]
        self.position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        at, length = self.position, len(buffer)
        content = self.start[at : at + length] or self.path.read_part(at, length)
        buffer[: len(content)] = content
        self.position += len(content)
        return len(content)


@functools.cache
def _filesystem() -> Any:
    """A client of our own. It caches no listing, since other hosts write to the same folders."""
    import aiohttp
    import fsspec
    import gcsfs

    # Orbax gets its client from epath, which takes no options. Only through fsspec's defaults can that one
    # too be kept from stale listings, endless waits and sending credentials to an emulator. The user's stay.
    timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
    defaults = {"use_listings_cache": False, "requests_timeout": timeout}
    defaults |= {"token": "anon"} if os.environ.get("STORAGE_EMULATOR_HOST") else {}
    fsspec.config.conf["gcs"] = defaults | fsspec.config.conf.get("gcs", {})
    logging.getLogger("gcsfs").addFilter(lambda record: not record.exc_info)  # It logs what it also raises.
    return gcsfs.GCSFileSystem(skip_instance_cache=True, use_listings_cache=False)


@contextmanager
def _client(address: str, *, writing: bool = False) -> Iterator[Any]:
    """The client, once the bucket has answered. Failures in the block are reworded to name `address`.

    A missing object is a `FileNotFoundError`, and all else a `BucketError`.
    """
    if writing and address.startswith(tuple(lost_folders)):
        raise BucketError(
            f"{address}: another necf command took over this folder while this one was cut off. "
            "Let that one finish."
        )
    try:
        with _connecting:
            filesystem = _filesystem()
            _check_bucket(filesystem, address)
        yield filesystem
    except InputError:
        raise
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), address) from error
    except Exception as error:  # gcsfs, aiohttp and google-auth have no common type.
        raise BucketError(f"{address}: {_cause_and_remedy(error)}") from error


def _check_bucket(filesystem: Any, address: str) -> None:
    """Fail early without a network. After this, "not found" is about an object and not its bucket."""
    bucket = address.split("/")[2]
    if bucket in _reached_buckets:
        return
    filesystem.credentials.maybe_refresh()  # In a request, an expired login would be retried until timed out.
    try:
        filesystem.ls(bucket, max_results=1, timeout=FIRST_ANSWER_SECONDS)
    except FileNotFoundError as error:
        raise BucketError(
            f"{address}: there is no bucket named {bucket}. Check the address, or create the bucket."
        ) from error
    except Exception as error:
        if not _is_denial(error):  # An account may read objects that it may not list.
            raise
    _reached_buckets.add(bucket)


def _is_denial(error: Exception) -> bool:
    return getattr(error, "code", None) in (401, 403) or str(error).startswith("Forbidden")


def _cause_and_remedy(error: Exception) -> str:
    if isinstance(error, ImportError):
        return f"buckets need gcsfs ({error}). Install it with: pip install gcsfs"
    detail = " ".join(str(error).partition("\n")[2].split() or str(error).split())[:300].rstrip(".")
    kind = f"{type(error).__module__}.{type(error).__name__}"
    if isinstance(error, TimeoutError) or kind.startswith("aiohttp") or kind.endswith("TransportError"):
        return (
            f"Cloud Storage does not answer{f' ({detail})' if detail else ''}. "
            "Check the network, and run the same command again."
        )
    if str(error).startswith("Forbidden") and _filesystem().credentials.credentials is not None:
        return f"access denied ({detail}). Give the account the Storage Object User role there."
    if _is_denial(error) or kind.startswith("google.auth"):
        return (
            f"access denied, since no valid credentials were found ({detail}). "
            "Run: gcloud auth application-default login, or set GOOGLE_APPLICATION_CREDENTIALS."
        )
    return f"Cloud Storage refused the request ({detail}). Check the address, or try again later."
