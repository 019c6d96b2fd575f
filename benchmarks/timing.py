"""Timing a piece of work against its peers: checked equal first, then interleaved in one run."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

Work = Callable[[], Any]

# Thread pools spin for a moment after their work, which would slow whoever runs next.
_SETTLE_SECONDS = 0.2


@dataclass(frozen=True)
class Row:
    """One line of the speed table."""

    work: str
    ours: Work
    peers: Mapping[str, Work]
    targets: Mapping[str, float]
    """The speed-up aimed at, for each peer."""
    check: Callable[[Any, Any], None]
    """Raises unless our result (first) and a peer's agree."""
    flops: float | None = None
    """Of the plain method, so a method that needs fewer can exceed the machine's peak."""


@dataclass(frozen=True)
class Timing:
    ours: float
    peers: dict[str, float]
    compile: float
    """How much longer our first call took than the others."""


def seconds(work: Work) -> tuple[float, Any]:
    time.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def measure(row: Row, rounds: int) -> Timing:
    """Median seconds of each contender, after a first call of each that warms it up and checks it."""
    first, ours = seconds(row.ours)
    for peer in row.peers.values():
        row.check(ours, peer())
    del ours
    times = [[seconds(work)[0] for work in (row.ours, *row.peers.values())] for _ in range(rounds)]
    median, *peers = (statistics.median(column) for column in zip(*times, strict=True))
    return Timing(median, dict(zip(row.peers, peers, strict=True)), max(first - median, 0))


def correlated(ours: Any, theirs: Any) -> None:
    """A `Row.check` for fingerprints: NCC above 0.9999."""
    ncc = np.corrcoef(np.ravel(ours), np.ravel(theirs))[0, 1]
    if not ncc > 0.9999:
        raise AssertionError(f"the results differ: NCC {ncc:.6f}")
