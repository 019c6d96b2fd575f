"""Patterns that repeat across the frame, which only software makes: finding them, and taking them out.

Every unit of a model may have such a pattern. docs/reference/thresholds.md has the method.
"""

import math

import numpy as np
from scipy import fft, ndimage

from necf_jax.matching.cells import cell_products
from necf_jax.matching.geometry import Fingerprint, clipped, deviation_of
from necf_jax.matching.imitation import Imitation
from necf_jax.matching.peak import Peak
from necf_jax.matching.spectra import TINY
from necf_jax.runtime.threads import core_count, in_bands, prefetch

NEAREST_REPEAT, REPEAT_DEVIATIONS, LEAST_REPETITION = 24, 10.0, 0.02
SHARED_REPEAT = 2.5  # A z-score.

MOST_COPIES, CELL, JPEG_BLOCK = 32, 16, 8
WINDOW_Z_SCORE = 8  # A window is as small as shows a copy by this many deviations.
LEAK = 0.25  # Of the z-score that was removed. A Galaxy A33's pattern leaves up to 0.18.


def repetition_in(fingerprint: Fingerprint) -> float:
    """The highest autocorrelation away from zero, or 0 if chance explains it. Sensors never repeat."""
    return float(_repeats(fingerprint).max())


def shares_repeats(photo: Fingerprint, camera: Fingerprint) -> bool:
    """Whether the photo also matches the camera's fingerprint at the shifts at which that repeats itself."""
    weights = fft.rfft2(_repeats(camera), workers=core_count()).real
    first, second = map(_clipped_spectrum, (photo, camera))
    products = weights * (first * second.conj()).real
    return bool(products.sum(dtype=float) > SHARED_REPEAT * math.sqrt(np.square(products, dtype=float).sum()))


def without_repeats(estimate: Fingerprint) -> Fingerprint:
    """Subtract from each place the mean of its copies elsewhere. A sensor's own pattern has none.

    Give an estimate that is not post-processed, since that weakens a pattern unevenly.
    """
    level = _spread(np.sqrt(_local_mean(estimate, estimate, 3).clip(0)) + TINY, estimate.shape)
    x = estimate / level
    correlation = _autocorrelation(x)
    highest = np.argpartition(correlation, -9 * MOST_COPIES, axis=None)[-9 * MOST_COPIES :]
    lags = [np.unravel_index(n, x.shape) for n in highest[np.argsort(-correlation.flat[highest])]]
    least = max(correlation[lags[0]] / 3, LEAST_REPETITION)
    peaks = ndimage.maximum_filter(correlation, 5, mode="wrap")
    lags = [lag for lag in lags if peaks[lag] == correlation[lag] > least][:MOST_COPIES]
    if not lags:
        return estimate

    def mean_copy(lags: list[tuple[np.intp, ...]]) -> Fingerprint:
        """A shift may hold in a part of the frame alone: a Galaxy A33 has two strips, each with its own."""
        total, count = np.zeros_like(x), np.float32(0)
        for lag in lags:
            copy, side = np.roll(x, lag, (0, 1)), WINDOW_Z_SCORE / correlation[lag] / CELL
            holds = _local_mean(x, copy, max(int(side) | 1, 3)) > correlation[lag] / 2
            total += np.multiply(copy, _spread(holds, x.shape), copy)
            count = count + holds
        return np.stack([total, _spread(np.asarray(count, np.float32), x.shape)])

    halves = list(prefetch(mean_copy, (lags[::2], lags[1::2] or lags)))
    first, second, both = (
        _jpeg_cosines(total / np.maximum(count, 1)) for total, count in (*halves, np.add(*halves))
    )
    # JPEG keeps a different share of each cosine of its blocks. A fit to one noisy mean would be too low.
    own, inner = _jpeg_cosines(x), (0, 2)
    gains = (own * (first + second)).sum(inner, keepdims=True) / (
        (2 * first * second).sum(inner, keepdims=True) + TINY
    )
    pattern = fft.idctn(both * gains.clip(0, 2), axes=(1, 3), norm="ortho", workers=core_count())
    pattern = pattern.reshape(JPEG_BLOCK * len(pattern), -1)[: x.shape[0], : x.shape[1]]
    return np.asarray((x - pattern) * level, np.float32)


def discounted(whole: Peak, rest: Peak) -> Peak:
    """The score that counts, from those against a camera's fingerprint and against it `without_repeats`."""
    removed = math.sqrt(whole.pce) - math.copysign(math.sqrt(abs(rest.pce)), rest.pce)
    z_score = max(rest.z_score - LEAK * max(removed, 0), 0)
    left_out = rest.imitation.left_out if rest.imitation else np.zeros((0, 0), bool)
    return Peak(whole.pce, Imitation("repeats", z_score, left_out))


def _local_mean(a: Fingerprint, b: Fingerprint, side: int) -> np.ndarray:
    """Of a·b, over so many cells a side round each."""
    return np.asarray(ndimage.uniform_filter(cell_products(a, b, CELL), side) / CELL**2)


def _spread(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(cells.repeat(CELL, 1).repeat(CELL, 0), [(0, length % CELL) for length in shape], "edge")


def _jpeg_cosines(x: Fingerprint) -> np.ndarray:
    x = np.pad(x, [(0, -length % JPEG_BLOCK) for length in x.shape])
    blocks = x.reshape(len(x) // JPEG_BLOCK, JPEG_BLOCK, -1, JPEG_BLOCK)
    return np.asarray(fft.dctn(blocks, axes=(1, 3), norm="ortho", workers=core_count()))


def _clipped_spectrum(x: Fingerprint) -> np.ndarray:
    return np.asarray(fft.rfft2(clipped(x), workers=core_count()))


def _repeats(x: Fingerprint) -> np.ndarray:
    """The autocorrelation at the shifts where it is beyond chance, and 0 elsewhere."""
    shifted = _autocorrelation(x)
    spread = math.sqrt(max(deviation_of(shifted) ** 2 - shifted.mean() ** 2, 0))
    least = max(REPEAT_DEVIATIONS * spread, LEAST_REPETITION)
    in_bands(lambda rows: np.multiply(shifted[rows], shifted[rows] > least, shifted[rows]), x.shape)
    return shifted


def _autocorrelation(x: Fingerprint) -> np.ndarray:
    """With zeros near the peak. It takes the place of the spectrum in memory."""
    power, deviation = np.empty((len(x), x.shape[1] // 2 + 1), np.complex64), deviation_of(x)
    in_bands(lambda rows: np.copyto(power[rows], fft.rfft(clipped(x[rows], deviation))), x.shape)
    power = fft.fft(power, axis=0, overwrite_x=True, workers=core_count())
    in_bands(lambda rows: np.multiply(power[rows], power[rows].conj(), power[rows]), x.shape)
    power = fft.ifft(power, axis=0, overwrite_x=True, workers=core_count())
    shifted = power.view(np.float32)[:, : x.shape[1]]
    in_bands(lambda rows: np.copyto(shifted[rows], fft.irfft(power[rows], x.shape[1])), x.shape)
    shifted /= shifted[0, 0] + TINY
    # Filters and compression leave a trace near the peak, and along its row and column.
    reach = min(NEAREST_REPEAT, min(x.shape) // 4)
    shifted[np.ix_(*[range(-reach, reach + 1)] * 2)] = 0
    return np.asarray(shifted)
