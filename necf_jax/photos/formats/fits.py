"""FITS frames, as astronomy cameras save them."""

import math
import re
from collections.abc import Iterator

import numpy as np

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin
from necf_jax.photos.formats.frame import Frame, truncated
from necf_jax.photos.photo import check_size

FITS_MARK = b"SIMPLE  ="
BLOCK, CARD = 2880, 80
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
VALUE = re.compile(r"=\s*(?:'([^']*)'|([^/]*))")

Header = dict[str, str]


def headers(path: Origin, data: bytes) -> Iterator[tuple[Header, int]]:
    """Each header, and where its data starts, up to the first that has any."""
    header: Header = {}
    for position in range(0, len(data), CARD):
        card = data[position : position + CARD].decode("latin-1")
        if card.rstrip() == "END":
            yield header, (position // BLOCK + 1) * BLOCK
            header = {}
        elif value := VALUE.match(card, 8):
            header[card[:8].rstrip()] = (value[1] or value[2] or "").strip()
    raise truncated(path, "or a FITS file without an image")


def decode_fits(path: Origin, data: bytes) -> Frame:
    """The first image, top row first if the file says that it is stored the other way."""
    header, start = next((one, at) for one, at in headers(path, data) if int(one["NAXIS"]))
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
    dtype = np.dtype(TYPES[int(header["BITPIX"])])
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
    return Frame(pixels[..., 0], kind="raw" if (cfa := _mosaic(header)) else None, cfa=cfa)


def _mosaic(header: Header) -> str | None:
    pattern = header.get("BAYERPAT", "")
    if sorted(pattern) != sorted("RGGB"):
        return None
    shifts = [int(float(header.get(key, 0))) % 2 for key in ("YBAYROFF", "XBAYROFF")]
    return "".join(np.roll(np.array(list(pattern)).reshape(2, 2), shifts, (0, 1)).ravel())
