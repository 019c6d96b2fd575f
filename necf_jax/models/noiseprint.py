"""The paper's second baseline: Noiseprint (Cozzolino and Verdoliva, 2020)."""

from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array, Float

from necf_jax.models.dncnn import dncnn_layers


class Noiseprint(nn.Module):
    """Maps grey images on a scale of 0 to 1 to their noiseprints.

    Its authors trained it to bring out what the cameras of one model share, so it tells models apart better
    than sensors. Their weights are for non-profit use, and are not included: `load_model` reads your copy.
    The attributes are those of `DnCNN`, with the shape of those weights for their defaults.
    """

    depth: int = 17
    width: int = 64
    batch_norm: bool = True
    precision: str = "float32"
    axis_name: str | None = None

    architecture: ClassVar[str] = "noiseprint"

    @property
    def halo(self) -> int:
        return self.depth

    @nn.compact
    def __call__(self, images: Float[Array, "b h w 1"], train: bool = False) -> Float[Array, "b h w"]:
        sizes = [1, *[self.width] * (self.depth - 1), 1]
        return dncnn_layers(self, images * (255 / 256), sizes, train)[..., 0]  # It learnt on bytes over 256.
