import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from necf_jax.configs.ablation import ROWS
from training_data import tiny_arguments

from necf_jax import InputError, load_config
from necf_jax.cli.main import main
from necf_jax.cli.options import parse_overrides
from necf_jax.storage.records import differences
from necf_jax.training import trainer
from necf_jax.training.config import as_json, check_config, flatten
from necf_jax.training.plan import starting_model

KEYS = sorted(flatten(as_json(load_config("default"))))


@pytest.mark.parametrize(
    "name", ["default", "local", "paper", "paper_gpu", "paper_tpu", *(f"ablation:{row}" for row in ROWS)]
)
def test_each_shipped_config_can_train_on_eight_devices(name):
    config = load_config(name)
    check_config(config, 8)
    assert config.is_locked
    assert starting_model(config).spec["architecture"] == "dncnn"


def test_the_paper_config_has_the_papers_settings():
    values = flatten(as_json(load_config("configs/paper")))
    stated = {
        "model.depth": 15, "model.width": 64, "model.subpixel": True, "batch_size": 2048, "crop_size": 256,
        "num_epochs": 100, "loss.margin": 0.2, "loss.triplet": 1, "loss.frequency": 1,
        "optimizer.name": "adam", "optimizer.learning_rate": 1e-5, "optimizer.weight_decay": 1e-6,
    }  # fmt: skip
    assert {key: values[key] for key in stated} == stated


def test_each_ablation_row_changes_one_key_of_the_row_before():
    names = [f"ablation:{row}" for row in ("triplet", "spatial", "subpixel", "frequency", "postprocess")]
    rows = [flatten(as_json(load_config(name))) for name in (*names, "paper")]
    assert [list(differences(*pair)) for pair in itertools.pairwise(rows)] == [
        ["loss.frequency"], ["model.subpixel"], ["loss.alpha"], ["validation.postprocess"], [],
    ]  # fmt: skip


def test_overrides_take_the_type_of_their_key():
    words = [
        "--config.num_steps=7",
        "--config.loss.alpha",
        "2",
        "--config.model.batch_norm=True",
        "--config.init=12",
    ]
    config = load_config("local", parse_overrides(words))
    assert (config.num_steps, config.loss.alpha, config.model.batch_norm, config.init) == (7, 2.0, True, "12")


@given(
    st.sampled_from(KEYS), st.text(max_size=6) | st.sampled_from(["nan", "inf", "-1", "0", "1e99", "None"])
)
def test_any_override_is_taken_or_refused_with_a_message(key, text):
    try:
        check_config(load_config("default", {key: text}), 1)
    except InputError as error:
        assert str(error).startswith("config: ")


def test_a_config_file_is_loaded_and_its_mistakes_are_named(tmp_path):
    path = tmp_path / "mine.py"
    start = "from necf_jax.configs import local\ndef get_config():\n    config = local.get_config()\n"
    path.write_text(start + "    config.seed = 5\n    return config\n")
    assert load_config(path).seed == 5
    path.write_text(start + "    config.sede = 5\n    return config\n")
    with pytest.raises(InputError, match=r"mine\.py.*sede"):
        load_config(path)
    path.write_text(start + "    config.unlock().sede = 5\n    return config\n")
    with pytest.raises(InputError, match=r"unknown key sede\. Did you mean seed"):
        check_config(load_config(path), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config.batch_size=12"], "batch_size 12 does not divide over 8 devices"),
        (["--config.learning_rate=1"], "Did you mean optimizer.learning_rate?"),
        (["--config.num_steps=many"], "num_steps cannot be 'many'"),
        (["--config.precision=half"], "Choose from float32"),
        (["--config.photos_per_identity=1"], "holds no triplet"),
        (["--config.crop_size=64"], "--config.crop_size=32"),
        (["--config.model.depth=1"], "depth of 1"),
        (["--config.loss.denoising=1"], "works alone"),
        (["--config.init=nowhere"], "no such model"),
        (["--config", "papr"], "no such config"),
        (["--config", "ablation:best"], "no such row"),
        (["--steps", "3"], "--steps: not understood"),
        (["--data", "nowhere"], "not a prepared data set"),
        (["--workdir", "s3://bucket/run"], "s3:// addresses are not supported"),
        (["--config.input.on_device=yes"], "Choose from auto, always, never"),
        (["--config.input.on_device=always", "--config.source=simulator"], "drawn on the host"),
        (["--coordinator", "127.0.0.1:1"], "needs --num-processes"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_made(
    arguments, message, dataset, tmp_path, capsys, monkeypatch
):
    monkeypatch.delattr(trainer, "initial_state")
    assert main([*tiny_arguments(dataset, tmp_path / "run"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
