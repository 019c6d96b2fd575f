"""Post-processing: removing what the cameras of one model have in common."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.wavelet import noise_share

PEAK = 2.0  # Power up to this many times its surroundings' is left alone.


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


def _wrapped_mean(x: Array, count: int, spacing: int = 1) -> Array:
    """The mean of `count`×`count` values, `spacing` apart, around each one of a periodic array."""
    reach = count // 2 * spacing
    for axis in (x.ndim - 2, x.ndim - 1):
        padding = [(reach, reach) if index == axis else (0, 0) for index in range(x.ndim)]
        padded, length = lax.optimization_barrier(jnp.pad(x, padding, "wrap")), x.shape[axis]
        starts = range(0, 2 * reach + 1, spacing)
        x = lax.optimization_barrier(
            sum(lax.slice_in_dim(padded, at, at + length, axis=axis) for at in starts)
        )
    return x / count**2


def notch(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """Suppress the narrow peaks of the spectrum that periodic patterns cause, and keep its broad shape."""
    height, width = x.shape[-2:]
    spectrum = jnp.fft.rfft2(x)
    half = spectrum.shape[-1]
    power = jnp.square(spectrum.real) + jnp.square(spectrum.imag)
    mirrored = jnp.roll(power[..., ::-1, 1 : width - half + 1], 1, axis=-2)[..., ::-1]
    near = _wrapped_mean(jnp.concatenate([power, mirrored], -1), 3)
    # A geometric mean, over 27×27 frequencies, so that a peak does not raise its own yardstick.
    logs = jnp.log(near + jnp.finfo(near.dtype).tiny)
    excess = logs - _wrapped_mean(_wrapped_mean(logs, 3, spacing=3), 3, spacing=9)
    gain = jnp.minimum(1, PEAK * jnp.exp(-excess[..., :half]))
    return jnp.fft.irfft2(spectrum * gain, (height, width))


def postprocess_estimate(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """`zero_mean`, then `notch`."""
    return notch(zero_mean(x))


def postprocessing_for(estimates_k: bool) -> Callable[[Array], Array]:
    """The post-processing that suits an extractor's output: an estimate of K, or a noise residual."""
    return postprocess_estimate if estimates_k else postprocess
