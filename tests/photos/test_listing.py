import os

import pytest

from necf_jax import InputError
from necf_jax.photos.listing import list_photos
from necf_jax.photos.twins import find_duplicates
from necf_jax.storage import Format


def make(root, *names, content=None):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content or os.fsencode(name))


def listed(root, **options):
    return [(entry.camera, entry.path.relative_to(root).as_posix()) for entry in list_photos(root, **options)]


def test_a_folder_as_people_have_it(tmp_path):
    photos = ["007/A.JPG", "007/day 1/a, b.Dng", "007/day 2/a, b.Dng", "Zoë's 相机/é.tiff"]
    litter = [
        ".DS_Store", "007/._A.JPG", "007/A.xmp", "007/A.JPG.pp3", "007/A.AAE", "007/clip.MOV",
        "007/.thumbnails/a.png", "007/@eaDir/A.JPG/thumb.jpg", "__MACOSX/007/A.JPG", "007/Thumbs.db",
        "notes.txt", "out/a-0123456789abcdef.npy", "#recycle/007/B.JPG", "@Recycle/B.JPG", "RECYCLER/B.JPG",
        "007/#snapshot/GMT-1/A.JPG", "~snapshot/daily/007/A.JPG",
    ]  # fmt: skip
    make(tmp_path, *photos, *litter)
    Format("fingerprints", "record.json").write(tmp_path / "out", {})
    assert listed(tmp_path) == [(name.split("/")[0], name) for name in photos]
    with pytest.raises(InputError, match="own output"):
        list_photos(tmp_path / "out", need_cameras=False)


def test_flats_and_bursts_by_name(tmp_path):
    make(tmp_path, "flat/Flats/1.dng", "flat/burst1/1.dng", "flat/burst1/2.dng", "flat/flat_2.dng")
    make(tmp_path, "other/burst1/1.dng", "other/flatiron.dng")
    entries = list_photos(tmp_path)
    assert [entry.flat for entry in entries] == [True, False, False, True, False, False]
    assert [entry.burst for entry in entries] == [None, *["flat/burst1"] * 2, None, "other/burst1", None]


def test_a_flat_folder_or_one_file_has_no_cameras(tmp_path):
    make(tmp_path, "a.jpg", "b.jpg")
    assert listed(tmp_path, need_cameras=False) == [(None, "a.jpg"), (None, "b.jpg")]
    assert [entry.path for entry in list_photos(tmp_path / "a.jpg", need_cameras=False)] == [
        tmp_path / "a.jpg"
    ]
    with pytest.raises(InputError, match=r"a\.jpg.*sub-folder"):
        list_photos(tmp_path)
    with pytest.raises(InputError, match="is one file"):
        list_photos(tmp_path / "a.jpg")


def test_nothing_to_list(tmp_path, caplog):
    make(tmp_path, "a/1.gif")
    with pytest.raises(InputError, match="holds no photos"):
        list_photos(tmp_path)
    assert "1.gif" in caplog.text
    with pytest.raises(InputError, match="no such file"):
        list_photos(tmp_path / "absent")


def test_links_are_followed_without_looping(tmp_path):
    make(tmp_path, "elsewhere/1.jpg", "photos/a/1.jpg")
    (tmp_path / "photos/b").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "photos/a/up").symlink_to(tmp_path / "photos")
    assert listed(tmp_path / "photos") == [("a", "a/1.jpg"), ("b", "b/1.jpg")]


def test_a_simulated_folder_has_its_manifests_labels(tmp_path):
    make(tmp_path, "a/1.dng", "a/2.dng")
    Format("simulation", "simulation.json").write(tmp_path, {})
    (tmp_path / "manifest.csv").write_text("path,camera,burst,camera_model\na/1.dng,a,0,m\na/2.dng,a,0,m\n")
    assert [(entry.burst, entry.camera_model) for entry in list_photos(tmp_path)] == [("a/0", "m")] * 2


def test_duplicates(tmp_path, caplog):
    make(tmp_path, "a/1.JPG", "b/copy.jpg", content=b"same")
    make(tmp_path, "b/x.png", content=b"A" + bytes(20000))
    make(tmp_path, "b/y.png", content=b"B" + bytes(20000))
    assert find_duplicates(list_photos(tmp_path)) == {tmp_path / "b/copy.jpg": tmp_path / "a/1.JPG"}
    assert "two cameras" in caplog.text


@pytest.mark.parametrize("kind", ["report", "fingerprints", "proved-photo", "key", "run"])
def test_our_record_in_a_cameras_folder_hides_none_of_its_photos(tmp_path, kind):
    make(tmp_path, "a/1.jpg", "a/2.npy", "a/more/3.jpg")
    Format(kind, "record.json").write(tmp_path / "a", {})
    assert len(listed(tmp_path)) == len(listed(tmp_path / "a", need_cameras=False)) == 3


def test_no_picture_vanishes(tmp_path, caplog):
    make(tmp_path, "a/1.fit", "a/2.jxl", "a/3.xisf", "a/4.jpg_large", "a/5", "a/notes.txt")
    assert listed(tmp_path) == [("a", "a/1.fit"), ("a", "a/2.jxl")]
    assert all(name in caplog.text for name in ("Left out 3", "3.xisf", "4.jpg_large", "a/5"))
