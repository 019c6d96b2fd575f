"""A photo that is to be matched: its fingerprint in each orientation, and what may keep it from matching."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from necf_jax.extraction.extractor import Extractor, Settings
from necf_jax.extraction.host_steps import luminance
from necf_jax.extraction.programs import grey
from necf_jax.matching.geometry import (
    AS_STORED,
    BAND,
    Orientation,
    Shape,
    band_shape,
    cosines,
    cut_or_padded,
    from_cosines,
    in_row_order,
)
from necf_jax.ops.likelihood import SATURATED
from necf_jax.photos.formats.frame import pixel_digest
from necf_jax.photos.photo import Photo, central_crop, is_blank, take_half
from necf_jax.photos.tags import Tags, read_tags

BORDER = 8

# Shares of the full range. Processed photos have a tone curve that lifts the shadows.
DARK = {"raw": 0.02, "processed": 0.1}
# A file that states no black level may still have one, commonly a sixteenth of the range.
UNSTATED_BLACK = 0.0625
LEAST_USABLE_SHARE = 0.25
LEAST_SIDE = {"raw": 128, "processed": 512}


class Query:
    """A photo's fingerprints, each extracted on demand. Orientations of the same pixels share one."""

    def __init__(self, photo: Photo, extractor: Extractor, *, bits: bool = False) -> None:
        self.photo, self.settings = photo, extractor.settings
        self._extractor, self._bits = extractor, bits
        self._extracted: list[tuple[Orientation, Photo, np.ndarray]] = []
        self._aligned: dict[Orientation, np.ndarray] = {}
        self._luminance: dict[Orientation, np.ndarray] = {}

    @cached_property
    def tags(self) -> Tags:
        return read_tags(self.photo.path)

    def bare(self) -> "Query":
        """A query with the fingerprints that were extracted, and without all that was made of them."""
        query = Query(self.photo, self._extractor, bits=self._bits)
        query._extracted = self._extracted
        return query

    def set_fingerprint(self, orientation: Orientation, part: Photo, fingerprint: np.ndarray) -> None:
        """Supply the fingerprint of a `used_part`, so that it is not extracted again."""
        self._extracted.append((orientation, part, fingerprint))

    def aligned(self, orientation: Orientation) -> np.ndarray:
        """The fingerprint of the `used_part`. For a whole frame, it lines up with a reference."""
        if orientation not in self._aligned:
            part = used_part(self.photo, self.settings, orientation)
            self._aligned[orientation] = in_row_order(self._fingerprint(part, orientation))
        return self._aligned[orientation]

    def luminance(self, orientation: Orientation) -> np.ndarray:
        """The `cell_luminance` that goes with `aligned`."""
        if orientation not in self._luminance:
            part = used_part(self.photo, self.settings, orientation)
            self._luminance[orientation] = luminance(part)
        return self._luminance[orientation]

    @cached_property
    def whole(self) -> np.ndarray:
        """The fingerprint of the whole photo as it is stored, with zeros in its border."""
        return without_border(self._fingerprint(self.photo, AS_STORED))

    def reduced(self, share: float) -> np.ndarray:
        """`whole`, or a smaller copy that still has this share of its height and width."""
        longest = max(self.whole.shape)
        return self._coarse if share * longest <= BAND + 1 < longest else self.whole

    def cosines(self, turns: int, band: Shape) -> np.ndarray:
        """The cosine transform of `whole`, after no turn or one. A turn swaps the axes, and reverses one."""
        found = self._cosines
        if turns:
            found = found.T * np.resize(np.array([1, -1], np.float32), (found.shape[1], 1))
        return cut_or_padded(found, band)

    @cached_property
    def _cosines(self) -> np.ndarray:
        """The cosine transform, with as many frequencies as any band can need."""
        return cosines(self.whole, (min(self.whole.shape[0], BAND), min(self.whole.shape[1], BAND)))

    @cached_property
    def _coarse(self) -> np.ndarray:
        return from_cosines(self._cosines, band_shape(self.whole.shape))

    def _fingerprint(self, part: Photo, orientation: Orientation) -> np.ndarray:
        is_whole = part.pixels.size == self.photo.pixels.size
        for earlier, known, fingerprint in self._extracted:
            pixels = orientation.apply(earlier.undo(known.pixels))
            if pixels.shape == part.pixels.shape and (is_whole or np.array_equal(pixels, part.pixels)):
                return orientation.apply(earlier.undo(fingerprint))
        fingerprint = self._extractor.fingerprint(part)
        if self._bits:
            fingerprint = np.where(fingerprint >= 0, np.float32(1), np.float32(-1))
        self.set_fingerprint(orientation, part, fingerprint)
        return fingerprint


def used_part(photo: Photo, settings: Settings, orientation: Orientation = AS_STORED) -> Photo:
    """What `Extractor.read` would give for the whole photo, had it been stored in that orientation."""
    photo = orientation.apply_to_photo(photo)
    if settings.crop:
        photo = central_crop(photo, settings.crop)
    return take_half(photo, settings.half, settings.split) if settings.half else photo


def digest_of(photo: Photo, orientation: Orientation) -> str:
    """The photo's digest, had it been stored in that orientation."""
    return photo.digest if orientation == AS_STORED else pixel_digest(orientation.apply(photo.pixels))


def border_of(shape: tuple[int, ...]) -> int:
    """The edge to leave out, where a filter's padding leaves a mark that all smooth scenes share."""
    return min(BORDER, min(shape) // 4)


def without_border(x: np.ndarray) -> np.ndarray:
    """A copy with zeros in that edge."""
    border = border_of(x.shape)
    return np.pad(x[border:-border, border:-border], border)


def quality_problems(photo: Photo) -> list[str]:
    """The reasons why failing to match this photo would prove little."""
    step = 3 if photo.pixels.size > 1 << 22 else 1  # Odd, so that all of a mosaic's colours are sampled.
    levels = grey(replace(photo, pixels=photo.pixels[::step, ::step]))
    pedestal = UNSTATED_BLACK if photo.kind == "raw" and not photo.black.any() else 0
    dark, saturated = np.mean(levels < DARK[photo.kind] + pedestal), np.mean(levels >= SATURATED)
    found = []
    if 1 - dark - saturated < LEAST_USABLE_SHARE:
        what = "too dark" if dark > saturated else "too saturated"
        found.append(f"{what}: {dark:.0%} of its pixels are nearly black and {saturated:.0%} are saturated")
    elif is_blank(photo):
        found.append("blank: it is one flat colour, with no noise")
    height, width = photo.pixels.shape[:2]
    if height * width < (side := LEAST_SIDE[photo.kind]) ** 2:
        found.append(
            f"too small: {width}×{height} pixels are used, and {photo.kind} photos need {side}×{side}"
        )
    return found
