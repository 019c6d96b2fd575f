import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import tensorflow_datasets as tfds
from training_data import pattern, shard_file, write_random_dataset

from necf_jax import InputError
from necf_jax.dataset import reader


def records(shards, count):
    shard, record = np.array([(shard, record) for shard in shards for record in range(count)]).T
    return reader.Windows(shard, record, 0 * shard, 0 * shard)


@pytest.fixture
def data(tmp_path):
    return write_random_dataset(tmp_path / "data", 16, photos=(2, 2))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder. Every data set is downloaded to it, as one in a bucket is."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(reader, "is_remote", lambda _: True)
    return folder


def test_threads_that_share_a_shard_get_what_tfds_does(tmp_path):
    """Positions from 128 make a record a byte longer, and some arrays lie across a block's header."""
    folder = write_random_dataset(tmp_path / "data", 16, grid=12, photos=(2,))
    examples = list(tfds.builder_from_directory(folder).as_data_source("train"))
    dataset, features = reader.Dataset(folder), ["image", "target"] * 4
    with ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda feature: dataset.crops(feature, records([0], 288), 16), features)
    for feature, crops in zip(features, found, strict=True):
        np.testing.assert_array_equal(crops, [example[feature] for example in examples])


@pytest.mark.parametrize("damage", ["overwritten", "cut"])
def test_damage_after_the_first_reading_is_found_too(data, damage):
    dataset = reader.Dataset(data)
    images = dataset.crops("image", records([0], 8), 16)
    with shard_file(data, 0).open("r+b") as file:
        place = file.read().index(images[5].tobytes()) + 100
        if damage == "cut":
            file.truncate(place)
        else:
            os.pwrite(file.fileno(), b"junk", place)
    with pytest.raises(InputError, match=r"record-00000: damaged.*Remove that file"):
        dataset.crops("image", records([0], 8), 16)


def test_a_shard_without_its_index_is_named(data):
    shard_file(data, 1).write_bytes(bytes(shard_file(data, 1).stat().st_size))
    with pytest.raises(InputError, match=r"record-00001: damaged"):
        reader.Dataset(data).crops("image", records([1], 1), 16)


def test_only_so_many_shards_stay_open(tmp_path, scratch, monkeypatch):
    monkeypatch.setattr(reader, "MAX_OPEN_SHARDS", 3)
    dataset = reader.Dataset(write_random_dataset(tmp_path / "data", 16, grid=1, photos=(2,) * 9))

    def open_files():
        return [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]

    dataset.crops("image", records(range(9), 2), 16)
    assert len(open_files()) == 3
    dataset.close()
    assert not open_files()


def test_threads_and_workers_download_a_shard_once_and_it_is_removed(data, scratch, monkeypatch):
    starts, read_range = [], reader.read_range

    def slow(place, start, out):
        starts.append((place.name, start))
        time.sleep(0.02)
        return read_range(place, start, out)

    monkeypatch.setattr(reader, "read_range", slow)
    monkeypatch.setattr(reader, "PIECE_BYTES", -(-shard_file(data, 0).stat().st_size // 3))
    dataset = reader.Dataset(data)
    users = [dataset, dataset, *(pickle.loads(pickle.dumps(dataset)) for _ in range(2))]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda user: user.crops("image", records([0, 1], 8), 16), users))
    assert len(starts) == len(set(starts)) == 6
    del users  # A worker that ends leaves the copies to the others.
    dataset.release([dataset.cameras[0]])
    (copy,) = scratch.glob("*/necf_crops*")
    assert copy.read_bytes() == shard_file(data, 1).read_bytes()
    assert copy.parent.stat().st_mode & 0o077 == 0
    dataset.close()
    assert not list(scratch.iterdir())


def test_the_downloads_of_a_killed_process_are_removed_by_the_next(data, scratch):
    living = reader.Dataset(data)
    living.crops("image", records([0], 1), 16)
    (own,) = scratch.iterdir()
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    (left := own.with_name(own.name.replace(f"-{os.getpid()}.", f"-{ended.pid}."))).mkdir()
    (left / "shard").touch()
    reader.Dataset(data)
    assert list(scratch.iterdir()) == [own]


def test_version_1_opens(fixtures):
    dataset = reader.Dataset(fixtures / "dataset-v1")
    second_photo = reader.Windows(*np.array([[dataset.metadata.cameras[1].shard], [1], [0], [0]]))
    (image,), (target,) = (dataset.crops(name, second_photo, 16) for name in ("image", "target"))
    assert image.shape == (16, 16, 1)
    assert np.corrcoef(target.ravel(), pattern(1, 16).ravel())[0, 1] > 0.6
