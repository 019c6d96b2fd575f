"""The transforms of Winograd's F(4×4, 3×3) convolution (Lavin and Gray, 2016).

A 4×4 tile of outputs costs 36 multiplications a channel pair instead of 144. The transforms are sums of
whole planes: an image is held as 16 planes, one for each position in a tile, with the column first. Each
transform then reads and writes contiguous memory, which XLA's CPU back end vectorises well.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

TILE = 4
MANTISSA_BITS = {"float32": 23, "tf32": 10, "bfloat16": 7}

# The three-tap kernel as a polynomial, evaluated at 0, ±1, ±2 and infinity, with the Lagrange denominators.
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_KERNEL_2D = np.einsum("ia,jb->ijab", _KERNEL, _KERNEL).astype(np.float32)

Planes = Sequence[Array]


def _stack(planes: Planes) -> Array:
    # Without the barrier XLA fuses one transform into the next and recomputes it for each use.
    return lax.optimization_barrier(jnp.stack(planes))


def second_axis(x: Array) -> list[Array]:
    """The planes along axis 1. Each transform puts its result on axis 0, so two in turn cover both axes."""
    return [lax.index_in_dim(x, i, 1, keepdims=False) for i in range(x.shape[1])]


def spread(d: Planes) -> Array:
    """Six neighbouring inputs to the six values that are multiplied."""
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


def collect(m: Planes) -> list[Array]:
    """Six products to four outputs."""
    return [
        m[0] + (m[1] + m[2]) + (m[3] + m[4]),
        (m[1] - m[2]) + 2 * (m[3] - m[4]),
        (m[1] + m[2]) + 4 * (m[3] + m[4]),
        (m[1] - m[2]) + 8 * (m[3] - m[4]) + m[5],
    ]


def uncollect(y: Planes) -> Array:
    """The transpose of `collect`, for the kernel's gradient."""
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
    """The output's four column planes, from the inputs after both `spread`s."""
    flat = v.reshape(36, -1, v.shape[-1])
    product = jnp.matmul(flat, kernel.reshape(36, *kernel.shape[2:]), precision=lax.Precision.HIGHEST)
    rows = _stack(collect(list(product.reshape(*v.shape[:-1], -1))))
    return [rounded_sum(plane, bits) for plane in collect(second_axis(rows))]


def activate(columns: Planes, bias: Array | None, relu: bool, inside: Array | None) -> Array:
    """Bias and ReLU, and zero where `inside` is not, as the next layer's padding needs."""
    columns = columns if bias is None else [plane + bias for plane in columns]
    columns = [jnp.maximum(plane, 0) for plane in columns] if relu else columns
    if inside is not None:
        columns = [jnp.where(keep, plane, 0) for keep, plane in zip(inside, columns, strict=True)]
    return _stack(columns)


def transform_kernel(kernel: Float[Array, "3 3 i o"]) -> Float[Array, "6 6 i o"]:
    return jnp.tensordot(_KERNEL_2D, kernel, 2, precision=lax.Precision.HIGHEST)


def kernel_gradient(gradient: Float[Array, "6 6 i o"]) -> Float[Array, "3 3 i o"]:
    """The transpose of `transform_kernel`."""
    return jnp.tensordot(_KERNEL_2D.transpose(2, 3, 0, 1), gradient, 2, precision=lax.Precision.HIGHEST)


def rounded(x: Array, mantissa_bits: int) -> Array:
    """`x` as an accelerator's matrix unit would read it."""
    return x if mantissa_bits == 23 else lax.reduce_precision(x, 8, mantissa_bits)


def rounded_sum(x: Array, mantissa_bits: int) -> Array:
    """`x` as the matrix unit would write it: bfloat16 operands give bfloat16, and TF32 ones float32."""
    return rounded(x, mantissa_bits) if mantissa_bits == 7 else x
