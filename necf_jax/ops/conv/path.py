"""A small U-Net, written once, that a CPU takes through a large image in strips and anything else whole.

Between two `conv_stack`s an image's whole activation goes to memory. On a CPU that memory comes fresh from
the kernel for every photo, and filling it takes a quarter of a small network's time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.conv import folding
from necf_jax.ops.conv.layers import STRIPS_FROM, conv_stack, conv_stack_accelerator
from necf_jax.ops.conv.winograd_rows import in_strips
from necf_jax.ops.placement import is_symbolic, on_any_mesh, on_tpu, over_batch, vary_like


class Layers(Protocol):
    """All that a path may do across places. Its arrays have four axes, of which it may rely on the last."""

    def stack(
        self, x: Array, kernels: Sequence[Array], biases: Sequence[Array], *, precision: str = "float32"
    ) -> Array:
        """`conv_stack` of the path's newest array."""

    def saved(self, x: Array) -> Callable[[], Array]:
        """A call that gives `x` back, once, to be combined with what later stacks have made."""

    def pooled(self, fine: Array) -> Array:
        """The mean of each 2×2 block."""

    def merged(self, fine: Callable[[], Array], coarse: Array) -> Array:
        """What was `saved` before pooling, with each value of `coarse` added to its 2×2 block."""


UNet = Callable[..., Array]


@on_any_mesh
def run_unet(path: UNet, inputs: Sequence[Float[Array, "b h w _"]], weights: Any) -> Float[Array, "b h w o"]:
    """`path(weights, layers, *inputs)`, for inputs of even height and width."""
    if is_symbolic(inputs[0]) or inputs[0].shape[2] < STRIPS_FROM:
        return path(weights, _Whole(conv_stack), *inputs)
    weights, inputs = jax.tree.map(lambda array: array.astype("float32"), (weights, inputs))

    def on_each_device(inputs: Sequence[Array], weights: Any) -> Array:
        return lax.platform_dependent(
            vary_like(inputs[0], weights),
            inputs,
            cpu=partial(_streamed, path),
            default=lambda weights, inputs: path(weights, _Whole(conv_stack_accelerator), *inputs),
        )

    return over_batch(on_each_device, inputs, weights)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _streamed(path: UNet, weights: Any, inputs: Sequence[Array]) -> Array:
    return in_strips(partial(path, weights), inputs, pools=True)


@_streamed.defjvp
def _streamed_jvp(path: UNet, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """A gradient needs the whole activations anyway."""
    return jax.jvp(lambda weights, inputs: path(weights, _Whole(conv_stack), *inputs), primals, tangents)


@dataclass(frozen=True)
class _Whole:
    stack: Callable[..., Array]

    def saved(self, x: Array) -> Callable[[], Array]:
        return lambda: x

    def pooled(self, fine: Array) -> Array:
        return _pooled(fine)

    def merged(self, fine: Callable[[], Array], coarse: Array) -> Array:
        return _merged(fine(), coarse)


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
