"""The correlation peak of two aligned fingerprints, and how much of it a sensor can have caused."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.overlay import OVERLAY_CELL, Cells, cells_of, overlay_cells, without_cells
from necf_jax.runtime.fft_deadlock import FFT_OPTIONS

# Demosaicing and compression widen the sensor's own peak, so less may be taken off in processed photos.
SHOULDER_WEIGHT, RAW_SHOULDER_WEIGHT = 1.0, 2.0
LEAST_PCE_TO_CHECK = 9.0
# The share of the PCE that must rise above the neighbours. Phones smooth their own peak down to 0.19.
BROAD_BELOW, RAW_BROAD_BELOW = 0.1, 0.36


def signed_root(pce: float) -> float:
    """The z-score of a PCE, which is standard normal for unrelated fingerprints."""
    return math.copysign(math.sqrt(abs(pce)), pce)


@dataclass(frozen=True)
class Peak:
    """A signed PCE, and what is left of it without the two things that can imitate a sensor."""

    pce: float
    spread_pce: float | None = None
    """Without the places that agree far better than the rest of the frame, if there are any."""
    sharp_pce: float | None = None
    """Of what rises above the peak's four neighbours, if the peak is as broad as a shared scene's."""

    @property
    def z_score(self) -> float:
        """The signed root of the lowest of the three PCEs, which is the one that counts."""
        return signed_root(min(x for x in (self.pce, self.spread_pce, self.sharp_pce) if x is not None))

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


def overlay_of(a: np.ndarray, b: np.ndarray, border: int = 0) -> np.ndarray:
    """The `overlay_cells` of two fingerprints."""
    cells = cells_of(a, b)
    if edge := border // OVERLAY_CELL:
        cells = Cells(*(np.pad(x[edge:-edge, edge:-edge], edge) for x in cells))
    return overlay_cells(cells)


def canvas_length(length: int) -> int:
    """One of six lengths an octave, each quick to transform."""
    step = 1 << max(length.bit_length() - 4, 0)
    return step * next(count for count in (8, 9, 10, 12, 14, 15, 16) if count * step >= length)


def _plain_and_sharp(
    a: np.ndarray, b: np.ndarray, *, raw: bool, border: int, any_size: bool
) -> tuple[float, float]:
    size = a.size
    if any_size:
        padding = [(0, canvas_length(length) - length) for length in a.shape]
        a, b = np.pad(a, padding), np.pad(b, padding)
    both = np.asarray(pces(a, b, RAW_SHOULDER_WEIGHT if raw else SHOULDER_WEIGHT, border), float)
    plain, sharp = (both * size / a.size).tolist()  # Padding spreads the same energy over more shifts.
    return plain, sharp


@partial(jax.jit, static_argnums=3, compiler_options=FFT_OPTIONS)
def pces(a: Float[Array, "h w"], b: Float[Array, "h w"], shoulder: float, border: int) -> Float[Array, " 2"]:
    """`ops.pce` of a and b, and of a less its neighbours and b, from two transforms in place of six.

    The energy of all shifts is that of the spectrum, so only the few shifts round the peak are computed.
    """
    height, width = a.shape
    if border:
        a = jnp.pad(a[border:-border, border:-border], border)
    rows, columns = np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width)
    # The half spectrum stands for its mirror image too, but for its first column and that at Nyquist.
    count = np.where(columns % 0.5 == 0, 1, 2).astype(np.float32)
    spectra = [jnp.fft.rfft2(x) * jax.lax.rsqrt(jnp.square(x).sum(1).sum() + 1e-30) for x in (a, b)]
    cross = jnp.where((rows == 0) & jnp.asarray(columns == 0), 0, spectra[0] * jnp.conj(spectra[1]))
    power = count * (jnp.square(cross.real) + jnp.square(cross.imag))
    waves = [jnp.asarray(np.cos(2 * np.pi * x), jnp.float32) for x in (rows, columns)]
    gain = 1 - shoulder * (waves[0] + waves[1]) / 2
    energy = jnp.stack([power.sum(1).sum(), (power * jnp.square(gain)).sum(1).sum()]) / a.size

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
