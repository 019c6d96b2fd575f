"""Post-processing (Chen et al., 2008): removing what the cameras of one model have in common."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.shrinkage import noise_share


def zero_mean(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """Remove the mean of every row and column of each of the four 2×2 phases."""
    height, width = x.shape[-2:]
    rows, columns = jnp.arange(height) % 2, jnp.arange(width) % 2

    def by_phase(parity: Array) -> Array:
        member = (parity[:, None] == jnp.arange(2)).astype(x.dtype)
        return member / jnp.maximum(member.sum(0), 1)

    row_means = jnp.matmul(x, by_phase(columns), precision=lax.Precision.HIGHEST)
    column_means = jnp.matmul(by_phase(rows).T, x, precision=lax.Precision.HIGHEST)
    phase_means = jnp.matmul(by_phase(rows).T, row_means, precision=lax.Precision.HIGHEST)
    row_means -= phase_means[..., rows, :]
    along_rows = jnp.where(columns == 0, row_means[..., :1], row_means[..., 1:])
    along_columns = jnp.where(rows[:, None] == 0, column_means[..., :1, :], column_means[..., 1:, :])
    return x - along_rows - along_columns


def _negate_frequencies(x: Array, axis: int) -> Array:
    return jnp.roll(jnp.flip(x, axis), 1, axis)


def wiener(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """Flatten the peaks of the spectrum, which periodic patterns cause, down to the level of white noise."""
    height, width = x.shape[-2:]
    variance = jnp.var(x, axis=(-2, -1), ddof=1, keepdims=True)
    spectrum = jnp.fft.rfft2(x)
    half = spectrum.shape[-1]
    power = (jnp.square(spectrum.real) + jnp.square(spectrum.imag)) / (height * width)
    mirrored = _negate_frequencies(power[..., 1 : width - half + 1], -2)[..., ::-1]
    gain = lax.optimization_barrier(noise_share(jnp.concatenate([power, mirrored], -1), variance))
    # Zero padding makes the gain asymmetric at the spectrum's edges; a real result takes the mean of both.
    opposite = _negate_frequencies(_negate_frequencies(gain, -1)[..., :half], -2)
    return jnp.fft.irfft2(spectrum * ((gain[..., :half] + opposite) / 2), (height, width))


def postprocess(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """`zero_mean`, then `wiener`."""
    return wiener(zero_mean(x))
