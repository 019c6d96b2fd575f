"""Normalised pixels as 16-bit codes, which halves what is stored and what is sent to the devices."""

from typing import TypeVar

import numpy as np
from jax import Array

Pixels = TypeVar("Pixels", np.ndarray, Array)

BLACK = 4096  # Read noise takes pixels below black, and clipping them there would bias dark photos.
RANGE = 57344  # From black to saturation: three and a half codes for each level of a 14-bit sensor.


def encode(normalised: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(normalised * RANGE + BLACK), 0, 65535).astype(np.uint16)


def decode(pixels: Pixels) -> Pixels:
    """Codes as normalised float32. Pixels that are floats already pass through."""
    return (pixels.astype(np.float32) - BLACK) / RANGE if pixels.dtype == np.uint16 else pixels
