"""The jobs in processes of their own, on two devices and with XLA's default flags, for each JAX."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import onnxruntime
import pytest

from necf_jax import load_model

pytestmark = [pytest.mark.slow, pytest.mark.versions]

# Two FFTs in each program, on two devices and from three threads. JAX 0.11.2 by itself hangs in this.
MANY_FFTS = """
import necf_jax, jax, numpy as np
from concurrent.futures import ThreadPoolExecutor
x = np.random.default_rng(0).normal(size=(16, 256, 256)).astype("f4")
score = lambda n: float(necf_jax.ops.pce(*jax.device_put((x, x), jax.devices()[n % 2])).min())
with ThreadPoolExecutor(3) as pool:
    assert min(pool.map(score, range(90))) > 6e4
"""
JAX_FIRST = """
import jax, sys
jax.devices()
import necf_jax
necf_jax.train(necf_jax.load_config("local", {"num_steps": 40}), "late", sys.argv[1])
"""


def python(*arguments, folder):
    environment = os.environ | {"XLA_FLAGS": "", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stderr


@pytest.fixture(scope="module")
def work(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    python("-m", "necf_jax", "prepare", real_data / "raw", "--out", "dataset", folder=folder)
    return folder


def test_the_readmes_jobs_run_on_real_photos(real_data, work):
    def necf(line, *more):
        return python("-m", "necf_jax", *line.split(), *more, folder=work)

    assert "on 2 × cpu" in necf("train --config local --data dataset --workdir run --config.num_steps=300")
    necf("evaluate --out report --model default --model run --crop 256", real_data / "raw")
    results = json.loads((work / "report" / "metrics.json").read_text())["results"]
    best = {name: max(row["auc"] for row in results if row["model"] == name) for name in ("default", "run")}
    assert best["default"] > 0.99 and best["run"] > 0.95

    necf("export run --out model.stablehlo")
    necf("export run --out model.onnx")
    images, model = np.random.default_rng(0).random((1, 32, 48, 1), "f4"), load_model(work / "run")
    expected = model.network.apply(model.variables, images)
    exported = jax.export.deserialize(bytearray((work / "model.stablehlo").read_bytes()))
    (by_onnx,) = onnxruntime.InferenceSession(work / "model.onnx").run(None, {"images": images})
    for found in (exported.call(images), by_onnx):
        np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_training_does_not_hang_if_jax_started_before_the_import(work):
    said = python("-c", JAX_FIRST, work / "dataset", folder=work)
    assert load_model(work / "late").notes["step"] == 40
    assert ("can hang" in said) == (jax.__version__ in ("0.11.1", "0.11.2"))


def test_many_ffts_at_once_do_not_hang(tmp_path):
    assert "can hang" not in python("-c", MANY_FFTS, folder=tmp_path)
