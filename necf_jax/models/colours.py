"""What `strided` does for a raw photo around its filter bank: weighing the colours, and keeping defects.

Every band mixes all four colours of a mosaic. So no gain of a band can keep the noise of a dim colour, or the
texture of a sharp one, from drowning the pattern in the others. And the bank mutes a hot or dead pixel, since
that fills all bands at once. One small layer, which sees each colour's level and spread, makes up for both.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.models.gating import smoothed
from necf_jax.ops.convolution import Layers
from necf_jax.ops.sharding import on_any_mesh

# For each colour of a mosaic, which pixels of a 4×4 cell have it.
COLOURS = np.arange(4)[:, None] == np.tile(np.arange(4).reshape(2, 2), (2, 2)).ravel()
_SIGNS = [[1, 1], [1, -1]], [[1, -1], [1, 1]], [[1, -1], [1, -1]]
# The differences between each colour's four pixels in a cell: across, down and diagonally.
_DIFFERENCES = np.vstack([COLOURS * np.outer(*np.repeat(signs, 2, 1)).ravel() for signs in _SIGNS]).T
# How two colours lie to each other: the same, in one row, in one column or diagonally.
_RELATIONS = np.arange(4)[:, None] ^ np.arange(4)
# Where a pixel begins to count as a defect, and where it counts fully. First by its detail over its colour's
# spread: that is about 6 and 20 deviations of the noise, since a defect raises the spread itself. Then by its
# share of its cell's energy, which for an edge or a star is small.
DEFECT_SIZES, DEFECT_SHARES = (4.5, 6.5), (0.5, 0.8)


def mixed(x: Array, matrix: Array | np.ndarray) -> Array:
    return jnp.matmul(x, matrix.astype(np.float32), precision="highest")


def colour_weights(module: nn.Module, width: int) -> dict[str, Array]:
    """Declare the layer's weights as parameters of `module`. All colours share them, so phases are alike."""

    def learnt(name: str, deviation: float, *shape: int) -> Array:
        return module.param(f"colour_{name}", nn.initializers.normal(deviation), shape)

    spread, tint = learnt("kernel_0", 0.3, 2, 4, width)[:, _RELATIONS].reshape(2, 4, 4 * width)
    context = jnp.tile(learnt("context", 0.2, 4, width), 4)
    spread = 3 * (spread - spread.mean(0)) + context[0] / 4  # The spreads' mean is context too.
    last = jnp.eye(4, dtype="f4")[:, None, None] * learnt("kernel_1", 0.01, width, 4)[..., None]
    return {
        "first": jnp.concatenate([spread, 1.5 * tint, context[1:]]),
        "bias": jnp.tile(learnt("bias", 0.1, width), 4),
        "last": last.reshape(4 * width, 16),
    }


@on_any_mesh
@jax.named_scope("colour_spread")
def log_spread(logs: Float[Array, "b h w 16"]) -> Float[Array, "b h w 4"]:
    """The logarithm of how much each colour's pixels differ within a cell, on the scale of the detail."""
    spread = mixed(jnp.abs(mixed(logs, _DIFFERENCES)), np.tile(8 * np.eye(4), (3, 1)))
    return jnp.log(smoothed(spread, (1, 2, 1)) + 0.1)


def with_colours(
    bank: Callable[..., Array], weights: dict[str, Any], layers: Layers, detail: Array, inputs: Array
) -> Array:
    """`bank` of the weighted detail. `inputs` are each colour's `log_spread` and tint, then the context."""
    own = weights["colours"]
    with jax.named_scope("colour_weights"):
        hidden = jax.nn.relu(mixed(inputs, own["first"]) + own["bias"])
        gains = cpu_barrier(4 * jax.nn.sigmoid(mixed(hidden, own["last"]) - 1.1))
        before, after, hot, dark = jnp.split(mixed(gains, np.kron(np.eye(4), COLOURS)), 4, -1)
        size = jnp.abs(detail) * mixed(jnp.exp(-inputs[..., :4]), COLOURS)
        share = jnp.square(detail) / (mixed(jnp.square(detail), np.ones((16, 16))) + 1)
        is_defect = _ramp(size, *DEFECT_SIZES) * _ramp(share, *DEFECT_SHARES)
        defects = cpu_barrier(is_defect * jnp.where(detail > 0, hot, -dark))
    after_again, defects_again = layers.saved(after), layers.saved(defects)
    return bank(weights, layers, before * detail, inputs[..., 8:]) * after_again() + defects_again()


def _ramp(x: Array, start: float, end: float) -> Array:
    return jnp.clip((x - start) / (end - start), 0, 1)
