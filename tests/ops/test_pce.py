import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from necf_jax.ops import ncc, pce

pytestmark = pytest.mark.numerical

compiled_ncc = jax.jit(ncc)


def noise(seed, shape=(24, 30)):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize("sign", [1, -1])
def test_scores_equal_their_definitions(sign):
    a = noise(0) + 2
    b = sign * a + 2 * noise(1)
    assert ncc(a, b) == pytest.approx(np.corrcoef(a.ravel(), b.ravel())[0, 1], rel=1e-4)
    x, y = a - a.mean(), b - b.mean()
    shifts = [(r, c) for r in range(-12, 12) for c in range(-15, 15) if max(abs(r), abs(c)) > 5]
    floor = np.mean([np.sum(np.roll(x, shift, (0, 1)) * y) ** 2 for shift in shifts])
    assert pce(a, b) == pytest.approx(sign * np.sum(x * y) ** 2 / floor, rel=1e-3)


@pytest.mark.parametrize("level", [0, 0.3])
def test_a_constant_scores_zero(level):
    constant = np.full((24, 30), level, np.float32)
    assert ncc(constant, constant) == ncc(constant, noise(0)) == pce(constant, noise(0)) == 0


def test_unrelated_coloured_noise_has_a_mean_pce_of_one():
    smooth = ndimage.gaussian_filter(noise(0, (400, 2, 64, 64)), (0, 0, 1, 1), mode="wrap")
    assert np.mean([abs(pce(a, b)) for a, b in smooth]) == pytest.approx(1, abs=0.2)


@given(st.floats(-1e3, 1e3), st.floats(-0.4, 0.4), st.floats(-5, 5), st.booleans())
def test_ncc_at_any_offset_and_scale_leaves_its_input_alone(large, small, exponent, compiled):
    a, b = np.float32((noise(0) + large) * 10**exponent), np.float32(noise(0) + noise(1) + small)
    before = a.copy(), b.copy()
    expected = np.corrcoef(a.ravel().astype("f8"), b.ravel())[0, 1]
    assert (compiled_ncc if compiled else ncc)(a, b) == pytest.approx(expected, abs=1e-5)
    assert pce(a, b) > 100
    np.testing.assert_equal((a, b), before)
