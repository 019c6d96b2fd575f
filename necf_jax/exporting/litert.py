"""A StableHLO module as a LiteRT file of built-in operators."""

import os
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.tools import flatbuffer_utils

from necf_jax.errors import InputError
from necf_jax.exporting.graphs import fits_float16

with patch.dict(os.environ, TF_ENABLE_ONEDNN_OPTS="0"):  # Or it warns of TensorFlow's rounding.
    from litert_converter import converter_api_ext as converter
    from litert_converter.mlir import ir, passmanager

_CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D", "TRANSPOSE_CONV")  # The second input of each is its kernel.


class _AlignedBuffer(schema.BufferT):
    """Runtimes read weights in place. The schema aligns them to 16 bytes, and its Python code forgets to."""

    def Pack(self, builder: Any) -> int:
        if self.data is not None:
            builder.Prep(16, len(self.data))
        return super().Pack(builder)


def to_litert(
    module: str, inputs: Sequence[str], outputs: Sequence[str], record: str, float16: bool
) -> bytes:
    """The file for a module of fixed sizes, whose arguments and results have these names."""
    model = flatbuffer_utils.convert_bytearray_to_object(_converted(module, inputs, outputs))
    for name in (flatbuffer_utils.opcode_to_name(model, index) for index in range(len(model.operatorCodes))):
        if name == "CUSTOM" or name.startswith("STABLEHLO"):
            raise _unsupported(name.lower())
    signature = model.signatureDefs[0]
    for entry in (*signature.inputs, *signature.outputs):  # For the interfaces that know no signature.
        model.subgraphs[0].tensors[entry.tensorIndex].name = entry.name
    if float16:
        for graph in model.subgraphs:
            _store_float16(model, graph)
    model.description = "necf_model"
    model.metadata = [*(model.metadata or ()), schema.MetadataT("necf", _buffer(model, record.encode()))]
    model.buffers = [_AlignedBuffer(buffer.data) for buffer in model.buffers]
    return bytes(flatbuffer_utils.convert_object_to_bytearray(model))


def _converted(text: str, inputs: Sequence[str], outputs: Sequence[str]) -> bytes:
    with ir.Context() as context:
        converter.prepare_mlir_context(context)
        try:
            module = ir.Module.parse(text)
            converter.set_signature(module.operation, "serving_default", inputs, outputs)
            converter.run_convert_to_tfl_passes(
                module, passmanager.PassManager(), converter.ConvertToTFLConfig()
            )
            return bytes(converter.export_flatbuffer_to_bytes(module.operation))
        except (ValueError, RuntimeError, ir.MLIRError) as error:
            raise _unsupported(f"an operation that the converter refuses ({str(error)[:300]})") from error


def _unsupported(operation: str) -> InputError:
    return InputError(f"this network needs {operation}, which LiteRT has not built in. Export it as onnx.")


def _buffer(model: Any, content: bytes) -> int:
    model.buffers.append(schema.BufferT(np.frombuffer(content, np.uint8)))
    return len(model.buffers) - 1


def _store_float16(model: Any, graph: Any) -> None:
    """Put DEQUANTIZE before each weight, which a runtime does once, as it loads the file.

    The converter may have scaled a kernel since it was rounded, so those are rounded again.
    """
    convolutions = (
        x for x in graph.operators if flatbuffer_utils.opcode_to_name(model, x.opcodeIndex) in _CONVOLUTIONS
    )
    kernels, code = {operator.inputs[1] for operator in convolutions}, schema.BuiltinOperator.DEQUANTIZE
    model.operatorCodes.append(schema.OperatorCodeT(deprecatedBuiltinCode=code, version=3, builtinCode=code))
    halved = set()
    for index, tensor in enumerate(list(graph.tensors)):
        if tensor.type != schema.TensorType.FLOAT32 or model.buffers[tensor.buffer].data is None:
            continue
        values = np.frombuffer(model.buffers[tensor.buffer].data, np.float32)
        if index in kernels or fits_float16(values):
            stored = _buffer(model, values.astype(np.float16).tobytes())
            graph.tensors.append(
                schema.TensorT(tensor.shape, schema.TensorType.FLOAT16, stored, tensor.name + b"_float16")
            )
            graph.operators.insert(
                0, schema.OperatorT(len(model.operatorCodes) - 1, [len(graph.tensors) - 1], [index])
            )
            halved.add(tensor.buffer)
            tensor.buffer = 0
    for unused in halved - {tensor.buffer for one in model.subgraphs for tensor in one.tensors}:
        model.buffers[unused].data = None
