"""Cloud Storage: an address that answers the calls of `pathlib.Path`, and the requests behind them.

The requests are spelled out, since epath has no ranged read, no checksum and no listing with sizes. It also
makes each call here exactly one request.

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
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from fnmatch import fnmatchcase
from functools import total_ordering
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal, Self

from necf_jax.errors import InputError

FIRST_ANSWER_SECONDS = 10  # Once a bucket has answered, gcsfs retries a request for half a minute.
CONNECT_SECONDS, SILENCE_SECONDS = 20, 120

_connecting = threading.Lock()
_reached: set[str] = set()

lost_folders: set[str] = set()
"""Those that this process held until another took them over."""

SCHEME = "gs://"
OBJECT = "b/{}/o/{}"
BLOCK_BYTES = 64 << 10  # What a file opened for reading fetches at the least.
REQUESTS_AT_ONCE = 16
SINGLE_UPLOAD_BYTES = 64 << 20  # More goes up in pieces, each of which can be tried again.


class BucketError(InputError):
    """The bucket as a whole cannot be used. It is no one file's fault, so nothing is skipped for it."""


def configure() -> None:
    """Settings that epath and gcsfs read when first used. Those that the user has set stay."""
    os.environ.setdefault("EPATH_USE_TF", "false")
    os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")


@functools.cache
def _filesystem() -> Any:
    import aiohttp
    import fsspec
    from etils.epath import backend

    if os.environ.get("STORAGE_EMULATOR_HOST"):  # An emulator is never sent credentials.
        fsspec.config.conf.setdefault("gcs", {}).setdefault("token", "anon")
    logging.getLogger("gcsfs").addFilter(lambda record: not record.exc_info)  # It logs what it also raises.
    filesystem = backend.fsspec_backend.fs("gs://")
    filesystem.dircache.use_listings_cache = False  # Other hosts write to the same folders.
    filesystem.requests_timeout = filesystem.requests_timeout or aiohttp.ClientTimeout(
        sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS
    )
    return filesystem


@contextmanager
def connection(address: str, *, writing: bool = False) -> Iterator[Any]:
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
            _reach(filesystem, address)
        yield filesystem
    except InputError:
        raise
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), address) from error
    except Exception as error:  # gcsfs, aiohttp and google-auth have no common type.
        raise BucketError(f"{address}: {_cause_and_remedy(error)}") from error


def _reach(filesystem: Any, address: str) -> None:
    """Fail early without a network. After this, "not found" is about an object and not its bucket."""
    bucket = address.split("/")[2]
    if bucket in _reached:
        return
    filesystem.credentials.maybe_refresh()  # In a request, an expired login would be retried until timed out.
    try:
        filesystem.call("GET", "b/{}/o", bucket, maxResults=1, timeout=FIRST_ANSWER_SECONDS)
    except FileNotFoundError as error:
        raise BucketError(
            f"{address}: there is no bucket named {bucket}. Check the address, or create the bucket."
        ) from error
    except Exception as error:
        if not _is_denial(error):  # An account may read objects that it may not list.
            raise
    _reached.add(bucket)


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


@dataclass(frozen=True)
class Status:
    """What `os.stat` would tell, and what only a bucket knows."""

    st_mode: int = stat.S_IFDIR
    st_size: int = 0
    st_mtime: float = 0.0
    generation: int = 0
    """New with every write."""
    checksum: str = ""
    """The CRC-32C of the content, as the bucket computed it."""

    @classmethod
    def of(cls, item: dict[str, Any]) -> Self:
        written = datetime.fromisoformat(item["updated"]).timestamp()
        return cls(stat.S_IFREG, int(item["size"]), written, int(item["generation"]), item.get("crc32c", ""))


@total_ordering
@dataclass(frozen=True, repr=False)
class BucketPath:
    """Make one with `as_place`. Nothing is cached: every question is put to the bucket."""

    bucket: str
    key: str = ""
    listed: Status | None = field(default=None, compare=False)
    """What the listing that gave this path said of it, which spares a request where that is recent enough."""

    def __post_init__(self) -> None:
        configure()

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
        if status := self._object_status():
            return status
        if self.is_dir():
            return Status()
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))

    def exists(self) -> bool:
        return self.is_file() or self.is_dir()

    def is_file(self) -> bool:
        return self._object_status() is not None

    def is_dir(self) -> bool:
        return next(self._list(maxResults=1), None) is not None or not self.key

    def iterdir(self) -> Iterator[Self]:
        return self.glob("*")

    def glob(self, pattern: str) -> Iterator[Self]:
        """One listing for each folder that the pattern passes through. There is no `**`: see `files`."""
        first, _, rest = pattern.partition("/")
        fixed = first[: min((first.index(mark) for mark in "*?[" if mark in first), default=len(first))]
        for child in sorted(self._list(fixed, delimiter="/")):
            if child.name and child != self and fnmatchcase(child.name, first):
                yield from child.glob(rest) if rest else [child]

    def files(self) -> list[Self]:
        """Every file at any depth, from one listing."""
        return sorted(path for path in self._list() if path.name)

    def read_bytes(self) -> bytes:
        return self._request("GET", alt="media")[1]

    def read_part(self, start: int, length: int) -> tuple[bytes, int]:
        """Up to `length` bytes from `start`, and the size of the whole object, in one request."""
        wanted = {"Range": f"bytes={start}-{start + max(length, 1) - 1}"}
        try:
            headers, content = self._request("GET", alt="media", headers=wanted)
        except BucketError as error:
            if getattr(error.__cause__, "code", None) != 416:  # The range starts after the end.
                raise
            return b"", self.stat().st_size
        if "Content-Range" not in headers:  # An object that is stored compressed comes whole.
            return content[start : start + length], len(content)
        return content[:length], int(headers["Content-Range"].rpartition("/")[2])

    def open(self, mode: Literal["rb"] = "rb") -> BinaryIO:
        """A file that fetches what is read from it. To write, use `atomic_write`."""
        if mode != "rb":
            raise io.UnsupportedOperation(f"{self}: opens only with mode 'rb'")
        start, size = self.read_part(0, BLOCK_BYTES)
        if len(start) == size:
            return io.BytesIO(start)
        return io.BufferedReader(_Reader(self, start, size), BLOCK_BYTES)

    def write_bytes(self, content: bytes) -> None:
        """The object appears whole or not at all."""
        with connection(str(self), writing=True) as filesystem:
            if not 0 < len(content) <= SINGLE_UPLOAD_BYTES:
                filesystem.pipe_file(str(self), content)
                return
            filesystem.call(
                "POST", filesystem.base.replace("/storage/v1/", "/upload/storage/v1/b/{}/o"), self.bucket,
                uploadType="media", name=self.key, data=content,
                headers={"Content-Type": "application/octet-stream"},
            )  # fmt: skip

    def upload(self, source: Path) -> None:
        """Like `write_bytes`, but from a local file that need not fit in memory."""
        if source.stat().st_size <= SINGLE_UPLOAD_BYTES:
            self.write_bytes(source.read_bytes())
            return
        with connection(str(self), writing=True) as filesystem:
            filesystem.put_file(str(source), str(self))

    def replace(self, target: "Path | BucketPath") -> "BucketPath":
        """Move a file. The target appears whole, and a kill may leave the source beside it."""
        if not isinstance(target, BucketPath):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV), str(self))
        if target != self:
            with connection(str(self), writing=True) as filesystem:
                filesystem.cp_file(str(self), str(target))
            self.unlink(missing_ok=True)
        return target

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            self._request("DELETE")
        except FileNotFoundError:
            if not missing_ok:
                raise

    def mkdir(self, mode: int = 0o777, parents: bool = False, exist_ok: bool = False) -> None:
        with connection(str(self)):  # A bucket that cannot be used is reported before any work.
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
            list(pool.map(lambda path: path.unlink(missing_ok=True), list(self._list())))

    def chmod(self, mode: int) -> None:
        """Nothing: who may read a bucket is the bucket's setting."""

    def _request(self, method: str, **options: Any) -> Any:
        if not self.key:
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(self))
        with connection(str(self), writing=method != "GET") as filesystem:
            return filesystem.call(method, OBJECT, self.bucket, self.key, **options)

    def _object_status(self) -> Status | None:
        try:
            return Status.of(self._request("GET", json_out=True))
        except (FileNotFoundError, IsADirectoryError):
            return None

    def _list(self, start: str = "", **options: Any) -> Iterator[Self]:
        """What is in this folder under a name that begins with `start`. A request gives a thousand."""
        options["prefix"] = (f"{self.key}/" if self.key else "") + start or None
        while True:
            with connection(str(self)) as filesystem:
                page = filesystem.call("GET", "b/{}/o", self.bucket, json_out=True, **options)
            for item in page.get("items", ()):
                yield replace(self, key=item["name"], listed=Status.of(item))
            for folder in page.get("prefixes", ()):
                yield replace(self, key=folder.rstrip("/"), listed=Status())
            if not page.get("nextPageToken"):
                return
            options["pageToken"] = page["nextPageToken"]


class _Reader(io.RawIOBase):
    """An object of which the `start` has been fetched already."""

    def __init__(self, path: BucketPath, start: bytes, size: int) -> None:
        self.path, self.start, self.size, self.position = path, start, size, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readall(self) -> bytes:
        return self._take(self.size) + self._take(self.size)

    def readinto(self, buffer: Any) -> int:
        content = self._take(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def _take(self, length: int) -> bytes:
        content = self.start[self.position : self.position + length]
        if not content and self.position < self.size:
            content, _ = self.path.read_part(self.position, min(length, self.size - self.position))
        self.position += len(content)
        return content
