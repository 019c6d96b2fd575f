"""The mathematics by PyWavelets, SciPy and scikit-learn in float64: what ours is checked against."""

import numpy as np
import pywt
from scipy import ndimage
from scipy.optimize import brentq
from sklearn.metrics import roc_auc_score, roc_curve


def shrink(x, variance):
    means = [ndimage.uniform_filter(x * x, size, mode="constant") for size in (3, 5, 7, 9)]
    return variance / (variance + np.maximum(np.min(means, axis=0) - variance, 0))


def wavelet_residual(image):
    coarse, *levels = pywt.wavedec2(np.asarray(image, float), "db4", level=4)
    levels = [tuple(band * shrink(band, 25) for band in level) for level in levels]
    return pywt.waverec2([0 * coarse, *levels], "db4")[: image.shape[0], : image.shape[1]]


def zero_mean(x):
    x = np.array(x, float)
    for row, column in np.ndindex(2, 2):
        phase = x[row::2, column::2]
        phase -= phase.mean(axis=1, keepdims=True)
        phase -= phase.mean(axis=0, keepdims=True)
    return x


def wiener(x):
    spectrum = np.fft.fft2(np.asarray(x, float))
    return np.fft.ifft2(spectrum * shrink(np.abs(spectrum) / np.sqrt(x.size), x.var(ddof=1))).real


def convolve(x, kernels, biases):
    for index, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        x = np.pad(np.maximum(x, 0) if index else np.asarray(x, float), ((0, 0), (1, 1), (1, 1), (0, 0)))
        patches = np.lib.stride_tricks.sliding_window_view(x, (3, 3), axis=(1, 2))
        x = np.einsum("bhwcij,ijco->bhwo", patches, kernel) + bias
    return x


def ncc(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def sklearn_figures(truth, scores, weights=None):
    """AUC, EER, and the true-accept rate as a function of the false-accept rate."""
    far, tar, _ = roc_curve(truth, scores, sample_weight=weights, drop_intermediate=False)
    steps = np.arange(len(far))
    crossing = brentq(lambda step: np.interp(step, steps, far + tar) - 1, 0, steps[-1])
    auc = roc_auc_score(truth, scores, sample_weight=weights)
    return auc, np.interp(crossing, steps, far), lambda rate: tar[far <= rate].max()
