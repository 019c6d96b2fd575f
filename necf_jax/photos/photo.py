"""A decoded photo in the sensor's own coordinates, and the parts of it that get used."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.traits import Traits

Kind = Literal["raw", "processed"]

MAX_PIXELS = 500_000_000
SENSOR_PIXELS = 2048 * 2048  # A smaller photo is often a web copy, of a size not worth compiling for.
LARGE_PIXELS = 1 << 25  # From so many on, work on a photo spares memory before time.
MIN_SIDE = 8
PHOTONECF_CROP = 2048
LUMA = np.array([0.299, 0.587, 0.114])

PHASES = ((0, 0), (0, 1), (1, 0), (1, 1))  # The row and column of each pixel of a 2×2 cell.


@dataclass(frozen=True, eq=False, repr=False)
class Photo:
    """The visible pixels as stored. EXIF orientation is not applied, since the sensor did not turn."""

    path: Origin
    pixels: np.ndarray
    """(H, W) or (H, W, 3); uint8, uint16 or float32."""
    black: np.ndarray
    """(2, 2) float32, by position in the 2×2 cell."""
    white: float
    kind: Kind
    cfa: str | None
    """The mosaic's colours from pixel (0, 0), such as "RGGB"; None if there is none or it is not recorded."""
    full_shape: tuple[int, int]
    """Height and width before cropping."""
    digest: str
    """Of all the pixels: the same for any crop, container or metadata."""
    traits: Traits | None = None
    """Of the whole photo as it is stored: what tells an edited copy, or its twin in another format."""

    def __repr__(self) -> str:
        form = " ".join(filter(None, (self.kind, self.cfa, f"{self.pixels.dtype}{list(self.pixels.shape)}")))
        return f"Photo({str(self.path)!r}, {form}, black {self.black.mean():g}, white {self.white:g})"

    def normalised(self) -> np.ndarray:
        """Float32 with black at 0 and saturation at 1. Noise below black stays negative."""
        values = self.pixels.astype(np.float32)
        black, white = np.asarray(self.black, np.float32), np.float32(self.white)
        if np.all(black == black[0, 0]):
            if black[0, 0]:
                values -= black[0, 0]
            values /= white - black[0, 0]
            return values
        for row, column in PHASES:
            phase = values[row::2, column::2]
            phase -= black[row, column]
            phase /= white - black[row, column]
        return values


def is_blank(photo: Photo) -> bool:
    """One value in each colour: no noise, so no fingerprint."""
    return all(
        np.array_equal(pixels[:, 2:], pixels[:, :-2]) and np.array_equal(pixels[2:], pixels[:-2])
        for pixels in (photo.pixels[len(photo.pixels) // 2 :][:4], photo.pixels)  # Four rows settle most.
    )


def check_size(path: Origin, height: int, width: int) -> None:
    """Refuse a size that a header states, before any pixel is decoded."""
    if height * width > MAX_PIXELS:
        raise InputError(
            f"{path}: {width}×{height} pixels is over the limit of {MAX_PIXELS // 10**6} megapixels. "
            "Crop it without resizing."
        )
    if min(height, width) < MIN_SIDE:
        raise InputError(
            f"{path}: {width}×{height} pixels is too small to hold a fingerprint. Use the original photo."
        )


def check_crop(path: Origin, shape: tuple[int, ...], crop: int) -> None:
    """Refuse a crop that a photo of this shape cannot give."""
    if crop < MIN_SIDE:
        raise InputError(f"{path}: a crop of {crop} holds no fingerprint. Pass `crop={MIN_SIDE}` or more.")
    if crop > min(shape[:2]):
        raise InputError(
            f"{path}: {shape[1]}×{shape[0]} pixels is smaller than the crop of {crop}. "
            f"Pass `crop={min(shape[:2])}` or less, or leave the photo out."
        )


def crop_start(length: int, crop: int) -> int:
    """Where a central crop begins. The offset is even, so that each pixel keeps its Bayer colour."""
    return (length - crop) // 4 * 2


def central_window(whole: tuple[int, ...], part: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns of a central crop of the shape `part`."""
    top, left = map(crop_start, whole[:2], part[:2])
    return slice(top, top + part[0]), slice(left, left + part[1])


def central_crop(photo: Photo, crop: int) -> Photo:
    """The central `crop`×`crop` pixels, copied so that the whole frame can be freed."""
    check_crop(photo.path, photo.pixels.shape, crop)
    return replace(photo, pixels=photo.pixels[central_window(photo.pixels.shape, (crop, crop))].copy())


def turned(photo: Photo, turns: int) -> Photo:
    """The photo after `turns` quarter turns anticlockwise, with its mosaic and black levels following."""
    if turns % 4 == 0:
        return photo
    rows, columns = np.arange(photo.pixels.shape[0]) % 2, np.arange(photo.pixels.shape[1]) % 2
    edges = np.ix_(rows[[0, 1, -2, -1]], columns[[0, 1, -2, -1]])
    cell = np.rot90(np.arange(4).reshape(2, 2)[edges], turns)[:2, :2]
    height, width = photo.full_shape
    return replace(
        photo,
        pixels=np.rot90(photo.pixels, turns),
        black=photo.black.ravel()[cell],
        cfa=photo.cfa and "".join(photo.cfa[index] for index in cell.ravel()),
        full_shape=(width, height) if turns % 2 else (height, width),
    )


def mirrored(photo: Photo) -> Photo:
    """The photo with left and right exchanged, and its mosaic and black levels following."""
    cell = np.arange(4).reshape(2, 2)[:, :: 1 if photo.pixels.shape[1] % 2 else -1]
    cfa = photo.cfa and "".join(photo.cfa[index] for index in cell.ravel())
    return replace(photo, pixels=photo.pixels[:, ::-1], black=photo.black.ravel()[cell], cfa=cfa)


def half_rows(height: int, half: str, split: str) -> np.ndarray:
    """The rows of one half. The public half starts at row 0 and takes every other row, or pair of rows."""
    rows = np.arange(height)
    return rows[rows // (2 if split == "pairs" else 1) % 2 == (half == "private")]


def take_half(photo: Photo, half: str, split: str) -> Photo:
    """The photo of those rows alone. Single rows of a mosaic hold two of its colours only."""
    rows = half_rows(len(photo.pixels), half, split)
    phases = rows[:2] % 2
    cfa = photo.cfa and "".join(photo.cfa[2 * phase : 2 * phase + 2] for phase in phases)
    return replace(photo, pixels=photo.pixels[rows], black=photo.black[phases], cfa=cfa)


def take_phase(photo: Photo, row: int, column: int) -> Photo:
    """The pixels at one position of each 2×2 cell, which in a Bayer mosaic have one colour."""
    black = np.full((2, 2), photo.black[row, column], np.float32)
    return replace(photo, pixels=np.ascontiguousarray(photo.pixels[row::2, column::2]), black=black, cfa=None)


def as_photonecf(photo: Photo, with_margins: np.ndarray | None, crop: int | None) -> Photo:
    """Eight bits of the centre, turned to landscape, with no regard for black level or mosaic phase.

    This is how PhotoNecf's released code reads a photo, kept to reproduce its figures. A RAW readout is taken
    with its margins and as 12-bit, so deeper files wrap round. That code reads nothing else: other photos
    give their top eight bits, as grey.
    """
    pixels = photo.pixels if with_margins is None else with_margins
    if pixels.shape[0] > pixels.shape[1]:
        pixels = np.rot90(pixels)
    (height, width), crop = pixels.shape[:2], crop or PHOTONECF_CROP
    check_crop(photo.path, pixels.shape, crop)
    top, left = (height - crop) // 2, (width - crop) // 2
    pixels = pixels[top : top + crop, left : left + crop]
    if with_margins is not None and pixels.dtype.kind == "u":
        pixels = (pixels >> 4).astype(np.uint8)
    else:
        pixels = _grey_bytes(pixels, photo.white)
    black = np.zeros((2, 2), np.float32)
    return replace(photo, pixels=pixels, black=black, white=255.0, cfa=None, full_shape=(height, width))


def _grey_bytes(pixels: np.ndarray, white: float) -> np.ndarray:
    if pixels.dtype.kind == "f":
        values = pixels * (255 / white)
    else:
        values = pixels >> max(int(white).bit_length() - 8, 0)
    return np.rint(values @ LUMA if values.ndim == 3 else values).clip(0, 255).astype(np.uint8)
