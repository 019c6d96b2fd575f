"""A polar code (Arıkan 2009) that carries a 128-bit secret and its CRC-16."""

import binascii
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

SECRET_BYTES = 16
MESSAGE_BITS = 8 * SECRET_BYTES + 16
# The signal-to-noise ratio, summed over the whole codeword, for which a new code's positions are chosen.
DESIGN_SNR = 400.0


@dataclass(frozen=True)
class PolarCode:
    """`length` is a power of two. The inputs at `positions` carry the message, and the others are 0."""

    length: int
    positions: tuple[int, ...]

    def encode(self, secret: bytes) -> Bool[np.ndarray, " length"]:
        inputs = np.zeros(self.length, bool)
        inputs[list(self.positions)] = np.unpackbits(np.frombuffer(secret + crc(secret), np.uint8))
        return transform(inputs)


def crc(secret: bytes) -> bytes:
    return binascii.crc_hqx(secret, 0xFFFF).to_bytes(2, "big")


def transform(bits: Bool[np.ndarray, "*batch length"]) -> Bool[np.ndarray, "*batch length"]:
    """Multiply by the Kronecker power of [[1, 0], [1, 1]], which is its own inverse."""
    result = bits.copy()
    for level in range(bits.shape[-1].bit_length() - 1):
        pairs = result.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    return result


def design_code(length: int) -> PolarCode:
    """The code whose message takes the most reliable inputs, by the Gaussian approximation.

    Rounding may break near-ties differently on another machine, so a sketch stores the positions.
    """
    means = np.array([2 * DESIGN_SNR / length])
    while len(means) < length:
        means = np.stack([_mean_after_xor(means), 2 * means], axis=1).ravel()
    return PolarCode(length, tuple(sorted(np.argsort(means, kind="stable")[-MESSAGE_BITS:].tolist())))


def _mean_after_xor(means: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The mean log-likelihood ratio of the XOR of two bits, if each has a Gaussian one of this mean.

    The expectation of tanh(ratio / 2) is squared by an XOR. It is tabulated where it is neither 0 nor 1;
    beyond the table, the asymptotes serve.
    """
    table = np.geomspace(1e-4, 40, 400)
    noise = np.linspace(-10, 10, 801)
    weights = np.exp(-(noise**2) / 2)
    certainty = np.tanh((table[:, None] + np.sqrt(2 * table)[:, None] * noise) / 2) @ weights / weights.sum()
    logs, odds = np.log(table), np.log(certainty / (1 - certainty))
    squared = np.log(certainty**2 / (1 - certainty**2))
    inside = np.exp(np.interp(np.interp(np.log(np.maximum(means, 1e-4)), logs, squared), odds, logs))
    return np.select([means < 0.02, means > 40], [means**2 / 2, means - 4 * np.log(2)], inside)
