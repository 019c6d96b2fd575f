import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from necf_jax.errors import InputError
from necf_jax.kernels import hamming, products
from necf_jax.kernels.hamming import hamming_tile
from necf_jax.ops.bits import BitCorrelator, bit_correlation, pack_signs, unpack_signs
from necf_jax.ops.correlation import ncc_matrix
from necf_jax.ops.streaming import Correlator, NotFiniteError
from necf_jax.runtime.devices import data_mesh

pytestmark = pytest.mark.numerical


def rows(count, length, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(count, length)) + rng.normal(size=length)).astype(np.float32)


def mesh_of(devices):
    return data_mesh(jax.devices()[:devices]) if devices else None


def matrix_on(x, devices):
    correlator = Correlator(len(x), mesh=mesh_of(devices))
    correlator.add(x)
    return correlator.finish()


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(products, "BLAS_TILE", 8)
    monkeypatch.setattr(products, "DEVICE_TILE", 8)


@pytest.mark.parametrize("devices", [0, 1, 8])
@pytest.mark.parametrize("references", [None, 10])
def test_panels_and_tiles_give_the_float64_matrix(small_tiles, devices, references):
    x = rows(53, 2502) + np.linspace(0, 0.3, 2502, dtype=np.float32)
    correlator = Correlator(53, references, mesh=mesh_of(devices))
    for panel in np.hsplit(x, 2):
        correlator.add(panel)
    expected = np.corrcoef(x.astype(np.float64))[:references, references:]
    np.testing.assert_allclose(correlator.finish(), expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("devices", [0, 1])
def test_four_million_terms_stay_within_1e_5(devices):
    x = rows(3, 1 << 22)
    x[1] = x[0] + 0.01 * x[1]
    expected = np.corrcoef(x.astype(np.float64))
    np.testing.assert_allclose(matrix_on(x, devices), expected, rtol=0, atol=1e-5)
    whole = jax.jit(ncc_matrix)(x) if devices else ncc_matrix(x)
    np.testing.assert_allclose(whole, expected, rtol=0, atol=1e-5)


@given(st.integers(2, 9), st.integers(3, 200), st.floats(-1e4, 1e4), st.floats(-6, 6), st.integers(1, 3))
def test_any_offset_scale_and_cut(count, length, offset, exponent, panels):
    x = ((rows(count, length) + offset * np.arange(count)[:, None]) * 10**exponent).astype(np.float32)
    correlator = Correlator(count)
    for panel in np.array_split(x, panels, 1):
        correlator.add(panel)
    matrix = correlator.finish()
    np.testing.assert_allclose(matrix, np.corrcoef(x.astype(np.float64)), rtol=0, atol=1e-5)
    np.testing.assert_array_equal(matrix, matrix.T)


def test_only_one_triangle_of_tiles_is_computed(small_tiles, monkeypatch):
    calls, program = [], products.sharded(products.dot_products, mesh_of(1))
    monkeypatch.setattr(products, "sharded", lambda *_: lambda a, b: calls.append(1) or program(a, b))
    matrix_on(rows(32, 16), 1)
    assert len(calls) == 4 * 5 // 2


def test_without_centring_it_is_the_cosine():
    x = np.array([[3, 4], [4, 3], [1, 1]], np.float32)
    np.testing.assert_allclose(ncc_matrix(x, centre=False)[0], [1, 24 / 25, 7 / 50**0.5], atol=1e-6)


def test_constant_rows_score_zero():
    x = rows(4, 1000)
    x[1], x[2] = 0, 0.1
    matrix = ncc_matrix(x)
    assert not matrix[1:3].any()
    assert matrix[0, 3] == pytest.approx(np.corrcoef(x[0], x[3])[0, 1], abs=1e-6)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_row_that_is_not_finite_is_named(value):
    x = rows(4, 10)
    x[2, 3] = value
    with pytest.raises(NotFiniteError, match="row 2"):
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


@pytest.mark.parametrize(("devices", "references"), [(1, None), (8, 10)])
def test_the_device_kernel_counts_exactly(small_tiles, devices, references):
    x = rows(21, 9003)
    x[4], x[15] = -x[3], 0
    correlator = BitCorrelator(21, references, 9003, mesh=mesh_of(devices))
    correlator.add(pack_signs(x))
    expected = np.sign(x) @ np.sign(x).T / 9003
    np.testing.assert_allclose(correlator.finish(), expected[:references, references:], atol=1e-7)
    assert np.flatnonzero(correlator.blank()).tolist() == [15]


@pytest.mark.parametrize(("vector_count", "length"), [(True, 2051), (False, 3075)])
def test_the_cores_count_exactly_with_either_kind_of_cpu(monkeypatch, vector_count, length):
    """Each kind has its own length, or it would get the other's compiled program."""
    monkeypatch.setattr(hamming, "_has_vector_count", lambda: vector_count)
    monkeypatch.setattr(hamming, "FEW_BYTE_PAIRS", 0)
    monkeypatch.setattr(hamming, "CPU_TILE", 16)
    signs = np.sign(rows(57, length))
    packed, expected = pack_signs(signs), signs @ signs.T / length
    np.testing.assert_allclose(bit_correlation(packed, length=length), expected, atol=2e-7)
    apart = bit_correlation(packed[:20], packed[20:], length=length)
    np.testing.assert_allclose(apart, expected[:20, 20:], atol=2e-7)


def test_the_accelerators_bit_kernel_agrees():
    from necf_jax.kernels.hamming import _hamming_at_once

    words = np.random.default_rng(0).integers(0, 2**32, (5, 7), np.uint32)
    expected = np.bitwise_count(words[:, None] ^ words).sum(-1)
    np.testing.assert_array_equal(jax.jit(_hamming_at_once)(words, words), expected)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("kernel", "dtype"), [(products.dot_products, np.float32), (hamming_tile, np.uint32)]
)
def test_lowers_for_accelerators_and_exchanges_only_the_tile(platform, kernel, dtype):
    tile = jax.ShapeDtypeStruct((products.DEVICE_TILE, 65536), dtype)
    text = (
        products.sharded(kernel, mesh_of(8)).trace(tile, tile).lower(lowering_platforms=(platform,)).as_text()
    )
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
