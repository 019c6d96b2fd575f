import jax
import numpy as np
import pytest
import reference
from small_models import small_model

IMAGES = np.random.default_rng(0).random((2, 8, 12, 1), "f4")


def by_hand(model, statistics):
    """Three layers, the middle one normalised, with no folding and no sub-pixel step."""
    p = model.variables["params"]
    x = np.concatenate([IMAGES, np.full_like(IMAGES, 5 / 255)], -1)
    x = reference.convolve(x, [p["kernel_0"], p["kernel_1"]], [p["bias_0"], 0])
    mean, variance = statistics(x)
    x = np.maximum((x - mean) / np.sqrt(variance + 1e-5) * p["gain_1"] + p["bias_1"], 0)
    return 255 * (IMAGES - reference.convolve(x, [p["kernel_2"]], [p["bias_2"]]))[..., 0], mean


@pytest.fixture(scope="module")
def model():
    return small_model(batch_norm=True, subpixel=False)


def test_inference_uses_the_running_statistics(model):
    running = model.variables["batch_stats"]
    expected, _ = by_hand(model, lambda x: (running["mean_1"], running["variance_1"]))
    np.testing.assert_allclose(jax.jit(model.network.apply)(model.variables, IMAGES), expected, atol=0.01)


def test_training_uses_the_batch_and_moves_the_running_mean(model):
    train = jax.jit(lambda v: model.network.apply(v, IMAGES, train=True, mutable="batch_stats"))
    residual, updated = train(model.variables)
    expected, mean = by_hand(model, lambda x: (x.mean((0, 1, 2)), x.var((0, 1, 2))))
    np.testing.assert_allclose(residual, expected, atol=0.01)
    moved = 0.9 * model.variables["batch_stats"]["mean_1"] + 0.1 * mean
    np.testing.assert_allclose(updated["batch_stats"]["mean_1"], moved, atol=1e-5)
