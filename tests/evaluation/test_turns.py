"""Photos whose pixels are stored turned."""

import numpy as np
import pytest
from sensor_photos import corrcoef, noisy_fingerprints, save_fingerprints, save_photos, save_turned_photos

from necf_jax import BlockFilter, Extractor, InputError, evaluate, extract
from necf_jax.cli.main import main
from necf_jax.evaluation import turns

pytestmark = pytest.mark.usefixtures("quick_charts")

CAMERAS = np.repeat(["a", "b", "c"], 4)
QUARTERS = (0, 1, 0, 3, 0, 0, 2, 0, 0, 0, 0, 0)
WAVELET = {"models": "wavelet", "postprocess": True}


def turned_photos(folder, quarters=QUARTERS, **options):
    return save_turned_photos(folder, quarters, **options)


def turned_prints(folder, x, quarters=QUARTERS, cameras=CAMERAS):
    return save_fingerprints(folder, list(map(np.rot90, x, quarters)), cameras)


def measured(source, out, **options):
    return evaluate(source, out, **options), np.load(out / "ncc.npy")


@pytest.mark.parametrize("shape", [(64, 64), (48, 64)], ids=["square", "tall among wide"])
def test_a_folder_gives_the_matrix_of_the_upright_photos(tmp_path, shape):
    x = noisy_fingerprints(CAMERAS, shape, 0.6)
    metrics, matrix = measured(turned_prints(tmp_path / "f", x), tmp_path / "report")
    np.testing.assert_allclose(matrix, corrcoef(x), atol=1e-6)
    (note,) = metrics["notes"]
    assert "were turned" in note and "(3), such as photo1.dng, photo3.dng, photo6.dng" in note
    assert np.array_equal(np.load(tmp_path / "f" / "1.npy"), np.rot90(x[1]))
    assert not (tmp_path / "report" / "unfinished").exists()


def test_queries_are_turned_to_fit_the_references(tmp_path):
    x = noisy_fingerprints([*CAMERAS, *"aab"], (64, 64), 0.6)
    gallery = save_fingerprints(tmp_path / "gallery", x[:12], CAMERAS)
    queries = turned_prints(tmp_path / "queries", x[12:], (2, 0, 1), "aab")
    _, matrix = measured(queries, tmp_path / "report", against=gallery)
    np.testing.assert_allclose(matrix, corrcoef(x)[:12, 12:], atol=1e-6)


def test_crops_on_the_devices_are_turned_and_shifted(tmp_path):
    shape = 66, 71  # The crop's margins are 0 and 2, and 2 and 5.
    options = {
        "crop": 64,
        "register": 2,
        "storage": "bits",
        "blocks": BlockFilter(block=16, keep=100),
        **WAVELET,
    }
    _, upright = measured(save_photos(tmp_path / "upright", shape=shape), tmp_path / "a", **options)
    metrics, matrix = measured(turned_photos(tmp_path / "mixed", shape=shape), tmp_path / "b", **options)
    np.testing.assert_allclose(matrix, upright, atol=0.15)
    assert upright[0, 1] > 0.3
    assert [row["eer"] for row in metrics["results"]] == [0, 0]
    assert "were turned to fit their camera's others (3)" in metrics["notes"][0]


def test_a_camera_is_registered_from_its_turned_photos(tmp_path, monkeypatch):
    matrices, pairs = [], turns.Experiment.registered_pairs
    monkeypatch.setattr(
        turns.Experiment,
        "registered_pairs",
        lambda self, count: matrices.append(self.matrix.scores[12:, [2, 3]].copy()) or pairs(self, count),
    )
    for name, quarters in {"upright": [0] * 12, "mixed": [1, 3] + [0] * 10}.items():
        photos = turned_photos(tmp_path / name, quarters, shape=(64, 72))
        rows = evaluate(photos, tmp_path / f"of-{name}", register=2, **WAVELET)["results"]
        assert (rows[1]["eer"], rows[1]["queries"]) == (0, 6)
    np.testing.assert_allclose(*matrices, atol=0.05)


def test_a_resumed_run_still_knows_what_was_turned(tmp_path, monkeypatch):
    photos = turned_photos(tmp_path / "photos")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("necf_jax.evaluation.evaluate.summarise", lambda *_: 1 / 0)
        evaluate(photos, tmp_path / "report", **WAVELET)
    metrics = evaluate(photos, tmp_path / "report", **WAVELET)
    assert metrics["eer"] == 0 and "(3)" in metrics["notes"][0]


def test_without_evidence_nothing_is_chosen_and_the_note_says_so(tmp_path):
    x = noisy_fingerprints(CAMERAS, (48, 64), 0)
    metrics, matrix = measured(turned_prints(tmp_path / "f", x), tmp_path / "report")
    as_guessed = [np.rot90(one, count + count % 2) for one, count in zip(x, QUARTERS, strict=True)]
    np.testing.assert_allclose(matrix, corrcoef(as_guessed), atol=1e-6)
    (note,) = metrics["notes"]
    assert "on their side, which spoils the figures" in note and "photo1.dng, photo3.dng." in note


def test_halves_are_only_named(tmp_path):
    photos = turned_photos(tmp_path / "photos", [0, 1, 0, 3, 0, 0, 2, 2, 0, 0, 0, 0], shape=(64, 72))
    prints = extract(photos, tmp_path / "f", Extractor("wavelet", crop=64, half="public"))
    sideways, upside_down = evaluate(prints, tmp_path / "report")["notes"]
    assert "on their side" in sideways and "(2)" in sideways
    assert "stored turned" in upside_down and "img_2.tif" in upside_down


def test_the_preset_turns_nothing(tmp_path):
    x = noisy_fingerprints(CAMERAS, (64, 64), 0.6)
    metrics, matrix = measured(turned_prints(tmp_path / "f", x), tmp_path / "report", preset="photonecf")
    assert abs(matrix[0, 1]) < 0.06 and not metrics["notes"]
    with pytest.raises(InputError, match="2 sizes"):
        evaluate(turned_prints(tmp_path / "g", x[:, :48]), tmp_path / "report", preset="photonecf")


def test_the_labels_need_not_be_used_to_turn_photos(tmp_path):
    x = noisy_fingerprints(CAMERAS, (64, 64), 0.6)
    prints, as_stored = turned_prints(tmp_path / "f", x), corrcoef(list(map(np.rot90, x, QUARTERS)))
    assert evaluate(prints, tmp_path / "report")["protocol"]["correct_turns"]
    metrics, matrix = measured(prints, tmp_path / "report", correct_turns=False)
    np.testing.assert_allclose(matrix, as_stored, atol=1e-6)
    assert not metrics["notes"] and not metrics["protocol"]["correct_turns"]
    assert main(["evaluate", str(prints), "--out", str(tmp_path / "by-command"), "--no-correct-turns"]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "by-command" / "ncc.npy"), as_stored, atol=1e-6)
    with pytest.raises(InputError, match="2 sizes"):
        evaluate(turned_prints(tmp_path / "g", x[:, :48]), tmp_path / "report", correct_turns=False)


@pytest.mark.parametrize(("strength", "most_read"), [(0.6, 0), (0, turns.MOST_READS + 16)])
def test_upright_photos_cost_little_and_get_no_note(tmp_path, monkeypatch, strength, most_read):
    cameras, read, fetch = np.repeat(list("abc"), 70), [], turns.standardised
    monkeypatch.setattr(turns, "standardised", lambda stored: read.append(stored) or fetch(stored))
    x = noisy_fingerprints(cameras, (32, 32), strength)
    metrics, matrix = measured(save_fingerprints(tmp_path / "f", x, cameras), tmp_path / "report")
    np.testing.assert_allclose(matrix, corrcoef(x), atol=1e-6)
    assert not metrics["notes"] and len(read) <= most_read
