"""A model as one file for inference: safetensors, StableHLO or ONNX."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array

from necf_jax import ops
from necf_jax.errors import InputError, plain_arguments
from necf_jax.models.dncnn import folded
from necf_jax.models.model import Model
from necf_jax.models.model_file import MAX_MODEL_BYTES, describe, load_model, save_model
from necf_jax.models.network import Forward, is_built_in
from necf_jax.storage import Place, StrPath, as_place, atomic_write

if TYPE_CHECKING:
    from flax import nnx

T = TypeVar("T")
FORMATS = ("safetensors", "stablehlo", "onnx")
PLATFORMS = ("cpu", "cuda", "rocm", "tpu")

_SUFFIXES = {".onnx": "onnx", ".stablehlo": "stablehlo"}
# Bytes found in each format's exports. A file without any of them is never replaced.
_SIGNATURES = (b'{\\"format\\": \\"necf-model\\"', b"\0necf_model\0", b"\x12\x08necf_jax")


@plain_arguments
def export(
    model: "StrPath | Model | nnx.Module", out: StrPath, *, format: str | None = None, crop: int | None = None
) -> Place:
    """Write a model as one file, and return its path.

    Args:
        model: a `Model`, or anything that `load_model` takes.
        out: the file to write, which may be in a bucket.
        format: `safetensors`, `stablehlo` or `onnx`; by default what the name of `out` says, or safetensors.
        crop: for StableHLO and ONNX, fix the images at this side, and give finished fingerprints.
    """
    out = as_place(out)
    format = format or _SUFFIXES.get(out.suffix.lower(), "safetensors")
    if format not in FORMATS:
        raise InputError(f"format {format!r} is unknown. Choose from {', '.join(FORMATS)}.")
    if crop is not None and format == "safetensors":
        raise InputError("a safetensors file takes any size. Leave out `crop`, or export stablehlo or onnx.")
    loaded = load_model(model)
    _check_replaceable(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    if format == "safetensors":
        save_model(loaded, out)
        return out
    content = _stablehlo(loaded, crop) if format == "stablehlo" else _onnx(loaded, crop)
    with atomic_write(out) as file:
        file.write(content)
    return out


def _check_replaceable(out: Place) -> None:
    if not out.exists():
        return
    content = out.read_bytes() if out.is_file() and out.stat().st_size <= 2 * MAX_MODEL_BYTES else b""
    if not any(signature in content for signature in _SIGNATURES):
        raise InputError(f"{out}: exists and is not an exported model. Choose another path.")


def _traced(model: Model, crop: int | None, trace: Callable[[Any, jax.ShapeDtypeStruct], T]) -> T:
    """Call `trace(function, images)` on the jitted model. Sizes that `crop` does not fix are symbolic."""
    network, variables = model.network, model.variables
    if is_built_in(network) and getattr(network, "batch_norm", False):
        network, variables = network.clone(batch_norm=False), folded(variables)
    forward = Forward.of(network, "float32")
    multiple = forward.multiple
    if crop is not None and (crop < 8 or crop % multiple):
        raise InputError(f"a crop of {crop} does not suit this network. Use a multiple of {multiple} from 8.")
    sides = f"{crop}, {crop}" if crop else f"{multiple}*h, {multiple}*w"
    constraints = () if crop else ("h >= 4", "w >= 4")
    shape = jax.export.symbolic_shape(f"batch, {sides}, {forward.channels}", constraints=constraints)

    def necf_model(images: Array) -> Array:
        with jax.named_scope("network"):
            residuals = forward(variables, images)
        return ops.postprocess(residuals, estimates_k=forward.estimates_k) if crop else residuals

    try:
        return trace(jax.jit(necf_model), jax.ShapeDtypeStruct(shape, np.float32))
    except (jax.errors.InconclusiveDimensionOperation, TypeError, NotImplementedError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{type(network).__name__} cannot be traced for images of shape {shape} ({cause}). "
            "Fix their size with `crop`, and take the batch's from images.shape[0] without looping over it."
        ) from error


def _stablehlo(model: Model, crop: int | None) -> bytes:
    # Source locations would put the installation's paths in the file.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        exported = _traced(model, crop, lambda f, images: jax.export.export(f, platforms=PLATFORMS)(images))
        return bytes(exported.serialize())
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)


def _onnx(model: Model, crop: int | None) -> bytes:
    try:
        from necf_jax.exporting.onnx_graph import to_onnx
    except ModuleNotFoundError as error:
        raise InputError('ONNX export needs an extra. In the checkout, run: pip install ".[onnx]"') from error
    traced, fields = _traced(model, crop, lambda f, images: f.trace(images).jaxpr), describe(model)
    if crop:
        fields |= {"crop": crop, "output": "float32 [batch, height, width], the finished fingerprint"}
    output = "fingerprint" if crop else "residual"
    return to_onnx(traced, Forward.of(model.network).multiple, output, {"necf": json.dumps(fields)})
