"""Sums over all pairs of rows: by BLAS on the host's cores, or by a kernel on the devices.

The `add_` functions add tile by tile to a matrix on the host, so the devices' memory does not grow with the
square of the row count. Without `b`, they pair the rows of `a`, and compute only the upper triangle's tiles.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Float32, Shaped
from threadpoolctl import ThreadpoolController

from necf_jax.runtime.devices import DATA_AXIS
from necf_jax.runtime.threads import core_count, spans

Kernel = Callable[[Array, Array], Array]

BLAS_TILE = 2048
DEVICE_TILE = 256
TILES_IN_FLIGHT = 16
TERMS_PER_SUM = 8192  # Longer sums in float32 would drift, on a back end that adds their terms in order.
MOST_SUMS = 64  # Each is an operation to compile.


def mirror(matrix: Shaped[np.ndarray, "n n"]) -> None:
    """Copy the upper triangle to the lower, in place."""
    for rows in spans(len(matrix), 128):
        matrix[rows.stop :, rows] = matrix[rows, rows.stop :].T
        corner = matrix[rows, rows]
        corner[...] = np.triu(corner) + np.triu(corner, 1).T


@cache
def blas_threads() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def add_blas_products(
    total: Float32[np.ndarray, "m n"], a: Float32[np.ndarray, "m k"], b: Float32[np.ndarray, "n k"] | None
) -> None:
    """Add `a @ b.T` to `total`.

    Each core runs one-threaded BLAS on its own columns. Unlike BLAS's own threads they never spin waiting
    for each other, so they share the machine well with threads that read from disk.
    """
    other = a if b is None else b
    tiles = [
        (rows, columns)
        for rows, columns in product(spans(len(a), BLAS_TILE), spans(len(other), BLAS_TILE))
        if b is not None or rows.start <= columns.start
    ]
    cores, lock = core_count(), threading.Lock()
    shares = 1 if len(tiles) >= 8 * cores else cores
    terms = spans(a.shape[1], max(1024, -(-a.shape[1] // shares)))

    def add(task: tuple[tuple[slice, slice], slice]) -> None:
        (rows, columns), part = task
        tile = a[rows, part] @ other[columns, part].T  # NumPy calls syrk when both are the same view.
        with lock:
            total[rows, columns] += tile

    with blas_threads().limit(limits=1), ThreadPoolExecutor(cores) as pool:
        list(pool.map(add, product(tiles, terms)))


def dot_products(a: Float32[Array, "m k"], b: Float32[Array, "n k"]) -> Float32[Array, "m n"]:
    """`a @ b.T` at full float32 precision on every back end."""
    parts = spans(a.shape[1], max(TERMS_PER_SUM, -(-a.shape[1] // MOST_SUMS)))
    first, *rest = (jnp.matmul(a[:, part], b[:, part].T, precision="highest") for part in parts)
    return sum(rest, first)


@cache
def sharded(kernel: Kernel, mesh: Mesh | AbstractMesh) -> "jax.stages.Wrapped":
    """`kernel` with each device taking a share of the columns; only the finished tile is exchanged."""

    def on_each_device(a: Array, b: Array) -> Array:
        return jax.lax.psum(kernel(a, b), mesh.axis_names)

    by_column = P(None, mesh.axis_names)
    return jax.jit(
        jax.shard_map(on_each_device, mesh=mesh, in_specs=by_column, out_specs=P(), check_vma=False)
    )


def add_device_tiles(
    total: Shaped[np.ndarray, "m n"],
    a: Shaped[np.ndarray, "m k"],
    b: Shaped[np.ndarray, "n k"] | None,
    kernel: Kernel,
    mesh: Mesh,
) -> None:
    """Add `kernel(a, b)` to `total`. Columns of zeros must add nothing to what the kernel returns."""
    left = _upload(a, mesh)
    right = left if b is None else _upload(b, mesh)
    running: deque[tuple[np.ndarray, Array]] = deque()

    def collect() -> None:
        target, tile = running.popleft()
        target += np.asarray(tile)[: target.shape[0], : target.shape[1]]

    for (rows, x), (columns, y) in product(left, right):
        if b is not None or rows.start <= columns.start:
            running.append((total[rows, columns], sharded(kernel, mesh)(x, y)))
        if len(running) > TILES_IN_FLIGHT:
            collect()
    while running:
        collect()


def _upload(x: np.ndarray, mesh: Mesh) -> list[tuple[slice, Array]]:
    """Tiles of one padded shape, so that one compiled program serves them all."""
    pieces = spans(len(x), DEVICE_TILE)
    height = -(-len(x) // (8 * len(pieces))) * 8
    sharding = NamedSharding(mesh, P(None, DATA_AXIS))
    tiles = []
    for rows in pieces:
        padding = (0, height - (rows.stop - rows.start)), (0, -x.shape[1] % mesh.size)
        tiles.append((rows, jax.device_put(np.pad(x[rows], padding), sharding)))
    return tiles
