"""Layers with neighbouring columns folded into the channels, for TPUs. The results are the unfolded ones.

A TPU multiplies 128 channels by 128 at a time and stores channels in groups of 128, so a layer of 64 wastes
three quarters of each product and half of each transfer. Two columns side by side have 128 channels. A 3×3
kernel over such pairs holds each weight twice, among zeros, and gives the same sums in half the products.

Each function folds its input and unfolds its result. Between two of them the compiler cancels that.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

LANES = 128


def _columns(width: int, channels: int) -> int:
    return max(n for n in (1, 2, 4) if n == 1 or (n * channels <= LANES and width % n == 0))


def _fold(x: Array, columns: int) -> Array:
    batch, height, width, channels = x.shape
    return x.reshape(batch, height, width // columns, columns * channels)


def stack(
    layers: Callable[..., Array],
    x: Float[Array, "b h w i"],
    kernels: Sequence[Array],
    biases: Sequence[Array],
) -> Float[Array, "b h w o"]:
    """`layers(x, kernels, biases)`, for 3×3 convolutions with zero padding."""
    columns = _columns(x.shape[2], max(max(kernel.shape[2:]) for kernel in kernels))
    y = layers(
        _fold(x, columns),
        [_fold_kernel(kernel, columns) for kernel in kernels],
        [jnp.tile(bias, columns) for bias in biases],
    )
    return y.reshape(*x.shape[:3], kernels[-1].shape[-1])


def _fold_kernel(kernel: Float[Array, "3 3 i o"], columns: int) -> Float[Array, "3 3 columns*i columns*o"]:
    """Output column `c` of a group reads columns `c - 1` to `c + 1`, among those of three groups."""
    placed = [
        jnp.pad(kernel, ((0, 0), (columns + c - 1, 2 * columns - c - 2), (0, 0), (0, 0)))
        for c in range(columns)
    ]
    return jnp.concatenate(placed, -1).reshape(3, 3, columns * kernel.shape[2], -1)


def mixed(x: Float[Array, "b h w i"], matrix: Float[Array, "i o"]) -> Float[Array, "b h w o"]:
    """`x @ matrix`, in float32."""
    columns = _columns(x.shape[2], max(matrix.shape))
    y = jnp.matmul(_fold(x, columns), jnp.kron(jnp.eye(columns, dtype=x.dtype), matrix), precision="highest")
    return y.reshape(*x.shape[:3], matrix.shape[1])


def pooled(fine: Float[Array, "b h w c"]) -> Float[Array, "b h//2 w//2 c"]:
    """The mean of each 2×2 block."""
    batch, height, width, channels = fine.shape
    columns = max(2, _columns(width, channels))
    rows = fine.reshape(batch, height // 2, 2, width // columns, columns * channels)
    parts = jnp.split(rows[:, :, 0] + rows[:, :, 1], columns, -1)
    sums = jnp.concatenate([left + right for left, right in zip(parts[::2], parts[1::2], strict=True)], -1)
    return (sums / 4).reshape(batch, height // 2, width // 2, channels)


def merged(fine: Float[Array, "b h w c"], coarse: Float[Array, "b h//2 w//2 c"]) -> Float[Array, "b h w c"]:
    """`fine`, with each value of `coarse` added to its 2×2 block."""
    batch, height, width, channels = fine.shape
    columns = max(2, _columns(width, channels))
    parts = jnp.split(_fold(coarse, columns // 2), columns // 2, -1)
    doubled = jnp.concatenate([part for part in parts for _ in range(2)], -1)
    rows = fine.reshape(batch, height // 2, 2, width // columns, columns * channels)
    return (rows + doubled[:, :, None]).reshape(fine.shape)
