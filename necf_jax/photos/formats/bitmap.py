"""PNG, and the formats of developed photos that Pillow reads."""

import importlib
import struct
from typing import BinaryIO

import numpy as np
from PIL.ImageFile import ImageFile

from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame, truncated
from necf_jax.photos.photo import check_size

PNG_END = b"\0\0\0\0IEND\xaeB`\x82"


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


def without_alpha(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels
    return pixels[..., 0] if pixels.shape[2] < 3 else pixels[..., :3]
