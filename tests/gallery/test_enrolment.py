import json
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from gallery_photos import SIDE, capture, save, shots
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from safetensors.numpy import load_file

from necf_jax import BlockFilter, Gallery, InputError
from necf_jax.cli.main import main


def stored(folder):
    (path,) = (folder / "cameras").iterdir()
    return load_file(path)


def counts(folder):
    return {camera.name: len(camera.photos) for camera in Gallery(folder).cameras()}


def test_adding_later_equals_enrolling_together(tmp_path):
    photos, blocks = shots(tmp_path, 0, range(4)), BlockFilter(block=32)
    Gallery(tmp_path / "together", "wavelet", blocks=blocks).enroll(photos, "a")
    Gallery(tmp_path / "later", "wavelet", blocks=blocks).enroll(photos[:2], "a")
    (result,) = Gallery(tmp_path / "later").enroll(photos[1:], "a")
    assert (result.added, result.repeated, result.total) == (photos[2:], photos[1:2], 4)
    np.testing.assert_equal(stored(tmp_path / "later"), stored(tmp_path / "together"))
    assert len(list((tmp_path / "later" / "sums").iterdir())) == 1


def test_one_exposure_counts_once(tmp_path):
    (photo,) = shots(tmp_path, 0, [0])
    shutil.copy(photo, photo.with_name("copy.tif"))
    Image.fromarray(capture(0, 0) >> 4).save(photo.with_name("other container.png"))
    Image.fromarray((capture(0, 0) >> 8).astype(np.uint8)).save(photo.with_suffix(".JPG"))
    gallery = Gallery(tmp_path / "g", "wavelet")
    (result,) = gallery.enroll([photo.parent, photo], "a")
    assert (result.added, result.total) == ([photo], 1)
    with pytest.raises(InputError, match="already enrolled for 'a'"):
        gallery.enroll(photo, "b")


def test_photos_stored_on_their_side_are_turned_upright(tmp_path):
    shape = (SIDE, SIDE + 32)
    upright = shots(tmp_path, 0, [0, 3, 4, 1, 2], shape=shape)
    sideways = [save(tmp_path / f"{n}.tif", np.rot90(capture(0, n, shape), 2 * n - 1)) for n in (0, 1, 2)]
    Gallery(tmp_path / "upright", "wavelet", crop=SIDE).enroll(upright, "a")
    gallery = Gallery(tmp_path / "mixed", "wavelet", crop=SIDE)
    (result,) = gallery.enroll([*upright[:3], *sideways], "a")
    assert (result.repeated, result.turned) == (sideways[:1], {sideways[1]: 270, sideways[2]: 90})
    np.testing.assert_equal(stored(tmp_path / "mixed"), stored(tmp_path / "upright"))
    stranger = save(tmp_path / "stranger.tif", capture(7, 0, shape[::-1]))
    assert "on its side" in gallery.enroll(stranger, "a")[0].skipped[stranger]


@pytest.mark.parametrize(
    ("pixels", "cause"),
    [
        (capture(0, 5, (SIDE, SIDE + 2)), r"is 130×128, unlike .*0\.tif"),
        (capture(0, 5, (SIDE, 64)), "smaller than the crop"),
        ((capture(0, 5) >> 8).astype(np.uint8), "is processed"),
        (np.full((SIDE, SIDE), 65535, np.uint16), "one flat colour"),
    ],
)
def test_a_bad_photo_stops_its_own_camera_only(tmp_path, pixels, cause):
    for sensor in (0, 1):
        shots(tmp_path / "p", sensor, [0])
    bad = save(tmp_path / "p" / "s0" / "bad.tif", pixels)
    gallery = Gallery(tmp_path / "g", "wavelet", crop=SIDE)
    with pytest.raises(InputError, match=rf"bad\.tif: .*{cause}"):
        gallery.enroll(tmp_path / "p")
    assert counts(tmp_path / "g") == {"s1": 1}
    assert list(gallery.enroll(tmp_path / "p", skip_bad=True)[0].skipped) == [bad]
    assert counts(tmp_path / "g") == {"s0": 1, "s1": 1}


def test_commands_from_enrolment_to_removal(tmp_path, capsys):
    where, name = ["--gallery", str(tmp_path / "g")], "../Zoë's phone, 007"
    first, second = map(str, shots(tmp_path, 0, range(2)))
    assert main(["enroll", first, *where, "--camera", name, "--model", "wavelet", "--crop", "128"]) == 0
    assert main(["enroll", first, second, *where, "--camera", name]) == 0
    assert "added 1 photo, 1 already counted; 2 in all" in capsys.readouterr().out
    for flags, reason in [
        (["--crop", "64"], "crop 128, not 64"),
        (["--half", "private"], "half None, not private"),
        (["--bits"], "bits False, not True"),
        (["--blocks", "float"], "blocks None"),
        (["--camera", " "], "cannot name a camera"),
    ]:
        assert main(["enroll", first, *where, "--camera", "b", *flags]) == 2
        assert reason in capsys.readouterr().err
    assert main(["enroll", first, *where]) == 2
    assert "--camera" in capsys.readouterr().err
    assert main(["gallery", "list", *where, "--json"]) == 0
    (listed,) = json.loads(capsys.readouterr().out)
    assert listed.items() >= {"camera": name, "photos": 2, "width": 128, "height": 128, "kind": "raw"}.items()
    assert listed["strength"] == "strong"
    assert main(["gallery", "remove", name, *where, "--photo", first]) == 0
    assert counts(tmp_path / "g") == {name: 1}
    assert [main(["gallery", "remove", name, *where]) for _ in range(2)] == [0, 2]
    assert not list((tmp_path / "g").rglob("*.safetensors"))


def test_another_model_is_refused(tmp_path, real_data):
    Gallery(tmp_path / "g", "wavelet").enroll(shots(tmp_path, 0, [0]), "a")
    with pytest.raises(InputError, match="made with model wavelet"):
        Gallery(tmp_path / "g", real_data / "photonecf" / "model.pth")


def test_only_the_owner_can_read_a_gallery(tmp_path):
    (tmp_path / "g").mkdir(0o755)
    Gallery(tmp_path / "g", "wavelet").enroll(shots(tmp_path, 0, [0]), "a")
    assert {stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "g", *(tmp_path / "g").rglob("*"))} == {
        0o600,
        0o700,
    }


def test_other_folders_are_left_alone(tmp_path):
    (photo,) = shots(tmp_path, 0, [0])
    with pytest.raises(InputError, match="not a necf gallery"):
        Gallery(photo.parent, "wavelet")
    with pytest.raises(InputError, match="not a gallery"):
        Gallery(tmp_path / "absent").identify(photo)
    assert sorted(tmp_path.rglob("*")) == [photo.parent, photo]


def test_writers_at_once_lose_nothing(tmp_path):
    jobs = [(shots(tmp_path, n % 2, [n, 9]), f"s{n % 2}") for n in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda job: Gallery(tmp_path / "g", "wavelet").enroll(*job), jobs))
    assert counts(tmp_path / "g") == {"s0": 3, "s1": 3}


def test_a_kill_at_any_step_leaves_the_old_or_the_new_camera(tmp_path, monkeypatch):
    photos, states = shots(tmp_path, 0, range(2)), []

    def after_snapshot(function):
        def step(*args, **kwargs):
            states.append(shutil.copytree(tmp_path / "g", tmp_path / f"killed{len(states)}"))
            return function(*args, **kwargs)

        return step

    with monkeypatch.context() as patch:
        for owner, name in ((os, "fsync"), (Path, "replace"), (Path, "unlink")):
            patch.setattr(owner, name, after_snapshot(getattr(owner, name)))
        for photo in photos:
            Gallery(tmp_path / "g", "wavelet").enroll(photo, "a")
    repeated = set()
    for state in states:
        repeated.add(len(Gallery(state, "wavelet").enroll(photos, "a")[0].repeated))
        np.testing.assert_equal(stored(state), stored(tmp_path / "g"))
        assert not list(state.rglob("*.necf-partial"))
        assert len(list((state / "sums").iterdir())) == 1
    assert repeated == {0, 1, 2}


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    Gallery(folder / "g", "wavelet").enroll(shots(folder, 0, range(2)), "a")
    query = save(folder / "q.tif", capture(0, 9))
    return folder / "g", query, Gallery(folder / "g").identify(query)


@given(
    name=st.sampled_from(["gallery.json", "cameras/*"]),
    position=st.integers(0, 900) | st.integers(0, 40000),
    flip=st.sampled_from([0, 1, 4, 128]),
)
def test_damage_is_named_or_harmless(intact, name, position, flip):
    folder, query, expected = intact
    (path,) = folder.glob(name)
    data = path.read_bytes()
    position %= len(data)
    path.write_bytes(
        data[:position] + (bytes([data[position] ^ flip]) + data[position + 1 :] if flip else b"")
    )
    try:
        answer = Gallery(folder).identify(query)
        assert answer == expected or (answer.verdict == "inconclusive" and path.name in str(answer.warnings))
    except InputError as error:
        assert path.name in str(error)
    finally:
        path.write_bytes(data)


def test_a_damaged_camera_can_be_removed_and_a_foreign_one_is_left_out(intact, tmp_path, caplog):
    gallery = Gallery(tmp_path / "g", "wavelet", half="private")
    gallery.enroll(shots(tmp_path, 1, [0]), "b")
    (foreign,) = (intact[0] / "cameras").iterdir()
    copy = Path(shutil.copy(foreign, tmp_path / "g" / "cameras"))
    assert len(gallery.cameras()) == 1 and "another model or settings" in caplog.text
    copy.write_bytes(b"")
    assert len(gallery.cameras()) == 1 and "damaged or altered" in caplog.text
    gallery.remove("a")
    assert counts(tmp_path / "g") == {"b": 1}


def test_a_version_1_gallery_still_identifies_and_grows(fixtures, tmp_path):
    gallery = Gallery(shutil.copytree(fixtures / "gallery-v1", tmp_path / "g"))
    (photo,) = shots(tmp_path, 0, [9])
    answer = gallery.identify(photo)
    assert (answer.camera, answer.calibrated) == ("s0", True)
    assert gallery.enroll(photo, "s0")[0].total == 3
