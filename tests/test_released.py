"""What a release offered and stored still works. Its fixtures are never remade."""

import argparse
import hashlib
import inspect
import json
import shutil
from functools import reduce

import numpy as np
import pytest
from gallery_photos import capture, shots
from sensor_photos import corrcoef, load_arrays, save_photos

import necf_jax
from necf_jax.cli.main import build_parser
from necf_jax.model_names import GENERATIONS

pytestmark = pytest.mark.numerical


@pytest.fixture(scope="module", params=["v1", "v2"])
def interface(fixtures, request):
    return json.loads((fixtures / f"interface-{request.param}.json").read_text())


def test_every_released_call_takes_its_arguments(interface):
    """In the fixture `=name` is a keyword, and the others may come by position."""
    for name, arguments in interface["calls"].items():
        call = reduce(getattr, name.split("."), necf_jax)
        if arguments:
            parameters = inspect.signature(call).parameters
            by_position = [word.lstrip("*") for word in arguments.split() if not word.startswith(("=", "**"))]
            assert list(parameters)[: len(by_position)] == by_position, name
            assert {word.lstrip("=*") for word in arguments.split()} <= parameters.keys(), name


def test_every_released_attribute_is_there(fixtures):
    for name, attributes in json.loads((fixtures / "interface-v2.json").read_text())["attributes"].items():
        kind = reduce(getattr, name.split("."), necf_jax)
        assert set(attributes.split()) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}, name


def test_every_released_flag_and_config_key_is_there(interface):
    def command(parser, word):
        (choices,) = (a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction))
        return choices[word]

    for words, flags in interface["flags"].items():
        parser = reduce(command, words.split()[1:], build_parser())
        assert set(flags.split()) <= parser._option_string_actions.keys(), words
    config = necf_jax.load_config("default")
    assert all(config[key] is not None for key in interface["config"].split())


@pytest.mark.parametrize("kind", ["raw", "processed"])
@pytest.mark.parametrize("generation", GENERATIONS)
def test_each_generation_of_default_gives_what_it_gave(fixtures, tmp_path, generation, kind):
    stored, photos = (
        np.load(fixtures / f"shipped-{generation}" / "outputs.npz"),
        [tmp_path / f"{n}.npy" for n in (0, 1)],
    )
    for path, pixels in zip(
        photos, np.load(fixtures / "shipped-v1" / "outputs.npz")[f"{kind}_photos"], strict=True
    ):
        np.save(path, pixels)
    model = f"default-{generation}"
    found = {
        "residual": necf_jax.Extractor(model, postprocess=False).fingerprint(photos[0]),
        "fingerprint": necf_jax.Extractor(model).fingerprint(photos[0]),
        "of_both": necf_jax.Extractor(model).fingerprint(*photos),
    }
    for name, values in found.items():
        expected = stored[f"{kind}_{name}"]  # Every third row and column.
        np.testing.assert_allclose(values[::3, ::3], expected, atol=1e-3 * expected.std())


def test_a_compact_model_file_gives_what_it_gave(fixtures):
    folder = fixtures / "model-compact-v1"
    extractor = necf_jax.Extractor(folder / "model.safetensors", postprocess=False)
    assert extractor.record()["digest"] == (folder / "digest.txt").read_text().strip()
    expected = np.load(folder / "residual.npy")
    np.testing.assert_allclose(
        extractor.fingerprint(folder / "photo.npy"), expected, atol=1e-3 * expected.std()
    )


@pytest.mark.parametrize(
    ("storage", "expected"),
    [
        ("float16", [0.530348, -0.022144, 0.021532, 0.018805, 0.020536, 0.464055]),
        ("bits", [0.363281, 0.003906, 0.015625, 0.039062, 0.027344, 0.285156]),
    ],
)
def test_a_small_folder_gives_the_matrix_it_gave(fixtures, tmp_path, storage, expected):
    metrics = necf_jax.evaluate(fixtures / f"fingerprints-{storage}-v1", tmp_path)
    assert (metrics["protocol"]["storage"], metrics["auc"]) == (storage, 1)
    np.testing.assert_allclose(np.load(tmp_path / "ncc.npy")[np.triu_indices(4, 1)], expected, atol=2e-6)


def test_an_interrupted_extraction_resumes(fixtures, tmp_path):
    photos = save_photos(tmp_path / "photos", cameras=2, photos=2)
    folder = shutil.copytree(fixtures / "fingerprints-interrupted-v1", tmp_path / "prints")
    # The journal knows a photo by its path and times, so these two are given those of the new copies.
    journal, finished = (folder / ".journal").read_text(), {}
    for text, photo in zip(journal.split("\n")[1:], sorted(photos.glob("cam0/*")), strict=True):
        line, status = json.loads(text), photo.stat()
        name = f"{photo.stem}-{hashlib.sha256(bytes(photo)).hexdigest()[:16]}"
        state = [[status.st_size, status.st_mtime_ns, status.st_ctime_ns]]
        journal = journal.replace(line["name"], name).replace(str(line["state"]), str(state))
        for suffix in (".cells", ".npy"):
            path = (folder / f"{line['name']}{suffix}").rename(folder / f"{name}{suffix}")
            finished[path] = path.stat().st_ino
    (folder / ".journal").write_text(journal)

    necf_jax.extract(photos, folder, storage="float16")
    assert {path: path.stat().st_ino for path in finished} == finished
    fresh = [necf_jax.Extractor("default-v1").fingerprint(path) for path in sorted(photos.glob("*/*"))]
    np.testing.assert_allclose(np.diag(corrcoef([*load_arrays(folder), *fresh]), 4), 1, atol=1e-5)


def test_a_gallery_made_with_default_identifies_and_grows(fixtures, tmp_path):
    gallery = necf_jax.Gallery(shutil.copytree(fixtures / "gallery-default-v1", tmp_path / "gallery"))
    (photo,) = shots(tmp_path, 1, [9])
    answer = gallery.identify(photo)
    assert answer.camera == "s1"
    scores = [(score.ncc, score.pce) for score in answer.scores]
    np.testing.assert_allclose(scores, [(0.478011, 2487.28), (0.014778, 2.67624)], rtol=1e-3)
    assert gallery.enroll(photo, "s1")[0].total == 3
    assert gallery.identify(*shots(tmp_path, 1, [10])).scores[0].ncc > 0.48


def test_a_key_made_with_default_signs(fixtures, tmp_path):
    key, (photo,) = fixtures / "key-default-v1", shots(tmp_path, 2, [9])
    assert necf_jax.sign_photo(photo, key, tmp_path / "signed") == pytest.approx(0.53348, abs=1e-4)
    assert necf_jax.verify_signature(tmp_path / "signed", key / "public.pem")["shape"] == [64, 128]


# What release 0.2.0 made of them is found again by their content, wherever the folder is.
IN_MEMORY = {f"s{sensor}": [capture(sensor, shot, (32, 32)) for shot in range(2)] for sensor in (1, 2)}


def inodes(folder, pattern):
    return {path.name: path.stat().st_ino for path in folder.glob(pattern)}


def test_an_extraction_that_hosts_left_in_single_lines_resumes(fixtures, tmp_path):
    folder = shutil.copytree(fixtures / "release-0.2.0" / "loose-journal", tmp_path / "prints")
    before = inodes(folder, "*.npy")
    necf_jax.extract(IN_MEMORY, folder, "wavelet")
    assert inodes(folder, "*.npy") == before and not (folder / ".journal-lines").exists()
    assert load_arrays(folder).shape == (4, 32, 32)


def test_a_data_set_whose_cameras_were_only_noted_is_completed(fixtures, tmp_path, caplog):
    caplog.set_level("INFO")
    folder = shutil.copytree(fixtures / "release-0.2.0" / "interrupted-dataset", tmp_path / "data")
    before = inodes(folder, "*.array_record-*")
    necf_jax.prepare(IN_MEMORY, folder)
    assert "2 of 2 cameras are up to date" in caplog.text
    assert inodes(folder, "*.array_record-*") == before and not inodes(folder, ".camera-*")
    assert json.loads((folder / "necf-dataset.json").read_text())["complete"]


@pytest.mark.usefixtures("quick_charts")
def test_a_report_is_replaced_by_one_with_all_that_it_held(fixtures, tmp_path):
    released = fixtures / "release-0.2.0" / "report"
    folder, old = shutil.copytree(released, tmp_path / "report"), (released / "metrics.json").read_text()
    new, old = necf_jax.evaluate(IN_MEMORY, folder, models="wavelet"), json.loads(old)
    assert old.keys() <= new.keys() and old["protocol"].items() <= new["protocol"].items()
    assert all(a.keys() <= b.keys() for a, b in zip(old["results"], new["results"], strict=True))
    for name in ("ncc.npy", "ncc-2.npy"):
        np.testing.assert_allclose(np.load(folder / name), np.load(released / name), atol=1e-4)


def test_a_report_without_its_samples_gives_its_figures_and_matrices(fixtures):
    released = fixtures / "release-0.2.0" / "report"
    report = necf_jax.load_report(released)
    assert report.metrics["auc"] == json.loads((released / "metrics.json").read_text())["auc"]
    np.testing.assert_array_equal(report.results[1].matrix, np.load(released / "ncc-2.npy"))
    with pytest.raises(necf_jax.InputError, match="earlier release did not save this samples file"):
        _ = report.results[0].genuine


def test_a_gallery_of_bits_and_blocks_answers_by_the_strided_model_that_it_keeps(fixtures, tmp_path):
    gallery = necf_jax.Gallery(shutil.copytree(fixtures / "release-0.2.0" / "gallery", tmp_path / "gallery"))
    answer = gallery.identify(capture(1, 9, (64, 64)), aligned_only=True)
    assert answer.camera == "s1"
    np.testing.assert_allclose([answer.scores[0].ncc, answer.scores[0].pce], [0.0914, 21.64], rtol=0.03)
