"""A model as one file for inference, checked before it is written, or as a folder for a hub."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import jax

from necf_jax.errors import (
    InputError,
    VerificationError,
    memory_advice,
    missing_extra,
    plain,
    plain_arguments,
)
from necf_jax.exporting.graphs import Graph, Options, fingerprint_graph, network_graph, score_graph
from necf_jax.exporting.model_card import model_card
from necf_jax.exporting.runtimes import RUNTIMES, agreement
from necf_jax.log import get_logger
from necf_jax.model_names import MODEL_FILE
from necf_jax.models.model import Model
from necf_jax.models.model_file import MAX_MODEL_BYTES, describe, deserialised, load_model, serialised
from necf_jax.models.network import Forward
from necf_jax.ops.fourier import FFT, PRODUCTS, Fourier
from necf_jax.photos.photo import MAX_PIXELS, MIN_SIDE
from necf_jax.storage import Place, StrPath, as_place, atomic_write, local_path
from necf_jax.storage.files import new_folder

if TYPE_CHECKING:
    from flax import nnx

logger = get_logger(__name__)

PLATFORMS = ("cpu", "cuda", "rocm", "tpu")

_CHOICES = {
    "format": ("safetensors", "stablehlo", "onnx", "litert", "hub"),
    "graph": ("network", "fingerprint", "score"),
    "weights": ("float32", "float16"),
}
_SUFFIXES = {".safetensors": "safetensors", ".stablehlo": "stablehlo", ".onnx": "onnx", ".tflite": "litert"}
_OTHER_SUFFIXES = {
    ".ckpt", ".dlc", ".engine", ".gguf", ".h5", ".hdf5", ".joblib", ".json", ".keras", ".lite", ".litert",
    ".mlir", ".mlmodel", ".mlmodelc", ".mlpackage", ".mnn", ".msgpack", ".ncnn", ".npy", ".npz", ".ort",
    ".pb", ".pickle", ".pkl", ".plan", ".pt", ".pt2", ".pte", ".pth", ".ptl", ".rknn", ".savedmodel", ".tf",
    ".torchscript", ".trt", ".vmfb", ".xml", ".zip",
}  # fmt: skip
# Bytes found in each format's exports. A file without any of them is never replaced.
_SIGNATURES = (b'{\\"format\\": \\"necf-model\\"', b"\0necf_model\0", b"\x12\x08necf_jax")


@plain_arguments
@memory_advice("Export with a smaller `shape`")
def export(
    model: "StrPath | Model | nnx.Module",
    out: StrPath,
    *,
    format: str | None = None,
    crop: int | None = None,
    graph: str = "network",
    shape: Sequence[int] | None = None,
    mask_saturated: bool = False,
    weights: str = "float32",
) -> Place:
    """Write a model for inference, and return its path.

    Where its runtime is installed, the file is first run against JAX, and the agreement is logged. If they
    disagree, this raises `VerificationError` and writes nothing.

    Args:
        model: a `Model`, or anything that `load_model` takes.
        out: the file to write, which may be in a bucket.
        format: `safetensors`, `stablehlo`, `onnx` or `litert`; by default what the name of `out` says, or
            safetensors. `hub` writes a new folder to upload, with the model file and a model card.
        crop: fix the network's images at this side, and give finished fingerprints.
        graph: what the file computes. `network` goes from normalised images to residuals, `fingerprint` from
            stored pixels to finished fingerprints, and `score` from those to their NCC and PCE.
        shape: fix the size at (height, width) or (height, width, channels). LiteRT needs this or `crop`.
        mask_saturated: leave saturated pixels out of the fingerprint, as `compare` does with the shipped
            networks.
        weights: for ONNX and LiteRT, `float16` halves their size. The arithmetic stays float32.
    """
    format = _format_of(as_place(out), format)
    for name, value in (("format", format), ("graph", graph), ("weights", weights)):
        if value not in _CHOICES[name]:
            raise InputError(f"{name} {value!r} is unknown. Choose from {', '.join(_CHOICES[name])}.")
    size = None if shape is None else _checked_shape(shape)
    _check_combination(format, crop, graph, size, mask_saturated, weights)
    loaded = load_model(model)
    if format == "hub":
        with new_folder(local_path(out, "a folder to upload")) as folder:
            _write(folder / MODEL_FILE, _safetensors(loaded, as_place(out) / MODEL_FILE))
            _write(folder / "README.md", model_card(loaded, model).encode())
        return as_place(out)
    out = as_place(out)
    _check_replaceable(out)
    if format == "safetensors":
        return _write(out, _safetensors(loaded, out))
    options = Options(
        shape=size if crop is None else _checked_crop(crop, loaded),
        batch=1 if format == "litert" else None,
        fourier=_fourier_for(format, crop, size),
        float16=weights == "float16",
    )
    if graph == "network":
        computed = network_graph(loaded, options, finish=crop is not None)
    elif graph == "fingerprint":
        computed = fingerprint_graph(loaded, options, mask_saturated)
    else:
        computed = score_graph(options)
    content = _converted(format, loaded, computed, options.float16)
    _report(out, format, content, computed)
    return _write(out, content)


def _fourier_for(format: str, crop: int | None, shape: tuple[int, ...] | None) -> Fourier:
    if format == "stablehlo":  # Its FFT needs a fixed size.
        return FFT if crop or shape else PRODUCTS
    # onnxruntime's is slower than products that are factored, for which they need a fixed shape.
    return FFT if format == "onnx" and not shape else PRODUCTS


def _format_of(out: Place, asked: str | None) -> str:
    suffix = out.suffix.lower()
    if not asked and suffix in _OTHER_SUFFIXES:
        raise InputError(
            f"{out}: {suffix} names a format that necf does not write. Use {', '.join(_SUFFIXES)}."
        )
    return asked or _SUFFIXES.get(suffix, "safetensors")


def _checked_crop(crop: int, model: Model) -> tuple[int, int]:
    multiple = Forward.of(model.network).multiple
    if crop < MIN_SIDE or crop % multiple:
        raise InputError(f"a crop of {crop} does not suit this network. Use a multiple of {multiple} from 8.")
    return crop, crop


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(map(plain, shape)) if hasattr(shape, "__iter__") else ()
    if (
        len(sizes) not in (2, 3)
        or not all(type(size) is int for size in sizes)
        or min(sizes[:2]) < MIN_SIDE
        or sizes[0] * sizes[1] > MAX_PIXELS
        or sizes[2:] not in ((), (1,), (3,), (4,))
    ):
        raise InputError(
            f"a shape of {shape!r} is not a photo's. Give its height and width, from {MIN_SIDE} and up to "
            f"{MAX_PIXELS // 10**6} megapixels, and perhaps 1, 3 or 4 channels."
        )
    return sizes


def _check_combination(
    format: str,
    crop: int | None,
    graph: str,
    shape: tuple[int, ...] | None,
    mask_saturated: bool,
    weights: str,
) -> None:
    if format not in RUNTIMES and (crop is not None or shape or graph != "network"):
        raise InputError(
            "a safetensors file holds weights alone, and takes any size. Leave out `crop`, `shape` and "
            "`graph`, or export stablehlo, onnx or litert."
        )
    if crop is not None and (shape or graph != "network"):
        raise InputError("`crop` fixes the network's graph at a square. Leave it out, and use `shape`.")
    if mask_saturated and graph != "fingerprint":
        raise InputError("`mask_saturated` is for a photo's pixels. Pass `graph='fingerprint'` too.")
    if weights == "float16" and format not in ("onnx", "litert"):
        raise InputError(f"{format} keeps float32 weights. Leave out `weights`, or export onnx or litert.")
    if format == "litert" and crop is None and not shape:
        raise InputError("a LiteRT file takes one size of photo. Give its height and width as `shape`.")


def _check_replaceable(out: Place) -> None:
    if not out.exists():
        return
    content = out.read_bytes() if out.is_file() and out.stat().st_size <= 2 * MAX_MODEL_BYTES else b""
    if not any(signature in content for signature in _SIGNATURES):
        raise InputError(f"{out}: exists and is not an exported model. Choose another path.")


def _write(out: Place, content: bytes) -> Place:
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(out) as file:
        file.write(content)
    return out


def _safetensors(model: Model, out: Place) -> bytes:
    content = serialised(model)
    try:
        deserialised(content, out)
    except InputError as error:
        raise VerificationError(f"{out}: was not written, since it would not load.\n{error}") from error
    logger.info("%s: its weights read back exactly.", out)
    return content


def _converted(format: str, model: Model, graph: Graph, float16: bool) -> bytes:
    convert: Callable[..., bytes]
    traced: object
    function, inputs = jax.jit(graph.function), graph.inputs.values()
    with _tracing(model, graph):
        if format == "stablehlo":
            return bytes(jax.export.export(function, platforms=PLATFORMS)(*inputs).serialize())
        if format == "onnx":
            traced = function.trace(*inputs).jaxpr
        else:  # A GPU gets the plain form of every function.
            traced = jax.export.export(function, platforms=["cuda"])(*inputs).mlir_module()
    try:
        if format == "onnx":
            from necf_jax.exporting.onnx_rules import to_onnx as convert
        else:
            from necf_jax.exporting.litert import to_litert as convert
    except ModuleNotFoundError as error:
        raise missing_extra("this export needs an extra", format) from error
    record = json.dumps(describe(model) | graph.fields)
    return convert(traced, list(graph.inputs), graph.outputs, record, float16)


@contextmanager
def _tracing(model: Model, graph: Graph) -> Iterator[None]:
    # Source locations would put the installation's paths in the file.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        yield
    except (jax.errors.InconclusiveDimensionOperation, TypeError, NotImplementedError) as error:
        cause, shape = str(error).partition("\n")[0], next(iter(graph.inputs.values())).shape
        raise InputError(
            f"{type(model.network).__name__} cannot be traced for images of shape {shape} ({cause}). "
            "Fix their size with `shape`, and take the batch's from images.shape[0] without looping over it."
        ) from error
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)


def _report(out: Place, format: str, content: bytes, graph: Graph) -> None:
    """Say how well the file agrees with JAX, and what it takes."""
    try:
        found = agreement(format, content, graph)
    except VerificationError as error:
        raise VerificationError(
            f"{out}: was not written, since {error}. Try float32 weights, a fixed `shape` or another format."
        ) from error
    if found:
        logger.info("%s: %s.", out, found)
    else:
        logger.warning(
            "%s: was not checked. Install %s to have it run against JAX.", out, RUNTIMES[format][0]
        )
    name, first = next(iter(graph.inputs.items()))
    if isinstance(first.shape[1], int):
        logger.info("%s: takes one size only: %s of shape %s.", out, name, first.shape)
