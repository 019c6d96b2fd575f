"""Timing a piece of work against its peers: checked equal first, then interleaved in one run."""

import statistics
import time
from collections.abc import Callable, Collection, Mapping, Sequence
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
    check: Callable[[Any, Any], None]
    """Raises unless our result (first) and a peer's agree."""
    flops: float | None = None
    """Of the plain method, so a method that needs fewer can exceed the machine's peak."""
    unlike: Collection[str] = ()
    """The peers that run another network, so that their results cannot be checked against ours."""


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


def measure(rows: Sequence[Row], rounds: int) -> list[Timing]:
    """Median seconds, after a first call that warms up and is checked. A shared peer runs once a round."""
    firsts, results = [], {}
    for row in rows:
        first, ours = seconds(row.ours)
        firsts.append(first)
        for name, peer in row.peers.items():
            if peer not in results:
                results[peer] = peer()
            if name not in row.unlike:
                row.check(ours, results[peer])
    results.clear()
    times: dict[Work, list[float]] = {work: [] for row in rows for work in (row.ours, *row.peers.values())}
    for _ in range(rounds):
        for work, taken in times.items():
            taken.append(seconds(work)[0])
    median = {work: statistics.median(taken) for work, taken in times.items()}
    return [
        Timing(
            median[row.ours], {n: median[p] for n, p in row.peers.items()}, max(first - median[row.ours], 0)
        )
        for row, first in zip(rows, firsts, strict=True)
    ]


def correlated(ours: Any, theirs: Any) -> None:
    """A `Row.check` for fingerprints: NCC above 0.9999."""
    ncc = np.corrcoef(np.ravel(ours), np.ravel(theirs))[0, 1]
    if not ncc > 0.9999:
        raise AssertionError(f"the results differ: NCC {ncc:.6f}")
