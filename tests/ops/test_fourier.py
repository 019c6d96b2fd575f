import jax
import numpy as np
import pytest

from necf_jax.ops.fourier import FFT, PRODUCTS

pytestmark = pytest.mark.numerical


# Even, odd, prime, a prime too large for a table, and a multiple of that.
@pytest.mark.parametrize("shape", [(2, 24, 36), (1, 35, 9), (17, 19), (523, 8), (8, 1046)], ids=str)
@pytest.mark.parametrize("fourier", [FFT, PRODUCTS], ids=["fft", "products"])
def test_both_directions_are_numpys(fourier, shape):
    x = np.random.default_rng(0).normal(size=shape).astype("f4")
    expected = np.fft.rfft2(x)
    real, imaginary = jax.jit(fourier.forward)(x)
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=1e-5 * expected.std())
    parts = np.float32(expected.real), np.float32(expected.imag)
    np.testing.assert_allclose(jax.jit(fourier.inverse, static_argnums=1)(parts, shape), x, atol=2e-5)
