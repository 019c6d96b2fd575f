import numpy as np
import pytest
from training_data import logged, tiny_config, write_random_dataset

from necf_jax import InputError, load_config, load_model
from necf_jax.training import trainer
from necf_jax.training.checkpoints import beats
from necf_jax.training.loop import train_on
from necf_jax.training.plan import starting_model, with_network
from necf_jax.training.validation import separation


def scores(eer, apart):
    return {"validation_loss": 1.0, "validation_eer": eer, "validation_separation": apart}


@pytest.fixture
def tune(dataset, two_devices, unbroken_run, tmp_path, monkeypatch):
    """Fine-tunes, with the given results for its validations in turn."""

    def run(steps, *results):
        waiting = iter(results)
        monkeypatch.setattr(trainer, "make_validation", lambda *_: lambda _: scores(*next(waiting)))
        return train_on(two_devices, tiny_config(init=str(unbroken_run), num_steps=steps), tmp_path, dataset)

    return run


@pytest.mark.slow
def test_the_start_is_kept_when_nothing_beats_it(tune, unbroken_run, tmp_path, caplog):
    model = tune(8, (0.1, 2.0), (0.3, 1.0), (0.05, 1.9))
    start = load_model(unbroken_run).digest
    assert (
        model.digest
        == load_model(tmp_path).digest
        == load_model(tmp_path / "best.safetensors").digest
        == start
    )
    assert load_model(tmp_path / "last.safetensors").notes["step"] == 8
    assert [line["step"] for line in logged(tmp_path) if "validation_eer" in line] == [0, 4, 8]
    assert "the start, unchanged" in caplog.text
    assert tune(8).digest == start  # The finished run, asked again.


@pytest.mark.slow
def test_a_resumed_run_remembers_its_start_and_falls_back_on_its_best(tune, tmp_path, caplog):
    assert tune(8, (0.1, 2.0), (0.05, 3.0), (0.08, 2.5)).notes["step"] == 8
    assert "validate no better" not in caplog.text
    assert tune(12, (0.2, 1.0)).notes["step"] == load_model(tmp_path).notes["step"] == 4
    assert "the best, of step 4" in caplog.text
    assert logged(tmp_path)[0]["step"] == 0


@pytest.mark.slow
def test_fine_tuning_without_validation_warns(dataset, two_devices, unbroken_run, tmp_path, caplog):
    config = tiny_config(init=str(unbroken_run), num_steps=1, validation__share=0.0)
    assert train_on(two_devices, config, tmp_path, dataset).notes["step"] == 1
    assert "nothing checks" in caplog.text


def test_a_tie_in_the_eer_is_decided_by_the_separation():
    assert beats(scores(0, 9.1), scores(0, 9))
    assert not beats(scores(0, 9), scores(0, 9))
    assert not beats(scores(0.01, 12), scores(0, 9))
    assert beats({"validation_loss": 0.4}, {"validation_loss": 0.5})
    assert separation(np.array([0.5, 0.7]), np.array([0.0, 0.2])) == pytest.approx(5)


@pytest.mark.parametrize(("channels", "name"), [(1, "default-raw"), (3, "default-processed")])
def test_finetune_starts_from_the_shipped_model_that_suits_the_data(tmp_path, channels, name):
    data = write_random_dataset(tmp_path / "data", 16, channels=channels)
    assert starting_model(load_config("finetune"), data).digest == load_model(name).digest


def test_a_partial_start_takes_the_weights_that_fit_by_name_and_shape():
    config = load_config("shipped_raw:v3")
    start, source = starting_model(config), load_model("default-raw-v2").arrays
    assert start.network == load_model("default-raw-v3").network
    fresh = {name for name, x in start.arrays.items() if not np.array_equal(x, source.get(name))}
    assert {name for name in fresh if "colour" not in name} == {
        "params/middle_kernel_2",
        "params/middle_bias_2",
    }
    with pytest.raises(InputError, match="no weight of default-raw-v2 fits"):
        starting_model(load_config("local", {"init": "default-raw-v2", "init_partly": True}))


def test_a_model_of_your_own_takes_the_place_of_the_shipped_one():
    assert with_network(load_config("finetune"), load_model("default-raw").network).init == ""
