"""From photos to the matrix without leaving the devices, and the ways back to the disk."""

import signal

import numpy as np
import pytest
from sensor_photos import SIZE, corrcoef, load_arrays, save_photo, save_photos
from sklearn.metrics import roc_auc_score

from benchmarks.speed.counting import counting
from necf_jax import BlockFilter, Extractor, InputError, evaluate, extract
from necf_jax.evaluation import sources
from necf_jax.extraction import device_store, folder_writer
from necf_jax.extraction.folder import open_folder
from necf_jax.matching import matrix
from necf_jax.ops import gram

pytestmark = pytest.mark.usefixtures("quick_charts")


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """Twelve, which is a batch and a half for eight devices."""
    return save_photos(tmp_path_factory.mktemp("photos"), light=np.linspace(0.1, 1.05, SIZE), noise=0.03)


@pytest.fixture(scope="module")
def expected(photos):
    extractor = Extractor("wavelet")
    return corrcoef([extractor.fingerprint(path) for path in sorted(photos.glob("*/*"))])


@pytest.fixture
def saved(monkeypatch):
    """The fingerprint files written so far."""
    names, save = [], folder_writer.save_array

    def note(folder, name, array):
        names.extend([name] if name.endswith(".npy") else [])
        save(folder, name, array)

    monkeypatch.setattr(folder_writer, "save_array", note)
    return names


def matrix_of(photos, out, **options):
    evaluate(photos, out, models="wavelet", **{"postprocess": True} | options)
    return np.load(out / "ncc.npy")


def test_pixels_go_up_once_and_only_the_matrix_and_a_pair_a_camera_come_down(
    photos, expected, saved, tmp_path
):
    with counting() as counts:
        found = matrix_of(photos, tmp_path)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert 2 <= counts.up / (12 * SIZE**2) < 2.02
    inspected = 3 * 2 * 4 * SIZE**2  # For overlays.
    assert 0 <= counts.down - found.nbytes - inspected < 12 * 16
    assert not saved


def test_a_last_partial_batch_compiles_nothing(tmp_path):
    photos, extractor = save_photos(tmp_path / "photos", cameras=1, photos=8), Extractor("wavelet")
    extract(photos, tmp_path / "full", extractor)
    save_photos(photos, cameras=1, photos=11)
    with counting() as counts:
        extract(photos, tmp_path / "partial", extractor)
    assert (counts.compilations, counts.dispatches) == (0, 2 * 3)


@pytest.mark.parametrize(
    "options",
    [
        {"storage": "float16"},
        {"storage": "bits"},
        {"blocks": BlockFilter(block=16)},
        {"blocks": BlockFilter("float", 48), "storage": "bits"},
        {"preset": "photonecf", "crop": 64},
    ],
    ids=str,
)
def test_every_comparison_equals_the_hosts_from_disk(photos, saved, tmp_path, monkeypatch, options):
    in_memory = matrix_of(photos, tmp_path / "memory", **options)
    assert not saved
    monkeypatch.setattr(sources, "free_memory", lambda _: 0)
    monkeypatch.setattr(gram, "free_memory", lambda _: 0)
    np.testing.assert_allclose(in_memory, matrix_of(photos, tmp_path / "disk", **options), atol=1e-5)
    assert len(saved) == 12


def test_references_registered_cameras_and_queries_meet_in_memory(photos, expected, saved, tmp_path):
    queries = {"cam1": sorted(photos.glob("cam1/*"))[2:], "cam2": sorted(photos.glob("cam2/*"))[3:]}
    metrics = evaluate(queries, tmp_path, against=photos, models="wavelet", register=2, postprocess=True)
    np.testing.assert_allclose(np.load(tmp_path / "ncc.npy"), expected[:, [6, 7, 11]], atol=1e-6)
    extractor = Extractor("wavelet")
    cameras = [extractor.fingerprint(sorted(folder.iterdir())[:2]) for folder in sorted(photos.iterdir())]
    scores = corrcoef([*cameras, *map(extractor.fingerprint, queries["cam1"] + queries["cam2"])])[:3, 3:]
    same = np.arange(3)[:, None] == [1, 1, 2]
    assert metrics["results"][1]["auc"] == pytest.approx(roc_auc_score(same.ravel(), scores.ravel()))
    assert not saved


def test_what_does_not_fit_goes_to_the_disk(photos, expected, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(
        sources.Sources, "_device_bytes", lambda _: 3 * 4 * SIZE**2
    )  # One buffer has two rows.
    evaluate(photos, tmp_path, models="wavelet")
    np.testing.assert_allclose(np.load(tmp_path / "ncc.npy"), expected, atol=1e-6)
    assert len(saved) == 12  # Of 24, with and without post-processing.


def test_another_size_or_a_long_pass_sends_all_to_the_disk(photos, expected, saved, tmp_path, monkeypatch):
    larger = [save_photo(tmp_path / f"{n}.tif", 7, n, shape=(SIZE + 8, SIZE)) for n in range(2)]
    cameras = {folder.name: folder for folder in sorted(photos.iterdir())} | {"large": larger}
    np.testing.assert_allclose(matrix_of(cameras, tmp_path / "mixed")[:12, :12], expected, atol=1e-6)
    assert len(saved) == 14
    monkeypatch.setattr(device_store, "SPILL_AFTER_SECONDS", 0)
    np.testing.assert_allclose(matrix_of(photos, tmp_path / "long"), expected, atol=1e-6)
    assert len(saved) == 14 + 12


@pytest.mark.parametrize("failure", [KeyboardInterrupt, SystemExit, InputError])
def test_a_failure_loses_no_fingerprint(photos, expected, saved, tmp_path, monkeypatch, failure):
    def fail(*_):
        if failure is SystemExit:
            signal.raise_signal(signal.SIGTERM)
        raise failure

    with monkeypatch.context() as patch, pytest.raises(failure):
        patch.setattr("necf_jax.evaluation.evaluate.summarise", fail)
        matrix_of(photos, tmp_path)
    monkeypatch.setattr(Extractor, "read", fail)
    np.testing.assert_allclose(matrix_of(photos, tmp_path), expected, atol=1e-6)
    assert len(saved) == 12


@pytest.mark.parametrize(("storage", "panels"), [("float32", 4), ("float16", 2), ("bits", 1)])
def test_a_panel_from_disk_goes_up_as_stored_in_one_dispatch(photos, tmp_path, monkeypatch, storage, panels):
    folder = open_folder(extract(photos, tmp_path, "wavelet", storage=storage))
    monkeypatch.setattr(matrix, "panel_bytes", lambda _: 16 * SIZE**2)
    with counting() as counts:
        found = matrix.similarity_matrix(
            [(folder, s) for s in folder.index.samples], matrix.Similarity(bits=storage == "bits")
        )
    assert counts.dispatches == panels + 2  # And one to start, and one to end.
    assert counts.up == pytest.approx(load_arrays(tmp_path).nbytes * 16 / 12, rel=0.01)
    assert counts.down == found.scores.nbytes + 12 * 12 + 4  # Three moments each, and the pixel count.
