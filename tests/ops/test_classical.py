import jax
import numpy as np
import pytest
import reference

from necf_jax.ops import postprocess, wavelet_residual, wiener, zero_mean

pytestmark = pytest.mark.numerical


def textured(shape):
    rng = np.random.default_rng(1)
    stripes = 30 * np.sin(np.arange(shape[1]) * 0.9) * (np.arange(shape[0])[:, None] > shape[0] // 2)
    return (100 + stripes + rng.normal(0, 4, shape)).astype("f4")


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(121, 134), (9, 16)])
def test_wavelet_residual_equals_pywavelets(shape):
    image = textured(shape)
    np.testing.assert_allclose(jax.jit(wavelet_residual)(image), reference.wavelet_residual(image), atol=1e-3)


@pytest.mark.parametrize("shape", [(32, 48), (33, 47), (4, 9)])
def test_filters_equal_numpy(shape):
    x = textured(shape) - 90
    np.testing.assert_allclose(jax.jit(zero_mean)(x), reference.zero_mean(x), atol=1e-4)
    np.testing.assert_allclose(jax.jit(wiener)(x), reference.wiener(x), atol=1e-3)


def test_a_constant_gives_zeros_and_leaves_its_neighbour_alone():
    x = textured((16, 16))
    result = jax.jit(postprocess)(np.stack([np.full_like(x, 2), x]))
    assert not result[0].any()
    np.testing.assert_allclose(result[1], reference.wiener(reference.zero_mean(x)), atol=1e-3)
