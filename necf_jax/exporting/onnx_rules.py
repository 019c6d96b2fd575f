"""The ONNX operators for each primitive of a JAX trace.

Translating the trace, not each architecture, keeps the graph equal to what JAX runs. jax2onnx does the same,
but needs an older Orbax than this package does.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from string import ascii_lowercase
from typing import Any

import jax
import numpy as np
import onnx
from jax.extend.core import ClosedJaxpr, Literal
from onnx import helper

from necf_jax.errors import InputError
from necf_jax.exporting.onnx_graph import OnnxGraph
from necf_jax.ops.fourier import copies

Equation = Any  # A `JaxprEqn`, whose annotations do not say that its variables are arrays.

_DIRECT = {
    "abs": "Abs", "add": "Add", "div": "Div", "exp": "Exp", "ge": "GreaterOrEqual", "gt": "Greater",
    "le": "LessOrEqual", "log": "Log", "logistic": "Sigmoid", "lt": "Less", "max": "Max", "min": "Min",
    "mul": "Mul", "neg": "Neg", "pow": "Pow", "sign": "Sign", "sqrt": "Sqrt", "sub": "Sub", "tanh": "Tanh",
    "and": "And", "cos": "Cos", "eq": "Equal", "erf": "Erf", "not": "Not", "or": "Or", "sin": "Sin",
    "ceil": "Ceil", "floor": "Floor",
}  # fmt: skip
_TRANSPARENT = {"necf_cpu_barrier", "optimization_barrier", "stop_gradient", "copy", "name"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_COMPLEX = {"fft", "real", "imag", "complex"}  # A complex array has a last axis of its two parts.
_REDUCTIONS = {"reduce_sum": "ReduceSum", "reduce_max": "ReduceMax", "reduce_min": "ReduceMin"}


def to_onnx(
    traced: ClosedJaxpr, inputs: Sequence[str], outputs: Sequence[str], record: str, float16: bool = False
) -> bytes:
    """The file for a trace whose arguments and results have these names."""
    graph = OnnxGraph(dict(zip(inputs, traced.in_avals, strict=True)))
    results = zip(_translate(graph, traced, inputs), traced.out_avals, strict=True)
    return graph.serialised(dict(zip(outputs, results, strict=True)), record, float16)


def _translate(graph: OnnxGraph, traced: ClosedJaxpr, arguments: Sequence[str]) -> list[str]:
    """Add the trace to the graph, and return the names of its results."""
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    names = dict(zip(jaxpr.constvars, map(graph.constant, consts), strict=True))
    names.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> str:
        literal = isinstance(variable, Literal)
        return graph.constant(variable.val, variable.aval.dtype) if literal else names[variable]

    for equation in jaxpr.eqns:
        results = _equation(graph, equation, [read(variable) for variable in equation.invars])
        names.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _equation(graph: OnnxGraph, equation: Equation, inputs: list[str]) -> list[str]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _translate(graph, params.get("jaxpr") or params["call_jaxpr"], inputs)
    for dtype in (variable.aval.dtype.name for variable in (*equation.invars, *equation.outvars)):
        if dtype == "bfloat16" or (dtype.startswith("complex") and name not in _COMPLEX):
            raise _unsupported(f"{name} in {dtype}")
    if name in _TRANSPARENT:
        return inputs
    if name in _DIRECT:
        return [graph.node(_DIRECT[name], *inputs)]
    if name in _REDUCTIONS:
        axes = graph.sizes(params["axes"])
        return [graph.node(_REDUCTIONS[name], inputs[0], axes, keepdims=0, noop_with_empty_axes=1)]
    if name == "unstack":
        places = (graph.constant(place, np.int64) for place in range(len(equation.outvars)))
        return [graph.node("Gather", *inputs, place, axis=params["axis"]) for place in places]
    if name == "split":
        spans = pairwise(accumulate(params["sizes"], initial=0))
        return [
            graph.node("Slice", *inputs, *(graph.sizes([n]) for n in (*span, params["axis"])))
            for span in spans
        ]
    if name not in _RULES:
        raise _unsupported(name)
    return [_RULES[name](graph, equation, *inputs)]


def _unsupported(operation: str) -> InputError:
    return InputError(f"this network uses {operation}, which has no ONNX form here. Export it as stablehlo.")


def _transposed(graph: OnnxGraph, x: str, order: Sequence[int]) -> str:
    return x if list(order) == sorted(order) else graph.node("Transpose", x, perm=list(map(int, order)))


def _padded(graph: OnnxGraph, x: str, padding: Sequence[Sequence[Any]], *value: str) -> str:
    """Each axis, by so much before and after. A negative amount cuts."""
    if all(amount == 0 for pair in padding for amount in pair):
        return x
    before, after = zip(*padding, strict=True)
    return graph.node("Pad", x, graph.sizes([*before, *after]), *value)


def _convolution(graph: OnnxGraph, equation: Equation, x: str, kernel: str) -> str:
    params = equation.params
    images, weights, result = params["dimension_numbers"]
    padding, strides, groups = params["padding"], params["window_strides"], params["feature_group_count"]
    is_transposed = set(params["lhs_dilation"]) != {1}
    if params["batch_group_count"] != 1 or (is_transposed and set(strides) != {1}):
        raise _unsupported("a convolution that groups the batch, or both dilates its input and strides")
    x, kernel = _transposed(graph, x, images), _transposed(graph, kernel, weights)
    convolve = partial(graph.node, dilations=params["rhs_dilation"], group=groups)
    unpadded = [(0, 0)] * 2  # The batch and the channels.
    if is_transposed:
        # ONNX's kernel is mirrored, and has each group's inputs first. Its result has the widest padding.
        outputs, inputs, *window = (equation.invars[1].aval.shape[axis] for axis in weights)
        kernel = graph.node("Reshape", kernel, graph.sizes([groups, outputs // groups, inputs, -1]))
        kernel = _transposed(graph, _reversed(graph, kernel, [3]), [0, 2, 1, 3])
        kernel = graph.node("Reshape", kernel, graph.sizes([groups * inputs, -1, *window]))
        reach = [(size - 1) * step for size, step in zip(window, params["rhs_dilation"], strict=True)]
        rest = [(before - n, after - n) for (before, after), n in zip(padding, reach, strict=True)]
        y = _padded(
            graph, convolve("ConvTranspose", x, kernel, strides=params["lhs_dilation"]), unpadded + rest
        )
    elif all(isinstance(amount, int | np.integer) and amount >= 0 for pair in padding for amount in pair):
        y = convolve("Conv", x, kernel, strides=strides, pads=np.transpose(padding).ravel().tolist())
    else:
        y = convolve("Conv", _padded(graph, x, [*unpadded, *padding]), kernel, strides=strides)
    return _transposed(graph, y, np.argsort(result).tolist())


def _pool(kind: str, graph: OnnxGraph, equation: Equation, x: str) -> str:
    """ONNX pools the axes after the first two, so the others become the batch and the channels."""
    params, shape, result = equation.params, equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    window, strides = params["window_dimensions"], params["window_strides"]
    if {*params["base_dilation"], *params["window_dilation"]} != {1}:
        raise _unsupported("dilated pooling")
    if not all(isinstance(n, int | np.integer) for n in window):
        whole = [axis for axis, size in enumerate(window) if size != 1]
        if any(window[axis] != shape[axis] or result[axis] != 1 for axis in whole):
            raise _unsupported("pooling by a window that grows with the image")
        return graph.node(_REDUCTIONS[f"reduce_{kind}"], x, graph.sizes(whole))
    x = graph.node("Neg", x) if kind == "min" else x
    x = _padded(graph, x, params["padding"], graph.constant(0 if kind == "sum" else -np.inf, np.float32))
    if pooled := [axis for axis in range(len(shape)) if (window[axis], strides[axis]) != (1, 1)]:
        others = [axis for axis in range(len(shape)) if axis not in pooled]
        sides = [shape[axis] + sum(params["padding"][axis]) for axis in pooled]
        channels = result[others[-1]] if others else 1
        x = graph.node("Reshape", _transposed(graph, x, others + pooled), graph.sizes([-1, channels, *sides]))
        sizes = {"kernel_shape": [window[n] for n in pooled], "strides": [strides[n] for n in pooled]}
        x = graph.node("AveragePool" if kind == "sum" else "MaxPool", x, **sizes)
        x = graph.node("Reshape", x, graph.sizes(result[axis] for axis in others + pooled))
        x = _transposed(graph, x, np.argsort(others + pooled).tolist())
    factor = {"sum": math.prod(window), "min": -1}.get(kind)
    return graph.node("Mul", x, graph.constant(factor, np.float32)) if factor else x


def _dot_general(graph: OnnxGraph, equation: Equation, a: str, b: str) -> str:
    summed, batch = equation.params["dimension_numbers"]
    left = ascii_lowercase[: equation.invars[0].aval.ndim]
    shared = {j: left[i] for i, j in (*zip(*summed, strict=True), *zip(*batch, strict=True))}
    right = "".join(shared.get(j, ascii_lowercase[-1 - j]) for j in range(equation.invars[1].aval.ndim))
    result = [left[i] for i in batch[0]] + [
        letter for letter in left + right if letter not in shared.values()
    ]
    return graph.node("Einsum", a, b, equation=f"{left},{right}->{''.join(result)}")


def _fft(graph: OnnxGraph, equation: Equation, x: str) -> str:
    """`rfft2` and `irfft2`."""
    kind, lengths = equation.params["fft_type"].name, equation.params["fft_lengths"]
    if kind not in ("RFFT", "IRFFT") or len(lengths) != 2:
        raise _unsupported("an FFT other than rfft2 or irfft2")
    last, width = equation.outvars[0].aval.ndim - 1, lengths[1]
    if kind == "RFFT":
        rows = graph.node("DFT", graph.node("Unsqueeze", x, graph.sizes([-1])), axis=last, onesided=1)
        return graph.node("DFT", rows, axis=last - 1)
    # Each column of the half that is missing adds the same to the real part as its mirror image does.
    (factors,) = _translate(graph, jax.make_jaxpr(lambda: copies(width)[:, None])(), [])
    half = graph.node("Mul", graph.node("DFT", x, axis=last - 1, inverse=1), factors)
    whole = _padded(graph, half, [(0, 0)] * last + [(0, width - width // 2 - 1), (0, 0)])
    return _complex_part(0)(graph, equation, graph.node("DFT", whole, axis=last, inverse=1))


def _complex_part(index: int) -> Callable[..., str]:
    return lambda graph, _, x: graph.node("Gather", x, graph.constant(index, np.int64), axis=-1)


def _select(graph: OnnxGraph, equation: Equation, which: str, *cases: str) -> str:
    if equation.invars[0].aval.dtype != bool:
        raise _unsupported("a choice by an index")
    if equation.outvars[0].aval.dtype == bool:  # onnxruntime's Where takes no booleans.
        otherwise = graph.node("And", graph.node("Not", which), cases[0])
        return graph.node("Or", graph.node("And", which, cases[1]), otherwise)
    return graph.node("Where", which, cases[1], cases[0])


def _reshape(graph: OnnxGraph, equation: Equation, x: str) -> str:
    if equation.primitive.name == "reshape" and equation.params["dimensions"]:
        x = graph.node("Transpose", x, perm=equation.params["dimensions"])
    return graph.node("Reshape", x, graph.sizes(equation.outvars[0].aval.shape))


def _broadcast(graph: OnnxGraph, equation: Equation, x: str) -> str:
    shape = equation.outvars[0].aval.shape
    kept = dict(zip(equation.params["broadcast_dimensions"], equation.invars[0].aval.shape, strict=True))
    x = graph.node("Reshape", x, graph.sizes(kept.get(axis, 1) for axis in range(len(shape))))
    return graph.node("Expand", x, graph.sizes(shape))


def _iota(graph: OnnxGraph, equation: Equation) -> str:
    shape, axis = equation.outvars[0].aval.shape, equation.params["dimension"]
    start, stop, step = (graph.node("Squeeze", graph.sizes([n])) for n in (0, shape[axis], 1))
    along = graph.sizes(size if index == axis else 1 for index, size in enumerate(shape))
    line = graph.node("Reshape", graph.node("Range", start, stop, step), along)
    return _cast(graph, equation, graph.node("Expand", line, graph.sizes(shape)))


def _slice(graph: OnnxGraph, equation: Equation, x: str) -> str:
    starts, ends, strides = (equation.params[key] for key in ("start_indices", "limit_indices", "strides"))
    bounds = (starts, ends, range(len(starts)), strides or [1] * len(starts))
    return graph.node("Slice", x, *map(graph.sizes, bounds))


def _starts(graph: OnnxGraph, indices: Sequence[str]) -> str:
    each = (graph.node("Cast", index, to=onnx.TensorProto.INT64) for index in indices)
    return graph.node("Concat", *(graph.node("Reshape", index, graph.sizes([1])) for index in each), axis=0)


def _dynamic_slice(graph: OnnxGraph, equation: Equation, x: str, *indices: str) -> str:
    shape, sizes = equation.invars[0].aval.shape, equation.params["slice_sizes"]
    starts = _inside(graph, _starts(graph, indices), [a - b for a, b in zip(shape, sizes, strict=True)])
    return graph.node("Slice", x, starts, graph.node("Add", starts, graph.sizes(sizes)))


def _inside(graph: OnnxGraph, index: str, last: Sequence[Any]) -> str:
    """JAX moves a slice that would reach outside its array."""
    index = graph.node("Cast", index, to=onnx.TensorProto.INT64)
    return graph.node("Max", graph.node("Min", index, graph.sizes(last)), graph.sizes([0]))


def _gather(graph: OnnxGraph, equation: Equation, x: str, index: str) -> str:
    """One slice, as which JAX writes plain indexing of symbolic sizes, or else indexing by arrays."""
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    shape, axes = equation.invars[0].aval.shape, list(numbers.start_index_map)
    others = [axis for axis in range(len(shape)) if axis not in axes]
    if any(sizes[axis] != shape[axis] for axis in others):
        bounds = [0] * len(others), [sizes[axis] for axis in others], others
        x = graph.node("Slice", x, *map(graph.sizes, bounds))
    starts = _inside(graph, index, [shape[axis] - sizes[axis] for axis in axes])
    if equation.invars[1].aval.ndim == 1:
        ends = graph.node("Add", starts, graph.sizes(sizes[axis] for axis in axes))
        x = graph.node("Slice", x, starts, ends, graph.sizes(axes)) if axes else x
        return _reshape(graph, equation, x)
    if numbers.operand_batching_dims or any(sizes[axis] != 1 for axis in axes):
        raise _unsupported("indexing by an array that differs along the batch, or that takes slices")
    x = _transposed(graph, x, axes + others)
    result = equation.outvars[0].aval.shape
    order = [axis for axis in range(len(result)) if axis not in numbers.offset_dims] + [*numbers.offset_dims]
    x = graph.node("Reshape", graph.node("GatherND", x, starts), graph.sizes(result[axis] for axis in order))
    return _transposed(graph, x, np.argsort(order).tolist())


def _update_slice(graph: OnnxGraph, equation: Equation, x: str, update: str, *indices: str) -> str:
    before, shape = _starts(graph, indices), graph.node("Shape", update)
    after = graph.node("Sub", graph.node("Shape", x), graph.node("Add", before, shape))
    pads = graph.node("Concat", before, after, axis=0)
    covered = graph.node("Pad", graph.node("Expand", graph.constant(1, np.float32), shape), pads)
    return graph.node(
        "Where", graph.node("Cast", covered, to=onnx.TensorProto.BOOL), graph.node("Pad", update, pads), x
    )


def _reversed(graph: OnnxGraph, x: str, axes: Sequence[int]) -> str:
    bounds = ([-1] * len(axes), [-(2**62)] * len(axes), axes, [-1] * len(axes))
    return graph.node("Slice", x, *map(graph.sizes, bounds))


def _pad(graph: OnnxGraph, equation: Equation, x: str, value: str) -> str:
    if any(between for *_, between in equation.params["padding_config"]):
        raise _unsupported("padding between values")
    return _padded(graph, x, [ends for *ends, _ in equation.params["padding_config"]], value)


def _cast(graph: OnnxGraph, equation: Equation, x: str) -> str:
    return graph.node("Cast", x, to=helper.np_dtype_to_tensor_dtype(equation.outvars[0].aval.dtype))


def _size_as_value(graph: OnnxGraph, equation: Equation) -> str:
    return _cast(graph, equation, graph.node("Squeeze", graph.sizes([equation.params["dim"]])))


def _concatenate(graph: OnnxGraph, equation: Equation, *xs: str) -> str:
    """Without the empty parts that `jnp.pad` makes, since ONNX's Reshape takes 0 for the size as it was."""
    parts = (x for x, variable in zip(xs, equation.invars, strict=True) if 0 not in variable.aval.shape)
    return graph.node("Concat", *parts, axis=equation.params["dimension"])


def _stack(graph: OnnxGraph, equation: Equation, *xs: str) -> str:
    axis = equation.params.get("axis", -1)
    return graph.node("Concat", *(graph.node("Unsqueeze", x, graph.sizes([axis])) for x in xs), axis=axis)


_RULES: dict[str, Callable[..., str]] = {
    "broadcast_in_dim": _broadcast,
    "clamp": lambda graph, eq, low, x, high: graph.node("Min", graph.node("Max", x, low), high),
    "complex": _stack,
    "concatenate": _concatenate,
    "conv_general_dilated": _convolution,
    "convert_element_type": _cast,
    "cumsum": lambda graph, eq, x: graph.node(
        "CumSum", x, graph.constant(eq.params["axis"], np.int64), reverse=eq.params["reverse"]
    ),
    "dim_as_value": _size_as_value,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "erfc": lambda graph, eq, x: graph.node("Sub", graph.constant(1, np.float32), graph.node("Erf", x)),
    "expm1": lambda graph, eq, x: graph.node("Sub", graph.node("Exp", x), graph.constant(1, np.float32)),
    "fft": _fft,
    "gather": _gather,
    "imag": _complex_part(1),
    "integer_pow": lambda graph, eq, x: graph.node("Pow", x, graph.constant(eq.params["y"], np.float32)),
    "iota": _iota,
    "log1p": lambda graph, eq, x: graph.node("Log", graph.node("Add", x, graph.constant(1, np.float32))),
    "ne": lambda graph, eq, a, b: graph.node("Not", graph.node("Equal", a, b)),
    "pad": _pad,
    **{f"reduce_window_{kind}": partial(_pool, kind) for kind in ("sum", "max", "min")},
    "rem": lambda graph, eq, a, b: graph.node("Mod", a, b, fmod=1),
    "reshape": _reshape,
    "rev": lambda graph, eq, x: _reversed(graph, x, eq.params["dimensions"]),
    "rsqrt": lambda graph, eq, x: graph.node("Reciprocal", graph.node("Sqrt", x)),
    "real": _complex_part(0),
    "select_n": _select,
    "slice": _slice,
    "square": lambda graph, eq, x: graph.node("Mul", x, x),
    "squeeze": _reshape,
    "stack": _stack,
    "tile": lambda graph, eq, x: graph.node("Tile", x, graph.sizes(eq.params["reps"])),
    "transpose": lambda graph, eq, x: graph.node("Transpose", x, perm=eq.params["permutation"]),
}
