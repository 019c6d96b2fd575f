"""The host's cores: dividing work among them, and working ahead on them. This needs no JAX."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MAX_DEFAULT_WORKERS = 8
MAX_READERS, BUCKET_READERS = 32, 16
BAND_PIXELS = 1 << 18  # A few arrays of so many floats fit a core's cache.


def core_count() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def reader_count(remote: bool) -> int:
    """Threads for reading many files. From a bucket they mostly wait, so they may outnumber the cores."""
    return max(min(core_count(), MAX_READERS), BUCKET_READERS if remote else 1)


def prefetch(function: Callable[[T], R], items: Iterable[T], *, workers: int | None = None) -> Iterator[R]:
    """`map(function, items)`, with up to `workers` results being made in threads ahead of the consumer.

    The decoders release the interpreter's lock. An exception is raised at its item's turn, so the results
    before it are not lost.
    """
    workers = workers or min(core_count(), MAX_DEFAULT_WORKERS)
    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="necf-prefetch")
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def spans(length: int, longest: int) -> list[slice]:
    """`range(length)` in the fewest nearly equal pieces of at most `longest`."""
    count = max(1, -(-length // longest))
    return [slice(*ends) for ends in pairwise(length * i // count for i in range(count + 1))]


def in_bands(
    function: Callable[[slice], R], shape: Sequence[int], multiple: int = 1, least_rows: int = 8
) -> list[R]:
    """`function(rows)` for each band of an image, on all cores. Bands start on multiples of `multiple`."""
    height, width = shape[:2]
    step = -(-max(BAND_PIXELS // max(width, 1), least_rows) // multiple) * multiple
    bands = [slice(top, min(top + step, height)) for top in range(0, height or 1, step)]
    if len(bands) == 1:
        return [function(bands[0])]
    context = copy_context()  # It has NumPy's `errstate`.
    with ThreadPoolExecutor(min(core_count(), MAX_READERS), thread_name_prefix="necf-band") as pool:
        return list(pool.map(lambda rows: context.copy().run(function, rows), bands))
