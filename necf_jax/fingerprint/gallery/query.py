"""A photo and its fingerprint under each way that it may lie on a sensor."""

from functools import cached_property

import numpy as np

from necf_jax.data.photo import Photo, central_crop, turned
from necf_jax.fingerprint.extractor import Extractor
from necf_jax.fingerprint.residual import grey
from necf_jax.fingerprint.settings import Settings
from necf_jax.fingerprint.split import take_half
from necf_jax.ops.blocks import cell_luminance

BORDER = 8


def used_part(photo: Photo, settings: Settings, turns: int = 0) -> Photo:
    """What `Extractor.read` would give for the whole photo after quarter turns anticlockwise."""
    photo = turned(photo, turns)
    if settings.crop:
        photo = central_crop(photo, settings.crop)
    return take_half(photo, settings.half, settings.split) if settings.half else photo


def without_border(fingerprint: np.ndarray) -> np.ndarray:
    """With zeros at the edges, where a filter's padding leaves a mark that all smooth scenes share."""
    border = min(BORDER, min(fingerprint.shape) // 4)
    return np.pad(fingerprint[border:-border, border:-border], border)


def fitting_turns(shape: tuple[int, int], sensor: tuple[int, int]) -> list[int]:
    """The quarter turns that give a photo of this shape the sensor's."""
    return [turns for turns in range(4) if (shape[::-1] if turns % 2 else shape) == sensor]


class Query:
    """Extracts on demand, and once for all the turns that cover the same pixels."""

    def __init__(self, photo: Photo, extractor: Extractor, *, bits: bool) -> None:
        self.photo, self.settings = photo, extractor.settings
        self._extractor, self._bits = extractor, bits
        self._extracted: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._aligned: dict[int, np.ndarray] = {}
        self._luminance: dict[int, np.ndarray] = {}

    def aligned(self, turns: int) -> np.ndarray:
        """The fingerprint if the photo is a sensor's whole frame."""
        if turns not in self._aligned:
            part = used_part(self.photo, self.settings, turns)
            self._aligned[turns] = np.ascontiguousarray(self._fingerprint(part, turns))
        return self._aligned[turns]

    def luminance(self, turns: int) -> np.ndarray:
        """The `cell_luminance` that goes with `aligned`."""
        if turns not in self._luminance:
            self._luminance[turns] = cell_luminance(grey(used_part(self.photo, self.settings, turns)))
        return self._luminance[turns]

    @cached_property
    def whole(self) -> np.ndarray:
        """The fingerprint of the whole photo, unturned."""
        return without_border(self._fingerprint(self.photo, 0))

    def _fingerprint(self, part: Photo, turns: int) -> np.ndarray:
        for earlier, pixels, fingerprint in self._extracted:
            if np.array_equal(np.rot90(pixels, turns - earlier), part.pixels):
                return np.rot90(fingerprint, turns - earlier)
        fingerprint = self._extractor.fingerprint(part)
        if self._bits:
            fingerprint = np.where(fingerprint >= 0, np.float32(1), np.float32(-1))
        self._extracted.append((turns, part.pixels, fingerprint))
        return fingerprint
