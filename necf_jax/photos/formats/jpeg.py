"""JPEG files of any depth. libjpeg makes up whatever a file lacks, so this also finds out if it is whole."""

import io
import re
import struct
from dataclasses import dataclass, field

import imagecodecs
import numpy as np

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.bitmap import decode_with_pillow
from necf_jax.photos.formats.frame import Frame, truncated
from necf_jax.photos.photo import LUMA, check_size

logger = get_logger(__name__)

MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # One that ends a scan, or begins a segment.
RESTART = re.compile(rb"\xff([\xd0-\xd7])")
END, SCAN = b"\xff\xd9", 0xDA
BASELINE, PROGRESSIVE, LOSSLESS, ARITHMETIC = (0xC0, 0xC1), (0xC2, 0xCA), 0xC3, (0xC9, 0xCA)
FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
MAX_SCANS = 256  # Each costs a pass over the whole image.
LONG_PADDING = 1024
# Bits for a decoder that wants more, also after whichever restart marker it expects next.
FILLER = b"".join(bytes(range(37, 250, 3)) + bytes([0xFF, 0xD0 + number]) for number in range(8)) * 2


@dataclass
class _Outline:
    """What the markers say."""

    process: int = 0
    bits: int = 0
    height: int = 0
    width: int = 0
    channels: int = 0
    owed: set[tuple[int, int]] = field(default_factory=set)
    """The coefficients of each channel that no scan has finished."""
    scans: int = 0
    end: int = 0
    """Of the last scan's data."""


def decode_jpeg(path: Origin, data: bytes) -> Frame:
    """Straight from libjpeg-turbo into an array, which spares Pillow's two copies."""
    outline = _outline(path, data)
    body, closed = data[: outline.end], data.startswith(END, outline.end)
    # Arithmetic coding may stop early by design, so only its end marker tells. Otherwise a block takes a bit.
    is_arithmetic = outline.process in ARITHMETIC
    if not (closed if is_arithmetic else 8 * len(body) >= outline.height * outline.width / 64):
        raise truncated(path)
    pixels = imagecodecs.jpeg8_decode(body + END)
    if not (is_arithmetic or _is_whole(outline, body, closed, pixels)):
        raise truncated(path)
    if outline.owed and not (closed and outline.process in PROGRESSIVE):
        raise truncated(path)
    if outline.owed:
        logger.warning("%s: lacks its last scans, whose fine detail holds much of a fingerprint.", path)
    if outline.channels == 4:
        return decode_with_pillow(path, "Jpeg", io.BytesIO(body + END))
    if outline.bits == 8:
        return Frame(pixels)
    return Frame(pixels, white=2**outline.bits - 1, kind=None if outline.process == LOSSLESS else "processed")


def _outline(path: Origin, data: bytes) -> _Outline:
    outline, position = _Outline(), 2
    while (outline.owed or not outline.scans) and (found := MARKER.search(data, position)):
        code, start = found[0][1], found.end() + 2
        position = found.end() + max(2, int.from_bytes(data[found.end() : start]))
        if found[0] == END:
            break
        if position > len(data):
            raise truncated(path)
        if code in FRAMES and not outline.process:
            _read_frame(path, outline, code, data[start:position])
        elif code == SCAN:
            _read_scan(path, outline, data[start:position])
            after = MARKER.search(data, position)
            outline.end = after.start() if after else len(data.rstrip(b"\xff"))
            restarts = np.frombuffer(b"".join(RESTART.findall(data, position, outline.end)), np.uint8)
            if np.any(restarts % 8 != np.arange(len(restarts)) % 8):
                raise truncated(path)
            position = outline.end
    if not outline.scans:
        raise truncated(path)
    return outline


def _read_frame(path: Origin, outline: _Outline, code: int, segment: bytes) -> None:
    outline.process = code
    outline.bits, outline.height, outline.width, outline.channels = struct.unpack_from(">BHHB", segment)
    if code not in (*BASELINE, *PROGRESSIVE, *ARITHMETIC, LOSSLESS) or outline.channels not in (1, 3, 4):
        raise InputError(
            f"{path}: a JPEG of process {code - 0xC0} with {outline.channels} channels is not supported. "
            "Convert it to PNG or TIFF without resizing."
        )
    check_size(path, outline.height, outline.width)
    outline.owed = {(channel, index) for channel in segment[6::3] for index in range(64)}


def _read_scan(path: Origin, outline: _Outline, segment: bytes) -> None:
    outline.scans += 1
    if outline.scans > MAX_SCANS:
        raise InputError(f"{path}: has over {MAX_SCANS} scans, which no camera writes. Save it again.")
    first, last, bits = segment[-3:] if outline.process in PROGRESSIVE else (0, 63, 0)
    if bits % 16 == 0:
        outline.owed -= {(channel, index) for channel in segment[1:-3:2] for index in range(first, last + 1)}


def _is_whole(outline: _Outline, body: bytes, closed: bool, pixels: np.ndarray) -> bool:
    """Whether the picture stays the same when more data follows. Most files need no such second decoding.

    Where a file of one scan runs out, libjpeg paints grey to the last corner. An unfinished copy may also end
    in zeros, which decode to a pattern. A whole file does so only if its last rows are one colour.
    """
    if not closed or (body.endswith(bytes(LONG_PADDING)) and np.ptp(pixels[-8:], axis=(0, 1)).any()):
        body = body.rstrip(b"\0") + bytes(body.rstrip(b"\0").endswith(b"\xff"))
    elif outline.scans == 1 and outline.channels < 4:
        corner = pixels[-1, -1] @ LUMA if outline.channels == 3 else pixels[-1, -1]
        if abs(float(corner) - 2 ** (outline.bits - 1)) > 2:
            return True
    return np.array_equal(pixels, imagecodecs.jpeg8_decode(body + FILLER + END))
