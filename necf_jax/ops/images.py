"""Trading resolution for channels by a factor of two, which gives each Bayer colour its own channel."""

from jaxtyping import Array, Float


def space_to_depth(x: Float[Array, "b h w c"]) -> Float[Array, "b h//2 w//2 4*c"]:
    """Channel `(2 * row offset + column offset) * c + k` holds channel `k` at that offset of each cell."""
    b, h, w, c = x.shape
    return x.reshape(b, h // 2, 2, w // 2, 2 * c).swapaxes(2, 3).reshape(b, h // 2, w // 2, 4 * c)


def depth_to_space(x: Float[Array, "b h w c"]) -> Float[Array, "b 2*h 2*w c//4"]:
    """The inverse of `space_to_depth`."""
    b, h, w, c = x.shape
    return x.reshape(b, h, w, 2, c // 2).swapaxes(2, 3).reshape(b, 2 * h, 2 * w, c // 4)
