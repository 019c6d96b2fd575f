"""Both ways of feeding the train step give the batches that release 0.1.0 gave."""

import hashlib
import logging
import re
from contextlib import closing

import jax
import numpy as np
import pytest
from training_data import tiny_config, write_random_dataset

from necf_jax.runtime.devices import data_mesh
from necf_jax.training import device_data, inputs
from necf_jax.training.device_data import CropTable, DeviceData, gather_program
from necf_jax.training.inputs import open_inputs
from necf_jax.training.sources import open_source

DENOISING = {"loss__denoising": 1.0, "loss__triplet": 0.0, "loss__frequency": 0.0}


@pytest.fixture(scope="module")
def colour(tmp_path_factory):
    """Each array is longer than a block of the file."""
    return write_random_dataset(tmp_path_factory.mktemp("colour") / "data", 132, channels=3)


def digest(folder, channels, devices, **keys):
    config, found = tiny_config(batch_size=24, seed=5, **keys), hashlib.sha256()
    mesh = data_mesh(jax.devices()[:devices])
    with closing(open_inputs(open_source(config, folder, channels), config, range(7, 10), mesh)) as feed:
        for step, part in enumerate(feed.parts, 7):
            numbers = np.arange(
                24 * step, 24 * step + 24, dtype=np.uint32
            )  # That release's batches had them.
            for key, value in sorted((jax.device_get(feed.put(part)) | {"number": numbers}).items()):
                found.update(f"{key} {value.dtype} {value.shape}".encode() + value.tobytes())
    return found.hexdigest()[:16]


@pytest.mark.parametrize("on_device", ["auto", "never"])
@pytest.mark.parametrize(
    ("channels", "devices", "keys", "released"),
    [
        (3, 1, {"crop_size": 132}, "fbf37362c0c87d7f"),
        (3, 4, {"crop_size": 64, "photos_per_identity": 4}, "dd0ffad0de0474b4"),  # Visits straddle devices.
        (1, 8, {"crop_size": 26, "photos_per_identity": 3}, "24075efdd9cbc76f"),  # Pixels do not divide.
        (1, 2, {"crop_size": 64, **DENOISING}, "b1fc85d2264b01b5"),
    ],
)
def test_batches_are_those_of_the_last_release(
    colour, monkeypatch, channels, devices, keys, released, on_device
):
    monkeypatch.setattr(device_data, "LOAD_BYTES", 1 << 17)
    assert digest(colour, channels, devices, input__on_device=on_device, **keys) == released


@pytest.mark.parametrize("on_device", ["always", "never"])
def test_a_version_1_data_set_gives_the_batches_it_gave(fixtures, on_device):
    assert digest(fixtures / "dataset-v1", 1, 2, input__on_device=on_device) == "29c2c6bc64f20f71"


@pytest.mark.parametrize(
    ("on_device", "reserved", "keys"),
    [
        ("auto", 0, {"indices"}),
        ("auto", 900_000, {"image", "target", "identity"}),
        ("always", 900_000, {"indices"}),
    ],
)
def test_a_data_set_stays_on_the_devices_if_that_leaves_room_for_the_step(
    dataset, two_devices, monkeypatch, caplog, on_device, reserved, keys
):
    monkeypatch.setattr(inputs, "free_memory", lambda _: 1_000_000)
    caplog.set_level(logging.INFO)
    config = tiny_config(input__on_device=on_device)
    with closing(
        open_inputs(open_source(config, dataset, 1), config, range(1), two_devices, reserved)
    ) as feed:
        part = next(feed.parts)
    assert part.keys() == keys
    assert ("Keeping the data set" in caplog.text) == ("indices" in keys)
    pixels = 2 * 16 * 16
    assert sum(a.nbytes for a in part.values()) == (16 * 8 if "indices" in keys else 24 * pixels + 16 * 4)


def test_the_devices_hold_each_crop_and_each_target_once(dataset):
    tables = DeviceData(open_source(tiny_config(), dataset, 1), data_mesh())
    cameras, photos, pixels = 4, 4, 32 * 32
    assert tables.table_bytes * 8 == 2 * pixels * cameras * (photos + 1)


def test_a_device_exchanges_only_its_share_of_a_batch():
    """The paper's data set and batch, compiled from shapes alone."""
    mesh, share = data_mesh(), 2048 * 256 * 256 * 2 // 8
    tables = CropTable(150_000, (256, 256, 1), mesh), CropTable(15, (256, 256), mesh)
    shapes = [jax.ShapeDtypeStruct(table.shape, np.uint16) for table in tables]
    lowered = gather_program(*tables, 4).lower(*shapes, jax.ShapeDtypeStruct((2048, 2), np.uint32))
    results = re.findall(
        r"stablehlo\.(all_\w+|collective\w+|reduce_scatter).*-> tensor<(\w+)>", lowered.as_text()
    )
    assert sorted(results) == [
        ("all_gather", "2048x2xui32"), ("all_to_all", "256x65536xui16"), ("all_to_all", "64x65536xui16"),
    ]  # fmt: skip
    assert "gather_batch/" in lowered.as_text(debug_info=True)
    memory = lowered.compile().memory_analysis()
    assert memory.argument_size_in_bytes < 2.5e9
    assert memory.temp_size_in_bytes < 4 * share


@pytest.mark.parametrize("load_bytes", [1, 1 << 12])
def test_loading_reads_no_shard_after_releasing_it(dataset, two_devices, monkeypatch, load_bytes):
    """A bucket's shard would be downloaded again."""
    monkeypatch.setattr(device_data, "LOAD_BYTES", load_bytes)
    source, released = open_source(tiny_config(), dataset, 1), []
    crops = source.dataset.crops

    def checked(feature, windows, size):
        assert not set(windows.shard) & {camera.shard for cameras in released for camera in cameras}
        return crops(feature, windows, size)

    source.dataset.crops, source.dataset.release = checked, released.append
    open_inputs(source, tiny_config(), range(1), two_devices).close()
    assert released == [[camera] for camera in source.cameras]
