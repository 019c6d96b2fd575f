import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from necf_jax.extraction.tiles import SHARED_TILES, Tiling, shared_windows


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


@settings(max_examples=300)
@given(st.integers(1, 3000), st.integers(0, 200), st.sampled_from([(1, 1), (2, 2), (3, 3), (4, 8), (16, 16)]))
def test_shared_windows_give_each_row_the_context_that_it_has_in_the_padded_image(length, halo, units):
    multiple, alignment = units
    padded = list(range(length))
    while len(padded) % multiple:
        padded.append(padded[-1])
    while len(padded) % alignment:
        padded += padded[-multiple:]
    plan = [w for w in shared_windows((length, 640), halo, *units) if w.target[1].start == 0]
    assert plan or length < 2 * (halo + alignment) or halo > 96
    if plan:
        assert [row for w in plan for row in np.r_[w.target[0]]] == list(range(length))
    for window in plan:
        rows = np.r_[window.source[0]].tolist()
        assert any(0 <= len(rows) - side < alignment for side, _ in SHARED_TILES)
        for place, row in zip(np.r_[window.keep[0]], np.r_[window.target[0]], strict=True):
            assert (place - row) % alignment == 0
            assert (
                rows[max(place - halo, 0) : place + halo + 1] == padded[max(row - halo, 0) : row + halo + 1]
            )
