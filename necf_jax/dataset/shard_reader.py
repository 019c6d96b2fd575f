"""Reading one array of one example from a shard, with a single copy.

ArrayRecord checks and copies a whole record, image and target, which takes several times as long as reading
the image alone. So it is asked only the first time. That tells where in the file the array lies and what its
words add up to. From then on the array is read straight into its batch, and checked against that sum.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np

from necf_jax.dataset.mirror import Mirror
from necf_jax.errors import InputError
from necf_jax.storage import Place, is_remote

REMEDY = "Run the same `prepare()` again."
RANDOM_ACCESS = "readahead_buffer_size:0,max_parallelism:0"
# The file is a row of chunks, a record in each, and a header interrupts them at the start of every block.
BLOCK, BLOCK_HEADER, CHUNK_HEADER = 65536, 24, 40
TAIL = 2 << 20  # ArrayRecord reads up to half of this from the end when it opens a file.
MOST_BUFFERS = 1024  # That one system call can fill.

Read = Callable[[int, np.ndarray], None]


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
