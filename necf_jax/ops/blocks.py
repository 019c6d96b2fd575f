"""Block filtering: compare fingerprints block by block, trusting bright blocks that are not saturated.

Each photo weighs its own blocks, and a pair weighs a block by the product w of the two. The similarity is
Σ w·ρ / √(B · Σ w²) over the B block correlations ρ. That divisor gives unrelated fingerprints the spread of
plain NCC, however few blocks the two photos have in common, so one threshold suits all pairs.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Float16, Float32

from necf_jax.errors import InputError

CELL = 16  # Luminance is kept for cells of this size, so that the filter can be chosen after extraction.
SATURATED_LEVEL = 0.98
MOST_SATURATED_SHARE = 0.25
MODES = ("percent", "threshold", "float")


def _block_means(x: np.ndarray, size: int) -> np.ndarray:
    rows, columns = x.shape[-2] // size, x.shape[-1] // size
    bands = x[..., : rows * size, : columns * size].reshape(*x.shape[:-2], rows, size, columns * size)
    sums = bands.sum(-2, dtype=np.float32).reshape(*x.shape[:-2], rows, columns, size).sum(-1)
    return sums / size**2


def cell_luminance(grey: Float[np.ndarray, "h w"]) -> Float16[np.ndarray, "2 rows columns"]:
    """The mean level and the share of saturated pixels in each cell, of an image that saturates at 1."""
    means = np.clip(_block_means(grey, CELL), 0, 1)
    return np.stack([means, _block_means(grey >= SATURATED_LEVEL, CELL)]).astype(np.float16)


@dataclass(frozen=True)
class BlockFilter:
    """How blocks of `block` × `block` pixels are weighed. Saturated ones always get 0.

    `percent` keeps the brightest `keep` percent; `threshold` keeps those whose mean level, from 0 to 1, is
    at least `threshold`; `float` keeps all, and a pair weighs them by the geometric mean of its two levels.
    """

    mode: str = "percent"
    block: int = 64
    keep: float = 50.0
    threshold: float = 0.1

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise InputError(f"block filter {self.mode!r}: unknown. Choose from {', '.join(MODES)}.")
        if type(self.block) is not int or self.block < CELL or self.block % CELL:
            raise InputError(f"block size {self.block}: not a multiple of {CELL}. Try 64.")
        if not 0 < self.keep <= 100:
            raise InputError(f"share of blocks to keep, {self.keep}: give a percentage above 0, up to 100.")
        if not 0 <= self.threshold < 1:
            raise InputError(f"block threshold {self.threshold}: give a level from 0 (black) to below 1.")

    def __str__(self) -> str:
        rule = {
            "percent": f"brightest {self.keep:g} %",
            "threshold": f"level at least {self.threshold:g}",
            "float": "weighted by level",
        }
        return f"blocks of {self.block}, {rule[self.mode]}"

    def grid(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """The rows and columns of whole blocks in an image. What is left at the edges is not used."""
        height, width = shape[-2:]
        if min(height, width) < self.block:
            raise InputError(
                f"a fingerprint of {width}×{height} holds no block of {self.block}×{self.block}. "
                "Choose a smaller `block` or a larger `crop`."
            )
        return height // self.block, width // self.block

    def weights(self, luminance: Float[np.ndarray, "2 rows columns"]) -> Float32[np.ndarray, "down across"]:
        """One photo's weight for each block, from its `cell_luminance`."""
        level, saturated = _block_means(luminance, self.block // CELL)
        usable = saturated <= MOST_SATURATED_SHARE
        if self.mode == "float":
            return np.sqrt(level) * usable
        if self.mode == "threshold":
            return (usable & (level >= self.threshold)).astype(np.float32)
        order = np.argsort(np.where(usable, -level, np.inf), axis=None, kind="stable")
        chosen = np.zeros(level.shape, np.float32)
        chosen.flat[order[: int(np.ceil(level.size * self.keep / 100))]] = 1
        return chosen * usable

    def apply(
        self, x: Float[np.ndarray, "*batch h w"], weights: Float[np.ndarray, "*#batch down across"]
    ) -> Float32[np.ndarray, "*batch height width"]:
        """The whole blocks of `x`, each with mean 0 and its weight as its length.

        The dot product of two such arrays is Σ w·ρ.
        """
        (down, across), size, batch = self.grid(x.shape), self.block, x.shape[:-2]
        bands = np.asarray(x[..., : down * size, : across * size], np.float32)
        bands = bands.reshape(*batch, down, size, across * size)

        def means(values: np.ndarray) -> np.ndarray:
            return values.sum(-2).reshape(*batch, down, across, size).sum(-1) / size**2

        def spread(per_block: np.ndarray) -> np.ndarray:
            return np.repeat(per_block, size, -1)[..., None, :]

        level = means(bands)
        bands = bands - spread(level)
        deviation = np.sqrt(means(bands * bands))
        varies = deviation > 1e-5 * np.abs(level)
        bands *= spread((weights * varies / np.where(varies, deviation * size, 1)).astype(np.float32))
        return bands.reshape(*batch, down * size, across * size)

    def correlation(
        self,
        a: Float[np.ndarray, "m h w"],
        a_weights: Float[np.ndarray, "m down across"],
        b: Float[np.ndarray, "n h w"],
        b_weights: Float[np.ndarray, "n down across"],
    ) -> Float32[np.ndarray, "m n"]:
        """The similarity of each fingerprint of `a` to each of `b`."""
        left, right = (
            self.apply(a, a_weights).reshape(len(a), -1),
            self.apply(b, b_weights).reshape(len(b), -1),
        )
        sums = left @ right.T
        normalise_sums(sums, a_weights, b_weights)
        return sums


def normalise_sums(
    sums: Float32[np.ndarray, "m n"],
    a_weights: Float[np.ndarray, "m down across"],
    b_weights: Float[np.ndarray, "n down across"],
) -> None:
    """Turn Σ w·ρ into the similarity, in place. A pair with no block in common gets 0."""
    left, right = (np.square(w, dtype=np.float32).reshape(len(w), -1) for w in (a_weights, b_weights))
    for start in range(0, len(sums), 256):
        divisor = np.sqrt(left[start : start + 256] @ right.T * left.shape[1])
        sums[start : start + 256] /= np.where(divisor > 0, divisor, np.inf)
