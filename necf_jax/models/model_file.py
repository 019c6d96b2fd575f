"""The model file: safetensors, with a record in its header that says how to build and feed the network."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import safetensors
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from necf_jax.errors import InputError
from necf_jax.model_names import MODEL_FILE, is_hub_address, shipped
from necf_jax.models.checkpoint_file import read_checkpoint
from necf_jax.models.hub import download
from necf_jax.models.model import Model
from necf_jax.models.network import Forward, build_network, hashable, is_built_in, is_nnx, register
from necf_jax.models.pth import read_pth
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write

if TYPE_CHECKING:
    from flax import nnx

MODEL = Format("model", remedy="Export or copy it again.")
MAX_MODEL_BYTES = 512 << 20
SHIPPED = Path(__file__).parent / "shipped"
PROBE_TOLERANCE = 0.01  # It leaves room for other hardware's rounding, and is an NCC of 0.99995.


def load_model(source: "StrPath | Model | nnx.Module") -> Model:
    """Load a shipped model, a model file, a run or its checkpoint, or the paper's or Noiseprint's `.pth`.

    `default-raw` and `default-processed` are the newest shipped weights. With `-v1` they are the first.
    `hf://OWNER/NAME`, or `hf://OWNER/NAME@REVISION`, is a model file on Hugging Face.
    A file of your own network needs its class to be registered, and to compute what it did when it was saved.
    An NNX module gives a model with a copy of its weights.
    """
    if isinstance(source, Model):
        return source
    if is_nnx(source):
        forward = Forward.of(source)  # type: ignore[arg-type]
        return Model(forward.network, forward.init(jax.random.key(0)))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{source!r:.60} is not a model. Give a name, a path or Model(network, variables).")
    name, path = shipped(source), download(str(source)) if is_hub_address(source) else as_place(source)
    if source == "wavelet" or (name and not name.kind):
        raise InputError(f"{source} is not one network. Name default-raw, default-processed or a model file.")
    if name and name.kind:
        path = SHIPPED / name.of_kind(name.kind).file
    if path.is_dir():
        if not (path / MODEL_FILE).exists():
            if (path / "state").is_dir():
                return _read_checkpoint(path)
            raise InputError(f"{source}: holds no {MODEL_FILE}. Name a run that has reached a checkpoint.")
        path /= MODEL_FILE
    if not path.is_file():
        raise InputError(
            f"{path}: no such model. Use default, wavelet, an exported model, a run folder or a .pth file."
        )
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_MODEL_BYTES >> 20} MB for a model. Check the path.")
    return deserialised(path.read_bytes(), path)


def deserialised(content: bytes, path: Place) -> Model:
    """The model in a file's bytes."""
    if content.startswith(b"PK\3\4"):
        model = read_pth(path, content, MAX_MODEL_BYTES)
    elif content[8:9] == b"{":
        model = _read_safetensors(path, content)
    elif content.startswith(b"\x80"):
        raise InputError(f"{path}: refused, a bare pickle can run code. Save it with PyTorch 1.6 or later.")
    else:
        raise InputError(f"{path}: not a model. Use a safetensors file from `export()`, or a .pth file.")
    if not all(np.isfinite(array).all() for array in model.arrays.values()):
        raise InputError(f"{path}: some weights are not finite. Use an earlier checkpoint.")
    return model


def save_model(model: "Model | nnx.Module", path: StrPath) -> None:
    """Write `model` to one safetensors file, atomically. Your own network's class is registered by this."""
    content = serialised(load_model(model))
    with atomic_write(as_place(path)) as file:
        file.write(content)


def serialised(model: Model) -> bytes:
    """The bytes of its model file."""
    fields = describe(model)
    if not is_built_in(model.network):
        register(type(model.network))
        fields["probe"] = _probe(model)
    return safetensors.numpy.save(model.arrays, {"necf": json.dumps(MODEL.record(fields))})


def describe(model: Model) -> dict[str, Any]:
    """The metadata that safetensors, ONNX and LiteRT exports carry."""
    network = Forward.of(model.network)
    return {
        "network": model.spec,
        "digest": model.digest,
        "input": f"float32 [batch, height, width, {network.channels}], black at 0 and saturation at 1; "
        f"height and width are multiples of {network.multiple}",
        "output": "float32 [batch, height, width], the noise residual before post-processing",
        "halo": network.halo,
        "notes": dict(model.notes),
    }


def _read_safetensors(path: Place, content: bytes) -> Model:
    try:
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        record = MODEL.fields(json.loads((header.get("__metadata__") or {}).get("necf", "null")), path)
        arrays = dict(sorted(safetensors.numpy.load(content).items()))
        network = _network_of(record["network"], path)
        model = Model(network, unflatten_dict(arrays, sep="/"), dict(record["notes"]))
        if not is_built_in(network):  # The digest stays the file's after the class has gained an option.
            vars(model)["spec"] = {name: hashable(value) for name, value in record["network"].items()}
            vars(model)["arrays"] = arrays | model.arrays  # Sown values in the file count for it too.
        if model.digest != record["digest"]:
            raise ValueError("its weights do not match their digest")
        if not is_built_in(network):
            _require_same_function(model, record["probe"], path)
        elif path.parent != SHIPPED and not _fits_network(model):  # Tracing is slow, and tests cover SHIPPED.
            raise ValueError("its weights do not fit its network")
    except InputError:
        raise
    except (
        safetensors.SafetensorError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise MODEL.damaged(path, error) from error
    return model


def _read_checkpoint(folder: Place) -> Model:
    spec, variables, notes = read_checkpoint(folder)
    model, run = Model(_network_of(spec, folder), variables, notes), folder.parent.parent
    if not is_built_in(model.network) and (run / MODEL_FILE).exists():
        vars(model)["spec"] = load_model(run).spec  # That refuses a class whose code has changed since.
    if not _fits_network(model):
        raise InputError(
            f"{folder}: its weights do not fit {spec}. Register the code that it was trained with."
        )
    return model


def _network_of(spec: dict[str, Any], path: Place) -> Any:
    try:
        return build_network(spec)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _fits_network(model: Model) -> bool:
    expected = jax.eval_shape(lambda: Forward.of(model.network).init(jax.random.key(0)))
    shapes = {name: array.shape for name, array in flatten_dict(expected, sep="/").items()}
    return shapes == {name: array.shape for name, array in flatten_dict(model.variables, sep="/").items()}


def _probe(model: Model) -> dict[str, Any]:
    """The model's residual for one fixed image, as 16 random projections.

    A file holds no code, so loading compares these to tell whether the class has changed since it was saved.
    """
    forward, rng = Forward.of(model.network, "float32"), np.random.RandomState(0)  # Its stream is frozen.
    side = forward.small_side
    image = np.linspace(0.05, 0.95, side)[:, None] + rng.normal(0, 0.02, (1, side, side, forward.channels))
    stored = Model(forward.network, unflatten_dict(model.arrays, sep="/"))
    residual = np.asarray(stored.residuals(stored.variables, image.clip(0.01, 0.99).astype(np.float32)))
    projections = rng.normal(size=(16, residual.size)) @ np.nan_to_num(residual).ravel()
    return {"estimates_k": forward.estimates_k, "projections": projections.tolist()}


def _require_same_function(model: Model, saved: dict[str, Any], path: Place) -> None:
    if _fits_network(model):
        found = _probe(model)
        distance = np.linalg.norm(np.subtract(found["projections"], saved["projections"]))
        alike = distance <= PROBE_TOLERANCE * np.linalg.norm(saved["projections"])
        if alike and found["estimates_k"] == saved["estimates_k"]:
            return
    raise InputError(
        f"{path}: the class {type(model.network).__name__} does not compute what it did when this was saved. "
        "Register the code of that time, and give the changed network another name."
    )
