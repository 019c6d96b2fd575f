"""Cutting a photo into tiles of one size, whose residuals join to that of the whole photo.

A photo's own tiles are the fewest that cover it. Shared tiles cost more pixels, but a few sizes of them serve
all photos, and so do their compiled programs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

_GRAIN = 32  # A photo's own tiles are rounded up to this.

SHARED_TILES = ((320, 320), (576, 576), (1088, 1088))

Positions = Any  # A slice, or for a shared tile also an array of positions.
_Span = tuple[Positions, Positions, slice]  # A `TileWindow` along one axis.


@dataclass(frozen=True)
class TileWindow:
    source: tuple[Positions, Positions]
    """The rows and columns of the image that go in."""
    keep: tuple[Positions, Positions]
    """The part of the result that had all its context."""
    target: tuple[slice, slice]
    """Where that part belongs in the image."""


@dataclass(frozen=True)
class Tiling:
    """A photo's own tiles, which start on multiples of `alignment`. Each keeps about `most` pixels."""

    shape: tuple[int, int]
    most: tuple[int, int]
    halo: int
    alignment: int

    @property
    def windows(self) -> list[TileWindow]:
        """None reaches over the image's edge, so the operator pads where it would without tiling."""
        halo, grain = _rounded_up(self.halo, self.alignment), math.lcm(_GRAIN, self.alignment)

        def spans(length: int, most: int) -> list[_Span]:
            count = -(-length // most)
            side = _rounded_up(length + 2 * halo * (count - 1), count * grain) // count
            return _spans(length, min(side + length % self.alignment, length), halo, self.alignment)

        return _windows(map(spans, self.shape, self.most))


def shared_windows(shape: tuple[int, int], halo: int, multiple: int, alignment: int) -> list[TileWindow]:
    """The windows of the shared tile that costs the fewest pixels, or none if the image is too small.

    They include the padding that a network would add: the last pixel up to `multiple`, and then the last
    `multiple` pixels up to `alignment`.
    """
    halo = _rounded_up(halo, alignment)

    def spans(length: int, side: int) -> list[_Span]:
        padded = np.pad(np.arange(length), (0, -length % multiple), "edge")
        padded = np.r_[padded, np.resize(padded[-multiple:], -len(padded) % alignment)]
        side = _rounded_up(side, alignment)
        if len(padded) < side:
            return _stretched(padded, length, side, halo, alignment)
        if side < 3 * halo + alignment:
            return []
        *inner, (source, keep, target) = _spans(len(padded), side, halo, alignment)
        last = padded[source], slice(keep.start, length - source.start), slice(target.start, length)
        return [(one if one.stop <= length else padded[one], kept, at) for one, kept, at in inner] + [last]

    plans = ((tile, _windows(map(spans, shape, tile))) for tile in SHARED_TILES)
    return min(plans, key=lambda plan: math.prod(plan[0]) * len(plan[1]) or math.inf)[1]


def _stretched(padded: np.ndarray, length: int, side: int, halo: int, alignment: int) -> list[_Span]:
    """One tile for a shorter image. Its halves go to the tile's two ends, so that the edges stay edges."""
    middle, gap = length // (2 * alignment) * alignment, side - len(padded)
    if middle < halo or gap < 2 * halo:
        return []
    source = np.r_[padded[: middle + halo], np.full(gap - 2 * halo, middle), padded[middle - halo :]]
    return [(source, np.r_[:middle, middle + gap : length + gap], slice(0, length))]


def _spans(length: int, side: int, halo: int, alignment: int) -> list[_Span]:
    spans, done = [], 0
    while done < length:
        start = min(max(done - halo, 0) // alignment * alignment, length - side)
        end = length if start + side == length else (start + side - halo) // alignment * alignment
        spans.append((slice(start, start + side), slice(done - start, end - start), slice(done, end)))
        done = end
    return spans


def _windows(axes: Iterable[list[_Span]]) -> list[TileWindow]:
    return [TileWindow(*zip(row, column, strict=True)) for row, column in product(*axes)]


def _rounded_up(length: int, unit: int) -> int:
    return -(-length // unit) * unit


def taken(x: np.ndarray, where: tuple[Positions, Positions]) -> np.ndarray:
    """Those rows and columns of an image."""
    rows, columns = where
    return x[rows, columns] if isinstance(columns, slice) else np.take(x[rows], columns, 1)
