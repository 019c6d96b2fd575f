"""DNG files: geometry and levels from the tags, whichever library decodes the pixels.

LibRaw drops a row or column beside an odd margin and rounds black levels, so the same sensor data would give
another fingerprint than in a TIFF.
"""

import numpy as np
from tifffile import PHOTOMETRIC, TiffPage

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats import raw, tiff
from necf_jax.photos.formats.frame import Frame

UNCOMPRESSED, LOSSLESS_JPEG = 1, 7
LIBRAW_MIN_SIDE = 22


def decode_dng(path: Origin, page: TiffPage) -> Frame:
    """`page` is the sensor data of a DNG, or of a TIFF that is tagged like one."""
    tiff.check_page(path, page)
    pattern = tiff.numbers(page, "CFAPattern") if page.photometric == PHOTOMETRIC.CFA else None
    if pattern is not None and pattern.size == 36:
        return raw.decode_raw(path)
    if pattern is not None and pattern.size != 4:
        raise InputError(
            f"{path}: its mosaic repeats every {pattern.size} pixels (such as Quad Bayer), and only 2×2 and "
            "X-Trans are supported. Develop it to a 16-bit TIFF without resizing or lens correction."
        )
    whole = _readout(path, page)
    visible, black = whole[_active_area(path, page)], tiff.black_levels(page)
    white = _white_level(page)
    if whole.ndim == 3:
        return raw.demosaiced(path, visible[..., :3], black[..., :3], white)
    return Frame(visible, black[..., 0], white, "raw", tiff.mosaic(page), whole)


def _readout(path: Origin, page: TiffPage) -> np.ndarray:
    """The linear values, margins included."""
    if _suits_libraw(page):
        with raw.unpacked(path) as file:
            values = file.raw_image
            if values.shape[:2] == (page.imagelength, page.imagewidth):
                return (values[..., 0] if values.ndim > page.ndim else values).copy()
    values, table = tiff.samples(page), tiff.numbers(page, "LinearizationTable")
    if table is None or values.dtype.kind != "u":
        return values
    return table.astype(np.uint16).take(values, mode="clip")


def _suits_libraw(page: TiffPage) -> bool:
    """Lossless JPEG and packed bits, as most cameras write.

    LibRaw is slow on plain 16-bit data, rescales lossy and floating-point data, and cannot decode JPEG XL.
    """
    is_packed = page.compression == UNCOMPRESSED and page.bitspersample % 8 != 0
    return (
        page.parent.is_dng
        and (is_packed or page.compression == LOSSLESS_JPEG)
        and min(page.imagelength, page.imagewidth) >= LIBRAW_MIN_SIDE
    )


def _active_area(path: Origin, page: TiffPage) -> tuple[slice, slice]:
    area = tiff.numbers(page, "ActiveArea")
    if area is None:
        return slice(None), slice(None)
    top, left, bottom, right = map(int, area)
    if not (0 <= top < bottom <= page.imagelength and 0 <= left < right <= page.imagewidth):
        raise InputError(f"{path}: damaged, its visible area lies outside its frame. Copy it again.")
    return slice(top, bottom), slice(left, right)


def _white_level(page: TiffPage) -> float:
    stated = tiff.numbers(page, "WhiteLevel")
    if stated is not None:
        return float(stated.min())
    if page.sampleformat == 3:
        return 1.0
    table = tiff.numbers(page, "LinearizationTable")
    return float(2**page.bitspersample - 1 if table is None else table.max())
