"""A seeded random rotation: random signs, then a cosine transform by FFT."""

import hashlib

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, special

SEED_BYTES = 32


def project(vector: Float[np.ndarray, " n"], seed: bytes) -> Float[np.ndarray, " n"]:
    """The projections, scaled to unit variance. SHAKE-256 gives the same signs in every release."""
    stream = hashlib.shake_256(b"necf projection" + seed).digest(-(-len(vector) // 8))
    flipped = np.unpackbits(np.frombuffer(stream, np.uint8), count=len(vector))
    projections = fft.dct(np.where(flipped, -vector, vector), norm="ortho")
    return projections / (np.sqrt(np.mean(np.square(projections))) + 1e-30)


def largest(projections: Float[np.ndarray, " n"], count: int) -> Bool[np.ndarray, " n"]:
    """The paper's outliers, whose signs noise flips least often."""
    kept = np.zeros(len(projections), bool)
    kept[np.argpartition(np.abs(projections), -count)[-count:]] = True
    return kept


def mean_magnitude(count: int, total: int) -> float:
    """The expected magnitude of the `count` largest of `total` standard normal values."""
    share = count / total
    return float(np.sqrt(2 / np.pi) * np.exp(-(special.ndtri(share / 2) ** 2) / 2) / share)
