"""One entry in the table of loss terms is all that a new loss takes."""

import logging
import re
import shutil
import subprocess
import sys

import jax.numpy as jnp
import pytest
from training_data import logged, tiny_config

from necf_jax import InputError, load_config, train
from necf_jax.training.objective import LOSS_TERMS, LossTerm


def smoothness(residuals, batch, config, axis_name):
    return jnp.abs(jnp.diff(residuals, axis=-1)).mean((1, 2))


@pytest.fixture
def add_term(monkeypatch):
    return lambda **fields: monkeypatch.setitem(LOSS_TERMS, "smoothness", LossTerm(smoothness, **fields))


@pytest.mark.slow
@pytest.mark.parametrize("compares_crops", [False, True])
def test_a_new_term_is_weighted_trained_and_logged(dataset, tmp_path, caplog, add_term, compares_crops):
    add_term(compares_crops=compares_crops, default_weight=0.5)
    assert load_config("default").loss.smoothness == 0.5
    caplog.set_level(logging.INFO)
    keys = {"loss__triplet": 0.0, "loss__frequency": 0.0, "loss__smoothness": 2.0, "validation__share": 0.0}
    train(tiny_config(num_steps=2, log_every=1, **keys), tmp_path, dataset)
    first, second = logged(tmp_path)
    assert first["loss"] == pytest.approx(2 * first["smoothness_loss"])
    assert second["smoothness_loss"] < first["smoothness_loss"]
    assert f"smoothness {first['smoothness_loss']:.4f}" in caplog.text


def test_a_run_from_before_a_term_resumes_without_it(dataset, unbroken_run, tmp_path, add_term):
    add_term(default_weight=0.5)
    run = shutil.copytree(unbroken_run, tmp_path / "run")
    assert train(tiny_config(), run, dataset).notes["config"]["loss"]["smoothness"] == 0
    with pytest.raises(InputError, match=r"loss\.smoothness 0\.0, not 0\.5"):
        train(tiny_config(loss__smoothness=0.5), run, dataset)


@pytest.mark.parametrize(
    ("needs", "keys", "message"),
    [
        (None, {"loss__smoothness": -1.0}, "loss.smoothness cannot be -1"),
        (None, {"loss__smoothness": 0.0, "loss__frequency": 0.0}, "loss.simulated, loss.smoothness"),
        ("pairs", {"photos_per_identity": 1}, "holds no triplet"),
        ("true pattern", {}, "loss.smoothness needs a sensor's true pattern"),
        ("noise", {}, "loss.smoothness puts its own noise"),
    ],
)
def test_the_config_is_checked_against_a_new_term(dataset, tmp_path, add_term, needs, keys, message):
    add_term(needs=needs, default_weight=1.0)
    with pytest.raises(InputError, match=re.escape(message)):
        train(tiny_config(loss__triplet=0.0, **keys), tmp_path, dataset)


def test_the_config_modules_load_without_jax():
    code = "import sys; sys.modules['jax'] = None; import necf_jax.configs.paper, necf_jax.training.config"
    subprocess.run([sys.executable, "-c", code], check=True)
