"""Block filtering: compare fingerprints block by block, trusting bright blocks that are not saturated.

Each photo weighs its own blocks, and a pair weighs a block by the product w of the two. The similarity is
Σ w·ρ / √(B · Σ w²) over the B block correlations ρ. That divisor gives unrelated fingerprints the spread of
plain NCC, however few blocks the two photos have in common, so one threshold suits all pairs.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Float16, Float32

from necf_jax.errors import InputError, plain
from necf_jax.kernels.products import dot_products
from necf_jax.ops.checks import expands, require, require_grey
from necf_jax.ops.likelihood import SATURATED
from necf_jax.ops.sharding import AnyArray, all_pairs, namespace, on_any_mesh

# Luminance is kept for cells of this size, so that the filter can be chosen after extraction.
LUMINANCE_CELL = 16
MOST_SATURATED_SHARE = 0.25
MODES = ("percent", "threshold", "float")


def _block_means(x: AnyArray, size: int) -> AnyArray:
    rows, columns = x.shape[-2] // size, x.shape[-1] // size
    bands = x[..., : rows * size, : columns * size].reshape(*x.shape[:-2], rows, size, columns * size)
    sums = bands.sum(-2, dtype=np.float32).reshape(*x.shape[:-2], rows, columns, size).sum(-1)
    return sums / size**2


@on_any_mesh
def cell_luminance(grey: Float[AnyArray, "*batch h w"]) -> Float16[AnyArray, "*batch 2 rows columns"]:
    """The mean level and the share of saturated pixels in each 16×16 cell, of images that saturate at 1.

    `BlockFilter.weights` takes this. By the paper's Eq. 7 brighter pixels show the fingerprint better.

    >>> cell_luminance(jnp.full((16, 32), 0.5)).tolist()
    [[[0.5, 0.5]], [[0.0, 0.0]]]
    """
    require_grey("cell_luminance", grey=grey)
    require(not jnp.issubdtype(grey.dtype, np.integer), "cell_luminance", "floats from 0 to 1", grey=grey)
    means = _block_means(grey, LUMINANCE_CELL).clip(0, 1)
    saturated = _block_means(grey >= SATURATED, LUMINANCE_CELL)
    return namespace(grey).stack([means, saturated], -3).astype(np.float16)


@dataclass(frozen=True)
class BlockFilter:
    """How blocks of `block` × `block` pixels are weighed. Saturated ones always get 0.

    `percent` keeps the brightest `keep` percent; `threshold` keeps those whose mean level, from 0 to 1, is
    at least `threshold`; `float` keeps all, and a pair weighs them by the geometric mean of its two levels.
    This is the paper's block filtering, which follows from its Eq. 7.

    >>> blocks, grey = BlockFilter(block=16), jnp.linspace(0.1, 0.9, 32) * jnp.ones((16, 1))
    >>> blocks.weights(ops.cell_luminance(grey)).tolist()
    [[0.0, 1.0]]
    """

    mode: str = "percent"
    block: int = 64
    keep: float = 50.0
    threshold: float = 0.1

    def __post_init__(self) -> None:
        vars(self).update({name: plain(value) for name, value in vars(self).items()})
        if self.mode not in MODES:
            raise InputError(f"block filter {self.mode!r}: unknown. Choose from {', '.join(MODES)}.")
        if type(self.block) is not int or self.block < LUMINANCE_CELL or self.block % LUMINANCE_CELL:
            raise InputError(f"block size {self.block}: not a multiple of {LUMINANCE_CELL}. Try 64.")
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

    @on_any_mesh
    def weights(
        self, luminance: Float[AnyArray, "*batch 2 rows columns"]
    ) -> Float32[AnyArray, "*batch down across"]:
        """Each photo's weight for each of its blocks, from its `cell_luminance`."""
        cells = luminance.shape[-3:-2] == (2,)
        require(cells, "BlockFilter.weights", "the result of cell_luminance", luminance=luminance)
        xp, means = namespace(luminance), _block_means(luminance, self.block // LUMINANCE_CELL)
        level, usable = means[..., 0, :, :], means[..., 1, :, :] <= MOST_SATURATED_SHARE
        if self.mode == "float":
            return _root(level) * usable
        if self.mode == "threshold":
            return (usable & (level >= self.threshold)).astype(np.float32)
        darkness = xp.where(usable, -level, np.inf).reshape(*level.shape[:-2], -1)
        rank = xp.argsort(xp.argsort(darkness, stable=True)).reshape(level.shape)
        return (usable & (rank < math.ceil(darkness.shape[-1] * self.keep / 100))).astype(np.float32)

    @on_any_mesh
    def apply(
        self, x: Float[AnyArray, "*batch h w"], weights: Float[AnyArray, "*#batch down across"]
    ) -> Float32[AnyArray, "*batch height width"]:
        """The whole blocks of `x`, each with mean 0 and its weight as its length.

        The dot product of two such arrays is Σ w·ρ.
        """
        require_grey("BlockFilter.apply", x=x)
        (down, across), size, batch = self.grid(x.shape), self.block, x.shape[:-2]
        shape, grid = np.shape(weights), (*batch, down, across)
        fit = shape[-2:] in ((), (down, across)) and len(shape) <= len(grid) and expands(shape, grid)
        require(fit, "BlockFilter.apply", f"weights {grid}, one for each block", x=x, weights=weights)
        xp = namespace(x, weights)
        bands = xp.asarray(x[..., : down * size, : across * size], np.float32)
        bands = bands.reshape(*batch, down, size, across * size)

        def means(values: AnyArray) -> AnyArray:
            return values.sum(-2).reshape(*batch, down, across, size).sum(-1) / size**2

        def spread(per_block: AnyArray) -> AnyArray:
            return xp.repeat(per_block, size, -1)[..., None, :]

        level = means(bands)
        bands = bands - spread(level)
        deviation = _root(means(bands * bands))
        varies = deviation > 1e-5 * abs(level)
        bands *= spread((weights * varies / xp.where(varies, deviation * size, 1)).astype(np.float32))
        return bands.reshape(*batch, down * size, across * size)

    @on_any_mesh
    def correlation(
        self,
        a: Float[AnyArray, "m h w"],
        a_weights: Float[AnyArray, "m down across"],
        b: Float[AnyArray, "n h w"],
        b_weights: Float[AnyArray, "n down across"],
    ) -> Float32[AnyArray, "m n"]:
        """The similarity of each fingerprint of `a` to each of `b`."""
        sides = (a, a_weights), (b, b_weights)
        stacks = all(x.ndim == w.ndim > 2 and set(x.shape[1:-2]) <= {1} for x, w in sides)
        require(
            stacks and self.grid(a.shape) == self.grid(b.shape),
            "BlockFilter.correlation",
            "fingerprints [count, height, width] of one size, and weights [count, down, across]",
            a=a, a_weights=a_weights, b=b, b_weights=b_weights,
        )  # fmt: skip
        left, right = (self.apply(x, w).reshape(len(x), -1) for x, w in sides)
        return normalised_sums(_products(left, right), a_weights, b_weights)


def whole_blocks(shape: tuple[int, ...], blocks: BlockFilter | None) -> tuple[int, int]:
    """The height and width of the part of an image that the filter uses. Without one, that is all of it."""
    if blocks is None:
        return shape[-2], shape[-1]
    down, across = blocks.grid(shape)
    return down * blocks.block, across * blocks.block


def normalised_sums(
    sums: Float32[AnyArray, "m n"],
    a_weights: Float[AnyArray, "m down across"],
    b_weights: Float[AnyArray, "n down across"],
) -> Float32[AnyArray, "m n"]:
    """The similarity, from Σ w·ρ. A pair with no block in common gets 0."""
    left, right = (w.reshape(len(w), -1).astype(np.float32) ** 2 for w in (a_weights, b_weights))
    divisor = _root(_products(left, right) * left.shape[1])
    return sums / namespace(divisor).where(divisor > 0, divisor, np.inf)


def _products(a: AnyArray, b: AnyArray) -> AnyArray:
    return a @ b.T if namespace(a, b) is np else all_pairs(dot_products, a, b)


def _root(x: AnyArray) -> AnyArray:
    """The square root, with a gradient of 0 and not infinity at 0."""
    xp = namespace(x)
    return xp.sqrt(xp.where(x == 0, 1, x)) * (x != 0)
