from pathlib import Path

import jax
import numpy as np
import pytest
from sensor_photos import corrcoef, load_arrays, noisy_fingerprints, save_fingerprints, save_photo

from necf_jax.errors import InputError
from necf_jax.evaluation import matrix
from necf_jax.evaluation import matrix as matrix_module
from necf_jax.evaluation.matrix import Similarity, similarity_matrix
from necf_jax.extraction.extract import extract
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import open_folder
from necf_jax.ops.blocks import BlockFilter
from necf_jax.runtime.devices import data_mesh

pytestmark = pytest.mark.numerical

CAMERAS = list("aabbcc")


def matrix_of(path, references=None, mesh=None, **comparison):
    folder = open_folder(path)
    stored = [(folder, sample) for sample in folder.samples]
    return similarity_matrix(stored, Similarity(**comparison), references, mesh)


def sign_products(arrays):
    signs = np.where(np.reshape(arrays, (len(arrays), -1)) >= 0, 1.0, -1.0)
    return signs @ signs.T / signs.shape[1]


@pytest.fixture(params=[1 << 20, 1500, 200], ids=["one panel", "bands", "parts of rows"], autouse=True)
def panel_size(request, monkeypatch):
    monkeypatch.setattr(matrix, "host_memory", lambda: 3 * request.param)


@pytest.fixture(params=[1, 4], ids=["BLAS", "devices"], autouse=True)
def device_count(request, monkeypatch):
    monkeypatch.setattr(matrix_module, "global_mesh", lambda: data_mesh(jax.devices()[: request.param]))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """One set of unevenly lit photos, extracted in several ways."""
    root = tmp_path_factory.mktemp("matrix")
    for camera, seed in np.ndindex(2, 2):
        light = np.kron(np.random.default_rng([camera, seed]).uniform(0.1, 1.1, (4, 4)), np.ones((16, 16)))
        save_photo(root / "photos" / str(camera) / f"{seed}.tif", camera, seed, light=light)
    ways = {name: {"storage": name} for name in ("float32", "float16", "bits")}
    ways["filtered"] = {"blocks": BlockFilter("float", 16)}
    extractor = Extractor("wavelet")
    return {name: extract(root / "photos", root / name, extractor, **way) for name, way in ways.items()}


def test_arrays_of_any_type_and_order(tmp_path):
    x = np.rint(20 * noisy_fingerprints(CAMERAS))
    arrays = [
        x[0],
        x[1].astype("f8"),
        x[2].astype(">f4"),
        np.asfortranarray(x[3]),
        x[4].astype("i2"),
        x[5] + 1e4,
    ]
    folder = save_fingerprints(tmp_path / "f", arrays, CAMERAS)
    np.testing.assert_allclose(matrix_of(folder).scores, corrcoef(x), atol=1e-6)
    np.testing.assert_allclose(matrix_of(folder, 2).scores, corrcoef(x)[:2, 2:], atol=1e-6)
    np.testing.assert_allclose(matrix_of(folder, crop=9).scores, corrcoef(x[:, 2:11, 6:15]), atol=1e-6)


def test_sharded_over_devices(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    found = matrix_of(save_fingerprints(tmp_path / "f", x, CAMERAS), mesh=data_mesh())
    np.testing.assert_allclose(found.scores, corrcoef(x), atol=1e-6)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's count of bytes read")
def test_each_byte_is_read_once(tmp_path, monkeypatch):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    size = max(matrix.host_memory(), 300_000)
    monkeypatch.setattr(matrix, "host_memory", lambda: size)
    x = noisy_fingerprints(CAMERAS, (256, 256))
    folder = save_fingerprints(tmp_path / "f", x, CAMERAS)
    matrix_of(folder)
    before = bytes_read()
    matrix_of(folder)
    assert x.nbytes <= bytes_read() - before < 1.1 * x.nbytes


def test_cameras_of_different_sizes_meet_at_their_centres(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    arrays = [*x[:4], *(np.pad(one, 4, constant_values=9) for one in x[4:])]
    found = matrix_of(save_fingerprints(tmp_path / "f", arrays, CAMERAS))
    assert found.mixed_sizes
    np.testing.assert_allclose(found.scores, corrcoef(x), atol=1e-6)


def test_one_camera_with_two_sizes_is_refused_by_name(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    folder = save_fingerprints(tmp_path / "f", [*x[:5], x[5].T], CAMERAS)
    with pytest.raises(InputError, match=r"photo4.dng is 24×16, photo5.dng is 16×24.*`crop=16`"):
        matrix_of(folder)


@pytest.mark.parametrize("bits", [False, True])
def test_nan_is_refused_by_name(tmp_path, bits):
    x = noisy_fingerprints(CAMERAS)
    x[3, -1, -1] = np.nan
    with pytest.raises(InputError, match=r"3\.npy: holds NaN"):
        matrix_of(save_fingerprints(tmp_path / "f", x, CAMERAS), bits=bits)


def test_smaller_storage(folders):
    x = load_arrays(folders["float32"])
    assert load_arrays(folders["float16"]).nbytes == x.nbytes // 2
    assert load_arrays(folders["bits"]).nbytes == x.nbytes // 32
    np.testing.assert_allclose(matrix_of(folders["float16"]).scores, corrcoef(x), atol=1e-4)
    for name in ("bits", "float32"):
        np.testing.assert_allclose(matrix_of(folders[name], bits=True).scores, sign_products(x), atol=1e-7)
    cropped = matrix_of(folders["bits"], bits=True, crop=43).scores
    np.testing.assert_allclose(cropped, sign_products(x[:, 10:53, 10:53]), atol=1e-7)


def test_block_filtering_at_either_stage(folders):
    blocks, folder = BlockFilter("float", 16), open_folder(folders["float32"])
    x = load_arrays(folder.path)
    weights = np.array([blocks.weights(folder.luminance(sample, (64, 64))) for sample in folder.samples])
    assert (weights == 0).any()
    expected = blocks.correlation(x, weights, x, weights)
    for name in ("float32", "filtered"):
        np.testing.assert_allclose(matrix_of(folders[name], blocks=blocks).scores, expected, atol=1e-5)
    np.testing.assert_allclose(matrix_of(folder.path, 1, blocks=blocks).scores, expected[:1, 1:], atol=1e-5)
    signs = np.where(x >= 0, 1.0, -1.0)
    found = matrix_of(folders["bits"], blocks=blocks, bits=True).scores
    np.testing.assert_allclose(found, blocks.correlation(signs, weights, signs, weights), atol=1e-5)
