"""What `compact` and `strided` share: a frame of linear filters, and a U-Net that gives each band a gain."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.errors import InputError, plain
from necf_jax.kernels import tpu_layout
from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.ops.convolution import Layers, check_precision
from necf_jax.ops.sharding import on_tpu

CONTEXT = 4  # Brightness, busyness, colourfulness and nearness to saturation.

DARKEST = 2e-4  # Keeps the logarithm finite at black.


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


def reversed_frame(frame: Float[np.ndarray, "3 3 pixels bands"]) -> Float[np.ndarray, "3 3 bands pixels"]:
    """The transpose of filtering by `frame`, which adds the bands up again."""
    return frame[::-1, ::-1].swapaxes(2, 3)


def learnt_filters(module: nn.Module, name: str, start: np.ndarray, support: int) -> Array:
    """Trainable filters that begin as `start`.

    The parameter is a matrix with entries of order 1, so that optimisers move it gently and entry by entry.
    """
    matrix = module.param(name, lambda _: jnp.asarray(support * start.reshape(-1, start.shape[-1])))
    return matrix.reshape(start.shape) / support


def gate_weights(module: nn.Module, bands: int, width: int, coarse_widths: Sequence[int]) -> dict[str, Any]:
    """Declare the weights of `gain_logits` as parameters of `module`."""

    def stack(name: str, sizes: Sequence[int], last_scale: float = 1.0) -> tuple[list[Array], list[Array]]:
        kernels, biases = [], []
        for index, (inputs, outputs) in enumerate(pairwise(sizes)):
            scale = last_scale if index == len(sizes) - 2 else 1.0
            start = nn.initializers.normal(scale * (2 / (9 * inputs)) ** 0.5)
            kernels.append(module.param(f"{name}_kernel_{index}", start, (3, 3, inputs, outputs)))
            biases.append(module.param(f"{name}_bias_{index}", nn.initializers.zeros, (outputs,)))
        return kernels, biases

    return {
        "context": module.param("context", nn.initializers.normal(0.2), (CONTEXT, width)),
        "encoder": stack("encoder", [bands, width]),
        "middle": stack("middle", [width, *coarse_widths, width]),
        "decoder": stack("decoder", [width, width, bands], last_scale=0.1),
    }


@jax.named_scope("band_gains")
def gain_logits(
    weights: Mapping[str, Any],
    layers: Layers,
    bands: Float[Array, "*places bands"],
    context: Float[Array, "*places 4"],
    precision: str,
) -> Float[Array, "*places bands"]:
    """A U-Net: three layers at this resolution, and the others at half of it."""
    check_precision(precision)
    stack, context_again = partial(layers.stack, precision=precision), layers.saved(context)
    fine = stack(bands * lax.rsqrt(jnp.abs(bands) + 0.2), *weights["encoder"])
    fine = jax.nn.relu(fine + _mixed(context_again(), weights["context"]))
    fine_again = layers.saved(fine)
    coarse = stack(layers.pooled(fine), *weights["middle"])
    return stack(layers.merged(fine_again, coarse), *weights["decoder"])


@jax.named_scope("linear_filters")
def filtered(layers: Layers, x: Array, filters: Float[Array, "3 3 i o"]) -> Array:
    """A convolution without bias or ReLU, always in float32."""
    return layers.stack(x, [filters], [jnp.zeros(filters.shape[-1], filters.dtype)])


@on_tpu(tpu_layout.mixed)
def _mixed(x: Float[Array, "b h w i"], matrix: Float[Array, "i o"]) -> Float[Array, "b h w o"]:
    first, *others = (x[..., i : i + 1] * row for i, row in enumerate(matrix))
    return sum(others, first)


def for_each_band(x: Float[Array, "b h w 1"], bands: int) -> Float[Array, "b h w bands"]:
    by_product = on_tpu(lambda x: tpu_layout.mixed(x, jnp.ones((1, bands), x.dtype)))
    return by_product(lambda x: jnp.broadcast_to(x, (*x.shape[:3], bands)))(x)


def smoothed(x: Array, taps: Sequence[int], period: int = 1) -> Array:
    """A separable filter over axes 1 and 2.

    It pads by repeating the last `period` rows, so that each padded pixel has the Bayer colour that belongs
    there.
    """
    for axis in (1, 2):
        length = x.shape[axis]
        padded = cpu_barrier(extended(x, axis, len(taps) // 2, period))
        shifted = (lax.slice_in_dim(padded, at, at + length, axis=axis) for at in range(len(taps)))
        x = cpu_barrier(sum(tap / sum(taps) * s for tap, s in zip(taps, shifted, strict=True)))
    return x


def extended(x: Array, axis: int, reach: int, period: int) -> Array:
    """Pad an axis by `reach` each side, repeating the outermost `period` entries.

    The edges are written into a padded copy, since the CPU concatenates along an inner axis slowly.
    """
    length = x.shape[axis]
    padded = jnp.pad(x, [(reach, reach) if index == axis else (0, 0) for index in range(x.ndim)])
    for source, target in ((0, 0), (length - period, length + reach)):
        edge = jnp.concatenate(
            [lax.slice_in_dim(x, source, source + period, axis=axis)] * (reach // period), axis
        )
        padded = cpu_barrier(lax.dynamic_update_slice_in_dim(padded, edge, target, axis))
    return padded
