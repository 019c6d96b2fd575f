import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from necf_jax.extraction.tiles import Tiling


@settings(max_examples=300)
@given(st.integers(1, 3000), st.integers(8, 1024), st.integers(0, 200), st.sampled_from([1, 2, 3, 4, 16]))
def test_windows_cover_the_image_once_with_enough_context(length, most, halo, alignment):
    plan = Tiling((length, 5), (most, 8), halo, alignment).windows
    rows = np.arange(length)
    np.testing.assert_array_equal(np.concatenate([rows[w.source[0]][w.keep[0]] for w in plan]), rows)
    assert len({len(rows[w.source[0]]) for w in plan}) == 1
    for window in plan:
        source, target = window.source[0], window.target[0]
        np.testing.assert_array_equal(rows[source][window.keep[0]], rows[target])
        assert source.start % alignment == 0
        assert source.start == 0 or target.start - source.start >= halo
        assert source.stop == length or source.stop - target.stop >= halo
        assert source.stop - source.start <= most + 2 * halo + 96 + 32 * (alignment == 3)
