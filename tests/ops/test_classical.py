import jax
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from necf_jax.extraction.tiling import windows
from necf_jax.ops.postprocessing import postprocess, wiener, zero_mean
from necf_jax.ops.wavelet import wavelet_residual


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


@settings(max_examples=300)
@given(st.integers(1, 3000), st.integers(8, 1024), st.integers(0, 200), st.sampled_from([1, 2, 4, 16]))
def test_windows_cover_the_image_once_with_enough_context(length, most, halo, alignment):
    plan = windows((length, 5), (most, 8), halo, alignment)
    rows = np.arange(length)
    np.testing.assert_array_equal(np.concatenate([rows[w.source[0]][w.keep[0]] for w in plan]), rows)
    assert len({len(rows[w.source[0]]) for w in plan}) == 1
    for window in plan:
        source, target = window.source[0], window.target[0]
        np.testing.assert_array_equal(rows[source][window.keep[0]], rows[target])
        assert source.start % alignment == 0
        assert source.start == 0 or target.start - source.start >= halo
        assert source.stop == length or source.stop - target.stop >= halo
        assert source.stop - source.start <= most + 2 * halo + 96
