"""Winograd's F(4×4, 3×3) convolution (Lavin and Gray, 2016), over a batch of crops, and its gradient.

A 4×4 tile of outputs costs 36 multiplications a channel pair instead of 144. The transforms are sums of
whole planes: an image is held as 16 planes, one for each position in a tile, with the column first. Each
transform then reads and writes contiguous memory, which XLA's CPU back end vectorises well.

A batch goes through all layers in chunks that fit the cache. Its activations have the axes
(column in tile, row in tile, crop, tile row, tile column, channel).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

TILE = 4
TILES_PER_CHUNK = 256
MANTISSA_BITS = {"float32": 23, "tf32": 10, "bfloat16": 7}

# The three-tap kernel as a polynomial, evaluated at 0, ±1, ±2 and infinity, with the Lagrange denominators.
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_KERNEL_2D = np.einsum("ia,jb->ijab", _KERNEL, _KERNEL).astype(np.float32)

Planes = Sequence[Array]
Map = Callable[[Any, Any], Any]


def _stack(planes: Planes) -> Array:
    # Without the barrier XLA fuses one transform into the next and recomputes it for each use.
    return lax.optimization_barrier(jnp.stack(planes))


def second_axis(x: Array) -> list[Array]:
    """The planes along axis 1. Each transform puts its result on axis 0, so two in turn cover both axes."""
    return [lax.index_in_dim(x, i, 1, keepdims=False) for i in range(x.shape[1])]


def input_transform(d: Planes) -> Array:
    """The input transform Bᵀ: from six neighbouring inputs to the six values that are multiplied."""
    return _stack(
        [
            4 * d[0] - 5 * d[2] + d[4],
            (d[4] + d[3]) - 4 * (d[2] + d[1]),
            (d[4] - d[3]) - 4 * (d[2] - d[1]),
            (d[4] - d[2]) + 2 * (d[3] - d[1]),
            (d[4] - d[2]) - 2 * (d[3] - d[1]),
            4 * d[1] - 5 * d[3] + d[5],
        ]
    )


def output_transform(m: Planes) -> list[Array]:
    """The output transform Aᵀ: from six products to four outputs."""
    return [
        m[0] + (m[1] + m[2]) + (m[3] + m[4]),
        (m[1] - m[2]) + 2 * (m[3] - m[4]),
        (m[1] + m[2]) + 4 * (m[3] + m[4]),
        (m[1] - m[2]) + 8 * (m[3] - m[4]) + m[5],
    ]


def _output_transform_transposed(y: Planes) -> Array:
    """The transpose of `output_transform`, for the kernel's gradient."""
    even, odd, even_far, odd_far = y[0] + y[2], y[1] + y[3], y[0] + 4 * y[2], 2 * y[1] + 8 * y[3]
    return _stack([y[0], even + odd, even - odd, even_far + odd_far, even_far - odd_far, y[3]])


def with_neighbours(planes: Planes, axis: int) -> list[Array]:
    """A tile's four planes between the last of the tile before it along `axis` and the first of the next."""

    def shifted(plane: Array, by: int) -> Array:
        padding = [(0, 0, 0)] * plane.ndim
        padding[axis] = (by, -by, 0)
        return lax.pad(plane, np.float32(0), padding)

    return [shifted(planes[-1], 1), *planes, shifted(planes[0], -1)]


def multiply(v: Float[Array, "6 6 ... i"], kernel: Float[Array, "6 6 i o"], bits: int) -> list[Array]:
    """The output's four column planes, from the inputs transformed along both axes."""
    flat = v.reshape(36, -1, v.shape[-1])
    product = jnp.matmul(flat, kernel.reshape(36, *kernel.shape[2:]), precision=lax.Precision.HIGHEST)
    rows = _stack(output_transform(list(product.reshape(*v.shape[:-1], -1))))
    return [rounded_sum(plane, bits) for plane in output_transform(second_axis(rows))]


def activate(columns: Planes, bias: Array | None, relu: bool, inside: Array | None) -> Array:
    """Bias and ReLU, and zero where `inside` is not, as the next layer's padding needs."""
    columns = columns if bias is None else [plane + bias for plane in columns]
    columns = [jnp.maximum(plane, 0) for plane in columns] if relu else columns
    if inside is not None:
        columns = [jnp.where(keep, plane, 0) for keep, plane in zip(inside, columns, strict=True)]
    return _stack(columns)


def layer(v: Array, kernel: Array, bias: Array, inside: Array | None, relu: bool, bits: int) -> Array:
    """A layer's output, from its transformed input. Before a ReLU, a GPU adds a narrow bias to a wide sum."""
    columns = multiply(v, kernel, 23 if relu else bits)
    return activate(columns, rounded_sum(bias, bits) if relu else bias, relu, inside)


def transform_kernel(kernel: Float[Array, "3 3 i o"]) -> Float[Array, "6 6 i o"]:
    return jnp.tensordot(_KERNEL_2D, kernel, 2, precision=lax.Precision.HIGHEST)


def _kernel_gradient(gradient: Float[Array, "6 6 i o"]) -> Float[Array, "3 3 i o"]:
    """The transpose of `transform_kernel`."""
    return jnp.tensordot(_KERNEL_2D.transpose(2, 3, 0, 1), gradient, 2, precision=lax.Precision.HIGHEST)


def rounded(x: Array, mantissa_bits: int) -> Array:
    """`x` as an accelerator's matrix unit would read it."""
    return x if mantissa_bits == 23 else lax.reduce_precision(x, 8, mantissa_bits)


def rounded_sum(x: Array, mantissa_bits: int) -> Array:
    """`x` as the matrix unit would write it: bfloat16 operands give bfloat16, and TF32 ones float32."""
    return rounded(x, mantissa_bits) if mantissa_bits == 7 else x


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


def _input_transform_2d(x: Array) -> Array:
    across = input_transform(with_neighbours(list(x), axis=3))
    return input_transform(with_neighbours(second_axis(across), axis=2))


@partial(jax.jit, static_argnames=("relu", "bits"))
def _forward(x: Array, kernel: Array, bias: Array, inside: Array | None, relu: bool, bits: int) -> Array:
    return layer(_input_transform_2d(rounded(x, bits)), kernel, bias, inside, relu, bits)


@partial(jax.jit, static_argnames=("relu", "bits"))
def _backward(x: Array, dy: Array, flipped: Array, relu: bool, bits: int) -> tuple[Array, Array, Array]:
    """Gradients of a layer's input (before the ReLU that made it, if any), mirrored kernel and bias.

    The input's gradient is a convolution of `dy` with the flipped kernel. That convolution's product with
    `x` is the loss to first order, so the same transform of `dy` gives the kernel's gradient too.
    """
    v = _input_transform_2d(rounded(dy, bits))
    x = activate(list(x), None, relu, None)  # It changes no value, and brings `x` into the cache once.
    # With the channels first, the kernel's gradient is a plain matrix product, which XLA does much faster.
    planes = rounded(x, bits).reshape(TILE, TILE, -1, x.shape[-1]).swapaxes(2, 3)
    planes = lax.optimization_barrier(planes.ravel()).reshape(planes.shape)
    u = _output_transform_transposed(second_axis(_output_transform_transposed(list(planes))))
    d_kernel = jnp.matmul(u.reshape(36, *u.shape[2:]), v.reshape(36, -1, v.shape[-1]), precision="highest")
    # Adding these zeros makes XLA finish that product before the next layer, while `v` is in the cache.
    dx = activate(multiply(v, flipped, bits), 0 * d_kernel[0, :, 0], False, x > 0 if relu else None)
    return dx, d_kernel.reshape(6, 6, *d_kernel.shape[1:]), dy.reshape(-1, dy.shape[-1]).sum(0)


def _flipped(kernel: Array) -> Array:
    return kernel[::-1, ::-1].swapaxes(2, 3)


def conv_stack_batch(
    x: Float[Array, "b h w i"], kernels: Sequence[Array], biases: Sequence[Array], bits: int
) -> tuple[Float[Array, "b h w o"], list[Array]]:
    """The stack's output, and each layer's input, which the gradient needs."""
    transformed = [transform_kernel(rounded(kernel, bits)) for kernel in kernels]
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


def _conv_stack_gradients(
    inputs: Sequence[Array], kernels: Sequence[Array], dy: Float[Array, "b h w o"], bits: int
) -> tuple[Float[Array, "b h w i"], list[Array], list[Array]]:
    """Gradients of the stack's input, kernels and biases."""
    flipped = [transform_kernel(_flipped(rounded(kernel, bits))) for kernel in kernels]

    def chunk(sums: list[tuple[Array, Array]], item: tuple[Sequence[Array], Array]) -> tuple[list, Array]:
        xs, gradient = item
        sums = list(sums)
        for index in reversed(range(len(kernels))):
            gradient, d_kernel, d_bias = _backward(xs[index], gradient, flipped[index], index > 0, bits)
            sums[index] = (sums[index][0] + d_kernel, sums[index][1] + d_bias)
        return sums, gradient

    like = partial(jnp.zeros_like, dy)
    zeros = [(like(shape=(6, 6, *kernel.shape[2:])), like(shape=kernel.shape[3:])) for kernel in kernels]
    sums, dx = lax.scan(chunk, zeros, (inputs, _to_chunks(dy)))
    d_kernels = [rounded_sum(_kernel_gradient(d_kernel)[::-1, ::-1], bits) for d_kernel, _ in sums]
    return _from_chunks(dx, dy.shape), d_kernels, [d_bias for _, d_bias in sums]


def conv_stack_jvp(
    plain: Callable[..., Array], bits: int, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """Forward mode differentiates `plain`. Reverse mode, which training needs, runs Winograd's gradient."""
    x, kernels, biases = primals
    y, inputs = conv_stack_batch(x, kernels, biases, bits)

    def forward(saved: Any, tangents: Any) -> Array:
        return jax.jvp(plain, saved[0], tangents)[1]

    def transpose(saved: Any, dy: Array) -> Any:
        (_, kernels, _), inputs = saved
        return _conv_stack_gradients(inputs, kernels, dy, bits)

    return y, _with_transpose(forward, transpose, (primals, inputs), tangents, like=y)


def _with_transpose(forward: Map, transpose: Map, saved: Any, tangents: Any, like: Array) -> Array:
    """`forward(saved, tangents)`, which is linear in `tangents` and gives an array such as `like`.

    Reverse mode calls `transpose(saved, cotangent)`. Every other transformation sees `forward` alone.
    `jax.custom_vjp` would rule out forward mode, and JAX's `linear_call` has no rule for `vmap`.
    """
    leaves, tree = jax.tree.flatten((saved, tangents))
    return _linear_map.bind(*leaves, tree=tree, forward=forward, transpose=transpose, like=jax.typeof(like))


def _linear_forward(*leaves: Array, tree: Any, forward: Map, **_: Any) -> Array:
    return forward(*tree.unflatten(leaves))


def _transpose(cotangent: Any, *leaves: Any, tree: Any, transpose: Map, **_: Any) -> list[Array | None]:
    saved, _tangents = tree.unflatten(leaves)
    found = jax.tree.leaves((saved, transpose(saved, ad.instantiate_zeros(cotangent))))
    return [one if ad.is_undefined_primal(leaf) else None for one, leaf in zip(found, leaves, strict=True)]


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    return jax.jvp(
        partial(_linear_forward, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
    )


def _vmap(leaves: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return jax.vmap(partial(_linear_forward, **params), in_axes=tuple(axes))(*leaves), 0


_linear_map = Primitive("necf_linear_map")
_linear_map.def_impl(_linear_forward)
_linear_map.def_abstract_eval(lambda *_, like, **__: like)
mlir.register_lowering(_linear_map, mlir.lower_fun(_linear_forward, multiple_results=False))
ad.primitive_transposes[_linear_map] = _transpose
ad.primitive_jvps[_linear_map] = _jvp
batching.primitive_batchers[_linear_map] = _vmap
