"""JPEG files of any depth. libjpeg makes up whatever a file lacks, so this also finds out if it is whole."""

import io
import re
import struct
from dataclasses import dataclass, field
from itertools import product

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
class _Markers:
    process: int = 0
    bits: int = 0
    height: int = 0
    width: int = 0
    channels: int = 0
    unfinished: set[tuple[int, int]] = field(default_factory=set)
    """The coefficients of each channel that no scan has finished."""
    scans: int = 0
    end: int = 0
    """Of the last scan's data."""


def decode_jpeg(path: Origin, data: bytes) -> Frame:
    """Straight from libjpeg-turbo into an array, which spares Pillow's two copies."""
    markers = _read_markers(path, data)
    body, closed = data[: markers.end], data.startswith(END, markers.end)
    # Arithmetic coding may stop early by design, so only its end marker tells. Otherwise a block takes a bit.
    is_arithmetic = markers.process in ARITHMETIC
    if not (closed if is_arithmetic else 8 * len(body) >= markers.height * markers.width / 64):
        raise truncated(path)
    pixels = imagecodecs.jpeg8_decode(body + END)
    if not (is_arithmetic or _is_whole(markers, body, closed, pixels)):
        raise truncated(path)
    if markers.unfinished and not (closed and markers.process in PROGRESSIVE):
        raise truncated(path)
    if markers.unfinished:
        logger.warning("%s: lacks its last scans, whose fine detail holds much of a fingerprint.", path)
    if markers.channels == 4:
        return decode_with_pillow(path, "Jpeg", io.BytesIO(body + END))
    if markers.bits == 8:
        return Frame(pixels)
    return Frame(pixels, white=2**markers.bits - 1, kind=None if markers.process == LOSSLESS else "processed")


def _read_markers(path: Origin, data: bytes) -> _Markers:
    markers, position = _Markers(), 2
    while (markers.unfinished or not markers.scans) and (found := MARKER.search(data, position)):
        code, start = found[0][1], found.end() + 2
        position = found.end() + max(2, int.from_bytes(data[found.end() : start]))
        if found[0] == END:
            break
        if position > len(data):
            raise truncated(path)
        if code in FRAMES and not markers.process:
            _read_frame(path, markers, code, data[start:position])
        elif code == SCAN:
            _read_scan(path, markers, data[start:position])
            after = MARKER.search(data, position)
            markers.end = after.start() if after else len(data.rstrip(b"\xff"))
            restarts = np.frombuffer(b"".join(RESTART.findall(data, position, markers.end)), np.uint8)
            if np.any(restarts % 8 != np.arange(len(restarts)) % 8):
                raise truncated(path)
            position = markers.end
    if not markers.scans:
        raise truncated(path)
    return markers


def _read_frame(path: Origin, markers: _Markers, code: int, segment: bytes) -> None:
    markers.process = code
    markers.bits, markers.height, markers.width, markers.channels = struct.unpack_from(">BHHB", segment)
    if code not in (*BASELINE, *PROGRESSIVE, *ARITHMETIC, LOSSLESS) or markers.channels not in (1, 3, 4):
        raise InputError(
            f"{path}: a JPEG of process {code - 0xC0} with {markers.channels} channels is not supported. "
            "Convert it to PNG or TIFF without resizing."
        )
    check_size(path, markers.height, markers.width)
    markers.unfinished = set(product(segment[6::3], range(64)))


def _read_scan(path: Origin, markers: _Markers, segment: bytes) -> None:
    markers.scans += 1
    if markers.scans > MAX_SCANS:
        raise InputError(f"{path}: has over {MAX_SCANS} scans, which no camera writes. Save it again.")
    first, last, bits = segment[-3:] if markers.process in PROGRESSIVE else (0, 63, 0)
    if bits % 16 == 0:
        markers.unfinished -= set(product(segment[1:-3:2], range(first, last + 1)))


def _is_whole(markers: _Markers, body: bytes, closed: bool, pixels: np.ndarray) -> bool:
    """Whether the picture stays the same when more data follows. Most files need no such second decoding.

    Where a file of one scan runs out, libjpeg paints grey to the last corner. An unfinished copy may also end
    in zeros, which decode to a pattern. A whole file does so only if its last rows are one colour.
    """
    if not closed or (body.endswith(bytes(LONG_PADDING)) and np.ptp(pixels[-8:], axis=(0, 1)).any()):
        body = body.rstrip(b"\0") + bytes(body.rstrip(b"\0").endswith(b"\xff"))
    elif markers.scans == 1 and markers.channels < 4:
        corner = pixels[-1, -1] @ LUMA if markers.channels == 3 else pixels[-1, -1]
        if abs(float(corner) - 2 ** (markers.bits - 1)) > 2:
            return True
    return np.array_equal(pixels, imagecodecs.jpeg8_decode(body + FILLER + END))
