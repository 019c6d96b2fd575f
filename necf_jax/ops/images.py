"""Rearranging an image's channels and size."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.kernels.tpu_layout import (
    from_cells_by_padding,
    from_large_cells_by_product,
    to_cells_by_slices,
    to_large_cells_by_product,
)
from necf_jax.ops.checks import require
from necf_jax.ops.sharding import AnyArray, namespace, on_any_mesh, on_tpu

GREY_WEIGHTS = (0.29893602, 0.58704307, 0.11402090)


def to_grey(rgb: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, " *batch"]:
    """The luminance of red, green and blue, which is the I of the paper's Eq. 1 for a colour photo.

    >>> print(to_grey(100 * jnp.eye(3)).round())
    [30. 59. 11.]
    """
    require(rgb.shape[-1:] in ((3,), (4,)), "to_grey", "RGB or RGBA along the last axis", rgb=rgb)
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


def extended_to(images: Float[Array, "b h w c"], multiple: int, cell: int = 1) -> Float[Array, "b H W c"]:
    """Repeat the last `cell` rows and columns up to a multiple, for symbolic sizes too.

    The sides and `multiple` are whole cells. It adds as much as any size could need, and then cuts.
    """
    cells = multiple // cell
    sides = [multiple * ((side // cell + cells - 1) // cells) for side in images.shape[1:3]]
    for axis, side in enumerate(sides, 1):
        if (length := images.shape[axis]) != side:
            last = lax.slice_in_dim(images, length - cell, length, axis=axis)
            images = jnp.concatenate([images, *[last] * (cells - 1)], axis)
    return cut_to(images, *sides)


def cut_to(x: Array, height: int, width: int) -> Array:
    """Cut axes 1 and 2 by negative padding, since JAX cannot prove that a slice of symbolic sizes fits."""
    if x.shape[1:3] == (height, width):
        return x
    ends = 0, height - x.shape[1], width - x.shape[2], 0
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, end, 0) for end in ends[: x.ndim]])


@on_any_mesh
def space_to_depth(x: Float[Array, "b h w c"]) -> Float[Array, "b h//2 w//2 4*c"]:
    """Halve the resolution, and give each pixel of a 2×2 cell, so each Bayer colour, its own channels.

    Channel `(2 * row offset + column offset) * c + k` holds channel `k` at that offset. With `depth_to_space`
    this is the paper's sub-pixel convolution.

    >>> print(space_to_depth(jnp.arange(4).reshape(1, 2, 2, 1)))
    [[[[0 1 2 3]]]]
    """
    even = x.ndim == 4 and not (x.shape[1] % 2 or x.shape[2] % 2)
    require(even, "space_to_depth", "[batch, height, width, channels], of even height and width", x=x)
    return _folded(x, 2)


@on_any_mesh
def depth_to_space(x: Float[Array, "b h w c"]) -> Float[Array, "b 2*h 2*w c//4"]:
    """The inverse of `space_to_depth`: the paper's pixel shuffle.

    >>> depth_to_space(jnp.arange(4).reshape(1, 1, 1, 4))[0, :, :, 0].tolist()
    [[0, 1], [2, 3]]
    """
    require(x.ndim == 4 and not x.shape[3] % 4, "depth_to_space", "[batch, height, width, 4 × channels]", x=x)
    return _unfolded(x, 2)


@on_tpu(to_cells_by_slices)
def to_cells(plane: Float[Array, "b H W"]) -> Float[Array, "b h w 4"]:
    """`space_to_depth` of one channel."""
    return space_to_depth(plane[..., None])


@on_tpu(from_cells_by_padding)
def from_cells(cells: Float[Array, "b h w 4"]) -> Float[Array, "b H W"]:
    """The inverse of `to_cells`."""
    return depth_to_space(cells)[..., 0]


@on_tpu(to_large_cells_by_product)
def to_large_cells(plane: Float[Array, "b H W"]) -> Float[Array, "b h w 16"]:
    """`to_cells` for cells of 4×4 pixels."""
    return _folded(plane[..., None], 4)


@on_tpu(from_large_cells_by_product)
def from_large_cells(cells: Float[Array, "b h w 16"]) -> Float[Array, "b H W"]:
    """The inverse of `to_large_cells`."""
    return _unfolded(cells, 4)[..., 0]


def _folded(x: Array, side: int) -> Array:
    b, h, w, c = x.shape
    blocks = x.reshape(b, h // side, side, w // side, side * c)
    return blocks.swapaxes(2, 3).reshape(b, h // side, w // side, side * side * c)


def _unfolded(x: Array, side: int) -> Array:
    b, h, w, c = x.shape
    return x.reshape(b, h, w, side, c // side).swapaxes(2, 3).reshape(b, side * h, side * w, c // side**2)
