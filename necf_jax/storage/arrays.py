"""Arrays in files, never unpickled: NumPy's `.npy`, and safetensors with a record and a checksum for each."""

import json
import math
import os
import threading
import tokenize
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal, Protocol

import numpy as np
import safetensors

from necf_jax.errors import InputError
from necf_jax.storage.files import atomic_write
from necf_jax.storage.gcs import BucketPath
from necf_jax.storage.paths import downloaded
from necf_jax.storage.records import Format

MAX_VALUES = 1_500_000_000
# NumPy parses a header with `ast`, which in Python 3.11 fails if two threads are in it (CPython gh-106905).
PARSING = threading.Lock()


class Openable(Protocol):
    """A path, or a file's content in memory."""

    def open(self, mode: Literal["rb"], /) -> BinaryIO: ...


def _npy_header(path: Openable, file: BinaryIO, size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    readers = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}
    if size == 0:
        raise InputError(f"{path}: the file is empty. Save or copy it again.")
    try:
        reader = readers[np.lib.format.read_magic(file)]  # This waits for the disk, and fills the buffer.
        with PARSING:
            shape, fortran, dtype = reader(file)
    except (ValueError, KeyError, TypeError, SyntaxError, tokenize.TokenError, MemoryError) as error:
        raise InputError(f"{path}: not a .npy array, or damaged. Save it again with numpy.save.") from error
    if dtype.hasobject:
        raise InputError(
            f"{path}: holds pickled Python objects, which could run code when loaded. Save a numeric array."
        )
    if dtype.kind not in "buif":
        raise InputError(f"{path}: holds {dtype} values, not real numbers. Save a numeric array.")
    if any(not 0 <= length <= MAX_VALUES for length in shape) or math.prod(shape) > MAX_VALUES:
        raise InputError(f"{path}: its shape {shape} is over the limit of {MAX_VALUES:,} values. Crop it.")
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if size < needed:
        raise InputError(f"{path}: truncated, {size} of {needed} bytes. Save or copy it again.")
    return shape, fortran, dtype


def _open_npy(path: Openable, *, header_only: bool = False) -> tuple[BinaryIO, int]:
    """The file and its size."""
    try:
        if isinstance(path, BucketPath) and not header_only:
            path = downloaded(path)
        file = path.open("rb")
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        return file, size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from error


def npy_layout(path: Openable) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """A whole, numeric array's shape, whether it is column-major, its type, and where its values start."""
    file, size = _open_npy(path, header_only=True)
    with file:
        return *_npy_header(path, file, size), file.tell()


def read_npy(path: Openable) -> np.ndarray:
    """The array in the machine's byte order. Its header is checked before any memory is taken for it."""
    file, size = _open_npy(path)
    with file:
        shape, fortran, dtype = _npy_header(path, file, size)
        values = np.empty(math.prod(shape), dtype)
        if file.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
            raise InputError(f"{path}: was cut short while being read. Save or copy it again.")
    return values.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="), copy=False)


def write_npy(file: BinaryIO, array: np.ndarray) -> None:
    """Write a `.npy` file. `np.save` would hide a full disk's errno, and copy a large view whole."""
    np.lib.format.write_array_header_1_0(
        file, {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    )
    file.writelines([array.ravel().data] if array.flags.c_contiguous else (row.tobytes() for row in array))


def _tensor_summary(array: np.ndarray) -> list[Any]:
    return [array.dtype.name, list(array.shape), zlib.crc32(array.data)]


def write_tensors(
    path: Path, format: Format, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a safetensors file of floats and integers. The library's own writer would copy them twice."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    summaries = {name: _tensor_summary(array) for name, array in arrays.items()}
    record = json.dumps(format.record({**fields, "arrays": summaries}))
    metadata = {"record": record, "crc32": str(zlib.crc32(record.encode()))}
    header: dict[str, Any] = {"__metadata__": metadata}
    names, end = sorted(arrays, key=lambda name: -arrays[name].itemsize), 0
    for name in names:
        array, start, end = arrays[name], end, end + arrays[name].nbytes
        dtype = f"{array.dtype.kind.upper()}{8 * array.itemsize}"
        header[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": (start, end)}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with atomic_write(path, private=format.private) as file:
        file.writelines([len(text).to_bytes(8, "little"), text, *(arrays[name].data for name in names)])


def read_tensors(
    path: Path, format: Format, names: Sequence[str]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record, and those of `names` that the file has. Each has its own checksum, so no other is read."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if str(zlib.crc32(metadata["record"].encode())) != metadata["crc32"]:
                raise format.damaged(path, "its record fails its checksum")
            record = format.fields(json.loads(metadata["record"]), path)
            arrays = {name: file.get_tensor(name) for name in names if name in record["arrays"]}
            if set(file.keys()) != set(record["arrays"]):
                raise format.damaged(path, "its arrays are not those of its record")
    except FileNotFoundError:
        path.open("rb").close()  # safetensors calls any failure to open "not found". This gives the true one.
        raise
    except InputError:
        raise
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise format.damaged(path, str(error)) from error
    for name, array in arrays.items():
        if _tensor_summary(array) != record["arrays"][name]:
            raise format.damaged(path, f"{name!r} fails its checksum")
    return record, arrays
