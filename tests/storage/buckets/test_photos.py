"""Photos, models and simulations in a bucket give what the same files give on a disk."""

import json
import shutil

import numpy as np
import pytest
from photo_files import read_photo
from PIL import Image
from training_data import write_photos

from necf_jax import Gallery, InputError, export, load_model, simulate
from necf_jax.cli.main import main
from necf_jax.photos.decode import photo_or_fault
from necf_jax.photos.entries import photo_version
from necf_jax.photos.listing import list_photos
from necf_jax.photos.tags import read_tags
from necf_jax.photos.twins import find_duplicates

SMALL = {"cameras": 2, "photos": 4, "size": 64, "burst": 2, "flats": 1}


@pytest.fixture
def photos(tmp_path):
    return write_photos(tmp_path / "photos", 2, 3)


def labels(entries, root):
    return [(str(e.path.relative_to(root)), e.camera, e.burst, e.flat, e.camera_model) for e in entries]


def test_a_folder_is_listed_as_on_disk_and_no_request_is_about_a_photo(photos, bucket, upload, requests):
    shown = ["camera_0/burst_1/a.npy", "camera_0/flats/b.npy", "camera_0-x/c.npy", "camera_1/g.jpg"]
    hidden = [
        "camera_1/.hidden/d.npy",
        "__MACOSX/e.npy",
        "camera_1/out/f-0123456789abcdef.npy",
        "camera_1/g.jpg.json",
    ]
    for name in shown + hidden:
        (photos / name).parent.mkdir(exist_ok=True)
        (photos / name).write_text(name)
    (photos / "camera_1/out/record.json").write_text(json.dumps({"format": "necf-fingerprints"}))
    upload(photos, bucket)
    requests.clear()
    entries = list_photos(str(bucket))
    assert not find_duplicates(entries) and all(photo_version(entry.path) for entry in entries)
    assert labels(entries, bucket) == labels(list_photos(photos), photos) and len(entries) == 10
    assert len(requests) <= 4 and not any(".npy" in request or ".jpg" in request for request in requests)


@pytest.mark.parametrize("suffix", [".npy", ".png", ".jpg", ".tif", ".webp", ".dng"])
def test_a_photo_is_fetched_in_one_request(bucket, tmp_path, requests, suffix):
    local, pixels = (
        tmp_path / f"a{suffix}",
        np.random.default_rng(0).integers(256, size=(300, 300), dtype="u1"),
    )
    if suffix == ".dng":
        local = list_photos(simulate(tmp_path / "raw", cameras=1, photos=1, size=256))[0].path
    elif suffix == ".npy":
        np.save(local, pixels)
    else:
        Image.fromarray(pixels).save(local)
    (bucket / local.name).write_bytes(local.read_bytes())
    requests.clear()
    photo, expected = read_photo(f"{bucket}/{local.name}"), read_photo(local)
    assert len(requests) == 1 and photo.path == bucket / local.name
    assert (photo.digest, photo.kind, photo.cfa) == (expected.digest, expected.kind, expected.cfa)
    assert read_tags(photo.path) == read_tags(local)


def test_manifests_find_photos_by_name_or_address(photos, bucket, upload, tmp_path, requests):
    upload(photos, bucket / "photos")
    names = [f"camera_{camera}/scene_{photo}.npy" for camera, photo in np.ndindex(2, 3)]
    for manifest, prefix in (
        (bucket / "photos/m.csv", ""),
        (bucket / "lists/m.csv", "../photos/"),
        (bucket / "lists/above.csv", "PHOTOS\\"),
        (bucket / "photos/copied.csv", "/home/someone/"),
        (tmp_path / "m.csv", f"{bucket}/photos/"),
    ):
        manifest.write_bytes("\n".join(["path,camera", *(f"{prefix}{n},{n[:8]}" for n in names)]).encode())
        requests.clear()
        entries = list_photos(str(manifest))
        assert [entry.path for entry in entries] == [bucket / "photos" / name for name in names]
        assert all(photo_version(entry.path) for entry in entries)
        assert not any(".npy?" in request or request.endswith(".npy") for request in requests)


def test_copies_are_found_within_a_bucket_and_between_it_and_a_disk(photos, bucket, upload):
    shutil.copy(photos / "camera_0/scene_0.npy", photos / "camera_0/scene_9.npy")
    ((copy, original),) = find_duplicates(list_photos(upload(photos, bucket))).items()
    assert (original.name, copy.name) == ("scene_0.npy", "scene_9.npy")
    assert len(find_duplicates(list_photos([photos, bucket]))) == 8


def test_a_photos_state_changes_with_its_content_alone(bucket):
    def state():
        return photo_version(list_photos(bucket, need_cameras=False)[0].path)

    (bucket / "a.png").write_bytes(b"1")
    first, again = state(), state()
    (bucket / "a.png").write_bytes(b"2")
    assert first == again != state()


def test_a_bad_photo_can_be_skipped_and_a_lost_bucket_cannot(bucket, refusing):
    (bucket / "sub/empty.png").write_bytes(b"")
    assert f"{bucket}/sub/empty.png: the file is empty" in photo_or_fault(bucket / "sub/empty.png")
    assert f"{bucket}/none.png: cannot be read: No such file" in photo_or_fault(bucket / "none.png")
    assert f"{bucket}/sub: is a folder" in photo_or_fault(bucket / "sub")
    with pytest.raises(InputError, match="none: no such file or folder"):
        list_photos(bucket / "none")
    refusing("empty.png", 403)
    with pytest.raises(InputError, match="access denied"):
        photo_or_fault(bucket / "sub/empty.png")


def test_a_simulation_is_the_one_on_disk(bucket, tmp_path, upload):
    (tmp_path / "scenes").mkdir()
    Image.radial_gradient("L").save(tmp_path / "scenes/a.png")
    simulate(tmp_path / "local", scenes=tmp_path / "scenes", **SMALL)
    scenes = upload(tmp_path / "scenes", bucket / "scenes")
    assert simulate(f"{bucket}/photos", scenes=str(scenes), **SMALL) == bucket / "photos/manifest.csv"
    remote, local = list_photos(bucket / "photos"), list_photos(tmp_path / "local")
    assert labels(remote, bucket / "photos") == labels(local, tmp_path / "local")
    assert [entry.path.read_bytes() for entry in remote] == [entry.path.read_bytes() for entry in local]
    with pytest.raises(InputError, match="was made with"):
        simulate(bucket / "photos", seed=1, **SMALL)


def test_models_go_to_a_bucket_and_come_from_one(bucket, fixtures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, digest = fixtures / "model-v1/model.safetensors", (fixtures / "model-v1/digest.txt").read_text()
    assert main(["export", str(source), "--out", f"{bucket}/run/model.safetensors"]) == 0
    assert load_model(f"{bucket}/run").digest == digest.strip()
    assert export(bucket / "run", f"{bucket}/m.onnx").read_bytes() == export(source, "m.onnx").read_bytes()
    (bucket / "thesis.tex").write_bytes(b"mine")
    with pytest.raises(InputError, match="exists and is not an exported model"):
        export(source, bucket / "thesis.tex")
    with pytest.raises(InputError, match=f"{bucket}/none: no such model"):
        load_model(bucket / "none")
    assert [path.name for path in tmp_path.iterdir()] == ["m.onnx"]


def test_the_authors_weights_load_from_a_bucket(bucket, real_data):
    (bucket / "model.pth").write_bytes((real_data / "photonecf/model.pth").read_bytes())
    assert load_model(f"{bucket}/model.pth").digest == load_model(real_data / "photonecf/model.pth").digest


def test_a_local_gallery_takes_its_photos_from_a_bucket(bucket, tmp_path, upload):
    upload(write_photos(tmp_path / "photos", 2, 4, size=64), bucket)
    asked = (bucket / "camera_1/scene_3.npy").replace(bucket.with_name(f"{bucket.name}-asked.npy"))
    assert main(["enroll", "--gallery", str(tmp_path / "gallery"), "--model", "wavelet", str(bucket)]) == 0
    answer = Gallery(tmp_path / "gallery").identify(str(asked), aligned_only=True)
    assert (answer.camera, answer.path) == ("camera_1", str(asked))
