import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import onnx
import pytest
from small_models import small_model

from necf_jax import load_model, save_model
from necf_jax.cli.main import main
from necf_jax.ops import postprocess

pytestmark = [pytest.mark.slow, pytest.mark.export]

# Runs every file in a folder on its input, in a process where this package cannot be imported.
CONSUMER = """
import pathlib, sys
sys.modules["necf_jax"] = sys.modules["flax"] = None
import jax, numpy as np, onnxruntime
for path in pathlib.Path(sys.argv[1]).glob("*.in.npy"):
    images, stem = np.load(path), str(path).removesuffix(".in.npy")
    for kind in ("stablehlo", "fixed.stablehlo"):
        exported = jax.export.deserialize(bytearray(open(f"{stem}.{kind}", "rb").read()))
        np.save(f"{stem}.{kind}.npy", exported.call(images[:, :32, :32] if "fixed" in kind else images))
    for kind, part in (("onnx", images), ("fixed.onnx", images[:, :32, :32])):
        session = onnxruntime.InferenceSession(f"{stem}.{kind}")
        np.save(f"{stem}.{kind}.npy", session.run(None, {"images": part})[0])
"""
KINDS = ["stablehlo", "fixed.stablehlo", "onnx", "fixed.onnx"]
NAMES = ["paper", "default-raw", "default-processed"]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, expected = tmp_path_factory.mktemp("exports"), {}
    save_model(small_model(batch_norm=True), folder / "model.safetensors")
    for name in NAMES:
        source = str(folder) if name == "paper" else name
        for kind in KINDS:
            flags = ["--crop", "32"] if "fixed" in kind else []
            assert main(["export", source, "--out", str(folder / f"{name}.{kind}"), *flags]) == 0
        model = load_model(source)
        images = np.random.default_rng(0).normal(0.4, 0.02, (2, 32, 44, model.network.channels)).astype("f4")
        np.save(folder / f"{name}.in.npy", images)
        residual = jax.jit(model.network.apply)
        expected[name, "stablehlo"] = expected[name, "onnx"] = residual(model.variables, images)
        clean = partial(postprocess, estimates_k=name != "paper")
        expected[name, "fixed.stablehlo"] = expected[name, "fixed.onnx"] = clean(
            residual(model.variables, images[:, :32, :32])
        )
    subprocess.run([sys.executable, "-c", CONSUMER, folder], check=True, env=os.environ)
    return folder, expected


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NAMES)
def test_a_process_without_this_package_gets_the_same_result(exported, name, kind):
    folder, expected = exported
    ours = expected[name, kind]
    np.testing.assert_allclose(np.load(folder / f"{name}.{kind}.npy"), ours, atol=2e-3 * ours.std())


def test_batch_normalisation_is_folded_in(exported):
    folder, _ = exported
    kinds = [node.op_type for node in onnx.load(folder / "paper.onnx").graph.node]
    assert kinds.count("Conv") == 3
    assert not {"Sqrt", "BatchNormalization"} & set(kinds)
    module = jax.export.deserialize(bytearray((folder / "paper.stablehlo").read_bytes()))
    assert "rsqrt" not in module.mlir_module()
    assert {"cpu", "cuda", "tpu"} <= set(module.platforms)


def test_stablehlo_names_its_stages_and_no_source_file(exported):
    module = jax.export.deserialize(bytearray((exported[0] / "paper.stablehlo").read_bytes())).mlir_module()
    assert "network/" in module and ".py" not in module


@pytest.mark.parametrize("name", ["model.safetensors", "paper.stablehlo", "paper.onnx"])
def test_an_earlier_export_is_replaced(exported, tmp_path, name):
    folder, _ = exported
    (tmp_path / "out").write_bytes((folder / name).read_bytes())
    assert main(["export", str(folder), "--out", str(tmp_path / "out")]) == 0
    assert load_model(tmp_path / "out").digest == load_model(folder).digest


def test_another_file_is_not_replaced(exported, tmp_path, capsys):
    (tmp_path / "notes").write_text("on necf_jax and its necf_model")
    assert main(["export", str(exported[0]), "--out", str(tmp_path / "notes")]) == 2
    assert "not an exported model" in capsys.readouterr().err
    assert (tmp_path / "notes").read_text().startswith("on necf_jax")
