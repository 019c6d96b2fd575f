"""What `compact` and `strided` share: a frame of linear filters, and a U-Net that gives each band a gain."""

from collections.abc import Sequence
from itertools import pairwise

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.arguments import plain
from necf_jax.errors import InputError
from necf_jax.ops.conv import folding
from necf_jax.ops.conv.layers import conv_stack
from necf_jax.ops.placement import on_tpu


def check_channels(architecture: str, channels: int) -> None:
    if type(plain(channels)) is not int or channels not in (1, 3):
        raise InputError(f"{architecture} cannot take {channels!r} channels. Choose 1 (raw) or 3 (RGB).")


def cosine_frame(support: int, cell: int) -> tuple[Float[np.ndarray, "3 3 pixels bands"], np.ndarray]:
    """The tapered DCT basis of `support` pixels a side, as kernels over cells, from low to high frequency.

    Each band's frequency, in cycles a pixel, comes with it.
    """
    positions = (np.arange(support) + 0.5) * np.pi / support
    waves = np.cos(np.arange(support)[:, None] * positions) * np.sqrt(np.sin(positions))
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    waves = np.pad(waves, ((0, 0), ((3 * cell - support) // 2,) * 2))
    order = sorted(np.ndindex(support, support), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)
    filters = np.stack([np.outer(waves[down], waves[across]) for down, across in order], axis=-1)
    kernels = filters.reshape(3, cell, 3, cell, -1).swapaxes(1, 2).reshape(3, 3, cell**2, -1)
    return kernels.astype(np.float32), np.hypot(*np.transpose(order)).astype(np.float32) / (2 * support)


def learnt_filters(module: nn.Module, name: str, start: np.ndarray, support: int) -> Array:
    """Kept as a matrix with entries of order 1, so that optimisers move it gently and entry by entry."""
    matrix = module.param(name, lambda _: jnp.asarray(support * start.reshape(-1, start.shape[-1])))
    return matrix.reshape(start.shape) / support


def gain_logits(
    module: nn.Module,
    bands: Float[Array, "b h w bands"],
    context: Float[Array, "b h w 4"],
    width: int,
    coarse_widths: Sequence[int],
) -> Float[Array, "b h w bands"]:
    """A U-Net of `module`'s weights: three layers at this resolution, and the others at half of it."""

    def stack(name: str, x: Array, widths: Sequence[int], last_scale: float = 1.0) -> Array:
        kernels, biases = [], []
        for index, (inputs, outputs) in enumerate(pairwise([x.shape[-1], *widths])):
            scale = last_scale if index == len(widths) - 1 else 1.0
            start = nn.initializers.normal(scale * (2 / (9 * inputs)) ** 0.5)
            kernels.append(module.param(f"{name}_kernel_{index}", start, (3, 3, inputs, outputs)))
            biases.append(module.param(f"{name}_bias_{index}", nn.initializers.zeros, (outputs,)))
        return conv_stack(x, kernels, biases, precision=module.precision)

    mixing = module.param("context", nn.initializers.normal(0.2), (context.shape[-1], width))
    fine = stack("encoder", bands * lax.rsqrt(jnp.abs(bands) + 0.2), [width])
    fine = jax.nn.relu(fine + _mixed(context, mixing))
    coarse = stack("middle", _pooled(fine), [*coarse_widths, width])
    return stack("decoder", _merged(fine, coarse), [width, bands.shape[-1]], last_scale=0.1)


@on_tpu(folding.mixed)
def _mixed(x: Float[Array, "b h w i"], matrix: Float[Array, "i o"]) -> Float[Array, "b h w o"]:
    first, *others = (x[..., i : i + 1] * row for i, row in enumerate(matrix))
    return sum(others, first)


def for_each_band(x: Float[Array, "b h w 1"], bands: int) -> Float[Array, "b h w bands"]:
    by_product = on_tpu(lambda x: folding.mixed(x, jnp.ones((1, bands), x.dtype)))
    return by_product(lambda x: jnp.broadcast_to(x, (*x.shape[:3], bands)))(x)


def _in_blocks(x: Float[Array, "b h w c"]) -> Float[Array, "b h//2 2 w//2 2 c"]:
    batch, height, width, channels = x.shape
    return x.reshape(batch, height // 2, 2, width // 2, 2, channels)


@on_tpu(folding.pooled)
def _pooled(fine: Float[Array, "b h w c"]) -> Float[Array, "b h//2 w//2 c"]:
    blocks = _in_blocks(fine)
    first, *others = (blocks[:, :, row, :, column] for row in (0, 1) for column in (0, 1))
    return sum(others, first) / 4


@on_tpu(folding.merged)
def _merged(fine: Float[Array, "b h w c"], coarse: Float[Array, "b h//2 w//2 c"]) -> Float[Array, "b h w c"]:
    return (_in_blocks(fine) + coarse[:, :, None, :, None]).reshape(fine.shape)
