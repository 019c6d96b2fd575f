"""Writing sensor data as a DNG file that RAW converters open."""

import io
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

CFA_COLOURS = "RGBCMYW"  # In the order in which DNG numbers them.
BLACK_DENOMINATOR = 256
# XYZ (D65) to linear sRGB, in ten-thousandths: the sensor's colours are taken to be sRGB's.
COLOUR_MATRIX = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
D65 = 21


def write_dng(
    file: BinaryIO,
    pixels: np.ndarray,
    *,
    cfa: str | None,
    black: ArrayLike,
    white: float,
    model: str = "necf",
) -> None:
    """Write (H, W) unsigned integers, uncompressed. LibRaw needs at least 22 pixels a side.

    `cfa` gives the colours of the 2×2 cell, such as "RGGB", or is None for a monochrome sensor. `black` is
    one level or a (2, 2) array. Equal arguments give equal bytes.
    """
    import tifffile

    if pixels.ndim != 2 or pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError(f"a DNG takes (H, W) uint8 or uint16 pixels, not {pixels.shape} {pixels.dtype}")
    tags: list[tuple[Any, ...]] = [
        (271, "s", 0, "necf"),
        (272, "s", 0, _ascii(model)),
        (274, "H", 1, 1),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50707, "B", 4, (1, 1, 0, 0)),
        (50708, "s", 0, _ascii(model)),
        (50717, "I", 1, round(white)),
        *_black_tags(black),
        *(_mosaic_tags(cfa) if cfa else ()),
    ]
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        pixels.astype(np.uint16, copy=False),
        photometric="cfa" if cfa else "minisblack",
        software="necf_jax",
        metadata=None,
        subfiletype=0,
        rowsperstrip=len(pixels),
        extratags=[(code, kind, count, value, True) for code, kind, count, value in tags],
    )
    if not cfa:  # DNG marks monochrome as LinearRaw, which tifffile writes with three channels only.
        buffer.seek(0)
        with tifffile.TiffFile(buffer) as tiff:
            tiff.pages.first.tags["PhotometricInterpretation"].overwrite(int(tifffile.PHOTOMETRIC.LINEAR_RAW))
    file.write(buffer.getbuffer())


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def _black_tags(black: ArrayLike) -> list[tuple[Any, ...]]:
    levels = np.broadcast_to(np.asarray(black, np.float64), (2, 2)).ravel()
    side = 2 if np.ptp(levels) else 1
    fractions = [
        part for level in levels[: side**2] for part in (round(level * BLACK_DENOMINATOR), BLACK_DENOMINATOR)
    ]
    return [(50713, "H", 2, (side, side)), (50714, "2I", side**2, fractions)]


def _mosaic_tags(cfa: str) -> list[tuple[Any, ...]]:
    planes = [colour for colour in CFA_COLOURS if colour in cfa]
    if len(cfa) != 4 or set(cfa) != set(planes) or len(planes) < 2:
        raise ValueError(f"{cfa!r} is not a 2×2 mosaic such as 'RGGB'")
    if set(planes) <= set("RGB"):
        planes = list("RGB")
    rows = dict(zip("RGB", np.reshape(COLOUR_MATRIX, (3, 3)), strict=True))
    mixes = {"C": "GB", "M": "RB", "Y": "RG", "W": "RGB"}
    matrix = np.ravel([sum(rows[primary] for primary in mixes.get(colour, colour)) for colour in planes])
    return [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, [planes.index(colour) for colour in cfa]),
        (50710, "B", len(planes), [CFA_COLOURS.index(colour) for colour in planes]),
        (50721, "2i", matrix.size, [part for value in matrix for part in (int(value), 10000)]),
        (50778, "H", 1, D65),
    ]
