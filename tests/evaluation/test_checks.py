"""Marks that make photos match, whatever their sensors."""

import numpy as np
import pytest
import tifffile
from sensor_photos import noisy_fingerprints, save_fingerprints, save_photos

from necf_jax import evaluate, simulate

pytestmark = pytest.mark.usefixtures("quick_charts")

CAMERAS = np.repeat(["a", "b", "c"], 3)
MARK = np.random.default_rng(5).choice([-1, 1], (12, 20))


def notes_of(x, folder):
    return evaluate(save_fingerprints(folder / "f", x, CAMERAS), folder / "report")["notes"]


def test_a_mark_on_the_photos_of_two_cameras(tmp_path):
    for path in save_photos(tmp_path / "photos").glob("cam[02]/*"):
        pixels = tifffile.imread(path)
        pixels[50:62, :20] = 32768 + 1500 * MARK
        tifffile.imwrite(path, pixels)
    (note,) = evaluate(tmp_path / "photos", tmp_path / "report", models="wavelet")["notes"]
    assert all(words in note for words in ("overlay", "logo, watermark or caption", "(at the bottom left)"))
    assert "different cameras" in note and "cam0" in note and "cam2" in note and "cam1" not in note


def test_a_mark_on_one_cameras_photos(tmp_path):
    x = noisy_fingerprints(CAMERAS, (128, 128), 0.15)
    x[3:6, 8:20, 100:120] += 4 * MARK
    (note,) = notes_of(x, tmp_path)
    assert "flatters the genuine scores" in note and "(at the top right)" in note
    assert sum(f"photo{n}.dng" in note for n in (3, 4, 5)) == 2


def test_a_watermark_of_lines_all_over_the_frame(tmp_path):
    x = noisy_fingerprints(CAMERAS, (128, 128), 0.1)
    x[:6] += 0.6 * np.sin(1.3 * np.hypot(*np.indices((128, 128))))
    (note,) = notes_of(x, tmp_path)
    assert "different cameras" in note and "rests on a regular pattern" in note


def test_a_mark_that_carries_little_and_a_pattern_all_over_are_not_named(tmp_path):
    x = noisy_fingerprints(CAMERAS, (128, 128), 1) + 0.5 * np.random.default_rng(6).normal(size=(128, 128))
    x[3:6, 8:20, 100:120] += 4 * MARK
    assert not notes_of(x, tmp_path)


@pytest.mark.slow
def test_the_demos_unmarked_photos_get_no_warning(tmp_path):
    photos = simulate(tmp_path / "photos", cameras=10, photos=24, size=96)
    assert not evaluate(photos, tmp_path / "report", models="wavelet", postprocess=True)["notes"]
