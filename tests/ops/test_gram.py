"""The accumulator, on the host (no devices) and on meshes."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh
from sensor_photos import corrcoef

from necf_jax.kernels import products
from necf_jax.ops import gram as gram_module
from necf_jax.ops import pack_signs

pytestmark = pytest.mark.numerical


def accumulated(sides, devices, cuts, order=None, **options):
    """The matrix and the blank rows, from the columns between `cuts` in turn."""
    mesh = Mesh(jax.devices()[:devices], ("data",)) if devices else None
    gram = gram_module.Gram(tuple(-(-len(x) // (devices or 1)) for x in sides), mesh, **options)
    sums = gram.start()
    for band in zip(*(np.array_split(x, cuts, axis=1) for x in sides), strict=True):
        sums = gram.add(sums, band)
    return gram.finish(sums, order or [np.arange(len(x)) for x in sides])


def rows(count, length):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(count, length)) + rng.normal(size=length)).astype(np.float32)


@pytest.mark.parametrize("devices", [0, 2, 3, 4])
def test_bands_of_any_level_give_the_correlation_of_the_whole(devices):
    """Rows drift by far more than their noise, which a mean taken from the first band would not bear."""
    rng = np.random.default_rng(devices)
    x = rng.normal(size=(7, 60 * 37)) + 1e3 * rng.normal(size=(7, 1))
    x[:, : 7 * 37] += 300 * rng.normal(size=(7, 1))
    x = x.astype(np.float32)
    x[1] = 0.1
    order = rng.permutation(7) if devices else np.arange(7)
    matrix, blank = accumulated([x], devices, range(7 * 37, 60 * 37, 7 * 37), [order])
    varied = np.ix_(order != 1, order != 1)
    np.testing.assert_allclose(matrix[varied], corrcoef(x[order[order != 1]]), atol=2e-6)
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_array_equal(blank, order == 1)
    assert not matrix[order == 1].any()


@pytest.mark.parametrize("devices", [0, 1, 8])
@pytest.mark.parametrize("references", [None, 10])
def test_bands_and_tiles_give_the_float64_matrix(monkeypatch, devices, references):
    monkeypatch.setattr(products, "BLAS_TILE", 8)
    x = rows(53, 2502) + np.linspace(0, 0.3, 2502, dtype=np.float32)
    matrix, _ = accumulated(np.split(x, [references] if references else []), devices, 2)
    np.testing.assert_allclose(matrix, corrcoef(x)[:references, references:], rtol=0, atol=2e-6)


@given(st.integers(2, 9), st.integers(3, 200), st.floats(-1e4, 1e4), st.floats(-6, 6), st.integers(1, 3))
def test_any_offset_scale_and_cut(count, length, offset, exponent, bands):
    x = ((rows(count, length) + offset * np.arange(count)[:, None]) * 10**exponent).astype(np.float32)
    matrix, _ = accumulated([x], 0, bands)
    np.testing.assert_allclose(matrix, corrcoef(x), rtol=0, atol=1e-5)
    np.testing.assert_array_equal(matrix, matrix.T)


def test_blas_computes_only_one_triangle_of_tiles(monkeypatch):
    monkeypatch.setattr(products, "BLAS_TILE", 8)
    x, total = rows(32, 16), np.zeros((32, 32), np.float32)
    products.add_products(total, x, x, square=True)
    np.testing.assert_allclose(total, x @ x.T * np.kron(np.triu(np.ones((4, 4))), np.ones((8, 8))), atol=1e-5)


@pytest.mark.parametrize(("devices", "references"), [(0, None), (0, 10), (1, None), (8, 10)])
def test_signs_are_counted_exactly_and_a_row_of_one_sign_is_blank(devices, references):
    x = np.sign(rows(21, 9003))
    x[4], x[15] = -x[3], 1
    sides = np.split(x, [references] if references else [])
    if devices:
        matrix, blank = accumulated(sides, devices, 1, centre=False, signs=True)
    else:
        gram = gram_module.Gram(tuple(map(len, sides)), centre=False, signs=True)
        matrix, blank = gram.finish(gram.add_packed(gram.start(), list(map(pack_signs, sides)), 9003), ())
    x[15] = 0
    np.testing.assert_allclose(matrix, (x @ x.T / 9003)[:references, references:], atol=1e-7)
    assert np.flatnonzero(blank).tolist() == [15]
