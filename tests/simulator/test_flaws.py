from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from necf_jax import load_config
from necf_jax.simulator import flaws
from necf_jax.simulator.batches import simulated_batch
from necf_jax.simulator.sensor import coupling_for, random_camera_model

SHAPE = 256, 256
DARK, BRIGHT = (np.full(SHAPE, electrons, np.float32) for electrons in (0, 4000))


def unit(seed=0, hot_share=0.0, **changes):
    """A sensor with only the named flaws."""
    model = replace(random_camera_model(np.random.default_rng(0), SHAPE), hot_share=hot_share, row_noise=0.0)
    none = flaws.Flaws((0, 0), 0, 0, 0.5, np.ones(SHAPE, np.float32), 1, False, False)
    return flaws.flawed_sensor(np.random.default_rng(seed), model, replace(none, **changes))


def collected(sensor, ideal, duration=1, seed=0):
    return flaws.collect_flawed(np.random.default_rng(100 + seed), sensor, ideal, duration)


def test_the_pattern_has_the_asked_tails_and_neighbours():
    # A Gaussian whose size is log-normal has an excess kurtosis of 3·(exp(4σ²) − 1).
    assert stats.kurtosis(unit(tail=0.3).sensor.prnu, None) == pytest.approx(3 * np.expm1(0.36), abs=0.25)
    k = unit(couplings=(coupling_for(0.25), 0)).sensor.prnu
    found = [np.mean(k * np.roll(k, 1, axis)) / k.var() for axis in (0, 1)]
    assert found == pytest.approx([0.25, 0], abs=0.02)


@pytest.mark.parametrize("duration", [200, 1000])
def test_the_dark_signal_grows_with_the_exposure(duration):
    sensor = unit()
    found = np.mean(collected(sensor, DARK, duration).electrons * sensor.dark_current)
    assert found == pytest.approx(0.05 * duration * 0.5, rel=0.05)


def test_a_units_own_defects_are_in_the_target_up_to_a_limit_and_autofocus_pixels_are_not():
    focus = np.ones(SHAPE, np.float32)
    focus[::8, ::8] = 0.5
    sensor = unit(hot_share=1e-3, dim_share=1e-3, focus=focus)
    frame = collected(sensor, BRIGHT)
    sizes = frame.noise / np.sqrt(frame.variance)
    assert np.abs(sizes).max() == pytest.approx(flaws.DEFECT_LIMIT)
    assert sizes[sensor.hot > 1500].min() > 12 and sizes[sensor.gain == 0].max() < -12
    assert frame.electrons[::8, ::8].mean() == pytest.approx(2000, rel=0.02)
    assert abs(np.median(sizes[::8, ::8])) < 0.15


def test_companding_rounds_after_the_power():
    coded = replace(unit().flaws, companding=0.5)
    light = np.float32([-0.1, 0.2, 0.5, 2])  # Their roots are 0, 1.34, 2.12 and 3 thirds.
    assert flaws.companded(light, coded, 2) == pytest.approx([0, 1 / 3, 2 / 3, 1])
    assert flaws.companded(light, replace(coded, is_expanded=True), 2) == pytest.approx([0, 1 / 9, 4 / 9, 1])


def test_flawed_examples_are_finite_repeatable_and_in_line_with_their_targets():
    simulation = load_config("default").simulation
    simulation.update(size=32, flaws=True, mono_share=0.0)
    batch = simulated_batch(simulation, 0, 0, 0, 200)
    assert all(np.isfinite(batch[key]).all() and batch[key].dtype == "f4" for key in ("image", "expected"))
    np.testing.assert_array_equal(simulated_batch(simulation, 0, 0, 7, 9)["image"], batch["image"][7:9])
    planes = batch["image"][..., 0]
    detail = np.sign(2 * planes - np.roll(planes, 2, 2) - np.roll(planes, -2, 2))
    assert (
        np.mean(detail * batch["target"]) > 0.05 > 3 * abs(np.mean(detail[:, 3:] * batch["target"][:, :-3]))
    )
    # The posterior mean of K has the same mean product with K as with itself.
    assert np.mean(batch["expected"] * batch["target"]) == pytest.approx(
        np.mean(batch["expected"] ** 2), rel=0.15
    )
