"""The command that began a run resumes it, whatever a release has done to its shipped config since."""

import json
import shutil

import pytest
from necf_jax.configs import shipped_raw
from training_data import TINY, logged

from necf_jax import InputError, load_config, load_model
from necf_jax.cli.main import main
from necf_jax.training import config as configs
from necf_jax.training.checkpoints import Progress
from necf_jax.training.config import as_json, flatten
from necf_jax.training.loop import train_on
from necf_jax.training.plan import make_plan, resumed_config

RELEASES = ["0.1.0", "0.2.0"]
SMALL = {"model.depth": 2, "model.width": 4, "simulation.size": 32}  # The fixtures' runs began with these.


def released_run(fixtures, release, tmp_path):
    return shutil.copytree(fixtures / f"release-{release}" / "shipped-raw-run", tmp_path / "run")


@pytest.mark.parametrize("release", RELEASES)
def test_a_run_of_any_released_config_goes_on_with_its_values(fixtures, release):
    """If this fails, a shipped config has changed. Give the new settings a new name."""
    for name, values in json.loads((fixtures / f"release-{release}" / "configs.json").read_text()).items():
        found = flatten(as_json(resumed_config(load_config(name), Progress(values, {}, ""))))
        added = configs.added_keys().keys() - flatten(values).keys()
        assert {key: value for key, value in found.items() if key not in added} == flatten(values), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "more", "architecture", "rate"),
    [("0.1.0", {}, "compact", 4e-3), ("0.2.0", {"model.coarse_width": 4}, "strided", 1.5e-3)],
)
def test_a_released_run_resumes_by_its_own_command(fixtures, tmp_path, release, more, architecture, rate):
    run = released_run(fixtures, release, tmp_path)
    command = ["train", "--config", "shipped_raw", "--workdir", str(run)]
    command += [f"--config.{key}={value}" for key, value in (SMALL | more).items()]
    assert main([*command, "--config.num_steps=3"]) == 0
    model = load_model(run)
    assert (model.spec["architecture"], model.notes["step"]) == (architecture, 3)
    assert model.notes["config"]["optimizer"]["learning_rate"] == rate
    # The new checkpoint no longer shows which release began the run, and that changes nothing.
    again = make_plan(load_config("shipped_raw", SMALL | more), run, None, 1)
    assert again.source.num_steps == {"0.1.0": 8_000, "0.2.0": 88_000}[release]


def test_what_the_user_sets_is_still_taken_or_refused(fixtures, tmp_path):
    run = released_run(fixtures, "0.1.0", tmp_path)
    assert (
        make_plan(load_config("shipped_raw", SMALL | {"log_every": 200}), run, None, 1).config.log_every
        == 200
    )
    with pytest.raises(InputError, match=r"made with optimizer.learning_rate 0.004, not 0.0015\. Resume"):
        make_plan(load_config("shipped_raw", SMALL | {"optimizer.learning_rate": 1.5e-3}), run, None, 1)
    with pytest.raises(InputError, match="channels 1, not 3"):
        make_plan(load_config("shipped_processed", SMALL), run, None, 1)


def test_a_config_that_is_built_on_a_shipped_one_resumes_too(fixtures, tmp_path):
    config = shipped_raw.get_config()
    config.update_from_flattened_dict(SMALL)
    plan = make_plan(config, released_run(fixtures, "0.1.0", tmp_path), None, 1)
    assert (plan.config.optimizer.warmup_steps, config.optimizer.warmup_steps) == (30, 100)


@pytest.mark.slow
def test_a_run_outlives_a_later_change_of_its_config(
    dataset, two_devices, unbroken_run, tmp_path, monkeypatch
):
    train_on(two_devices, load_config("default", TINY | {"num_steps": 4}), tmp_path / "run", dataset)
    later = shutil.copytree(configs.SHIPPED, tmp_path / "configs")
    text = (later / "default.py").read_text()
    changes = "    config.update(seed=7, precision='tf32')\n    config.loss.margin = 0.5\n    return config"
    (later / "default.py").write_text(text.replace("    return config", changes))
    monkeypatch.setattr(configs, "SHIPPED", later)
    config = load_config("default", TINY)
    assert config.seed == 7
    assert train_on(two_devices, config, tmp_path / "run", dataset).digest == load_model(unbroken_run).digest
    assert logged(tmp_path / "run")[-1]["step"] == 12
