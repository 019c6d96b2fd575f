"""Arrays with a record, as safetensors. Each array has its own checksum, so that one can be read alone."""

import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from necf_jax.errors import InputError
from necf_jax.storage import atomic_write
from necf_jax.storage.records import Format


def _summary(array: np.ndarray) -> list[Any]:
    return [array.dtype.name, list(array.shape), zlib.crc32(array.data)]


def write_tensors(
    path: Path, format: Format, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    summaries = {name: _summary(array) for name, array in arrays.items()}
    record = json.dumps(format.record({**fields, "arrays": summaries}))
    metadata = {"record": record, "crc32": str(zlib.crc32(record.encode()))}
    with atomic_write(path, private=format.private) as file:
        file.write(safetensors.numpy.save(arrays, metadata))


def read_tensors(
    path: Path, format: Format, names: Sequence[str]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record, and those of the arrays `names` that the file has. Others are not read."""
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
        if _summary(array) != record["arrays"][name]:
            raise format.damaged(path, f"{name!r} fails its checksum")
    return record, arrays
