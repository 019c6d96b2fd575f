"""A stack of Winograd convolutions over a large image, four rows at a time.

Each step takes four rows through every layer while they are in cache. A layer keeps the last two rows that
it saw and answers one row late, so nothing is computed twice and no layer's whole activation is ever held.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.conv import winograd
from necf_jax.ops.conv.winograd import TILE


@partial(jax.jit, static_argnames=("relu", "bits"))
def _layer(
    x: Array, kept: Array, kernel: Array, bias: Array, inside: Array, relu: bool, bits: int
) -> tuple[Array, Array]:
    across = winograd.spread(winograd.with_neighbours(list(winograd.rounded(x, bits)), axis=1))
    v = winograd.spread(winograd.second_axis(kept) + winograd.second_axis(across))
    return winograd.activate(winograd.multiply(v, kernel, bits), bias, relu, inside), across[:, -2:]


def conv_stack_rows(
    x: Float[Array, "b h w i"], kernels: Sequence[Array], biases: Sequence[Array], bits: int
) -> Float[Array, "b h w o"]:
    """Convolution, bias and ReLU for each kernel, the last without ReLU; operands have `bits` of mantissa."""
    _, height, width, _ = x.shape
    depth = len(kernels)
    steps, tiles = -(-(height + depth) // TILE), -(-width // TILE)
    transformed = [winograd.transform_kernel(winograd.rounded(kernel, bits)) for kernel in kernels]
    column_inside = (np.arange(tiles * TILE) < width).reshape(tiles, TILE).T[:, None, :, None]
    if width % TILE == 0:
        column_inside = column_inside[:, :, :1]

    def step(kept: list[Array], strip: tuple[Array, Array]) -> tuple[list[Array], Array]:
        rows, first = strip
        y, keep = rows.reshape(TILE, tiles, TILE, -1).transpose(2, 0, 1, 3), []
        for index, (old, kernel, bias) in enumerate(zip(kept, transformed, biases, strict=True)):
            row = (first + np.arange(TILE) - index - 1)[:, None, None]
            inside = (row >= 0) & (row < height) & column_inside
            y, new = _layer(y, old, kernel, bias, inside, index < depth - 1, bits)
            keep.append(new)
        return keep, y.transpose(1, 2, 0, 3)

    def one_image(image: Array) -> Array:
        image = jnp.pad(image, ((0, steps * TILE - height), (0, tiles * TILE - width), (0, 0)))
        kept = [jnp.zeros_like(image, shape=(6, 2, tiles, kernel.shape[2])) for kernel in kernels]
        strips = image.reshape(steps, TILE, tiles * TILE, -1), TILE * jnp.arange(steps)
        y = lax.scan(step, kept, strips)[1]
        return y.reshape(steps * TILE, tiles * TILE, -1)[depth : depth + height, :width]

    return one_image(x[0])[None] if len(x) == 1 else lax.map(one_image, x)
