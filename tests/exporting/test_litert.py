import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from small_models import small_model

from necf_jax import InputError, Model, export, load_model

pytestmark = [pytest.mark.slow, pytest.mark.runtimes]

CASES = {
    "network": ("default-processed", {"shape": (32, 44)}),
    "crop": (small_model(batch_norm=True), {"crop": 32, "weights": "float16"}),
    "first weights": ("default-raw-v1", {"graph": "fingerprint", "shape": (33, 47)}),
    "fingerprint": (
        "default-processed",
        {"graph": "fingerprint", "shape": (33, 47, 4), "mask_saturated": True},
    ),
    "score": ("default-raw", {"graph": "score", "shape": (33, 47)}),
}
# TensorFlow Lite 2.14 had the operators up to this one. StableHLO's came next.
LAST_OLD_OPERATOR = 161


@pytest.fixture(scope="module", params=CASES)
def files(request, tmp_path_factory):
    model, options = CASES[request.param]
    folder = tmp_path_factory.mktemp("litert")
    return model, *(export(model, folder / name, **options) for name in ("m.tflite", "m.onnx"))


def test_it_has_the_names_and_results_of_the_onnx_file(files):
    from ai_edge_litert.interpreter import Interpreter

    interpreter, session = Interpreter(str(files[1])), onnxruntime.InferenceSession(files[2])
    details, outputs = interpreter.get_input_details(), [one.name for one in session.get_outputs()]
    assert [one["name"] for one in details] == [one.name for one in session.get_inputs()]
    assert [one["name"] for one in interpreter.get_output_details()] == outputs
    ranges = {"pixels": (100, 140), "black": (0, 9), "white": (250, 255)}
    rng = np.random.default_rng(1)
    inputs = {
        x["name"]: rng.uniform(*ranges.get(x["name"], (0.4, 0.5)), x["shape"]).astype(x["dtype"])
        for x in details
    }
    found = interpreter.get_signature_runner()(**inputs)
    for name, expected in zip(outputs, session.run(None, inputs), strict=True):
        np.testing.assert_allclose(found[name], expected, atol=1e-3 * abs(expected).max())


def test_it_has_old_built_in_operators_aligned_weights_and_the_models_record(files):
    from ai_edge_litert.schema_py_generated import BuiltinOperator, Model

    content = np.frombuffer(files[1].read_bytes(), np.uint8)
    model = Model.GetRootAs(content.data)
    codes = [model.OperatorCodes(index).BuiltinCode() for index in range(model.OperatorCodesLength())]
    assert max(codes) <= LAST_OLD_OPERATOR and BuiltinOperator.CUSTOM not in codes
    buffers = [model.Buffers(index) for index in range(model.BuffersLength())]
    assert {(x.DataAsNumpy().ctypes.data - content.ctypes.data) % 16 for x in buffers if x.DataLength()} == {
        0
    }
    entries = {x.Name(): x.Buffer() for x in map(model.Metadata, range(model.MetadataLength()))}
    assert (
        json.loads(buffers[entries[b"necf"]].DataAsNumpy().tobytes())["digest"] == load_model(files[0]).digest
    )


def test_an_earlier_export_is_replaced(tmp_path):
    path = export(small_model(), tmp_path / "m.tflite", crop=32)
    assert path.read_bytes() != export(small_model(1), path, crop=32).read_bytes()


def test_an_operation_that_is_not_built_in_is_refused(tmp_path):
    class Least(nn.Module):
        def __call__(self, images):
            return jax.lax.reduce_window(images, jnp.inf, jax.lax.min, (1, 3, 3, 1), (1,) * 4, "SAME")

    with pytest.raises(InputError, match="reduce_window, which LiteRT has not built in"):
        export(Model(Least(), {}), tmp_path / "m.tflite", shape=(16, 16))
    assert not list(tmp_path.iterdir())
