import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from necf_jax import ops
from necf_jax.accelerators import references
from necf_jax.ops.host_postprocessing import postprocess_on_host
from necf_jax.runtime import threads

pytestmark = pytest.mark.numerical


def striped(shape):
    waves = np.cos(np.add.outer(0.9 * np.arange(shape[0]), 0.2 * np.arange(shape[1])))
    return np.float32(np.random.default_rng(0).normal(size=shape) + waves)


@settings(max_examples=60)
@given(st.tuples(st.integers(4, 260), st.integers(4, 70)), st.booleans())
def test_bands_give_the_result_of_float64(shape, estimates_k):
    x = striped(shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "BAND_PIXELS", 1)
        found = postprocess_on_host(x, estimates_k)
    np.testing.assert_allclose(found, references.postprocess(x, estimates_k), atol=2e-5)
    np.testing.assert_array_equal(x, striped(shape))
    assert postprocess_on_host(x, estimates_k, overwrite=True) is x
    np.testing.assert_allclose(x, found, atol=2e-5)


@pytest.mark.parametrize("shape", [(40, 55), (41, 128)])
def test_the_devices_notch_needs_only_half_of_the_spectrum(shape):
    x = striped(shape)
    np.testing.assert_allclose(
        ops.postprocess(x, estimates_k=True), references.postprocess(x, True), atol=2e-5
    )


@pytest.mark.parametrize("estimates_k", [False, True])
def test_zeros_stay_zeros(estimates_k):
    assert not postprocess_on_host(np.zeros((16, 20), "f4"), estimates_k).any()
