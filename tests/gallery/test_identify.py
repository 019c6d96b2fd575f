import json
import shutil

import numpy as np
import pytest
from gallery_photos import SIDE, capture, pattern, save, shots
from PIL import Image
from scipy import ndimage

from necf_jax import BlockFilter, Extractor, Gallery, InputError
from necf_jax.cli.main import main
from necf_jax.gallery import search_whole
from necf_jax.matching import peak

WIDE = (SIDE + 38, SIDE + 73)


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for sensor in range(3):
        shots(folder, sensor, range(3))
    shots(folder, 3, range(3), shape=WIDE)
    return folder


@pytest.fixture(scope="module")
def gallery(photos, tmp_path_factory):
    gallery = Gallery(tmp_path_factory.mktemp("gallery"), "wavelet", crop=SIDE)
    gallery.enroll(photos)
    return gallery


def test_a_match_has_the_ncc_of_the_extractors_fingerprints(gallery, photos, tmp_path):
    query = save(tmp_path / "q.tif", capture(1, 9))
    answer = gallery.identify(query)
    extractor = Extractor("wavelet")
    pair = extractor.fingerprint(query), extractor.fingerprint(*sorted((photos / "s1").iterdir()))
    best = answer.scores[0]
    assert (answer.camera, answer.verdict, answer.warnings) == ("s1", "match", ())
    assert best.ncc == pytest.approx(np.corrcoef(pair[0].ravel(), pair[1].ravel())[0, 1], abs=1e-4)
    assert [score.rank for score in answer.scores] == [1, 2, 3]
    assert [score.pce > score.threshold for score in answer.scores] == [True, False, False]


def test_a_stranger_gets_no_camera(gallery, tmp_path):
    answer = gallery.identify(save(tmp_path / "q.tif", capture(7, 0)))
    assert (answer.camera, answer.verdict, answer.cameras, len(answer.scores)) == (None, "no match", 4, 4)


@pytest.mark.parametrize("turns", range(4))
def test_rotations_with_a_crop_that_is_off_centre(gallery, tmp_path, turns):
    answer = gallery.identify(save(tmp_path / "q.tif", np.rot90(capture(3, 9, WIDE), -turns)))
    assert (answer.camera, answer.scores[0].rotation, answer.scores[0].offset) == ("s3", 90 * turns, None)


@pytest.mark.parametrize(("top", "left", "turns"), [(0, 0, 0), (31, 45, 1), (70, 105, 2)])
def test_a_crop_is_located_even_partly_outside_the_enrolled_window(gallery, tmp_path, top, left, turns):
    part = capture(3, 9, WIDE)[top : top + 96, left : left + 96]
    answer = gallery.identify(save(tmp_path / "q.tif", np.rot90(part, -turns)), top=1)
    (best,) = answer.scores
    assert (answer.camera, best.offset, best.rotation) == ("s3", (top, left), 90 * turns)


def test_a_resized_photo_is_found_and_a_resized_stranger_is_not_a_confident_no(gallery, tmp_path):
    for sensor in (3, 7):
        Image.fromarray(capture(sensor, 9, WIDE)).resize((155, 128)).save(tmp_path / f"{sensor}.png")
    found, stranger = (gallery.identify(tmp_path / f"{sensor}.png") for sensor in (3, 7))
    assert (found.camera, found.scores[0].scale) == ("s3", pytest.approx(0.771, abs=0.002))
    assert (stranger.camera, stranger.verdict) == (None, "inconclusive")
    assert "Resizing can erase" in stranger.warnings[-1]
    assert gallery.identify(tmp_path / "3.png", aligned_only=True).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("pixels", "warning"),
    [
        (capture(7, 0, level=0.01), "too dark"),
        (capture(7, 0, level=1.35), "too saturated"),
        (np.zeros((SIDE, SIDE), np.uint16), "too dark"),
        (np.full((SIDE, SIDE), 30000, np.uint16), "blank"),
        (capture(0, 9)[:20, :20], "too small"),
        (capture(0, 9, (300, 900)), "cannot match"),
    ],
)
def test_a_photo_that_cannot_decide_says_why(gallery, tmp_path, pixels, warning):
    answer = gallery.identify(save(tmp_path / "q.tif", pixels), aligned_only=pixels.shape == (SIDE, SIDE))
    assert (answer.camera, answer.verdict) == (None, "inconclusive")
    assert warning in " ".join(answer.warnings)
    assert all(np.isfinite([score.ncc, score.pce]).all() for score in answer.scores)


def test_the_edges_of_smooth_scenes_do_not_raise_strangers_scores(photos, tmp_path):
    gallery = Gallery(tmp_path / "g", "wavelet", half="private")
    gallery.enroll(photos / "s0", "s0")
    scores = [gallery.identify(*shots(tmp_path, sensor, [0])).scores[0].pce for sensor in range(7, 17)]
    assert np.mean(scores) < 3  # The better of two turns, by chance alone, is near 1.


def test_a_shared_scene_is_not_taken_for_the_sensor(tmp_path):
    texture = ndimage.gaussian_filter(pattern(50), 0.9)

    def photo(sensor, shot):
        return save(
            tmp_path / f"{sensor}_{shot}.tif", (capture(sensor, shot) * (1 + 0.06 * texture)).astype("u2")
        )

    gallery = Gallery(tmp_path / "g", "wavelet")
    gallery.enroll([photo(0, 0), photo(0, 1)], "s0")
    stranger = gallery.identify(photo(7, 0))
    assert stranger.scores[0].pce < stranger.scores[0].threshold
    assert (stranger.camera, stranger.verdict) == (None, "inconclusive")
    assert "broad peak" in stranger.warnings[0]
    assert gallery.identify(photo(0, 2)).camera == "s0"


def test_an_enrolled_photo_is_flagged(gallery, photos):
    assert "not evidence" in gallery.identify(photos / "s0" / "0.tif").warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"bits": True},
        {"blocks": BlockFilter(block=32)},
        {"half": "private"},
        {"half": "public", "split": "rows"},
    ],
)
def test_each_module_identifies_whole_turned_and_cropped_photos(photos, tmp_path, options):
    Gallery(tmp_path / "g", "wavelet", **options).enroll(photos / "s0", "s0")
    gallery, pixels = Gallery(tmp_path / "g"), capture(0, 9)
    assert gallery.identify(save(tmp_path / "q.tif", np.rot90(pixels))).scores[0].rotation == 270
    assert gallery.identify(tmp_path / "q.tif").camera == "s0"
    cropped = gallery.identify(save(tmp_path / "q.tif", pixels[7:103, 20:116]))
    assert (cropped.camera, cropped.scores[0].offset) == ("s0", (7, 20))
    assert gallery.identify(save(tmp_path / "q.tif", capture(7, 0))).camera is None


def test_a_gallery_of_bits_scores_by_agreeing_signs_and_needs_no_sums(photos, tmp_path):
    gallery, extractor = Gallery(tmp_path / "g", "wavelet", bits=True), Extractor("wavelet")
    gallery.enroll(photos / "s0", "s0")
    shutil.rmtree(tmp_path / "g" / "sums")
    query = save(tmp_path / "q.tif", capture(0, 9))
    agree = (extractor.fingerprint(query) >= 0) == (extractor.fingerprint(*(photos / "s0").iterdir()) >= 0)
    assert gallery.identify(query).scores[0].ncc == pytest.approx(2 * agree.mean() - 1, abs=1e-3)
    assert sum(path.stat().st_size for path in (tmp_path / "g" / "cameras").iterdir()) < SIDE**2 / 4
    with pytest.raises(InputError, match="no photo can be added"):
        gallery.enroll(query, "s0")


def test_the_shortlist_gives_the_exhaustive_answer_and_follows_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(search_whole, "SHORTLIST", 2)
    gallery = Gallery(tmp_path / "g", "wavelet")
    gallery.enroll(shots(tmp_path / "p", 0, [0])[0], "first")
    for sensor in range(1, 9):
        gallery.enroll(shots(tmp_path / "p", sensor, [0]), f"s{sensor}")
        query = save(tmp_path / "q.tif", np.rot90(capture(sensor, 9), sensor))
        quick, full = gallery.identify(query, top=1), gallery.identify(query, top=1, exhaustive=True)
        assert quick == full
        assert quick.camera == f"s{sensor}"
    Gallery(tmp_path / "g").remove("s8")
    assert gallery.identify(query, top=1).camera is None


def test_calibration_stops_the_false_matches_of_a_shared_pattern(tmp_path):
    for sensor in range(4):
        shots(tmp_path / "p", sensor, range(3), shared=0.003)
    gallery = Gallery(tmp_path / "g", "wavelet")
    gallery.enroll(tmp_path / "p")
    stranger, own = (save(tmp_path / f"{n}.tif", capture(n, 9, shared=0.003)) for n in (7, 2))
    assert "needs calibrating" in gallery.identify(stranger).warnings[0]
    with pytest.raises(InputError, match="needs 30"):
        gallery.calibrate(stranger)
    assert main(["gallery", "calibrate", str(tmp_path / "p"), "--gallery", str(tmp_path / "g")]) == 0
    answer = gallery.identify(stranger)
    assert (answer.camera, answer.calibrated, gallery.identify(own).camera) == (None, True, "s2")


def test_the_command_answers_for_good_photos_beside_a_bad_one(gallery, tmp_path, capsys):
    paths = [str(save(tmp_path / f"{n}.tif", capture(n, 9))) for n in (2, 7)]
    (tmp_path / "bad.tif").write_bytes(b"")
    command = ["identify", str(tmp_path / "bad.tif"), *paths, "--gallery", str(gallery.folder)]
    assert main([*command, "--json"]) == 2
    output = capsys.readouterr()
    answers = json.loads(output.out)
    assert [(one["camera"], one["verdict"]) for one in answers] == [
        (None, "error"),
        ("s2", "match"),
        (None, "no match"),
    ]
    assert [one["path"] for one in answers[1:]] == paths
    assert "bad.tif: the file is empty" in output.err
    assert main([*command, "--skip-bad", "--false-accept-rate", "1e-6"]) == 0
    assert "7.tif: no enrolled camera (4 cameras, false-accept rate 1e-06)" in capsys.readouterr().out
    assert main([*command, "--false-accept-rate", "nan"]) == 2


def test_real_sensors_are_named_and_one_left_out_is_not(real_data, tmp_path):
    gallery = Gallery(tmp_path / "g", crop=256)
    files = {band: sorted((real_data / "raw" / f"rigA_band{band}").iterdir()) for band in range(1, 6)}
    for band in range(1, 5):
        gallery.enroll(files[band][:6], str(band))
    for band in range(1, 5):
        assert [gallery.identify(path).camera for path in files[band][6:]] == [str(band)] * 4
    assert [gallery.identify(path).verdict for path in files[5]] == ["no match"] * 10


def test_a_crop_of_the_same_scene_by_a_neighbouring_sensor_is_not_matched(real_data, tmp_path, monkeypatch):
    gallery = Gallery(tmp_path / "g", "wavelet", crop=512)
    gallery.enroll(sorted((real_data / "raw" / "rigA_band5").iterdir())[:6], "5")
    pixels = Extractor("wavelet").read(real_data / "raw" / "rigA_band4" / "capture_0001.tif").pixels
    answer = gallery.identify(save(tmp_path / "q.tif", pixels[153:537, 256:640]))
    assert answer.camera is None
    monkeypatch.setattr(peak, "imitation_in", lambda *_, **__: None)
    assert gallery.identify(tmp_path / "q.tif").camera == "5"
