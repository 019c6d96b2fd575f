"""Photos that the phone has warped or zoomed: in a search, and at enrolment."""

import json
import shutil

import numpy as np
import pytest
from gallery_photos import phone_photo, warped
from PIL import Image
from scipy import ndimage
from scipy.stats import norm

from necf_jax import BlockFilter, Extractor, Gallery, cluster, compare, ops
from necf_jax.cli.main import main
from necf_jax.gallery import search, sums
from necf_jax.matching import geometry, query

WARP, OTHER = (0.004, -0.001, 5.4, -3.3), (-0.003, 0.0015, -2.0, 7.5)


def enrolled(folder, *batches, model="wavelet", **options):
    gallery = Gallery(folder, model, **options)
    for batch in batches:
        gallery.enroll(batch, "a")
    return gallery


def fingerprint_of(gallery):
    return gallery._store.reference(gallery.cameras()[0]).fingerprint


def saved(path, pixels, zoom=None, model=None):
    exif = Image.Exif()
    if zoom:
        exif.get_ifd(0x8769)[0xA404] = zoom
    if model:
        exif[272] = model
    Image.fromarray(pixels).save(path, quality=98, exif=exif)
    return path


def resized(pixels, width, height, box=None):
    return np.asarray(Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS, box))


def assert_near(found, truth=WARP):
    np.testing.assert_allclose(np.subtract(found, truth) * (133, 133, 1, 1), 0, atol=0.35)


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    gallery = Gallery(tmp_path_factory.mktemp("warps") / "g", "wavelet")
    gallery.enroll({f"s{sensor}": [phone_photo(sensor, n) for n in range(3)] for sensor in range(2)})
    return gallery


@pytest.mark.parametrize(
    ("size", "turns"), [((384, 256), 0), ((384, 256), 1), ((288, 192), 2), ((288, 192), 3)]
)
def test_a_warp_is_found_in_originals_and_copies_at_any_turn(gallery, size, turns):
    answer = gallery.identify(np.rot90(resized(phone_photo(1, 9, WARP), *size), -turns))
    assert (answer.camera, answer.scores[0].rotation) == ("s1", 90 * turns)
    assert_near(answer.scores[0].warp)


def test_a_warp_costs_trials_and_is_not_sought_where_that_is_turned_off(gallery):
    plain, moved = (gallery.identify(phone_photo(1, 9, warp)).scores[0] for warp in ((), WARP))
    assert plain.warp is None
    # About 21 steps: 24.54 · 21⁵ trials, which share a ninth of what the unwarped photo has.
    assert norm.sf(plain.threshold**0.5) / norm.sf(moved.threshold**0.5) > 9 * 24.54 * 20**5
    assert gallery.identify(phone_photo(1, 9, WARP), aligned_only=True).camera is None
    assert gallery.identify(phone_photo(5, 9, WARP)).camera is None


def test_a_shift_is_in_the_pixels_of_the_sensor_when_the_search_shrinks_it(tmp_path, monkeypatch):
    for module in (geometry, query):
        monkeypatch.setattr(module, "BAND", 256)
    gallery = enrolled(tmp_path, [phone_photo(0, n, (0, 0, 0, 9) * (n == 2)) for n in range(3)])
    assert len(gallery.cameras()[0].warped) == 1
    assert_near(gallery.identify(phone_photo(0, 9, (0, 0, 18, -4.5))).scores[0].warp, (0, 0, 18, -4.5))


@pytest.mark.parametrize("options", [{"crop": 256}, {"bits": True}, {"blocks": BlockFilter("float", 32)}])
def test_warps_are_undone_under_any_settings(tmp_path, options):
    gallery = enrolled(tmp_path, [phone_photo(0, n, OTHER * (n == 2)) for n in range(3)], **options)
    assert len(gallery.cameras()[0].warped) == 1
    assert_near(gallery.identify(phone_photo(0, 9, WARP)).scores[0].warp)


def test_among_many_cameras_those_of_the_photos_model_are_tried_first(tmp_path, monkeypatch):
    gallery = Gallery(tmp_path / "g", "wavelet")
    for sensor in range(3):
        gallery.enroll(saved(tmp_path / "p.jpg", phone_photo(sensor, 0), model=f"M{sensor}"), f"s{sensor}")
    monkeypatch.setattr(search, "MOST_WARPED", 1)
    photos = [
        (saved(tmp_path / f"{n}.jpg", phone_photo(n, 9, WARP), model=f"M{n}"), f"s{n}") for n in range(3)
    ]
    assert all(gallery.identify(photo).camera == name for photo, name in photos)
    monkeypatch.setattr(search, "MOST_WARPED", 0)
    assert [gallery.identify(photos[0][0], exhaustive=x).camera for x in (False, True)] == [None, "s0"]


def test_the_command_and_its_page_give_the_warp(gallery, tmp_path, capsys):
    command = ["identify", str(saved(tmp_path / "q.png", phone_photo(1, 9, (0, 0, 3, -6))))]
    command += ["--gallery", str(gallery.folder)]
    assert main([*command, "--json", "--out", str(tmp_path)]) == 0
    warp = json.loads(capsys.readouterr().out)[0]["scores"][0]["warp"]
    assert warp == {"scale": 0, "rotation": 0, "down": 3, "across": -6}
    assert "warped by +0.00%, +0.00°, +3.0 rows, -6.0 columns" in (tmp_path / "report.html").read_text()


def test_two_photos_are_compared_across_a_warp():
    answer = compare(phone_photo(0, 0), phone_photo(0, 1, WARP), "wavelet")
    assert answer.verdict == "match"
    assert_near(answer.score.warp)


@pytest.mark.usefixtures("quick_charts")
def test_warped_photos_join_their_group(tmp_path):
    photos = [phone_photo(0, 0), phone_photo(0, 1), np.rot90(phone_photo(0, 2, WARP), 2)]
    photos += [phone_photo(1, 0), phone_photo(1, 1, OTHER), phone_photo(2, 0, WARP)]
    paths = [str(saved(tmp_path / f"{n}.png", x)) for n, x in enumerate(photos)]
    record = cluster(paths, tmp_path / "groups", "wavelet")
    first, second = (sorted(group["photos"], key=lambda one: one["path"]) for group in record["groups"])
    assert ([one["path"] for one in first + second], record["alone"]) == (paths[:5], paths[5:])
    assert (first[0]["warp"], first[2]["turn"]) == (None, 180)
    assert_near(list(first[2]["warp"].values()))
    assert_near(list(second[1]["warp"].values()), OTHER)
    assert first[2]["ncc"] == pytest.approx(first[0]["ncc"], rel=0.35)


# Enrolment.

SHOTS = [phone_photo(0, n, warp) for n, warp in enumerate([WARP, (), OTHER, (), ()])]


@pytest.mark.parametrize("model", ["wavelet", "default"])
def test_photos_are_aligned_to_the_commonest_frame_in_any_order(tmp_path, model):
    together = Gallery(tmp_path / "together", model)
    (result,) = together.enroll(SHOTS, "a")
    assert (len(result.added), result.strength.level) == (5, "strong")
    for found, truth in zip(sorted(result.warped.values()), (OTHER, WARP), strict=True):
        assert_near(found, truth)
    never_warped = Extractor(model).fingerprint([phone_photo(0, n) for n in range(5)])
    assert ops.ncc(fingerprint_of(together), never_warped) > 0.93
    one_by_one = enrolled(tmp_path / "one by one", *SHOTS, model=model)
    assert ops.ncc(fingerprint_of(one_by_one), fingerprint_of(together)) > 0.9999


@pytest.mark.parametrize("removed", [[0], [1, 3, 4, 2]])
def test_removal_leaves_what_the_others_would_give(tmp_path, removed):
    gallery = enrolled(tmp_path / "all", SHOTS)
    gallery.remove("a", [SHOTS[n] for n in removed])
    rest = enrolled(tmp_path / "rest", [x for n, x in enumerate(SHOTS) if n not in removed])
    assert gallery.cameras()[0].warped == rest.cameras()[0].warped
    assert ops.ncc(fingerprint_of(gallery), fingerprint_of(rest)) > 0.9999


def test_the_frame_follows_the_majority_as_it_changes(tmp_path):
    gallery = enrolled(tmp_path, [phone_photo(0, n, WARP) for n in range(2)])
    assert gallery.identify(phone_photo(0, 9, WARP)).scores[0].warp is None
    gallery.enroll([phone_photo(0, n) for n in range(2, 5)], "a")
    assert len(gallery.cameras()[0].warped) == 2
    assert gallery.identify(phone_photo(0, 9)).scores[0].warp is None


def test_a_warped_photo_can_be_removed_after_it_had_to_join_the_sum(tmp_path, monkeypatch):
    monkeypatch.setattr(sums, "MOST_PARTS", 1)
    gallery = enrolled(tmp_path / "all", SHOTS)
    assert (len(gallery._store.sums(gallery.cameras()[0]).parts), len(gallery.cameras()[0].warped)) == (1, 2)
    gallery.remove("a", SHOTS[:3:2])
    rest = Extractor("wavelet").fingerprint(SHOTS[1], *SHOTS[3:])
    assert ops.ncc(fingerprint_of(gallery), rest) > 0.9999


def test_a_photo_that_is_warped_and_upside_down_is_enrolled_and_a_stranger_is_not(tmp_path):
    photos = [SHOTS[1], *SHOTS[3:], np.rot90(SHOTS[0], 2), phone_photo(7, 0, WARP)]
    (result,) = Gallery(tmp_path, "wavelet").enroll(photos, "a")
    assert (len(result.added), len(result.skipped), list(result.turned.values())) == (4, 1, [180])
    assert_near(*result.warped.values())


@pytest.mark.parametrize("blur", [0, 1.5])
def test_one_scene_that_moved_between_two_shots_aligns_nothing(tmp_path, blur):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((256, 384)), blur)
    added = [1.5 * x / scene.std() for x in (scene, warped(scene, *WARP), 0, 0, 0)]
    photos = [phone_photo(0, n, strength=0.4, added=x) for n, x in enumerate(added)]
    assert ops.best_warp(*map(Extractor("wavelet").fingerprint, photos[:2])).trials > 1e6
    gallery = enrolled(tmp_path, photos)
    assert ops.ncc(fingerprint_of(gallery), Extractor("wavelet").fingerprint(photos)) > 0.9999


def test_photos_that_hardly_match_stay_as_they_are(tmp_path):
    photos = [phone_photo(0, n, strength=0.1) for n in range(8)]
    gallery = enrolled(tmp_path, photos)
    assert len(gallery._store.sums(gallery.cameras()[0]).parts) == sums.MOST_PARTS
    assert ops.ncc(fingerprint_of(gallery), Extractor("wavelet").fingerprint(photos)) > 0.9999


def test_a_gallery_of_an_earlier_release_finds_warps_and_is_aligned_from_its_photos(fixtures, tmp_path):
    photos = [phone_photo(0, n, WARP * (n == 0), shape=(256, 256)) for n in range(2)]
    gallery = Gallery(shutil.copytree(fixtures / "gallery-unaligned", tmp_path / "old"))
    later = phone_photo(0, 9, (0.002, 0, -3, 2), shape=(256, 256))
    before = gallery.identify(later).scores[0]
    (result,) = gallery.enroll(photos, "a")
    assert (len(result.added), len(result.repeated), len(result.warped)) == (0, 2, 1)
    assert gallery.identify(later).scores[0].pce > 1.3 * before.pce > before.threshold
    assert (
        ops.ncc(
            fingerprint_of(gallery),
            fingerprint_of(enrolled(tmp_path / "new", photos, model="default-v2", bits=True)),
        )
        > 0.999
    )


def test_an_alignment_that_was_killed_before_its_commit_is_finished(fixtures, tmp_path):
    photos = [phone_photo(0, n, WARP * (n == 0), shape=(256, 256)) for n in range(2)]
    done = Gallery(shutil.copytree(fixtures / "gallery-unaligned", tmp_path / "done"))
    done.enroll(photos, "a")
    killed = Gallery(shutil.copytree(fixtures / "gallery-unaligned", tmp_path / "killed"))
    shutil.copytree(done.folder / "sums", killed.folder / "sums", dirs_exist_ok=True)
    killed.enroll(photos, "a")
    assert killed.cameras() == done.cameras()
    np.testing.assert_equal(fingerprint_of(killed), fingerprint_of(done))


def test_sums_in_parts_still_open(fixtures, tmp_path):
    photos = [phone_photo(0, n, (0, 0, 3, -6) * (n == 0), 2, shape=(64, 64)) for n in range(2)]
    gallery = Gallery(shutil.copytree(fixtures / "gallery-parts", tmp_path / "stored"))
    assert len(gallery.cameras()[0].warped) == 1
    gallery.remove("a", photos[0])
    assert gallery.cameras()[0].warped == ()
    assert ops.ncc(fingerprint_of(gallery), Extractor("default-v2").fingerprint(photos[1])) > 0.9999


# Digital zoom.


def zoomed(ratio, sensor=1):
    box = np.array([192, 128, 192, 128]) * (1 + np.array([-1, -1, 1, 1]) / ratio)
    return resized(phone_photo(sensor, 9), 384, 256, tuple(box))


@pytest.mark.parametrize(("ratio", "stated"), [(2, 2.0), (1.37, 1.37), (1.51, 1.5), (3, 3.0)])
def test_a_stated_zoom_is_found(gallery, tmp_path, ratio, stated):
    answer = gallery.identify(saved(tmp_path / "q.jpg", np.rot90(zoomed(ratio)), stated))
    assert (answer.camera, answer.scores[0].scale) == ("s1", pytest.approx(stated))


@pytest.mark.parametrize("stated", [None, 0.0, 1.2, 1e9, "two"])
def test_any_other_zoom_gets_the_advice_to_search_further(gallery, tmp_path, stated):
    answer = gallery.identify(saved(tmp_path / "q.jpg", zoomed(2), stated))
    assert answer.camera is None
    assert answer.warnings[-1].startswith("if it may have been zoomed digitally, `thorough=True`")


def test_a_great_zoom_is_not_padded_at_its_own_scale():
    box, photo = geometry.Box.centred((3000, 4000), 30, 40), np.ones((1500, 2000), "f4")
    found = geometry.resampled_to(photo, box, geometry.Box(0, 0, 3000, 4000), (300, 400))  # Else 120 GB.
    assert (found.sum(), found[150, 200] > 0.9) == (pytest.approx(3 * 4, rel=0.01), True)


def test_a_false_ratio_hides_no_match_and_compare_takes_a_zoom_on_either_side(gallery, tmp_path):
    assert gallery.identify(saved(tmp_path / "q.jpg", phone_photo(1, 9), 2.0)).camera == "s1"
    pair = [saved(tmp_path / "zoom.jpg", zoomed(2), 2.0), phone_photo(1, 0)]
    assert [compare(*sides, "wavelet").verdict for sides in (pair, pair[::-1])] == ["match"] * 2
