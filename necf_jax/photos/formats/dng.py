"""DNG files, up to version 1.7.1: geometry and levels from the tags, whichever library decodes the pixels.

LibRaw drops a row or column beside an odd margin and rounds black levels, so the same sensor data would give
another fingerprint than in a TIFF.
"""

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from tifffile import PHOTOMETRIC, TiffPage

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.dng_writer import CFA_COLOURS
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats import raw, tiff
from necf_jax.photos.formats.frame import Frame, log_once

logger = get_logger(__name__)

NEWEST_VERSION = (1, 7, 1, 0)
UNCOMPRESSED, LOSSLESS_JPEG = 1, 7
LIBRAW_MIN_SIDE = 22
INTERLEAVING = ("RowInterleaveFactor", "ColumnInterleaveFactor")

OPCODE_NAMES = (
    "WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant", "FixBadPixelsList",
    "TrimBounds", "MapTable", "MapPolynomial", "GainMap", "DeltaPerRow", "DeltaPerColumn", "ScalePerRow",
    "ScalePerColumn", "WarpRectilinear2",
)  # fmt: skip
APPLIED_OPCODES = ("Map", "Delta", "Scale")
OPTIONAL_FLAG, MAX_OPCODES, MAX_DEGREE = 1, 256, 8


class _Opcode(NamedTuple):
    name: str
    parameters: bytes


def decode_dng(path: Origin, page: TiffPage) -> Frame:
    """`page` is the sensor data of a DNG, or of a TIFF that is tagged like one."""
    _check_tags(path, page)
    tiff.check_page(path, page)
    pattern = _pattern(path, page)
    on_stored, on_linear = _read_opcodes(path, page, 1), _read_opcodes(path, page, 2)
    if pattern is not None and len(pattern) > 2:
        # LibRaw demosaics these, and knows neither feature.
        for name in (*(step.name for step in on_stored + on_linear), *_non_default(page, *INTERLEAVING)):
            raise _unsupported(path, f"{name} with an X-Trans mosaic")
        return raw.decode_raw(path)
    if page.samplesperpixel > 1:  # A curve on developed pixels is their tone curve, and stays.
        on_stored, on_linear = [], []
    whole = _readout(path, page, on_stored)
    black, white = tiff.black_levels(page), _white_level(page)
    visible = _even_out_black(path, page, whole, black, white)
    if whole.ndim == 3:
        return raw.demosaiced(path, visible[..., :3], black[..., :3], white)
    frame = Frame(visible, black[..., 0], white, "raw", _colours(page, pattern), whole)
    return _apply_to_linear(on_linear, frame) if on_linear else frame


def _non_default(page: TiffPage, *names: str) -> list[str]:
    """Those of the tags that are not 1."""
    return [name for name in names if (x := tiff.tag_values(page, name)) is not None and np.any(x != 1)]


def _check_tags(path: Origin, page: TiffPage) -> None:
    first = page.parent.pages.first
    version, needed = (tiff.tag_values(first, name) for name in ("DNGVersion", "DNGBackwardVersion"))
    if needed is None and version is not None:
        needed = version[:2]
    if needed is not None and tuple(needed) > NEWEST_VERSION:
        raise InputError(
            f"{path}: needs a reader of DNG {'.'.join(f'{n:g}' for n in needed)}, and versions after 1.7.1 "
            "are not supported. Convert it to an earlier DNG."
        )
    if page.subfiletype & tiff.DERIVED:
        raise InputError(
            f"{path}: holds a preview or an enhanced image, and no sensor data. Use the original."
        )
    for name in _non_default(page, "SubTileBlockSize", "CFALayout"):
        raise _unsupported(path, name)
    if page.samplesperpixel not in ((1,) if page.photometric == PHOTOMETRIC.CFA else (1, 3, 4)):
        raise _unsupported(path, f"{page.samplesperpixel} channels (SamplesPerPixel)")
    original = tiff.tag_values(first, "OriginalDefaultFinalSize")
    if original is not None and original.prod() > 1.1 * page.imagelength * page.imagewidth:
        log_once(path.parent, "reading proxy DNG files, which are smaller than their sensor's frame")


def _pattern(path: Origin, page: TiffPage) -> np.ndarray | None:
    """The mosaic's colour planes: 2×2, or 6×6 for X-Trans. A larger one may only repeat its first 2×2."""
    cells = tiff.tag_values(page, "CFAPattern") if page.photometric == PHOTOMETRIC.CFA else None
    if cells is None:
        return None
    sides = tiff.tag_values(page, "CFARepeatPatternDim")
    pattern = cells.astype(int).reshape((round(cells.size**0.5), -1) if sides is None else sides.astype(int))
    tiled = np.tile(pattern, (2, 2))
    if np.array_equal(tiled[2:], tiled[:-2]) and np.array_equal(tiled[:, 2:], tiled[:, :-2]):
        return tiled[:2, :2]
    if pattern.shape == (6, 6) and np.ptp(sliding_window_view(tiled, (3, 3)), axis=(2, 3)).all():
        return pattern
    raise InputError(
        f"{path}: its mosaic repeats every {pattern.size // len(pattern)}×{len(pattern)} pixels "
        "(CFARepeatPatternDim), as Quad Bayer does, and only 2×2 and X-Trans are supported. Develop it to a "
        "16-bit TIFF without resizing or lens correction."
    )


def _colours(page: TiffPage, pattern: np.ndarray | None) -> str | None:
    if pattern is None:
        return None
    planes = tiff.tag_values(page, "CFAPlaneColor")
    return "".join(
        CFA_COLOURS[int(colour)] for colour in (pattern if planes is None else planes[pattern]).flat
    )


def _readout(path: Origin, page: TiffPage, steps: list[_Opcode]) -> np.ndarray:
    """The linear values in the sensor's order, margins included."""
    table = tiff.tag_values(page, "LinearizationTable")
    # LibRaw applies the table itself, and the steps must come before it.
    linear = _by_libraw(path, page) if _suits_libraw(page) and (table is None or not steps) else None
    values = tiff.samples(page) if linear is None else linear
    for axis, name in enumerate(INTERLEAVING):
        if _non_default(page, name):
            fields = np.arange(values.shape[axis]) % max(1, int(page.tags[name].value))
            values = values.take(np.argsort(np.argsort(fields, kind="stable")), axis)
    if steps and values.dtype.kind == "f":
        raise _unsupported(path, f"{steps[0].name} on floating-point values")
    if steps:
        top = max(65535, np.iinfo(values.dtype).max)
        values = np.rint(_apply_opcodes(steps, values, top)).astype(np.uint16 if top == 65535 else np.float32)
    if linear is not None or table is None or values.dtype.kind != "u":
        return values
    return table.astype(np.uint16).take(values, mode="clip")


def _suits_libraw(page: TiffPage) -> bool:
    """Lossless JPEG and packed bits, as most cameras write.

    LibRaw is slow on plain 16-bit data, rescales lossy and floating-point data, and cannot decode JPEG XL.
    Among several full images it may choose another than `page`. It misreads several strips, and tiles that
    are wider than the image.
    """
    is_packed = page.compression == UNCOMPRESSED and page.bitspersample % 8 != 0 and page.bitspersample < 16
    size = page.imagelength, page.imagewidth
    alike = [one for one in tiff.sensor_pages(page.parent) if (one.imagelength, one.imagewidth) == size]
    return (
        page.parent.is_dng
        and not page.parent.is_bigtiff
        and (is_packed or page.compression == LOSSLESS_JPEG)
        and (page.tilewidth <= page.imagewidth if page.is_tiled else len(page.dataoffsets) == 1)
        and min(size) >= LIBRAW_MIN_SIDE
        and len(alike) == 1
    )


def _by_libraw(path: Origin, page: TiffPage) -> np.ndarray | None:
    if not raw.readout_pixels(path):
        return None
    with raw.unpacked(path) as file:
        values = file.raw_image
        if values.shape[:2] != (page.imagelength, page.imagewidth):
            return None
        return (values[..., 0] if values.ndim > page.ndim else values).copy()


def _active_area(path: Origin, page: TiffPage) -> tuple[slice, slice]:
    area = tiff.tag_values(page, "ActiveArea")
    if area is None:
        return slice(None), slice(None)
    top, left, bottom, right = map(int, area)
    if not (0 <= top < bottom <= page.imagelength and 0 <= left < right <= page.imagewidth):
        raise InputError(f"{path}: damaged, its visible area lies outside its frame. Copy it again.")
    return slice(top, bottom), slice(left, right)


def _even_out_black(
    path: Origin, page: TiffPage, whole: np.ndarray, black: np.ndarray, white: float
) -> np.ndarray:
    """The visible area, less how far each row's, column's or larger pattern's black level exceeds `black`.

    Integers stay integers, so that a signed half is still a DNG, and saturated pixels stay saturated.
    """
    visible = whole[area := _active_area(path, page)]
    (height, width), pattern = visible.shape[:2], tiff.black_pattern(page)
    down, across = (tiff.tag_values(page, f"BlackLevelDelta{axis}") for axis in "VH")
    if max(pattern.shape[:2]) <= 2 and all(x is None or not np.ptp(x) for x in (down, across)):
        return visible
    rows, columns = np.arange(height)[:, None], np.arange(width)
    surplus = pattern[rows % len(pattern), columns % pattern.shape[1]] - black[rows % 2, columns % 2]
    for axis, (deltas, places) in enumerate(((down, rows), (across, columns))):
        if deltas is None:
            continue
        deltas = deltas[area[axis]] if len(deltas) == whole.shape[axis] else deltas  # It counts the margins.
        if len(deltas) != places.size:
            logger.warning(
                "%s: its BlackLevelDelta%s does not fit it, so the mean is used.", path, "VH"[axis]
            )
            deltas = np.full(places.size, deltas.mean())
        surplus += deltas[places][..., None]
    surplus = (
        surplus[..., 0] if visible.ndim == 2 else surplus[..., np.arange(visible.shape[2]) % surplus.shape[2]]
    )
    values = np.where(visible < white, visible - surplus, visible)
    if visible.dtype.kind != "u":
        return values
    return np.rint(values).clip(0, np.iinfo(visible.dtype).max).astype(visible.dtype)


def _apply_to_linear(steps: list[_Opcode], frame: Frame) -> Frame:
    """Apply the steps, in 16 bits from black to saturation, since a curve may spread out few values."""
    black = frame.black[np.arange(len(frame.pixels))[:, None] % 2, np.arange(frame.pixels.shape[1]) % 2]
    if frame.white is None or frame.white <= black.max():
        return frame  # `to_photo` refuses it.
    values = _apply_opcodes(steps, ((frame.pixels - black) / (frame.white - black)).clip(0, 1), 1)
    pixels = np.rint(65535 * values).astype(np.uint16)
    return replace(frame, pixels=pixels, black=np.zeros((2, 2), np.float32), white=65535)


def _white_level(page: TiffPage) -> float:
    stated = tiff.tag_values(page, "WhiteLevel")
    if stated is not None:
        return float(stated.min())
    if page.sampleformat == 3:
        return 1.0
    table = tiff.tag_values(page, "LinearizationTable")
    return float(2**page.bitspersample - 1 if table is None else table.max())


def _read_opcodes(path: Origin, page: TiffPage, stage: int) -> list[_Opcode]:
    """The opcodes (DNG 1.7.1, chapter 7) of list 1, for stored values, or list 2, for values from 0 to 1.

    Only those that say what the stored numbers mean are returned. Corrections of the lens and of defective
    pixels are left out, since a fingerprint belongs to the sensor's own pixels.
    """
    tag = page.tags.get(f"OpcodeList{stage}")
    data, position, found = b"" if tag is None else bytes(tag.value), 4, []
    if (count := int.from_bytes(data[:4])) > MAX_OPCODES:
        raise ValueError(f"OpcodeList{stage} has {count} steps")
    for _ in range(count):
        number, _, flags, length = struct.unpack_from(">4I", data, position)
        position += 16 + length
        name = OPCODE_NAMES[number - 1] if 0 < number <= len(OPCODE_NAMES) else f"opcode {number}"
        if name.startswith(APPLIED_OPCODES):
            found.append(_Opcode(name, data[position - length : position]))
        elif not flags & OPTIONAL_FLAG and (name not in OPCODE_NAMES or (name, stage) == ("TrimBounds", 1)):
            raise _unsupported(path, f"{name} in OpcodeList{stage}")
    return found


def _apply_opcodes(steps: Sequence[_Opcode], values: np.ndarray, top: float) -> np.ndarray:
    """`values` (height, width), whose range is 0 to `top`, after the steps."""
    values = values.astype(np.float32)
    for name, parameters in steps:
        first, left, bottom, right, plane, _, down, across, count = struct.unpack_from(">9I", parameters)
        if plane:
            continue
        # An empty rectangle stands for the whole image.
        area = values[first : bottom or None : down, left : right or None : across]
        with np.errstate(over="ignore", invalid="ignore"):
            area[...] = np.clip(np.nan_to_num(_apply_opcode(name, parameters[36:], count, area, top)), 0, top)
    return values


def _apply_opcode(name: str, numbers: bytes, count: int, area: np.ndarray, top: float) -> np.ndarray:
    if name == "MapTable":
        table, unit = np.frombuffer(numbers, ">u2", count), top / 65535
        return table.take(np.rint(area / unit).astype(np.int32), mode="clip") * unit
    if name == "MapPolynomial":
        if count > MAX_DEGREE:
            raise ValueError(f"its MapPolynomial has degree {count}")
        return np.polynomial.polynomial.polyval(area, np.frombuffer(numbers, ">f8", count + 1))
    lines = np.frombuffer(numbers, ">f4", count)
    lines = lines[:, None] if name.endswith("Row") else lines
    return area + lines if name.startswith("Delta") else area * lines


def _unsupported(path: Origin, feature: str) -> InputError:
    return InputError(
        f"{path}: uses {feature}, which changes its pixels and is not supported. Develop it to a 16-bit TIFF "
        "without resizing or lens correction."
    )
