"""Exporting a model for inference."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.models.dncnn import DnCNN, folded
from necf_jax.models.model import Model
from necf_jax.models.model_file import MAX_MODEL_BYTES, describe, load_model, save_model
from necf_jax.storage import StrPath, atomic_write

FORMATS = ("safetensors", "stablehlo", "onnx")
PLATFORMS = ("cpu", "cuda", "rocm", "tpu")

_SUFFIXES = {".onnx": "onnx", ".stablehlo": "stablehlo"}
# What each format holds if it came from here, and no other file is replaced.
_MARKS = (b'{\\"format\\": \\"necf-model\\"', b"\0necf_model\0", b"\x12\x08necf_jax")


def export(model: StrPath, out: StrPath, *, format: str | None = None, crop: int | None = None) -> Path:
    """Write a model as one file, and return its path.

    Args:
        model: a run folder, an exported model, the authors' `.pth`, `default-raw` or `default-processed`.
        out: the file to write.
        format: `safetensors`, `stablehlo` or `onnx`; by default what the name of `out` says, or safetensors.
        crop: for StableHLO, fix the images at this side and include post-processing.
    """
    out = Path(out)
    format = format or _SUFFIXES.get(out.suffix.lower(), "safetensors")
    if format not in FORMATS:
        raise InputError(f"format {format!r} is unknown. Choose from {', '.join(FORMATS)}.")
    if crop is not None and format != "stablehlo":
        raise InputError(f"a {format} file takes images of any size. Leave out `crop`, or export stablehlo.")
    loaded = load_model(model)
    _check_replaceable(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    if format == "safetensors":
        save_model(loaded, out)
        return out
    content = _stablehlo(loaded, crop) if format == "stablehlo" else _onnx(loaded)
    with atomic_write(out) as file:
        file.write(content)
    return out


def _check_replaceable(out: Path) -> None:
    if not out.exists():
        return
    content = out.read_bytes() if out.is_file() and out.stat().st_size <= 2 * MAX_MODEL_BYTES else b""
    if not any(mark in content for mark in _MARKS):
        raise InputError(f"{out}: exists and is not an exported model. Choose another path.")


def _inference(model: Model, finish: bool) -> Callable[[Array], Array]:
    network, variables = model.network, model.variables
    if isinstance(network, DnCNN) and network.batch_norm:
        network, variables = network.clone(batch_norm=False), folded(variables)

    def necf_model(images: Array) -> Array:
        residuals: Any = network.apply(variables, images)
        return ops.postprocess(residuals, estimates_k=network.estimates_k) if finish else residuals

    return necf_model


def _images(model: Model, crop: int | None) -> jax.ShapeDtypeStruct:
    multiple = model.network.multiple
    if crop is not None and (crop < 8 or crop % multiple):
        raise InputError(f"a crop of {crop} does not suit this network. Use a multiple of {multiple} from 8.")
    sides = f"{crop}, {crop}" if crop else f"{multiple}*h, {multiple}*w"
    constraints = () if crop else ("h >= 4", "w >= 4")
    shape = jax.export.symbolic_shape(f"batch, {sides}, {model.network.channels}", constraints=constraints)
    return jax.ShapeDtypeStruct(shape, np.float32)


def _stablehlo(model: Model, crop: int | None) -> bytes:
    function = jax.jit(_inference(model, finish=crop is not None))
    # Source locations would put the installation's paths in the file.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        return bytes(jax.export.export(function, platforms=PLATFORMS)(_images(model, crop)).serialize())
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)


def _onnx(model: Model) -> bytes:
    try:
        from necf_jax.models.export.onnx_graph import to_onnx
    except ModuleNotFoundError as error:
        raise InputError('ONNX export needs an extra. In the checkout, run: pip install ".[onnx]"') from error
    traced = jax.make_jaxpr(_inference(model, finish=False))(_images(model, None))
    return to_onnx(traced, model.network.multiple, {"necf": json.dumps(describe(model))})
