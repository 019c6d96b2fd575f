import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import sklearn_figures
from sklearn.metrics import det_curve, top_k_accuracy_score

from necf_jax import InputError
from necf_jax.metrics import Roc, auc_eer, paired_difference, ranking, resamples, threshold_at

tied_scores = st.lists(st.integers(-4, 4) | st.floats(-4, 4, width=32), min_size=1, max_size=40)


@given(tied_scores, tied_scores, st.floats(0, 1))
def test_figures_equal_scikit_learns(genuine, impostor, rate):
    auc, eer, tar_at = sklearn_figures([1] * len(genuine) + [0] * len(impostor), genuine + impostor)
    roc = Roc.from_scores(genuine, impostor)
    assert (roc.auc, roc.eer, roc.tar_at(rate)) == pytest.approx((auc, eer, tar_at(rate)), abs=1e-9)


@pytest.mark.parametrize(
    ("genuine", "impostor", "expected"),
    [([2, 3], [0, 1], (1, 0)), ([0, 1], [2, 3], (0, 1)), ([1, 1], [1], (0.5, 0.5))],
)
def test_extremes(genuine, impostor, expected):
    curve = Roc.from_scores(genuine, impostor)
    assert (curve.auc, curve.eer) == expected


@pytest.mark.parametrize("genuine", [[], [np.nan, 1]])
def test_no_curve_without_usable_scores(genuine):
    with pytest.raises(InputError):
        Roc.from_scores(genuine, [0])


CAMERAS = np.repeat([3, 1, 2, 0], 4)
MATRIX = np.round(np.random.default_rng(0).normal(size=(16, 16)) + (CAMERAS[:, None] == CAMERAS), 1).astype(
    "f4"
)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_square_matrix_counts_neither_its_diagonal_nor_what_is_masked(compiled):
    bursts = np.arange(16) // 2
    apart = bursts[:, None] != bursts
    function = jax.jit(auc_eer) if compiled else auc_eer
    for counted, where in ((~np.eye(16, dtype=bool), np.ones_like(apart)), (apart, apart)):
        expected = sklearn_figures((CAMERAS[:, None] == CAMERAS)[counted], MATRIX[counted])[:2]
        scores = np.where(counted, MATRIX, np.nan)
        assert function(scores, CAMERAS, where=where) == pytest.approx(expected, abs=1e-6)


def test_a_rectangular_matrix_with_named_cameras():
    names = [f"camera {number}" for number in CAMERAS]
    expected = sklearn_figures((CAMERAS[::4, None] == CAMERAS).ravel(), MATRIX[::4].ravel())[:2]
    assert auc_eer(MATRIX[::4], names[::4], names) == pytest.approx(expected)
    with pytest.raises(InputError, match="column_cameras"):
        auc_eer(MATRIX[::4], names[::4])


def test_under_jit_unusable_scores_give_nan():
    where = np.ones((16, 16), bool)
    assert np.isnan(jax.jit(auc_eer)(MATRIX, 0 * CAMERAS, where=where)).all()
    assert np.isnan(jax.jit(auc_eer)(np.where(MATRIX > 2, np.nan, MATRIX), CAMERAS, where=where)).all()


@given(tied_scores, tied_scores, st.floats(0, 0.99))
def test_the_threshold_is_the_lowest_that_keeps_the_rate(genuine, impostor, rate):
    labels, impostor = np.arange(len(genuine + impostor)) < len(genuine), np.array(impostor)
    threshold, tar = threshold_at(np.array([*genuine, *impostor]), labels, rate)
    assert np.mean(impostor > threshold) <= rate < np.mean(impostor >= threshold)
    assert tar == pytest.approx(sklearn_figures(labels, [*genuine, *impostor])[2](rate))


def test_the_det_curve_has_scikit_learns_points():
    same = CAMERAS[:, None] == CAMERAS
    ours = np.transpose(Roc.from_scores(MATRIX[same], MATRIX[~same]).det).round(9).tolist()
    theirs = np.transpose(det_curve(same.ravel(), MATRIX.ravel())[:2]).round(9).tolist()
    assert len(theirs) > 10 and all(point in ours for point in theirs)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_rank_k_equals_scikit_learns(transform):
    matrix = np.random.default_rng(1).normal(size=(16, 16)).astype("f4") + (CAMERAS[:, None] == CAMERAS)
    best = np.array([(matrix - 99 * np.eye(16))[camera == CAMERAS].max(0) for camera in range(4)]).T
    found = transform(ranking)(matrix, CAMERAS)
    expected = [top_k_accuracy_score(CAMERAS, best, k=k) for k in (1, 2, 3)]
    assert len(set(expected)) > 1 and [found.accuracy(k) for k in (1, 2, 3)] == pytest.approx(expected)


def test_open_set_identification_by_hand():
    """The queries: right and clear, right but faint, wrong, tied, and a stranger."""
    matrix = np.array([[0.9, 0.1, 0.5, 0.2, 0.4], [0.0, 0.3, 0.6, 0.2, 0.1]])
    found = ranking(matrix, ["a", "b"], ["a", "b", "a", "b", "stranger"])
    assert found.rank.tolist() == [1, 1, 2, 2, 0] and found.accuracy() == 0.5
    assert found.open_set(0.2) == (0.4, 0.25)  # The best wrong scores are 0.6, 0.4, 0.2, 0.1 and 0.
    assert found.open_set(0.4) == (0.2, 0.5)


def test_a_paired_difference_is_that_of_a_plain_bootstrap_and_shows_what_separate_intervals_hide():
    rng, cameras = np.random.default_rng(0), np.repeat(np.arange(6), 5)
    same = cameras[:, None] == cameras
    first = rng.normal(size=same.shape) + same * np.linspace(0.3, 3, 6)[cameras]
    second, apart = first + 0.3 * same, ~np.eye(30, dtype=bool)

    def aucs(weights):
        return [
            1 - np.average(np.less.outer(x[same & apart], x[~same]), weights=weights) for x in (first, second)
        ]

    samples = []
    for drawn in resamples(6):
        own, both = np.tile(drawn[cameras], (30, 1)), np.outer(drawn[cameras], drawn[cameras])
        if both[~same].any():
            samples.append(aucs(np.outer(own[same & apart], both[~same])))
    (a, b), figure = np.transpose(samples), lambda curve: curve.auc
    expected = np.subtract(*aucs(None)), *np.quantile(a - b, [0.025, 0.975])
    assert paired_difference(first, second, cameras, figure=figure) == pytest.approx(expected)
    assert expected[2] < 0 and np.quantile(a, 0.975) > np.quantile(b, 0.025)
