"""TIFF files, and the tags that DNG and most camera RAW files share with them."""

import logging
from collections.abc import Iterator

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, TiffPage

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame
from necf_jax.photos.photo import check_size

# Faults reach the user as one InputError. Without a handler, tifffile would also print each of them.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

MAX_PAGES = 64
MAX_CHANNELS = 5
CFA_COLOURS = "RGBCMYW"
SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)


def pages(tiff: tifffile.TiffFile) -> Iterator[TiffPage]:
    """The file's images, each followed by its sub-images."""
    for _, page in zip(range(MAX_PAGES), tiff.pages, strict=False):
        yield page.aspage()
        for _, child in zip(range(MAX_PAGES), page.aspage().pages or (), strict=False):
            yield child.aspage()


def sensor_page(tiff: tifffile.TiffFile) -> TiffPage | None:
    """The largest image that is marked as sensor data."""
    found = [page for page in pages(tiff) if page.photometric in SENSOR_DATA]
    return max(found, key=lambda page: (not page.is_reduced, _area(page)), default=None)


def main_page(path: Origin, tiff: tifffile.TiffFile) -> TiffPage:
    """The one full-size image, among previews and masks."""
    found = [page for page in pages(tiff) if not page.is_mask]
    if not found:
        raise InputError(f"{path}: truncated or damaged, it holds no image. Copy it from its source again.")
    page = max(found, key=_area)
    if page.is_reduced:
        raise InputError(f"{path}: truncated or damaged, only its preview is left. Copy it again.")
    if sum(_area(other) == _area(page) for other in found) > 1 or page.imagedepth > 1:
        raise InputError(f"{path}: holds a stack of images. Save each frame as its own file.")
    return page


def largest_area(tiff: tifffile.TiffFile) -> int:
    return max(map(_area, pages(tiff)), default=0)


def _area(page: TiffPage) -> int:
    return page.imagelength * page.imagewidth


def check_page(path: Origin, page: TiffPage) -> None:
    """Refuse, from the tags alone, an image that is too large or not all there."""
    check_size(path, page.imagelength, page.imagewidth)
    if page.is_tiled:
        check_size(path, page.tilelength, page.tilewidth)
    if page.samplesperpixel > MAX_CHANNELS:
        raise InputError(f"{path}: has {page.samplesperpixel} channels. Save each band as its own file.")
    parts = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    needed, size = max((start + count for start, count in parts), default=0), page.parent.filehandle.size
    if needed > size:
        raise InputError(f"{path}: truncated, {size} of {needed} bytes. Copy it from its source again.")
    if not parts or not all(start and count for start, count in parts):
        raise InputError(f"{path}: damaged, part of its image is missing. Copy it from its source again.")


def check_makers_page(path: Origin, page: TiffPage) -> None:
    """LibRaw pads some truncated files. Makers may overstate their data, so at most a byte a pixel is due."""
    needed = min(page.dataoffsets, default=0) + min(sum(page.databytecounts), _area(page))
    if needed > page.parent.filehandle.size:
        raise InputError(f"{path}: truncated, its sensor data is cut short. Copy it from the camera again.")


def numbers(page: TiffPage, name: str) -> np.ndarray | None:
    """A tag's values, with rationals divided out."""
    tag = page.tags.get(name)
    if tag is None:
        return None
    values = np.array(list(tag.value) if isinstance(tag.value, bytes) else tag.value, np.float64).ravel()
    if tag.dtype in (tifffile.DATATYPE.RATIONAL, tifffile.DATATYPE.SRATIONAL):
        return values[::2] / np.where(values[1::2] == 0, 1, values[1::2])
    return values


def black_levels(page: TiffPage) -> np.ndarray:
    """(2, 2, channels), by position from the corner of the visible area."""
    channels, levels = page.samplesperpixel, numbers(page, "BlackLevel")
    if levels is None:
        return np.zeros((2, 2, channels), np.float32)
    repeat = numbers(page, "BlackLevelRepeatDim")
    rows, columns = (1, 1) if repeat is None else map(int, repeat)
    if levels.size != rows * columns * channels:
        return np.full((2, 2, channels), levels.mean(), np.float32)
    cells = np.tile(levels.reshape(rows, columns, channels), (2, 2, 1))
    black = cells.reshape(rows, 2, columns, 2, channels).mean((0, 2))
    for name in ("BlackLevelDeltaH", "BlackLevelDeltaV"):
        if (deltas := numbers(page, name)) is not None:
            black += deltas.mean()
    return black.astype(np.float32)


def mosaic(page: TiffPage) -> str | None:
    """The colours of a 2×2 mosaic."""
    pattern, planes = numbers(page, "CFAPattern"), numbers(page, "CFAPlaneColor")
    if page.photometric != PHOTOMETRIC.CFA or pattern is None or pattern.size != 4:
        return None
    colours = pattern if planes is None else planes[pattern.astype(int)]
    return "".join(CFA_COLOURS[int(colour)] for colour in colours)


def samples(page: TiffPage) -> np.ndarray:
    """The stored values: (H, W), or (H, W, channels) however the channels are laid out."""
    values = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    values = values[0] if len(values) == 1 else np.moveaxis(values[..., 0], 0, -1)
    return values[..., 0] if values.shape[-1] == 1 else values


def _white_level(page: TiffPage, pixels: np.ndarray) -> float | None:
    for name in ("WhiteLevel", "MaxSampleValue"):
        stated = numbers(page, name)
        # Some writers put the brightest pixel, or 255 whatever the depth, in MaxSampleValue.
        if stated is not None and (name == "WhiteLevel" or _is_depth(stated.max(), pixels)):
            return float(stated.max())
    if pixels.dtype.kind == "u" and page.bitspersample not in (8, 16, 32, 64):
        return float(2**page.bitspersample - 1)
    return None


def _is_depth(level: float, pixels: np.ndarray) -> bool:
    return level in (1023, 4095, 16383) and pixels.dtype == np.uint16 and pixels.max() <= level


def _colours(path: Origin, page: TiffPage, values: np.ndarray) -> np.ndarray:
    """Grey or RGB, without alpha."""
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T
        return palette.astype(np.uint8)[values if values.ndim == 2 else values[..., 0]]
    if page.photometric == PHOTOMETRIC.SEPARATED and values.dtype.kind == "u" and values.shape[2:] >= (4,):
        top = np.iinfo(values.dtype).max
        return np.rint((top - values[..., :3]) * (1 - values[..., 3:4] / np.float32(top))).astype(
            values.dtype
        )
    is_jpeg = page.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.RGB or (page.photometric == PHOTOMETRIC.YCBCR and is_jpeg):
        return values[..., :3]
    if page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"{path}: its colour space ({name}) is not supported. Save it as RGB or grey.")
    if values.ndim == 3 and values.shape[2] > 3:
        raise InputError(f"{path}: has {values.shape[2]} bands. Save each band as its own file.")
    if values.ndim == 3 and values.shape[2] == 2:
        values = values[..., 0]
    if page.photometric == PHOTOMETRIC.MINISWHITE and values.dtype.kind == "u":
        return (2**page.bitspersample - 1) - values
    return values


def decode_tiff(path: Origin, tiff: tifffile.TiffFile) -> Frame:
    """An ordinary TIFF. Scientific cameras state their levels with DNG's tags, which are honoured."""
    page = main_page(path, tiff)
    check_page(path, page)
    pixels = _colours(path, page, samples(page))
    white = None if page.photometric == PHOTOMETRIC.PALETTE else _white_level(page, pixels)
    return Frame(pixels, black_levels(page).mean(-1), white)
