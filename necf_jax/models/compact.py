"""The shipped networks: a learnt Wiener filter in a learnt, overcomplete frame.

Linear filters split the image's detail into bands. A small sub-pixel U-Net looks at the bands and decides,
for each band at each place, how much of it is sensor noise and how far to trust it. Linear filters put the
weighted bands together again. The U-Net only scales what is in the image, so it cannot invent a pattern: an
even image gives zero. Untrained, the bands are those of a sliding DCT, and the result is the detail over its
local deviation.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.arguments import plain
from necf_jax.errors import InputError
from necf_jax.models import detail
from necf_jax.ops.conv import folding
from necf_jax.ops.conv.layers import conv3x3, conv_stack
from necf_jax.ops.images import from_cells
from necf_jax.ops.placement import on_tpu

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
        axis_name: unused, as there are no batch statistics; every network takes it.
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
        if type(plain(self.channels)) is not int or self.channels not in (1, 3):
            raise InputError(f"compact cannot take {self.channels!r} channels. Choose 1 (raw) or 3 (RGB).")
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
        frame = cosine_frame()[..., -BANDS:] if raw else cosine_frame()[..., :BANDS]
        analysis = np.pad(frame, ((0, 0), (0, 0), (0, values.shape[-1] - 4), (0, 0)))
        synthesis = frame[::-1, ::-1].swapaxes(2, 3)

        bands = conv3x3(values, self._filters("analysis", analysis)) * _for_each_band(lax.rsqrt(variance))
        logits = self._u_net(bands * lax.rsqrt(jnp.abs(bands) + 0.2), context)
        kept = bands * MAX_GAIN * jax.nn.sigmoid(2 * logits - 2.6)
        return from_cells(conv3x3(kept, self._filters("synthesis", synthesis) / 9))

    def _filters(self, name: str, start: np.ndarray) -> Array:
        """Kept as a matrix with entries of order 1, so that optimisers move it gently and entry by entry."""
        matrix = self.param(name, lambda _: jnp.asarray(SUPPORT * start.reshape(-1, start.shape[-1])))
        return matrix.reshape(start.shape) / SUPPORT

    def _u_net(self, bands: Float[Array, "b h w 32"], context: Array) -> Float[Array, "b h w 32"]:
        mixing = self.param("context", nn.initializers.normal(0.2), (context.shape[-1], self.width))
        fine = self._stack("encoder", bands, [self.width])
        fine = jax.nn.relu(fine + _mixed(context, mixing))
        coarse = self._stack("middle", _pooled(fine), [2 * self.width] * (self.depth - 1) + [self.width])
        return self._stack("decoder", _merged(fine, coarse), [self.width, BANDS], last_scale=0.1)

    def _stack(self, name: str, x: Array, widths: Sequence[int], last_scale: float = 1.0) -> Array:
        kernels, biases = [], []
        for index, (inputs, outputs) in enumerate(pairwise([x.shape[-1], *widths])):
            scale = last_scale if index == len(widths) - 1 else 1.0
            start = nn.initializers.normal(scale * (2 / (9 * inputs)) ** 0.5)
            kernels.append(self.param(f"{name}_kernel_{index}", start, (3, 3, inputs, outputs)))
            biases.append(self.param(f"{name}_bias_{index}", nn.initializers.zeros, (outputs,)))
        return conv_stack(x, kernels, biases, precision=self.precision)


@on_tpu(folding.mixed)
def _mixed(x: Float[Array, "b h w i"], matrix: Float[Array, "i o"]) -> Float[Array, "b h w o"]:
    first, *others = (x[..., i : i + 1] * row for i, row in enumerate(matrix))
    return sum(others, first)


@on_tpu(lambda x: folding.mixed(x, jnp.ones((1, BANDS), x.dtype)))
def _for_each_band(x: Float[Array, "b h w 1"]) -> Float[Array, "b h w 32"]:
    return jnp.broadcast_to(x, (*x.shape[:3], BANDS))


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


def cosine_frame() -> Float[np.ndarray, "3 3 4 36"]:
    """The tapered 6×6 DCT basis, from low to high frequency, as kernels over 2×2 cells."""
    positions = (np.arange(SUPPORT) + 0.5) * np.pi / SUPPORT
    waves = np.cos(np.arange(SUPPORT)[:, None] * positions) * np.sqrt(np.sin(positions))
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    order = sorted(np.ndindex(SUPPORT, SUPPORT), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)
    filters = np.stack([np.outer(waves[down], waves[across]) for down, across in order], axis=-1)
    return filters.reshape(3, 2, 3, 2, -1).swapaxes(1, 2).reshape(3, 3, 4, -1).astype(np.float32)
