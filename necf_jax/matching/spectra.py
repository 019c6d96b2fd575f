"""At which frequencies two aligned fingerprints agree."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from necf_jax.matching.cells import Cells, cell_products, cells_of
from necf_jax.matching.geometry import Fingerprint
from necf_jax.runtime.threads import core_count, prefetch

TINY = 1e-30
SPECTRUM_CELL = 8  # Frequencies a side.

# A picture's content is measured in the first octave that a frame of this side holds, from the third on.
CONTENT_SIDE, FINEST_CONTENT_OCTAVE = 256, 3
COARSE_RATIO = 2  # A sensor agrees at most this many times better there than two octaves finer.
OCTAVE_CELL = 4  # Values a side.
OCTAVE_INFLATION = 2.2  # An octave fills under half of its grid's spectrum, so its values are correlated.


class CoarseAgreement(NamedTuple):
    """At the low frequencies that hold a picture's content, which a fingerprint keeps a trace of."""

    upper_quartile: float
    """The NCC there, that a quarter of the frame reaches."""
    excess: float
    """The z-score of what it has beyond a sensor's."""


class Spectra:
    """Two fingerprints' half spectra, without the column at Nyquist. `frame` is as for `imitation_in`."""

    def __init__(self, a: Fingerprint, b: Fingerprint, frame: float = 0) -> None:
        height, width = (16 * fft.next_fast_len(-(-length // 16), True) for length in a.shape)
        self._shape, self._canvas, self.frame = a.shape, (height, width), max(frame, a.size)

        def transformed(x: Fingerprint) -> tuple[np.ndarray, np.ndarray]:
            spectrum = fft.rfft2(x, self._canvas, norm="ortho", workers=-(-core_count() // 2))[:, :-1]
            return spectrum, np.square(spectrum.real) + np.square(spectrum.imag)

        self._spectra, self._powers = zip(*prefetch(transformed, (a, b)), strict=True)
        first, second = self._spectra
        self.products = first.real * second.real + first.imag * second.imag
        # Each product's by chance, given the magnitudes. Padding spreads the same energy more thinly.
        self.variances = self._powers[0] * self._powers[1] * np.float32(height * width / a.size / 2)
        sums, variances = _cell_sums(self.products), _cell_sums(self.variances)
        self.variance = 4 * float(variances.sum(dtype=float))  # Of Σ a·b, which counts each product twice.
        middles = (x[SPECTRUM_CELL // 2 :: SPECTRUM_CELL] for x in (fft.fftfreq(height), fft.rfftfreq(width)))
        self._order = np.argsort(np.hypot(*np.ix_(*middles)), axis=None)
        self._sums_below, variances_below = (
            np.r_[0, x.ravel()[self._order].cumsum(dtype=float)] for x in (sums, variances)
        )
        self._ranks = variances_below / (variances_below[-1] + TINY)

    def band_z_score(self, low: float, high: float) -> float:
        """Of the frequencies between two shares of the variance, from the lowest frequency up."""
        start, stop = np.interp([low, high], self._ranks, self._sums_below)
        return float(2 * (stop - start) / math.sqrt((high - low) * self.variance + TINY))

    def band(self, low: float, high: float) -> np.ndarray:
        """The mask of those frequencies."""
        cells = np.empty(len(self._order), bool)
        cells[self._order] = (low <= self._ranks[1:]) & (self._ranks[:-1] <= high)
        return _per_frequency(cells.reshape(self._canvas[0] // SPECTRUM_CELL, -1))

    def share(self, kept: np.ndarray) -> float:
        """Of the variance, that these frequencies hold."""
        return 4 * float(self.variances[kept].sum(dtype=float)) / (self.variance + TINY)

    def filtered(self, kept: np.ndarray) -> Fingerprint:
        """The first fingerprint, with these frequencies alone."""
        values = fft.irfft2(self._spectra[0] * kept, self._canvas, norm="ortho", workers=core_count())
        return np.asarray(values[: self._shape[0], : self._shape[1]])

    @cached_property
    def peakiness(self) -> np.ndarray:
        """The power at and next to each frequency, over that further round it. Lines and grids raise it."""

        def relative(power: np.ndarray) -> np.ndarray:
            level = ndimage.uniform_filter(_cell_sums(power), 3) / SPECTRUM_CELL**2
            return np.asarray(power * _per_frequency(0.5 / (level.clip(0) + 1e-12)))

        own = np.add(*prefetch(relative, self._powers))
        padded = np.pad(own, 1, "edge")
        rows = padded[:-2] + padded[1:-1] + padded[2:]
        return np.asarray(0.2 * own + 0.8 / 9 * (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]))

    @cached_property
    def coarse(self) -> CoarseAgreement:
        first = math.ceil(math.log2(math.sqrt(self.frame) / CONTENT_SIDE)) + 1
        first = max(first, FINEST_CONTENT_OCTAVE)
        octaves = list(prefetch(self._octave, (first - 2, first, first + 1)))
        (fine, fine_error), *coarse = map(_ncc_and_error, octaves)
        nccs, errors = np.transpose(coarse) * (2 / 3, 1 / 3)
        # As signal over noise, since an NCC saturates.
        ratio, fine_ratio = (x / (1 - min(x, 0.9)) for x in (float(nccs.sum()), fine))
        excess = (ratio - COARSE_RATIO * fine_ratio) / math.hypot(*errors, COARSE_RATIO * fine_error)
        return CoarseAgreement(
            float(np.quantile(ndimage.uniform_filter(octaves[1].product, 3), 0.75)), excess
        )

    def _octave(self, octave: int) -> Cells:
        """The agreement below 2**-octave cycles a pixel. Its cells are scaled, so faint ones count too."""
        height, width = (max(length >> octave, OCTAVE_CELL) * 2 for length in self._canvas)
        radius = np.hypot(*np.ix_(fft.fftfreq(height), fft.rfftfreq(width)[:-1]), dtype=np.float32)
        gain = np.sin(np.float32(np.pi) * np.square(np.minimum(2 * radius, 1)))
        rows = np.r_[: height // 2, -height // 2 : 0]
        a, b = (fft.irfft2(gain * x[rows, : width // 2], (height, width)) for x in self._spectra)
        product, scale = cells_of(a, b, OCTAVE_CELL)
        level = scale + np.float32(0.01 * scale.mean() + TINY)
        return Cells(product / level, scale / level)


def _ncc_and_error(cells: Cells) -> tuple[float, float]:
    total = float(cells.scale.sum()) + TINY
    ncc = float(cells.product.sum()) / total
    by_chance = OCTAVE_INFLATION * np.square(cells.scale).sum() / OCTAVE_CELL**2
    return ncc, math.sqrt(max(np.square(cells.product - ncc * cells.scale).sum(), by_chance) + TINY) / total


def _cell_sums(x: np.ndarray) -> np.ndarray:
    return cell_products(x, np.broadcast_to(np.float32(1), x.shape), SPECTRUM_CELL)


def _per_frequency(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(SPECTRUM_CELL, 1).repeat(SPECTRUM_CELL, 0)
