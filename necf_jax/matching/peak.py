"""The PCE of two aligned fingerprints, and how much of it counts as a sensor's."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from necf_jax.matching.imitation import Imitation, imitation_in
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.fourier import copies
from necf_jax.runtime.startup import FFT_OPTIONS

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

    `frame` is as for `imitation_in`. With `any_size`, many sizes share one program.
    """
    padding = [(0, _canvas_length(length) - length) for length in a.shape]
    first, second = (np.pad(x, padding) if any_size else x for x in (a, b))
    # Padding spreads the same energy over more shifts.
    pce = float(aligned_pce(first, second, border)) * a.size / first.size
    return Peak(pce, imitation_in(a, b, border=border, frame=frame) if pce >= least else None)


def _canvas_length(length: int) -> int:
    """Round up to one of six lengths an octave, each quick to transform."""
    step = 1 << max(length.bit_length() - 4, 0)
    return step * next(count for count in (8, 9, 10, 12, 14, 15, 16) if count * step >= length)


@partial(jax.jit, static_argnums=2, compiler_options=FFT_OPTIONS)
def aligned_pce(a: Float[Array, "h w"], b: Float[Array, "h w"], border: int) -> Float[Array, ""]:
    """`ops.pce` of a and b, by two transforms in place of three.

    The energy of all shifts is that of the spectrum (Parseval), so only the few round the peak are computed.
    """
    height, width = a.shape
    rows, columns = np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width)
    count = copies(width)
    with jax.named_scope("cross_spectrum"):
        if border:
            a = jnp.pad(a[border:-border, border:-border], border)
        spectra = [jnp.fft.rfft2(x) * jax.lax.rsqrt(jnp.square(x).sum(1).sum() + 1e-30) for x in (a, b)]
        cross = jnp.where((rows == 0) & jnp.asarray(columns == 0), 0, spectra[0] * jnp.conj(spectra[1]))
    with jax.named_scope("correlation_energy"):
        energy = (count * (jnp.square(cross.real) + jnp.square(cross.imag))).sum(1).sum() / a.size
    with jax.named_scope("peak_to_energy"):
        radius = min(PEAK_RADIUS, min(height, width) // 4)
        shifts = np.arange(-radius, radius + 1)
        down = np.exp(2j * np.pi * shifts[:, None] * rows.T).astype(np.complex64)
        across = (count[:, None] * np.exp(2j * np.pi * columns[:, None] * shifts)).astype(np.complex64)
        product = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
        near = product(product(down, cross), across).real / a.size
        floor, peak = (energy - jnp.square(near).sum()) / (a.size - near.size), near[radius, radius]
        return peak * jnp.abs(peak) / jnp.maximum(floor, 1e-18)
