"""3×3 convolutions with zero padding, and the small U-Net that is built of them.

GPUs get XLA's own convolution, and TPUs the same with columns folded into the channels. The CPU gets
Winograd's, forward and backward, since XLA's weight gradient is several times slower there than the forward
pass.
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
from necf_jax.kernels import strips, tpu_layout
from necf_jax.kernels.dispatch import takes_kernels, with_kernels
from necf_jax.ops.checks import squeezed
from necf_jax.ops.sharding import on_any_mesh, on_tpu, over_batch, vary_like

PASSES = {"float32": "highest", "tf32": "high", "bfloat16": "default"}  # JAX's name for each precision.

_LAYOUT = ("NHWC", "HWIO", "NHWC")

Arrays = Sequence[Array]


def check_precision(precision: str) -> None:
    if precision not in PASSES:
        raise InputError(f"precision {precision!r} is unknown. Choose from {', '.join(PASSES)}.")


def conv_stack_xla(
    x: Float[Array, "b h w i"],
    kernels: Arrays,
    biases: Arrays,
    margins: Sequence[int] = (),
    *,
    precision: str = "float32",
) -> Float[Array, "b h w o"]:
    """The plain form of `conv_stack`, by XLA's convolution. `margins` are each layer's zero columns, or 1."""
    # The result has the operands' type: cuDNN has no bfloat16 convolution with a float32 result, so XLA
    # would widen the operands. The matrix units still sum in float32, and round once.
    dtype = jnp.bfloat16 if precision == "bfloat16" else jnp.float32
    convolve = partial(lax.conv_general_dilated, dimension_numbers=_LAYOUT, precision=PASSES[precision])
    for index, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        margin = margins[index] if margins else 1
        x = convolve(x.astype(dtype), kernel.astype(dtype), (1, 1), ((1, 1), (margin, margin)))
        # cuDNN fuses a bias of the result's type. Narrowed only here, its gradient is summed in float32.
        x = _relu(x + jnp.broadcast_to(bias, x.shape).astype(dtype)) if index < len(kernels) - 1 else x + bias
    return x


@jax.custom_jvp
def _relu(x: Array) -> Array:
    return jnp.maximum(x, 0)


@_relu.defjvp
def _relu_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    """The gradient needs only the result, so cuDNN can fuse the ReLU too. XLA would rewrite `y > 0`."""
    y = _relu(primals[0])
    return y, jnp.where(y != 0, tangents[0], 0)


@partial(jax.jit, static_argnames="precision")
@on_any_mesh
@jax.named_scope("conv_stack")
def conv_stack(
    x: Float[Array, "b h w i"], kernels: Arrays, biases: Arrays, *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """Convolution, bias and ReLU for each 3×3 HWIO kernel in turn, the last without ReLU.

    This is the body of the paper's network, the DN of its Eq. 5. On a CPU a stack is faster than its layers
    one by one, since a few rows at a time pass through all of them while they are in cache.

    `precision` is that of the operands. Sums are float32. `bfloat16` also rounds the biases before a ReLU,
    and the last layer's sum before its bias is added. On a TPU `tf32` is three bfloat16 passes. The CPU
    rounds in the same places as a GPU and multiplies in float32: it shows an accelerator's error, and gains
    no speed. Winograd's transforms would magnify the error of bfloat16 products, and the direct method in
    bfloat16 is slower than this, even on a CPU with AVX-512 BF16.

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
    outputs = inputs[1:]
    if [squeezed(bias) or (1,) for bias in biases] != [(size,) for size in outputs]:
        raise InputError(
            f"conv_stack got `biases` {[bias.shape for bias in biases]} for layers of {outputs} outputs. "
            "Give [outputs] for each layer."
        )
    biases = [bias.ravel() for bias in biases]
    x, kernels, biases = jax.tree.map(lambda a: a.astype(jnp.float32), (x, list(kernels), biases))
    if not takes_kernels(x):
        return conv_stack_xla(x, kernels, biases, precision=precision)

    def on_each_device(x: Array, kernels: list[Array], biases: list[Array]) -> Array:
        return _conv_stack_by_platform(x, *vary_like(x, (kernels, biases)), precision=precision, cpu=True)

    return over_batch(on_each_device, x, kernels, biases)


def conv3x3(
    x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """One layer of `conv_stack`, without bias or ReLU.

    >>> print(conv3x3(jnp.ones((1, 1, 3, 1)), jnp.ones((3, 3, 1, 1))).ravel().round())
    [2. 3. 2.]
    """
    return conv_stack(x, [kernel], [jnp.zeros(kernel.shape[-1])], precision=precision)


def _conv_stack_by_platform(
    x: Array, kernels: Arrays, biases: Arrays, *, precision: str = "float32", cpu: bool
) -> Array:
    """Without `cpu` the CPU's kernel is not even traced, which spares time in a branch for accelerators."""
    plain = partial(conv_stack_xla, precision=precision)
    faster = {"tpu": partial(tpu_layout.stack, plain)}
    if cpu:
        faster["cpu"] = partial(strips.conv_stack, plain, precision)
    return with_kernels(**faster)(plain)(x, kernels, biases)


class Layers(Protocol):
    """The operations of a U-Net that mix neighbouring pixels. It may do anything else pixel by pixel.

    Written against this, one U-Net runs both on whole images and, on a CPU, a strip of rows at a time. Its
    arrays have four axes, of which the last is the channels. The others depend on how it runs.
    """

    def stack(self, x: Array, kernels: Arrays, biases: Arrays, *, precision: str = "float32") -> Array:
        """`conv_stack`. `x` must derive from the result of the previous `stack`, if there was one."""

    def saved(self, x: Array) -> Callable[[], Array]:
        """A skip connection: call the result, once, to get `x` aligned with the output of later stacks."""

    def pooled(self, fine: Array) -> Array:
        """The mean of each 2×2 block."""

    def merged(self, fine: Callable[[], Array], coarse: Array) -> Array:
        """What was `saved` before pooling, with each value of `coarse` added to its 2×2 block."""


@on_any_mesh
@jax.named_scope("unet")
def run_unet(
    unet: Callable[..., Array], inputs: Sequence[Float[Array, "b h w _"]], weights: Any
) -> Float[Array, "b h w o"]:
    """`unet(weights, layers, *inputs)`, for inputs of even height and width. `layers` is a `Layers`."""

    def whole(stack: Callable[..., Array], weights: Any, inputs: Arrays) -> Array:
        return unet(weights, _WholeImages(stack), *inputs)

    if not takes_kernels(inputs[0]) or inputs[0].shape[2] < strips.STRIPS_FROM:
        return whole(conv_stack, weights, inputs)
    weights, inputs = jax.tree.map(lambda array: array.astype("float32"), (weights, inputs))

    def on_each_device(inputs: Arrays, weights: Any) -> Array:
        return lax.platform_dependent(
            vary_like(inputs[0], weights),
            inputs,
            cpu=partial(strips.unet, unet, partial(whole, conv_stack)),
            default=partial(whole, partial(_conv_stack_by_platform, cpu=False)),
        )

    return over_batch(on_each_device, inputs, weights)


@dataclass(frozen=True)
class _WholeImages:
    """The plain `Layers`."""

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
