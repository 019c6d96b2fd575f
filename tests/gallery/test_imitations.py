"""Photos that share more than a sensor, through the public calls."""

import io
from html import unescape

import numpy as np
import pytest
import tifffile
from gallery_photos import SIDE, capture, pattern, save
from PIL import Image, ImageDraw, ImageFont

from necf_jax import Gallery, compare
from necf_jax.gallery import page
from necf_jax.photos.decode import read_photo
from necf_jax.photos.twins import is_among


def marked(sensor, shot, places):
    pixels, mark = capture(sensor, shot), pattern(50, (SIDE, SIDE)) > 0
    for place in places:
        pixels[place][mark[place]] = 60000
    return pixels


@pytest.mark.parametrize(
    "places",
    [[np.s_[92:120, 84:120]], [np.s_[108:120, 10:118]], [np.s_[10:24, 10:24], np.s_[70:84, 90:104]]],
    ids=["logo", "caption", "two marks"],
)
def test_an_overlay_matches_no_stranger_and_hides_no_match(tmp_path, places):
    gallery = Gallery(tmp_path / "g", "wavelet")
    for sensor in (0, 1):
        gallery.enroll([marked(sensor, shot, places) for shot in range(3)], f"s{sensor}")
    stranger, own = (gallery.identify(marked(sensor, 9, places)) for sensor in (7, 1))
    assert (stranger.verdict, own.camera) == ("inconclusive", "s1")
    assert "overlay" in " ".join(stranger.warnings)
    assert "also matches" not in " ".join(own.warnings)


def test_a_strong_watermark_does_not_make_two_cameras_photos_copies(tmp_path):
    lines = 12000 * (np.indices((SIDE, SIDE)).sum(0) % 13 == 0)
    photos = {f"s{n}": [np.uint16(capture(n, 0) + lines)] for n in (0, 1)}
    assert is_among(*([read_photo(photo).traits] for (photo,) in photos.values()))
    assert [len(one.added) for one in Gallery(tmp_path).enroll(photos)] == [1, 1]


def test_the_page_gives_the_cause_and_each_whole_path_once(tmp_path):
    logo = np.pad(0.03 * pattern(50, (40, 48)), ((80, 8), (70, 10)))
    a, b = (save(tmp_path / f"deep/s{n}/photo.tif", np.uint16(capture(n, n) * (1 + logo))) for n in (0, 1))
    answer = compare(a, b, "wavelet", out=tmp_path / "page.html")
    text = unescape((tmp_path / "page.html").read_text())
    assert answer.verdict == "inconclusive"
    assert "with 's0/photo.tif' comes from parts of the frame" in text
    assert "Left out, as an overlay" in text
    assert text.count(str(tmp_path)) == 2


def test_the_page_shows_a_patch_that_is_not_saturated():
    a, b = np.float32(pattern(0)), np.float32(pattern(1))
    a[:, :72] = b[:56] = 0
    patch = page._clearest_patch(a, b)
    assert a[patch].shape == (48, 48)
    assert a[patch].all() and b[patch].all()


def test_a_repeating_pattern_raises_the_threshold_only_for_photos_that_have_it(tmp_path):
    shape = (256, 256)
    shared = sum(np.roll(pattern(60, shape), (9 * n, 57 * n), (0, 1)) for n in range(2)) / 1.4

    def photo(sensor, shot, strength=0.008):
        return np.uint16(capture(sensor, shot, shape) * (1 + strength * shared))

    gallery = Gallery(tmp_path / "g", "wavelet")
    gallery.enroll([photo(0, shot) for shot in range(3)], "s0")
    stranger, clean = (gallery.identify(x, aligned_only=True) for x in (photo(7, 9), photo(0, 9, 0)))
    assert (stranger.verdict, stranger.scores[0].basis) == ("inconclusive", "repeating pattern")
    assert (clean.camera, clean.scores[0].basis) == ("s0", "none")


def saved(values):
    file = io.BytesIO()
    Image.fromarray(values.round().clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=92)
    return np.asarray(Image.open(file))


def flats(real_data, camera):
    return [
        np.asarray(Image.open(x))[128:896, 128:896] for x in sorted(real_data.glob(f"jpeg/{camera}/flat*"))
    ]


def test_a_camera_enrolled_from_watermarked_photos_matches_its_own_alone(tmp_path, real_data, caplog):
    sheet = Image.new("L", (768, 768))
    for top, left in np.ndindex(6, 3):
        ImageDraw.Draw(sheet).text((256 * left, 128 * top), "SAMPLE", 80, font=ImageFont.load_default(52))
    alpha = np.asarray(sheet)[..., None] / 255
    own, other = flats(real_data, "Nikon_D200_1"), flats(real_data, "Galaxy_S3")
    gallery = Gallery(tmp_path / "g")
    gallery.enroll([saved(x + alpha * (255 - x)) for x in own[:5]], "own")
    assert gallery.cameras()[0].repetition > 0
    assert "That does not count" in caplog.text
    photos = own[9], *(saved(x + alpha * (255 - x)) for x in (own[9], other[0]))
    answers = [gallery.identify(photo, aligned_only=True) for photo in photos]
    assert [one.verdict for one in answers] == ["match", "match", "inconclusive"]
    assert answers[0].scores[0].threshold < 30


def test_film_grain_that_is_stronger_than_a_sensor_is_flagged(real_data):
    own, other = flats(real_data, "Nikon_D200_1"), flats(real_data, "LG_D605")
    grain = 3 * pattern(0, (768, 768))[..., None]
    grainy, plain = compare(saved(own[0] + grain), saved(other[0] + grain)), compare(own[:4], own[4:])
    assert "more than a sensor gives" in " ".join(grainy.warnings)
    assert (plain.verdict, plain.warnings) == ("match", ())


def test_a_crop_of_one_scene_from_another_sensor_is_set_aside(tmp_path, real_data):
    def developed(band, number):
        light = tifffile.imread(real_data / f"raw/rigA_band{band}/capture_{number:04}.tif") - 4800.0
        return saved(255 * np.clip(light / np.percentile(light, 99.5), 0, 1) ** 0.45)

    gallery = Gallery(tmp_path / "g")
    gallery.enroll([developed(1, number) for number in range(5)], "own")
    stranger, own = (gallery.identify(developed(*x)[128:640, 128:640]) for x in ((2, 3), (1, 7)))
    assert (stranger.verdict, own.camera) == ("inconclusive", "own")
    assert "one scene" in stranger.warnings[0]
