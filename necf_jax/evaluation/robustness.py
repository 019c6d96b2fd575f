"""Degrading the queries as the web does, and putting their fingerprints back on the references' grid."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from PIL import Image

from necf_jax.errors import InputError, plain
from necf_jax.extraction.stores import Shape
from necf_jax.matching.geometry import Box
from necf_jax.photos.photo import MIN_SIDE, Photo, central_window
from necf_jax.simulator.pipeline import as_8_bits, decode_image, encode_jpeg

STRENGTHS = {"jpeg": (95, 85, 70, 50), "resize": (0.75, 0.5, 0.25), "crop": (0.75, 0.5, 0.25)}

Degrade: TypeAlias = bool | str | Mapping[str, float | Iterable[float] | None] | Iterable[str]


@dataclass(frozen=True)
class Degradation:
    kind: str
    strength: float
    """A JPEG quality, or the share of each side that is left."""

    def __str__(self) -> str:
        return f"{self.kind}-{self.strength:g}"

    def size(self, shape: tuple[int, ...]) -> Shape:
        """What resizing or cropping leaves of an image of this shape."""
        height, width = (min(max(round(length * self.strength), MIN_SIDE), length) for length in shape[:2])
        return height, width

    def apply(self, photo: Photo) -> Photo:
        """It keeps the photo's digest, and so is never paired with its original."""
        shape = photo.pixels.shape
        if self.kind == "crop":
            return replace(photo, pixels=photo.pixels[central_window(shape, self.size(shape))].copy())
        pixels = as_8_bits(photo)
        if self.kind == "jpeg":
            pixels = decode_image(encode_jpeg(pixels, int(self.strength), "4:2:0"))
        else:
            pixels = np.asarray(
                Image.fromarray(pixels).resize(self.size(shape)[::-1], Image.Resampling.LANCZOS)
            )
        black = np.zeros_like(photo.black)
        return replace(photo, pixels=pixels, black=black, white=255.0, kind="processed", cfa=None)

    def original_box(self, shape: Shape) -> Box:
        """Where an original of this shape lies, in the pixels of its resized or cropped copy."""
        if self.kind == "resize":
            return Box(0, 0, *self.size(shape))
        rows, columns = central_window(shape, self.size(shape))
        return Box(-rows.start, -columns.start, *shape)


def degradations_of(degrade: Degrade) -> list[Degradation]:
    """What the argument `degrade` of `evaluate` asks for, each kind from the mildest to the strongest."""
    if isinstance(degrade, bool | None):
        degrade = STRENGTHS if degrade else {}
    elif not isinstance(degrade, Mapping):
        degrade = dict.fromkeys([degrade] if isinstance(degrade, str) else degrade)
    found = []
    for kind, given in degrade.items():
        if kind not in STRENGTHS:
            raise InputError(f"`degrade`: {kind!r} is unknown. Choose from {', '.join(STRENGTHS)}.")
        given = STRENGTHS[kind] if given is None else plain(given)
        strengths = {
            _checked(kind, plain(one)) for one in (given if isinstance(given, Iterable) else [given])
        }
        found += [Degradation(kind, strength) for strength in sorted(strengths, reverse=True)]
    return found


def _checked(kind: str, strength: Any) -> float:
    if kind == "jpeg" and strength in range(1, 101):
        return int(strength)
    if kind != "jpeg" and isinstance(strength, float) and 0 < strength < 1:
        return float(f"{strength:g}")
    wanted = "a whole quality from 1 to 100" if kind == "jpeg" else "a share of each side, between 0 and 1"
    raise InputError(f"`degrade`: {kind} cannot be {strength!r}. Give {wanted}.")
