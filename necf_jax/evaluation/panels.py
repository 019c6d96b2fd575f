"""Reading stored fingerprints in panels, in memory that does not grow with their size.

The same window of every fingerprint makes a panel. Threads read the next panel while this one is multiplied,
and no byte is in two panels.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from necf_jax.extraction.folder_array import StoredArray
from necf_jax.ops.pairwise import spans
from necf_jax.progress import track
from necf_jax.runtime.hosts import together
from necf_jax.runtime.threads import reader_count
from necf_jax.storage import is_remote

MOST_BYTES_A_READ = 8 << 20  # Windows are nearly equal, so where memory allows each has over half of this.

Area = tuple[slice, slice]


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
