"""The shipped networks: the learnt Wiener filter of `compact`, on cells of 4×4 pixels.

Every layer has a quarter as many places to visit, so this takes half the time with wider layers.
"""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.errors import InputError
from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.models import gating
from necf_jax.models.colours import COLOURS, colour_weights, log_spread, mixed, with_colours
from necf_jax.models.gating import DARKEST, extended, smoothed
from necf_jax.ops.convolution import Layers, run_unet
from necf_jax.ops.images import cut_to, extended_to, from_large_cells, to_large_cells
from necf_jax.ops.sharding import on_any_mesh

STRIDE = 4
SUPPORT = 8  # The pixels a side of each band's filter at the start. It may grow to 3×3 cells.
BANDS = SUPPORT**2
FLOOR = 0.05  # Of the bands' variance, about that of rounding to 8 bits.
# For each pixel of a cell, along one axis: the weights of the cell before, its own and the one after.
_INTERPOLATION = np.maximum(
    1 - abs((np.arange(STRIDE) - 1.5) / STRIDE - np.arange(-1, 2)[:, None]), 0, dtype="f4"
)


class Strided(nn.Module):
    """Maps normalised images to the expected value of their PRNU, in units of its deviation.

    Attributes:
        channels: 1 for raw photos, Bayer in any phase or monochrome; 3 for processed RGB.
        depth: convolutions at an eighth of the resolution. There are three more at a quarter.
        width: channels at a quarter of the resolution.
        coarse_width: channels at an eighth.
        precision: of the U-Net's operands: float32, tf32 or bfloat16. The linear filters are float32.
        colour_width: hidden units of the layer that weighs a raw photo's colours and keeps its defects.
            With 0 there is none.
    """

    channels: int = 1
    depth: int = 4
    width: int = 48
    coarse_width: int = 64
    precision: str = "float32"
    colour_width: int = field(default=0, kw_only=True)

    architecture: ClassVar[str] = "strided"
    estimates_k: ClassVar[bool] = True
    multiple: ClassVar[int] = STRIDE
    _coarsest_stride: ClassVar[int] = 2 * STRIDE

    def __post_init__(self) -> None:
        gating.check_channels(self.architecture, self.channels)
        if self.colour_width and self.channels != 1:
            raise InputError("colour_width weighs the colours of a mosaic. With 3 channels, leave it at 0.")
        super().__post_init__()

    @property
    def halo(self) -> int:
        """Two cells for the detail, one for pooling and each fine layer, and two for each coarse layer."""
        return STRIDE * (2 + 5 + 1 + 2 * self.depth)

    @nn.compact
    def __call__(self, images: Float[Array, "b h w c"], train: bool = False) -> Float[Array, "b h w"]:
        raw = self.channels == 1
        frame, frequencies = gating.cosine_frame(SUPPORT, STRIDE)
        tilt = np.minimum((frequencies + 0.02) / 0.25, 1)  # Scenes are strongest at low frequencies.
        # The untrained output is fainter than the best. If it were stronger, training would shut every band.
        scale, back = 0.6 if raw else 0.15, gating.reversed_frame(frame)
        weights = {
            "analysis": gating.learnt_filters(self, "analysis", frame, SUPPORT) * tilt,
            **gating.gate_weights(self, BANDS, self.width, [self.coarse_width] * (self.depth - 1)),
            "synthesis": scale * gating.learnt_filters(self, "synthesis", back, SUPPORT),
        }
        cells = (_raw_cells if raw else _processed_cells)(extended_to(images, 2 * STRIDE, STRIDE))
        context = jnp.stack([cells.brightness, cells.colourfulness, jnp.minimum(cells.peak, 1) ** 6], -1)
        bank: Callable[..., Array] = partial(_filter_bank, self.precision)
        if self.colour_width and cells.logs is not None and cells.tint is not None:
            weights["colours"], bank = colour_weights(self, self.colour_width), partial(with_colours, bank)
            context = jnp.concatenate([log_spread(cells.logs), cells.tint, context], -1)
        found = run_unet(bank, (cells.detail, cpu_barrier(context)), weights)
        return cut_to(from_large_cells(found), *images.shape[1:3])


def _filter_bank(
    precision: str, weights: dict[str, Any], layers: Layers, detail: Array, context: Array
) -> Array:
    context_again = layers.saved(context)
    bands = gating.filtered(layers, detail, weights["analysis"])
    variance = cpu_barrier(1.5 * jnp.square(jnp.abs(bands).mean(-1, keepdims=True)) + FLOOR)
    bands *= gating.for_each_band(cpu_barrier(lax.rsqrt(variance)), BANDS)
    given, busyness = context_again(), jnp.log(variance) / 2 - 0.5
    context = cpu_barrier(jnp.concatenate([given[..., :1], busyness, given[..., 1:]], -1))
    bands_again = layers.saved(bands)
    gains = jax.nn.sigmoid(gating.gain_logits(weights, layers, bands, context, precision) - 3.4)
    return gating.filtered(layers, bands_again() * gains, weights["synthesis"])


class _Cells(NamedTuple):
    """The network's inputs for each 4×4 cell, from fixed filters. All are of order 1, as is sensor noise."""

    detail: Float[Array, "b h w 16"]
    brightness: Float[Array, "b h w"]
    colourfulness: Float[Array, "b h w"]
    peak: Float[Array, "b h w"]
    logs: Float[Array, "b h w 16"] | None = None  # Of a raw photo, as is the next.
    tint: Float[Array, "b h w 4"] | None = None  # The logarithm of each colour's level over the cell's.


@on_any_mesh
@jax.named_scope("detail")
def _raw_cells(images: Float[Array, "b H W 1"]) -> _Cells:
    """A raw photo's input comes from its logarithm, in which the pattern is simply added to the scene."""
    logs = cpu_barrier(to_large_cells(jnp.log(jnp.maximum(images[..., 0], 0) + DARKEST)))
    means = smoothed(mixed(logs, COLOURS.T / 4), (1, 2, 1))
    level = means.mean(-1)
    tint = means - level[..., None]
    colourfulness = jnp.log(jnp.square(tint).mean(-1) + 1e-4) / 3 + 2
    detail = 50 * (logs - _interpolated(means))
    return _Cells(detail, (level + 2) / 1.5, colourfulness, jnp.exp(logs.max(-1)), logs, tint)


@on_any_mesh
@jax.named_scope("detail")
def _processed_cells(images: Float[Array, "b H W 3"]) -> _Cells:
    """A processed photo's detail comes from its luminance. Its colours hold no pattern, only context."""
    red, green, blue = (images[..., channel] for channel in range(3))
    luma = cpu_barrier(to_large_cells(0.3 * red + 0.59 * green + 0.11 * blue))
    means = smoothed(luma.mean(-1, keepdims=True), (1, 2, 1))
    batch, height, width, _ = images.shape
    # Unlike a mean, a sum of slices fuses with what made the images, which then are never written out.
    first, *others = (lax.slice_in_dim(images, row, None, STRIDE, axis=1) for row in range(STRIDE))
    rows = cpu_barrier(sum(others, first)).reshape(batch, height // STRIDE, width // STRIDE, 3 * STRIDE)
    colour = mixed(rows, np.tile(np.eye(3), (STRIDE, 1)) / STRIDE**2)
    red, green, blue = (colour[..., channel] for channel in range(3))
    colourfulness = 4 * jnp.sqrt(jnp.square(green - (red + blue) / 2) + jnp.square(red - blue) / 2 + 1e-6)
    brightness = jnp.log(jnp.maximum(means[..., 0], 0) + 0.03) + 1
    return _Cells(100 * (luma - _interpolated(means)), brightness, colourfulness, colour.max(-1))


def _interpolated(means: Float[Array, "b h w c"]) -> Float[Array, "b h w 16"]:
    """Interpolate bilinearly from the middle of each cell to every pixel, for each colour apart."""
    padded = extended(extended(means, 1, 1, 1), 2, 1, 1)
    spread = padded if means.shape[-1] == 1 else mixed(padded, COLOURS)
    for axis, weights in ((1, _INTERPOLATION.repeat(STRIDE, 1)), (2, np.tile(_INTERPOLATION, STRIDE))):
        first, *others = (
            lax.slice_in_dim(spread, at, at + means.shape[axis], axis=axis) * weights[at] for at in range(3)
        )
        spread = sum(others, first)
    return spread
