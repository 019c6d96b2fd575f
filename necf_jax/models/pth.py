"""The paper authors' PyTorch weights, read without PyTorch and without running their pickle freely."""

import io
import math
import pickle
import re
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from necf_jax.errors import InputError
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model

MAX_PICKLE_BYTES = 1 << 20

_STORAGES = {"FloatStorage": "<f4", "HalfStorage": "<f2", "DoubleStorage": "<f8", "LongStorage": "<i8"}
_LAYER = re.compile(r"(?:module\.)?model\.(\d+)\.(weight|bias)")


class _Tensor(NamedTuple):
    """Where a tensor's values lie. Nothing is read while the pickle runs."""

    storage: tuple[Any, ...]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _StateDictUnpickler(pickle.Unpickler):
    """Builds dictionaries and tensor descriptions, and can reach no other code."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *arguments: _Tensor(*arguments[:4])
        if module == "torch" and name in _STORAGES:
            return _STORAGES[name]
        raise InputError(
            f"refused, since loading it would run {module}.{name}. Save a plain state dict of tensors."
        )

    def persistent_load(self, pid: Any) -> Any:
        return pid


def read_pth(path: Path, most_bytes: int) -> Model:
    """A zip-format state dict of the authors' network, of any depth and width."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > most_bytes:
                raise InputError(f"unpacks to over the limit of {most_bytes >> 20} MB. Check the path.")
            return _to_model(_read_layers(archive, most_bytes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # A damaged zip or pickle fails with many unrelated types.
        raise InputError(
            f"{path}: damaged, or not a PyTorch state dict ({error!r}). Fetch it again."
        ) from error


def _read_layers(archive: zipfile.ZipFile, most_bytes: int) -> list[dict[str, np.ndarray]]:
    (entry,) = (entry for entry in archive.infolist() if entry.filename.endswith("/data.pkl"))
    if entry.file_size > MAX_PICKLE_BYTES:
        raise InputError("its list of tensors is too long for the authors' network. Check the path.")
    state = _StateDictUnpickler(io.BytesIO(archive.read(entry))).load()
    folder = entry.filename.removesuffix(".pkl")
    layers: dict[int, dict[str, np.ndarray]] = {}
    for name, tensor in state.items():
        if not (match := _LAYER.fullmatch(name)):
            raise InputError(f"holds {name!r}, which the authors' network lacks. Use their model.pth.")
        _, dtype, key, *_ = tensor.storage
        values = np.frombuffer(archive.read(f"{folder}/{key}"), dtype if dtype in _STORAGES.values() else "?")
        most_bytes -= 4 * math.prod(tensor.shape)
        if most_bytes < 0 or min(tensor.offset, *tensor.shape, *tensor.strides) < 0:
            raise ValueError(f"impossible size of {name}")
        strides = [stride * values.itemsize for stride in tensor.strides]
        view = np.ndarray(tensor.shape, values.dtype, values, tensor.offset * values.itemsize, strides)
        layers.setdefault(int(match[1]), {})[match[2]] = view.astype(np.float32)
    return [layers[index] for index in sorted(layers)]


def _to_model(layers: list[dict[str, np.ndarray]]) -> Model:
    depth, width = len(layers), len(layers[0]["bias"])
    sizes = [5, *[width] * (depth - 1), 4]
    params = {}
    for index, layer in enumerate(layers):
        shape = (sizes[index + 1], sizes[index], 3, 3)
        if layer["weight"].shape != shape or layer["bias"].shape != shape[:1]:
            raise InputError(
                f"convolution {index} has shape {layer['weight'].shape} where the authors' network has "
                f"{shape}. Use their model.pth."
            )
        params[f"kernel_{index}"], params[f"bias_{index}"] = (
            layer["weight"].transpose(2, 3, 1, 0),
            layer["bias"],
        )
    return Model(DnCNN(depth=depth, width=width), {"params": params}, {"source": "PyTorch state dict"})
