import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from necf_jax.gallery.altered import best_offset


def noise(seed, shape=(24, 30)):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@given(top=st.integers(-16, 48), left=st.integers(0, 20))
def test_a_part_is_found_where_it_was_cut(top, left):
    sensor = noise(0, (96, 60))
    part = sensor[16 + top : 48 + top, left : left + 40] + noise(1, (32, 40))
    assert best_offset(sensor[16:80], part, range(-16, 49), range(21)) == (top, left)


def test_only_valid_offsets_are_searched():
    reference = noise(0, (64, 64))
    wrapped = np.roll(reference, (-40, -40), (0, 1))[:48, :48] + 0.3 * reference[3:51, 7:55]
    assert best_offset(reference, wrapped, range(17), range(17)) == (3, 7)
