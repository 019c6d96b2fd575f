from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from necf_jax.dataset.sampler import IdentitySampler


@st.composite
def samplers(draw):
    counts = tuple(draw(st.lists(st.integers(2, 9), min_size=2, max_size=5)))
    identities, photos = draw(st.integers(2, 12)), draw(st.integers(2, 5))
    return IdentitySampler(
        counts, draw(st.integers(1, 4)), identities * photos, photos, draw(st.integers(0, 9))
    )


@given(samplers(), st.integers(0, 10**7))
def test_each_visit_is_one_identity_with_as_many_different_photos_as_it_has(sampler, step):
    rows = sampler.rows(step, 0, sampler.batch_size)
    visits = zip(*(column.reshape(-1, sampler.photos_per_identity) for column in rows), strict=True)
    for cameras, photos, positions in visits:
        count = sampler.photo_counts[cameras[0]]
        assert len(set(cameras)) == len(set(positions)) == 1
        assert set(photos) <= set(range(count))
        assert len(set(photos)) == min(count, sampler.photos_per_identity)


@given(samplers(), st.integers(0, 100), st.data())
def test_hosts_that_each_make_a_part_make_the_whole(sampler, step, data):
    cut = data.draw(st.integers(1, sampler.batch_size - 1))
    parts = np.hstack([sampler.rows(step, 0, cut), sampler.rows(step, cut, sampler.batch_size)])
    np.testing.assert_array_equal(parts, sampler.rows(step, 0, sampler.batch_size))


def test_every_crop_is_seen_once_before_any_is_seen_twice():
    sampler = IdentitySampler((8, 8, 8), positions=4, batch_size=16, photos_per_identity=4, seed=0)
    seen = Counter(row for step in range(6) for row in zip(*sampler.rows(step, 0, 16), strict=True))
    assert seen == Counter(np.ndindex(3, 8, 4))


def test_negatives_are_the_other_cameras_at_the_same_position():
    rows = IdentitySampler((4,) * 4, positions=9, batch_size=8, photos_per_identity=2, seed=0).rows(5, 0, 8)
    assert len(set(rows.position)) == 1
    assert set(rows.camera) == {0, 1, 2, 3}


def test_the_seed_changes_the_order():
    first, second = (IdentitySampler((9,) * 9, 9, 32, 4, seed).rows(0, 0, 32) for seed in (0, 1))
    assert not np.array_equal(first, second)


def test_rows_are_those_of_the_last_release_whatever_was_drawn_before():
    sampler = IdentitySampler((5, 9, 2), positions=3, batch_size=12, photos_per_identity=3, seed=7)
    for earlier in (40, 90):
        sampler.rows(earlier, 0, 12)
        assert [column.tolist() for column in sampler.rows(41, 0, 12)] == [
            [1, 1, 1, 2, 2, 2, 0, 0, 0, 1, 1, 1],
            [0, 7, 2, 1, 0, 1, 0, 4, 2, 0, 2, 5],
            [1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2],
        ]
