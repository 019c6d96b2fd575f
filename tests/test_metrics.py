import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import sklearn_figures

from necf_jax import InputError
from necf_jax.metrics import Roc, auc_eer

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
