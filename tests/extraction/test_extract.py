import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sensor_photos import corrcoef, load_arrays, pattern, read_index, save_photo, save_photos
from small_models import small_model

from necf_jax import BlockFilter, Extractor, InputError, extract
from necf_jax.cli.main import main
from necf_jax.extraction import folder_writer
from necf_jax.extraction.folder import open_folder
from necf_jax.matching.matrix import Similarity, similarity_matrix
from necf_jax.storage import sole_writer


@pytest.fixture
def photos(tmp_path):
    return save_photos(tmp_path / "photos", cameras=2, photos=3)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "prints"


@pytest.fixture
def reads(monkeypatch):
    """The names of the photos decoded so far."""
    names, read = [], Extractor.read
    monkeypatch.setattr(Extractor, "read", lambda self, path: names.append(path.name) or read(self, path))
    return names


def run(photos, out, *arguments):
    return main(["extract", str(photos), "--out", str(out), "--model", "wavelet", *arguments])


def scores_of(path, **comparison):
    folder = open_folder(path)
    return similarity_matrix(
        [(folder, sample) for sample in folder.index.samples], Similarity(**comparison)
    ).scores


def assert_whole(photos, out):
    extractor = Extractor("wavelet")
    expected = [extractor.fingerprint(path) for path in sorted(photos.glob("*/*"))]
    np.testing.assert_allclose(load_arrays(out), expected, atol=1e-4)


def test_one_private_array_for_each_photo_though_names_repeat(photos, out):
    assert run(photos, out) == 0
    rows = read_index(out)
    assert [(row["path"], row["camera"]) for row in rows] == [
        (str(path), path.parent.name) for path in sorted(photos.glob("*/*"))
    ]
    assert len(list(out.rglob("*.npy"))) == 6
    assert_whole(photos, out)
    assert not any(path.stat().st_mode & 0o077 for path in (out, *out.iterdir()))


@pytest.mark.parametrize(("source", "count"), [("cam0", 3), ("cam0/img_1.tif", 1)])
def test_a_flat_folder_or_one_file(photos, out, source, count):
    assert run(photos / source, out) == 0
    assert [row["camera"] for row in read_index(out)] == [""] * count


def test_awkward_names_round_trip(tmp_path, out):
    cameras = ["007", "=1+1", "NA", 'é, "x"']
    for number, camera in enumerate(cameras):
        save_photo(tmp_path / "photos" / camera / "写真 1.TIF", number, 0)
    assert run(tmp_path / "photos", out) == 0
    assert [sample.camera for sample in open_folder(out).index.samples] == cameras
    assert read_index(out)[1]["camera"] == "'=1+1"


def test_only_new_changed_and_damaged_ones_are_made_again(photos, out, reads):
    run(photos, out)
    changed = photos / "cam0" / "img_1.tif"
    before = changed.stat()
    save_photo(changed, 0, 77)
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    save_photo(photos / "cam1" / "new.tif", 1, 78)
    (photos / "cam0" / "img_0.tif").unlink()
    damaged = out / read_index(out)[5]["fingerprint"]
    damaged.write_bytes(damaged.read_bytes()[:-8] + bytes(8))
    with pytest.raises(InputError, match=f"{damaged.name}: damaged"):
        scores_of(out)
    reads.clear()
    assert run(photos, out) == 0
    assert sorted(reads) == ["img_1.tif", "img_2.tif", "new.tif"]
    assert_whole(photos, out)
    assert len(list(out.glob("*.npy"))) == 7  # The deleted photo's fingerprint cannot be made again.


@pytest.mark.parametrize(
    ("model", "settings", "layout", "message"),
    [
        ("wavelet", {"crop": 32}, {}, "crop None, not 32"),
        ("network", {}, {}, "model wavelet"),
        ("wavelet", {}, {"storage": "bits"}, "storage float32, not bits"),
        ("wavelet", {}, {"blocks": BlockFilter()}, "blocks None"),
    ],
)
def test_another_model_or_setting_is_refused_and_changes_nothing(
    photos, out, model, settings, layout, message
):
    run(photos, out)
    before = {path: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(InputError, match=message):
        extract(photos, out, Extractor(small_model() if model == "network" else model, **settings), **layout)
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_a_run_that_made_nothing_leaves_the_settings_open(photos, out, capsys):
    assert run(photos, out, "--crop", "100", "--skip-bad") == 2
    assert "--crop 64 or less" in capsys.readouterr().err
    assert run(photos, out, "--crop", "64") == 0


def test_bad_files_are_named_after_the_others_are_done(photos, out, reads, capsys):
    (photos / "cam0" / "empty.jpg").touch()
    (photos / "cam1" / "text.png").write_text("<html>")
    assert run(photos, out) == 2
    message = capsys.readouterr().err
    assert "empty.jpg: the file is empty" in message and "text.png" in message and "--skip-bad" in message
    assert len(read_index(out)) == 6
    reads.clear()
    assert run(photos, out, "--skip-bad") == 0
    assert sorted(reads) == ["empty.jpg", "text.png"]
    assert [item["path"] for item in json.loads((out / "fingerprints.json").read_text())["skipped"]] == [
        str(photos / name) for name in ("cam0/empty.jpg", "cam1/text.png")
    ]


def test_resumes_after_a_full_disk(photos, out, monkeypatch, capsys):
    save, room = folder_writer.save_array, iter(range(7))

    def save_while_there_is_room(*arguments):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(folder_writer, "save_array", save_while_there_is_room)
        assert run(photos, out) == 2
    with pytest.raises(InputError, match="has not finished"):
        open_folder(out)
    assert run(photos, out) == 0
    messages = capsys.readouterr().err
    assert "No space left" in messages and "Kept " in messages
    assert_whole(photos, out)


KILLED_WHILE_WRITING = """
import itertools, os, pathlib, sys
from necf_jax.cli.main import main
replace, count = pathlib.Path.replace, itertools.count()
pathlib.Path.replace = lambda *paths: os.kill(os.getpid(), 9) if next(count) == 8 else replace(*paths)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_resumes_after_a_kill(photos, out, reads):
    command = [
        sys.executable,
        "-c",
        KILLED_WHILE_WRITING,
        "extract",
        photos,
        "--out",
        out,
        "--model",
        "wavelet",
    ]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    with (out / ".journal").open("a") as journal:
        journal.write('\n{"name": "torn')
    assert run(photos, out) == 0
    assert 0 < len(reads) < 6
    assert not list(out.glob(".*partial"))
    assert_whole(photos, out)


def test_other_peoples_folders_and_running_commands_are_left_alone(photos, out, capsys):
    assert run(photos, photos / "cam0") == 2
    assert len(list((photos / "cam0").iterdir())) == 3
    run(photos, out)
    with sole_writer(out):
        assert run(photos, out) == 2
    assert "another necf command" in capsys.readouterr().err
    assert run(out, out.with_name("again")) == 2


def test_bursts_are_joined_by_mle_without_their_bad_or_repeated_photos(tmp_path, out):
    burst = tmp_path / "photos" / "cam" / "burst_1"
    light = np.linspace(0.05, 0.9, 64)
    frames = [save_photo(burst / f"{n}.tif", 0, n, light=light, noise=0.02) for n in range(3)]
    shutil.copy(frames[0], burst / "3.tif")
    (burst / "4.tif").touch()
    save_photo(burst.parent / "single.tif", 0, 5, light=light, noise=0.02)
    assert run(tmp_path / "photos", out, "--bursts", "--skip-bad") == 0
    joined, single = load_arrays(out)
    plain = Extractor("wavelet", postprocess=False)
    residuals = np.array([plain.fingerprint(frame) for frame in frames])
    levels = np.array([plain.read(frame).normalised() for frame in frames]).clip(1e-6)
    weighted = (residuals * levels).sum(0) / np.sqrt((levels**2).sum(0))
    assert corrcoef([joined, Extractor("wavelet").finish(weighted)])[0, 1] > 0.999
    truth = corrcoef([pattern(0), joined, single])[0]
    assert truth[1] > truth[2] + 0.05


@pytest.mark.parametrize("storage", ["float32", "float16", "bits"])
def test_a_device_may_give_its_results_column_by_column(photos, tmp_path, monkeypatch, storage):
    expected, fetch = (
        load_arrays(extract(photos, tmp_path / "rows", "wavelet", storage=storage)),
        jax.device_get,
    )
    monkeypatch.setattr(jax, "device_get", lambda tree: jax.tree.map(np.asfortranarray, fetch(tree)))
    folder = extract(photos, tmp_path / "columns", "wavelet", storage=storage)
    np.testing.assert_array_equal(load_arrays(folder), expected)
    for row in read_index(folder):
        np.testing.assert_array_equal(
            *(np.load(own / row["luminance"]) for own in (folder, tmp_path / "rows"))
        )
    assert Extractor("wavelet").fingerprint(row["path"]).flags.c_contiguous


def test_the_private_half_owes_nothing_to_public_rows(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 4096, (128, 64), np.uint16)
    np.save(tmp_path / "a.npy", pixels)
    pixels[::2] = pixels[::2, ::-1]
    np.save(tmp_path / "b.npy", pixels)
    assert run(tmp_path, tmp_path / "out", "--half", "private", "--split", "rows") == 0
    np.testing.assert_array_equal(*load_arrays(tmp_path / "out"))


def test_mixed_sizes_and_copies_are_reported(photos, out, capsys):
    save_photo(photos / "cam2" / "small.tif", 2, 0, shape=(48, 64))
    shutil.copy(photos / "cam0" / "img_0.tif", photos / "cam1" / "stray.tif")
    assert run(photos, out) == 0
    messages = capsys.readouterr().err
    assert "64×48" in messages and "small.tif" in messages
    assert "filed under two cameras" in messages and "stray.tif" in messages


def test_version_1_still_opens(fixtures):
    folder = fixtures / "fingerprints-v1"
    assert [sample.camera for sample in open_folder(folder).index.samples] == ["cam0", "cam0", "cam1", "cam1"]
    np.testing.assert_allclose(scores_of(folder), corrcoef(load_arrays(folder)), atol=1e-6)
    by_blocks = scores_of(folder, blocks=BlockFilter(block=16))
    assert by_blocks[0, 1] > 0.5 > by_blocks[0, 2]


def test_a_newer_version_is_refused(fixtures, out):
    record = shutil.copytree(fixtures / "fingerprints-v1", out) / "fingerprints.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 3}))
    with pytest.raises(InputError, match="Upgrade"):
        open_folder(out)


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 9), st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_damage_is_refused_or_harmless(fixtures, out, which, where, junk, cut):
    shutil.copytree(fixtures / "fingerprints-v1", out, dirs_exist_ok=True)
    expected = scores_of(out)
    path = sorted(out.iterdir(), key=lambda path: path.name, reverse=True)[which]
    content = path.read_bytes()
    at = int(where * len(content))
    path.write_bytes(content[:at] + junk + (b"" if cut else content[at + len(junk) :]))
    with suppress(InputError):
        found = scores_of(out)
        np.testing.assert_allclose(found, expected[: len(found), : len(found)], atol=1e-6)
        scores_of(out, blocks=BlockFilter(block=16))
