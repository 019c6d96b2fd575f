"""A stack of convolutions with neighbouring columns folded into the channels, for TPUs.

A TPU multiplies 128 channels by 128 at a time and stores channels in groups of 128, so a layer of 64 wastes
three quarters of each product and half of each transfer. Two columns side by side have 128 channels. A 3×3
kernel over such pairs holds each weight twice, among zeros, and gives the same sums in half the products.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

LANES = 128
MOST_COLUMNS = 4


def folded(
    stack: Callable[..., Array], x: Float[Array, "b h w i"], kernels: Sequence[Array], biases: Sequence[Array]
) -> Float[Array, "b h w o"]:
    """`stack(x, kernels, biases)`, with as many columns folded as fit the lanes and divide the width."""
    batch, height, width, channels = x.shape
    widest = max(channels, *(kernel.shape[-1] for kernel in kernels))
    fitting = (n for n in range(2, MOST_COLUMNS + 1) if n * widest <= LANES and width % n == 0)
    columns = max(fitting, default=1)
    y = stack(
        x.reshape(batch, height, width // columns, columns * channels),
        [_fold_kernel(kernel, columns) for kernel in kernels],
        [jnp.tile(bias, columns) for bias in biases],
    )
    return y.reshape(batch, height, width, kernels[-1].shape[-1])


def _fold_kernel(kernel: Float[Array, "3 3 i o"], columns: int) -> Float[Array, "3 3 columns*i columns*o"]:
    """Output column `c` of a group reads columns `c - 1` to `c + 1`, among those of three groups."""
    placed = [
        jnp.pad(kernel, ((0, 0), (columns + c - 1, 2 * columns - c - 2), (0, 0), (0, 0)))
        for c in range(columns)
    ]
    return jnp.concatenate(placed, -1).reshape(3, 3, columns * kernel.shape[2], -1)
