import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import onnx
import pytest
from small_models import small_model

from necf_jax import InputError, VerificationError, export, load_model, save_model
from necf_jax.cli.main import main
from necf_jax.exporting import onnx_rules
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


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("m.mlpackage", "Use .safetensors, .stablehlo, .onnx, .tflite"),
        ("m.PT", ".pt names a format that necf does not write"),
        ("m.tflite", "Give its height and width as --shape"),
        ("m.safetensors --graph score", "holds weights alone"),
        ("m --format hub --crop 32", "holds weights alone"),
        ("m.stablehlo --weights float16", "keeps float32 weights"),
        ("m.onnx --mask-saturated", "Pass --graph fingerprint too"),
        ("m.onnx --graph fingerprint --crop 32", "use --shape"),
        ("m.onnx --shape 30,32", "multiples of 4, or pass --graph fingerprint"),
        ("m.onnx --shape 32,32,3", "do not suit this network"),
        ("m.onnx --crop 30", "a multiple of 4"),
        ("m.onnx --crop 4", "from 8"),
        *((f"m.onnx --graph fingerprint --shape {x}", "is not a photo's") for x in ("32", "4,32", "32,32,2")),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["export", "default-raw", "--out", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "format"), [("model.v2", None), ("model.bin", None), ("m.pt", "safetensors")]
)
def test_an_unknown_suffix_or_a_stated_format_gives_safetensors(tmp_path, name, format):
    assert load_model(export(small_model(), tmp_path / name, format=format)).digest == small_model().digest


@pytest.mark.parametrize(("suffix", "module"), [("onnx", "onnx_rules"), ("tflite", "litert")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, f"necf_jax.exporting.{module}", None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{module.removesuffix("_rules")}\]"'):
        export(small_model(), tmp_path / f"m.{suffix}", crop=32)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("m.safetensors", "read back exactly"),
        ("m.stablehlo", r"in JAX, residual differs from the package's by \d\.\de-0[5-9]"),
        ("m.onnx", r"in onnxruntime, residual differs from the package's by \d\.\de-0[5-9]"),
    ],
)
def test_the_agreement_is_printed_apart_from_the_path(exported, tmp_path, capsys, name, said):
    assert main(["export", str(exported[0]), "--out", str(tmp_path / name)]) == 0
    out, err = capsys.readouterr()
    assert out == f"{tmp_path / name}\n" and re.search(said, err)


@pytest.mark.parametrize(
    ("operator", "cause"), [("Add", "differs from the package's"), ("Mod", "cannot run it")]
)
def test_a_file_that_disagrees_is_not_written_and_the_earlier_one_stays(
    exported, tmp_path, monkeypatch, capsys, operator, cause
):
    earlier = (exported[0] / "paper.onnx").read_bytes()
    (tmp_path / "m.onnx").write_bytes(earlier)
    monkeypatch.setitem(onnx_rules._DIRECT, "sub", operator)
    assert main(["export", str(exported[0]), "--out", str(tmp_path / "m.onnx")]) == 1
    assert cause in capsys.readouterr().err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


@pytest.mark.parametrize("name", ["m.safetensors", "m.onnx"])
def test_weights_that_are_not_finite_are_not_written(tmp_path, name):
    model = small_model()
    model.variables["params"]["bias_2"][0] = np.nan
    with pytest.raises(VerificationError, match="was not written"):
        export(model, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_without_its_runtime_a_file_is_written_with_a_warning(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    onnx.checker.check_model(export(small_model(), tmp_path / "m.onnx"))
    assert "was not checked. Install onnxruntime" in caplog.text
