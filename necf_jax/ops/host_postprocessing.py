"""`postprocess` on the host's cores, a band of rows at a time.

It has nothing to compile for a new size, and beside its input and its result it holds only the spectrum.
"""

import numpy as np
from jaxtyping import Complex64, Float32, Real
from scipy import fft

from necf_jax.ops.postprocessing import NOTCH_REACH, PEAK
from necf_jax.ops.wavelet import RADIUS, noise_share
from necf_jax.runtime.threads import core_count, in_bands

Image = Float32[np.ndarray, "h w"]
Spectrum = Complex64[np.ndarray, "h half"]


@np.errstate(all="ignore")  # The caller reports a result that is not finite.
def postprocess_on_host(x: Real[np.ndarray, "h w"], estimates_k: bool, overwrite: bool = False) -> Image:
    """With `overwrite`, a float32 `x` becomes the result."""
    spectrum, energy = _centred_spectrum(x)
    result = x if overwrite and x.flags.writeable and x.dtype == "f4" else np.empty(x.shape, np.float32)
    gain = result[:, : spectrum.shape[1]]  # The result's memory is free until the end.
    if estimates_k:
        _notch_gain(spectrum, result)
    else:
        _wiener_gain(spectrum, result, energy / max(x.size - 1, 1))
    in_bands(lambda rows: np.multiply(spectrum[rows], gain[rows], spectrum[rows]), x.shape)
    spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True, workers=core_count())
    in_bands(lambda rows: np.copyto(result[rows], fft.irfft(spectrum[rows], x.shape[1])), x.shape)
    return result


def _centred_spectrum(x: np.ndarray) -> tuple[Spectrum, float]:
    """The half spectrum of `zero_mean(x)`, and the sum of that image's squares."""
    height, width = x.shape
    column_means = np.array([one.sum(0, np.float32) / max(len(one), 1) for one in (x[::2], x[1::2])])
    phases = (np.arange(width) % 2 == [[0], [1]]).astype(np.float32)
    phases /= np.maximum(phases.sum(1, keepdims=True), 1)
    spectrum = np.empty((height, width // 2 + 1), np.complex64)

    def transform(rows: slice) -> float:
        band = np.subtract(x[rows], column_means[np.r_[rows] % 2], dtype=np.float32)
        for column, phase in enumerate(phases):
            band[:, column::2] -= np.vecdot(band, phase)[:, None]
        spectrum[rows] = fft.rfft(band)
        return float(np.vecdot(band, band).sum())

    energy = sum(in_bands(transform, x.shape))
    return fft.fft(spectrum, axis=0, overwrite_x=True, workers=core_count()), energy


def _power(spectrum: Spectrum, width: int, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Of those rows and columns of the whole, periodic spectrum, whose other half mirrors this one."""
    height, half = spectrum.shape

    def beyond(first: int, end: int) -> np.ndarray:
        signs = np.where(np.arange(first, end) % width < half, 1, -1)
        return spectrum[rows[:, None] * signs % height, np.arange(first, end) * signs % width]

    parts = beyond(start, 0), spectrum[rows % height, max(start, 0) : stop], beyond(max(start, half), stop)
    squares = np.square(np.ascontiguousarray(np.hstack(parts)).view(np.float32))
    return np.asarray(squares[:, ::2] + squares[:, 1::2])


def _notch_gain(spectrum: Spectrum, out: Image) -> None:
    half, reach = spectrum.shape[1], NOTCH_REACH

    def sums(x: np.ndarray, spacing: int) -> np.ndarray:
        x = x[: -2 * spacing] + x[spacing:-spacing] + x[2 * spacing :]
        return np.asarray(x[:, : -2 * spacing] + x[:, spacing:-spacing] + x[:, 2 * spacing :])

    def gain(rows: slice) -> None:
        around = np.arange(rows.start - reach, rows.stop + reach)
        near = sums(_power(spectrum, out.shape[1], around, -reach, half + reach), 1)
        near += np.finfo(np.float32).tiny
        level = np.exp(sums(sums(np.log(near), 3), 9) / 81)
        inner = slice(reach - 1, 1 - reach)
        np.minimum(PEAK * level / near[inner, inner], 1, out=out[rows, :half])

    in_bands(gain, spectrum.shape, least_rows=8 * reach)


def _wiener_gain(spectrum: Spectrum, out: Image, variance: float) -> None:
    (height, width), half = out.shape, spectrum.shape[1]

    def gain(rows: slice, columns: slice = slice(0, half)) -> None:
        top, left = max(rows.start - RADIUS, 0), max(columns.start - RADIUS, 0)
        around = np.arange(top, min(rows.stop + RADIUS, height))
        power = _power(spectrum, width, around, left, min(columns.stop + RADIUS, width))
        shares = noise_share(power / out.size, variance)[rows.start - top :, columns.start - left :]
        out[rows, columns] = shares[: rows.stop - rows.start, : columns.stop - columns.start]

    in_bands(gain, spectrum.shape, least_rows=8 * RADIUS)
    # Near the spectrum's edges a frequency and its opposite differ in their zero padding. Both get the mean.
    gain(slice(0, min(RADIUS + 1, height)), slice(0, width))
    gain(slice(max(height - RADIUS, 0), height), slice(0, width))
    gain(slice(0, height), slice(max(width - RADIUS, 0), width))
    edges = (
        (np.r_[-RADIUS : RADIUS + 1] % height, np.r_[:half]),
        (np.r_[:height], np.r_[: min(RADIUS + 1, half)]),
    )
    means = [(out[np.ix_(down, across)] + out[np.ix_(-down, -across)]) / 2 for down, across in edges]
    for edge, mean in zip(edges, means, strict=True):
        out[np.ix_(*edge)] = mean
