"""Three ways from a Bayer mosaic to RGB, each of which leaves its own pattern in the noise."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from necf_jax.simulator.draws import Colour, Plane


def colour_masks(cfa: str, shape: tuple[int, ...]) -> Colour:
    """1 where a pixel measures the colour, else 0."""
    masks = np.zeros((3, *shape), np.float32)
    for position, colour in enumerate(cfa):
        masks["RGB".index(colour), position // 2 :: 2, position % 2 :: 2] = 1
    return masks


def _along(planes: np.ndarray, taps: tuple[float, ...], axis: int) -> np.ndarray:
    return ndimage.correlate1d(planes, taps, axis, mode="mirror")  # Mirroring keeps the mosaic's phase.


def _fill(sparse: np.ndarray) -> np.ndarray:
    """Bilinear interpolation of planes that have one sample in each 2×2 cell."""
    return _along(_along(sparse, (0.5, 1, 0.5), -1), (0.5, 1, 0.5), -2)


def _from_green(mosaic: Plane, masks: Colour, estimate: Plane) -> Colour:
    """Fill green from `estimate`, then red and blue from their smooth differences to it."""
    green = np.where(masks[1] > 0, mosaic, estimate)
    red, blue = green + _fill(masks[::2] * (mosaic - green))
    return np.stack([red, green, blue])


def bilinear(mosaic: Plane, masks: Colour) -> Colour:
    red, blue = _fill(masks[::2] * mosaic)
    cross = _along(mosaic, (0.25, 0, 0.25), 0) + _along(mosaic, (0.25, 0, 0.25), 1)
    return np.stack([red, np.where(masks[1] > 0, mosaic, cross), blue])


def gradient_corrected(mosaic: Plane, masks: Colour) -> Colour:
    """Linear, with green corrected by the curvature of the pixel's own colour."""
    taps = (-0.125, 0.25, 0.25, 0.25, -0.125)
    return _from_green(mosaic, masks, _along(mosaic, taps, 0) + _along(mosaic, taps, 1))


def edge_directed(mosaic: Plane, masks: Colour) -> Colour:
    """Green is interpolated mostly along the axis on which the image changes less."""
    down, across = (_along(mosaic, (-0.25, 0.5, 0.5, 0.5, -0.25), axis) for axis in (0, 1))
    change_down, change_across = (
        (np.abs(_along(mosaic, (1, 0, -1), axis)) + np.abs(_along(mosaic, (1, 0, -2, 0, 1), axis)) + 1e-4)
        ** 2
        for axis in (0, 1)
    )
    share = change_across / (change_down + change_across)
    return _from_green(mosaic, masks, share * down + (1 - share) * across)


DEMOSAICERS: dict[str, Callable[[Plane, Colour], Colour]] = {
    method.__name__: method for method in (bilinear, gradient_corrected, edge_directed)
}
