"""JPEG, PNG, HEIC and the other formats of developed photos."""

import importlib
import os
import struct

import numpy as np

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame
from necf_jax.photos.photo import check_size


def decode_with_pillow(path: Origin, plugin: str) -> Frame:
    """`plugin` is Pillow's name of the format, such as "Jpeg"."""
    # Image.open would refuse a 200-megapixel photo unless a limit were lifted for the whole process.
    opener = getattr(importlib.import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")
    with path.open("rb") as file, opener(file) as image:
        check_size(path, image.height, image.width)
        is_plain = image.mode in ("L", "RGB", "I", "F", "1")
        pixels = np.asarray(image if is_plain else image.convert("RGB"))
        return Frame(pixels.astype(np.uint16) if image.mode == "I" else pixels)


def decode_jpeg(path: Origin) -> Frame:
    """Straight from libjpeg-turbo into an array, which spares Pillow's two copies."""
    import imagecodecs
    from PIL.JpegImagePlugin import JpegImageFile

    with path.open("rb") as file, JpegImageFile(file) as header:
        check_size(path, header.height, header.width)
        scan = file.tell()
        file.seek(0)
        data = file.read()
    if data.find(b"\xff\xd9", scan) < 0:  # libjpeg would make up the missing rows.
        raise InputError(f"{path}: truncated, the JPEG has no end. Copy it from its source again.")
    return (
        decode_with_pillow(path, "Jpeg") if header.mode == "CMYK" else Frame(imagecodecs.jpeg8_decode(data))
    )


def decode_png(path: Origin) -> Frame:
    """By libpng, since Pillow would cut 16-bit colour to 8 bits."""
    import imagecodecs

    with path.open("rb") as file:
        width, height = struct.unpack(">16xII", file.read(24))
        check_size(path, height, width)
        file.seek(0)
        data = file.read()
    significant = _significant_bits(path, data)
    pixels = without_alpha(imagecodecs.png_decode(data))
    if significant is None or pixels.dtype != np.uint16:
        return Frame(pixels)
    # The standard has short values scaled up to 16 bits, but some cameras' software leaves them as they are.
    return Frame(pixels, white=2**significant - 1 if pixels.max() < 2**significant else 65535)


def _significant_bits(path: Origin, data: bytes) -> int | None:
    """What the sBIT chunk says. Walking to the last chunk also shows that the file is whole."""
    position, significant = 8, None
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        if name == b"IEND":
            return significant
        if name == b"sBIT" and 8 < data[position + 8] <= 16:
            significant = data[position + 8]
        position += length + 12
    raise InputError(f"{path}: truncated, the PNG has no end. Copy it from its source again.")


def without_alpha(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels
    return pixels[..., 0] if pixels.shape[2] < 3 else pixels[..., :3]


def decode_heic(path: Origin) -> Frame:
    """The primary image, turned back to how the sensor read it."""
    try:
        import pillow_heif
    except ImportError as error:
        raise InputError(
            f"{path}: HEIC needs an extra package. In the checkout, run: pip install '.[heic]'"
        ) from error

    _check_boxes(path)
    with path.open("rb") as file:
        heif = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
    check_size(path, heif.size[1], heif.size[0])
    pixels = without_alpha(np.array(heif))
    # libheif applies the container's rotation and mirroring, which EXIF need not repeat. pillow-heif has no
    # public way to stop it or to ask what it did.
    for name, *arguments in reversed(heif[heif.primary_index]._c_image.transformations):
        if name == "irot":
            pixels = np.rot90(pixels, -arguments[0] // 90)
        elif name == "imir":
            pixels = np.flip(pixels, arguments[0])
    return Frame(pixels, white=np.iinfo(pixels.dtype).max, kind="processed")


def _check_boxes(path: Origin) -> None:
    """libheif fills the tiles that a truncated file lacks, and says nothing."""
    with path.open("rb") as file:
        size, position = file.seek(0, os.SEEK_END), 0
        while position + 16 <= size:
            file.seek(position)
            length, name, long_length = struct.unpack(">I4sQ", file.read(16))
            position += max(8, {0: size - position, 1: long_length}.get(length, length))
            if name == b"mdat" and position > size:
                raise InputError(
                    f"{path}: truncated, {size} of {position} bytes. Copy it from its source again."
                )
