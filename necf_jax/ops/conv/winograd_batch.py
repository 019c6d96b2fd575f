"""A stack of Winograd convolutions over a batch of crops, and its gradient.

The batch goes through all layers in chunks that fit the cache. Activations have the axes
(column in tile, row in tile, crop, tile row, tile column, channel).
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.conv import winograd
from necf_jax.ops.conv.winograd import TILE

TILES_PER_CHUNK = 256


def _to_chunks(x: Array) -> Array:
    batch, height, width, channels = x.shape
    rows, columns = -(-height // TILE), -(-width // TILE)
    chunks = -(-batch // max(1, TILES_PER_CHUNK // (rows * columns)))
    size = -(-batch // chunks)
    x = jnp.pad(x, ((0, chunks * size - batch), (0, -height % TILE), (0, -width % TILE), (0, 0)))
    return x.reshape(chunks, size, rows, TILE, columns, TILE, channels).transpose(0, 5, 3, 1, 2, 4, 6)


def _from_chunks(x: Array, shape: tuple[int, ...]) -> Array:
    chunks, _, _, size, rows, columns, channels = x.shape
    x = x.transpose(0, 3, 4, 2, 5, 1, 6).reshape(chunks * size, rows * TILE, columns * TILE, channels)
    return x[: shape[0], : shape[1], : shape[2]]


def _inside(height: int, width: int) -> Array | None:
    """Which positions of the tiles lie in the crop, unless all do."""
    if height % TILE == 0 and width % TILE == 0:
        return None
    return _to_chunks(jnp.ones((1, height, width, 1), bool))[0]


def _spread(x: Array) -> Array:
    across = winograd.spread(winograd.with_neighbours(list(x), axis=3))
    return winograd.spread(winograd.with_neighbours(winograd.second_axis(across), axis=2))


@partial(jax.jit, static_argnames=("relu", "bits"))
def _forward(x: Array, kernel: Array, bias: Array, inside: Array | None, relu: bool, bits: int) -> Array:
    return winograd.activate(
        winograd.multiply(_spread(winograd.rounded(x, bits)), kernel, bits), bias, relu, inside
    )


@partial(jax.jit, static_argnames=("relu", "bits"))
def _backward(x: Array, dy: Array, turned: Array, relu: bool, bits: int) -> tuple[Array, Array, Array]:
    """Gradients of a layer's input (before the ReLU that made it, if any), turned kernel and bias.

    The input's gradient is a convolution of `dy` with the turned kernel. That convolution's product with
    `x` is the loss to first order, so the same transform of `dy` gives the kernel's gradient too.
    """
    v = _spread(winograd.rounded(dy, bits))
    dx = winograd.activate(winograd.multiply(v, turned, bits), None, False, x > 0 if relu else None)
    u = winograd.uncollect(winograd.second_axis(winograd.uncollect(list(winograd.rounded(x, bits)))))
    v_flat, u_flat = v.reshape(36, -1, v.shape[-1]), u.reshape(36, -1, u.shape[-1])
    d_turned = jnp.einsum("pto,pti->poi", v_flat, u_flat, precision=lax.Precision.HIGHEST)
    return dx, d_turned.reshape(turned.shape), dy.reshape(-1, dy.shape[-1]).sum(0)


def _turn(kernel: Array) -> Array:
    return kernel[::-1, ::-1].swapaxes(2, 3)


def conv_stack_batch(
    x: Float[Array, "b h w i"], kernels: Sequence[Array], biases: Sequence[Array], bits: int
) -> tuple[Float[Array, "b h w o"], list[Array]]:
    """The stack's output, and each layer's input for `conv_stack_gradients`."""
    transformed = [winograd.transform_kernel(winograd.rounded(kernel, bits)) for kernel in kernels]
    inside = _inside(*x.shape[1:3])

    def chunk(y: Array) -> list[Array]:
        outputs = []
        for index, (kernel, bias) in enumerate(zip(transformed, biases, strict=True)):
            y = _forward(y, kernel, bias, inside, index < len(kernels) - 1, bits)
            outputs.append(y)
        return outputs

    chunks = _to_chunks(x)
    *hidden, last = lax.map(chunk, chunks)
    return _from_chunks(last, x.shape), [chunks, *hidden]


def conv_stack_gradients(
    inputs: Sequence[Array], kernels: Sequence[Array], dy: Float[Array, "b h w o"], bits: int
) -> tuple[Float[Array, "b h w i"], list[Array], list[Array]]:
    """Gradients of the stack's input, kernels and biases."""
    turned = [winograd.transform_kernel(_turn(winograd.rounded(kernel, bits))) for kernel in kernels]

    def chunk(sums: list[tuple[Array, Array]], item: tuple[Sequence[Array], Array]) -> tuple[list, Array]:
        xs, gradient = item
        sums = list(sums)
        for index in reversed(range(len(kernels))):
            gradient, d_turned, d_bias = _backward(xs[index], gradient, turned[index], index > 0, bits)
            sums[index] = (sums[index][0] + d_turned, sums[index][1] + d_bias)
        return sums, gradient

    zeros = [(jnp.zeros_like(dy, shape=k.shape), jnp.zeros_like(dy, shape=k.shape[2:3])) for k in turned]
    sums, dx = lax.scan(chunk, zeros, (inputs, _to_chunks(dy)))
    d_kernels = [
        winograd.rounded_sum(_turn(winograd.kernel_gradient(d_turned)), bits) for d_turned, _ in sums
    ]
    return _from_chunks(dx, dy.shape), d_kernels, [d_bias for _, d_bias in sums]
