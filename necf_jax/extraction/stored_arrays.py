"""Reading windows of fingerprints in files, of one or of all at once, without reading the rest.

The same window of every fingerprint makes a panel. Threads read the next panel while this one is multiplied,
and no byte is in two panels.
"""

import io
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Float32

from necf_jax.errors import InputError
from necf_jax.log import track
from necf_jax.ops.bits import pack_signs, unpack_signs
from necf_jax.ops.sharding import AnyArray
from necf_jax.runtime.hosts import together
from necf_jax.runtime.threads import reader_count, spans
from necf_jax.storage import Place, is_remote, read_range
from necf_jax.storage.arrays import npy_layout, read_npy

HEADER_BYTES = 16384
BYTES_WORTH_A_READ = 1 << 16
REMAKE = "Extract it again: running the same `extract()` remakes what is damaged."

MOST_BYTES_A_READ = 8 << 20  # Windows are nearly equal, so where memory allows each has over half of this.

Area = tuple[slice, slice]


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
    """Reads windows with plain reads, which unlike a memory map leave nothing resident.

    If the windows come to cover the array, its checksum is verified on the way.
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

    def values(self, rows: slice, columns: slice, out: Float32[np.ndarray, "h w"]) -> None:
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

    def stored(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        """Fill `out` with a window as it is stored, untouched. The caller must `require_checksum`."""
        self._fetch(rows, columns if self.bit_width is None else slice(0, self.stored_shape[1]), out)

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

    def require_checksum(self, found: int) -> None:
        if self.expected is not None and found % 2**32 != self.expected:
            raise InputError(f"{self.path}: damaged or replaced, its checksum is not the index's. {REMAKE}")

    def _read(
        self, rows: slice, columns: slice, out: np.ndarray | None = None, *, again: bool = False
    ) -> np.ndarray:
        """With `again`, the first column belongs to the window before, and was in its checksum."""
        outer, inner = (columns, rows) if self.transposed else (rows, columns)
        if out is None:
            out = np.empty((outer.stop - outer.start, inner.stop - inner.start), self.dtype)
        self._fetch(outer, inner, out)
        if self.expected is not None:
            new = out[:, again:]
            self.values_read += new.size
            self.running_sum += int(checksum(new)) if new.itemsize <= 8 else 0
            if self.values_read == self.stored_shape[0] * self.stored_shape[1]:
                self.require_checksum(self.running_sum)
        return out.T if self.transposed else out

    def _fetch(self, outer: slice, inner: slice, out: np.ndarray) -> None:
        """Parts of several lines come in one read, unless a disk can skip much between them."""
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


@dataclass(frozen=True)
class Region:
    """The part of one fingerprint that is compared, and the weights of its blocks."""

    array: StoredArray
    top: int
    left: int
    weights: np.ndarray | None

    def at(self, window: Area) -> Area:
        rows, columns = window
        return _moved(rows, self.top), _moved(columns, self.left)


@dataclass(frozen=True)
class Stack:
    """One array of each panel: `rows` windows, of which `fill` reads the first from `regions`.

    Bytes hold packed signs.
    """

    regions: Sequence[Region]
    rows: int
    dtype: np.dtype
    fill: Callable[[Region, Area, np.ndarray], None]

    def shape(self, window: Area) -> tuple[int, int, int]:
        height, width = size_of(window)
        return self.rows, height, -(-width // 8) if self.dtype == np.uint8 else width


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def size_of(window: Area) -> tuple[int, int]:
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def in_units(window: Area, unit: int) -> Area:
    rows, columns = window
    return slice(rows.start // unit, rows.stop // unit), slice(columns.start // unit, columns.stop // unit)


def windows_of(shape: tuple[int, int], bytes_each: int, pixels_a_byte: float, unit: int) -> list[Area]:
    """Bands of whole rows if one fits `bytes_each`, since each is then one read. All are of whole units."""
    down, across = shape[0] // unit, shape[1] // unit
    room = max(1, int(min(bytes_each, MOST_BYTES_A_READ) * pixels_a_byte) // unit**2)
    return [
        (slice(rows.start * unit, rows.stop * unit), slice(columns.start * unit, columns.stop * unit))
        for rows, columns in product(spans(down, max(1, room // across)), spans(across, room))
    ]


def read_panels(stacks: Sequence[Stack], windows: Sequence[Area]) -> Iterator[list[np.ndarray]]:
    """Each window's panel in turn. Two buffers alternate, so a panel is good until the next is asked for."""
    buffers = [
        np.zeros((min(2, len(windows)), max(math.prod(stack.shape(w)) for w in windows)), stack.dtype)
        for stack in stacks
    ]
    workers = reader_count(any(is_remote(region.array.path) for s in stacks for region in s.regions))
    tasks = [
        (number, rows)
        for number, stack in enumerate(stacks)
        for rows in spans(len(stack.regions), max(1, len(stack.regions) // (8 * workers)))
    ]

    def fill(panel: list[np.ndarray], window: Area, task: tuple[int, slice]) -> None:
        number, rows = task
        for region, out in zip(stacks[number].regions[rows], panel[number][rows], strict=True):
            stacks[number].fill(region, window, out)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="necf-read")

    def start(turn: int) -> tuple[list[np.ndarray], Iterator[None]]:
        shapes = (stack.shape(windows[turn]) for stack in stacks)
        panel = [two[turn % 2, : math.prod(s)].reshape(s) for two, s in zip(buffers, shapes, strict=True)]
        return panel, pool.map(partial(fill, panel, windows[turn]), tasks)

    try:
        panel, reads = start(0)
        for turn in track(range(len(windows)), "Correlating"):
            with together():
                list(reads)
            ready = panel
            if turn + 1 < len(windows):
                panel, reads = start(turn + 1)
            yield ready
    finally:
        pool.shutdown(cancel_futures=True)
