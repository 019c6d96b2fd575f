"""TIFF files, and the tags that DNG and most camera RAW files share with them."""

import logging
import math
import re
import struct
from collections.abc import Iterator

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, TiffPage

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame, truncated
from necf_jax.photos.photo import check_size

logger = get_logger(__name__)

# Faults reach the user as one InputError. Without a handler, tifffile would also print each of them.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

MAX_PAGES = 64
MAX_CHANNELS = 5
PREDICTORS = (1, 2, 3, 34894, 34895)  # imagecodecs lacks the differences of integers two and four apart.
DERIVED = 0b11101  # The bits of NewSubFileType for a preview, a mask, a depth map and an enhanced image.
SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
RATIONALS: dict[int, str] = {tifffile.DATATYPE.RATIONAL: "u4", tifffile.DATATYPE.SRATIONAL: "i4"}
UNASSIGNED_TAGS = 60000  # No reader knows the codes just above it.


def decode_tiff(path: Origin, tiff: tifffile.TiffFile) -> Frame:
    """An ordinary TIFF. Scientific cameras state their levels with DNG's tags, which are honoured."""
    page = _main_page(path, tiff)
    check_page(path, page)
    pixels = _colours(path, page, samples(page))
    white = None if page.photometric == PHOTOMETRIC.PALETTE else _white_level(page, pixels)
    return Frame(pixels, black_levels(page).mean(-1), white)


def _pages(tiff: tifffile.TiffFile) -> Iterator[TiffPage]:
    """The file's images, each followed by its sub-images."""
    for _, page in zip(range(MAX_PAGES), tiff.pages, strict=False):
        yield page.aspage()
        for _, child in zip(range(MAX_PAGES), page.aspage().pages or (), strict=False):
            yield child.aspage()


def sensor_pages(tiff: tifffile.TiffFile) -> list[TiffPage]:
    return [page for page in _pages(tiff) if page.photometric in SENSOR_DATA]


def sensor_page(tiff: tifffile.TiffFile) -> TiffPage | None:
    """The largest image that is marked as sensor data. One that was made from another comes last."""
    return max(
        sensor_pages(tiff), key=lambda page: (not page.subfiletype & DERIVED, _area(page)), default=None
    )


def _main_page(path: Origin, tiff: tifffile.TiffFile) -> TiffPage:
    """The one full-size image, among previews and masks."""
    found = [page for page in _pages(tiff) if not page.is_mask]
    if not found:
        raise InputError(f"{path}: truncated or damaged, it holds no image. Copy it from its source again.")
    page = max(found, key=_area)
    if page.is_reduced:
        raise InputError(f"{path}: truncated or damaged, only its preview is left. Copy it again.")
    if sum(_area(other) == _area(page) for other in found) > 1 or _planes(tiff, page) > 1:
        raise InputError(f"{path}: holds a stack of frames, channels or bands. Save each as its own file.")
    return page


def _planes(tiff: tifffile.TiffFile, page: TiffPage) -> float:
    """ImageJ, MetaMorph and tifffile can store a stack behind one page, and say so only in their own tags."""
    counts: list[float] = [page.imagedepth]
    if page.is_imagej:
        stated = tiff.imagej_metadata or {}
        counts += [stated.get("images", 1), math.prod(stated.get(axis, 1) for axis in ("slices", "frames"))]
    if page.is_stk:
        counts.append(page.tags["UIC2tag"].count)
    if shape := re.match(r'\{"shape": \[([\d, ]+)\], .*"truncated": true', page.description):
        counts.append(math.prod(map(int, shape[1].split(","))) / page.size)
    return max(counts)


def largest_area(tiff: tifffile.TiffFile) -> int:
    return max(map(_area, _pages(tiff)), default=0)


def _area(page: TiffPage) -> int:
    return page.imagelength * page.imagewidth


def check_page(path: Origin, page: TiffPage) -> None:
    """Refuse, from the tags alone, an image that is too large or not all there."""
    check_size(path, page.imagelength, page.imagewidth)
    if page.is_tiled:
        check_size(path, page.tilelength, page.tilewidth)
    if page.samplesperpixel > MAX_CHANNELS:
        raise InputError(f"{path}: has {page.samplesperpixel} channels. Save each band as its own file.")
    for name, code, known in (
        ("compression", page.compression, tifffile.TIFF.DECOMPRESSORS),
        ("predictor", page.predictor, PREDICTORS),
    ):
        if code not in known:
            raise InputError(
                f"{path}: its {name} ({getattr(code, 'name', code)}) is not supported. Save it uncompressed."
            )
    parts = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    needed, size = max((start + count for start, count in parts), default=0), page.parent.filehandle.size
    if needed > size:
        raise truncated(path, f"{size} of {needed} bytes")
    bits = page.size * page.bitspersample if page.compression == tifffile.COMPRESSION.NONE else 0
    is_short = len(parts) < math.prod(page.chunked) or 8 * size < bits
    if is_short or not all(start and count for start, count in parts):
        raise InputError(f"{path}: damaged, part of its image is missing. Copy it from its source again.")


def check_makers_page(path: Origin, page: TiffPage) -> None:
    """Refuse a truncated RAW file, which LibRaw may pad.

    Makers may overstate the length of their data, so no more than one byte for each pixel is required.
    """
    needed = min(page.dataoffsets, default=0) + min(sum(page.databytecounts), _area(page))
    if needed > page.parent.filehandle.size:
        raise InputError(f"{path}: truncated, its sensor data is cut short. Copy it from the camera again.")


def tag_values(page: TiffPage, name: str) -> np.ndarray | None:
    """A tag's values, with rationals divided out."""
    tag = page.tags.get(name)
    if tag is None and tifffile.TIFF.TAGS[name] in _listed_codes(page):  # tifffile skips what it cannot read.
        raise ValueError(f"its {name} cannot be read")
    if tag is None or not tag.count:
        return None
    is_rational, stored = tag.dtype in RATIONALS, tag.value
    if is_rational:  # Of more than 1,024, tifffile gives only the first half.
        (file := page.parent.filehandle).seek(tag.valueoffset)
        stored = file.read_array(page.parent.byteorder + RATIONALS[tag.dtype], 2 * tag.count)
    values = np.array(list(stored) if isinstance(stored, bytes) else stored, np.float64).ravel()
    if not (values.size and np.all(np.abs(values) < 2**33)):
        raise ValueError(f"its {name} is out of range")
    return values[::2] / np.where(values[1::2] == 0, 1, values[1::2]) if is_rational else values


def without_stray_tile_sizes(tiff: tifffile.TiffFile) -> bytes | None:
    """A copy of the file without the tile sizes that it states beside strips. None if it states none.

    Raspberry Pi's software writes those. tifffile and LibRaw then take the strips for tiles.
    """
    striped = (
        page for page in _pages(tiff) if "StripOffsets" in page.tags and "TileOffsets" not in page.tags
    )
    stray = [tag for page in striped for tag in page.tags if tag.name in ("TileWidth", "TileLength")]
    if not stray:
        return None
    tiff.filehandle.seek(0)
    content = bytearray(tiff.filehandle.read())
    for tag in stray:
        struct.pack_into(f"{tiff.byteorder}H", content, tag.offset, UNASSIGNED_TAGS + tag.code)
    return bytes(content)


def _listed_codes(page: TiffPage) -> list[int]:
    file, layout = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    words = np.frombuffer(file.read(count * layout.tagsize), f"{layout.byteorder}u2")
    return words[:: layout.tagsize // 2].tolist()


def black_pattern(page: TiffPage) -> np.ndarray:
    """The BlackLevel tag as (rows, columns, channels), which repeats from the corner of the visible area."""
    channels, levels = page.samplesperpixel, tag_values(page, "BlackLevel")
    if levels is None:
        return np.zeros((1, 1, channels), np.float32)
    repeat = tag_values(page, "BlackLevelRepeatDim")
    rows, columns = (1, 1) if repeat is None else map(int, repeat)
    if levels.size != rows * columns * channels:
        return np.full((1, 1, channels), levels.mean(), np.float32)
    return levels.reshape(rows, columns, channels).astype(np.float32)


def black_levels(page: TiffPage) -> np.ndarray:
    """(2, 2, channels): the mean black level at each position in the 2×2 cell."""
    pattern = black_pattern(page)
    rows, columns, channels = pattern.shape
    black = np.tile(pattern, (2, 2, 1)).reshape(rows, 2, columns, 2, channels).mean((0, 2), np.float64)
    for name in ("BlackLevelDeltaH", "BlackLevelDeltaV"):
        if (deltas := tag_values(page, name)) is not None:
            black += deltas.mean()
    return black.astype(np.float32)


def samples(page: TiffPage) -> np.ndarray:
    """The stored values: (H, W), or (H, W, channels) however the channels are laid out."""
    values = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    values = values[0] if len(values) == 1 else np.moveaxis(values[..., 0], 0, -1)
    return values[..., 0] if values.shape[-1] == 1 else values


def _white_level(page: TiffPage, pixels: np.ndarray) -> float | None:
    for name in ("WhiteLevel", "MaxSampleValue"):
        stated = tag_values(page, name)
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
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and values.shape[2:] < (3,):
        raise ValueError("it has fewer channels than colours")
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T
        return palette.astype(np.uint8)[values if values.ndim == 2 else values[..., 0]]
    if page.photometric == PHOTOMETRIC.SEPARATED and values.dtype.kind == "u" and values.shape[2:] >= (4,):
        top = np.iinfo(values.dtype).max
        rgb = (top - values[..., :3]) * (1 - values[..., 3:4] / np.float32(top))
        return np.rint(rgb).astype(values.dtype)
    is_jpeg = page.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.RGB or (page.photometric == PHOTOMETRIC.YCBCR and is_jpeg):
        return _without_extras(path, page, values, 3)
    if page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"{path}: its colour space ({name}) is not supported. Save it as RGB or grey.")
    if values.ndim == 3 and values.shape[2] > 3:
        raise InputError(f"{path}: has {values.shape[2]} bands. Save each band as its own file.")
    if values.ndim == 3 and values.shape[2] == 2:
        values = _without_extras(path, page, values, 1)[..., 0]
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return (2**page.bitspersample - 1 if values.dtype.kind == "u" else values.max()) - values
    return values


def _without_extras(path: Origin, page: TiffPage, values: np.ndarray, channels: int) -> np.ndarray:
    """Alpha and masks are dropped. A channel with noise all over it is a band of the picture instead."""
    extras = values[:: 1 + len(values) // 64, :, channels:]
    if extras.size and (extras[:, 1:] != extras[:, :-1]).mean((0, 1)).max() > 0.5:
        if not (page.extrasamples and all(page.extrasamples)):
            raise InputError(f"{path}: has {values.shape[2]} bands. Save each band as its own file.")
        logger.warning("%s: its alpha channel looks like a band of the picture, and is left out.", path)
    return values[..., :channels]
