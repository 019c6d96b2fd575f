"""Cross-correlation by FFT: the peak-to-correlation energy, and where one fingerprint lies in another."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

PEAK_RADIUS = 5


def _correlate(a: Float[Array, "h w"], b: Float[Array, "h w"]) -> Float[Array, "h w"]:
    """At each circular shift s, Σ a[x + s] · b[x]."""
    return jnp.fft.irfft2(jnp.fft.rfft2(a) * jnp.conj(jnp.fft.rfft2(b)), a.shape)


def _standardised(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mean 0 and length 1, padded with zeros to `shape`."""
    result = np.zeros(shape, np.float32)
    part = result[: x.shape[0], : x.shape[1]]
    part[:] = x
    part -= part.mean(dtype=np.float64)
    part /= np.sqrt(np.einsum("ij,ij->i", part, part).sum(dtype=np.float64)) or 1
    return result


def ncc(a: Float[np.ndarray, "h w"], b: Float[np.ndarray, "h w"]) -> float:
    """The normalised correlation of two aligned fingerprints; 0 if either is constant."""
    sums = [np.einsum("ij,ij->i", x, y).sum(dtype=np.float64) for x, y in ((a, b), (a, a), (b, b))]
    sum_a, sum_b = (x.sum(1).sum(dtype=np.float64) for x in (a, b))
    product, energy_a, energy_b = sums - np.array([sum_a * sum_b, sum_a**2, sum_b**2]) / a.size
    if energy_a <= 1e-5 * sums[1] or energy_b <= 1e-5 * sums[2]:
        return 0.0
    return float(product / np.sqrt(energy_a * energy_b))


@jax.jit
def _peak_and_floor(a: Float[Array, "h w"], b: Float[Array, "h w"]) -> tuple[Array, Array]:
    correlation = _correlate(a, b)
    radius = min(PEAK_RADIUS, min(a.shape) // 4)
    rows, columns = ((jnp.arange(length) + radius) % length <= 2 * radius for length in a.shape)
    energy = jnp.where(rows[:, None] & columns, 0, jnp.square(correlation)).sum(1).sum()
    return correlation[0, 0], energy / (a.size - (2 * radius + 1) ** 2)


def signed_pce(
    a: Float[np.ndarray, "h w"], b: Float[np.ndarray, "h w"], canvas: tuple[int, ...] | None = None
) -> float:
    """The squared correlation of two aligned fingerprints, with its sign, over its mean at other shifts.

    The 11×11 shifts round the peak are left out (Goljan et al., 2009). For unrelated fingerprints the signed
    root is standard normal, even where their noise is not white. A `canvas` pads them, so that many sizes
    share one compiled program.
    """
    canvas = canvas or a.shape
    peak, floor = map(float, _peak_and_floor(_standardised(a, canvas), _standardised(b, canvas)))
    floor *= canvas[0] * canvas[1] / a.size  # Padding spreads the same energy over more shifts.
    return peak * abs(peak) / floor if floor > 0 else 0.0


@jax.jit
def _deviates(reference: Float[Array, "h w"], query: Float[Array, "h w"]) -> Float[Array, "h w"]:
    """Each correlation over the root of Σ a²b², its deviation for the pixels that overlap at that shift."""
    variance = _correlate(jnp.square(reference), jnp.square(query))
    return _correlate(reference, query) * jax.lax.rsqrt(jnp.maximum(variance, 1e-4 * variance.max()) + 1e-30)


def best_offset(
    reference: Float[np.ndarray, "h w"], query: Float[np.ndarray, "height width"], tops: range, lefts: range
) -> tuple[int, int]:
    """Where in `reference` the corner of `query` fits best, among these rows and columns only.

    They may be negative, or put part of the query past the far edge, as long as some of it overlaps.
    """
    spans, shifts, canvas = [], [], []
    for offsets, length, extent in zip((tops, lefts), reference.shape, query.shape, strict=True):
        start, stop = max(0, -offsets[-1]), min(extent, length - offsets[0])  # The rest never overlaps.
        size = next_fast_len(max(length, length - offsets[0] - start, offsets[-1] + stop, stop - start), True)
        spans.append(slice(start, stop))
        shifts.append((np.array(offsets) + start) % size)
        canvas.append(size)
    pair = (_standardised(x, tuple(canvas)) for x in (reference, query[tuple(spans)]))
    deviates = np.asarray(_deviates(*pair))[np.ix_(*shifts)]
    row, column = np.unravel_index(deviates.argmax(), deviates.shape)
    return tops[row], lefts[column]
