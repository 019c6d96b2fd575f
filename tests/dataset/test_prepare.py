import csv
import errno
import os
import shutil
import socket

import numpy as np
import pytest
import tensorflow_datasets as tfds
from PIL import Image
from prepare_hosts import files_in, prepare_on_two_hosts
from training_data import pattern, shard_file, tiny_config, write_photo, write_photos

from necf_jax import InputError, prepare, train
from necf_jax.cli.main import main
from necf_jax.dataset import prepare as prepare_module
from necf_jax.dataset import regions
from necf_jax.dataset.format import CropGrid, DatasetMetadata, from_codes
from necf_jax.photos.dng_writer import write_dng
from necf_jax.training.sources import open_source


@pytest.fixture
def photos(tmp_path):
    return write_photos(tmp_path / "photos", 3, 3)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def decoded(monkeypatch):
    """The camera and name of each photo that is decoded for its regions."""
    names, read_photo = [], regions.read_photo

    def recording(path, **options):
        names.append(f"{path.parent.name}/{path.stem}")
        return read_photo(path, **options)

    monkeypatch.setattr(regions, "read_photo", recording)
    return names


def examples(folder):
    return list(tfds.builder_from_directory(folder).as_data_source(split="train"))


def contents(folder):
    return sorted((e["camera"], e["image"].tobytes(), e["target"].tobytes()) for e in examples(folder))


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def test_tfds_reads_aligned_crops_with_each_cameras_fingerprint_offline(photos, out, monkeypatch):
    attempts = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *address, **_: attempts.append(address) or [])
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: attempts.append(address))
    assert main(["prepare", str(photos), "--out", str(out), "--grid", "2"]) == 0
    found = examples(out)
    assert len(found) == 3 * 3 * 4
    for example, (camera, photo, row, column) in zip(found, np.ndindex(3, 3, 2, 2), strict=True):
        window = np.s_[16 * row : 16 * row + 16, 16 * column : 16 * column + 16]
        pixels = np.load(photos / f"camera_{camera}" / f"scene_{photo}.npy")[window] / 65535
        np.testing.assert_allclose(from_codes(example["image"])[..., 0], pixels, atol=1e-5)
        assert correlation(example["target"], pattern(camera)[window]) > 0.7
        assert (example["camera"], example["position"]) == (f"camera_{camera}".encode(), 2 * row + column)
    assert not attempts


def test_flat_fields_alone_make_the_target_and_are_not_trained_on(photos, out):
    for index in range(2):
        write_photo(photos, 0, f"flat_{index}", 10 + index, k=pattern(99))
    prepare(photos, out)
    target = examples(out)[0]["target"]
    assert correlation(target, pattern(99)) > 0.7 > 0.15 > abs(correlation(target, pattern(0)))
    images = open_source(tiny_config(crop_size=32), out, 1).batch(0, 0, 16)["image"]
    assert max(correlation(image, pattern(99)) for image in images) < 0.15


@pytest.mark.parametrize("suffix", [".dng", ".npy"])
def test_the_target_of_a_mosaic_holds_all_of_k(tmp_path, out, suffix):
    """Four photos with as much noise as K allow a correlation of √(4/5). The coarse bands alone give 0.45."""
    rng, colours = np.random.default_rng(0), np.tile([[0.3, 0.6], [0.6, 0.4]], (32, 32))
    k = rng.standard_normal((64, 64))
    (tmp_path / "raw" / "camera").mkdir(parents=True)
    for index in range(4):
        pixels = np.uint16(65535 * colours * (1 + 0.01 * (k + rng.standard_normal(k.shape))))
        with (tmp_path / "raw" / "camera" / f"{index}{suffix}").open("wb") as file:
            if suffix == ".npy":
                np.save(file, pixels)
            else:
                write_dng(file, pixels, cfa="RGGB", black=0, white=65535, model="test")
    prepare(tmp_path / "raw", out)
    assert correlation(examples(out)[0]["target"], k) > 0.8


def test_colour_is_kept_on_request_and_a_grey_network_still_trains_on_it(tmp_path, out):
    rng = np.random.default_rng(0)
    for camera, photo in np.ndindex(2, 2):
        (tmp_path / "rgb" / str(camera)).mkdir(parents=True, exist_ok=True)
        pixels = rng.integers((190, 90, 40), (211, 111, 61), (32, 32, 3), np.uint8)
        Image.fromarray(pixels).save(tmp_path / "rgb" / str(camera) / f"{photo}.png")
    prepare(tmp_path / "rgb", out, colour=True)
    for channels, expected in ((3, [200, 100, 50]), (1, [124.2])):
        images = from_codes(open_source(tiny_config(), out, channels).batch(0, 0, 16)["image"])
        np.testing.assert_allclose(255 * images.mean(axis=(0, 1, 2)), expected, atol=1)


def test_only_a_changed_camera_is_redone_and_the_result_is_a_fresh_ones(photos, out, tmp_path, decoded):
    prepare(photos, out)
    decoded.clear()
    prepare(photos, out)
    assert not decoded
    path = photos / "camera_1" / "scene_0.npy"
    times = path.stat()
    os.utime(write_photo(photos, 1, "scene_0", 50), ns=(times.st_atime_ns, times.st_mtime_ns))
    shutil.rmtree(photos / "camera_0")
    prepare(photos, out)
    assert {name.split("/")[0] for name in decoded} == {"camera_1"}
    prepare(photos, tmp_path / "fresh")
    assert contents(out) == contents(tmp_path / "fresh")
    assert DatasetMetadata.read(out).digest == DatasetMetadata.read(tmp_path / "fresh").digest
    assert names_in(out) == names_in(tmp_path / "fresh")


def test_a_changed_setting_is_refused_by_name(photos, out):
    prepare(photos, out)
    with pytest.raises(InputError, match="crop 32, not 16"):
        prepare(photos, out, crop=16)
    assert len(examples(out)) == 9


def test_after_a_full_disk_no_photo_is_decoded_again(photos, out, decoded, monkeypatch, capsys):
    write_shard = prepare_module.write_shard

    def filling(path, *arguments):
        if path == shard_file(out, 1):
            raise OSError(errno.ENOSPC, "No space left on device", str(path))
        write_shard(path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(prepare_module, "write_shard", filling)
        assert main(["prepare", str(photos), "--out", str(out)]) == 2
    assert "No space left" in capsys.readouterr().err
    with pytest.raises(InputError, match="did not finish"):
        train(tiny_config(), out.with_name("run"), out)
    prepare(photos, out)
    assert len(decoded) == len(set(decoded)) == len(examples(out)) == 9


def test_an_interrupted_run_keeps_its_finished_cameras_and_their_settings(photos, out, decoded, monkeypatch):
    write_shard = prepare_module.write_shard

    def interrupted(path, *arguments):
        if path == shard_file(out, 2):
            raise KeyboardInterrupt
        write_shard(path, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(prepare_module, "write_shard", interrupted)
        prepare(photos, out, crop=16)
    with pytest.raises(InputError, match="crop 16, not 32"):
        prepare(photos, out, crop=32)
    shutil.rmtree(out / ".decoded")
    decoded.clear()
    prepare(photos, out)
    assert {name.split("/")[0] for name in decoded} == {"camera_2"}
    assert [example["image"].shape for example in examples(out)] == [(16, 16, 1)] * 9


@pytest.mark.slow
@pytest.mark.processes
def test_a_bad_photo_ends_both_hosts_and_their_shards_are_those_of_one(photos, out, tmp_path):
    bad = photos / "camera_1" / "broken.dng"
    bad.touch()
    write_photo(photos, 0, "scene_3", 3)  # So that the second host gets the camera with the bad photo.
    statuses, said = prepare_on_two_hosts(photos, "--out", out)
    assert statuses == [2, 2] and all(f"{bad}: the file is empty" in text for text in said), said
    made = [shard_file(out, shard).stat().st_ino for shard in range(3)]
    for folder in (out, tmp_path / "one"):
        prepare(photos, folder, skip_bad=True)
    assert made == [shard_file(out, shard).stat().st_ino for shard in range(3)]
    assert files_in(out) == files_in(tmp_path / "one")


@pytest.mark.slow
@pytest.mark.processes
def test_a_failure_on_the_second_host_ends_both(photos, out):
    out.mkdir()
    DatasetMetadata(CropGrid(32, 1, 1)).write(out)
    shard_file(out, 1).mkdir()
    statuses, said = prepare_on_two_hosts(photos, "--out", out)
    assert statuses == [2, 2] and "on host 1" in said[0], said
    assert all("Is a directory" in text and "Traceback" not in text for text in said)


def test_a_bad_file_is_named_and_costs_no_other_work(photos, out, decoded, capsys):
    bad = photos / "camera_0" / "broken.dng"
    bad.touch()
    assert main(["prepare", str(photos), "--out", str(out)]) == 2
    assert f"{bad}: the file is empty" in capsys.readouterr().err
    bad.unlink()
    prepare(photos, out)
    assert len(decoded) == len(set(decoded)) == 10
    assert len(examples(out)) == 9


def test_skip_bad_lists_all_that_it_leaves_out(photos, out):
    (photos / "camera_0" / "broken.dng").touch()
    write_photo(photos, 1, "resized", 0, size=48)
    shutil.copy(photos / "camera_2" / "scene_0.npy", photos / "camera_2" / "scene_0_copy.npy")
    write_photo(photos, 3, "alone", 0)
    assert main(["prepare", str(photos), "--out", str(out), "--skip-bad", "--crop", "32"]) == 0
    rows = list(csv.DictReader((out / "skipped.csv").read_text("utf-8-sig").splitlines()))
    assert rows[0].keys() == {"path", "reason"}
    reasons = " ".join(row["reason"] for row in rows)
    for cause in ("is empty", "would not align", "repeats", "only one photo"):
        assert cause in reasons
    assert len(examples(out)) == 9


def test_a_camera_with_one_photo_and_a_foreign_folder_are_refused(photos, out):
    out.mkdir()
    (out / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match=r"thesis\.tex"):
        prepare(photos, out)
    write_photo(photos, 3, "alone", 0)
    with pytest.raises(InputError, match="camera_3: has only one photo"):
        prepare(photos, out)
    assert names_in(out) == ["thesis.tex"]


def test_photos_that_are_all_bad_give_no_data_set(tmp_path, out):
    for name in ("a.png", "b.png"):
        (tmp_path / "bad" / "camera").mkdir(parents=True, exist_ok=True)
        (tmp_path / "bad" / "camera" / name).write_text(name)
    with pytest.raises(InputError, match="no camera has two usable photos"):
        prepare(tmp_path / "bad", out, skip_bad=True)
    with pytest.raises(InputError, match="empty"):
        train(tiny_config(), out.with_name("run"), out)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("necf-dataset.json", lambda data: data.replace(b'"shard": 1', b'"shard": 0'), "checksum"),
        ("necf-dataset.json", lambda data: data.replace(b'"version": 1', b'"version": 2'), "newer"),
        ("dataset_info.json", lambda data: data[:50], "TFDS cannot open"),
        ("necf_crops-train.array_record-00000", lambda data: data[:-9], "cut short"),
        ("necf_crops-train.array_record-00000", lambda data: data[:900] + b"junk" + data[904:], "damaged"),
    ],
)
def test_damage_is_detected(fixtures, out, name, damage, message):
    shutil.copytree(fixtures / "dataset-v1", out)
    (out / name).write_bytes(damage((out / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        open_source(tiny_config(), out, 1).batch(0, 0, 16)
