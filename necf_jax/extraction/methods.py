"""The ways to get a noise residual, behind one interface, and cutting a large photo into tiles for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from necf_jax.ops import wavelet
from necf_jax.ops.images import to_grey
from necf_jax.photos.photo import Photo

if TYPE_CHECKING:
    from necf_jax.models.model import Model

# Window lengths are rounded up to this, so that photos of similar sizes share a compiled program.
_GRAIN = 32


def grey(photo: Photo) -> np.ndarray:
    """Luminance, with black at 0 and saturation at 1."""
    values = photo.normalised()
    return values if values.ndim == 2 else to_grey(values)


@dataclass(frozen=True, eq=False)
class Method:
    """A local operator from images to residuals, with what tiling must know of it."""

    name: str
    function: Callable[[Any, Array], Array]
    """From variables and images (batch, height, width, channels) to residuals. Pure and hashable."""
    variables: Any
    halo: int | None
    alignment: int
    """Tiles start on multiples of this."""
    multiple: int = 1
    """Sizes are padded to multiples of this."""
    channels: int | None = None
    """What it takes, if not whatever the photo has."""
    estimates_k: bool = False


def _wavelet(_variables: Any, images: Array) -> Array:
    planes = wavelet.wavelet_residual(255 * images.transpose(3, 0, 1, 2))
    return planes[0] if len(planes) == 1 else to_grey(planes.transpose(1, 2, 3, 0))


WAVELET = Method("wavelet", _wavelet, {}, wavelet.HALO, wavelet.ALIGNMENT)


def network_method(name: str, model: "Model", precision: str) -> Method:
    from necf_jax.models.network import Forward  # Flax takes a while to import, and `wavelet` needs none.

    net = Forward.of(model.network, precision)
    return Method(
        name, net, model.variables, net.halo, net.alignment, net.multiple, net.channels, net.estimates_k
    )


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
