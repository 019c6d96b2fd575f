import json

import numpy as np
import pytest
from gallery_photos import pattern, phone_photo, save
from PIL import Image
from scipy.stats import norm

from necf_jax import Gallery, InputError
from necf_jax.cli.main import main
from necf_jax.gallery import thresholds, together
from necf_jax.matching.decision import STRICT

FAINT = 0.025  # One such photo scores a z of about 3.


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    gallery = Gallery(tmp_path_factory.mktemp("together") / "g", "wavelet")
    gallery.enroll({f"s{sensor}": [phone_photo(sensor, n) for n in range(3)] for sensor in range(3)})
    return gallery


def faint(sensor, count=6, **options):
    return [phone_photo(sensor, 10 + n, strength=FAINT, **options) for n in range(count)]


def test_faint_photos_match_together_and_their_z_scores_add_up(gallery):
    answer = gallery.identify_together(faint(1), false_accept_rate=1e-6)
    assert (answer.camera, answer.verdict, answer.cameras) == ("s1", "match", 3)
    assert [one.alone.camera for one in answer.photos] == [None] * 6
    z_scores = sorted(one.pce**0.5 for one in answer.photos)
    assert answer.score.pce**0.5 == pytest.approx(sum(z_scores) / 6**0.5, rel=0.03)
    assert answer.score.rest_pce**0.5 == pytest.approx(sum(z_scores[:-1]) / 5**0.5, rel=0.03)


def test_the_thresholds_allow_for_each_photos_placement_and_a_shared_pattern(gallery):
    score = gallery.identify_together([phone_photo(1, n) for n in (7, 8, 9)]).score
    # Unturned and unwarped has 8 of 10 parts of 24 of 25, and 0.9 of that.
    share, variance = 0.8 * 24 / 25 * 0.9, 256 * 384 * STRICT**2
    assert score.threshold == pytest.approx(norm.isf(1e-4 / 2 / 3 * share**3) ** 2 * (1 + 3 * variance))
    assert score.rest_threshold == pytest.approx(norm.isf(1e-4 / 2 * share**2) ** 2 * (1 + 2 * variance))


@pytest.mark.parametrize("copies", [1, 3])
def test_one_strong_stranger_does_not_name_the_rest(gallery, copies):
    strong = phone_photo(2, 9)
    resaved = [strong, strong.copy(), np.asarray(Image.fromarray(strong).point(lambda x: x + 1))]
    answer = gallery.identify_together([*faint(8, 3), *resaved[:copies]])
    assert (answer.camera, answer.verdict) == (None, "inconclusive")
    assert answer.score.pce > 100 * answer.score.threshold
    assert "one photo cannot name the others" in "".join(answer.warnings)
    assert [one.alone.camera for one in answer.photos] == [None] * 3 + ["s2"] * copies
    assert not any(one.carries for one in answer.photos)


def test_a_strong_stranger_does_not_hide_the_rest_either(gallery):
    answer = gallery.identify_together([phone_photo(2, 9), *faint(1)])
    assert answer.camera == "s1"
    assert not answer.photos[0].carries
    assert sum(one.carries for one in answer.photos) >= 5
    assert "alone matches 's2'" in answer.warnings[0]


def test_photos_of_any_size_turn_and_warp_add_up_even_if_they_must_be_read_again(gallery, monkeypatch):
    monkeypatch.setattr(together, "host_memory", lambda: 0)
    small = np.asarray(Image.fromarray(phone_photo(0, 7)).resize((288, 192), Image.Resampling.LANCZOS))
    photos = [np.rot90(small), phone_photo(0, 8, (0.004, 0, 5, -3)), phone_photo(0, 9)[40:, 100:300]]
    answer = gallery.identify_together(photos)
    assert (answer.camera, [one.carries for one in answer.photos]) == ("s0", [True] * 3)
    assert answer.score.pce > 1.5 * max(one.pce for one in answer.photos)


def test_cameras_that_only_a_crop_could_fit_count_though_they_show_nothing(gallery):
    answer = gallery.identify_together([phone_photo(0, n)[40:140, 20:360] for n in (8, 9)])
    assert (answer.camera, answer.cameras) == ("s0", 3)


def test_strangers_and_enrolled_photos_give_no_match(gallery):
    answer = gallery.identify_together(faint(8))
    assert (answer.camera, len(answer.warnings), "too small" in answer.warnings[0]) == (None, 1, True)
    answer = gallery.identify_together([phone_photo(0, 0), phone_photo(0, 1), *faint(8, 2)])
    assert (answer.camera, [one.pce for one in answer.photos[:2]]) == (None, [None, None])
    assert "is not evidence" in answer.warnings[0]


def test_more_photos_do_not_turn_a_shared_pattern_into_a_match(tmp_path, monkeypatch):
    monkeypatch.setattr(thresholds, "STRICT", 0.004)
    gallery, shared = Gallery(tmp_path, "wavelet"), 0.17 * pattern(99, (256, 384))
    gallery.enroll([phone_photo(0, n, strength=0.3, added=shared) for n in range(3)], "a")
    answer = gallery.identify_together(faint(1, 12, added=shared))
    assert answer.score.pce > 2 * answer.photos[0].alone.scores[0].threshold
    assert (answer.verdict, "mildest threshold" in "".join(answer.warnings)) == ("inconclusive", True)


def test_a_faint_mark_on_all_photos_is_set_aside(tmp_path):
    mark = np.zeros((256, 384))
    mark[100:140, 100:180] = 3 * np.random.default_rng(0).choice((-1, 1), (40, 80))
    gallery = Gallery(tmp_path, "wavelet")
    gallery.enroll([phone_photo(0, n, added=mark) for n in range(3)], "a")
    answer = gallery.identify_together(faint(1, 10, added=mark / 15))
    assert answer.verdict == "inconclusive"
    assert "comes from parts of the frame" in answer.warnings[0]


def test_one_photo_gets_its_own_answer(gallery):
    answer = gallery.identify_together(phone_photo(1, 9))
    assert (answer.camera, answer.score, answer.photos[0].carries) == ("s1", None, True)


def test_the_command_prints_one_answer_and_writes_one_page(gallery, tmp_path, capsys):
    for n, pixels in enumerate([phone_photo(1, 8), phone_photo(1, 9), phone_photo(8, 0)]):
        save(tmp_path / "set" / f"{n}<b>.tif", pixels)
    (tmp_path / "set" / "bad.jpg").write_bytes(b"no photo")
    with pytest.raises(InputError, match=r"bad\.jpg"):
        gallery.identify_together(tmp_path / "set")
    command = [
        "identify",
        str(tmp_path / "set"),
        "--gallery",
        str(gallery.folder),
        "--together",
        "--skip-bad",
    ]
    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["camera"], [one["carries"] for one in record["photos"]]) == ("s1", [True, True, False])
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.startswith("3 photos together: s1 (3 cameras")
    page = (tmp_path / "report.html").read_text()
    assert (page.count("<section"), "<b>.tif" in page) == (4, False)
    assert page.index("The photos together: s1") < page.index("0&lt;b&gt;.tif: s1")
