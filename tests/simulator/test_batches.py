import jax
import numpy as np
import pytest
from ml_collections import ConfigDict
from necf_jax.configs import shipped_processed, shipped_raw
from scipy import ndimage

from necf_jax import InputError, load_config, load_model
from necf_jax.model_names import GENERATIONS
from necf_jax.simulator.batches import check_simulation, simulated_batch
from necf_jax.training.config import with_added_keys
from necf_jax.training.objective import impostor_loss, simulated_loss
from necf_jax.training.sources import ROUND, SimulatorSource


def settings(**changes):
    simulation = load_config("default").simulation
    simulation.update(size=32, **changes)
    return simulation


def white(seed, count=1):
    return np.random.default_rng(seed).standard_normal((count, 256, 256), np.float32)


@pytest.mark.parametrize("kind", ["raw", "processed"])
def test_an_example_depends_on_seed_step_and_index_alone(kind):
    mixed = settings(kind=kind, phone_share=0.7, hevc_share=1.0, web_share=0.5)
    whole, part = simulated_batch(mixed, 1, 2, 0, 5), simulated_batch(mixed, 1, 2, 3, 5)
    for name, values in part.items():
        np.testing.assert_array_equal(values, whole[name][3:])
    assert whole["image"].shape == (5, 32, 32, 1 if kind == "raw" else 3)
    assert whole["image"].dtype == whole["target"].dtype == whole["expected"].dtype == np.float32
    for seed, step in ((2, 2), (1, 3)):
        assert (simulated_batch(mixed, seed, step, 3, 5)["target"] != part["target"]).all()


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


@pytest.mark.parametrize(
    "shares",
    [{"phone_share": 1.0, "hevc_share": 0.5}, {"web_share": 1.0}, {"phone_share": 1.0, "web_share": 1.0}],
)
def test_the_expected_pattern_lies_exactly_under_a_phone_or_web_photo(shares):
    batch = simulated_batch(settings(kind="processed", **shares), 0, 0, 0, 48)
    planes, expected = batch["image"].mean(-1), batch["expected"]
    detail = np.sign(planes - ndimage.uniform_filter(planes, (1, 5, 5)))
    unit = expected / expected.std((1, 2), keepdims=True)
    match = np.array(
        [[np.mean(detail * np.roll(unit, (y, x), (1, 2))) for x in (-1, 0, 1)] for y in (-1, 0, 1)]
    )
    assert match.argmax() == 4
    assert match[1, 1] > 0.05
    # Half a pixel's error would favour one side.
    assert max(abs(match[0, 1] - match[2, 1]), abs(match[1, 0] - match[1, 2])) < 0.2 * match[1, 1]


def test_the_expected_pattern_scores_an_estimate_as_k_does_with_less_scatter():
    batch = simulated_batch(settings(mono_share=1.0), 0, 0, 0, 400)
    planes = batch["image"][..., 0]
    estimate = np.sign(planes - ndimage.uniform_filter(planes, (1, 3, 3)))
    truth, steady = ((estimate * batch[name]).mean((1, 2)) for name in ("target", "expected"))
    assert steady.mean() == pytest.approx(truth.mean(), rel=0.05)
    assert batch["expected"].var() < 0.25 * batch["target"].var()


def test_levelling_leaves_a_target_as_strong_as_its_light_alone_says():
    plain, levelled = (simulated_batch(settings(levelling=share), 0, 0, 0, 8) for share in (0.0, 1.0))
    light = plain["image"].clip(0, 1).mean((1, 2, 3))
    np.testing.assert_allclose(levelled["expected"].std((1, 2)), 0.15 * light**0.25, rtol=1e-4)
    ratios = levelled["expected"] / plain["expected"]
    np.testing.assert_allclose(ratios.min((1, 2)), ratios.max((1, 2)), rtol=1e-4)


def test_a_batch_comes_again_in_each_orientation_and_is_a_function_of_its_step():
    config = load_config("default")
    config.simulation = settings(uses=8)
    source = SimulatorSource(config, 1)
    uses = [source.batch(5 + use * ROUND, 0, 2) for use in range(9)]
    for name in ("image", "target", "expected"):
        first = uses[0][name]
        np.testing.assert_array_equal(uses[1][name], first.swapaxes(1, 2))
        np.testing.assert_array_equal(uses[4][name], first[:, ::-1, ::-1])
        assert len({use[name].tobytes() for use in uses}) == 9
    assert not np.isclose(uses[8]["target"].max(), uses[0]["target"].max())
    fresh = SimulatorSource(config, 1).batch(5 + 3 * ROUND, 1, 2)
    np.testing.assert_array_equal(fresh["image"], uses[3]["image"][1:])


def test_the_loss_of_a_calibrated_estimate_is_one_less_its_correlation():
    k = white(0)
    estimate = 0.6 * (0.6 * k + 0.8 * white(1))  # The posterior mean, given evidence that correlates 0.6.
    assert simulated_loss(estimate, k)[0] == pytest.approx(0.4, abs=0.01)
    assert simulated_loss(0 * k, k)[0] == 1

    slope = jax.grad(lambda scale: simulated_loss(scale * estimate, k)[0])
    assert slope(0.8) < -0.1 < slope(1.0) < 0.1 < slope(1.2)


def test_only_a_same_model_impostor_is_penalised():
    estimates = white(1, 2) + white(2)  # These two correlate 0.5.

    def loss(identity, camera_model):
        return impostor_loss(estimates, np.array(identity), np.array(camera_model), None)

    np.testing.assert_allclose(loss([0, 1], [0, 0]), 0.5**2, rtol=0.03)
    np.testing.assert_array_equal([loss([0, 0], [0, 0]), loss([0, 1], [0, 1])], 0)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("kind", "film", "raw or processed"),
        ("kind", "processed", "3 channels and the model takes 1"),
        ("size", 30, "multiple of 4"),
        ("sensors_per_model", 0, "1 or more"),
        ("mono_share", 1.5, "from 0 to 1"),
        ("web_share", -0.1, "web_share is -0.1"),
        ("uses", 9, "8 orientations"),
        ("scenes", "nowhere", "no scene images"),
    ],
)
def test_bad_settings_are_refused(key, value, message):
    simulation = settings()
    simulation[key] = value
    with pytest.raises(InputError, match=message):
        check_simulation(simulation, channels=1)


@pytest.mark.parametrize(("kind", "module"), [("raw", shipped_raw), ("processed", shipped_processed)])
@pytest.mark.parametrize("generation", GENERATIONS)
def test_the_shipped_models_came_from_the_shipped_configs(generation, kind, module):
    notes, config = load_model(f"default-{kind}-{generation}").notes, module.get_config(generation)
    config.simulation.scenes = "scenes"
    assert notes["step"] == config.num_steps
    stored = with_added_keys(ConfigDict(notes["config"])).to_dict()
    for key in ("seed", "init", "source", "simulation", "model", "batch_size", "loss", "optimizer"):
        assert stored[key] == config.to_dict()[key]
