"""One stored fingerprint: its three encodings, and reading any window of it without reading the rest."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float32

from necf_jax.errors import InputError
from necf_jax.ops.bits import pack_signs, unpack_signs
from necf_jax.storage.npy import read_npy

STORAGES = ("float32", "float16", "bits")
HEADER_BYTES = 16384
REMAKE = "Extract it again: running the same `extract()` remakes what is damaged."


def encode(fingerprint: Float32[np.ndarray, "h w"], storage: str) -> np.ndarray:
    """The array to store. Correlation ignores scale, so float16 is scaled to the top of its range."""
    if storage == "bits":
        return pack_signs(fingerprint)
    if storage == "float16":
        peak = float(np.abs(fingerprint).max()) or 1.0
        return (fingerprint / peak * 1024).astype(np.float16)
    return np.ascontiguousarray(fingerprint, np.float32)


def checksum(array: np.ndarray) -> int:
    """The sum of the values' bit patterns, modulo 2³². The sums of windows add up, in any order."""
    return int(array.view(f"u{array.itemsize}").sum(dtype=np.uint32))


def read_checked(path: Path, expected: int | None) -> np.ndarray:
    array = read_npy(path)
    if expected is not None and (array.itemsize > 8 or checksum(array) != expected):
        raise InputError(f"{path}: damaged or replaced, its checksum is not the recorded one. {REMAKE}")
    return array


def _fetch_only(descriptor: int, start: int, length: int) -> None:
    """Ask the system for these bytes and no more.

    What it would read ahead in thousands of files is evicted before its turn comes, and fetched twice.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            os.posix_fadvise(descriptor, start, length, os.POSIX_FADV_WILLNEED)


@dataclass
class StoredArray:
    """Reads windows with plain reads, which unlike a memory map leave nothing resident.

    If the windows come to cover the array, its checksum is verified on the way.
    """

    path: Path
    dtype: np.dtype
    stored_shape: tuple[int, int]
    transposed: bool
    offset: int
    bit_width: int | None
    expected: int | None
    values_read: int = 0
    running_sum: int = 0

    @classmethod
    def open(cls, path: Path, bit_width: int | None = None, expected: int | None = None) -> "StoredArray":
        with suppress(OSError), path.open("rb") as file:  # Or reading the header starts the read-ahead.
            _fetch_only(file.fileno(), 0, HEADER_BYTES)
        array = read_npy(path, mmap=True)
        if not isinstance(array, np.memmap) or array.ndim != 2:
            raise InputError(
                f"{path}: has shape {array.shape}, but a fingerprint is (height, width). Save one."
            )
        if bit_width is not None and (array.dtype != np.uint8 or array.shape[1] != -(-bit_width // 8)):
            raise InputError(
                f"{path}: does not hold the {bit_width} bits a row that the index gives. {REMAKE}"
            )
        shape = array.shape[0], array.shape[1]
        return cls(path, array.dtype, shape, not array.flags.c_contiguous, array.offset, bit_width, expected)

    @property
    def shape(self) -> tuple[int, int]:
        """In pixels."""
        return self.stored_shape[0], self.bit_width or self.stored_shape[1]

    def values(self, rows: slice, columns: slice, out: Float32[np.ndarray, "h w"]) -> None:
        """Fill `out` with a window. Bits become ±1."""
        if self.bit_width is not None:
            first = columns.start // 8
            packed = self._read(rows, slice(first, -(-columns.stop // 8)))
            out[...] = unpack_signs(packed, columns.stop - 8 * first)[:, columns.start - 8 * first :]
        elif self.dtype == out.dtype and not self.transposed:
            self._read(rows, columns, out)
        else:
            with np.errstate(over="ignore"):
                out[...] = self._read(rows, columns)

    def signs(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        """Fill `out` with the packed signs of a window."""
        if self.bit_width is not None and columns == slice(0, self.bit_width):
            out[...] = self._read(rows, slice(0, self.stored_shape[1]))
            return
        values = np.empty((rows.stop - rows.start, columns.stop - columns.start), np.float32)
        self.values(rows, columns, values)
        if not np.isfinite(values).all():
            raise self.not_finite()
        out[...] = pack_signs(values)

    def not_finite(self) -> InputError:
        return InputError(
            f"{self.path}: holds NaN, infinity or values too large to square. "
            "Make it again, or delete its row from the index."
        )

    def _read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        outer, inner = (columns, rows) if self.transposed else (rows, columns)
        stride = self.stored_shape[0 if self.transposed else 1]
        if out is None:
            out = np.empty((outer.stop - outer.start, inner.stop - inner.start), self.dtype)
        runs = out.reshape(1, -1) if out.shape[1] == stride else out
        with self.path.open("rb", buffering=0) as file:
            if not self.transposed:
                line_bytes = stride * self.dtype.itemsize
                _fetch_only(file.fileno(), self.offset + outer.start * line_bytes, len(out) * line_bytes)
            for line, run in enumerate(runs.view(np.uint8), outer.start):
                file.seek(self.offset + (line * stride + inner.start) * self.dtype.itemsize)
                while run.size:
                    if not (count := file.readinto(run.data)):
                        raise InputError(f"{self.path}: was cut short while being read. {REMAKE}")
                    run = run[count:]
        self._verify(out)
        return out.T if self.transposed else out

    def _verify(self, window: np.ndarray) -> None:
        if self.expected is None:
            return
        self.values_read += window.size
        self.running_sum += checksum(window) if window.itemsize <= 8 else 0
        whole = self.values_read == self.stored_shape[0] * self.stored_shape[1]
        if whole and self.running_sum % 2**32 != self.expected:
            raise InputError(f"{self.path}: damaged or replaced, its checksum is not the index's. {REMAKE}")
