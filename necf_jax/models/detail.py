"""The fixed first step of the compact networks: an image's fine detail, and what its surroundings are like.

Everything here is float32, and at half the resolution: one position for each 2×2 cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.images import to_cells
from necf_jax.ops.placement import cpu_barrier

HALO = 10  # Pixels of context each side.
DARKEST = 2e-4  # Keeps the logarithm finite at black.


class Detail(NamedTuple):
    values: Float[Array, "b h w c"]
    """The cell's four pixels less their surroundings, then any colour detail. Sensor noise is of order 1."""
    variance: Float[Array, "b h w 1"]
    """Of those four, over 3×3 cells."""
    context: Float[Array, "b h w 4"]
    """Brightness, busyness, colourfulness and nearness to saturation, each of order 1."""


def raw_detail(images: Float[Array, "b H W 1"]) -> Detail:
    """Detail of the logarithm, in which PRNU and a mosaic's colours are both added to the scene."""
    logs = jnp.log(jnp.maximum(images[..., 0], 0) + DARKEST)
    smooth = smoothed(logs, (1, 4, 6, 4, 1), period=2)
    fine = to_cells(logs - smooth)
    mosaic = smoothed(fine, (1, 3, 4, 4, 4, 3, 1))
    mosaic -= mosaic.mean(-1, keepdims=True)
    values = 50 * (fine - mosaic)
    brightness = (to_cells(smooth).mean(-1) + 2) / 1.5
    colourfulness = jnp.log(jnp.square(mosaic).mean(-1) + 1e-4) / 3 + 2
    return _with_context(values, 0.05, brightness, colourfulness, images[..., 0])


def processed_detail(images: Float[Array, "b H W 3"]) -> Detail:
    """Detail of the luminance, down to the lower frequencies at which PRNU outlasts denoising and JPEG."""
    red, green, blue = (images[..., channel] for channel in range(3))
    luma = 0.3 * red + 0.59 * green + 0.11 * blue
    smooth = smoothed(luma, (1, 3, 5, 6, 5, 3, 1))
    chroma = jnp.stack([to_cells(c).mean(-1) for c in (green - (red + blue) / 2, 0.7 * (red - blue))], -1)
    colour = smoothed(chroma, (1, 2, 1))
    values = 100 * jnp.concatenate([to_cells(luma - smooth), chroma - colour], -1)
    brightness = jnp.log(jnp.maximum(to_cells(smooth).mean(-1), 0) + 0.03) + 1
    colourfulness = 4 * jnp.sqrt(jnp.square(colour).sum(-1) + 1e-6)
    return _with_context(values, 0.1, brightness, colourfulness, jnp.maximum(jnp.maximum(red, green), blue))


def _with_context(
    values: Array, floor: float, brightness: Array, colourfulness: Array, peak: Array
) -> Detail:
    variance = smoothed(jnp.square(values[..., :4]).mean(-1), (1, 2, 1)) + floor
    saturation = jnp.minimum(jnp.maximum(to_cells(peak).max(-1), 0), 1) ** 6
    context = jnp.stack([brightness, jnp.log(variance) / 2 - 0.5, colourfulness, saturation], -1)
    return Detail(*map(cpu_barrier, (values, variance[..., None], context)))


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
    """The rims are written into a padded copy, since the CPU concatenates along an inner axis slowly."""
    length = x.shape[axis]
    padded = jnp.pad(x, [(reach, reach) if index == axis else (0, 0) for index in range(x.ndim)])
    for source, target in ((0, 0), (length - period, length + reach)):
        rim = jnp.concatenate(
            [lax.slice_in_dim(x, source, source + period, axis=axis)] * (reach // period), axis
        )
        padded = cpu_barrier(lax.dynamic_update_slice_in_dim(padded, rim, target, axis))
    return padded
