"""HEIC, AVIF and JPEG XL, whose files are made of ISO boxes. No rotation that they ask for is applied."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from necf_jax.errors import InputError, missing_extra
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.bitmap import without_alpha
from necf_jax.photos.formats.frame import Frame, truncated
from necf_jax.photos.photo import check_size

HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
AVIF_BRANDS = (b"avif", b"avis")
JXL_STREAM, JXL_BOXES = b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"
PIXEL_BOXES = (b"mdat", b"jxlc", b"jxlp")
JXL_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def is_avif(start: bytes) -> bool:
    """Whether a file that starts so is AVIF. Its main brand may be the one that it shares with HEIC."""
    brands = start[8 : int.from_bytes(start[:4])]
    return start[4:8] == b"ftyp" and any(brand in brands for brand in AVIF_BRANDS)


def is_heic(start: bytes) -> bool:
    return start[4:8] == b"ftyp" and start[8:12] in HEIC_BRANDS


def boxes(path: Origin, data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """The outermost, each with its name. libheif would fill the tiles that a truncated file lacks."""
    position = 0
    while position + 16 <= len(data):
        length, name, long_length = struct.unpack_from(">I4sQ", data, position)
        start = position + (16 if length == 1 else 8)
        position += max(8, {0: len(data) - position, 1: long_length}.get(length, length))
        if name in PIXEL_BOXES and position > len(data):
            raise truncated(path, f"{len(data)} of {position} bytes")
        yield name, memoryview(data)[start:position]


def decode_heic(path: Origin, data: bytes) -> Frame:
    """The primary image, turned back to how the sensor read it."""
    try:
        import pillow_heif
    except ImportError as error:
        raise missing_extra(f"{path}: HEIC needs an extra", "heic") from error

    list(boxes(path, data))
    heif = pillow_heif.open_heif(data, convert_hdr_to_8bit=False)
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


def decode_avif(path: Origin, data: bytes) -> Frame:
    """Decode with libavif, which limits the size itself. Pillow would cut 10 and 12 bits to 8."""
    import imagecodecs

    found = dict(boxes(path, data))
    if b"moov" in found:
        raise _animation(path)
    pixels = without_alpha(imagecodecs.avif_decode(data))
    if pixels.dtype == np.uint8:
        return Frame(pixels)
    twelve_bits = any(flags[0] & 0x20 for flags in re.findall(rb"(?s)av1C\x81.(.)", found[b"meta"]))
    return Frame(pixels, white=4095 if twelve_bits else 1023, kind="processed")


def decode_jxl(path: Origin, data: bytes) -> Frame:
    """A JPEG that was repacked without loss gives exactly that JPEG's pixels."""
    import imagecodecs

    from necf_jax.photos.formats.jpeg import decode_jpeg

    found = (
        dict(reversed([*boxes(path, data)])) if data.startswith(JXL_BOXES) else {b"jxlc": memoryview(data)}
    )
    size = _jxl_size(bytes(found[b"jxlc"][:16] if b"jxlc" in found else found[b"jxlp"][4:20]))
    check_size(path, *size)
    if b"jbrd" in found:
        return decode_jpeg(path, bytes(imagecodecs.jpegxl_decode_jpeg(data, numthreads=1)))
    pixels = imagecodecs.jpegxl_decode(data, keeporientation=True)
    if pixels.shape[:2] != size or pixels.shape[2:] not in ((), (1,), (2,), (3,), (4,)):
        raise _animation(path)
    return Frame(without_alpha(pixels))


def _jxl_size(stream: bytes) -> tuple[int, int]:
    """The height and width that a codestream begins with (ISO/IEC 18181-1, SizeHeader)."""
    left = int.from_bytes(stream[len(JXL_STREAM) :], "little")

    def take(count: int) -> int:
        nonlocal left
        left, value = divmod(left, 1 << count)
        return value

    def side(small: int) -> int:
        return 8 * (take(5) + 1) if small else take((9, 13, 18, 30)[take(2)]) + 1

    height = side(small := take(1))
    if not (ratio := take(3)):
        return height, side(small)
    across, down = JXL_RATIOS[ratio - 1]
    return height, height * across // down


def _animation(path: Origin) -> InputError:
    return InputError(f"{path}: holds several frames or bands. Save each as its own file.")
