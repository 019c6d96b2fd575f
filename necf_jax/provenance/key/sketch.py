"""The secure sketch: a codeword of the secret, masked by the signs of a fingerprint's largest projections.

A sketch hides its secret only if those signs are independent. An extractor's output is not white, so it is
whitened first, in frequency bands. Enrolment can then leave out the bands where scenes outweigh the sensor.
"""

import hashlib
import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft, ndimage, special

from necf_jax.provenance.key.polar import MESSAGE_BITS, THRESHOLD_SNR, PolarCode, design_code, list_decode
from necf_jax.provenance.records import bits_from_b64, bits_to_b64, from_b64, int_in, one_of, to_b64

LENGTHS = (1024, 2048, 4096, 8192, 16384, 32768, 65536, 131072)  # Of the polar code.
SEED_BYTES = 32
ROW_BANDS, COLUMN_BANDS = 4, 8
BANDS = ROW_BANDS * COLUMN_BANDS
SMOOTHING = 15  # The side of the square of coefficients over which power is averaged.

Vector = Float[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class Sketch:
    seed: bytes
    kept: Bool[np.ndarray, " n"]  # Which projections were the largest.
    code: PolarCode
    masked: Bool[np.ndarray, " length"]  # The codeword XOR their signs.

    def candidates(self, vector: Float[np.ndarray, " n"]) -> list[bytes]:
        """The secrets that another reading of the fingerprint suggests, likeliest first."""
        received = np.where(self.masked, -1, 1) * project(vector, self.seed)[self.kept]
        # The true correlation is unknown. Take the threshold's, since that is where precision matters.
        return list_decode(self.code, 2 * math.sqrt(THRESHOLD_SNR / self.code.length) * received)

    def correlation(self, vector: Float[np.ndarray, " n"], secret: bytes) -> float:
        """An estimate of the correlation between `vector` and the enrolled fingerprint."""
        signs = np.where(self.masked ^ self.code.encode(secret), -1, 1)
        agreement = np.mean(signs * project(vector, self.seed)[self.kept])
        return float(agreement) / mean_magnitude(self.code.length, len(self.kept))

    def record(self) -> dict[str, Any]:
        return {
            "seed": to_b64(self.seed),
            "kept": bits_to_b64(self.kept),
            "length": self.code.length,
            "positions": list(self.code.positions),
            "masked": bits_to_b64(self.masked),
        }


def make_sketch(vector: Float[np.ndarray, " n"], secret: bytes, length: int) -> Sketch:
    seed, code = secrets.token_bytes(SEED_BYTES), design_code(length)
    projections = project(vector, seed)
    kept = largest(projections, length)
    return Sketch(seed, kept, code, code.encode(secret) ^ (projections[kept] < 0))


def recovery_threshold(length: int, total: int) -> float:
    """The correlation at which half of all attempts recover the secret, with `length` of `total` kept."""
    ratio = THRESHOLD_SNR / (length * mean_magnitude(length, total) ** 2)
    return math.sqrt(ratio / (1 + ratio))


def parse_sketch(fields: dict[str, Any], total: int) -> Sketch:
    """The inverse of `Sketch.record`, for a fingerprint of `total` values."""
    length = one_of(fields["length"], LENGTHS)
    positions = tuple(int_in(position, 0, length - 1) for position in fields["positions"])
    kept = bits_from_b64(fields["kept"], total)
    if len(positions) != MESSAGE_BITS or list(positions) != sorted(set(positions)) or kept.sum() != length:
        raise ValueError("its positions do not fit its code")
    seed = from_b64(fields["seed"], SEED_BYTES)
    return Sketch(seed, kept, PolarCode(length, positions), bits_from_b64(fields["masked"], length))


def project(vector: Float[np.ndarray, " n"], seed: bytes) -> Float[np.ndarray, " n"]:
    """A seeded random rotation, scaled to unit variance: random signs, then a cosine transform.

    SHAKE-256 gives the same signs in every release.
    """
    stream = hashlib.shake_256(b"necf projection" + seed).digest(-(-len(vector) // 8))
    flipped = np.unpackbits(np.frombuffer(stream, np.uint8), count=len(vector))
    projections = fft.dct(np.where(flipped, -vector, vector), norm="ortho")
    return projections / (np.sqrt(np.mean(np.square(projections))) + 1e-30)


def largest(projections: Float[np.ndarray, " n"], count: int) -> Bool[np.ndarray, " n"]:
    """The `count` largest in magnitude: the paper's outliers, whose signs noise flips least often."""
    kept = np.zeros(len(projections), bool)
    kept[np.argpartition(np.abs(projections), -count)[-count:]] = True
    return kept


def mean_magnitude(count: int, total: int) -> float:
    """The expected magnitude of the `count` largest of `total` standard normal values."""
    share = count / total
    return float(np.sqrt(2 / np.pi) * np.exp(-(special.ndtri(share / 2) ** 2) / 2) / share)


def whitened_bands(fingerprint: Float[np.ndarray, "height width"]) -> list[Vector]:
    """The Hartley coefficients of each band, divided by their local deviation."""
    spectrum = fft.fft2(fingerprint.astype(np.float32), norm="ortho")
    coefficients = spectrum.real - spectrum.imag
    members, share = _layout(fingerprint.shape)
    used = np.zeros(coefficients.size, np.float32)
    for indices in members:
        used[indices] = coefficients.flat[indices]
    power = ndimage.uniform_filter(np.square(used).reshape(fingerprint.shape), SMOOTHING, mode="wrap") / share
    white = used / np.sqrt(np.maximum(power.ravel(), 1e-12))
    return [white[indices] for indices in members]


def join_bands(bands: Sequence[Vector], chosen: Sequence[int]) -> Vector:
    return np.concatenate([bands[index] for index in chosen])


def band_sizes(shape: tuple[int, int]) -> list[int]:
    return [len(indices) for indices in _layout(shape)[0]]


@lru_cache(maxsize=2)
def _layout(shape: tuple[int, int]) -> tuple[list[Int[np.ndarray, " n"]], Float[np.ndarray, "height width"]]:
    """The flat indices of each band, and around each coefficient the share that is in any band.

    No band holds the lines of frequency 0 and ½: the row and column patterns that a camera model shares lie
    there, and zero-mean filtering empties them.
    """
    rows, columns = _axis_bands(shape[0], ROW_BANDS)[:, None], _axis_bands(shape[1], COLUMN_BANDS)
    bands = np.where((rows < 0) | (columns < 0), -1, rows * COLUMN_BANDS + columns)
    share = ndimage.uniform_filter((bands >= 0).astype(np.float32), SMOOTHING, mode="wrap")
    return [np.flatnonzero(bands == band) for band in range(BANDS)], share


def _axis_bands(length: int, count: int) -> Int[np.ndarray, " length"]:
    frequency = np.minimum(np.arange(length), length - np.arange(length))
    return np.where(frequency % (length // 2) == 0, -1, 2 * frequency * count // length)
