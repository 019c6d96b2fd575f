"""The locally adaptive Wiener gain (Mihcak et al., 1999) that the wavelet and the spectrum filter share."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

RADIUS = 4


def noise_share(power: Float[Array, "*b h w"], variance: Array | float) -> Float[Array, "*b h w"]:
    """σ² / (σ² + v), where v is the signal's variance around each coefficient.

    v is the least, over windows of 3, 5, 7 and 9, of the zero-padded mean of `power` less σ², or else 0.
    """
    padding = [(0, 0)] * (power.ndim - 2) + [(RADIUS, RADIUS)] * 2
    return padded_noise_share(jnp.pad(power, padding), variance)


def padded_noise_share(padded: Float[Array, "*b h w"], variance: Array | float) -> Float[Array, "*b h-8 w-8"]:
    """`noise_share` of the inside of `padded`, whose rim of `RADIUS` the caller has filled."""
    height, width = padded.shape[-2] - 2 * RADIUS, padded.shape[-1] - 2 * RADIUS
    padded = lax.optimization_barrier(padded)

    def rows(offset: int) -> Array:
        return padded[..., RADIUS + offset : RADIUS + offset + height, :]

    # Shifted slices vectorise on every back end, where a window reduction is a scalar loop on the CPU.
    tall, least = rows(0), None
    for radius in range(1, RADIUS + 1):
        tall = lax.optimization_barrier(tall + rows(-radius) + rows(radius))
        window = sum(
            tall[..., start : start + width] for start in range(RADIUS - radius, RADIUS + radius + 1)
        )
        mean = window * (1 / (2 * radius + 1) ** 2)
        least = mean if least is None else jnp.minimum(least, mean)
    assert least is not None
    return variance / jnp.maximum(jnp.maximum(least, variance), jnp.finfo(padded.dtype).tiny)
