"""The PCE of two aligned fingerprints, overlays that imitate a sensor, and where a match holds."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from necf_jax.matching.geometry import Fingerprint
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.likelihood import SATURATED
from necf_jax.ops.sharding import AnyArray
from necf_jax.runtime.startup import FFT_OPTIONS

# For the sharp PCE. Demosaicing and compression widen a sensor's own peak, so processed photos get less.
SHOULDER_WEIGHT, RAW_SHOULDER_WEIGHT = 1.0, 2.0
LEAST_PCE_TO_CHECK = 9.0  # A lower peak is not examined for an overlay or a shared scene.
# The share of the PCE that must rise above the neighbours. Phones smooth their own peak down to 0.19.
BROAD_BELOW, RAW_BROAD_BELOW = 0.1, 0.36

OVERLAY_CELL = 8  # Pixels a side. Overlays and the map of a match are found from sums over such cells.
LEAST_WINDOWS_A_SIDE = 8
# A window stands out if it agrees this many times better than the median one, and by this many deviations.
TIMES_MEDIAN, DEVIATIONS = 3.0, 4.5
BEYOND_HIGHEST = 0.8  # Among very many windows: deviations above the highest that chance gives.

WINDOW_Z_SCORE = 4.5  # A window is as small as lets a typical one show the match by this many deviations.
LEAST_WINDOW = 3  # Cells.
BLACK = 0.02
FITS, LEAST_TRUSTED_ODDS = 3, -1.0

CellMask = Bool[np.ndarray, "rows columns"]


@dataclass(frozen=True)
class Peak:
    """A signed PCE, and what is left of it without an overlay or a shared scene. See `measure_peak`."""

    pce: float
    spread_pce: float | None = None
    """Without the places that agree far better than the rest of the frame, if there are any."""
    sharp_pce: float | None = None
    """Of what rises above the peak's four neighbours, if the peak is as broad as a shared scene's."""

    @property
    def z_score(self) -> float:
        """The signed root of the lowest of the three PCEs. For unrelated sensors it is standard normal."""
        lowest = min(x for x in (self.pce, self.spread_pce, self.sharp_pce) if x is not None)
        return math.copysign(math.sqrt(abs(lowest)), lowest)

    @property
    def is_overlaid(self) -> bool:
        """Most of the peak comes from an overlay."""
        return self.spread_pce is not None and self.spread_pce < self.pce / 4

    @property
    def is_imitated(self) -> bool:
        return self.is_overlaid or self.sharp_pce is not None


def measure_peak(a: np.ndarray, b: np.ndarray, *, raw: bool, border: int = 0, any_size: bool = False) -> Peak:
    """The peak at no shift, leaving out a `border` of `a`. With `any_size`, many sizes share one program.

    A logo or caption makes two cameras' photos agree where it lies, while a sensor's match is spread over the
    frame. Some of a scene stays in its residual too, so two cameras that saw one scene correlate where their
    views line up. That peak is broad, because lenses blur. A sensor's peak is one pixel wide.
    """
    scores = partial(_plain_and_sharp, raw=raw, border=border, any_size=any_size)
    pce, sharp = scores(a, b)
    spread = None
    if pce >= LEAST_PCE_TO_CHECK and (marked := overlay_of(a, b, border)).any():
        spread, sharp = scores(without_cells(a, marked), without_cells(b, marked))
    left = pce if spread is None else spread
    broad = left >= LEAST_PCE_TO_CHECK and sharp < (RAW_BROAD_BELOW if raw else BROAD_BELOW) * left
    return Peak(pce, spread, sharp if broad else None)


def _plain_and_sharp(
    a: np.ndarray, b: np.ndarray, *, raw: bool, border: int, any_size: bool
) -> tuple[float, float]:
    size = a.size
    if any_size:
        padding = [(0, _canvas_length(length) - length) for length in a.shape]
        a, b = np.pad(a, padding), np.pad(b, padding)
    both = np.asarray(
        plain_and_sharp_pce(a, b, RAW_SHOULDER_WEIGHT if raw else SHOULDER_WEIGHT, border), float
    )
    plain, sharp = (both * size / a.size).tolist()  # Padding spreads the same energy over more shifts.
    return plain, sharp


def _canvas_length(length: int) -> int:
    """Round up to one of six lengths an octave, each quick to transform."""
    step = 1 << max(length.bit_length() - 4, 0)
    return step * next(count for count in (8, 9, 10, 12, 14, 15, 16) if count * step >= length)


@partial(jax.jit, static_argnums=3, compiler_options=FFT_OPTIONS)
def plain_and_sharp_pce(
    a: Float[Array, "h w"], b: Float[Array, "h w"], shoulder: float, border: int
) -> Float[Array, " 2"]:
    """`ops.pce` of a and b, and the sharp PCE, for which a loses `shoulder` × its four neighbours' mean.

    It takes two transforms in place of six. The energy of all shifts is that of the spectrum (Parseval), so
    only the few shifts round the peak are computed.
    """
    height, width = a.shape
    rows, columns = np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width)
    # The half spectrum stands for its mirror image too, but for its first column and that at Nyquist.
    count = np.where(columns % 0.5 == 0, 1, 2).astype(np.float32)
    with jax.named_scope("cross_spectrum"):
        if border:
            a = jnp.pad(a[border:-border, border:-border], border)
        spectra = [jnp.fft.rfft2(x) * jax.lax.rsqrt(jnp.square(x).sum(1).sum() + 1e-30) for x in (a, b)]
        cross = jnp.where((rows == 0) & jnp.asarray(columns == 0), 0, spectra[0] * jnp.conj(spectra[1]))
    with jax.named_scope("correlation_energy"):
        power = count * (jnp.square(cross.real) + jnp.square(cross.imag))
        waves = [jnp.asarray(np.cos(2 * np.pi * x), jnp.float32) for x in (rows, columns)]
        gain = 1 - shoulder * (waves[0] + waves[1]) / 2
        energy = jnp.stack([power.sum(1).sum(), (power * jnp.square(gain)).sum(1).sum()]) / a.size
    with jax.named_scope("peak_to_energy"):
        radius = min(PEAK_RADIUS, min(height, width) // 4)
        shifts = np.arange(-radius - 1, radius + 2)
        down = np.exp(2j * np.pi * shifts[:, None] * rows.T).astype(np.complex64)
        across = (count[:, None] * np.exp(2j * np.pi * columns[:, None] * shifts)).astype(np.complex64)
        product = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
        near = product(product(down, cross), across).real / a.size
        shoulders = (near[:-2, 1:-1] + near[2:, 1:-1] + near[1:-1, :-2] + near[1:-1, 2:]) / 4
        windows = jnp.stack([near[1:-1, 1:-1], near[1:-1, 1:-1] - shoulder * shoulders])
        floor = (energy - jnp.square(windows).sum((1, 2))) / (a.size - windows[0].size)
        peak = windows[:, radius, radius]
        return peak * jnp.abs(peak) / jnp.maximum(floor, 1e-18)


class Cells(NamedTuple):
    """Sums over each 8×8 cell of two aligned fingerprints a and b."""

    product: np.ndarray
    """Σ a·b."""
    scale: np.ndarray
    """√(Σ a² · Σ b²), which is what `product` would be if the two were alike."""


def cells_of(a: Float[AnyArray, "h w"], b: Float[AnyArray, "h w"]) -> Cells:
    a, b = (np.asarray(x, np.float32) for x in (a, b))
    return Cells(_cell_products(a, b), np.sqrt(_cell_products(a, a)) * np.sqrt(_cell_products(b, b)))


def _cell_products(a: Fingerprint, b: Fingerprint) -> Float[np.ndarray, "rows columns"]:
    """Σ a·b over each whole cell."""
    rows, columns = (length // OVERLAY_CELL for length in a.shape)
    a, b = (
        x[: rows * OVERLAY_CELL, : columns * OVERLAY_CELL].reshape(rows, OVERLAY_CELL, columns * OVERLAY_CELL)
        for x in (a, b)
    )
    by_column = np.einsum("ijk,ijk->ik", a, b).reshape(rows, columns, OVERLAY_CELL)
    return by_column @ np.ones(OVERLAY_CELL, a.dtype)


def overlay_of(a: np.ndarray, b: np.ndarray, border: int = 0) -> np.ndarray:
    """The `overlay_cells` of two fingerprints."""
    cells = cells_of(a, b)
    if edge := border // OVERLAY_CELL:
        cells = Cells(*(np.pad(x[edge:-edge, edge:-edge], edge) for x in cells))
    return overlay_cells(cells)


def overlay_cells(cells: Cells) -> CellMask:
    """The cells in and around the places where two fingerprints agree far better than elsewhere.

    Small windows come first, and find strokes and edges even if they are repeated over the whole frame.
    Larger ones then find faint marks in what is left. Only agreement is ever taken away, so leaving these
    cells out cannot make unrelated photos match.
    """
    product, scale = cells
    marked = np.zeros(product.shape, bool)
    variance = variance_inflation(cells) * (scale / OVERLAY_CELL) ** 2
    side = 2
    while side <= max(min(product.shape) // LEAST_WINDOWS_A_SIDE, min(2, *product.shape)):
        sums, scales, variances = (
            side**2 * ndimage.uniform_filter(x * ~marked, side, mode="constant")
            for x in (product, scale, variance)
        )
        lit = (scales > 1e-4 * scales.max()) & ~marked
        if not lit.any():
            break
        typical = max(float(np.median(sums[lit] / scales[lit])), 0)
        excess = sums - TIMES_MEDIAN * typical * scales
        deviations = max(DEVIATIONS, math.sqrt(2 * math.log1p(lit.sum() / side**2)) + BEYOND_HIGHEST)
        standing_out = lit & (excess > deviations * np.sqrt(np.maximum(variances, 0)))
        marked |= ndimage.maximum_filter(standing_out, side + 3, mode="constant")
        side *= 2
    return marked


def without_cells(x: Float[np.ndarray, "h w"], marked: CellMask) -> np.ndarray:
    """Zero the marked cells, and remove the stripes that they left in their rows and columns.

    Zero-mean filtering takes a mark's mean from every pixel of its rows and columns.
    """
    rest = [(0, length - OVERLAY_CELL * count) for length, count in zip(x.shape, marked.shape, strict=True)]
    kept = np.pad(~marked.repeat(OVERLAY_CELL, 0).repeat(OVERLAY_CELL, 1), rest, "edge") & (x != 0)
    x = x * kept
    for row, column in np.ndindex(2, 2):
        phase, used = x[row::2, column::2], kept[row::2, column::2]
        for axis in (0, 1):
            count = np.maximum(used.sum(axis, keepdims=True, dtype=x.dtype), 1)
            phase -= used * (phase.sum(axis, keepdims=True) / count)
    return x


def variance_inflation(cells: Cells) -> float:
    """How many times the variance of a sum of products exceeds white noise's, in the typical cell."""
    lit = cells.scale > 0
    if not lit.any():
        return 1.0
    return max((OVERLAY_CELL * robust_deviation(cells.product[lit] / cells.scale[lit])) ** 2, 1.0)


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation of normal values, from their median distance to the median."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def local_log_odds(
    photo: Fingerprint, camera: Fingerprint, light: Float[np.ndarray, "h w"], ignored: CellMask
) -> Float[np.ndarray, "rows columns"]:
    """For each cell, the log odds that the window round it holds the camera's fingerprint.

    It is near 0 where a window cannot tell. `light` is the photo's luminance, from 0 to 1.
    """
    cells = cells_of(photo, camera)
    level = _cell_products(light, np.ones_like(light)) / OVERLAY_CELL**2
    used = ~ignored & (cells.scale > 0)
    if not used.any():
        return np.zeros(used.shape)
    scale = np.where(used, cells.scale, np.inf)
    z_scores = cells.product / scale * OVERLAY_CELL / math.sqrt(variance_inflation(cells))
    usable = used & (level > BLACK) & (level < SATURATED)
    odds = np.zeros(used.shape)
    if not usable.any():
        return odds
    terms, trusted = _predictors(light, level, _cell_products(photo, photo), usable), usable
    # Each fit leaves out the cells where the last one found no match, so a pasted part cannot bias it.
    for _ in range(FITS):
        weights = np.linalg.lstsq(terms[trusted], z_scores[trusted], rcond=None)[0]
        odds = _windowed_odds(z_scores, np.maximum(terms @ weights, 0) * usable)
        trusted = usable & (odds > LEAST_TRUSTED_ODDS)
        if 2 * trusted.sum() < usable.sum():
            break
    return odds


def _predictors(light: np.ndarray, level: np.ndarray, energy: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """What predicts a cell's match: how bright it is, how textured, and how strong its residual."""
    detail = light - ndimage.uniform_filter(light, 3)
    texture, strength = (
        ndimage.gaussian_filter(np.log(x / (x[usable].mean() + 1e-30) + 1e-3), 1)
        for x in (_cell_products(detail, detail), energy)
    )
    terms = np.ones_like(level), level, level**2, strength, texture, texture**2, texture * level
    return np.stack(terms, -1).astype(float)


def _windowed_odds(z_scores: np.ndarray, expected: np.ndarray) -> np.ndarray:
    typical = max(float(np.sqrt(np.square(expected).mean())), 1e-6)
    side = float(np.clip(WINDOW_Z_SCORE / typical, LEAST_WINDOW, max(expected.shape)))
    # A Gaussian window of this width averages as many cells as a square of that side.
    sigma = side / math.sqrt(4 * math.pi)
    log_ratios = expected * (z_scores - expected / 2)
    return np.asarray(side**2 * ndimage.gaussian_filter(log_ratios, sigma, truncate=3))
