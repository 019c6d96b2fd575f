"""Batches that give each of a host's devices one photo.

A row is an array, or a tree of them, with a leading axis of 1. A batch is a row for each device, sharded
along that axis. Going from one to the other copies nothing that is on its device already.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.runtime.devices import DATA_AXIS, compiler_options

Tree = Any


def by_row(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, P(DATA_AXIS))


def batch_of(rows: Sequence[Tree], mesh: Mesh) -> Tree:
    """Rows from the host or from any device. Devices that are left over copy the first from their peer."""
    if mesh.size == 1:  # One call for the whole tree halves the host's time.
        return jax.device_put(rows[0], by_row(mesh))

    def stacked(*leaves: Any) -> jax.Array:
        placed = [jax.device_put(leaf, device) for leaf, device in zip(leaves, mesh.devices, strict=False)]
        placed += [jax.device_put(placed[0], device) for device in mesh.devices[len(placed) :]]
        shape = (mesh.size, *placed[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, by_row(mesh), placed)

    return jax.tree.map(stacked, *rows)


def rows_of(batch: Tree, count: int) -> list[Tree]:
    """The first `count` rows, each on its device."""
    leaves, tree = jax.tree.flatten(batch)
    shards = [sorted(leaf.addressable_shards, key=lambda shard: shard.index[0].start or 0) for leaf in leaves]
    return [jax.tree.unflatten(tree, (own[row].data for own in shards)) for row in range(count)]


@cache
def in_use(mesh: Mesh, count: int) -> jax.Array:
    """The first argument of a `program`, for a batch of `count` rows."""
    return jax.device_put(np.arange(mesh.size) < count, by_row(mesh))


@cache
def program(mesh: Mesh, function: Callable[..., Tree], *fixed: Hashable) -> "jax.stages.Wrapped":
    """`(in_use, *batches, **shared)`, in which each device computes `function(*fixed, *rows, **shared)`.

    The devices do not communicate. One whose row is not in use gives zeros, so a batch that is not full
    needs no program of its own and costs no extra work.
    """
    on_rows = jax.jit(partial(function, *fixed))  # Traced once, for its shapes and for the branch.

    def on_each_device(used: jax.Array, rows: tuple[Tree, ...], shared: dict[str, Tree]) -> Tree:
        if mesh.size == 1:
            return on_rows(*rows, **shared)
        shapes = on_rows.eval_shape(*rows, **shared)
        return lax.cond(
            used[0],
            lambda: on_rows(*rows, **shared),
            lambda: jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes),
        )

    def run(used: jax.Array, *batches: Tree, **shared: Tree) -> Tree:
        rows = P(DATA_AXIS)
        return jax.shard_map(
            on_each_device, mesh=mesh, in_specs=(rows, rows, P()), out_specs=rows, check_vma=False
        )(used, batches, shared)

    run.__name__ = function.__name__  # For profiles.
    return jax.jit(run, compiler_options=compiler_options(mesh))
