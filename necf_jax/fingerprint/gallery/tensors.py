"""A gallery's files: safetensors with a versioned record, and a checksum on the record and on each array."""

import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from necf_jax.errors import InputError
from necf_jax.storage import atomic_write, check_record

VERSION = 1


def checksum(value: object) -> int:
    """Of anything that JSON can hold."""
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _summary(array: np.ndarray) -> list[Any]:
    return [array.dtype.name, list(array.shape), zlib.crc32(array.data)]


def write_tensors(path: Path, kind: str, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write atomically, for the owner's eyes only."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    summaries = {name: _summary(array) for name, array in arrays.items()}
    record = json.dumps({"format": f"necf-{kind}", "version": VERSION, **fields, "arrays": summaries})
    metadata = {"record": record, "crc32": str(zlib.crc32(record.encode()))}
    with atomic_write(path, private=True) as file:
        file.write(safetensors.numpy.save(arrays, metadata))


def read_tensors(path: Path, kind: str, names: Sequence[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record, and those of the arrays `names` that the file has. Others are not read."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if str(zlib.crc32(metadata["record"].encode())) != metadata["crc32"]:
                raise _damaged(path, "its record fails its checksum")
            record = check_record(json.loads(metadata["record"]), path, kind, VERSION)
            arrays = {name: file.get_tensor(name) for name in names if name in record["arrays"]}
    except FileNotFoundError:
        path.open("rb").close()  # safetensors calls any failure to open "not found". This gives the true one.
        raise
    except (safetensors.SafetensorError, KeyError, TypeError) as error:
        raise _damaged(path, str(error)) from error
    for name, array in arrays.items():
        if _summary(array) != record["arrays"][name]:
            raise _damaged(path, f"{name!r} fails its checksum")
    return record, arrays


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: damaged ({cause}). Restore it from a copy, or remove that camera and enrol it again."
    )
