"""Post-processing for estimates of K, whose spectrum is uneven on purpose.

A network that estimates K gives each frequency the weight that it deserves. The classical Wiener step would
flatten that along with the peaks, so here a peak is judged against its own part of the spectrum.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.ops.filters import postprocess, zero_mean

PEAK = 2.0  # Power up to this many times its surroundings' is left alone.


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
