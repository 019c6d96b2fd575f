import shutil

import numpy as np
import pytest
from gallery_photos import SIDE, capture, pattern, shots
from PIL import Image
from scipy.stats import norm

from necf_jax import Camera, Gallery
from necf_jax.gallery import thresholds
from necf_jax.gallery.store import CALIBRATION
from necf_jax.gallery.thresholds import (
    Comparison,
    DecisionRule,
    SharedPatterns,
    correlation_bound,
)
from necf_jax.matching.decision import CLEAN, STRICT
from necf_jax.matching.geometry import AS_STORED, Placement
from necf_jax.matching.peak import Peak

TWELVE_MP, FIVE = (3024, 4032), tuple("abcde")


def correlation(model, sensor=TWELVE_MP, photos=FIVE, kind="processed", portrait_mode=False, **fields):
    camera = Camera("a", sensor, kind, photos, model, **fields)
    return SharedPatterns(None).correlation_for(camera, [camera], None, portrait_mode=portrait_mode)


def jpeg(path, sensor, shot, model, shared=0.0, portrait_mode=False):
    exif = Image.Exif()
    exif[271], exif[272] = "Acme", model
    exif.get_ifd(0x8769)[0xA401] = 8 * portrait_mode
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = (capture(sensor, shot, shared=shared) >> 8).astype(np.uint8)
    Image.fromarray(pixels).save(path, quality=100, exif=exif)
    return path


def enrolled(folder, models, shared=0.0):
    for sensor, model in enumerate(models):
        for shot in range(3):
            jpeg(folder / "p" / f"s{sensor}" / f"{shot}.jpg", sensor, shot, model, shared)
    gallery = Gallery(folder / "g", "wavelet")
    gallery.enroll(folder / "p")
    return gallery


@pytest.fixture
def strict_at_this_size(monkeypatch):
    """As strict on these small frames as the real τ is at 12 megapixels."""
    monkeypatch.setattr(thresholds, "STRICT", STRICT * 3500 / SIDE)


def test_the_threshold_allows_for_cameras_trials_and_size():
    camera, placement = Camera("a", (1500, 2000), "raw", ()), Placement(AS_STORED, None, trials=4)
    comparison = Comparison(camera, placement, 0.01, Peak(40.0), pixels=3_000_000)
    rule = DecisionRule(1e-4, cameras=25, shared=lambda _: 1e-3)
    assert rule.threshold(comparison) == pytest.approx(4 * norm.isf(1e-6) ** 2)
    assert np.exp(rule.log_false_accept(comparison)) == pytest.approx(100 * norm.sf(10**0.5))


def test_cameras_of_the_photos_own_model_divide_half_of_the_rate(tmp_path):
    gallery = enrolled(tmp_path, ["One", "Two", "Two", "Three"])

    def rates(model):
        scores = gallery.identify(jpeg(tmp_path / "q.jpg", 7, 0, model), aligned_only=True).scores
        return [
            norm.sf((x.threshold / (1 + SIDE**2 * STRICT**2)) ** 0.5)
            for x in sorted(scores, key=lambda x: x.camera)
        ]

    assert np.divide(rates("Two"), 4 * rates("Other")[0]) == pytest.approx([1 / 8, 3 / 8, 3 / 8, 1 / 8])


def test_only_measured_families_are_mild():
    assert (
        correlation("Apple iPhone 13 Pro") == correlation("iPhone XR", TWELVE_MP[::-1]) == (CLEAN, "family")
    )
    assert correlation("Apple iPhone8Plus") == (CLEAN, "family")  # As the public data sets' folders name it.
    assert correlation("Apple iPhone6") == correlation("Apple iPhone110") == (STRICT, "none")
    assert correlation("Apple iPhone 15 Pro", (4284, 5712)) == (CLEAN, "family")
    for other in (
        correlation(""),
        correlation("samsung SM-G991B"),
        correlation("Apple iPhone 16 Pro"),
        correlation("Apple iPhone 17 Pro", (4284, 5712)),
        correlation("Apple iPhone 14 Pro", (6048, 8064)),
        correlation("Apple iPhone 13", kind="raw"),
    ):
        assert other == (STRICT, "none")


def test_a_sign_of_a_shared_pattern_outweighs_the_family():
    assert correlation("iPhone 13", portraits=("a",)) == (STRICT, "portrait mode")
    assert correlation("iPhone 13", portrait_mode=True) == (STRICT, "portrait mode")
    assert correlation("iPhone 13", repetition=0.5).basis == "repeating pattern"
    assert correlation("iPhone 13", photos=4 * FIVE) == (2 * CLEAN, "family")


def test_more_clean_impostors_lower_the_bound_and_one_high_score_raises_it():
    assert correlation_bound([0.0], 4e6) == (pytest.approx(1 / 2000), "other units")
    assert correlation_bound([0.0] * 4, 4e6) == (pytest.approx(0.5 / 2000), "other units")
    assert correlation_bound([0.0], 1e4) == (STRICT, "none")
    assert correlation_bound([0.0] * 9 + [15], 4e6).basis == "shared pattern"


@pytest.mark.usefixtures("strict_at_this_size")
def test_other_units_ease_the_threshold_of_their_model_alone(tmp_path):
    gallery = enrolled(tmp_path, ["One", "One", "One", "Two"])
    scores = {one.camera: one for one in gallery.identify(jpeg(tmp_path / "q.jpg", 7, 0, "One")).scores}
    assert [scores[f"s{n}"].basis for n in range(4)] == ["other units"] * 3 + ["none"]
    assert scores["s0"].threshold < scores["s3"].threshold / 4
    in_portrait_mode = gallery.identify(jpeg(tmp_path / "q.jpg", 7, 0, "One", portrait_mode=True))
    assert {one.basis for one in in_portrait_mode.scores} == {"portrait mode"}


def test_units_that_share_a_pattern_refuse_a_stranger_that_has_it(tmp_path):
    gallery = enrolled(tmp_path, ["One", "One"], shared=0.004)
    stranger, own = (gallery.identify(jpeg(tmp_path / "q.jpg", n, 9, "One", 0.004)) for n in (7, 1))
    assert stranger.scores[0].pce > 60
    assert (stranger.camera, stranger.scores[0].basis, own.camera) == (None, "shared pattern", "s1")


@pytest.mark.usefixtures("strict_at_this_size")
def test_a_near_miss_says_how_to_find_out_and_calibration_settles_it(tmp_path):
    gallery = enrolled(tmp_path, ["One"])
    faint = 0.16 * capture(0, 9) + 0.84 * capture(8, 9)
    photo = tmp_path / "q.png"
    Image.fromarray((faint / 256).astype(np.uint8)).save(photo)
    answer = gallery.identify(photo)
    assert (answer.verdict, answer.scores[0].basis) == ("inconclusive", "none")
    assert "would match 's0'" in " ".join(answer.warnings)
    assert "another unit of that model" in " ".join(answer.warnings)
    gallery.calibrate([jpeg(tmp_path / f"{n}.jpg", n, 0, "Two") for n in range(10, 40)])
    assert gallery.identify(photo).camera is None
    gallery.calibrate([jpeg(tmp_path / f"{n}.jpg", n, 0, "One") for n in range(10, 40)])
    answer = gallery.identify(photo)
    assert (answer.camera, answer.scores[0].basis) == ("s0", "calibration")


def test_a_manifest_names_the_model_where_there_is_no_exif(tmp_path):
    rows = [f"{path},a,Acme One" for path in shots(tmp_path, 0, range(2))]
    (tmp_path / "list.csv").write_text("\n".join(["path,camera,camera_model", *rows]))
    Gallery(tmp_path / "g", "wavelet").enroll(tmp_path / "list.csv")
    assert Gallery(tmp_path / "g").cameras()[0].model == "Acme One"


def test_a_version_2_gallery_keeps_its_evidence_and_grows(fixtures, tmp_path):
    gallery = Gallery(shutil.copytree(fixtures / "gallery-v2", tmp_path / "g"))
    facts = [(one.model, len(one.portraits), one.repetition, bool(one.likeness)) for one in gallery.cameras()]
    assert facts == [("Acme One", 0, 0, True), ("Acme Two", 1, 0, True)]
    photo = jpeg(tmp_path / "q.jpg", 0, 9, "One", 0.004)
    answer = gallery.identify(photo)
    assert (answer.camera, [one.basis for one in answer.scores]) == (
        "s0",
        ["shared pattern", "portrait mode"],
    )
    assert gallery.enroll(photo, "s0")[0].total == 3


@pytest.mark.parametrize("stored_by", ["this release", "0.2.0"])
def test_a_calibration_allows_for_the_photos_that_came_after_it(tmp_path, caplog, stored_by):
    def photo(sensor, shot):
        gain = 1 + 0.004 * pattern(sensor) + 0.005 * pattern(999)
        return np.float32(0.5 * gain + np.random.default_rng([sensor, shot]).normal(0, 0.015, gain.shape))

    def threshold():
        return gallery.identify(photo(0, 99), aligned_only=True).scores[0].threshold

    gallery = Gallery(tmp_path, "wavelet")
    gallery.enroll(photo(0, 0), "s0")
    gallery.calibrate([photo(sensor, 0) for sensor in range(10, 40)])
    if stored_by == "0.2.0":
        record = CALIBRATION.read(tmp_path)
        CALIBRATION.write(tmp_path, {key: record[key] for key in record.keys() - {"photos"}})
    before, later = threshold(), [photo(0, shot) for shot in range(1, 32)]
    gallery.enroll(later, "s0")
    assert "Calibrate again" in caplog.text
    strangers = [gallery.identify(photo(sensor, 0), aligned_only=True) for sensor in range(40, 50)]
    assert any(one.scores[0].pce > before for one in strangers)
    assert not any(one.camera for one in strangers)
    gallery.remove("s0", later)
    assert threshold() == before
