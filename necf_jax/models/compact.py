"""The first shipped networks: a learnt Wiener filter in a learnt, overcomplete frame.

Linear filters split the image's detail into bands. A small sub-pixel U-Net looks at the bands and decides,
for each band at each place, how much of it is sensor noise and how far to trust it. Linear filters put the
weighted bands together again. The U-Net only scales what is in the image, so it cannot invent a pattern: an
even image gives zero. Untrained, the bands are those of a sliding DCT, and the result is the detail over its
local deviation.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.models import gating
from necf_jax.models.gating import DARKEST, smoothed
from necf_jax.ops.convolution import Layers, run_unet
from necf_jax.ops.images import from_cells, to_cells

BANDS = 32
SUPPORT = 6  # The pixels a side of each band's filter: 3×3 cells.
MAX_GAIN = 4.0
HALO = 10  # The pixels of context that `Detail` needs on each side.


class Compact(nn.Module):
    """Maps normalised images to the expected value of their PRNU, in units of its deviation.

    Attributes:
        channels: 1 for raw photos, Bayer in any phase or monochrome; 3 for processed RGB.
        depth: convolutions at a quarter of the resolution. There are three more at half.
        width: channels at half the resolution. There are twice as many at a quarter.
        precision: of the U-Net's operands: float32, tf32 or bfloat16. The linear filters are float32.
        axis_name: has no effect, since there are no batch statistics.
    """

    channels: int = 1
    depth: int = 4
    width: int = 32
    precision: str = "float32"
    axis_name: str | None = None

    architecture: ClassVar[str] = "compact"
    estimates_k: ClassVar[bool] = True
    multiple: ClassVar[int] = 4

    def __post_init__(self) -> None:
        gating.check_channels(self.architecture, self.channels)
        super().__post_init__()

    @property
    def halo(self) -> int:
        """Pixels of context that an output needs on each side: 2 a layer at half size, 4 at a quarter."""
        return HALO + 2 * 5 + 4 * self.depth

    @nn.compact
    def __call__(self, images: Float[Array, "b h w c"], train: bool = False) -> Float[Array, "b h w"]:
        raw = self.channels == 1
        values, variance, context = (_raw_detail if raw else _processed_detail)(images)
        # Scenes drown the lowest frequencies of a raw photo. Processing removes the highest.
        frame = gating.cosine_frame(SUPPORT, 2)[0]
        frame = frame[..., -BANDS:] if raw else frame[..., :BANDS]
        start = np.pad(frame, ((0, 0), (0, 0), (0, values.shape[-1] - 4), (0, 0)))

        weights = {
            "analysis": gating.learnt_filters(self, "analysis", start, SUPPORT),
            **gating.gate_weights(self, BANDS, self.width, [2 * self.width] * (self.depth - 1)),
            "synthesis": gating.learnt_filters(self, "synthesis", gating.reversed_frame(frame), SUPPORT) / 9,
        }
        return from_cells(
            run_unet(partial(_filter_bank, self.precision), (values, variance, context), weights)
        )


def _filter_bank(
    precision: str, weights: dict[str, Any], layers: Layers, values: Array, variance: Array, context: Array
) -> Array:
    scale_again, context_again = layers.saved(lax.rsqrt(variance)), layers.saved(context)
    bands = gating.filtered(layers, values, weights["analysis"])
    bands = cpu_barrier(bands * gating.for_each_band(scale_again(), BANDS))
    bands_again = layers.saved(bands)
    logits = gating.gain_logits(weights, layers, bands, context_again(), precision)
    kept = bands_again() * MAX_GAIN * jax.nn.sigmoid(2 * logits - 2.6)
    return gating.filtered(layers, kept, weights["synthesis"])


class Detail(NamedTuple):
    """The network's inputs for each 2×2 cell, from fixed filters in float32."""

    values: Float[Array, "b h w c"]
    """The cell's four pixels less their surroundings, then any colour detail. Sensor noise is of order 1."""
    variance: Float[Array, "b h w 1"]
    """Of those four, over 3×3 cells."""
    context: Float[Array, "b h w 4"]
    """Brightness, busyness, colourfulness and nearness to saturation, each of order 1."""


@jax.named_scope("detail")
def _raw_detail(images: Float[Array, "b H W 1"]) -> Detail:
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


@jax.named_scope("detail")
def _processed_detail(images: Float[Array, "b H W 3"]) -> Detail:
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
