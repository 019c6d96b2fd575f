"""Cutting an image into equal, overlapping windows on which a local operator gives the untiled result."""

import math
from dataclasses import dataclass
from itertools import product

# Window lengths are rounded up to this, so that photos of similar sizes share a compiled program.
_GRAIN = 32


@dataclass(frozen=True)
class TileWindow:
    source: tuple[slice, slice]
    """The pixels of the image that go in."""
    keep: tuple[slice, slice]
    """The part of the result that had all its context."""
    target: tuple[slice, slice]
    """Where that part belongs in the image."""


def windows(shape: tuple[int, int], most: tuple[int, int], halo: int, alignment: int) -> list[TileWindow]:
    """Windows of one size that start on multiples of `alignment`, each answering for about `most` pixels.

    None reaches over the image's edge, so the operator's own padding falls where it would without tiling.
    """
    rows, columns = (
        _spans(length, limit, halo, alignment) for length, limit in zip(shape, most, strict=True)
    )
    return [TileWindow(*zip(row, column, strict=True)) for row, column in product(rows, columns)]


def _spans(length: int, most: int, halo: int, alignment: int) -> list[tuple[slice, slice, slice]]:
    count = -(-length // most)
    halo = -(-halo // alignment) * alignment
    grain = math.lcm(_GRAIN, alignment)
    size = -(-(length + 2 * halo * (count - 1)) // (count * grain)) * grain + length % alignment
    if size >= length:
        return [(slice(0, length),) * 3]
    spans, done = [], 0
    while done < length:
        start = min(max(done - halo, 0) // alignment * alignment, length - size)
        end = length if start + size == length else (start + size - halo) // alignment * alignment
        spans.append((slice(start, start + size), slice(done - start, end - start), slice(done, end)))
        done = end
    return spans
