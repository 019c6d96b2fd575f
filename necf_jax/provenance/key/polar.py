"""A polar code (Arıkan 2009) that carries a 128-bit secret and its CRC-16, and its list decoder."""

import binascii
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

SECRET_BYTES = 16
MESSAGE_BITS = 8 * SECRET_BYTES + 16
# The signal-to-noise ratio, summed over the whole codeword, for which a new code's positions are chosen.
DESIGN_SNR = 400.0
LIST_SIZE = 256
# The signal-to-noise ratio, summed over the whole codeword, at which that list finds half of all secrets.
THRESHOLD_SNR = 210.0
ALMOST_ONE = np.float32(1 - 2**-23)

Ratios = Float[np.ndarray, "paths n"]


@dataclass(frozen=True)
class PolarCode:
    """`length` is a power of two. The inputs at `positions` carry the message, and the others are 0."""

    length: int
    positions: tuple[int, ...]

    def encode(self, secret: bytes) -> Bool[np.ndarray, " length"]:
        inputs = np.zeros(self.length, bool)
        inputs[list(self.positions)] = np.unpackbits(np.frombuffer(secret + crc(secret), np.uint8))
        return transform(inputs)


def design_code(length: int) -> PolarCode:
    """The code whose message takes the most reliable inputs, by the Gaussian approximation.

    Rounding may break near-ties differently on another machine, so a sketch stores the positions.
    """
    means = np.array([2 * DESIGN_SNR / length])
    while len(means) < length:
        means = np.stack([_mean_after_xor(means), 2 * means], axis=1).ravel()
    return PolarCode(length, tuple(sorted(np.argsort(means, kind="stable")[-MESSAGE_BITS:].tolist())))


def list_decode(code: PolarCode, ratios: Float[np.ndarray, " n"], list_size: int = LIST_SIZE) -> list[bytes]:
    """CRC-aided successive-cancellation list decoding (Tal and Vardy 2015), of all paths at once.

    `ratios` are ln P(bit is 0) / P(bit is 1). Returns the listed secrets that pass the CRC, likeliest first.
    """
    # While the first half of the inputs is frozen, the codeword is two copies of a shorter one.
    start = 0
    while min(code.positions) - start >= len(ratios) // 2 > 0:
        start += len(ratios) // 2
        ratios = ratios.reshape(2, -1).sum(axis=0)
    free = np.zeros(len(ratios), bool)
    free[np.array(code.positions) - start] = True

    decoder = _ListDecoder(list_size)
    codewords, _ = decoder.extend(ratios[None].astype(np.float32), free)
    messages = np.packbits(transform(codewords)[:, free], axis=1)
    ranked = (message.tobytes() for message in messages[np.argsort(decoder.costs, kind="stable")])
    return [each[:SECRET_BYTES] for each in ranked if crc(each[:SECRET_BYTES]) == each[SECRET_BYTES:]]


def crc(secret: bytes) -> bytes:
    return binascii.crc_hqx(secret, 0xFFFF).to_bytes(2, "big")


def transform(bits: Bool[np.ndarray, "*batch length"]) -> Bool[np.ndarray, "*batch length"]:
    """Multiply by the Kronecker power of [[1, 0], [1, 1]], which is its own inverse."""
    result = bits.copy()
    for level in range(bits.shape[-1].bit_length() - 1):
        pairs = result.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    return result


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


class _ListDecoder:
    """Keeps the `limit` likeliest decoding paths. A path's cost is minus its log-probability."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.costs = np.zeros(1)

    def extend(
        self, ratios: Ratios, free: Bool[np.ndarray, " n"]
    ) -> tuple[Bool[np.ndarray, "survivors n"], Int[np.ndarray, " survivors"]]:
        """Decode one sub-code. Gives each survivor's codeword, and the path that it grew from."""
        if not free[:-1].any():
            return self._repetition(ratios, branch=bool(free[-1]))
        half = len(free) // 2
        first, second = ratios[:, :half], ratios[:, half:]
        left, parents = self.extend(_xor(first, second), free[:half])
        first, second = first[parents], second[parents]
        right, survivors = self.extend(second + first * (1 - 2 * left.astype(np.float32)), free[half:])
        return np.concatenate([left[survivors] ^ right, right], axis=1), parents[survivors]

    def _repetition(
        self, ratios: Ratios, branch: bool
    ) -> tuple[Bool[np.ndarray, "survivors n"], Int[np.ndarray, " survivors"]]:
        """A sub-code whose codeword is all zeros or, if `branch`, maybe all ones."""
        count = len(ratios)
        costs = self.costs + (np.maximum(-ratios, 0) + np.log1p(np.exp(-np.abs(ratios)))).sum(axis=1)
        if branch:
            costs = np.concatenate([costs, costs + ratios.sum(axis=1)])
        kept = np.arange(len(costs))
        if len(costs) > self.limit:
            kept = np.argpartition(costs, self.limit)[: self.limit]
        self.costs = costs[kept]
        return np.repeat((kept >= count)[:, None], ratios.shape[1], axis=1), kept % count


def _xor(first: Ratios, second: Ratios) -> Ratios:
    """The exact log-likelihood ratio of an XOR. Min-sum approximates it badly for nearly random bits."""
    return 2 * np.arctanh(np.tanh(first / 2) * np.tanh(second / 2) * ALMOST_ONE)
