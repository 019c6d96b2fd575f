import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from necf_jax import BlockFilter, InputError
from necf_jax.ops import cell_luminance

pytestmark = pytest.mark.numerical

LEVELS = np.array([[0.04, 0.25, 1.0], [0.64, 0.09, 0.36]])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"mode": "percent"}, [[0, 1, 0], [1, 0, 1]]),
        ({"mode": "percent", "keep": 10}, [[0, 0, 0], [1, 0, 0]]),
        ({"mode": "percent", "keep": 100}, [[1, 1, 0], [1, 1, 1]]),
        ({"mode": "threshold", "threshold": 0.3}, [[0, 0, 0], [1, 0, 1]]),
        ({"mode": "float"}, [[0.2, 0.5, 0], [0.8, 0.3, 0.6]]),
    ],
)
def test_weights_by_hand(options, expected):
    image = np.pad(np.kron(LEVELS, np.ones((32, 32))), ((0, 21), (0, 5)))
    weights = BlockFilter(block=32, **options).weights(cell_luminance(image))
    np.testing.assert_allclose(weights, expected, atol=1e-3)


def test_a_block_with_one_clipped_colour_is_saturated():
    image = np.full((16, 32), 0.3)
    image[::2, :16:2] = image[1::2, 1:16:2] = 1
    image[0, 20] = 1
    assert BlockFilter(block=16, keep=100).weights(cell_luminance(image)).tolist() == [[0, 1]]


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 3))
def test_similarity_is_the_weighted_sum_of_block_correlations(seed, down, across):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(3, 1, (2, 16 * down + 3, 16 * across + 1)) + rng.normal(size=16 * across + 1)
    weights = rng.uniform(0.1, 1, (2, down, across))
    total = 0
    for i, j in np.ndindex(down, across):
        block = np.s_[16 * i : 16 * i + 16, 16 * j : 16 * j + 16]
        total += weights[:, i, j].prod() * np.corrcoef(a[block].ravel(), b[block].ravel())[0, 1]
    expected = total / np.sqrt(down * across * (weights.prod(0) ** 2).sum())
    found = BlockFilter(block=16).correlation(a[None], weights[:1], b[None], weights[1:])
    assert found[0, 0] == pytest.approx(expected, abs=1e-5)


def test_impostors_spread_alike_however_few_blocks_are_kept():
    x = np.random.default_rng(0).normal(size=(120, 64, 64))
    weights = np.zeros((120, 4, 4))
    weights[:, 0, :2] = 1
    scores = BlockFilter(block=16).correlation(x[:60], weights[:60], x[60:], weights[60:])
    assert scores.std() == pytest.approx(1 / 64, rel=0.05)


def test_constant_blocks_and_no_common_block_give_zero():
    x = np.random.default_rng(0).normal(size=(3, 16, 32))
    x[2] = 0.1
    weights = np.array([[[1, 0]], [[0, 1]], [[1, 1]]])
    scores = BlockFilter(block=16).correlation(x, weights, x, weights)
    np.testing.assert_allclose(scores, np.diag([0.5**0.5, 0.5**0.5, 0]), atol=1e-6)


@pytest.mark.parametrize("options", [{"mode": "x"}, {"block": 24}, {"keep": 0}, {"threshold": float("nan")}])
def test_impossible_filters_are_refused(options):
    with pytest.raises(InputError):
        BlockFilter(**options)
