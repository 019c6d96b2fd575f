"""The PCE of two aligned fingerprints, and how much of it counts as a sensor's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from necf_jax.matching.geometry import Fingerprint, Shape, canvas_length
from necf_jax.matching.imitation import Imitation, imitation_in
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.fourier import copies, matmul
from necf_jax.ops.sharding import AnyArray
from necf_jax.photos.photo import LARGE_PIXELS, SENSOR_PIXELS
from necf_jax.runtime.compilation import FewPrograms
from necf_jax.runtime.startup import FFT_OPTIONS
from necf_jax.runtime.threads import core_count, in_bands, spans

MOST_FREQUENCIES = 1 << 24  # Of one spectrum, at a time.
LEAST_PCE_TO_CHECK = 9.0


@dataclass(frozen=True)
class Peak:
    """A signed PCE, and what other than a sensor has raised it."""

    pce: float
    imitation: Imitation | None = None

    @property
    def sensor_pce(self) -> float:
        """The part that counts."""
        return self.pce if self.imitation is None else min(self.imitation.z_score**2, self.pce)

    @property
    def z_score(self) -> float:
        """The signed root of `sensor_pce`. For unrelated sensors it is standard normal, or lower."""
        return math.copysign(math.sqrt(abs(self.sensor_pce)), self.sensor_pce)

    @property
    def is_mostly_imitated(self) -> bool:
        """Under half of the z-score counts."""
        return self.imitation is not None and self.sensor_pce < self.pce / 4

    @property
    def shared_z_score(self) -> float:
        """As evidence of what a camera model shares. That may be a lattice or a few pixels, but no mark."""
        found = self.imitation
        may_be_design = found and found.cause in ("lattice", "pixels") and not found.has_edges
        return math.sqrt(self.pce) if may_be_design else self.z_score


def measure_peak(
    a: np.ndarray,
    b: np.ndarray,
    *,
    border: int = 0,
    frame: float = 0,
    any_size: bool = False,
    least: float = LEAST_PCE_TO_CHECK,
) -> Peak:
    """The peak at no shift, leaving out a `border`. A PCE below `least` is not examined for an imitation.

    `frame` is as for `imitation_in`. With `any_size`, nothing is compiled for the two's size.
    """
    canvas = (canvas_length(a.shape[0]), canvas_length(a.shape[1])) if any_size else None
    # Padding spreads the same energy over more shifts.
    pce = aligned_pce(a, b, border, canvas) * a.size / math.prod(canvas or a.shape)
    return Peak(pce, imitation_in(a, b, border=border, frame=frame) if pce >= least else None)


def aligned_pce(a: Fingerprint, b: Fingerprint, border: int, canvas: Shape | None = None) -> float:
    """`ops.pce` of a and b, by two transforms in place of three.

    The energy of all shifts is that of the spectrum (Parseval), so only the few round the peak are computed.
    A device does that for a sensor's size. The host takes a `canvas` of zeros, a small pair, and a large one
    in parts.
    """
    if canvas is None and SENSOR_PIXELS <= a.size < LARGE_PIXELS:
        return pce_from([correlation_sums(a, b, border)], a.size)
    height, width = canvas or a.shape
    every = spans(width // 2 + 1, MOST_FREQUENCIES // height)
    return pce_from(
        [_sums_on_host(a, b, border, (height, width), columns) for columns in every], height * width
    )


def pce_from(parts: Sequence[tuple[AnyArray, AnyArray]], pixels: int) -> float:
    """From the `correlation_sums` of the parts of a spectrum."""
    energy, near = (np.sum(each, 0, float) / pixels for each in zip(*jax.device_get(parts), strict=True))
    floor, peak = (energy - np.square(near).sum()) / (pixels - near.size), near.flat[near.size // 2]
    return float(peak * abs(peak) / max(floor, 1e-18))


def _waves_near_peak(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The inverse transform of a half spectrum, at the shifts round the peak, is down @ spectrum @ across."""
    radius = min(PEAK_RADIUS, min(height, width) // 4)
    shifts = 2j * np.pi * np.arange(-radius, radius + 1)
    down, across = (
        np.exp(np.outer(shifts, fft.fftfreq(height))),
        np.exp(np.outer(fft.rfftfreq(width), shifts)),
    )
    return down.astype(np.complex64), (copies(width)[:, None] * across).astype(np.complex64)


@FewPrograms
@partial(jax.jit, static_argnums=2, compiler_options=FFT_OPTIONS)
def correlation_sums(a: Float[Array, "h w"], b: Float[Array, "h w"], border: int) -> tuple[Array, Array]:
    """The energy of all shifts, and the correlations round the peak. Both are times the pixels."""
    height, width = a.shape
    with jax.named_scope("cross_spectrum"):
        if border:
            a = jnp.pad(a[border:-border, border:-border], border)
        spectra = [jnp.fft.rfft2(x) * jax.lax.rsqrt(jnp.square(x).sum(1).sum() + 1e-30) for x in (a, b)]
        is_mean = (jnp.arange(height)[:, None] == 0) & (jnp.arange(width // 2 + 1) == 0)
        cross = jnp.where(is_mean, 0, spectra[0] * jnp.conj(spectra[1]))
    with jax.named_scope("correlation_energy"):
        energy = (copies(width) * (jnp.square(cross.real) + jnp.square(cross.imag))).sum(1).sum()
    with jax.named_scope("peak_to_energy"):
        down, across = _waves_near_peak(height, width)
        return energy, matmul(matmul(down, cross), across).real


def _sums_on_host(
    a: Fingerprint, b: Fingerprint, border: int, canvas: Shape, columns: slice
) -> tuple[float, np.ndarray]:
    """What those columns of the spectrum add to `correlation_sums`."""
    first, second = _spectrum(a, border, canvas, columns), _spectrum(b, 0, canvas, columns)
    first[0, 0] *= columns.start > 0
    (down, across), count = _waves_near_peak(*canvas), copies(canvas[1])[columns]
    across = np.ascontiguousarray(across[columns].T.conj())

    def sums(rows: slice) -> tuple[float, np.ndarray]:
        """By dot products, since BLAS's threads would spin after a matrix product."""
        cross = first[rows] * second[rows].conj()
        near = np.vecdot(down[:, None, rows].conj(), np.vecdot(across[:, None], cross))
        return float(np.vecdot(cross, cross * count).real.sum()), near.real

    energies, nears = zip(*in_bands(sums, first.shape), strict=True)
    return sum(energies), np.sum(nears, 0)


def _spectrum(x: Fingerprint, border: int, canvas: Shape, columns: slice) -> np.ndarray:
    """Those columns of the half spectrum of `x` at length 1, with zeros in its border."""
    inner = x[border : len(x) - border, border : x.shape[1] - border]
    scale = 1 / math.sqrt(np.vecdot(inner, inner).sum() + 1e-30)
    found = np.zeros((canvas[0], columns.stop - columns.start), np.complex64)

    def transform(rows: slice) -> None:
        band = np.zeros((rows.stop - rows.start, canvas[1]), np.float32)
        np.multiply(inner[rows], scale, out=band[:, border : border + inner.shape[1]])
        found[border:][rows] = fft.rfft(band)[:, columns]

    in_bands(transform, inner.shape)
    return np.asarray(fft.fft(found, axis=0, overwrite_x=True, workers=core_count()))
