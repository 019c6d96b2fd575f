"""The model file: safetensors, with a record in its header that says how to build and feed the network."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from necf_jax.errors import InputError
from necf_jax.models.model import Model, build_network
from necf_jax.models.pth import read_pth
from necf_jax.storage import Format, StrPath, atomic_write

MODEL = Format("model", remedy="Export or copy it again.")
RUN_MODEL = "model.safetensors"
MAX_MODEL_BYTES = 512 << 20
SHIPPED = Path(__file__).parent / "shipped"


def describe(model: Model) -> dict[str, Any]:
    """What every exported file says about itself."""
    network = model.network
    return {
        "network": model.spec,
        "digest": model.digest,
        "input": f"float32 [batch, height, width, {network.channels}], black at 0 and saturation at 1; "
        f"height and width are multiples of {network.multiple}",
        "output": "float32 [batch, height, width], the noise residual before post-processing",
        "halo": network.halo,
        "notes": dict(model.notes),
    }


def save_model(model: Model, path: StrPath) -> None:
    """Write `model` to one file, atomically."""
    record = MODEL.record(describe(model))
    with atomic_write(Path(path)) as file:
        file.write(safetensors.numpy.save(model.arrays, {"necf": json.dumps(record)}))


def load_model(source: StrPath) -> Model:
    """An exported model, a run folder's, the authors' `.pth`, or `default-raw` or `default-processed`."""
    if source in ("default", "wavelet"):
        raise InputError(f"{source} is not one network. Name default-raw, default-processed or a model file.")
    path = Path(source)
    if source in ("default-raw", "default-processed"):
        path = SHIPPED / f"{path.name.removeprefix('default-')}.safetensors"
    if path.is_dir():
        path /= RUN_MODEL
        if not path.exists():
            raise InputError(f"{source}: holds no {RUN_MODEL}. Name a run that has reached a checkpoint.")
    if not path.is_file():
        raise InputError(
            f"{path}: no such model. Use default, wavelet, an exported model, a run folder or a .pth file."
        )
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_MODEL_BYTES >> 20} MB for a model. Check the path.")
    with path.open("rb") as file:
        start = file.read(9)
    if start.startswith(b"PK\3\4"):
        model = read_pth(path, MAX_MODEL_BYTES)
    elif start[8:] == b"{":
        model = _read_safetensors(path)
    elif start.startswith(b"\x80"):
        raise InputError(f"{path}: refused, a bare pickle can run code. Save it with PyTorch 1.6 or later.")
    else:
        raise InputError(f"{path}: not a model. Use a safetensors file from `export()`, or a .pth file.")
    if not all(np.isfinite(array).all() for array in model.arrays.values()):
        raise InputError(f"{path}: some weights are not finite. Use an earlier checkpoint.")
    return model


def _read_safetensors(path: Path) -> Model:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            record = MODEL.fields(json.loads((file.metadata() or {}).get("necf", "null")), path)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        try:
            network = build_network(record["network"])
        except InputError as error:
            raise InputError(f"{path}: damaged, or from a newer release: {error}") from error
        model = Model(network, unflatten_dict(arrays, sep="/"), dict(record["notes"]))
        if model.digest != record["digest"]:
            raise ValueError("its weights do not match their digest")
        if path.parent != SHIPPED:  # Tracing the network takes a moment, and the tests cover these.
            _check_shapes(model)
    except InputError:
        raise
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise MODEL.damaged(path, error) from error
    return model


def _check_shapes(model: Model) -> None:
    images = jax.ShapeDtypeStruct((1, 32, 32, model.network.channels), np.float32)
    expected = jax.eval_shape(lambda x: model.network.init(jax.random.key(0), x), images)
    shapes = {name: array.shape for name, array in flatten_dict(expected, sep="/").items()}
    if shapes != {name: array.shape for name, array in model.arrays.items()}:
        raise ValueError("its weights do not fit its network")
