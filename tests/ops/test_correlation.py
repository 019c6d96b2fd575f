import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax import InputError
from necf_jax.ops import bit_correlation, ncc_matrix, pack_signs, unpack_signs

pytestmark = pytest.mark.numerical


def rows(count, length, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(count, length)) + rng.normal(size=length)).astype(np.float32)


@pytest.fixture(params=["cpu", "gpu"])
def back_end(request, monkeypatch):
    """Where NumPy arrays go: to the host's cores, or to eight devices that pass for accelerators."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("references", [None, 10])
def test_numpy_arrays_give_the_float64_matrix(references):
    x = rows(53, 70_001) + np.linspace(0, 0.3, 70_001, dtype=np.float32)
    found = ncc_matrix(x[:references], x[references:] if references else None)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(
        found, np.corrcoef(x.astype("f8"))[:references, references:], rtol=0, atol=2e-6
    )


@pytest.mark.usefixtures("back_end")
def test_four_million_terms_stay_within_1e_5():
    x = rows(3, 1 << 22)
    x[1] = x[0] + 0.01 * x[1]
    for function in (ncc_matrix, jax.jit(ncc_matrix)):
        np.testing.assert_allclose(function(x), np.corrcoef(x.astype(np.float64)), rtol=0, atol=1e-5)


def test_without_centring_it_is_the_cosine():
    x = np.array([[3, 4], [4, 3], [1, 1]], np.float32)
    np.testing.assert_allclose(ncc_matrix(x, centre=False)[0], [1, 24 / 25, 7 / 50**0.5], atol=1e-6)


@pytest.mark.usefixtures("back_end")
def test_constant_rows_score_zero():
    x = rows(4, 1000)
    x[1], x[2] = 0, 0.1
    matrix = ncc_matrix(x)
    assert not matrix[1:3].any()
    assert matrix[0, 3] == pytest.approx(np.corrcoef(x[0], x[3])[0, 1], abs=1e-6)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_row_that_is_not_finite_is_named(value):
    x = rows(4, 10)
    x[2, 3] = value
    with pytest.raises(InputError, match="row 2"):
        ncc_matrix(x)


def test_zero_counts_as_positive():
    packed = pack_signs(np.array([0.5, -1, 0, -0.1, 2, 2, -3, -3, 1]))
    assert packed.tolist() == [0b10101100, 0b10000000]
    assert unpack_signs(packed, 9).tolist() == [1, -1, 1, -1, 1, 1, -1, -1, 1]


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 300))
def test_bits_correlate_as_their_signs(m, n, length):
    a, b = rows(m, length, 1), rows(n, length, 2)
    found = bit_correlation(pack_signs(a), pack_signs(b), length=length)
    np.testing.assert_allclose(found, np.sign(a) @ np.sign(b).T / length, atol=1e-6)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("references", [None, 18])
def test_many_rows_of_bits_are_counted_exactly(references):
    signs = np.sign(rows(39, 9003))
    signs[4] = -signs[3]
    packed = pack_signs(signs)
    found = bit_correlation(packed[:references], packed[references:] if references else None, length=9003)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, (signs @ signs.T / 9003)[:references, references:], atol=2e-7)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("function", "dtype"), [(ncc_matrix, np.float32), (bit_correlation, np.uint8)])
def test_it_lowers_for_accelerators_with_one_exchange_of_sums(platform, function, dtype):
    by_column = NamedSharding(Mesh(jax.devices(), ("data",)), P(None, "data"))
    x = jax.ShapeDtypeStruct((256, 65536), dtype, sharding=by_column)
    text = jax.jit(function).trace(x).lower(lowering_platforms=(platform,)).as_text()
    assert text.count("stablehlo.all_reduce") == 1
    assert "all_gather" not in text
    assert ("HIGHEST" if dtype is np.float32 else "popcnt") in text


def test_a_list_of_fingerprints_is_stacked_and_unlike_shapes_are_named():
    x = rows(3, 24).reshape(3, 4, 6)
    np.testing.assert_allclose(ncc_matrix(list(x[:1]), list(x)), np.corrcoef(x.reshape(3, -1))[:1], atol=1e-6)
    with pytest.raises(InputError, match=r"\(4, 6\) and \(6, 4\)"):
        ncc_matrix(x, x.swapaxes(1, 2))
    with pytest.raises(InputError, match="no fingerprints"):
        ncc_matrix([])
