import jax
import pytest
from training_data import tiny_config

from necf_jax.runtime.devices import data_mesh
from necf_jax.training.loop import train_on


@pytest.fixture(scope="session")
def two_devices():
    return data_mesh(jax.devices()[:2])


@pytest.fixture(scope="session")
def unbroken_run(dataset, two_devices, tmp_path_factory):
    """The tiny config, trained to its end on two devices."""
    workdir = tmp_path_factory.mktemp("unbroken")
    train_on(two_devices, tiny_config(), workdir, dataset)
    return workdir
