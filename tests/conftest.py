import gc
import os
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# Workers, the processes that tests start, and later runs all share each compiled program.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent.parent / ".compilation_cache")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.02"
# The arrays here are small, so optimising their machine code would take far longer than running it.
# With XLA_FLAGS set, even to nothing, the tests run the code that users get.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * version("jaxlib").startswith("0.10."),  # Later ones abort at it.
)

import jax

import necf_jax  # noqa: F401  # Before JAX starts, since it may add to XLA's flags.

jax.config.update("jax_num_cpu_devices", 8)
gc.set_threshold(50_000)  # Tracing makes many small objects, and little garbage.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if "fixtures" in item.fixturenames:
            item.add_marker(pytest.mark.released)
    # Files of slow tests go first, so that no worker is left alone with one at the end.
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    every = Counter(item.path for item in items)
    items.sort(key=lambda item: -slow[item.path] / every[item.path])


@pytest.fixture(scope="session", autouse=True)
def own_state(tmp_path_factory):
    """Keys note their camera's split in the user's state folder."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real photos, the authors' weights and expected values."""
    folder = os.environ.get("NECF_TEST_DATA")
    if not folder:
        pytest.skip("needs real photos: set NECF_TEST_DATA (see docs/guides/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def fixtures():
    """One tiny stored example of each released format version."""
    return Path(__file__).parent / "fixtures"


@pytest.fixture
def quick_charts(request, monkeypatch):
    """Drawing takes most of a small evaluation's time, so only the page's own test does it."""
    if "page" not in request.node.name:
        for chart in ("roc", "det", "histogram", "robustness"):
            monkeypatch.setattr(f"necf_jax.evaluation.report.{chart}_chart", lambda *_: "")
        monkeypatch.setattr("necf_jax.clustering.cluster.matrix_chart", lambda *_: "")


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    """Six cameras with four photos of 32×32."""
    from training_data import write_photos

    from necf_jax import prepare

    folder = tmp_path_factory.mktemp("dataset")
    prepare(write_photos(folder / "photos", 6, 4), folder / "data")
    return folder / "data"
