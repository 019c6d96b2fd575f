"""3×3 convolutions with zero padding, by the fastest method for the back end they are compiled for.

GPUs get XLA's own convolution, and TPUs the same with columns folded into the channels. The CPU gets
Winograd's, forward and backward, since XLA's weight gradient is several times slower there than the forward
pass.

Between two `conv_stack`s an image's whole activation goes to memory. On a CPU that memory comes fresh from
the kernel for every photo, and filling it takes a quarter of a small network's time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.errors import InputError
from necf_jax.kernels import tpu_layout
from necf_jax.kernels.dispatch import is_symbolic
from necf_jax.kernels.strips import in_strips
from necf_jax.kernels.winograd import MANTISSA_BITS, conv_stack_batch, conv_stack_gradients, linear_map
from necf_jax.ops.sharding import on_any_mesh, on_tpu, over_batch, vary_like

PASSES = {"float32": "highest", "tf32": "high", "bfloat16": "default"}  # In JAX's words.

# From this width on, four rows are enough work for one matrix product.
STRIPS_FROM = 192
_LAYOUT = ("NHWC", "HWIO", "NHWC")

Arrays = Sequence[Array]


def check_precision(precision: str) -> None:
    if precision not in MANTISSA_BITS:
        raise InputError(f"precision {precision!r} is unknown. Choose from {', '.join(MANTISSA_BITS)}.")


@partial(jax.jit, static_argnames="precision")
@on_any_mesh
def conv_stack(
    x: Float[Array, "b h w i"], kernels: Arrays, biases: Arrays, *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """Convolution, bias and ReLU for each 3×3 HWIO kernel in turn, the last without ReLU.

    This is the body of the paper's network, the DN of its Eq. 5. On a CPU a stack is faster than its layers
    one by one, since a few rows at a time pass through all of them while they are in cache.

    `precision` is that of the operands. Sums are float32, and `bfloat16` rounds each finished sum before its
    bias is added. On a TPU `tf32` is three bfloat16 passes. The CPU rounds in the same places as a GPU and
    multiplies in float32: it shows an accelerator's error, and gains no speed. Winograd's transforms would
    magnify the error of bfloat16 products, and the direct method in bfloat16 is slower than this, even on a
    CPU with AVX-512 BF16.

    >>> kernels, biases = [jnp.ones((3, 3, 1, 1))] * 2, [jnp.array([-2.0]), jnp.zeros(1)]
    >>> print(conv_stack(jnp.ones((1, 1, 3, 1)), kernels, biases).ravel().round())
    [1. 1. 1.]
    """
    check_precision(precision)
    inputs = [x.shape[-1], *(kernel.shape[-1] for kernel in kernels)]
    if x.ndim != 4 or any(
        kernel.shape[:-1] != (3, 3, size) for kernel, size in zip(kernels, inputs, strict=False)
    ):
        raise InputError(
            f"conv_stack got images of shape {x.shape} and kernels {[kernel.shape for kernel in kernels]}. "
            "Give [batch, height, width, inputs], and [3, 3, inputs, outputs] for each layer."
        )
    x, kernels, biases = jax.tree.map(lambda a: a.astype(jnp.float32), (x, list(kernels), list(biases)))
    if is_symbolic(x):  # Such sizes cannot be chunked.
        return conv_stack_xla(x, kernels, biases, precision=precision)

    def on_each_device(x: Array, kernels: list[Array], biases: list[Array]) -> Array:
        return lax.platform_dependent(
            x,
            *vary_like(x, (kernels, biases)),
            cpu=partial(_conv_stack_winograd, precision),
            default=partial(conv_stack_accelerator, precision=precision),
        )

    return over_batch(on_each_device, x, kernels, biases)


def conv3x3(
    x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """One layer of `conv_stack`, without bias or ReLU.

    >>> print(conv3x3(jnp.ones((1, 1, 3, 1)), jnp.ones((3, 3, 1, 1))).ravel().round())
    [2. 3. 2.]
    """
    return conv_stack(x, [kernel], [jnp.zeros(kernel.shape[-1])], precision=precision)


def conv_stack_accelerator(
    x: Float[Array, "b h w i"], kernels: Arrays, biases: Arrays, *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """`conv_stack` for a GPU or TPU."""
    native = partial(conv_stack_xla, precision=precision)
    return lax.platform_dependent(x, kernels, biases, tpu=partial(tpu_layout.stack, native), default=native)


def conv_stack_xla(
    x: Float[Array, "b h w i"], kernels: Arrays, biases: Arrays, *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """`conv_stack` by XLA's convolution."""
    # The result has the operands' type: cuDNN has no bfloat16 convolution with a float32 result, so XLA
    # would widen the operands. The matrix units still sum in float32, and round once.
    dtype = jnp.bfloat16 if precision == "bfloat16" else jnp.float32
    convolve = partial(lax.conv_general_dilated, dimension_numbers=_LAYOUT, precision=PASSES[precision])
    for index, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        x = x.astype(dtype)  # Before the ReLU, so that the backward pass keeps the narrow type alone.
        x = convolve(jax.nn.relu(x) if index else x, kernel.astype(dtype), (1, 1), "SAME") + bias
    return x


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _conv_stack_winograd(precision: str, x: Array, kernels: Arrays, biases: Arrays) -> Array:
    if x.shape[2] >= STRIPS_FROM:
        return in_strips(lambda layers, strip: layers.stack(strip, kernels, biases, precision=precision), [x])
    return conv_stack_batch(x, kernels, biases, MANTISSA_BITS[precision])[0]


@_conv_stack_winograd.defjvp
def _winograd_jvp(precision: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Forward mode runs XLA's convolution. Reverse mode, which training needs, runs Winograd's."""
    bits = MANTISSA_BITS[precision]
    y, inputs = conv_stack_batch(*primals, bits=bits)  # type: ignore[misc]

    def forward(saved: Any, tangents: Any) -> Array:
        return jax.jvp(partial(conv_stack_xla, precision=precision), saved[0], tangents)[1]

    def transpose(saved: Any, dy: Array) -> Any:
        (_, kernels, _), inputs = saved
        return conv_stack_gradients(inputs, kernels, dy, bits)

    return y, linear_map(forward, transpose, (primals, inputs), tangents, like=y)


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


@on_tpu(tpu_layout.pooled)
def _pooled(fine: Float[Array, "b h w c"]) -> Float[Array, "b h//2 w//2 c"]:
    blocks = _in_blocks(fine)
    first, *others = (blocks[:, :, row, :, column] for row in (0, 1) for column in (0, 1))
    return sum(others, first) / 4


@on_tpu(tpu_layout.merged)
def _merged(fine: Float[Array, "b h w c"], coarse: Float[Array, "b h//2 w//2 c"]) -> Float[Array, "b h w c"]:
    return (_in_blocks(fine) + coarse[:, :, None, :, None]).reshape(fine.shape)
