import jax
import numpy as np
import pytest
from necf_jax.configs import default, shipped_processed, shipped_raw
from scipy import ndimage

from necf_jax.errors import InputError
from necf_jax.models.model_file import load_model
from necf_jax.simulator.batches import check_simulation, simulated_batch
from necf_jax.training.objective import simulated_loss


def settings(**changes):
    simulation = default.get_config().simulation
    simulation.update(size=32, **changes)
    return simulation


def white(seed, count=1):
    return np.random.default_rng(seed).standard_normal((count, 256, 256), np.float32)


def labelled(target, identity=(0,), camera_model=(0,)):
    return {"target": target, "identity": np.array(identity), "camera_model": np.array(camera_model)}


@pytest.mark.parametrize("kind", ["raw", "processed"])
def test_an_example_depends_on_seed_step_and_index_alone(kind):
    whole, part = (
        simulated_batch(settings(kind=kind), 1, 2, 0, 5),
        simulated_batch(settings(kind=kind), 1, 2, 3, 5),
    )
    for name, values in part.items():
        np.testing.assert_array_equal(values, whole[name][3:])
    assert whole["image"].shape == (5, 32, 32, 1 if kind == "raw" else 3)
    assert whole["image"].dtype == whole["target"].dtype == np.float32
    for seed, step in ((2, 2), (1, 3)):
        assert (simulated_batch(settings(kind=kind), seed, step, 3, 5)["target"] != part["target"]).all()


def test_neighbours_share_a_sensor_and_a_model():
    batch = simulated_batch(settings(photos_per_sensor=2), 0, 0, 0, 6)
    assert batch["identity"].tolist() == [0, 0, 1, 1, 2, 2]
    assert batch["camera_model"].tolist() == [0, 0, 0, 0, 1, 1]
    assert (batch["target"][0] == batch["target"][1]).all()
    assert (batch["target"][1] != batch["target"][2]).all()
    assert (batch["image"][0] != batch["image"][1]).any()


@pytest.mark.parametrize("kind", ["raw", "processed"])
def test_the_target_lies_exactly_under_the_image(kind):
    batch = simulated_batch(settings(kind=kind, mono_share=1.0), 0, 0, 0, 96)
    planes = batch["image"].mean(-1)
    detail = np.sign(planes - ndimage.uniform_filter(planes, (1, 3, 3)))
    match = [
        [np.mean(detail * np.roll(batch["target"], (y, x), (1, 2))) for x in (-1, 0, 1)] for y in (-1, 0, 1)
    ]
    assert np.argmax(match) == 4
    assert match[1][1] > 0.03


def test_the_loss_of_a_calibrated_estimate_is_one_less_its_correlation():
    k = white(0)
    estimate = 0.6 * (0.6 * k + 0.8 * white(1))  # The posterior mean, given evidence that correlates 0.6.
    assert simulated_loss(estimate, labelled(k), settings())[0] == pytest.approx(0.4, abs=0.01)
    assert simulated_loss(0 * k, labelled(k), settings())[0] == 1

    slope = jax.grad(lambda scale: simulated_loss(scale * estimate, labelled(k), settings())[0])
    assert slope(0.8) < -0.1 < slope(1.0) < 0.1 < slope(1.2)


def test_only_a_same_model_impostor_is_penalised():
    k, estimates = white(0, 2), white(1, 2) + white(2)  # These two correlate 0.5.

    def loss(identity, camera_model):
        return simulated_loss(estimates, labelled(k, identity, camera_model), settings(impostor_weight=8.0))

    np.testing.assert_allclose(loss([0, 1], [0, 0]) - loss([0, 1], [0, 1]), 8 * 0.5**2, rtol=0.03)
    np.testing.assert_array_equal(loss([0, 0], [0, 0]), loss([0, 1], [0, 1]))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("kind", "film", "raw or processed"),
        ("kind", "processed", "3 channels and the model takes 1"),
        ("size", 30, "multiple of 4"),
        ("sensors_per_model", 0, "1 or more"),
        ("mono_share", 1.5, "from 0 to 1"),
        ("scenes", "nowhere", "no scene images"),
    ],
)
def test_bad_settings_are_refused(key, value, message):
    simulation = settings()
    simulation[key] = value
    with pytest.raises(InputError, match=message):
        check_simulation(simulation, channels=1)


@pytest.mark.parametrize(("kind", "module"), [("raw", shipped_raw), ("processed", shipped_processed)])
def test_the_shipped_models_came_from_the_shipped_configs(kind, module):
    notes, config = load_model(f"default-{kind}").notes, module.get_config()
    config.simulation.scenes = "scenes"
    assert notes["step"] == config.num_steps
    for key in ("seed", "init", "source", "simulation", "model", "batch_size", "loss", "optimizer"):
        assert notes["config"][key] == config.to_dict()[key]
