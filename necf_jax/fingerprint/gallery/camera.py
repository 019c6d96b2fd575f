"""An enrolled camera."""

from dataclasses import dataclass

import numpy as np

from necf_jax.data.photo import Kind


@dataclass(frozen=True)
class Camera:
    """What a gallery knows of a camera, apart from its fingerprint."""

    name: str
    sensor: tuple[int, int]
    """The height and width of its whole photos."""
    kind: Kind
    photos: tuple[str, ...]
    """The digest of each enrolled photo."""


@dataclass(frozen=True, eq=False)
class Reference:
    """A camera with what queries are compared to."""

    camera: Camera
    fingerprint: np.ndarray
    luminance: np.ndarray | None
    """The mean `cell_luminance` of its photos, if the gallery filters blocks."""
