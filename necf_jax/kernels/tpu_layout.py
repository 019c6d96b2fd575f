"""The TPU's forms of the networks' layers, whose shapes suit its 128 lanes.

A TPU multiplies 128 channels by 128 at a time and stores channels in groups of 128, so a layer of 64 wastes
three quarters of each product and half of each transfer. Two columns side by side have 128 channels. A 3×3
kernel over such pairs holds each weight twice, among zeros, and gives the same sums in half the products.
Each layer folds its input in that way and unfolds its result. Between two layers the compiler cancels that.

Every second layer's pairs are staggered by a column. A pair then reads two pairs and not three, so the kernel
is 3×2.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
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
    """`layers(x, kernels, biases)`, for 3×3 convolutions with zero padding. `layers` is `conv_stack_xla`."""
    columns = _columns(x.shape[2], max(max(kernel.shape[2:]) for kernel in kernels))
    staggered = len(kernels) // 2 * 2 if columns > 1 else 0
    places = np.arange(x.shape[2] + columns) - columns // 2
    inside = ((places >= 0) & (places < x.shape[2])).reshape(-1, columns, 1)
    folded = []
    for index, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        if index < staggered and index % 2 == 0:  # Its ReLU zeroes the half groups outside the image.
            bias = jnp.where(inside, bias, -1e30).reshape(len(inside), -1)
            folded.append((_fold_kernel(kernel, columns, 2), bias, 1))
        else:
            groups = 2 if index < staggered else 3
            folded.append((_fold_kernel(kernel, columns, groups), jnp.tile(bias, columns), groups - 2))
    return layers(_fold(x, columns), *zip(*folded, strict=True)).reshape(*x.shape[:3], kernels[-1].shape[-1])


def _fold_kernel(
    kernel: Float[Array, "3 3 i o"], columns: int, groups: int
) -> Float[Array, "3 groups columns*i columns*o"]:
    """Output column `c` of a group reads columns `c - 1` to `c + 1`, in the middle of that many groups."""
    spare = (groups - 1) * columns // 2 - 1
    placed = [
        jnp.pad(kernel, ((0, 0), (spare + c, spare + columns - 1 - c), (0, 0), (0, 0)))
        for c in range(columns)
    ]
    return jnp.concatenate(placed, -1).reshape(3, groups, columns * kernel.shape[2], -1)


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


# A TPU pads a short inner axis to 128, so these forms of the functions in `ops.images` avoid its reshapes.


def to_cells_by_slices(plane: Array) -> Array:
    return jnp.stack(
        [lax.slice(plane, (0, *phase), plane.shape, (1, 2, 2)) for phase in np.ndindex(2, 2)], -1
    )


def from_cells_by_padding(cells: Array) -> Array:
    first, *others = (
        lax.pad(cells[..., k], jnp.zeros((), cells.dtype), [(0, 0, 0), *((at, 1 - at, 1) for at in phase)])
        for k, phase in enumerate(np.ndindex(2, 2))
    )
    return sum(others, first)


def _reordering(cells: int) -> np.ndarray:
    """The permutation from four rows of that many cells, row by row, to the same values cell by cell."""
    order = np.arange(16 * cells).reshape(cells, 4, 4).swapaxes(0, 1)
    return np.eye(16 * cells, dtype=np.float32)[order.ravel()]


def to_large_cells_by_product(plane: Array) -> Array:
    batch, height, width = plane.shape
    group = math.gcd(width // 4, 32)
    rows = plane.reshape(batch, height // 4, 4, -1, 4 * group).swapaxes(2, 3)
    cells = jnp.matmul(rows.reshape(*rows.shape[:3], -1), _reordering(group), precision="highest")
    return cells.reshape(batch, height // 4, width // 4, 16)


def from_large_cells_by_product(cells: Array) -> Array:
    batch, height, width, _ = cells.shape
    group = math.gcd(width, 32)
    rows = jnp.matmul(cells.reshape(batch, height, -1, 16 * group), _reordering(group).T, precision="highest")
    return rows.reshape(batch, height, -1, 4, 4 * group).swapaxes(2, 3).reshape(batch, 4 * height, 4 * width)
