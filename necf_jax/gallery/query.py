"""A photo to identify: its fingerprint under each way that it may lie on a sensor, and its faults."""

from functools import cached_property

import numpy as np

from necf_jax.extraction.extractor import Extractor, Settings
from necf_jax.extraction.methods import grey
from necf_jax.ops.blocks import cell_luminance
from necf_jax.ops.likelihood import SATURATED
from necf_jax.photos.photo import Photo, central_crop, is_blank, take_half, turned

BORDER = 8

# Shares of the full range. Processed photos have a tone curve that lifts the shadows.
DARK = {"raw": 0.02, "processed": 0.1}
# A file that states no black level may still have one, commonly a sixteenth of the range.
UNSTATED_BLACK = 0.0625
LEAST_USABLE_SHARE = 0.25
LEAST_SIDE = {"raw": 128, "processed": 512}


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


def faults(photo: Photo) -> list[str]:
    """The reasons why failing to match this photo would prove little."""
    levels = grey(photo)
    pedestal = UNSTATED_BLACK if photo.kind == "raw" and not photo.black.any() else 0
    dark, saturated = np.mean(levels < DARK[photo.kind] + pedestal), np.mean(levels >= SATURATED)
    found = []
    if 1 - dark - saturated < LEAST_USABLE_SHARE:
        fault = "too dark" if dark > saturated else "too saturated"
        found.append(f"{fault}: {dark:.0%} of its pixels are nearly black and {saturated:.0%} are saturated")
    elif is_blank(photo):
        found.append("blank: it is one flat colour, with no noise")
    if levels.size < (side := LEAST_SIDE[photo.kind]) ** 2:
        height, width = levels.shape
        found.append(
            f"too small: {width}×{height} pixels are used, and {photo.kind} photos need {side}×{side}"
        )
    return found
