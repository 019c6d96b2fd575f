import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parent.parent / ".compilation_cache")
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import jax

jax.config.update("jax_num_cpu_devices", 8)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real photos, the authors' weights and expected values."""
    folder = os.environ.get("NECF_TEST_DATA")
    if not folder:
        pytest.skip("needs real photos: set NECF_TEST_DATA (see docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def fixtures():
    """One tiny stored example of each released format version."""
    return Path(__file__).parent / "fixtures"


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    """Six cameras with four photos of 32×32."""
    from training_data import write_photos

    from necf_jax import prepare

    folder = tmp_path_factory.mktemp("dataset")
    prepare(write_photos(folder / "photos", 6, 4), folder / "data")
    return folder / "data"
