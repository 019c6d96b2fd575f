"""Reading crops from a prepared data set, a batch at a time.

ArrayRecord checks and copies a whole record, image and target, which takes several times as long as reading
the image alone. So it is asked only the first time. That tells where in the file the array lies and what its
words add up to. From then on the array is read straight into its batch, and checked against that sum.
"""

import json
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from necf_jax.dataset.format import Catalogue, Shard, is_intact, shard_path
from necf_jax.errors import InputError
from necf_jax.runtime.threads import prefetch
from necf_jax.storage import Place, is_remote, read_range

REMEDY = "Run the same `prepare()` again."
RANDOM_ACCESS = "readahead_buffer_size:0,max_parallelism:0"
# The file is a row of chunks, a record in each, and a header interrupts them at the start of every block.
BLOCK, BLOCK_HEADER, CHUNK_HEADER = 65536, 24, 40
TAIL = 2 << 20  # ArrayRecord reads up to half of this from the end when it opens a file.
MOST_BUFFERS = 1024  # That one system call can fill.

Read = Callable[[int, np.ndarray], None]

PIECE_BYTES = 8 << 20
REQUESTS_AT_ONCE = 8


class Mirror:
    """The copy is a sparse file without a name, so it is private, and not even a kill leaves it behind."""

    def __init__(self, source: Place, size: int) -> None:
        self.source, self.size = source, size
        self.held: set[int] = set()
        self.lock = threading.Lock()
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.file.truncate(size)
        self.path = f"/dev/fd/{self.file.fileno()}"

    def fetch(self, spans: Iterable[tuple[int, int]]) -> None:
        """Make sure that the copy has the bytes from each start to its stop."""
        pieces = {
            piece
            for start, stop in spans
            for piece in range(max(start, 0) // PIECE_BYTES, -(-min(stop, self.size) // PIECE_BYTES))
        }
        with self.lock:
            self.held.update(prefetch(self._copy, sorted(pieces - self.held), workers=REQUESTS_AT_ONCE))

    def _copy(self, piece: int) -> int:
        start = piece * PIECE_BYTES
        content = np.empty(min(PIECE_BYTES, self.size - start), np.uint8)
        content = content[: read_range(self.source, start, content)]
        try:
            while len(content):
                done = os.pwrite(self.file.fileno(), content.data, start)
                start, content = start + done, content[done:]
        except OSError as error:
            raise InputError(
                f"{self.source}: cannot be copied to {tempfile.gettempdir()} ({error.strerror}). Set TMPDIR "
                "to a disk with room for the data set, or mount the bucket and give that path as `data`."
            ) from error
        return piece


class ShardReader:
    """Threads may share one."""

    def __init__(self, path: Place, size: int, count: int) -> None:
        # Imported here, so that `necf check` runs on an image that has little but JAX.
        from array_record.python.array_record_module import ArrayRecordReader

        self.path = path
        self.mirror = Mirror(path, size) if is_remote(path) else None
        self.local = self.mirror.path if self.mirror else str(path)
        self.known: dict[str, dict[int, tuple[int, int]]] = {"image": {}, "target": {}}
        self._fetch([(0, BLOCK), (size - TAIL, size)])
        with self._opened() as descriptor:
            footer = _footer_start(descriptor, size)
            self._fetch([(footer, size)])
            self.checking = ArrayRecordReader(
                os.fsencode(self.local), RANDOM_ACCESS, file_reader_buffer_size=4096
            )
            if (found := self.checking.num_records()) != count:
                raise ValueError(f"it has {found} examples, not {count}")
            entries = _records(descriptor, footer, size)[1:]
            self.bounds = [*(_varint(entry, 1)[0] for entry in entries), footer]

    @contextmanager
    def reading(self, feature: str, records: Sequence[int]) -> Iterator[Read]:
        """Gives `read(record, out)` for any of `records`. It fills the contiguous `out` with the feature."""
        if self.mirror:
            self.mirror.fetch((self.bounds[record], self.bounds[record + 1]) for record in records)
        with self._opened() as descriptor:
            yield partial(self._read, descriptor, feature)

    def _read(self, descriptor: int, feature: str, record: int, out: np.ndarray) -> None:
        target = out.data.cast("B")
        if known := self.known[feature].get(record):
            _read_past_headers(descriptor, known[0], target)
            if _sum(target) == known[1]:
                return
        (example,) = self.checking.read([record])
        stop = _feature_end(example, feature)
        target[:] = memoryview(example)[stop - len(target) : stop]
        start = _without_headers(self.bounds[record + 1]) - (len(example) - stop) - len(target)
        self.known[feature][record] = start, _sum(target)

    def _fetch(self, spans: list[tuple[int, int]]) -> None:
        if self.mirror:
            self.mirror.fetch(spans)

    @contextmanager
    def _opened(self) -> Iterator[int]:
        """Not kept open, since a process may hold only so many files, and ArrayRecord has one a shard."""
        descriptor = os.open(self.local, os.O_RDONLY)
        try:
            yield descriptor
        except InputError:
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            raise InputError(
                f"{self.path}: damaged ({str(error)[:120]}). Remove that file. {REMEDY}"
            ) from error
        finally:
            os.close(descriptor)


class Windows(NamedTuple):
    """For each crop: the example that it is cut from, and its corner there."""

    shard: np.ndarray
    record: np.ndarray  # The photo times the number of positions, plus the position.
    top: np.ndarray
    left: np.ndarray


class Dataset:
    """Random access by camera, photo and position. Threads may share one, and processes may be sent one."""

    def __init__(self, folder: Place) -> None:
        self.folder, self.metadata = folder, Catalogue.read(folder)
        if not self.metadata.complete:
            raise InputError(f"{folder}: empty or half made, its preparation did not finish. {REMEDY}")
        self.cameras = {camera.shard: camera for camera in self.metadata.cameras}
        for camera in self.cameras.values():
            if not is_intact(folder, camera):
                raise InputError(f"{shard_path(folder, camera.shard)}: missing or cut short. {REMEDY}")
        self._check_description()
        self._start()

    def _start(self) -> None:
        """What each process has for itself."""
        self.readers: dict[int, ShardReader] = {}
        self.spare: dict[tuple[int, ...], list[np.ndarray]] = {}
        self.opening = threading.Lock()

    def crops(self, feature: str, windows: Windows, size: int) -> np.ndarray:
        """Squares of `size` from each example's "image", as codes with channels, or from its "target"."""
        side, channels = self.metadata.layout.crop, self.metadata.layout.channels
        depth, dtype = ((channels,), np.uint16) if feature == "image" else ((), np.float16)
        out = self._recycled((len(windows.shard), size, size, *depth))
        whole = np.empty((side, side, *depth), np.uint16)
        order = np.lexsort((windows.record, windows.shard))
        for rows in np.split(order, np.flatnonzero(np.diff(windows.shard[order])) + 1):
            records, held = windows.record[rows].tolist(), None
            with self._reader(int(windows.shard[rows[0]])).reading(feature, records) as read:
                for row, record in zip(rows.tolist(), records, strict=True):
                    if size == side:
                        read(record, out[row])
                        continue
                    if record != held:
                        read(held := record, whole)
                    top, left = windows.top[row], windows.left[row]
                    out[row] = whole[top : top + size, left : left + size]
        return out.view(dtype)

    def release(self, cameras: Sequence[Shard]) -> None:
        """Close their shards, and free spare memory and what was copied from a bucket. Reading may go on."""
        self.spare = {}
        for camera in cameras:
            self.readers.pop(camera.shard, None)

    def _recycled(self, shape: tuple[int, ...]) -> np.ndarray:
        """Memory that an earlier batch's last user has let go, since fresh pages must first be zeroed."""
        spare = self.spare.setdefault(shape, [])
        try:
            memory = spare.pop()
        except IndexError:
            memory = np.empty(math.prod(shape), np.uint16)
        array = np.frombuffer(memory.data, np.uint16)  # Every view of this keeps it alive.
        weakref.finalize(array, spare.append, memory)
        return array.reshape(shape)

    def _reader(self, shard: int) -> ShardReader:
        with self.opening:
            if not (reader := self.readers.get(shard)):
                camera, path = self.cameras[shard], shard_path(self.folder, shard)
                reader = self.readers[shard] = ShardReader(path, camera.size, self._length(camera))
        return reader

    def _length(self, camera: Shard) -> int:
        return len(camera.flat) * self.metadata.layout.positions

    def _check_description(self) -> None:
        """The files by which TFDS knows the shards. They are read as JSON, since TFDS is slow to import."""
        try:
            json.loads((self.folder / "features.json").read_bytes())
            (split,) = json.loads((self.folder / "dataset_info.json").read_bytes())["splits"]
            lengths = [int(length) for length in split["shardLengths"]]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.folder}: TFDS cannot open it ({str(error)[:120]}). {REMEDY}") from error
        if lengths != [self._length(self.cameras[shard]) for shard in sorted(self.cameras)]:
            raise InputError(f"{self.folder}: its TFDS files do not match its record. {REMEDY}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("folder", "metadata", "cameras")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._start()


def _sum(content: memoryview) -> int:
    """The sum of the content's 64-bit words. A crop's side is even, so no bytes are left over."""
    return int(np.add.reduce(np.frombuffer(content, np.uint64)))


def _without_headers(offset: int) -> int:
    """How many bytes of chunks lie before `offset` in the file."""
    return offset - BLOCK_HEADER * -(-offset // BLOCK)


def _read_past_headers(descriptor: int, start: int, out: memoryview) -> None:
    """Fill `out` from `start`, which counts the bytes of chunks alone."""
    room, header = BLOCK - BLOCK_HEADER, memoryview(bytearray(BLOCK_HEADER))
    block, within = divmod(start, room)
    buffers: list[memoryview] = []
    for low, high in pairwise([0, *range(room - within, len(out), room), len(out)]):
        buffers += (out[low:high], header)
    offset = block * BLOCK + BLOCK_HEADER + within
    for first in range(0, len(buffers), MOST_BUFFERS):
        offset += os.preadv(descriptor, buffers[first : first + MOST_BUFFERS], offset)


def _footer_start(descriptor: int, size: int) -> int:
    """The last block says where the footer is, and the footer where each record is."""
    return _varint(_records(descriptor, size - BLOCK, size)[0], 1)[0]


def _records(descriptor: int, start: int, stop: int) -> list[bytes]:
    """Read the records of the uncompressed chunk at `start`, which lists their lengths first."""
    content = bytearray(_without_headers(stop) - _without_headers(start))
    _read_past_headers(descriptor, _without_headers(start), memoryview(content))
    length, at = _varint(content, CHUNK_HEADER + 1)
    bounds = [at + length]
    while at < bounds[0]:
        length, at = _varint(content, at)
        bounds.append(bounds[-1] + length)
    return [bytes(content[low:high]) for low, high in pairwise(bounds)]


def _feature_end(example: bytes, feature: str) -> int:
    """Where a feature ends in a serialised `tf.train.Example`. An array's bytes are the last of it."""
    key, at = bytes([10, len(feature)]) + feature.encode(), _varint(example, 1)[1]
    while True:
        length, at = _varint(example, at + 1)
        if example.startswith(key, at):
            return at + length
        at += length


def _varint(content: bytes | bytearray, at: int) -> tuple[int, int]:
    """The protocol buffers' number that starts there, and where it ends."""
    value = shift = 0
    while content[at] & 128:
        value, shift, at = value | (content[at] & 127) << shift, shift + 7, at + 1
    return value | content[at] << shift, at + 1
