"""The paper's network, DnCNN (Zhang et al., 2017), and Noiseprint (Cozzolino and Verdoliva, 2020)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.convolution import conv_stack
from necf_jax.ops.images import from_cells, to_cells

NOISE_LEVEL = 5 / 255
MOMENTUM = 0.9
EPSILON = 1e-5


class DnCNN(nn.Module):
    """Maps images on a scale of 0 to 1 to their noise residuals on a scale of 0 to 255.

    The defaults are the shape of the authors' released network, the DN of the paper's Eq. 5.

    Attributes:
        depth: 3×3 convolutions, with ReLU between them.
        width: channels of the hidden layers.
        batch_norm: normalise the middle layers, as the paper's figure does. Outside training the running
            statistics are folded into the convolutions, so it costs nothing there.
        subpixel: work on the four 2×2 phases as channels, at half the resolution.
        skip: predict the residual, not the clean image that is then subtracted. A fresh network then starts
            without the scene in its output, and trains from scratch far sooner.
        precision: of the convolutions' operands: float32, tf32 or bfloat16.
        axis_name: the mapped axis over which batch statistics are averaged, if any.
    """

    depth: int = 15
    width: int = 64
    batch_norm: bool = False
    subpixel: bool = True
    skip: bool = False
    precision: str = "float32"
    axis_name: str | None = None

    architecture: ClassVar[str] = "dncnn"
    estimates_k: ClassVar[bool] = False
    multiple: ClassVar[int] = 2
    channels: ClassVar[int] = 1

    @property
    def halo(self) -> int:
        """Pixels of context that an output needs on each side."""
        return 2 * self.depth if self.subpixel else self.depth + self.depth % 2

    @nn.compact
    def __call__(self, images: Float[Array, "b h w 1"], train: bool = False) -> Float[Array, "b h w"]:
        x = to_cells(images[..., 0]) if self.subpixel else images
        sizes = [x.shape[-1] + 1, *[self.width] * (self.depth - 1), x.shape[-1]]
        x = jnp.concatenate([x, jnp.full_like(x[..., :1], NOISE_LEVEL)], axis=-1)

        x = _layers(self, x, sizes, train)
        x = from_cells(x) if self.subpixel else x[..., 0]
        return 255 * (x if self.skip else images[..., 0] - x)


def _layers(network: nn.Module, x: Array, sizes: Sequence[int], train: bool) -> Array:
    """Convolutions with these channel counts, as variables of `network`, whose options they follow."""
    kernels, biases, depth = [], [], len(sizes) - 1
    for index in range(depth):
        shape = (3, 3, sizes[index], sizes[index + 1])
        kernels.append(network.param(f"kernel_{index}", nn.initializers.he_normal(), shape))
        biases.append(network.param(f"bias_{index}", nn.initializers.zeros, shape[-1:]))
        if not (network.batch_norm and 0 < index < depth - 1):
            continue
        bias = biases[-1]
        if train:  # The statistics need this layer's output, so the stack ends here and a new one starts.
            x = conv_stack(x, kernels, [*biases[:-1], jnp.zeros_like(bias)], precision=network.precision)
            scale, mean = _normalisation(network, index, x)
            x, kernels, biases = jax.nn.relu((x - mean) * scale + bias), [], []
        else:
            scale, mean = _normalisation(network, index, None)
            kernels[-1], biases[-1] = kernels[-1] * scale, bias - mean * scale
    return conv_stack(x, kernels, biases, precision=network.precision)


def _normalisation(network: nn.Module, index: int, x: Array | None) -> tuple[Array, Array]:
    """A layer's factor and mean: from `x`, which updates the running statistics, or else from those."""
    gain = network.param(f"gain_{index}", nn.initializers.ones, (network.width,))
    running_mean = network.variable("batch_stats", f"mean_{index}", jnp.zeros, (network.width,))
    running_variance = network.variable("batch_stats", f"variance_{index}", jnp.ones, (network.width,))
    if x is None:
        return gain * lax.rsqrt(running_variance.value + EPSILON), running_mean.value
    mean = _average(network, x)
    variance = _average(network, jnp.square(x - mean))
    if not network.is_initializing():
        running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
        running_variance.value = MOMENTUM * running_variance.value + (1 - MOMENTUM) * variance
    return gain * lax.rsqrt(variance + EPSILON), mean


def _average(network: nn.Module, x: Array) -> Array:
    mean = x.mean((0, 1, 2))
    return (
        mean if network.axis_name is None or network.is_initializing() else lax.pmean(mean, network.axis_name)
    )


def folded(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The weights with which a network without batch normalisation infers as this one does with it."""
    params, stats = dict(variables["params"]), variables.get("batch_stats", {})
    for index in [name.removeprefix("gain_") for name in params if name.startswith("gain_")]:
        scale = params.pop(f"gain_{index}") / (stats[f"variance_{index}"] + EPSILON) ** 0.5
        params[f"kernel_{index}"] = params[f"kernel_{index}"] * scale
        params[f"bias_{index}"] = params[f"bias_{index}"] - stats[f"mean_{index}"] * scale
    return {"params": params}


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
        return _layers(self, images * (255 / 256), sizes, train)[..., 0]  # It learnt on bytes over 256.
