"""A few kilobytes of a photo, by which another file of the same exposure can be recognised.

Both samples lie symmetrically in the frame, so turning or mirroring the photo turns or mirrors them.
"""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

CELLS, TAPS = 16, 6  # The thumbnail's cells a side, and the samples a side of each.
PATCHES, PATCH = 4, 12  # The patches of noise a side, and the samples a side of each.
HEADER = struct.Struct(">II?df")
OUTLINE_SIDE, GRAIN_SIDE = CELLS - 2, PATCHES * PATCH


@dataclass(frozen=True, eq=False)
class Traits:
    shape: tuple[int, int]
    is_raw: bool
    taken: float
    """In seconds, by the camera's clock. NaN if the file does not say."""
    contrast: float
    """The size of `outline`'s values as a share of the brightness. A flat field has almost none."""
    outline: np.ndarray
    """A thumbnail without its smooth part, which vignetting would decide. int8."""
    grain: np.ndarray
    """The finest detail in patches all over the frame, which is mostly noise. int8."""

    @classmethod
    def of(cls, pixels: np.ndarray, *, is_raw: bool, taken: float) -> Self:
        outline, contrast = _outline(pixels)
        shape = pixels.shape[0], pixels.shape[1]
        return cls(shape, is_raw, taken, contrast, outline, _grain(pixels))

    def text(self) -> str:
        header = HEADER.pack(*self.shape, self.is_raw, self.taken, self.contrast)
        return base64.b64encode(header + self.outline.tobytes() + self.grain.tobytes()).decode()

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """The inverse of `text`, and None for anything else."""
        try:
            data = base64.b64decode(text)
            height, width, is_raw, taken, contrast = HEADER.unpack_from(data)
            outline, grain = np.split(np.frombuffer(data, np.int8, offset=HEADER.size), [OUTLINE_SIDE**2])
            arrays = outline.reshape(OUTLINE_SIDE, OUTLINE_SIDE), grain.reshape(GRAIN_SIDE, GRAIN_SIDE)
        except (ValueError, TypeError, struct.error):
            return None
        return cls((height, width), is_raw, taken, contrast, *arrays)


def parse_traits(texts: Mapping[str, str]) -> dict[str, Traits]:
    return {name: traits for name, text in texts.items() if (traits := Traits.parse(text))}


def _sums(pixels: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sums of 2×2 pixels, which hold each colour of a mosaic and outlast compression better than one.

    `rows` and `columns` say where they start in the first half. The second half mirrors it.
    """
    places = [
        (np.concatenate([starts, length - 2 - starts[::-1]]).clip(0, length - 2)[:, None] + (0, 1)).ravel()
        for starts, length in zip((rows, columns), pixels.shape, strict=False)
    ]
    taken = pixels[np.ix_(*places)].astype(np.float32)
    if taken.ndim == 3:
        taken = taken @ np.array([0.3, 0.6, 0.1], np.float32)
    return taken[::2, ::2] + taken[::2, 1::2] + taken[1::2, ::2] + taken[1::2, 1::2]


def _detail(x: np.ndarray) -> np.ndarray:
    """Each inner value of the last two axes, less the mean of the 3×3 around it."""
    rows = x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]
    return x[..., 1:-1, 1:-1] - (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _bytes(x: np.ndarray, least: float) -> np.ndarray:
    """Quantise relative to the typical value of each image, and clip, so that a few edges count little."""
    usual = np.abs(x).mean((-2, -1), keepdims=True)
    return np.rint(np.where(usual > least, 60 * x / (usual + 1e-30), 0).clip(-120, 120)).astype(np.int8)


def _outline(pixels: np.ndarray) -> tuple[np.ndarray, float]:
    count = CELLS * TAPS
    starts = (
        ((np.arange(count // 2) + 0.5) * length / count - 0.5).astype(int) for length in pixels.shape[:2]
    )
    means = _sums(pixels, *starts).reshape(CELLS, TAPS, CELLS, TAPS).mean((1, 3))
    # A root lies between RAW's linear values and any tone curve.
    roots = np.sqrt(np.maximum(means, 0) / (np.abs(means).mean() + 1e-30))
    detail = _detail(roots)
    return _bytes(detail, 1e-6), 2 * float(np.abs(detail).mean())


def _grain(pixels: np.ndarray) -> np.ndarray:
    side = PATCH + 2
    if min(pixels.shape[:2]) < 2 * side:
        return np.zeros((GRAIN_SIDE, GRAIN_SIDE), np.int8)
    shares = (np.arange(PATCHES // 2)[:, None] + 0.5) / PATCHES
    starts = (((n - 2 * side) * shares).astype(int) + 2 * np.arange(side) for n in pixels.shape[:2])
    sums = _sums(pixels, *(each.ravel() for each in starts))
    patches = _detail(sums.reshape(PATCHES, side, PATCHES, side).swapaxes(1, 2))
    return _bytes(patches, 1e-6 * np.abs(sums).max()).swapaxes(1, 2).reshape(GRAIN_SIDE, GRAIN_SIDE)
