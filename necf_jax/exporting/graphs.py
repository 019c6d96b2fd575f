"""What an export can compute: the network, a photo's finished fingerprint, or the scores of fingerprints.

Sizes may be symbolic here, and no array is complex. Each graph has a trial: inputs, and the results that the
package gives for them by its usual route.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from necf_jax import ops
from necf_jax.errors import InputError
from necf_jax.extraction.programs import normalised
from necf_jax.matching.peak import aligned_pce
from necf_jax.matching.query import BORDER, border_of
from necf_jax.models.dncnn import folded
from necf_jax.models.model import Model
from necf_jax.models.network import Forward, is_built_in
from necf_jax.ops.correlation import PEAK_RADIUS
from necf_jax.ops.fourier import Fourier, copies, matmul, times, transposed, waves
from necf_jax.ops.images import GREY_WEIGHTS, cut_to, extended_to, fit_images
from necf_jax.ops.likelihood import SATURATED
from necf_jax.ops.postprocessing import postprocess_by
from necf_jax.ops.sharding import arange

LEAST_FREE_SIDE = 16
TRIAL_SIZES = {"batch": 2, "height": 67, "width": 90, "channels": 3}  # Where a graph leaves them free.
LEAST_FLOAT16_SIZE = 64  # A smaller array would not repay the operator that widens it.

Arrays = list[np.ndarray]


@dataclass(frozen=True)
class Options:
    """How a graph is to be traced."""

    shape: tuple[int, ...] | None
    """Height, width and perhaps channels. None leaves them free."""
    batch: int | None
    fourier: Fourier
    float16: bool


@dataclass(frozen=True)
class Graph:
    function: Callable[..., Any]
    inputs: dict[str, jax.ShapeDtypeStruct]
    outputs: tuple[str, ...]
    trial: Callable[[], tuple[Arrays, Arrays]]
    fields: dict[str, Any]
    """For the file's record, beside or in place of the model's."""


def network_graph(model: Model, options: Options, finish: bool) -> Graph:
    """From normalised images to residuals or, to `finish`, to fingerprints."""
    forward, variables = _inference(model, options.float16)
    multiple, channels = forward.multiple, forward.channels
    if options.shape and (
        any(side % multiple for side in options.shape[:2]) or options.shape[2:] not in ((), (channels,))
    ):
        raise InputError(
            f"images of shape {options.shape} do not suit this network. Use {channels} channels and sides "
            f"that are multiples of {multiple}, or pass `graph='fingerprint'`, which takes any."
        )
    sides = options.shape[:2] if options.shape else (f"{multiple}*h", f"{multiple}*w")
    shape = _symbolic(options, *sides, channels, constraints=("h >= 4", "w >= 4"))

    def necf_model(images: Array) -> Array:
        with jax.named_scope("network"):
            residuals = forward(variables, images)
        return postprocess_by(options.fourier, residuals, forward.estimates_k) if finish else residuals

    def trial() -> tuple[Arrays, Arrays]:
        cells = max(4, 64 // multiple)
        images = _trial_photos(shape, h=cells + 1, w=cells + 4)
        exact = _in_float32(model)
        function = exact.fingerprints if finish else exact.residuals
        return [images], [np.asarray(function(exact.variables, images))]

    inputs = {"images": jax.ShapeDtypeStruct(shape, np.float32)}
    fields = {"crop": shape[1], "output": "float32 [batch, height, width], the finished fingerprint"}
    return Graph(
        necf_model, inputs, ("fingerprint" if finish else "residual",), trial, fields if finish else {}
    )


def fingerprint_graph(model: Model, options: Options, mask_saturated: bool) -> Graph:
    """From a photo's stored integers and levels to what an `Extractor` gives."""
    forward, variables = _inference(model, options.float16)
    least = max(LEAST_FREE_SIDE, 4 * forward.multiple)
    sizes = (*options.shape, forward.channels)[:3] if options.shape else ("height", "width", "channels")
    shape = _symbolic(options, *sizes, constraints=(f"height >= {least}", f"width >= {least}"))
    batch, height, width, _ = shape

    def necf_model(pixels: Array, black: Array, white: Array) -> Array:
        values = pixels.astype(jnp.float32)
        images = normalised(values, black, white)
        with jax.named_scope("network"):
            residuals = forward(
                variables, extended_to(_with_channels(images, forward.channels), forward.multiple)
            )
        residuals = cut_to(residuals, height, width) * _varies(values)[:, None, None]
        if mask_saturated:
            residuals = jnp.where(_with_channels(images, 1)[..., 0] < SATURATED, residuals, 0)
        return postprocess_by(options.fourier, residuals, forward.estimates_k)

    def trial() -> tuple[Arrays, Arrays]:
        sides = {name: TRIAL_SIZES[name] + least - LEAST_FREE_SIDE for name in ("height", "width")}
        images = _trial_photos(shape, **sides)
        black = np.arange(60, 60 + 4 * len(images), dtype=np.float32).reshape(-1, 2, 2)
        white = np.full(len(images), 4095, np.float32)
        below = black[:, np.arange(images.shape[1])[:, None] % 2, np.arange(images.shape[2]) % 2, None]
        pixels = np.rint(below + images * (4095 - below))
        images, exact = ((pixels - below) / (4095 - below))[..., :3], _in_float32(model)
        residuals = np.asarray(exact.residuals(exact.variables, images))
        if mask_saturated:
            residuals = residuals * (fit_images(images, 1, 1)[..., 0] < SATURATED)
        expected = ops.postprocess(residuals, estimates_k=forward.estimates_k)
        return [pixels.astype(np.int32), black, white], [np.asarray(expected)]

    inputs = {
        "pixels": jax.ShapeDtypeStruct(shape, np.int32),
        "black": jax.ShapeDtypeStruct((batch, 2, 2), np.float32),
        "white": jax.ShapeDtypeStruct((batch,), np.float32),
    }
    fields = {
        "input": "pixels: int32 [batch, height, width, channels], as stored; black: float32 [batch, 2, 2], "
        "by position in the 2×2 cell; white: float32 [batch]",
        "output": "float32 [batch, height, width], the finished fingerprint",
        "mask_saturated": mask_saturated,
    }
    return Graph(necf_model, inputs, ("fingerprint",), trial, fields)


def score_graph(options: Options) -> Graph:
    """From a fingerprint and its references to the NCC and the PCE that `compare` starts from."""
    sides = options.shape[:2] if options.shape else ("height", "width")
    shape = _symbolic(
        options, *sides, constraints=[f"{side} >= {LEAST_FREE_SIDE}" for side in ("height", "width")]
    )

    def necf_model(fingerprint: Array, references: Array) -> tuple[Array, Array]:
        centred, references = (
            _unit(x - _total(x) / (shape[1] * shape[2])) for x in (fingerprint, references)
        )
        return _total(centred * references)[:, 0, 0], _pce(options.fourier, fingerprint, references)

    def trial() -> tuple[Arrays, Arrays]:
        references = np.random.default_rng(0).normal(0.1, 1, _concrete(shape)).astype(np.float32)
        query = np.roll(references[0], 2, 1) + references.sum(0)
        pces = [aligned_pce(query, one, border_of(query.shape)) for one in references]
        return [query[None], references], [np.asarray(ops.ncc(query, references)), np.array(pces)]

    inputs = {
        "fingerprint": jax.ShapeDtypeStruct((1, *shape[1:]), np.float32),
        "references": jax.ShapeDtypeStruct(shape, np.float32),
    }
    fields = {
        "input": "fingerprint: float32 [1, height, width]; references: float32 [batch, height, width]",
        "output": "ncc and pce: float32 [batch]",
    }
    return Graph(necf_model, inputs, ("ncc", "pce"), trial, fields)


def fits_float16(constant: np.ndarray) -> bool:
    """Whether storing it in float16 saves space and loses nothing, as for a kernel that was rounded."""
    if constant.dtype != np.float32 or constant.size < LEAST_FLOAT16_SIZE:
        return False
    with np.errstate(over="ignore"):
        return np.array_equal(constant.astype(np.float16), constant)


def _inference(model: Model, float16: bool) -> tuple[Forward, Any]:
    """The network in float32, without batch normalisation if that folds, and its weights."""
    network, variables = model.network, model.variables
    if is_built_in(network) and getattr(network, "batch_norm", False):
        network, variables = network.clone(batch_norm=False), folded(variables)
    if float16:
        variables = jax.tree.map(
            lambda x: x.astype(np.float16).astype(x.dtype) if np.ndim(x) > 1 else x, variables
        )
    return Forward.of(network, "float32"), variables


def _in_float32(model: Model) -> Model:
    return Model(Forward.of(model.network, "float32").network, model.variables)


def _symbolic(options: Options, *sizes: int | str, constraints: Any) -> tuple[Any, ...]:
    text = ", ".join(map(str, (options.batch or "batch", *sizes)))
    return tuple(jax.export.symbolic_shape(text, constraints=() if options.shape else constraints))


def _concrete(shape: tuple[Any, ...], **symbols: int) -> list[int]:
    values = TRIAL_SIZES | symbols
    return [math.prod(int(values.get(factor, factor)) for factor in str(size).split("*")) for size in shape]


def _trial_photos(shape: tuple[Any, ...], **symbols: int) -> np.ndarray:
    """Noise on a ramp that ends in saturation."""
    sizes = _concrete(shape, **symbols)
    noise = np.random.default_rng(0).standard_normal(sizes, np.float32) * 0.01
    return np.minimum(noise + np.linspace(0.1, 1.05, sizes[2], dtype=np.float32)[:, None], 1)


def _with_channels(images: Float[Array, "b h w c"], count: int) -> Float[Array, "b h w count"]:
    """`fit_images` for any number of channels. Under three, the first is grey. A fourth is ignored."""
    if images.shape[3] == count:
        return images
    index = jnp.arange(images.shape[3])[:, None]
    colours = (index == np.arange(3)).astype(jnp.float32)
    if count == 1:
        colours = (colours * np.array(GREY_WEIGHTS, np.float32)).sum(1, keepdims=True)
    is_grey = jnp.asarray(images.shape[3]) < 3
    return matmul(images, jnp.where(is_grey, (index == 0).astype(jnp.float32), colours))


def _varies(values: Float[Array, "b h w c"]) -> Float[Array, " b"]:
    """0 for a photo that `is_blank`, and otherwise 1."""
    steps = values[:, 2:] - values[:, :-2], values[:, :2, 2:] - values[:, :2, :-2]
    return jnp.minimum(sum(jnp.abs(step).max((1, 2, 3)) for step in steps), 1)


def _total(x: Float[Array, "b h w"]) -> Float[Array, "b 1 1"]:
    """By rows first, which keeps the digits."""
    return x.sum(2, keepdims=True).sum(1, keepdims=True)


def _unit(x: Float[Array, "b h w"]) -> Float[Array, "b h w"]:
    return x * lax.rsqrt(_total(jnp.square(x)) + 1e-30)


def _pce(fourier: Fourier, fingerprint: Float[Array, "1 h w"], references: Float[Array, "b h w"]) -> Array:
    """`aligned_pce` with its `border_of`, for references of mean 0 and length 1."""
    height, width = fingerprint.shape[1:]
    rows, columns, shifts = jnp.arange(height), jnp.arange(width), np.arange(-PEAK_RADIUS, PEAK_RADIUS + 1)
    quarter, pixels = jnp.minimum(height, width) // 4, 1.0 * height * width
    down, across = (jnp.minimum(x, x[::-1]) >= jnp.minimum(BORDER, quarter) for x in (rows, columns))
    real, imaginary = fourier.forward(references)
    cross = times(fourier.forward(_unit(fingerprint * down[:, None] * across)), (real, -imaginary))
    energy = _total(copies(width) * (jnp.square(cross[0]) + jnp.square(cross[1]))) / pixels
    sideways = [part * copies(width)[:, None] for part in waves(arange(width // 2 + 1), shifts, width)]
    by_column = transposed(times(cross, (sideways[0], sideways[1]), matmul))
    near = times(by_column, waves(arange(height), shifts, height), matmul)[0] / pixels
    inside = (abs(shifts) <= quarter).astype(jnp.float32)
    floor = (energy - _total(jnp.square(near * inside * inside[:, None]))) / (pixels - inside.sum() ** 2)
    peak = near[:, PEAK_RADIUS, PEAK_RADIUS]
    return peak * jnp.abs(peak) / jnp.maximum(floor[:, 0, 0], 1e-18)
