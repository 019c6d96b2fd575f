"""PyTorch weights of the paper's network or of Noiseprint, read without PyTorch or `pickle.load`."""

import io
import math
import pickletools
import re
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flax.traverse_util import unflatten_dict

from necf_jax.errors import InputError
from necf_jax.models.dncnn import DnCNN, Noiseprint
from necf_jax.models.model import Model
from necf_jax.storage import Place

MAX_PICKLE_BYTES = 1 << 20
MAX_AXES = 8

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

_STORAGES = {"FloatStorage": "<f4", "HalfStorage": "<f2", "DoubleStorage": "<f8", "LongStorage": "<i8"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = ("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "SHORT_BINUNICODE")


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
    for name, tensor in _read_state_dict(archive.read(entry)).items():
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


class _TensorLayout(NamedTuple):
    """Where a tensor's values lie in the archive."""

    key: str
    dtype: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def _read_state_dict(program: bytes) -> dict[str, _TensorLayout]:
    """Interpret a pickle that builds a dictionary of tensors, and nothing else.

    Python's own unpickler would let a few bytes ask for any amount of memory, time or stack. Raises
    `InputError` for a pickle that names other code, and other exceptions for a damaged one.
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def pop(count: int | None) -> list[Any]:
        """Pop `count` values from the stack, or without a count all those above the last mark."""
        start = marks.pop() if count is None else len(stack) - count
        values, stack[start:] = stack[start:], []
        return values

    for opcode, argument, _ in pickletools.genops(program):
        match step := opcode.name:
            case "PROTO" | "FRAME" | "BINPERSID" | "STOP":  # A persistent id stays as it is: a storage.
                pass
            case "MARK":
                marks.append(len(stack))
            case "EMPTY_DICT":
                stack.append({})
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(pop(int(step[-1]) if step != "TUPLE" else None)))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if argument is None else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "GLOBAL" | "STACK_GLOBAL":
                names = str(argument).split(" ", 1) if argument else _strings(*pop(2))
                stack.append(_allowed_global(*names))
            case "REDUCE":
                function, arguments = pop(2)
                stack.append(function(*arguments))
            case "BUILD":  # A state dict's record of its modules' versions.
                pop(1)
            case "SETITEM" | "SETITEMS":
                items = pop(2 if step == "SETITEM" else None)
                stack[-1].update(zip(_strings(*items[::2]), items[1::2], strict=True))
            case _ if step in _CONSTANTS or step in _LITERALS:
                stack.append(_CONSTANTS.get(step, argument))
            case _:
                raise ValueError(f"it has the step {step}")
    if not all(isinstance(tensor, _TensorLayout) for tensor in stack[-1].values()):
        raise ValueError("it holds more than tensors")
    return dict(stack[-1])


def _tensor_layout(storage: Any, offset: Any, shape: Any, strides: Any, *_: Any) -> _TensorLayout:
    _, dtype, key, *_rest = storage
    numbers = offset, *shape, *strides
    if not (isinstance(key, str) and dtype in _STORAGES.values() and len(shape) == len(strides) <= MAX_AXES):
        raise ValueError("a tensor is not described as one")
    if not all(type(number) is int and 0 <= number < 2**40 for number in numbers):
        raise ValueError("a tensor has an impossible size")
    return _TensorLayout(key, dtype, offset, tuple(shape), tuple(strides))


def _allowed_global(module: str, name: str) -> Callable[..., Any] | str:
    if (module, name) == ("collections", "OrderedDict"):
        return lambda: {}
    if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
        return _tensor_layout
    if module == "torch" and name in _STORAGES:
        return _STORAGES[name]
    raise InputError(
        f"refused, since loading it would run {module}.{name}. Save a plain state dict of tensors."
    )


def _strings(*values: Any) -> tuple[str, ...]:
    if not all(isinstance(value, str) for value in values):
        raise ValueError("a name is not text")
    return values
