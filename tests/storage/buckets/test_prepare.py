"""Data sets from and to a bucket."""

import os
from collections import Counter
from pathlib import Path

import pytest
from prepare_hosts import files_in, prepare_on_two_hosts
from training_data import write_photos

from necf_jax import InputError, prepare
from necf_jax.dataset.format import DATASET, DatasetMetadata


@pytest.fixture
def photos(tmp_path, bucket, upload):
    return upload(write_photos(tmp_path / "photos", 3, 3), bucket / "photos")


def assert_same(remote, local):
    """The record alone may differ, since it says where the photos were."""
    assert DatasetMetadata.read(remote).digest == DatasetMetadata.read(local).digest
    assert files_in(remote) | {DATASET.name: b""} == files_in(local) | {DATASET.name: b""}


def fetched(requests):
    return Counter(request.split("/photos/")[1].split("?")[0] for request in requests if ".npy?" in request)


def test_a_stopped_run_resumes_and_fetches_no_photo_twice(photos, bucket, tmp_path, requests, refusing):
    requests.clear()
    with refusing("array_record-00001", 403), pytest.raises(InputError, match="00001: access denied"):
        prepare(str(photos), f"{bucket}/data", crop=32)
    prepare(str(photos), f"{bucket}/data", crop=32)
    assert list(fetched(requests).values()) == [1] * 9
    uploads = [request for request in requests if "uploadType" in request and "upload_id" not in request]
    assert sum("array_record-00000" in request for request in uploads) == 1
    assert not any(".npz" in request for request in requests)
    assert not list(Path(os.environ["XDG_CACHE_HOME"]).rglob("*.npz"))
    prepare(tmp_path / "photos", tmp_path / "data")
    assert_same(bucket / "data", tmp_path / "data")


def test_only_a_changed_camera_is_redone(photos, bucket, tmp_path, requests):
    prepare(photos, bucket / "data")
    (photos / "camera_1/scene_0.npy").unlink()
    for path in list((photos / "camera_0").iterdir()):
        path.unlink()
    requests.clear()
    prepare(photos, bucket / "data")
    assert fetched(requests) == {"camera_1/scene_1.npy": 1, "camera_1/scene_2.npy": 1}
    prepare(photos, tmp_path / "fresh")
    assert DatasetMetadata.read(bucket / "data").digest == DatasetMetadata.read(tmp_path / "fresh").digest
    assert files_in(bucket / "data").keys() == files_in(tmp_path / "fresh").keys()


@pytest.mark.slow
@pytest.mark.processes
def test_two_hosts_give_the_data_set_of_one(photos, bucket, tmp_path, requests):
    requests.clear()
    statuses, said = prepare_on_two_hosts(photos, "--out", bucket / "data", "--crop", 32)
    assert statuses == [0, 0], said
    assert list(fetched(requests).values()) == [1] * 9
    prepare(tmp_path / "photos", tmp_path / "data")
    assert_same(bucket / "data", tmp_path / "data")
