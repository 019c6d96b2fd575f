import numpy as np
import pytest
from reference import sklearn_figures
from sklearn.metrics import roc_auc_score

from necf_jax.evaluation import protocol
from necf_jax.evaluation import summary as summary_module
from necf_jax.evaluation.summary import summarise
from necf_jax.extraction.stores import Sample
from necf_jax.metrics import ranking


def make_pairs(cameras, photos, *, gain=1.5, burst=1, seed=0, every_entry=False):
    rng = np.random.default_rng(seed)
    camera = rng.permutation(np.repeat(np.arange(cameras), photos))
    shots = np.empty_like(camera)
    shots[np.argsort(camera)] = np.arange(len(camera)) // burst
    noise = np.triu(rng.normal(size=(len(camera),) * 2), 1)
    quality = gain * rng.uniform(0.5, 1.5, cameras)
    matrix = (noise + noise.T + (camera[:, None] == camera) * quality[camera]).astype(np.float32) / 10
    np.fill_diagonal(matrix, 1)
    labels, names = protocol.labels_of(
        [Sample("", str(c), "", camera_model=f"m{c // 2}") for c in camera], shots
    )
    return protocol.Pairs(matrix, labels, labels, names, every_entry), camera, shots


@pytest.mark.parametrize(("cameras", "photos"), [(5, 18), (70, 6)])
def test_a_matrix_in_pieces_gives_scikit_learns_figures(monkeypatch, cameras, photos):
    monkeypatch.setattr(protocol, "ENTRIES_AT_ONCE", 100)
    monkeypatch.setattr(summary_module, "SCORES_AT_ONCE", 1000)
    pairs, camera, shots = make_pairs(cameras, photos, burst=3)
    summary = summarise(pairs)
    figures = summary.figures

    a, b = np.nonzero(np.triu(shots[:, None] != shots))
    same, scores = camera[a] == camera[b], pairs.matrix[a, b]
    auc, eer, tar_at = sklearn_figures(same, scores)
    assert (figures["auc"], figures["eer"]) == pytest.approx((auc, eer), abs=1e-9)
    assert figures["tar_at_far"]["0.01"] == tar_at(0.01)
    assert (figures["tar_at_far"]["0.0001"] is None) == ((~same).sum() < 10000)
    assert (figures["genuine_pairs"], figures["left_out_pairs"]) == (same.sum(), cameras * photos)
    assert [counts.sum() for counts in summary.histograms.values()][:2] == [same.sum(), (~same).sum()]

    alike = camera[a] // 2 == camera[b] // 2
    for name, chosen in (("same_model_impostors", alike), ("other_impostors", same | ~alike)):
        assert figures[name]["auc"] == pytest.approx(roc_auc_score(same[chosen], scores[chosen]))

    nearest = np.where(shots[:, None] != shots, pairs.matrix, -np.inf).argmax(1)
    assert figures["top1"] == (camera[nearest] == camera).mean()
    first, second = (camera == int(name) for name in summary.cameras[:2])
    assert summary.camera_means[0, 1] == pytest.approx(pairs.matrix[np.ix_(first, second)].mean(), abs=1e-7)


def test_the_authors_protocol_counts_every_entry():
    pairs, camera, _ = make_pairs(4, 9, burst=3, every_entry=True)
    auc, eer, _ = sklearn_figures((camera[:, None] == camera).ravel(), pairs.matrix.ravel())
    figures = summarise(pairs).figures
    assert (figures["auc"], figures["eer"], figures["left_out_pairs"]) == pytest.approx((auc, eer, 0))


def test_too_many_genuine_scores_cost_little_accuracy(monkeypatch):
    pairs, _, _ = make_pairs(3, 100)
    exact = summarise(pairs).figures
    monkeypatch.setattr(summary_module, "MOST_EDGES", 2000)
    thinned = summarise(pairs).figures
    assert (thinned["auc"], thinned["eer"]) == pytest.approx((exact["auc"], exact["eer"]), abs=1 / 2000)


def test_intervals_agree_with_a_plain_bootstrap_over_cameras():
    pairs, camera, _ = make_pairs(8, 8)
    a, b = np.triu_indices(len(camera), 1)
    same, rng, resampled = camera[a] == camera[b], np.random.default_rng(1), []
    for _ in range(200):
        drawn = np.bincount(rng.integers(0, 8, 8), minlength=8)[camera]
        weights = np.where(same, drawn[a], drawn[a] * drawn[b])
        resampled.append(sklearn_figures(same, pairs.matrix[a, b], weights)[:2])
    expected = np.quantile(resampled, [0.025, 0.975], 0)
    intervals = summarise(pairs).figures["intervals"]
    np.testing.assert_allclose(np.transpose([intervals["auc"], intervals["eer"]]), expected, atol=0.015)
    assert np.ptp(intervals["auc"]) > 0.06


def test_two_cameras_give_no_interval():
    assert summarise(make_pairs(2, 4)[0]).figures["intervals"] is None


def test_each_cameras_figures_the_thresholds_and_the_worst_pairs(monkeypatch):
    monkeypatch.setattr(summary_module, "SCORES_AT_ONCE", 300)
    monkeypatch.setattr("necf_jax.evaluation.queries.ENTRIES_AT_ONCE", 200)
    pairs, camera, shots = make_pairs(5, 12, burst=2)
    figures, matrix = summarise(pairs, ("0.05", "0.001")).figures, pairs.matrix
    same, counted = camera[:, None] == camera, shots[:, None] != shots
    for number in range(5):
        own, chosen = figures["per_camera"][str(number)], counted & (camera == number)
        assert (own["auc"], own["eer"]) == pytest.approx(sklearn_figures(same[chosen], matrix[chosen])[:2])
    genuine, impostor = (np.sort(matrix[np.triu(counted) & kind]) for kind in (same, ~same))
    assert figures["threshold_at_far"] == {"0.05": impostor[-73], "0.001": impostor[-2]}  # Of 1,440.
    assert [pair["score"] for pair in figures["worst_genuine"]] == genuine[:10].tolist()
    assert [pair["score"] for pair in figures["worst_impostors"]] == impostor[::-1][:10].tolist()
    found = ranking(matrix, camera, where=counted)
    assert figures["rank_k"] == {str(k): found.accuracy(k) for k in (1, 2, 3)}
    assert tuple(figures["open_set"]["0.05"].values()) == found.open_set(0.05)
