"""The ways to get a noise residual, behind one interface: the wavelet filter and the networks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from necf_jax.ops import wavelet
from necf_jax.ops.images import to_grey
from necf_jax.photos.photo import Photo

if TYPE_CHECKING:
    from necf_jax.models.model import Model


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
