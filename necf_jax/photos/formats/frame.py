"""What a decoder returns, and how the levels that a file does not state are inferred."""

import functools
import hashlib
from dataclasses import dataclass, field

import numpy as np

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.entries import Origin
from necf_jax.photos.photo import Kind, Photo
from necf_jax.storage import Place

logger = get_logger(__name__)

SENSOR_DEPTHS = (10, 12, 14, 16)


@dataclass(frozen=True, eq=False)
class Frame:
    """Pixels with whatever their file says about them."""

    pixels: np.ndarray
    black: np.ndarray = field(default_factory=lambda: np.zeros((2, 2), np.float32))
    white: float | None = None
    kind: Kind | None = None
    cfa: str | None = None
    with_margins: np.ndarray | None = None
    """The whole readout of a camera RAW file."""


@functools.lru_cache(maxsize=1024)
def log_once(folder: Place | str, message: str) -> None:
    """Tell how a folder's photos are read, without a line for each photo."""
    logger.info("%s: %s", folder, message)


def truncated(path: Origin, detail: str = "part of its picture is missing") -> InputError:
    return InputError(f"{path}: truncated, {detail}. Copy it from its source again.")


def to_photo(path: Origin, frame: Frame) -> Photo:
    """The photo in one form whichever container it came in, so that equal data gives equal fingerprints."""
    pixels, white = _standard_type(path, frame.pixels), frame.white
    if frame.kind is None:
        pixels = _without_repeated_channels(pixels)
        if white is None and not frame.black.any():
            pixels = _without_repeated_bytes(pixels)
    unused = _unused_low_bits(pixels)
    if white is None:
        white = _white_level(path, pixels, unused)
    elif white == 65535:
        white = 65536 - (1 << unused)
    if not (np.isfinite(white) and np.all(frame.black < white - 1e-6)):
        raise InputError(
            f"{path}: damaged, its black level ({frame.black.max():g}) is not below its white level "
            f"({white:g}). Copy it from the camera again."
        )
    kind = frame.kind or ("raw" if pixels.ndim == 2 and pixels.dtype != np.uint8 else "processed")
    shape = (pixels.shape[0], pixels.shape[1])
    return Photo(path, pixels, frame.black, float(white), kind, frame.cfa, shape, _digest(pixels, unused))


def _standard_type(path: Origin, pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind == "u" and pixels.dtype.itemsize <= 2:
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.dtype.kind not in "uif":
        raise InputError(f"{path}: its pixels are {pixels.dtype}, not intensities. Use the original photo.")
    low, high = float(pixels.min()), float(pixels.max())
    if not -1e30 < low <= high < 1e30:
        raise InputError(f"{path}: some pixels are NaN or infinite. Replace them, or use the original photo.")
    if low >= 0 and 1 < high <= 65535:
        whole = pixels.astype(np.uint8 if high <= 255 else np.uint16)
        if np.array_equal(whole, pixels):
            return whole
    return pixels.astype(np.float32, copy=False)


def _has_two_values(pixels: np.ndarray) -> bool:
    """A frame of one or two values says nothing about how it was stored."""
    low, high = pixels.min(), pixels.max()
    return bool(np.all((pixels == low) | (pixels == high)))


def _without_repeated_channels(pixels: np.ndarray) -> np.ndarray:
    """Grey data that was saved as colour."""
    if pixels.ndim == 2:
        return pixels
    grey = all(np.all(part[..., 1:] == part[..., :1]) for part in (pixels[::16, ::16], pixels))
    return pixels[..., 0] if grey and (pixels.dtype == np.uint8 or not _has_two_values(pixels)) else pixels


def _without_repeated_bytes(pixels: np.ndarray) -> np.ndarray:
    """8-bit data that was saved as 16-bit, each value times 257."""
    if pixels.dtype != np.uint16:
        return pixels
    widened = all(np.all(part >> 8 == part & 255) for part in (pixels[::16, ::16], pixels))
    return pixels.astype(np.uint8) if widened and not _has_two_values(pixels) else pixels


def _unused_low_bits(pixels: np.ndarray) -> int:
    """How far short values were shifted to the top of their 16 bits."""
    if pixels.dtype != np.uint16 or np.any(pixels[::16, ::16] & 1):
        return 0
    used = int(np.bitwise_or.reduce(pixels, axis=None)) | 256
    return (used & -used).bit_length() - 1


def _white_level(path: Origin, pixels: np.ndarray, unused: int) -> float:
    """Saturation, from the whole frame and in steps of two bits: never the brightest pixel itself."""
    if pixels.dtype == np.uint8:
        return 255
    if unused:
        return 65536 - (1 << unused)
    high = float(pixels.max())
    if pixels.dtype == np.float32 and high < 512:
        return 1 if high < 4 else 255  # Processing overshoots the nominal range a little.
    depth = next((depth for depth in (*SENSOR_DEPTHS, 20, 24, 32) if high < 2**depth), None)
    if depth is None:
        raise InputError(f"{path}: its values reach {high:g}, beyond any sensor's. Scale them to 0–1.")
    if depth != 16:
        log_once(
            path.parent, f"reading files that state no white level and stay below {2**depth} as {depth}-bit"
        )
    return 2**depth - 1


def pixel_digest(pixels: np.ndarray) -> str:
    """What `Photo.digest` is for a whole frame of these pixels."""
    return _digest(pixels, _unused_low_bits(pixels))


def _digest(pixels: np.ndarray, unused: int) -> str:
    digest = hashlib.sha256(repr(pixels.shape).encode())
    for top in range(0, len(pixels), 128):
        rows = pixels[top : top + 128]
        digest.update(np.ascontiguousarray(rows >> unused if unused else rows).data)
    return digest.hexdigest()
