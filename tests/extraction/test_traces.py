import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from necf_jax import Extractor
from necf_jax.extraction.traces import StoredTrace

pytestmark = pytest.mark.numerical

PROGRAM = """
import numpy as np, necf_jax
np.save("found", necf_jax.Extractor("default-raw").fingerprint("photo.npy"))
"""


def test_a_function_is_traced_once_for_each_recipe_and_shape_and_again_after_damage(tmp_path):
    traced = []

    def scaled(variables, images):
        traced.append(images.shape)
        return variables["factor"] * images

    def run(recipe, length):
        found = jax.jit(lambda *a: StoredTrace(scaled, recipe, tmp_path)(*a))(
            {"factor": 3.0}, np.ones(length)
        )
        assert found.tolist() == [3] * length
        return len(traced)

    assert [run("a", 2), run("a", 2), run("a", 4), run("b", 2)] == [1, 1, 2, 3]
    for path in tmp_path.iterdir():
        os.truncate(path, path.stat().st_size - 1)
    assert [run("a", 2), run("a", 2)] == [4, 4]


def test_a_process_on_one_cpu_device_gets_the_same_fingerprint_from_a_stored_trace(tmp_path):
    np.save(tmp_path / "photo.npy", np.random.default_rng(0).integers(900, 1100, (32, 40), np.uint16))
    expected = Extractor("default-raw").fingerprint(tmp_path / "photo.npy")
    environment = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    environment["XDG_CACHE_HOME"], versions = str(tmp_path / "cache"), set()
    for _ in range(2):
        subprocess.run([sys.executable, "-c", PROGRAM], check=True, env=environment, cwd=tmp_path)
        np.testing.assert_allclose(np.load(tmp_path / "found.npy"), expected, atol=1e-4 * expected.std())
        versions |= {(path, path.stat().st_mtime_ns) for path in tmp_path.rglob("*.stablehlo")}
    assert len(versions) == 1
