"""3×3 convolutions with zero padding, by the fastest method for the back end they are compiled for.

GPUs and TPUs get XLA's own convolution. The CPU gets Winograd's, forward and backward, since XLA's weight
gradient is several times slower there than the forward pass.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.errors import InputError
from necf_jax.ops.conv.winograd_batch import conv_stack_batch, conv_stack_gradients
from necf_jax.ops.conv.winograd_rows import conv_stack_rows

MANTISSA_BITS = {"float32": 23, "tf32": 10, "bfloat16": 7}

# From this width on, four rows are enough work for one matrix product.
_ROW_WISE_FROM = 192

Layers = Sequence[Array]


def check_precision(precision: str) -> None:
    if precision not in MANTISSA_BITS:
        raise InputError(f"precision {precision!r} is unknown. Choose from {', '.join(MANTISSA_BITS)}.")


def conv_stack(
    x: Float[Array, "b h w i"], kernels: Layers, biases: Layers, *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """Convolution, bias and ReLU for each HWIO kernel in turn, the last without ReLU.

    `precision` is that of the operands; sums are float32. On a TPU `tf32` is three bfloat16 passes. The CPU
    rounds the operands and multiplies in float32: it shows an accelerator's error, and gains no speed.
    """
    check_precision(precision)
    native = partial(conv_stack_xla, precision=precision)
    if not all(isinstance(size, int) for size in x.shape):  # Symbolic sizes, in an export, cannot be chunked.
        return native(x, kernels, biases)
    kernels, biases = _vary_like(x, list(kernels)), _vary_like(x, list(biases))
    winograd = partial(_conv_stack_winograd, MANTISSA_BITS[precision])
    return lax.platform_dependent(x, kernels, biases, cpu=winograd, default=native)


def conv3x3(
    x: Float[Array, "b h w i"], kernel: Float[Array, "3 3 i o"], *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """One convolution without bias."""
    return conv_stack(x, [kernel], [jnp.zeros(kernel.shape[-1])], precision=precision)


def conv_stack_xla(
    x: Float[Array, "b h w i"], kernels: Layers, biases: Layers, *, precision: str = "float32"
) -> Float[Array, "b h w o"]:
    """`conv_stack` by XLA's convolution."""
    dtype = jnp.bfloat16 if precision == "bfloat16" else jnp.float32
    passes = {"float32": "highest", "tf32": "high", "bfloat16": "default"}[precision]
    for index, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        x = (jax.nn.relu(x) if index else x).astype(dtype)
        x = _convolve(x, kernel.astype(dtype), passes) + bias
    return x


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _convolve(x: Array, kernel: Array, passes: str) -> Array:
    """Float32 sums of any operands. JAX cannot transpose that for bfloat16 ones, hence the custom rule."""
    return _lax_convolve(x, kernel, passes, jnp.float32)


def _lax_convolve(x: Array, kernel: Array, passes: str, result: jax.typing.DTypeLike) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x, kernel, (1, 1), "SAME", dimension_numbers=layout, precision=passes, preferred_element_type=result
    )


def _convolve_backward(passes: str, operands: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    dtype = operands[0].dtype
    return jax.vjp(partial(_lax_convolve, passes=passes, result=dtype), *operands)[1](dy.astype(dtype))


_convolve.defvjp(lambda x, kernel, passes: (_convolve(x, kernel, passes), (x, kernel)), _convolve_backward)


def _vary_like(x: Array, arrays: list[Array]) -> list[Array]:
    """Inside `shard_map`, give the weights the type of `x`, so that their gradients are summed over it."""

    def varying(array: Array) -> frozenset[str]:
        return jax.typeof(array).manual_axis_type.varying

    return [
        lax.pcast(a, tuple(axes), to="varying") if (axes := varying(x) - varying(a)) else a for a in arrays
    ]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _conv_stack_winograd(bits: int, x: Array, kernels: Layers, biases: Layers) -> Array:
    if x.shape[2] >= _ROW_WISE_FROM:
        return conv_stack_rows(x, kernels, biases, bits)
    return conv_stack_batch(x, kernels, biases, bits)[0]


def _winograd_forward(
    bits: int, x: Array, kernels: Layers, biases: Layers
) -> tuple[Array, tuple[Layers, Layers]]:
    y, inputs = conv_stack_batch(x, kernels, biases, bits)
    return y, (inputs, kernels)


def _winograd_backward(bits: int, saved: tuple[Layers, Layers], dy: Array) -> tuple[Array, Layers, Layers]:
    return conv_stack_gradients(*saved, dy, bits)


_conv_stack_winograd.defvjp(_winograd_forward, _winograd_backward)
