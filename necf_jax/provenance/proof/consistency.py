"""The paper's Algorithm 1, in the integers of the circuit: is D a denoised version of O?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

SCALE = 10_000
POOL = 4

Image = Int[np.ndarray, "*batch height width"]
PerPatch = Int[np.ndarray, "*batch rows columns"]


class Coefficients(NamedTuple):
    """C1 = both / either, the Jaccard index of the edges; C2 = agreeing / cells, the IoA of the contours."""

    both: PerPatch
    either: PerPatch
    agreeing: PerPatch
    cells: int

    def consistent(self, c1: int, c2: int) -> Bool[np.ndarray, "*batch rows columns"]:
        """Which patches reach either threshold, in 1/SCALE. Two patches without any edge reach the first."""
        return (self.both * SCALE >= c1 * self.either) | (self.agreeing * SCALE >= c2 * self.cells)


def coefficients(original: Image, denoised: Image, patch: int) -> Coefficients:
    """C1 and C2 of every `patch`×`patch` square, where `patch` divides both sides and `POOL` divides it."""
    o, d = (_tiles(image.astype(np.int64), patch) for image in (original, denoised))
    gradient = _sobel(d)
    edges_o, edges_d = _above_mean(_sobel(o)), _above_mean(gradient)
    differing = _sum(_above_mean(_sum(_tiles(o, POOL))) ^ _above_mean(_sum(_tiles(gradient, POOL))))
    cells = (patch // POOL) ** 2
    agreeing = np.maximum(differing, cells - differing)
    return Coefficients(_sum(edges_o & edges_d), _sum(edges_o | edges_d), agreeing, cells)


def consistent_patches(original: Image, denoised: Image, patch: int, c1: int, c2: int) -> np.ndarray:
    """Algorithm 1's count, for each pair of images."""
    return _sum(coefficients(original, denoised, patch).consistent(c1, c2))


def _tiles(image: Image, side: int) -> Int[np.ndarray, "*batch rows columns side side"]:
    *batch, height, width = image.shape
    return image.reshape(*batch, height // side, side, width // side, side).swapaxes(-3, -2)


def _sobel(image: Image) -> Image:
    """The squared gradient, which needs no root, with the border repeated."""
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1)] * 2, "edge")
    across, down = padded[..., 2:] - padded[..., :-2], padded[..., 2:, :] - padded[..., :-2, :]
    gx = across[..., :-2, :] + 2 * across[..., 1:-1, :] + across[..., 2:, :]
    gy = down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:]
    return gx * gx + gy * gy


def _above_mean(image: Image) -> Bool[np.ndarray, "*batch height width"]:
    return image * (image.shape[-2] * image.shape[-1]) > _sum(image)[..., None, None]


def _sum(image: np.ndarray) -> np.ndarray:
    return image.sum(axis=(-2, -1))
