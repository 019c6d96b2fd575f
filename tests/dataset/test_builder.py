"""The TFDS builder, through TFDS's own calls."""

import pickle
import socket
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils
from training_data import shard_file, tiny_config, write_photo, write_photos

from necf_jax import InputError, prepare
from necf_jax.dataset import necf_crops
from necf_jax.training.sources import open_source


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """TFDS swallows a failed connection, so attempts are recorded."""
    attempts = []
    monkeypatch.setattr(gcs_utils, "gcs_listdir", attempts.append)
    monkeypatch.setattr(gcs_utils, "exists", attempts.append)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *address, **_: attempts.append(address) or [])
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: attempts.append(address))
    yield
    assert not attempts


@pytest.fixture
def photos(tmp_path):
    return write_photos(tmp_path / "photos", 2, 3)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "tfds"


def source(root, split="train", manual_dir=None, name="necf_crops", **options):
    config = manual_dir and {"download_config": tfds.download.DownloadConfig(manual_dir=manual_dir)}
    return tfds.data_source(
        name, split=split, data_dir=root, builder_kwargs=options, download_and_prepare_kwargs=config
    )


def contents(examples):
    return [(e["camera"], e["image"].shape, e["image"].tobytes(), e["target"].tobytes()) for e in examples]


def test_the_first_call_prepares_and_later_ones_only_open(photos, root, tmp_path, monkeypatch):
    prepare(photos, tmp_path / "plain", crop=16)
    expected = contents(tfds.builder_from_directory(tmp_path / "plain").as_data_source("train"))
    assert len(expected) == 6 and contents(source(root, photos=photos, crop=np.int64(16))) == expected
    monkeypatch.delattr(necf_crops, "prepare")
    assert contents(source(root, "train[:50%]", photos=str(photos), crop=16)) == expected[:3]
    assert contents(pickle.loads(pickle.dumps(source(root, crop=16)))) == expected


def test_the_builder_describes_itself_and_training_opens_its_folder(photos, root):
    rows = ((np.load(path), path.parent.name) for path in sorted(photos.glob("*/*")))
    builder = tfds.builder("necf_crops", data_dir=root, photos=rows, grid=2, colour=True)
    assert builder.info.features["image"].shape == (None, None, 3) and not builder.is_prepared()
    builder = pickle.loads(pickle.dumps(builder))
    builder.download_and_prepare()
    assert builder.is_prepared() and builder.info.features["image"].shape == (16, 16, 3)
    assert builder.info.splits["train"].num_examples == len(builder.as_data_source()["train"]) == 24
    assert len(source(root, name=f"necf_crops/{builder.builder_config.name}")) == 24
    assert open_source(tiny_config(), Path(builder.data_dir), 1).batch(0, 0, 16)["image"].shape[0] == 16


@pytest.mark.slow
def test_it_is_listed():
    assert "necf_crops" in tfds.list_builders(with_community_datasets=False)


@pytest.mark.parametrize("way", ["photos", "manual_dir"])
def test_other_photos_or_options_get_another_folder(photos, root, tmp_path, way):
    first = contents(source(root, **{way: photos}))
    assert contents(source(root)) == first
    assert len(source(root, **{way: write_photos(tmp_path / "others", 1, 2)})) == 2
    assert len(source(root, **{way: photos}, grid=2)) == 24
    write_photo(photos, 0, "scene_0", 50)
    changed = contents(source(root, **{way: photos}))
    assert changed[0] != first[0] and changed[3:] == first[3:]
    with pytest.raises(InputError, match="name one that is prepared: necf_crops/crop"):
        source(root)


def test_of_the_default_manual_dir_only_our_folder_counts(root):
    write_photos(root / "downloads" / "manual" / "another_data_set", 1, 2)
    with pytest.raises(InputError, match=r"no photos to prepare.*downloads/manual/necf_crops"):
        source(root)
    write_photos(root / "downloads" / "manual" / "necf_crops", 2, 2)
    assert [example["camera"] for example in source(root)] == [b"camera_0"] * 2 + [b"camera_1"] * 2


@pytest.mark.parametrize("place", ["", "necf_crops/1.0.0"])
def test_what_prepare_wrote_opens_unless_other_options_are_asked_for(photos, root, place):
    prepare(photos, root / place, grid=2)
    assert len(source(root)) == len(source(root, crop=16)) == 24
    assert tfds.builder("necf_crops", data_dir=root).info.splits["train"].num_examples == 24
    with pytest.raises(InputError, match="grid 2, not 1"):
        source(root, grid=1)


def test_a_released_data_set_opens(fixtures):
    expected = tfds.builder_from_directory(fixtures / "dataset-v1").as_data_source("train")
    assert contents(source(fixtures / "dataset-v1")) == contents(expected) != []


def test_a_lost_shard_is_made_again_if_the_photos_are_named(photos, root):
    before = contents(source(root, photos=photos))
    shard_file(next(root.glob("necf_crops/*/1.0.0")), 1).unlink()
    with pytest.raises(InputError, match="missing or cut short"):
        source(root)
    assert contents(source(root, photos=photos)) == before


def test_bad_arguments_are_input_errors(photos, root):
    with pytest.raises(InputError, match="no such file or folder"):
        source(root, photos=photos / "missing")
    with pytest.raises(InputError, match="a crop of 15"):
        source(root, photos=photos, crop=15)
