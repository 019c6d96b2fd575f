"""The wavelet filter and both kinds of post-processing, in PyWavelets and SciPy."""

import numpy as np
import pywt
from scipy import fft, ndimage


def _noise_share(x: np.ndarray, variance: float) -> np.ndarray:
    power = x * x
    least = ndimage.uniform_filter(power, 3, mode="constant")
    for size in (5, 7, 9):
        np.minimum(least, ndimage.uniform_filter(power, size, mode="constant"), out=least)
    return variance / np.maximum(least, variance)


def _zero_mean(residual: np.ndarray) -> np.ndarray:
    x = residual.astype(np.float32)
    for row, column in np.ndindex(2, 2):
        phase = x[row::2, column::2]
        phase -= phase.mean(1, keepdims=True)
        phase -= phase.mean(0, keepdims=True)
    return x


def postprocess_estimate(residual: np.ndarray) -> np.ndarray:
    """Zero-mean and notch filtering, which the shipped networks get."""
    spectrum = fft.fft2(_zero_mean(residual), workers=-1)
    logs = around = np.log(ndimage.uniform_filter(np.abs(spectrum).astype(float) ** 2, 3, mode="wrap"))
    for axis in (0, 1):
        around = ndimage.correlate1d(around, (np.arange(25) % 3 == 0) / 9, axis, mode="wrap")
    return fft.ifft2(spectrum * np.minimum(1, 2 * np.exp(around - logs)), workers=-1).real


def postprocess(residual: np.ndarray) -> np.ndarray:
    """Zero-mean and Wiener filtering in float32, with the FFTs on all cores."""
    x = _zero_mean(residual)
    spectrum = fft.fft2(x, norm="ortho", workers=-1)
    spectrum *= _noise_share(np.abs(spectrum), float(x.var(ddof=1)))
    return fft.ifft2(spectrum, norm="ortho", workers=-1).real


def wavelet_fingerprint(image: np.ndarray) -> np.ndarray:
    coarse, *levels = pywt.wavedec2(255 * image, "db4", level=4)
    levels = [tuple(band * _noise_share(band, 25) for band in level) for level in levels]
    return postprocess(pywt.waverec2([np.zeros_like(coarse), *levels], "db4"))
