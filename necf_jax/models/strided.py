"""The learnt Wiener filter of `compact`, on cells of 4×4 pixels.

Every layer has a quarter as many places to visit, so this takes half the time with wider layers.
"""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.models import gating
from necf_jax.models.detail import DARKEST, extended, smoothed
from necf_jax.ops.conv.layers import conv3x3
from necf_jax.ops.placement import cpu_barrier

CELL = 4
SUPPORT = 8  # The pixels a side of each band's filter at the start. It may grow to 3×3 cells.
BANDS = SUPPORT**2
FLOOR = 0.05  # Of the bands' variance, about that of rounding to 8 bits.
# For each pixel of a cell, along one axis: the weights of the cell before, its own and the one after.
_INTERPOLATION = np.maximum(
    1 - abs((np.arange(CELL) - 1.5) / CELL - np.arange(-1, 2)[:, None]), 0, dtype="f4"
)
_PIXEL_COLOURS = np.tile(np.arange(4).reshape(2, 2), (2, 2)).ravel()


class Strided(nn.Module):
    """Maps normalised images to the expected value of their PRNU, in units of its deviation.

    Attributes:
        channels: 1 for raw photos, Bayer in any phase or monochrome; 3 for processed RGB.
        depth: convolutions at an eighth of the resolution. There are three more at a quarter.
        width: channels at a quarter of the resolution.
        coarse_width: channels at an eighth.
        precision: of the U-Net's operands: float32, tf32 or bfloat16. The linear filters are float32.
    """

    channels: int = 1
    depth: int = 4
    width: int = 48
    coarse_width: int = 64
    precision: str = "float32"

    architecture: ClassVar[str] = "strided"
    estimates_k: ClassVar[bool] = True
    multiple: ClassVar[int] = 2 * CELL

    def __post_init__(self) -> None:
        gating.check_channels(self.architecture, self.channels)
        super().__post_init__()

    @property
    def halo(self) -> int:
        """Two cells for the detail, one for pooling and each fine layer, and two for each coarse layer."""
        return CELL * (2 + 5 + 1 + 2 * self.depth)

    @nn.compact
    def __call__(self, images: Float[Array, "b h w c"], train: bool = False) -> Float[Array, "b h w"]:
        raw = self.channels == 1
        cells = _raw_cells(images) if raw else _processed_cells(images)
        frame, frequencies = gating.cosine_frame(SUPPORT, CELL)
        tilt = np.minimum((frequencies + 0.02) / 0.25, 1)  # Scenes are strongest at low frequencies.
        bands = conv3x3(cells.detail, gating.learnt_filters(self, "analysis", frame, SUPPORT) * tilt)
        variance = cpu_barrier(1.5 * jnp.square(jnp.abs(bands).mean(-1, keepdims=True)) + FLOOR)
        bands *= gating.for_each_band(cpu_barrier(lax.rsqrt(variance)), BANDS)

        busyness, saturation = jnp.log(variance[..., 0]) / 2 - 0.5, jnp.minimum(cells.peak, 1) ** 6
        context = cpu_barrier(jnp.stack([cells.brightness, busyness, cells.colourfulness, saturation], -1))
        coarse_widths = [self.coarse_width] * (self.depth - 1)
        gains = jax.nn.sigmoid(gating.gain_logits(self, bands, context, self.width, coarse_widths) - 3.4)
        # The untrained output is fainter than the best. If it were stronger, training would shut every band.
        scale = 0.6 if raw else 0.15
        synthesis = gating.learnt_filters(self, "synthesis", frame[::-1, ::-1].swapaxes(2, 3), SUPPORT)
        return _from_cells(conv3x3(bands * gains, scale * synthesis))


class _Cells(NamedTuple):
    """The fixed first step. Sensor noise in `detail` is of order 1, and so are the others."""

    detail: Float[Array, "b h w 16"]
    brightness: Float[Array, "b h w"]
    colourfulness: Float[Array, "b h w"]
    peak: Float[Array, "b h w"]


def _raw_cells(images: Float[Array, "b H W 1"]) -> _Cells:
    """From the logarithm, in which PRNU and a mosaic's colours are both added to the scene."""
    logs = cpu_barrier(_to_cells(jnp.log(jnp.maximum(images[..., 0], 0) + DARKEST)))
    same_colour = _PIXEL_COLOURS[:, None] == _PIXEL_COLOURS
    means = smoothed(_mixed(logs, same_colour / 4), (1, 2, 1))
    level = means.mean(-1)
    colourfulness = jnp.log(jnp.square(means - level[..., None]).mean(-1) + 1e-4) / 3 + 2
    return _Cells(50 * (logs - _interpolated(means)), (level + 2) / 1.5, colourfulness, jnp.exp(logs.max(-1)))


def _processed_cells(images: Float[Array, "b H W 3"]) -> _Cells:
    """From the luminance. A phone leaves no fingerprint in the colours, so they are only context."""
    red, green, blue = (images[..., channel] for channel in range(3))
    luma = cpu_barrier(_to_cells(0.3 * red + 0.59 * green + 0.11 * blue))
    means = smoothed(luma.mean(-1, keepdims=True), (1, 2, 1))
    batch, height, width, _ = images.shape
    rows = cpu_barrier(images.reshape(batch, height // CELL, CELL, 3 * width).mean(2))
    colour = cpu_barrier(rows.reshape(batch, height // CELL, width // CELL, CELL, 3).mean(3))
    red, green, blue = (colour[..., channel] for channel in range(3))
    colourfulness = 4 * jnp.sqrt(jnp.square(green - (red + blue) / 2) + jnp.square(red - blue) / 2 + 1e-6)
    brightness = jnp.log(jnp.maximum(means[..., 0], 0) + 0.03) + 1
    return _Cells(100 * (luma - _interpolated(means)), brightness, colourfulness, colour.max(-1))


def _mixed(x: Array, matrix: np.ndarray) -> Array:
    return jnp.matmul(x, matrix.astype(np.float32), precision="highest")


def _interpolated(means: Float[Array, "b h w c"]) -> Float[Array, "b h w 16"]:
    """From a value at the middle of each cell to one at each of its pixels, bilinearly."""
    for axis, weights in ((1, _INTERPOLATION.repeat(CELL, 1)), (2, np.tile(_INTERPOLATION, CELL))):
        length, padded = means.shape[axis], extended(cpu_barrier(means), axis, 1, 1)
        first, *others = (
            lax.slice_in_dim(padded, at, at + length, axis=axis) * weights[at] for at in range(3)
        )
        means = sum(others, first)
    return means


def _to_cells(plane: Float[Array, "b H W"]) -> Float[Array, "b h w 16"]:
    batch, height, width = plane.shape
    blocks = plane.reshape(batch, height // CELL, CELL, width // CELL, CELL)
    return blocks.swapaxes(2, 3).reshape(batch, height // CELL, width // CELL, CELL**2)


def _from_cells(cells: Float[Array, "b h w 16"]) -> Float[Array, "b H W"]:
    batch, height, width, _ = cells.shape
    blocks = cells.reshape(batch, height, width, CELL, CELL)
    return blocks.swapaxes(2, 3).reshape(batch, CELL * height, CELL * width)
