"""The merging of made-up vectors, with checks that are exact products of their sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from necf_jax.clustering.merging import MOST_FAILURES, TWO_MODELS, Merging, Metadata
from necf_jax.clustering.scores import Check
from necf_jax.matching.imitation import CAUSES, Imitation
from necf_jax.matching.peak import Peak

SIDE, RATE = 48, 1e-6


def fingerprints(cameras, ncc, shared=0.0, seed=0):
    """`shared` is the share of that NCC which all cameras have in common."""
    rng = np.random.default_rng(seed)
    common, *own = rng.normal(size=(max(cameras) + 2, SIDE, SIDE))
    patterns = np.sqrt(shared) * common + np.sqrt(1 - shared) * np.array(own)[cameras]
    return np.sqrt(ncc) * patterns + np.sqrt(1 - ncc) * rng.normal(size=patterns.shape)


def merged(x, mark=None, metadata=None, pixels=SIDE**2):
    """The groups, and the merging with its `checks`. A check sees the `mark`, and scores without it."""
    plain = x / np.linalg.norm(x, axis=(1, 2), keepdims=True)
    x = x if mark is None else x + mark
    x = x / np.linalg.norm(x, axis=(1, 2), keepdims=True)
    matrices = [np.einsum("iab,jab->ij", x, np.rot90(x, t, (1, 2))) * (1 - np.eye(len(x))) for t in range(4)]
    checks = []

    def z_score(of, sides):
        a, b = (sum(np.rot90(of[photo], steps) for photo, steps in side) for side in sides)
        return SIDE * np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)

    def check(*sides):
        checks.append(sides[:2])
        whole, counted = z_score(x, sides[:2]), max(z_score(plain, sides[:2]), 0)
        return Check(Peak(whole**2, Imitation("overlay", counted, None) if whole > counted + 2 else None), 0)

    merging = Merging(matrices, pixels, RATE, check, metadata or [Metadata()] * len(x))
    merging.run()
    merging.checks = checks
    return sorted(sorted(group.members) for group in merging.groups.values()), merging


def by_camera(cameras):
    return sorted(np.flatnonzero(cameras == camera).tolist() for camera in set(cameras))


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=1, max_size=24))
def test_clear_photos_are_grouped_exactly_and_each_gets_its_turn(photos):
    cameras, turns = np.array(photos).T
    x = np.array([np.rot90(one, count) for one, count in zip(fingerprints(cameras, 0.3), turns, strict=True)])
    groups, merging = merged(x)
    assert groups == by_camera(cameras)
    assert all(len(set((turns + merging.steps)[group] % 4)) == 1 for group in groups)


def test_sums_join_photos_that_are_too_faint_in_pairs():
    cameras = np.arange(90) % 3
    x = fingerprints(cameras, 3.2 / SIDE)
    z_scores = SIDE * np.corrcoef(x.reshape(90, -1))[np.triu(cameras[:, None] == cameras, 1)]
    assert np.mean(z_scores > norm.isf(RATE / 4)) < 0.05
    assert merged(x)[0] == by_camera(cameras)


def test_each_link_is_the_product_of_two_sums_and_typical_photos_need_no_check():
    x = fingerprints(np.zeros(30, int), 0.3)
    x /= np.linalg.norm(x, axis=(1, 2), keepdims=True)
    _, merging = merged(x)
    *others, last = next(iter(merging.groups.values())).members
    link, total = merging.links[last], x[others].sum(0)
    assert link.z_score == pytest.approx(SIDE * np.vdot(total, x[last]) / np.linalg.norm(total))
    assert link.threshold == pytest.approx(norm.isf(RATE / 4) * np.sqrt(1 + SIDE**2 * 1e-3**2))
    assert len(merging.checks) < 5 and not link.checked


@pytest.mark.parametrize("shared", [0.1, 0.35])
def test_a_pattern_that_cameras_share_joins_none_of_them(shared):
    cameras = np.repeat([0, 1, 2], [30, 10, 4])
    assert merged(fingerprints(cameras, 0.3, shared))[0] == by_camera(cameras)


def test_one_scene_or_strong_flat_fields_do_not_set_a_cameras_photos_apart():
    x = fingerprints([0] * 12, 0.2)
    scene = np.random.default_rng(5).normal(size=(SIDE, SIDE)) * (np.arange(12) < 2)[:, None, None]
    assert merged(x, scene)[0] == [list(range(12))]
    assert merged(np.concatenate([x[2:], fingerprints([0] * 2, 0.95)]))[0] == [list(range(12))]


@pytest.mark.parametrize("every", [1, 2, 5])
def test_a_mark_joins_no_cameras_and_costs_few_checks(every):
    cameras, mark = (
        np.repeat(np.arange(12), [8] * 3 + [1] * 9),
        np.random.default_rng(5).normal(size=(SIDE, SIDE)),
    )
    groups, merging = merged(fingerprints(cameras, 0.3), mark * (np.arange(33) % every == 0)[:, None, None])
    assert all(len(set(cameras[group])) == 1 for group in groups) and max(map(len, groups)) >= 4
    assert merging.refusals[0].why == CAUSES["overlay"] and len(merging.checks) < MOST_FAILURES * 33


def test_grain_that_two_models_share_does_not_join_them():
    groups, merging = merged(fingerprints([0, 0], 0.3), metadata=[Metadata("pixel 6"), Metadata("pixel 8")])
    assert groups == [[0], [1]] and merging.refusals[0].why == TWO_MODELS
    assert merged(fingerprints([0, 0], 0.3), metadata=[Metadata("pixel 6"), Metadata()])[0] == [[0, 1]]


@pytest.mark.parametrize(
    ("clean", "portrait", "shared"), [(True, False, 1e-4), (False, False, 1e-3), (True, True, 1e-3)]
)
def test_the_threshold_is_that_of_identify(clean, portrait, shared):
    _, merging = merged(fingerprints([0, 0], 0.9), metadata=[Metadata("", clean, portrait)] * 2, pixels=12e6)
    (link,) = merging.links.values()
    assert link.threshold == pytest.approx(norm.isf(RATE / 4) * np.sqrt(1 + 12e6 * shared**2))
