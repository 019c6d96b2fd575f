"""What is stored survives a move, and damage to it is named and costs nothing else."""

import json
import re
import shutil

import jax
import numpy as np
import pytest
from gallery_photos import shots
from sensor_photos import save_photos
from small_models import small_model

import necf_jax
from necf_jax import Gallery, InputError
from necf_jax.cli.main import main
from necf_jax.extraction.runner import Runner

pytestmark = pytest.mark.usefixtures("quick_charts")


def copied(folder, to):
    """As a shell's * or a careless archiver copies it."""
    return shutil.copytree(folder, to, ignore=shutil.ignore_patterns(".*"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.fixture(scope="module")
def prints(tmp_path_factory):
    root = tmp_path_factory.mktemp("stores")
    return necf_jax.extract(save_photos(root / "photos"), root / "prints", "wavelet")


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_without_its_hidden_files_refuses_other_settings(prints, fixtures, tmp_path, version):
    copy = copied(prints if version == 2 else fixtures / "fingerprints-v1", tmp_path / "copy")
    before = contents(copy)
    with pytest.raises(InputError, match="was made with"):
        necf_jax.extract(prints.parent / "photos", copy, necf_jax.Extractor("wavelet", crop=16))
    assert contents(copy) == before


def test_such_a_folder_and_such_a_report_are_continued(prints, tmp_path, caplog):
    caplog.set_level("INFO")
    necf_jax.extract(prints.parent / "photos", copied(prints, tmp_path / "copy"), "wavelet")
    assert "Kept 12 of 12" in caplog.text
    first = necf_jax.evaluate(prints, tmp_path / "report")
    assert necf_jax.evaluate(prints, copied(tmp_path / "report", tmp_path / "again")) == first


@pytest.mark.parametrize("name", ["fingerprints-v1", "fingerprints-v2"])
def test_an_index_that_has_lost_rows_is_named(fixtures, tmp_path, name):
    copy = copied(fixtures / name, tmp_path / "copy")
    assert not any("index.csv" in note for note in necf_jax.evaluate(copy, tmp_path / "report")["notes"])
    (copy / "index.csv").write_text("".join((copy / "index.csv").read_text().splitlines(True)[:-1]))
    assert "index.csv lacks 1 of the 4" in " ".join(necf_jax.evaluate(copy, tmp_path / "report")["notes"])


def test_an_altered_record_is_refused_and_a_damaged_journal_only_named(prints, tmp_path, caplog):
    copy = copied(prints, tmp_path / "copy")
    (copy / "journal.json").write_text("{")
    assert (
        necf_jax.evaluate(copy, tmp_path / "report")["queries"] == 12
        and "journal.json: damaged" in caplog.text
    )
    record = json.loads((copy / "fingerprints.json").read_text())
    (copy / "fingerprints.json").write_text(json.dumps(record | {"bursts": True}))
    with pytest.raises(InputError, match="checksum"):
        necf_jax.evaluate(copy, tmp_path / "report")


@pytest.fixture
def gallery(tmp_path):
    Gallery(tmp_path / "gallery", "wavelet").enroll({f"s{n}": shots(tmp_path, n, range(3)) for n in range(3)})
    return tmp_path / "gallery"


def test_a_cut_camera_hides_no_other_and_is_not_overwritten(gallery, tmp_path, capsys):
    (file,) = gallery.glob("cameras/s1-*")
    file.write_bytes(cut := file.read_bytes()[:999])
    assert main(["gallery", "list", "--gallery", str(gallery), "--json"]) == 0
    out, err = capsys.readouterr()
    assert [row["camera"] for row in json.loads(out)] == ["s0", "s2"] and file.name in err
    with pytest.raises(InputError, match=rf"(?s){file.name}: damaged.*other 1 cameras were enrolled"):
        Gallery(gallery).enroll({f"s{n}": shots(tmp_path, n, [5]) for n in (1, 2)})
    assert file.read_bytes() == cut and len(list(gallery.glob("sums/s1-*"))) == 1
    Gallery(gallery).remove("s1")
    assert Gallery(gallery).identify(*shots(tmp_path, 1, [6])).verdict == "no match"


@pytest.mark.parametrize("place", [20, -9000])
def test_a_flipped_bit_in_a_camera_makes_a_miss_inconclusive(gallery, tmp_path, place):
    (file,) = gallery.glob("cameras/s1-*")
    content = bytearray(file.read_bytes())
    content[place] ^= 1
    file.write_bytes(content)
    lost, found = (Gallery(gallery).identify(*shots(tmp_path, n, [6])) for n in (1, 2))
    assert (lost.verdict, found.camera) == ("inconclusive", "s2")
    assert all(file.name in answer.warnings[0] for answer in (lost, found))


@pytest.mark.slow
def test_stores_keep_a_model_that_changes_or_moves(tmp_path):
    file, photos = tmp_path / "model.safetensors", save_photos(tmp_path / "photos")
    necf_jax.save_model(small_model(), file)
    query = photos / "cam0" / "img_0.tif"
    Gallery(tmp_path / "gallery", file).enroll(photos)
    scores = Gallery(tmp_path / "gallery").identify(query, aligned_only=True).scores
    prints = necf_jax.extract(photos, tmp_path / "prints", file)
    moved = copied(tmp_path / "gallery", tmp_path / "elsewhere")
    for change in (lambda: necf_jax.save_model(small_model(seed=1), file), file.unlink):
        change()
        assert all(
            Gallery(moved, model).identify(query, aligned_only=True).scores == scores
            for model in (None, file)
        )
    assert necf_jax.evaluate(photos, tmp_path / "report", against=prints)["queries"] == 12
    with pytest.raises(InputError, match="was made with model"):
        Gallery(moved, small_model(seed=1))

    necf_jax.save_model(small_model(seed=1), moved / "model.safetensors")
    with pytest.raises(InputError, match=r"model\.safetensors: is not the model that"):
        Gallery(moved).identify(query)
    (moved / "model.safetensors").unlink()  # As release 0.1.0 left a gallery.
    Gallery(moved, small_model()).enroll(query, "cam0")
    assert Gallery(moved).identify(query, aligned_only=True).scores == scores


@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 GiB")])
def test_running_out_of_memory_names_the_setting(prints, tmp_path, monkeypatch, capsys, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(Runner, "_residual", fail)
    for command, out in (("extract", "--out"), ("evaluate", "--out"), ("enroll", "--gallery")):
        assert (
            main([command, str(prints.parent / "photos"), out, str(tmp_path / command), "--model", "wavelet"])
            == 2
        )
        assert re.search("out of memory.*--crop", capsys.readouterr().err)
    with pytest.raises(MemoryError, match="crop=1024"):
        necf_jax.Extractor("wavelet").fingerprint(np.eye(64))
