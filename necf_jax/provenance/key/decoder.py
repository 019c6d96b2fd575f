"""CRC-aided successive-cancellation list decoding (Tal and Vardy 2015), all paths at once."""

import numpy as np
from jaxtyping import Bool, Float, Int

from necf_jax.provenance.key.polar import SECRET_BYTES, PolarCode, crc, transform

LIST_SIZE = 256
# The signal-to-noise ratio, summed over the whole codeword, at which that list finds half of all secrets.
THRESHOLD_SNR = 210.0
ALMOST_ONE = np.float32(1 - 2**-23)

Ratios = Float[np.ndarray, "paths n"]


def decode(code: PolarCode, ratios: Float[np.ndarray, " length"], list_size: int = LIST_SIZE) -> list[bytes]:
    """The listed secrets that pass the CRC, likeliest first. `ratios` are ln P(bit is 0) / P(bit is 1)."""
    # While the first half of the inputs is frozen, the codeword is two copies of a shorter one.
    start = 0
    while min(code.positions) - start >= len(ratios) // 2 > 0:
        start += len(ratios) // 2
        ratios = ratios.reshape(2, -1).sum(axis=0)
    free = np.zeros(len(ratios), bool)
    free[np.array(code.positions) - start] = True

    paths = _Paths(list_size)
    codewords, _ = paths.extend(ratios[None].astype(np.float32), free)
    messages = np.packbits(transform(codewords)[:, free], axis=1)
    ranked = (message.tobytes() for message in messages[np.argsort(paths.costs, kind="stable")])
    return [each[:SECRET_BYTES] for each in ranked if crc(each[:SECRET_BYTES]) == each[SECRET_BYTES:]]


class _Paths:
    """The likeliest decisions so far, each with its cost: minus its log-probability."""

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
    """The exact rule: the usual minimum approximates it badly when single bits are nearly random."""
    return 2 * np.arctanh(np.tanh(first / 2) * np.tanh(second / 2) * ALMOST_ONE)
