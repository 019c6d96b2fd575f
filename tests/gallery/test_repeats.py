"""Units of a model whose software adds one pattern that repeats, as some Samsung phones' does."""

import io
import shutil

import numpy as np
import pytest
from gallery_photos import pattern, phone_photo
from PIL import Image

from necf_jax import Gallery, compare, ops
from necf_jax.matching.repeats import without_repeats

SHAPE = (512, 768)
ROWS, COLUMNS = np.indices(SHAPE)
TABLE = pattern(50, (200_000,))
PATTERNS = {
    # One table of noise, read row by row in two strips of different widths.
    "strips": TABLE[np.where(COLUMNS < 400, 409 * ROWS + COLUMNS, 377 * ROWS + COLUMNS + 99) % 4095],
    "diagonal": TABLE[(ROWS % 45) * 2000 + (COLUMNS - 51 * (ROWS // 45) + 700)],
}


def photo(sensor, shot, kind, size=None, quality=88):
    image, file = (
        Image.fromarray(phone_photo(sensor, shot, added=2 * PATTERNS[kind], shape=SHAPE)),
        io.BytesIO(),
    )
    (image.resize(size, Image.Resampling.LANCZOS) if size else image).save(file, "JPEG", quality=quality)
    return file.getvalue()


@pytest.mark.parametrize("kind", PATTERNS)
def test_the_pattern_goes_and_the_sensors_own_stays(kind):
    own = pattern(0, SHAPE)
    rest = without_repeats((own + PATTERNS[kind]).astype("f4"))
    assert abs(ops.ncc(rest, PATTERNS[kind])) < 0.1
    assert ops.ncc(rest, own) > 0.85
    assert without_repeats(own.astype("f4")) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "quality", "sizes"), [("strips", 75, [None]), ("diagonal", 88, [None, (672, 448)])]
)
def test_own_photos_match_and_a_second_unit_does_not(tmp_path, kind, quality, sizes):
    """At three quarters of the size, the rest is on the limit of a broad peak, and the CPU decides."""
    gallery = Gallery(tmp_path)
    (result,) = gallery.enroll([photo(0, n, kind, None, quality) for n in range(4)], "a")
    assert (len(result.added), gallery.cameras()[0].repetition > 0) == (4, True)
    for size in sizes:
        own, stranger = (gallery.identify(photo(sensor, 9, kind, size, quality)) for sensor in (0, 1))
        assert (own.camera, stranger.verdict) == ("a", "inconclusive")
        assert own.scores[0].threshold < 40
        assert "counts as a sensor's" in stranger.warnings[0]
    assert gallery.identify_together([photo(1, n, kind, None, quality) for n in range(3)]).camera is None


def test_two_enrolled_units_are_told_apart_and_lost_sums_keep_a_high_threshold(tmp_path):
    gallery = Gallery(tmp_path / "g", "wavelet")
    rows = [(photo(sensor, n, "strips"), f"s{sensor}") for sensor in range(2) for n in range(3)]
    gallery.enroll([{"image": image, "camera": name, "camera_model": "One"} for image, name in rows])
    assert [gallery.identify(photo(sensor, 9, "strips")).camera for sensor in range(3)] == ["s0", "s1", None]
    shutil.rmtree(tmp_path / "g" / "sums")
    answer = Gallery(tmp_path / "g").identify(photo(2, 9, "strips"))
    assert (answer.camera, answer.scores[0].threshold > 1000) == (None, True)


@pytest.mark.parametrize("copies", [2, 3, 24, 80])
def test_a_pattern_that_repeats_only_in_part_is_no_match_either(tmp_path, copies):
    added = (
        sum(np.roll(pattern(60, (256, 384)), (9 * n, 37 * n), (0, 1)) for n in range(copies))
        * 2
        / copies**0.5
    )
    gallery = Gallery(tmp_path, "wavelet")
    gallery.enroll([phone_photo(0, n, added=added) for n in range(3)], "a")
    assert gallery.identify(phone_photo(1, 9, added=added)).verdict == "inconclusive"


def test_compare_removes_it_too():
    ours = [photo(0, n, "strips") for n in range(3)]
    verdicts = [compare(ours, photo(sensor, 9, "strips"), "wavelet").verdict for sensor in (0, 1)]
    assert verdicts == ["match", "inconclusive"]
