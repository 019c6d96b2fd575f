"""Dot products of all pairs of rows: by XLA on any device, or by BLAS on the host's cores."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Float64, Shaped
from threadpoolctl import ThreadpoolController

from necf_jax.runtime.threads import core_count, spans

BLAS_TILE = 2048
TERMS_PER_SUM = 8192  # Longer sums in float32 would drift, on a back end that adds their terms in order.
MOST_SUMS = 64  # Each is an operation to compile.


def dot_products(a: Float32[Array, "m k"], b: Float32[Array, "n k"]) -> Float32[Array, "m n"]:
    """`a @ b.T` by XLA, at full float32 precision on every back end."""
    parts = spans(a.shape[1], max(TERMS_PER_SUM, -(-a.shape[1] // MOST_SUMS)))
    first, *rest = (jnp.matmul(a[:, part], b[:, part].T, precision="highest") for part in parts)
    return sum(rest, first)


def add_products(
    total: Float32[np.ndarray, "m n"],
    a: Float32[np.ndarray, "m k"],
    b: Float32[np.ndarray, "n k"],
    square: bool,
) -> None:
    """Add `a @ b.T` to `total` by BLAS. If `square`, only the upper triangle is sure to be added."""
    tiles = [
        (rows, columns)
        for rows, columns in product(spans(len(a), BLAS_TILE), spans(len(b), BLAS_TILE))
        if not square or rows.start <= columns.start
    ]
    cores, lock = core_count(), threading.Lock()
    shares = 1 if len(tiles) >= 8 * cores else cores
    terms = spans(a.shape[1], max(1024, -(-a.shape[1] // shares)))

    def add(task: tuple[tuple[slice, slice], slice]) -> None:
        (rows, columns), part = task
        tile = a[rows, part] @ b[columns, part].T  # NumPy calls syrk when both are the same view.
        with lock:
            total[rows, columns] += tile

    _on_cores(add, product(tiles, terms))


def row_sums(x: Float32[np.ndarray, "n k"]) -> tuple[Float64[np.ndarray, " n"], Float64[np.ndarray, " n"]]:
    """Σx and Σx² of each row, by BLAS on a few rows at a time while they are in the cache."""
    sums, ones = np.empty((2, len(x))), np.ones(x.shape[1], np.float32)

    def measure(rows: slice) -> None:
        with np.errstate(all="ignore"):
            sums[:, rows] = np.vecdot(x[rows], ones), np.vecdot(x[rows], x[rows])

    _on_cores(measure, spans(len(x), max(1, (1 << 20) // x.shape[1])))
    return sums[0], sums[1]


def mirror(matrix: Shaped[np.ndarray, "n n"]) -> None:
    """Copy the upper triangle to the lower, in place."""
    for rows in spans(len(matrix), 128):
        matrix[rows.stop :, rows] = matrix[rows, rows.stop :].T
        corner = matrix[rows, rows]
        corner[...] = np.triu(corner) + np.triu(corner, 1).T


def _on_cores(function: Callable[[Any], None], tasks: Iterable[Any]) -> None:
    """Run the tasks with single-threaded BLAS on each core.

    Unlike BLAS's own threads these never spin while they wait for each other, so they share the machine well
    with threads that read from disk.
    """
    with _blas().limit(limits=1), ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(function, tasks))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
