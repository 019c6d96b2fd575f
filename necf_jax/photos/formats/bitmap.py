"""PNG, PGM and PPM, the formats of developed photos that Pillow reads, and astronomy's FITS."""

import importlib
import math
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from PIL.ImageFile import ImageFile

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame, truncated
from necf_jax.photos.photo import check_size

PNG_END = b"\0\0\0\0IEND\xaeB`\x82"

# The kind, then the width, height and largest value. A comment may stand wherever a space may.
PNM_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])++(\d{1,10})" + rb"\s")

FITS_MARK = b"SIMPLE  ="
FITS_BLOCK, FITS_CARD = 2880, 80
FITS_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
FITS_VALUE = re.compile(r"=\s*(?:'([^']*)'|([^/]*))")

FitsHeader = dict[str, str]


def open_with_pillow(file: BinaryIO, plugin: str) -> ImageFile:
    """`plugin` is Pillow's name of the format, such as "Jpeg". No pixel is decoded yet."""
    # Image.open would refuse a 200-megapixel photo unless a limit were lifted for the whole process.
    return getattr(importlib.import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(file)


def decode_with_pillow(path: Origin, plugin: str, content: BinaryIO | None = None) -> Frame:
    with content or path.open("rb") as file, open_with_pillow(file, plugin) as image:
        check_size(path, image.height, image.width)
        is_plain = image.mode in ("L", "RGB", "I", "F", "1")
        pixels = np.asarray(image if is_plain else image.convert("RGB"))
        return Frame(pixels.astype(np.uint16) if image.mode == "I" else pixels)


def decode_png(path: Origin, data: bytes) -> Frame:
    """Decode with libpng, since Pillow would cut 16-bit colour to 8 bits."""
    import imagecodecs

    width, height = struct.unpack_from(">16xII", data)
    check_size(path, height, width)
    significant, end = _walk_png(path, data)
    pixels = without_alpha(imagecodecs.png_decode(data[:end] + PNG_END))
    if significant is None or pixels.dtype != np.uint16:
        return Frame(pixels)
    # The standard has short values scaled up to 16 bits, but some cameras' software leaves them as they are.
    return Frame(pixels, white=2**significant - 1 if pixels.max() < 2**significant else 65535)


def _walk_png(path: Origin, data: bytes) -> tuple[int | None, int]:
    """What the sBIT chunk says, and where the pixels end. libpng finds out whether all of them are there."""
    position, significant, end = 8, None, 0
    while position + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        if end and name != b"IDAT":
            break
        if name == b"sBIT" and 8 < data[position + 8] <= 16:
            significant = data[position + 8]
        position += length + 12
        end = position if name == b"IDAT" else 0
    if not 0 < end <= len(data):
        raise truncated(path)
    return significant, end


def decode_pnm(path: Origin, data: bytes) -> Frame:
    """PGM and PPM, in bytes or as text. Pillow would cut colour to 8 bits, and rescale other depths."""
    if not (header := PNM_HEADER.match(data)) or not 0 < int(header[4]) <= 65535:
        raise ValueError("its header is not that of a PGM or PPM")
    kind, width, height, top = map(int, header.groups())
    check_size(path, height, width)
    shape, dtype = (height, width, 1 if kind % 3 else 3), np.dtype("u1" if top <= 255 else ">u2")
    body = data[header.end() :]
    body = np.array(body.split(), dtype).tobytes() if kind < 5 else body
    if len(body) < math.prod(shape) * dtype.itemsize:
        raise truncated(path)
    pixels = np.frombuffer(body, dtype, math.prod(shape)).reshape(shape)
    # Writers give the container's largest value whatever the data's depth, so that one says nothing.
    return Frame(without_alpha(pixels).astype(dtype.type), white=None if top in (255, 65535) else top)


def without_alpha(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels
    return pixels[..., 0] if pixels.shape[2] < 3 else pixels[..., :3]


def fits_headers(path: Origin, data: bytes) -> Iterator[tuple[FitsHeader, int]]:
    """Each header and the offset after it. No data is skipped, so stop at the first header that has any."""
    header: FitsHeader = {}
    for position in range(0, len(data), FITS_CARD):
        card = data[position : position + FITS_CARD].decode("latin-1")
        if card.rstrip() == "END":
            yield header, (position // FITS_BLOCK + 1) * FITS_BLOCK
            header = {}
        elif value := FITS_VALUE.match(card, 8):
            header[card[:8].rstrip()] = (value[1] or value[2] or "").strip()
    raise truncated(path, "or a FITS file without an image")


def decode_fits(path: Origin, data: bytes) -> Frame:
    """The first image, top row first if the file says that it is stored the other way."""
    header, start = next((one, at) for one, at in fits_headers(path, data) if int(one["NAXIS"]))
    if header.get("XTENSION", "IMAGE") != "IMAGE":
        raise InputError(
            f"{path}: a compressed FITS image or a table is not supported. Unpack it with funpack."
        )
    width, height, *planes = (
        int(header.get(f"NAXIS{n + 1}", 1)) for n in range(min(int(header["NAXIS"]), 8) + 1)
    )
    check_size(path, height, width)
    if (channels := math.prod(planes)) not in (1, 3):
        raise InputError(f"{path}: holds a stack of {channels} frames or bands. Save each as its own file.")
    dtype = np.dtype(FITS_TYPES[int(header["BITPIX"])])
    if len(data) < (needed := start + channels * height * width * dtype.itemsize):
        raise truncated(path, f"{len(data)} of {needed} bytes")
    stored = np.frombuffer(data, dtype, channels * height * width, start).reshape(channels, height, width)
    scale, zero = (
        float(header.get(key, "").replace("D", "E") or usual) for key, usual in (("BSCALE", 1), ("BZERO", 0))
    )
    pixels: np.ndarray = np.moveaxis(stored, 0, -1).astype(np.float32 if dtype.itemsize <= 2 else np.float64)
    with np.errstate(over="ignore", invalid="ignore"):  # `to_photo` refuses what is not finite.
        pixels = pixels * scale + zero
    if header.get("ROWORDER") == "BOTTOM-UP":
        pixels = pixels[::-1]
    if channels == 3:
        return Frame(pixels)
    return Frame(pixels[..., 0], kind="raw" if (cfa := _fits_mosaic(header)) else None, cfa=cfa)


def _fits_mosaic(header: FitsHeader) -> str | None:
    pattern = header.get("BAYERPAT", "")
    if sorted(pattern) != sorted("RGGB"):
        return None
    shifts = [int(float(header.get(key, 0))) % 2 for key in ("YBAYROFF", "XBAYROFF")]
    return "".join(np.roll(np.array(list(pattern)).reshape(2, 2), shifts, (0, 1)).ravel())
