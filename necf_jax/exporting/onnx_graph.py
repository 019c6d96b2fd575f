"""A traced network as an ONNX graph, in which the trace's symbolic sizes stay dynamic.

Translating the trace, not each architecture, keeps the graph equal to what JAX runs.
"""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from string import ascii_lowercase
from typing import Any

import numpy as np
import onnx
from jax.extend.core import ClosedJaxpr, Literal
from onnx import helper, numpy_helper

from necf_jax import __version__
from necf_jax.errors import InputError

OPSET = 18
IR_VERSION = 8

Equation = Any  # A `JaxprEqn`, whose annotations do not say that its variables are arrays.

_DIRECT = {
    "abs": "Abs", "add": "Add", "div": "Div", "exp": "Exp", "ge": "GreaterOrEqual", "gt": "Greater",
    "le": "LessOrEqual", "log": "Log", "logistic": "Sigmoid", "lt": "Less", "max": "Max", "min": "Min",
    "mul": "Mul", "neg": "Neg", "pow": "Pow", "sign": "Sign", "sqrt": "Sqrt", "sub": "Sub", "tanh": "Tanh",
    "and": "And", "cos": "Cos", "eq": "Equal", "erf": "Erf", "not": "Not", "or": "Or", "sin": "Sin",
}  # fmt: skip
_TRANSPARENT = {"necf_cpu_barrier", "optimization_barrier", "stop_gradient", "copy"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_COMPLEX = {"fft", "real", "imag", "complex"}  # A complex array has a last axis of its two parts.
_REDUCTIONS = {"reduce_sum": "ReduceSum", "reduce_max": "ReduceMax", "reduce_min": "ReduceMin"}
_SIZE_OPERATORS = {ast.Add: "Add", ast.Sub: "Sub", ast.Mult: "Mul"}
_SIZE_FUNCTIONS = {"floordiv": "Div", "mod": "Mod", "min": "Min", "max": "Max"}


def to_onnx(traced: ClosedJaxpr, multiple: int, output: str, metadata: Mapping[str, str]) -> bytes:
    """`traced` takes images of shape (batch, multiple·h, multiple·w, channels), or of a fixed size."""
    graph = _Graph(multiple)
    (result,) = graph.translate(traced, ["images"])
    nodes, needed = [helper.make_node("Identity", [result], [output])], {result}
    for node in reversed(graph.nodes):
        if node.output[0] in needed:
            nodes.append(node)
            needed.update(node.input)
    *sizes, channels = traced.in_avals[0].shape
    sides = [
        n if isinstance(n, int) else name for n, name in zip(sizes, ("batch", "height", "width"), strict=True)
    ]
    body = helper.make_graph(
        nodes[::-1],
        "necf_model",
        [helper.make_tensor_value_info("images", onnx.TensorProto.FLOAT, [*sides, channels])],
        [helper.make_tensor_value_info(output, onnx.TensorProto.FLOAT, sides)],
        [numpy_helper.from_array(value, name) for name, value in graph.constants.items() if name in needed],
    )
    model = helper.make_model(
        body,
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="necf_jax",
        producer_version=__version__,
    )
    helper.set_model_props(model, dict(metadata))
    onnx.checker.check_model(model)
    return bytes(model.SerializeToString())


class _Graph:
    def __init__(self, multiple: int) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, np.ndarray] = {}
        self._sizes: dict[str, str] = {}
        for axis, (name, factor) in enumerate((("batch", 1), ("h", multiple), ("w", multiple))):
            side = self.node("Shape", "images", start=axis, end=axis + 1)
            self._sizes[name] = self.node("Div", side, self.sizes([factor]))

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{kind.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def constant(self, value: Any, dtype: Any = None) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants[name] = np.asarray(value, dtype)
        return name

    def sizes(self, sizes: Iterable[Any]) -> str:
        """A vector of sizes, each a number or an expression in the input's symbolic sizes."""
        sizes = list(sizes)
        if all(isinstance(size, int | np.integer) for size in sizes):
            return self.constant(sizes, np.int64)
        return self.node("Concat", *(self._size(ast.parse(str(s), mode="eval").body) for s in sizes), axis=0)

    def _size(self, term: ast.expr) -> str:
        text = ast.unparse(term)
        if text not in self._sizes:
            match term:
                case ast.BinOp(left, operator, right):
                    name = self.node(_SIZE_OPERATORS[type(operator)], self._size(left), self._size(right))
                case ast.UnaryOp(ast.USub(), operand):
                    name = self.node("Neg", self._size(operand))
                case ast.Call(ast.Name(function), arguments):
                    name = self.node(_SIZE_FUNCTIONS[function], *map(self._size, arguments))
                case _:
                    name = self.sizes([int(text)])
            self._sizes[text] = name
        return self._sizes[text]

    def translate(self, closed: ClosedJaxpr, arguments: Sequence[str]) -> list[str]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.constvars, map(self.constant, closed.consts), strict=True))
        names.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Any) -> str:
            literal = isinstance(variable, Literal)
            return self.constant(variable.val, variable.aval.dtype) if literal else names[variable]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(variable) for variable in equation.invars])
            names.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _equation(self, equation: Equation, inputs: list[str]) -> list[str]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.translate(params.get("jaxpr") or params["call_jaxpr"], inputs)
        for dtype in (variable.aval.dtype.name for variable in (*equation.invars, *equation.outvars)):
            if dtype == "bfloat16" or (dtype.startswith("complex") and name not in _COMPLEX):
                raise _unsupported(f"{name} in {dtype}")
        if name in _TRANSPARENT:
            return inputs
        if name in _DIRECT:
            return [self.node(_DIRECT[name], *inputs)]
        if name in _REDUCTIONS:
            return [self.node(_REDUCTIONS[name], inputs[0], self.sizes(params["axes"]), keepdims=0)]
        if name == "unstack":
            places = (self.constant(place, np.int64) for place in range(len(equation.outvars)))
            return [self.node("Gather", *inputs, place, axis=params["axis"]) for place in places]
        if name not in _RULES:
            raise _unsupported(name)
        return [_RULES[name](self, equation, *inputs)]


def _unsupported(operation: str) -> InputError:
    return InputError(f"this network uses {operation}, which has no ONNX form here. Export it as stablehlo.")


def _convolution(graph: _Graph, equation: Equation, x: str, kernel: str) -> str:
    params = equation.params
    before, after = zip(*params["padding"], strict=True)
    if set(params["lhs_dilation"]) != {1} or params["batch_group_count"] != 1:
        raise _unsupported("a transposed convolution")
    if not all(isinstance(side, int | np.integer) and side >= 0 for side in (*before, *after)):
        raise _unsupported("a convolution whose padding is negative or depends on the size")
    images, weights, result = params["dimension_numbers"]
    y = graph.node(
        "Conv",
        graph.node("Transpose", x, perm=images),
        graph.node("Transpose", kernel, perm=weights),
        pads=(*before, *after),
        strides=params["window_strides"],
        dilations=params["rhs_dilation"],
        group=params["feature_group_count"],
    )
    return graph.node("Transpose", y, perm=np.argsort(result).tolist())


def _dot_general(graph: _Graph, equation: Equation, a: str, b: str) -> str:
    summed, batch = equation.params["dimension_numbers"]
    left = ascii_lowercase[: equation.invars[0].aval.ndim]
    shared = {j: left[i] for i, j in (*zip(*summed, strict=True), *zip(*batch, strict=True))}
    right = "".join(shared.get(j, ascii_lowercase[-1 - j]) for j in range(equation.invars[1].aval.ndim))
    result = [left[i] for i in batch[0]] + [
        letter for letter in left + right if letter not in shared.values()
    ]
    return graph.node("Einsum", a, b, equation=f"{left},{right}->{''.join(result)}")


def _fft(graph: _Graph, equation: Equation, x: str) -> str:
    """`rfft2` and `irfft2`."""
    kind, lengths = equation.params["fft_type"].name, equation.params["fft_lengths"]
    if kind not in ("RFFT", "IRFFT") or len(lengths) != 2 or not all(isinstance(n, int) for n in lengths):
        raise _unsupported("an FFT other than rfft2 or irfft2 of a fixed size")
    last, width = equation.outvars[0].aval.ndim - 1, lengths[1]
    if kind == "RFFT":
        rows = graph.node("DFT", graph.node("Unsqueeze", x, graph.sizes([-1])), axis=last, onesided=1)
        return graph.node("DFT", rows, axis=last - 1)
    # Each column of the half that is missing adds the same to the real part as its mirror image does.
    copies = np.where(2 * np.arange(width // 2 + 1) % width == 0, 1, 2)[:, None]
    half = graph.node(
        "Mul", graph.node("DFT", x, axis=last - 1, inverse=1), graph.constant(copies, np.float32)
    )
    whole = graph.node("Pad", half, graph.sizes([0, width - len(copies)]), "", graph.sizes([last]))
    return _complex_part(0)(graph, equation, graph.node("DFT", whole, axis=last, inverse=1))


def _complex_part(index: int) -> Callable[..., str]:
    return lambda graph, _, x: graph.node("Gather", x, graph.constant(index, np.int64), axis=-1)


def _select(graph: _Graph, equation: Equation, which: str, *cases: str) -> str:
    if equation.invars[0].aval.dtype != bool:
        raise _unsupported("a choice by an index")
    return graph.node("Where", which, cases[1], cases[0])


def _reshape(graph: _Graph, equation: Equation, x: str) -> str:
    if equation.primitive.name == "reshape" and equation.params["dimensions"]:
        x = graph.node("Transpose", x, perm=equation.params["dimensions"])
    return graph.node("Reshape", x, graph.sizes(equation.outvars[0].aval.shape))


def _broadcast(graph: _Graph, equation: Equation, x: str) -> str:
    shape = equation.outvars[0].aval.shape
    kept = dict(zip(equation.params["broadcast_dimensions"], equation.invars[0].aval.shape, strict=True))
    x = graph.node("Reshape", x, graph.sizes(kept.get(axis, 1) for axis in range(len(shape))))
    return graph.node("Expand", x, graph.sizes(shape))


def _iota(graph: _Graph, equation: Equation) -> str:
    shape, axis = equation.outvars[0].aval.shape, equation.params["dimension"]
    start, stop, step = (graph.node("Squeeze", graph.sizes([n])) for n in (0, shape[axis], 1))
    along = graph.sizes(size if index == axis else 1 for index, size in enumerate(shape))
    line = graph.node("Reshape", graph.node("Range", start, stop, step), along)
    return _cast(graph, equation, graph.node("Expand", line, graph.sizes(shape)))


def _slice(graph: _Graph, equation: Equation, x: str) -> str:
    starts, ends, strides = (equation.params[key] for key in ("start_indices", "limit_indices", "strides"))
    bounds = (starts, ends, range(len(starts)), strides or [1] * len(starts))
    return graph.node("Slice", x, *map(graph.sizes, bounds))


def _starts(graph: _Graph, indices: Sequence[str]) -> str:
    each = (graph.node("Cast", index, to=onnx.TensorProto.INT64) for index in indices)
    return graph.node("Concat", *(graph.node("Reshape", index, graph.sizes([1])) for index in each), axis=0)


def _dynamic_slice(graph: _Graph, equation: Equation, x: str, *indices: str) -> str:
    starts = _starts(graph, indices)
    ends = graph.node("Add", starts, graph.sizes(equation.params["slice_sizes"]))
    return graph.node("Slice", x, starts, ends)


def _gather(graph: _Graph, equation: Equation, x: str, index: str) -> str:
    """With symbolic sizes, JAX writes plain indexing as a gather of one slice."""
    axes = equation.params["dimension_numbers"].start_index_map
    if equation.invars[1].aval.shape != (len(axes),):
        raise _unsupported("indexing by an array")
    starts = graph.node("Cast", index, to=onnx.TensorProto.INT64)
    ends = graph.node("Add", starts, graph.sizes(equation.params["slice_sizes"][axis] for axis in axes))
    return _reshape(graph, equation, graph.node("Slice", x, starts, ends, graph.sizes(axes)))


def _update_slice(graph: _Graph, equation: Equation, x: str, update: str, *indices: str) -> str:
    before, shape = _starts(graph, indices), graph.node("Shape", update)
    after = graph.node("Sub", graph.node("Shape", x), graph.node("Add", before, shape))
    pads = graph.node("Concat", before, after, axis=0)
    covered = graph.node("Pad", graph.node("Expand", graph.constant(1, np.float32), shape), pads)
    return graph.node(
        "Where", graph.node("Cast", covered, to=onnx.TensorProto.BOOL), graph.node("Pad", update, pads), x
    )


def _reverse(graph: _Graph, equation: Equation, x: str) -> str:
    axes = equation.params["dimensions"]
    bounds = ([-1] * len(axes), [-(2**62)] * len(axes), axes, [-1] * len(axes))
    return graph.node("Slice", x, *map(graph.sizes, bounds))


def _pad(graph: _Graph, equation: Equation, x: str, value: str) -> str:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    if any(between):
        raise _unsupported("padding between values")
    return graph.node("Pad", x, graph.sizes([*before, *after]), value)


def _cast(graph: _Graph, equation: Equation, x: str) -> str:
    return graph.node("Cast", x, to=helper.np_dtype_to_tensor_dtype(equation.outvars[0].aval.dtype))


def _size_as_value(graph: _Graph, equation: Equation) -> str:
    return _cast(graph, equation, graph.node("Squeeze", graph.sizes([equation.params["dim"]])))


def _stack(graph: _Graph, equation: Equation, *xs: str) -> str:
    axis = equation.params.get("axis", -1)
    return graph.node("Concat", *(graph.node("Unsqueeze", x, graph.sizes([axis])) for x in xs), axis=axis)


_RULES: dict[str, Callable[..., str]] = {
    "broadcast_in_dim": _broadcast,
    "complex": _stack,
    "concatenate": lambda graph, eq, *xs: graph.node("Concat", *xs, axis=eq.params["dimension"]),
    "conv_general_dilated": _convolution,
    "convert_element_type": _cast,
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
    "reshape": _reshape,
    "rev": _reverse,
    "rsqrt": lambda graph, eq, x: graph.node("Reciprocal", graph.node("Sqrt", x)),
    "real": _complex_part(0),
    "select_n": _select,
    "slice": _slice,
    "square": lambda graph, eq, x: graph.node("Mul", x, x),
    "squeeze": _reshape,
    "stack": _stack,
    "transpose": lambda graph, eq, x: graph.node("Transpose", x, perm=eq.params["permutation"]),
}
