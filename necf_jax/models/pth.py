"""PyTorch weights of the paper's network or of Noiseprint, read without PyTorch or a free-running pickle."""

import io
import math
import re
import zipfile

import numpy as np
from flax.traverse_util import unflatten_dict

from necf_jax.errors import InputError
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model import Model
from necf_jax.models.noiseprint import Noiseprint
from necf_jax.models.state_dict import read_state_dict
from necf_jax.storage import Place

MAX_PICKLE_BYTES = 1 << 20

# A tensor's name gives its layer and its role.
_NAMES = {
    DnCNN: re.compile(r"(?:module\.)?model\.(\d+)\.(weight|bias)"),
    Noiseprint: re.compile(
        r"(?:module\.)?conv_layers\.(\d+)\.\d\.(weight|bias|gamma|moving_mean|moving_variance)"
    ),
}
_ROLES = {
    "weight": "params/kernel",
    "bias": "params/bias",
    "gamma": "params/gain",
    "moving_mean": "batch_stats/mean",
    "moving_variance": "batch_stats/variance",
}
_SOURCES = {
    DnCNN: "PyTorch state dict",
    Noiseprint: "PyTorch state dict of Noiseprint. GRIP-UNINA's weights are for non-profit use.",
}


_REMEDY = "Use the paper authors' model.pth, or one of Noiseprint's."


def read_pth(path: Place, content: bytes, most_bytes: int) -> Model:
    """A zip-format state dict of either network, of any depth and width."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > most_bytes:
                raise InputError(f"unpacks to over the limit of {most_bytes >> 20} MB. Check the path.")
            return _to_model(_read_tensors(archive, most_bytes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # A damaged zip or pickle fails with many unrelated types.
        raise InputError(
            f"{path}: damaged, or not a PyTorch state dict ({error!r}). Fetch it again."
        ) from error


def _read_tensors(archive: zipfile.ZipFile, most_bytes: int) -> dict[str, np.ndarray]:
    (entry,) = (entry for entry in archive.infolist() if entry.filename.endswith("/data.pkl"))
    if entry.file_size > MAX_PICKLE_BYTES:
        raise InputError("its list of tensors is too long for a network that is read here. Check the path.")
    folder, tensors, storages = entry.filename.removesuffix(".pkl"), {}, {}
    for name, tensor in read_state_dict(archive.read(entry)).items():
        most_bytes -= 4 * math.prod(tensor.shape)
        if most_bytes < 0:
            raise ValueError(f"impossible size of {name}")
        if tensor.key not in storages:  # Many tensors may share one.
            storages[tensor.key] = archive.read(f"{folder}/{tensor.key}")
        values = np.frombuffer(storages[tensor.key], tensor.dtype)
        strides = [stride * values.itemsize for stride in tensor.strides]
        view = np.ndarray(tensor.shape, values.dtype, values, tensor.offset * values.itemsize, strides)
        with np.errstate(over="ignore", invalid="ignore"):  # `load_model` refuses what is not finite.
            tensors[name] = view.astype(np.float32)
    return tensors


def _to_model(tensors: dict[str, np.ndarray]) -> Model:
    kind = Noiseprint if _NAMES[Noiseprint].fullmatch(next(iter(tensors))) else DnCNN
    layers: dict[int, dict[str, np.ndarray]] = {}
    for name, tensor in tensors.items():
        if not (match := _NAMES[kind].fullmatch(name)):
            raise InputError(f"holds {name!r}, which is of another network. {_REMEDY}")
        layers.setdefault(int(match[1]), {})[match[2]] = tensor
    depth, width = len(layers), len(layers[min(layers)]["bias"])
    inputs, outputs = (5, 4) if kind is DnCNN else (1, 1)
    sizes, arrays = [inputs, *[width] * (depth - 1), outputs], {}
    for index, layer in enumerate(layers[number] for number in sorted(layers)):
        for role in _ROLES if kind is Noiseprint and 0 < index < depth - 1 else ("weight", "bias"):
            tensor = layer[role]
            shape = (sizes[index + 1], sizes[index], 3, 3) if role == "weight" else (sizes[index + 1],)
            if tensor.shape != shape:
                raise InputError(
                    f"convolution {index} has shape {tensor.shape} in its {role}, not {shape}. {_REMEDY}"
                )
            arrays[f"{_ROLES[role]}_{index}"] = tensor.transpose(2, 3, 1, 0) if role == "weight" else tensor
    return Model(kind(depth=depth, width=width), unflatten_dict(arrays, sep="/"), {"source": _SOURCES[kind]})
