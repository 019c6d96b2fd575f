"""The first shipped networks: a learnt Wiener filter in a learnt, overcomplete frame.

Linear filters split the image's detail into bands. A small sub-pixel U-Net looks at the bands and decides,
for each band at each place, how much of it is sensor noise and how far to trust it. Linear filters put the
weighted bands together again. The U-Net only scales what is in the image, so it cannot invent a pattern: an
even image gives zero. Untrained, the bands are those of a sliding DCT, and the result is the detail over its
local deviation.
"""

from functools import partial
from typing import Any, ClassVar

import flax.linen as nn
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.models import detail, gating
from necf_jax.ops.conv.path import Layers, run_unet
from necf_jax.ops.images import from_cells
from necf_jax.ops.placement import cpu_barrier

BANDS = 32
SUPPORT = 6  # The pixels a side of each band's filter: 3×3 cells.
MAX_GAIN = 4.0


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
        return detail.HALO + 2 * 5 + 4 * self.depth

    @nn.compact
    def __call__(self, images: Float[Array, "b h w c"], train: bool = False) -> Float[Array, "b h w"]:
        raw = self.channels == 1
        values, variance, context = (detail.raw_detail if raw else detail.processed_detail)(images)
        # Scenes drown the lowest frequencies of a raw photo. Processing removes the highest.
        frame = gating.cosine_frame(SUPPORT, 2)[0]
        frame = frame[..., -BANDS:] if raw else frame[..., :BANDS]
        start = np.pad(frame, ((0, 0), (0, 0), (0, values.shape[-1] - 4), (0, 0)))

        weights = {
            "analysis": gating.learnt_filters(self, "analysis", start, SUPPORT),
            **gating.gate_weights(self, BANDS, self.width, [2 * self.width] * (self.depth - 1)),
            "synthesis": gating.learnt_filters(self, "synthesis", gating.reversed_frame(frame), SUPPORT) / 9,
        }
        return from_cells(run_unet(partial(_path, self.precision), (values, variance, context), weights))


def _path(
    precision: str, weights: dict[str, Any], layers: Layers, values: Array, variance: Array, context: Array
) -> Array:
    scale_again, context_again = layers.saved(lax.rsqrt(variance)), layers.saved(context)
    bands = gating.filtered(layers, values, weights["analysis"])
    bands = cpu_barrier(bands * gating.for_each_band(scale_again(), BANDS))
    bands_again = layers.saved(bands)
    logits = gating.gain_logits(weights, layers, bands, context_again(), precision)
    kept = bands_again() * MAX_GAIN * jax.nn.sigmoid(2 * logits - 2.6)
    return gating.filtered(layers, kept, weights["synthesis"])
