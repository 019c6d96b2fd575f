"""Rearranging an image's channels and size."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.placement import AnyArray, namespace, on_any_mesh, on_tpu

GREY_WEIGHTS = (0.29893602, 0.58704307, 0.11402090)


def to_grey(rgb: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, " *batch"]:
    """The luminance of red, green and blue, which is the I of the paper's Eq. 1 for a colour photo.

    >>> print(to_grey(100 * jnp.eye(3)).round())
    [30. 59. 11.]
    """
    red, green, blue = GREY_WEIGHTS
    return red * rgb[..., 0] + green * rgb[..., 1] + blue * rgb[..., 2]


def fit_images(
    images: Float[AnyArray, "*b h w c"], channels: int, multiple: int
) -> Float[AnyArray, "*b H W C"]:
    """Grey or colour images with that many channels, padded to a multiple with their last row and column."""
    xp = namespace(images)
    if channels == 1 and images.shape[-1] == 3:
        images = to_grey(images)[..., None]
    images = xp.broadcast_to(images, (*images.shape[:-1], channels))
    padding = [(0, -length % multiple) for length in images.shape[-3:-1]]
    if any(after != 0 for _, after in padding):
        return xp.pad(images, [(0, 0)] * (images.ndim - 3) + [*padding, (0, 0)], "edge")
    return images


@on_any_mesh
def space_to_depth(x: Float[Array, "b h w c"]) -> Float[Array, "b h//2 w//2 4*c"]:
    """Halve the resolution, and give each pixel of a 2×2 cell, so each Bayer colour, its own channels.

    Channel `(2 * row offset + column offset) * c + k` holds channel `k` at that offset. With `depth_to_space`
    this is the paper's sub-pixel convolution.

    >>> print(space_to_depth(jnp.arange(4).reshape(1, 2, 2, 1)))
    [[[[0 1 2 3]]]]
    """
    return _folded(x, 2)


@on_any_mesh
def depth_to_space(x: Float[Array, "b h w c"]) -> Float[Array, "b 2*h 2*w c//4"]:
    """The inverse of `space_to_depth`: the paper's pixel shuffle.

    >>> depth_to_space(jnp.arange(4).reshape(1, 1, 1, 4))[0, :, :, 0].tolist()
    [[0, 1], [2, 3]]
    """
    return _unfolded(x, 2)


def to_cells(plane: Float[Array, "b H W"], side: int = 2) -> Float[Array, "b h w side*side"]:
    """`space_to_depth` of one channel, for cells of any size."""
    return _cell_forms(side)[0](plane)


def from_cells(cells: Float[Array, "b h w side*side"], side: int = 2) -> Float[Array, "b H W"]:
    """The inverse of `to_cells`."""
    return _cell_forms(side)[1](cells)


@cache
def _cell_forms(side: int) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """A TPU pads a short inner axis to 128, so there they avoid the reshapes."""
    phases = list(np.ndindex(side, side))

    def sliced(plane: Array) -> Array:
        return jnp.stack(
            [lax.slice(plane, (0, *phase), plane.shape, (1, side, side)) for phase in phases], -1
        )

    def interleaved(cells: Array) -> Array:
        zero, gap = jnp.zeros((), cells.dtype), side - 1
        first, *others = (
            lax.pad(cells[..., k], zero, [(0, 0, 0), *((at, gap - at, gap) for at in phase)])
            for k, phase in enumerate(phases)
        )
        return sum(others, first)

    return (
        on_tpu(sliced)(lambda plane: _folded(plane[..., None], side)),
        on_tpu(interleaved)(lambda cells: _unfolded(cells, side)[..., 0]),
    )


def _folded(x: Array, side: int) -> Array:
    b, h, w, c = x.shape
    blocks = x.reshape(b, h // side, side, w // side, side * c)
    return blocks.swapaxes(2, 3).reshape(b, h // side, w // side, side * side * c)


def _unfolded(x: Array, side: int) -> Array:
    b, h, w, c = x.shape
    return x.reshape(b, h, w, side, c // side).swapaxes(2, 3).reshape(b, side * h, side * w, c // side**2)
