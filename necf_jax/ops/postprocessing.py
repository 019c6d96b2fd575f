"""Post-processing (Chen et al., 2008): removing what the cameras of one model have in common."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.ops.checks import require_grey
from necf_jax.ops.fourier import FFT, Fourier, Parts
from necf_jax.ops.sharding import AnyArray, arange, image_filter, namespace
from necf_jax.ops.wavelet import noise_share

PEAK = 2.0  # Power up to this many times its surroundings' is left alone.
NOTCH_REACH = 1 + 3 + 9  # Frequencies, of its three means together.


def postprocess(x: Float[AnyArray, "*b h w"], *, estimates_k: bool = False) -> Float[Array, "*b h w"]:
    """A noise residual, or the result of the paper's Eq. 3, as a finished fingerprint.

    This is `zero_mean` and then `wiener`. For the output of a network that `estimates_k`, `notch` takes the
    place of `wiener`.

    >>> stripes = jnp.tile(jnp.arange(8.0), (8, 1))
    >>> print(jnp.abs(postprocess(stripes)).max())
    0.0
    """
    require_grey("postprocess", x=x)
    return _postprocess_estimate(x) if estimates_k else _postprocess_residual(x)


def postprocess_by(fourier: Fourier, x: Float[Array, "*b h w"], estimates_k: bool) -> Float[Array, "*b h w"]:
    """`postprocess` with a choice of transform, for exports."""
    return (_notch if estimates_k else _wiener)(fourier, zero_mean(x))


@image_filter
def zero_mean(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """Remove the mean of every row and column of each of the four 2×2 phases: the paper's ZM.

    >>> impulse = jnp.zeros((4, 4)).at[0, 0].set(4)
    >>> zero_mean(impulse)[::2, ::2].tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """
    height, width = x.shape[-2:]
    rows, columns = arange(height) % 2, arange(width) % 2

    def by_phase(parity: AnyArray) -> AnyArray:
        member = (parity[:, None] == arange(2)).astype(x.dtype)
        return member / namespace(member).maximum(member.sum(0), 1)

    row_means = jnp.matmul(x, by_phase(columns), precision=lax.Precision.HIGHEST)
    column_means = jnp.matmul(by_phase(rows).T, x, precision=lax.Precision.HIGHEST)
    phase_means = jnp.matmul(by_phase(rows).T, row_means, precision=lax.Precision.HIGHEST)
    row_means -= jnp.where(rows[:, None] == 0, phase_means[..., :1, :], phase_means[..., 1:, :])
    along_rows = jnp.where(columns == 0, row_means[..., :1], row_means[..., 1:])
    along_columns = jnp.where(rows[:, None] == 0, column_means[..., :1, :], column_means[..., 1:, :])
    return x - along_rows - along_columns


def _negate_frequencies(x: Array, axis: int) -> Array:
    return jnp.roll(jnp.flip(x, axis), 1, axis)


def _spectrum(fourier: Fourier, x: Array) -> tuple[Parts, Array]:
    """The half of the spectrum that a real image needs, and the power of the whole spectrum."""
    spectrum = fourier.forward(x)
    power = jnp.square(spectrum[0]) + jnp.square(spectrum[1])
    mirrored = jnp.flip(_negate_frequencies(power[..., 1 : x.shape[-1] - power.shape[-1] + 1], -2), -1)
    return spectrum, jnp.concatenate([power, mirrored], -1)


def _filtered(fourier: Fourier, spectrum: Parts, gain: Array, shape: tuple[int, ...]) -> Array:
    return fourier.inverse((spectrum[0] * gain, spectrum[1] * gain), shape)


@image_filter
def wiener(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """Flatten the peaks of the spectrum, which periodic patterns cause, to white noise: the paper's WF.

    Each frequency is multiplied by σ² / max(σ², its local power), where σ² is the variance of `x`.

    >>> wave = jnp.tile(jnp.array([1.0, 0.0, -1.0, 0.0]), (64, 16))
    >>> bool(wiener(wave).std() < 0.1 * wave.std())
    True
    """
    return _wiener(FFT, x)


def _wiener(fourier: Fourier, x: Array) -> Array:
    height, width = x.shape[-2:]
    variance = jnp.var(x, axis=(-2, -1), ddof=1, keepdims=True)
    spectrum, power = _spectrum(fourier, x)
    half = width // 2 + 1
    gain = cpu_barrier(noise_share(power / (height * width), variance))
    # Zero padding makes the gain asymmetric at the spectrum's edges; a real result takes the mean of both.
    opposite = _negate_frequencies(_negate_frequencies(gain, -1)[..., :half], -2)
    return _filtered(fourier, spectrum, (gain[..., :half] + opposite) / 2, x.shape)


def _wrapped(x: Array, reach: int, axis: int) -> Array:
    if isinstance(length := x.shape[axis], int):
        return jnp.pad(x, [(reach, reach) if index == axis else (0, 0) for index in range(x.ndim)], "wrap")
    # `jnp.pad` cannot wrap the symbolic size of an export.
    end, start = (lax.slice_in_dim(x, at, at + reach, axis=axis) for at in (length - reach, 0))
    return jnp.concatenate([end, x, start], axis)


def _wrapped_mean(x: Array, spacing: int) -> Array:
    """The mean of 3×3 values, `spacing` apart, around each one of a periodic array."""
    for axis in (x.ndim - 2, x.ndim - 1):
        padded, length = cpu_barrier(_wrapped(x, spacing, axis)), x.shape[axis]
        starts = 0, spacing, 2 * spacing
        x = cpu_barrier(sum(lax.slice_in_dim(padded, at, at + length, axis=axis) for at in starts))
    return x / 9


@image_filter
def notch(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """Suppress the narrow peaks of the spectrum that periodic patterns cause, and keep its broad shape.

    This is not in the paper. A network that estimates K gives each frequency the weight that it deserves.
    `wiener` would flatten that along with the peaks, so here a peak is judged against its surroundings.

    >>> impulse = jnp.zeros((8, 8)).at[3, 3].set(1)  # Its spectrum has no peak.
    >>> bool(jnp.allclose(notch(impulse), impulse, atol=1e-6))
    True
    """
    return _notch(FFT, x)


def _notch(fourier: Fourier, x: Array) -> Array:
    spectrum, power = _spectrum(fourier, x)
    half = spectrum[0].shape[-1]
    if isinstance(half, int) and power.shape[-1] > half + 2 * NOTCH_REACH:  # No gain needs the other columns.
        power = jnp.concatenate([power[..., : half + NOTCH_REACH], power[..., -NOTCH_REACH:]], -1)
    near = _wrapped_mean(power, 1)
    # A geometric mean over 27×27 frequencies, so that a peak does not raise its own reference level.
    logs = jnp.log(near + jnp.finfo(near.dtype).tiny)
    excess = logs - _wrapped_mean(_wrapped_mean(logs, 3), 9)
    gain = jnp.minimum(1, PEAK * jnp.exp(-excess[..., :half]))
    return _filtered(fourier, spectrum, gain, x.shape)


@image_filter
def _postprocess_residual(x: Array) -> Array:
    return wiener(zero_mean(x))


@image_filter
def _postprocess_estimate(x: Array) -> Array:
    return notch(zero_mean(x))
