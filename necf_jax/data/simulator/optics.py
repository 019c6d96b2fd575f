"""The lens: blur from focus, diffraction and motion."""

import numpy as np
from scipy import fft

from necf_jax.data.simulator.draws import Rng


def blurred(rng: Rng, scene: np.ndarray, sigma: float) -> np.ndarray:
    """`scene` (..., height, width) through a point spread of about `sigma` pixels, wrapping at the edges.

    The spread is a slightly oval Gaussian. Half the time a share of the light is in a tighter core, as with
    real lenses, whose contrast falls more slowly towards the Nyquist frequency than a Gaussian's.
    """
    height, width = scene.shape[-2:]
    fy = fft.fftfreq(height).astype(np.float32)[:, None]
    fx = fft.rfftfreq(width).astype(np.float32)
    angle = rng.uniform(0, np.pi)
    along = float(np.cos(angle)) * fx + float(np.sin(angle)) * fy
    motion = rng.uniform(0, 3) if rng.random() < 0.1 else rng.uniform(0, 0.5) * sigma
    exponent = -2 * np.pi**2 * (sigma**2 * (fx**2 + fy**2) + (motion * along) ** 2)
    core = rng.uniform(0, 0.5) if rng.random() < 0.5 else 0.0
    transfer = (1 - core) * np.exp(exponent) + core * np.exp(0.3 * exponent)
    return np.maximum(fft.irfft2(fft.rfft2(scene) * transfer, s=(height, width)), 0)
