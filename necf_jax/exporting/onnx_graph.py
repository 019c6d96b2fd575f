"""An ONNX graph under construction, in which a trace's symbolic sizes stay dynamic."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from necf_jax import __version__
from necf_jax.exporting.graphs import fits_float16

OPSET = 18
IR_VERSION = 8

_SIZE_OPERATORS = {ast.Add: "Add", ast.Sub: "Sub", ast.Mult: "Mul", ast.Pow: "Pow"}
_SIZE_FUNCTIONS = {"mod": "Mod", "min": "Min", "max": "Max"}
_AXIS_NAMES = {"h": "height", "w": "width"}


class OnnxGraph:
    def __init__(self, inputs: Mapping[str, Any]) -> None:
        """Each input has a `shape` and a `dtype`. A size is a number, a symbol, or their product."""
        self._inputs = inputs
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[str, np.ndarray] = {}
        self._sizes: dict[str, str] = {}
        for name, array in inputs.items():
            for axis, size in enumerate(array.shape):
                factor, _, symbol = str(size).rpartition("*")
                if not symbol.isdigit() and symbol not in self._sizes:
                    side = self.node("Shape", name, start=axis, end=axis + 1)
                    self._sizes[symbol] = self.node("Div", side, self.sizes([int(factor or 1)]))

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{kind.lower()}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def constant(self, value: Any, dtype: Any = None) -> str:
        name = f"constant_{len(self._constants)}"
        self._constants[name] = np.asarray(value, dtype)
        return name

    def sizes(self, sizes: Iterable[Any]) -> str:
        """A vector of sizes, each a number or an expression in the inputs' symbolic sizes."""
        sizes = list(sizes)
        if all(isinstance(size, int | np.integer) for size in sizes):
            return self.constant(sizes, np.int64)
        terms = (ast.parse(str(size).replace("^", "**"), mode="eval").body for size in sizes)
        return self.node("Concat", *map(self._size, terms), axis=0)

    def _size(self, term: ast.expr) -> str:
        text = ast.unparse(term)
        if text not in self._sizes:
            match term:
                case ast.BinOp(left, operator, right):
                    name = self.node(_SIZE_OPERATORS[type(operator)], self._size(left), self._size(right))
                case ast.UnaryOp(ast.USub(), operand):
                    name = self.node("Neg", self._size(operand))
                case ast.Call(ast.Name("floordiv"), arguments):  # ONNX's Div rounds towards zero.
                    a, b = map(self._size, arguments)
                    name = self.node("Div", self.node("Sub", a, self.node("Mod", a, b)), b)
                case ast.Call(ast.Name(function), arguments):
                    name = self.node(_SIZE_FUNCTIONS[function], *map(self._size, arguments))
                case _:
                    name = self.sizes([int(text)])
            self._sizes[text] = name
        return self._sizes[text]

    def serialised(self, outputs: Mapping[str, tuple[str, Any]], record: str, float16: bool) -> bytes:
        """The file. Each output is the name of its value here, with its `shape` and `dtype`."""
        nodes = [helper.make_node("Identity", [value], [name]) for name, (value, _) in outputs.items()]
        needed, tensors = {value for value, _ in outputs.values()}, []
        for node in reversed(self._nodes):
            if node.output[0] in needed:
                nodes.append(node)
                needed.update(node.input)
        for name, value in self._constants.items():
            if name in needed and float16 and fits_float16(value):
                tensors.append(numpy_helper.from_array(value.astype(np.float16), f"{name}_float16"))
                nodes.append(helper.make_node("Cast", [tensors[-1].name], [name], to=onnx.TensorProto.FLOAT))
            elif name in needed:
                tensors.append(numpy_helper.from_array(value, name))
        inputs = [_described(name, array) for name, array in self._inputs.items()]
        results = [_described(name, array) for name, (_, array) in outputs.items()]
        model = helper.make_model(
            helper.make_graph(nodes[::-1], "necf_model", inputs, results, tensors),
            ir_version=IR_VERSION,
            opset_imports=[helper.make_opsetid("", OPSET)],
            producer_name="necf_jax",
            producer_version=__version__,
        )
        helper.set_model_props(model, {"necf": record})
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())


def _described(name: str, array: Any) -> onnx.ValueInfoProto:
    symbols = (size if isinstance(size, int) else str(size).rpartition("*")[2] for size in array.shape)
    shape = [_AXIS_NAMES.get(str(symbol), symbol) for symbol in symbols]
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(array.dtype), shape)
