import jax
import numpy as np
import pytest
from scipy import ndimage

from necf_jax.ops import notch, postprocess

pytestmark = pytest.mark.numerical


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def reference(x):
    spectrum = np.fft.fft2(x)
    logs = np.log(ndimage.uniform_filter(np.abs(spectrum) ** 2, 3, mode="wrap"))
    offsets = range(-12, 13, 3)
    around = np.mean(
        [np.roll(logs, (down, across), (0, 1)) for down in offsets for across in offsets], axis=0
    )
    return np.fft.ifft2(spectrum * np.minimum(1, 2 * np.exp(around - logs))).real


@pytest.mark.parametrize("shape", [(32, 48), (31, 45), (6, 5)])
def test_it_matches_a_full_spectrum_reference(shape):
    x = np.random.default_rng(0).standard_normal(shape) + np.sin(np.arange(shape[1]))
    np.testing.assert_allclose(jax.jit(notch)(np.float32(x)), reference(x), atol=1e-4)


def test_a_periodic_pattern_goes_and_coloured_noise_stays():
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.standard_normal((256, 256), np.float32), 0.8, mode="wrap")
    grid = np.tile(noise[:8, :8], (32, 32))
    cleaned = postprocess(noise + grid, estimates_k=True)
    assert correlation(noise + grid, grid) > 0.5
    assert abs(correlation(cleaned, grid)) < 0.02
    assert correlation(cleaned, noise) > 0.97


def test_nothing_stays_nothing():
    assert not np.asarray(jax.jit(notch)(np.zeros((2, 8, 8), np.float32))).any()
