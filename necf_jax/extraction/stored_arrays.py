"""Reading windows of fingerprints in `.npy` files, in memory that does not grow with their size."""

import io
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from necf_jax.errors import InputError
from necf_jax.extraction.stores import Window
from necf_jax.ops.bits import pack_signs, unpack_signs
from necf_jax.ops.sharding import AnyArray
from necf_jax.runtime.hosts import together
from necf_jax.runtime.threads import reader_count, spans
from necf_jax.storage import Place, is_remote, read_range
from necf_jax.storage.arrays import npy_layout, read_npy

HEADER_BYTES = 16384
BYTES_WORTH_A_READ = 1 << 16
REMAKE = "Extract it again: running the same `extract()` remakes what is damaged."


def checksum(array: AnyArray) -> AnyArray:
    """The sum of the values' bit patterns, modulo 2³². The sums of windows add up, in any order."""
    return array.view(f"u{array.dtype.itemsize}").sum(dtype=np.uint32)


def read_checked(path: Place, expected: int | None) -> np.ndarray:
    array = read_npy(path)
    if expected is not None and (array.itemsize > 8 or checksum(array) != expected):
        raise InputError(f"{path}: damaged or replaced, its checksum is not the recorded one. {REMAKE}")
    return array


def _fetch_only(descriptor: int, start: int, length: int) -> None:
    """Ask the system for these bytes and no more.

    What it would read ahead in thousands of files is evicted before its turn comes, and fetched twice.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            os.posix_fadvise(descriptor, start, length, os.POSIX_FADV_WILLNEED)


@dataclass
class StoredArray:
    """One fingerprint's file. Windows come by plain reads, which unlike a memory map leave nothing resident.

    Once the windows that were read cover the array, its checksum is verified.
    """

    path: Place
    dtype: np.dtype
    stored_shape: tuple[int, int]
    transposed: bool
    offset: int
    bit_width: int | None
    expected: int | None
    values_read: int = 0
    running_sum: int = 0

    @classmethod
    def open(cls, path: Place, bit_width: int | None = None, expected: int | None = None) -> "StoredArray":
        if not is_remote(path):
            with suppress(OSError), path.open("rb") as file:  # Or reading the header starts the read-ahead.
                _fetch_only(file.fileno(), 0, HEADER_BYTES)
        shape, fortran, dtype, offset = npy_layout(path)
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"{path}: has shape {shape}, but a fingerprint is (height, width). Save one.")
        if bit_width is not None and (dtype != np.uint8 or shape[1] != -(-bit_width // 8)):
            raise InputError(
                f"{path}: does not hold the {bit_width} bits a row that the index gives. {REMAKE}"
            )
        return cls(path, dtype, (shape[0], shape[1]), fortran and 1 not in shape, offset, bit_width, expected)

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width in pixels, however the values are packed."""
        return self.stored_shape[0], self.bit_width or self.stored_shape[1]

    def values(self, rows: slice, columns: slice, out: Float[np.ndarray, "h w"]) -> None:
        """Fill `out` with a window. Bits become ±1."""
        if self.bit_width is not None:
            first = columns.start // 8
            packed = self._read(rows, slice(first, -(-columns.stop // 8)), again=columns.start % 8 > 0)
            out[...] = unpack_signs(packed, columns.stop - 8 * first)[:, columns.start - 8 * first :]
        elif self.dtype == out.dtype and not self.transposed:
            self._read(rows, columns, out)
        else:
            with np.errstate(over="ignore"):
                out[...] = self._read(rows, columns)

    def signs(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        """Fill `out` with the packed signs of a window."""
        if self.bit_width is not None and columns == slice(0, self.bit_width):
            out[...] = self._read(rows, slice(0, self.stored_shape[1]))
            return
        values = np.empty((rows.stop - rows.start, columns.stop - columns.start), np.float32)
        self.values(rows, columns, values)
        if not np.isfinite(values).all():
            raise self.not_finite()
        out[...] = pack_signs(values)

    def not_finite(self) -> InputError:
        return InputError(
            f"{self.path}: holds NaN, infinity or values too large to square. "
            "Make it again, or delete its row from the index."
        )

    def _read(
        self, rows: slice, columns: slice, out: np.ndarray | None = None, *, again: bool = False
    ) -> np.ndarray:
        """With `again` the first column was in the previous window too, so the checksum leaves it out."""
        outer, inner = (columns, rows) if self.transposed else (rows, columns)
        if out is None:
            out = np.empty((outer.stop - outer.start, inner.stop - inner.start), self.dtype)
        self._fetch(outer, inner, out)
        if self.expected is not None:
            new = out[:, again:]
            self.values_read += new.size
            self.running_sum += int(checksum(new)) if new.itemsize <= 8 else 0
            if self.values_read == math.prod(self.stored_shape) and self.running_sum % 2**32 != self.expected:
                raise InputError(
                    f"{self.path}: damaged or replaced, its checksum is not the index's. {REMAKE}"
                )
        return out.T if self.transposed else out

    def _fetch(self, outer: slice, inner: slice, out: np.ndarray) -> None:
        """Read the window's rows in one run, unless they are on a disk and far apart."""
        stride, (lines, length) = self.stored_shape[0 if self.transposed else 1], out.shape
        start = outer.start * stride + inner.start
        if lines == 1 or length == stride:
            self._fetch_run(start, out.reshape(-1))
        elif is_remote(self.path) or (stride - length) * out.itemsize < BYTES_WORTH_A_READ:
            whole = np.empty((lines, stride), self.dtype)
            self._fetch_run(start, whole.reshape(-1)[: whole.size - stride + length])
            out[...] = whole[:, :length]
        else:
            for line, run in enumerate(out):
                self._fetch_run(start + line * stride, run)

    def _fetch_run(self, start: int, out: np.ndarray) -> None:
        at, run = self.offset + start * out.itemsize, out.view(np.uint8)
        if is_remote(self.path):
            run = run[read_range(self.path, at, run) :]
        else:
            with io.FileIO(self.path) as file:
                _fetch_only(file.fileno(), at, run.size)
                file.seek(at)
                while run.size and (count := file.readinto(run.data)):
                    run = run[count:]
        if run.size:
            raise InputError(f"{self.path}: was cut short while being read. {REMAKE}")


def size_of(window: Window) -> tuple[int, int]:
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def in_units(window: Window, unit: int) -> Window:
    rows, columns = window
    return slice(rows.start // unit, rows.stop // unit), slice(columns.start // unit, columns.stop // unit)


def read_panels(
    regions: Sequence[tuple[StoredArray, Window]], rows: int, windows: Sequence[Window], dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Each of `windows` in turn, from that region of every array, in the first of `rows` rows.

    Threads read the next panel while this one is used. Two buffers alternate, so a panel is good until the
    next is asked for. Bytes hold packed signs.
    """
    packed = dtype == np.uint8
    shapes = [(rows, height, -(-width // 8) if packed else width) for height, width in map(size_of, windows)]
    buffers = np.zeros((min(2, len(windows)), max(map(math.prod, shapes))), dtype)
    workers = reader_count(any(is_remote(array.path) for array, _ in regions))
    tasks = spans(len(regions), max(1, len(regions) // (8 * workers)))

    def fill(panel: np.ndarray, window: Window, task: slice) -> None:
        for (array, region), out in zip(regions[task], panel[task], strict=True):
            down, across = (
                slice(at.start + span.start, at.start + span.stop)
                for at, span in zip(region, window, strict=True)
            )
            (array.signs if packed else array.values)(down, across, out)

    def start(number: int) -> tuple[np.ndarray, Iterator[None]]:
        panel = buffers[number % 2, : math.prod(shapes[number])].reshape(shapes[number])
        return panel, pool.map(partial(fill, panel, windows[number]), tasks)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="necf-read")
    try:
        panel, reads = start(0)
        for number in range(len(windows)):
            with together():
                list(reads)
            ready = panel
            if number + 1 < len(windows):
                panel, reads = start(number + 1)
            yield ready
    finally:
        pool.shutdown(cancel_futures=True)
