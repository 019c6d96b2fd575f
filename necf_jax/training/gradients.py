"""The exact gradient of one device's share of the loss, holding one micro-batch's activations at a time.

Losses that compare crops need every residual of the global batch at once, but none of the activations
behind them. So a batch that does not fit is passed twice. The first pass keeps residuals alone, and gives
those losses' gradient with respect to them. The second takes each micro-batch forward and backward, with that
gradient added to those of its own losses. With no such loss, or one micro-batch, there is no first pass.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from ml_collections import ConfigDict

from necf_jax.dataset.catalogue import from_codes
from necf_jax.models.network import Forward
from necf_jax.training.objective import Batch, compares_crops, joint_losses, separate_losses

Tree = Any
Sums = dict[str, Array]


def micro_batch_size(local_size: int, limit: int) -> int:
    """The largest size up to `limit` that divides a device's share of the batch."""
    return max(size for size in range(1, min(local_size, limit) + 1) if local_size % size == 0)


def local_gradients(
    network: nn.Module, config: ConfigDict, params: Tree, stats: Tree, batch: Batch, axis_name: str | None
) -> tuple[Tree, Tree, Sums]:
    """Gradients, new batch statistics and metrics, each summed over this device's examples."""
    runnable, local_size = Forward.of(network, config.precision), len(batch["image"])
    size = micro_batch_size(local_size, config.micro_batch_size)

    def forward(params: Tree, part: Batch) -> tuple[Float[Array, "batch height width"], Tree]:
        # From the micro-batch's place in the run, so that both passes and a resumed run draw the same.
        key = jax.random.fold_in(jax.random.key(config.seed), part["number"][0]) if "number" in part else None
        return runnable.apply({"params": params, **stats}, from_codes(part["image"]), train=True, key=key)

    def compare(residuals: Array) -> tuple[Array, Sums]:
        sums = jax.tree.map(jnp.sum, joint_losses(residuals, batch, config, axis_name))
        return sums["loss"], sums

    def backward(part: Batch) -> tuple[Tree, Tree, Sums]:
        def loss(params: Tree) -> tuple[Array, tuple[Tree, Sums]]:
            residuals, new_stats = forward(params, part)
            sums = jax.tree.map(jnp.sum, separate_losses(residuals, part, config))
            if compares_crops(config) and size == local_size:
                sums = _merge(sums, compare(residuals)[1])
            pull = (residuals * part["joint_gradient"]).sum() if "joint_gradient" in part else 0
            return sums["loss"] + pull, (new_stats, sums)

        gradients, (new_stats, sums) = jax.grad(loss, has_aux=True)(params)
        return gradients, jax.tree.map(lambda value: value * size, new_stats), sums

    if size == local_size:
        return backward(batch)
    parts = jax.tree.map(lambda array: array.reshape(-1, size, *array.shape[1:]), batch)
    if not compares_crops(config):
        return _accumulate(backward, parts)
    residuals = lax.map(lambda part: forward(params, part)[0], parts)
    gradient, joint = jax.grad(compare, has_aux=True)(residuals.reshape(local_size, *residuals.shape[2:]))
    parts["joint_gradient"] = gradient.reshape(residuals.shape)
    gradients, new_stats, sums = _accumulate(backward, parts)
    return gradients, new_stats, _merge(sums, joint)


def _merge(first: Sums, second: Sums) -> Sums:
    return first | second | {"loss": first["loss"] + second["loss"]}


def _accumulate(function: Callable[[Batch], Tree], parts: Batch) -> Tree:
    """The sum of `function` over the leading axis of `parts`, one at a time."""
    function = jax.jit(function)  # Traced once, for the shapes and for the loop.
    shapes = jax.eval_shape(function, jax.tree.map(lambda array: array[0], parts))
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return lax.scan(lambda total, part: (jax.tree.map(jnp.add, total, function(part)), None), zeros, parts)[0]
