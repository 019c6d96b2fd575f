"""Reading crops from a prepared data set, a batch at a time.

ArrayRecord and TFDS are imported on first use, so that `necf check` runs on an image with little but JAX.
"""

import fcntl
import json
import os
import secrets
import shutil
import socket
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import psutil

from necf_jax.dataset.format import INFO, DatasetMetadata, Shard, is_intact, shard_path
from necf_jax.errors import InputError
from necf_jax.runtime.threads import prefetch, spans
from necf_jax.storage import Place, atomic_write, is_remote, read_range

REMEDY = "Run the same `prepare()` again."
RANDOM_ACCESS = "readahead_buffer_size:0,max_parallelism:0"
BUFFER_BYTES = 32 << 10  # With the default of 1 MiB, each record would bring its neighbours from the file.
MAX_OPEN_SHARDS = 64  # Each takes a file descriptor.
PIECE_BYTES, REQUESTS_AT_ONCE = 8 << 20, 8  # Of a download.


class Windows(NamedTuple):
    """For each crop: the example that it is cut from, and its corner there."""

    shard: np.ndarray
    record: np.ndarray  # The photo times the number of positions, plus the position.
    top: np.ndarray
    left: np.ndarray


class Crops(Protocol):
    """Random access by camera, photo and position. Threads may share one, and processes may be sent one."""

    name: str  # For messages.
    digest: str  # Tells data sets apart by what training reads.
    cameras: list[Shard]
    side: int
    channels: int
    positions: int
    has_targets: bool

    def crops(self, feature: str, windows: Windows, size: int) -> np.ndarray:
        """Squares of `size` from each example's "image", as codes with channels, or from its "target"."""

    def burst(self, camera: Shard, photo: int, position: int) -> int:
        """Crops of one camera and position with the same number are not independent evidence."""

    def release(self, cameras: Sequence[Shard]) -> None:
        """Free what is held for these cameras. It comes again if they are read again."""

    def close(self) -> None: ...


class Dataset:
    """The `Crops` of a folder from `prepare`."""

    has_targets = True

    def __init__(self, folder: Place) -> None:
        self.folder, self.metadata = folder, DatasetMetadata.read(folder)
        if not self.metadata.complete:
            raise InputError(f"{folder}: empty or half made, its preparation did not finish. {REMEDY}")
        layout, self.cameras = self.metadata.layout, self.metadata.cameras
        self.name, self.digest = str(folder), self.metadata.digest
        self.side, self.channels, self.positions = layout.crop, layout.channels, layout.positions
        self._shards = {camera.shard: camera for camera in self.cameras}
        for camera in self.cameras:
            if not is_intact(folder, camera):
                raise InputError(f"{shard_path(folder, camera.shard)}: missing or cut short. {REMEDY}")
        self._check_description()
        self._downloads = _Downloads() if is_remote(folder) else None
        self._open = lru_cache(MAX_OPEN_SHARDS)(_open_shard)

    def crops(self, feature: str, windows: Windows, size: int) -> np.ndarray:
        depth, dtype = ((self.channels,), np.uint16) if feature == "image" else ((), np.float16)
        out = np.empty((len(windows.shard), size, size, *depth), dtype)
        for shard in np.unique(windows.shard).tolist():
            rows_of: dict[int, list[int]] = {}  # Several crops may be tiles of one record.
            for row in np.flatnonzero(windows.shard == shard).tolist():
                rows_of.setdefault(int(windows.record[row]), []).append(row)
            for record, content in self._read(self._shards[shard], feature, sorted(rows_of)):
                whole = np.frombuffer(content, dtype).reshape(self.side, self.side, *depth)
                for row in rows_of[record]:
                    top, left = windows.top[row], windows.left[row]
                    out[row] = whole[top : top + size, left : left + size]
        return out

    def burst(self, camera: Shard, photo: int, position: int) -> int:
        return camera.burst[photo]

    def release(self, cameras: Sequence[Shard]) -> None:
        """Close all shards, and delete the downloads of these."""
        self._open.cache_clear()
        if self._downloads:
            for camera in cameras:
                shard_path(self._downloads.folder, camera.shard).unlink(missing_ok=True)

    def close(self) -> None:
        self._open.cache_clear()
        if self._downloads:
            shutil.rmtree(self._downloads.folder, ignore_errors=True)

    def _read(self, camera: Shard, feature: str, records: list[int]) -> Iterator[tuple[int, bytes]]:
        """Each record's number, and the bytes of that feature."""
        from google.protobuf.message import DecodeError
        from tensorflow_datasets.proto import tf_example_pb2

        path = shard_path(self.folder, camera.shard)
        local = self._downloads.fetch(path, camera.size) if self._downloads else path
        try:
            reader = self._open(os.fsencode(local), self._length(camera))
            for record in records:
                # This form of `read` releases the GIL. One record is read in the calling thread, and several
                # would go through ArrayRecord's thread pool, at about twice the CPU time.
                example = tf_example_pb2.Example.FromString(*reader.read([record]))
                yield record, example.features.feature[feature].bytes_list.value[0]
        except (RuntimeError, ValueError, IndexError, DecodeError) as error:
            raise InputError(f"{path}: damaged ({str(error)[:120]}). Remove that file. {REMEDY}") from error

    def _length(self, camera: Shard) -> int:
        return len(camera.flat) * self.positions

    def _check_description(self) -> None:
        """The files by which TFDS knows the shards. They are read as JSON, since TFDS is slow to import."""
        try:
            json.loads((self.folder / "features.json").read_bytes())
            (split,) = json.loads((self.folder / INFO).read_bytes())["splits"]
            lengths = [int(length) for length in split["shardLengths"]]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.folder}: TFDS cannot open it ({str(error)[:120]}). {REMEDY}") from error
        if lengths != [self._length(self._shards[shard]) for shard in sorted(self._shards)]:
            raise InputError(f"{self.folder}: its TFDS files do not match its record. {REMEDY}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_open"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _open=lru_cache(MAX_OPEN_SHARDS)(_open_shard))


def _open_shard(path: bytes, count: int) -> Any:
    """Threads may share the reader, whose `read(records)` keeps no position. It closes when it is dropped."""
    from array_record.python.array_record_module import ArrayRecordReader

    os.close(os.open(path, os.O_RDONLY))  # Else a lack of permission or descriptors would pass for damage.
    reader = ArrayRecordReader(path, RANDOM_ACCESS, file_reader_buffer_size=BUFFER_BYTES)
    if (found := reader.num_records()) != count:
        raise ValueError(f"it has {found} examples, not {count}")
    return reader


class _Downloads:
    """Whole copies of a bucket's shards, in a private temporary folder that worker processes share.

    The process that makes this object removes the folder. If it is killed, the next one on this host does.
    """

    def __init__(self) -> None:
        root, prefix = Path(tempfile.gettempdir()), f"necf-shards-{socket.gethostname()}-"
        for folder in root.glob(f"{prefix}*"):
            owner = folder.name.removeprefix(prefix).partition(".")[0]
            if owner.isdecimal() and not psutil.pid_exists(int(owner)):
                shutil.rmtree(folder, ignore_errors=True)
        self.folder = root / f"{prefix}{os.getpid()}.{secrets.token_hex(8)}"
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def fetch(self, source: Place, size: int) -> Path:
        """The local copy. One thread of one process downloads it, and any others wait for that."""

        def read_piece(span: slice) -> np.ndarray:
            content = np.empty(span.stop - span.start, np.uint8)
            return content[: read_range(source, span.start, content)]

        copy = self.folder / source.name
        if copy.exists():
            return copy
        try:
            self.folder.mkdir(mode=0o700, exist_ok=True)
            with (self.folder / f".{source.name}.lock").open("ab") as lock:
                with suppress(OSError):  # On a file system without locks, each may download it.
                    fcntl.flock(lock, fcntl.LOCK_EX)
                if not copy.exists():
                    with atomic_write(copy, durable=False) as file:
                        for piece in prefetch(read_piece, spans(size, PIECE_BYTES), workers=REQUESTS_AT_ONCE):
                            file.write(piece.data)
        except OSError as error:
            if error.filename == str(source):
                raise InputError(f"{source}: missing or cut short. {REMEDY}") from error
            raise InputError(
                f"{source}: cannot be copied to {self.folder.parent} ({error.strerror}). Set TMPDIR "
                "to a disk with room for the data set, or mount the bucket and give that path as `data`."
            ) from error
        return copy
