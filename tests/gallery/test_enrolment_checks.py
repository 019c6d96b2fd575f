import numpy as np
import pytest
from gallery_photos import SIDE, capture, save, shots

from necf_jax import Gallery, InputError


def pce(gallery, sensor=0):
    return gallery.identify(capture(sensor, 99), aligned_only=True).scores[0].pce


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    gallery = Gallery(folder / "g", "wavelet")
    gallery.enroll(shots(folder, 0, range(3)), "a")
    return pce(gallery)


@pytest.mark.parametrize("place", [0, 3])
def test_a_photo_from_another_camera_is_left_out_by_name(tmp_path, clean, caplog, place):
    photos, (stranger,) = shots(tmp_path, 0, range(3)), shots(tmp_path, 7, [0])
    gallery = Gallery(tmp_path / "g", "wavelet")
    (result,) = gallery.enroll([*photos[:place], stranger, *photos[place:]], "a")
    assert (result.added, list(result.skipped)) == (photos, [stranger])
    assert f"left out {stranger}" in caplog.text
    assert pce(gallery) == clean
    assert list(gallery.enroll(stranger, "a")[0].skipped) == [stranger]


def test_a_first_photo_that_is_upside_down_or_of_another_size_decides_nothing(tmp_path, clean):
    odd = save(tmp_path / "0.tif", capture(0, 5, (SIDE, SIDE + 8)))
    turned = save(tmp_path / "1.tif", np.rot90(capture(0, 0), 2))
    gallery = Gallery(tmp_path / "g", "wavelet")
    (result,) = gallery.enroll([odd, turned, *shots(tmp_path, 0, [1, 2])], "a", skip_bad=True)
    assert (list(result.skipped), result.turned) == ([odd], {turned: 180})
    assert pce(gallery) == clean


def test_a_camera_whose_photos_hardly_match_is_enrolled_and_called_faint(tmp_path):
    gallery = Gallery(tmp_path / "g", "wavelet")
    (result,) = gallery.enroll([capture(sensor, 0) for sensor in range(4)], "a")
    assert (result.total, result.strength.level, result.strength.more_photos_help) == (4, "faint", True)
    assert "too faint" in " ".join(gallery.identify(capture(7, 0)).warnings)


def test_the_strength_predicts_the_score(tmp_path):
    gallery = Gallery(tmp_path / "g", "wavelet")
    assert gallery.enroll(capture(0, 0), "a")[0].strength is None
    strength = gallery.enroll([capture(0, 1), capture(0, 2)], "a")[0].strength
    assert strength.pce == pytest.approx(pce(gallery), rel=0.2)
    gallery.enroll([capture(0, shot) for shot in range(3, 6)], "a")
    assert strength.pce_if_doubled == pytest.approx(pce(gallery), rel=0.2)


def test_removing_a_photo_equals_never_enrolling_it(tmp_path, clean):
    photos, extra = shots(tmp_path, 0, range(3)), save(tmp_path / "x.tif", np.rot90(capture(0, 3)))
    gallery = Gallery(tmp_path / "g", "wavelet")
    gallery.enroll([*photos, extra], "a")
    with pytest.raises(InputError, match="without photos"):
        gallery.remove("a", [*photos, extra])
    gallery.remove("a", extra)
    assert pce(gallery) == pytest.approx(clean, rel=1e-3)
    with pytest.raises(InputError, match=r"x\.tif: is not enrolled"):
        gallery.remove("a", [photos[0], extra])
    assert len(gallery.cameras()[0].photos) == 3


@pytest.mark.parametrize("turns", [0, 1])
def test_a_copy_of_another_cameras_photo_is_refused(tmp_path, turns):
    photos = [capture(0, shot) for shot in range(3)]
    copy, gallery = np.uint16(0.9 * np.rot90(photos[1], turns)), Gallery(tmp_path, "wavelet")
    with pytest.raises(InputError, match="already enrolled for 'alice', itself or as a copy"):
        gallery.enroll({"alice": photos, "bob": [copy]})
    (bob,) = Gallery(tmp_path).enroll([copy, capture(1, 1)], "bob", skip_bad=True)
    assert (len(bob.added), len(bob.skipped)) == (1, 1)


@pytest.mark.parametrize("kept", [slice(0, 3), slice(3, 6), slice(0, 1)], ids=["strong", "weak", "one"])
def test_the_strength_follows_the_photos_that_are_left(tmp_path, kept):
    photos = [capture(0, shot, level=0.5 if shot < 3 else 0.15) for shot in range(6)]
    reduced, direct = (Gallery(tmp_path / name, "wavelet") for name in "ab")
    reduced.enroll(photos, "s0")
    reduced.remove("s0", photos[: kept.start] + photos[kept.stop :])
    direct.enroll(photos[kept], "s0")
    left, expected = (gallery.cameras()[0].likeness for gallery in (reduced, direct))
    assert left == (expected and pytest.approx(expected, rel=0.5))


def test_any_change_deletes_the_sums_that_a_killed_removal_left(tmp_path):
    photos, gallery = [capture(0, shot) for shot in range(3)], Gallery(tmp_path / "g", "wavelet")
    gallery.enroll(photos, "s0")
    (path,) = (tmp_path / "g/sums").iterdir()
    with_photo = path.read_bytes()
    gallery.remove("s0", photos[2:])
    path.write_bytes(with_photo)
    with pytest.raises(InputError, match="is not enrolled"):
        gallery.remove("s0", photos[2:])
    assert not path.exists()
    path.write_bytes(with_photo)
    gallery.enroll(capture(1, 0), "s1")
    assert not path.exists()
    assert gallery.enroll(photos[2:], "s0")[0].total == 3
