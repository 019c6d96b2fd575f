"""Patterns that repeat across the frame, which only software makes: finding them, and taking them out.

Every unit of a model may have such a pattern. docs/reference/thresholds.md has the method.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft, ndimage

from necf_jax.matching.cells import cell_products
from necf_jax.matching.geometry import Fingerprint, Shape, clipped, deviation_of
from necf_jax.matching.imitation import Imitation
from necf_jax.matching.peak import Peak
from necf_jax.matching.spectra import TINY
from necf_jax.runtime.threads import core_count, in_bands, prefetch

NEAREST_REPEAT, REPEAT_DEVIATIONS, LEAST_REPETITION = 24, 10.0, 0.02
SHARED_REPEAT = 2.5  # A z-score.

MOST_COPIES, REPEAT_CELL, JPEG_BLOCK = 32, 16, 8
WINDOW_Z_SCORE = 8  # A window is as small as shows a copy by this many deviations.
MOST_FADING = 1.3  # How much better a place may agree with its copies than those do with each other.
# What the rest may still hold of the removed z-score. A Galaxy A33's pattern leaves up to 0.18. The second
# is for a score of which the test for imitations left nothing, since post-processing hid most of its pattern.
LEAK, LEAK_OF_HIDDEN = 0.25, 0.6


def repetition_in(fingerprint: Fingerprint) -> float:
    """The highest autocorrelation away from zero, or 0 if chance explains it. Sensors never repeat."""
    return float(_repeats(fingerprint).max())


def shares_repeats(photo: Fingerprint, camera: Fingerprint) -> bool:
    """Whether the photo also matches the camera's fingerprint at the shifts at which that repeats itself."""
    weights = fft.rfft2(_repeats(camera), workers=core_count()).real
    first, second = map(_clipped_spectrum, (photo, camera))
    products = weights * (first * second.conj()).real
    return bool(products.sum(dtype=float) > SHARED_REPEAT * math.sqrt(np.square(products, dtype=float).sum()))


def without_repeats(estimate: Fingerprint) -> Fingerprint | None:
    """Subtract from each place the mean of its copies elsewhere. A sensor's own pattern has none.

    Give an estimate that is not post-processed, since that weakens a pattern unevenly. The result is None
    unless the copies are equal: a pattern that fades with distance would partly stay.
    """
    level = _spread(np.sqrt(_local_mean(estimate, estimate, 3).clip(0)) + TINY, estimate.shape)
    x = estimate / level
    if len(shifts := _strongest_shifts(x)) < 2:
        return None
    halves = list(prefetch(partial(_sum_of_copies, x), (shifts[::2], shifts[1::2])))
    has_both = (halves[0][1] > 0) & (halves[1][1] > 0)
    own, first, second = (_jpeg_cosines(has_both * y) for y in (x, *map(_mean, halves)))
    # JPEG keeps a different share of each cosine of its blocks. A fit to one noisy mean would be too low.
    with_own, between = (y.sum((0, 2), keepdims=True) for y in (own * (first + second) / 2, first * second))
    if with_own.sum() >= MOST_FADING * between.sum():
        return None
    cosines = _jpeg_cosines(_mean(np.add(*halves))) * (with_own / (between + TINY)).clip(0, 2)
    pattern = fft.idctn(cosines, axes=(1, 3), norm="ortho", workers=core_count())
    pattern = pattern.reshape(JPEG_BLOCK * len(pattern), -1)[: x.shape[0], : x.shape[1]]
    return np.asarray((x - pattern) * level, np.float32)


def discounted(whole: Peak, rest: Peak) -> Peak:
    """The score that counts, from those against a camera's fingerprint and against it `without_repeats`."""
    if whole.imitation and whole.imitation.has_edges:  # A tiled watermark's margin is already deducted.
        return replace(
            whole, imitation=replace(whole.imitation, z_score=max(min(whole.z_score, rest.z_score), 0))
        )
    removed = math.sqrt(whole.pce) - Peak(rest.pce).z_score
    z_score = max(rest.z_score - (LEAK if whole.z_score > 0 else LEAK_OF_HIDDEN) * max(removed, 0), 0)
    left_out = rest.imitation.left_out if rest.imitation else np.zeros((0, 0), bool)
    return Peak(whole.pce, Imitation("repeats", z_score, left_out))


def _strongest_shifts(x: Fingerprint) -> list[tuple[float, Shape]]:
    """The peaks of the autocorrelation, the highest first, each with its height."""
    correlation = _autocorrelation(x)
    rows, columns = np.nonzero(correlation > max(correlation.max() / 4, LEAST_REPETITION))
    heights = correlation[rows, columns]
    is_peak = heights == ndimage.maximum_filter(correlation, 5, mode="wrap")[rows, columns]
    order = np.argsort(-heights * is_peak, kind="stable")[: min(is_peak.sum(), MOST_COPIES)]
    return [(float(heights[n]), (int(rows[n]), int(columns[n]))) for n in order]


def _sum_of_copies(x: Fingerprint, shifts: list[tuple[float, Shape]]) -> np.ndarray:
    """Stacked with their number. A shift may hold in a part of the frame alone, as on a Galaxy A33."""
    total, count = np.zeros_like(x), np.zeros([length // REPEAT_CELL for length in x.shape], np.float32)
    for height, shift in shifts:
        copy, side = np.roll(x, shift, (0, 1)), max(int(WINDOW_Z_SCORE / height / REPEAT_CELL) | 1, 3)
        holds = _local_mean(x, copy, side) > height / 2
        total += np.multiply(copy, _spread(holds, x.shape), copy)
        count += holds
    return np.stack([total, _spread(count, x.shape)])


def _mean(sums: np.ndarray) -> Fingerprint:
    return np.asarray(sums[0] / np.maximum(sums[1], 1))


def _local_mean(a: Fingerprint, b: Fingerprint, side: int) -> np.ndarray:
    """Of a·b, over so many cells a side round each."""
    return np.asarray(ndimage.uniform_filter(cell_products(a, b, REPEAT_CELL), side) / REPEAT_CELL**2)


def _spread(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rest = [(0, length % REPEAT_CELL) for length in shape]
    return np.pad(cells.repeat(REPEAT_CELL, 1).repeat(REPEAT_CELL, 0), rest, "edge")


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
