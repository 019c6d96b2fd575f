"""The steps that a DNG asks its reader to take before demosaicing (DNG 1.7.1, chapter 7).

Those that say what the stored numbers mean are applied. Corrections of the lens and of defective pixels are
not, since a fingerprint belongs to the sensor's own pixels.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tifffile import TiffPage

from necf_jax.errors import InputError
from necf_jax.photos.entries import Origin

NAMES = (
    "WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant", "FixBadPixelsList",
    "TrimBounds", "MapTable", "MapPolynomial", "GainMap", "DeltaPerRow", "DeltaPerColumn", "ScalePerRow",
    "ScalePerColumn", "WarpRectilinear2",
)  # fmt: skip
APPLIED = ("Map", "Delta", "Scale")
OPTIONAL, MAX_OPCODES, MAX_DEGREE = 1, 256, 8


class Opcode(NamedTuple):
    name: str
    parameters: bytes


def opcodes(path: Origin, page: TiffPage, stage: int) -> list[Opcode]:
    """The opcodes to apply, from list 1 (to the stored values) or list 2 (to values from 0 to 1)."""
    tag = page.tags.get(f"OpcodeList{stage}")
    data, position, found = b"" if tag is None else bytes(tag.value), 4, []
    if (count := int.from_bytes(data[:4])) > MAX_OPCODES:
        raise ValueError(f"OpcodeList{stage} has {count} steps")
    for _ in range(count):
        number, _, flags, length = struct.unpack_from(">4I", data, position)
        position += 16 + length
        name = NAMES[number - 1] if 0 < number <= len(NAMES) else f"opcode {number}"
        if name.startswith(APPLIED):
            found.append(Opcode(name, data[position - length : position]))
        elif not flags & OPTIONAL and (name not in NAMES or (name, stage) == ("TrimBounds", 1)):
            raise unsupported(path, f"{name} in OpcodeList{stage}")
    return found


def unsupported(path: Origin, feature: str) -> InputError:
    return InputError(
        f"{path}: uses {feature}, which changes its pixels and is not supported. Develop it to a 16-bit TIFF "
        "without resizing or lens correction."
    )


def applied(steps: Sequence[Opcode], values: np.ndarray, top: float) -> np.ndarray:
    """`values` (height, width), whose range is 0 to `top`, after the steps."""
    values = values.astype(np.float32)
    for name, parameters in steps:
        first, left, bottom, right, plane, _, down, across, count = struct.unpack_from(">9I", parameters)
        if plane:
            continue
        # An empty rectangle stands for the whole image.
        area = values[first : bottom or None : down, left : right or None : across]
        with np.errstate(over="ignore", invalid="ignore"):
            area[...] = np.clip(np.nan_to_num(_step(name, parameters[36:], count, area, top)), 0, top)
    return values


def _step(name: str, numbers: bytes, count: int, area: np.ndarray, top: float) -> np.ndarray:
    if name == "MapTable":
        table, unit = np.frombuffer(numbers, ">u2", count), top / 65535
        return table.take(np.rint(area / unit).astype(np.int32), mode="clip") * unit
    if name == "MapPolynomial":
        if count > MAX_DEGREE:
            raise ValueError(f"its MapPolynomial has degree {count}")
        return np.polynomial.polynomial.polyval(area, np.frombuffer(numbers, ">f8", count + 1))
    lines = np.frombuffer(numbers, ">f4", count)
    lines = lines[:, None] if name.endswith("Row") else lines
    return area + lines if name.startswith("Delta") else area * lines
