"""The ways to get a noise residual, behind one interface: the wavelet filter and the networks."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from necf_jax.ops.images import fit_images, to_grey
from necf_jax.photos.photo import Photo

if TYPE_CHECKING:
    from jax import Array

    from necf_jax.models.model import Model


def grey(photo: Photo) -> np.ndarray:
    """Luminance, with black at 0 and saturation at 1."""
    values = photo.normalised()
    return values if values.ndim == 2 else np.asarray(to_grey(values))


@dataclass(frozen=True, eq=False)
class Method:
    """A local operator from images to residuals, with what tiling must know of it."""

    name: str
    network: Hashable
    """A linen module, or None for the wavelet filter."""
    variables: Any
    halo: int
    alignment: int
    """Windows start on multiples of this."""
    multiple: int
    """Sizes are padded to multiples of this."""
    channels: int | None
    """What it takes, if not whatever the photo has."""
    estimates_k: bool
    """Whether it gives the fingerprint K itself, weighted by confidence, and not the residual I·K."""

    def image(self, photo: Photo) -> np.ndarray:
        """The photo as this method's (height, width, channels) input."""
        values = np.atleast_3d(photo.normalised())
        return np.asarray(fit_images(values, self.channels or values.shape[-1], self.multiple))


def wavelet_method() -> Method:
    from necf_jax.ops import wavelet

    return Method("wavelet", None, {}, wavelet.HALO, wavelet.ALIGNMENT, 1, None, False)


def network_method(name: str, model: "Model", precision: str) -> Method:
    net = model.network.clone(precision=precision)
    return Method(
        name, net, model.variables, net.halo, net.multiple, net.multiple, net.channels, net.estimates_k
    )


def apply_method(network: Any, variables: Any, images: "Array") -> "Array":
    """Residuals (batch, height, width) of images (batch, height, width, channels). Pure, for `jit`."""
    if network is not None:
        return network.apply(variables, images)
    from necf_jax.ops.wavelet import wavelet_residual

    planes = wavelet_residual(255 * images.transpose(3, 0, 1, 2))
    return planes[0] if len(planes) == 1 else to_grey(planes.transpose(1, 2, 3, 0))
