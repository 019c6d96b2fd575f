from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from sensor_photos import corrcoef, load_arrays, noisy_fingerprints, save_fingerprints, save_photo

from necf_jax import BlockFilter, Extractor, InputError, evaluate, extract, ops
from necf_jax.extraction.folder import open_folder
from necf_jax.matching import matrix
from necf_jax.ops import gram

pytestmark = pytest.mark.numerical

CAMERAS = list("aabbcc")

every_way = pytest.mark.usefixtures("panel_size", "device_count")


def matrix_of(path, references=None, **comparison):
    store = open_folder(path)
    stored = [(store, sample) for sample in store.index.samples]
    return matrix.similarity_matrix(stored, matrix.Similarity(**comparison), references)


def sign_products(arrays):
    signs = np.where(np.reshape(arrays, (len(arrays), -1)) >= 0, 1.0, -1.0)
    return signs @ signs.T / signs.shape[1]


@pytest.fixture(params=[1 << 20, 1500, 200], ids=["one panel", "bands", "parts of rows"])
def panel_size(request, monkeypatch):
    monkeypatch.setattr(matrix, "host_memory", lambda: 3 * request.param)


@pytest.fixture(params=[1, 4], ids=["BLAS", "devices"])
def device_count(request, monkeypatch):
    monkeypatch.setattr(matrix, "global_mesh", lambda: Mesh(jax.devices()[: request.param], ("data",)))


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


@every_way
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


@pytest.mark.usefixtures("device_count")
@pytest.mark.usefixtures("quick_charts")
def test_evaluate_and_ncc_matrix_share_the_accumulator(tmp_path, monkeypatch):
    x, finish = noisy_fingerprints(CAMERAS), gram.Gram.finish
    monkeypatch.setattr(gram.Gram, "finish", lambda *given: (finish(*given)[0] / 2, np.zeros(6, bool)))
    evaluate(save_fingerprints(tmp_path / "f", x, CAMERAS), tmp_path / "report")
    for found in (np.load(tmp_path / "report" / "ncc.npy"), ops.ncc_matrix(x)):
        np.testing.assert_allclose(found, corrcoef(x) / 2, atol=1e-6)


@pytest.mark.usefixtures("device_count")
def test_jaxs_64_bit_mode_changes_nothing(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    with jax.enable_x64():
        found = matrix_of(save_fingerprints(tmp_path / "f", x, CAMERAS)).scores
    np.testing.assert_allclose(found, corrcoef(x), atol=1e-6)


@every_way
def test_several_stores_make_one_side(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    ends = (0, 1), (1, 4), (4, 6)
    stores = [open_folder(save_fingerprints(tmp_path / str(a), x[a:b], CAMERAS[a:b])) for a, b in ends]
    stored = [(store, sample) for store in stores for sample in store.index.samples]
    for bits, expected in ((False, corrcoef(x)), (True, sign_products(x))):
        found = matrix.similarity_matrix(stored, matrix.Similarity(bits=bits), 4)
        np.testing.assert_allclose(found.scores, expected[:4, 4:], atol=1e-6)


@every_way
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


@every_way
def test_cameras_of_different_sizes_meet_at_their_centres(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    arrays = [*x[:4], *(np.pad(one, 4, constant_values=9) for one in x[4:])]
    found = matrix_of(save_fingerprints(tmp_path / "f", arrays, CAMERAS))
    assert found.mixed_sizes
    np.testing.assert_allclose(found.scores, corrcoef(x), atol=1e-6)


@every_way
def test_one_camera_with_two_sizes_is_refused_by_name(tmp_path):
    x = noisy_fingerprints(CAMERAS)
    folder = save_fingerprints(tmp_path / "f", [*x[:5], x[5].T], CAMERAS)
    with pytest.raises(InputError, match=r"photo4.dng is 24×16, photo5.dng is 16×24.*`crop=16`"):
        matrix_of(folder)


@every_way
@pytest.mark.parametrize("bits", [False, True])
def test_nan_is_refused_by_name(tmp_path, bits):
    x = noisy_fingerprints(CAMERAS)
    x[3, -1, -1] = np.nan
    with pytest.raises(InputError, match=r"3\.npy: holds NaN"):
        matrix_of(save_fingerprints(tmp_path / "f", x, CAMERAS), bits=bits)


@every_way
def test_smaller_storage(folders):
    x = load_arrays(folders["float32"])
    assert load_arrays(folders["float16"]).nbytes == x.nbytes // 2
    assert load_arrays(folders["bits"]).nbytes == x.nbytes // 32
    np.testing.assert_allclose(matrix_of(folders["float16"]).scores, corrcoef(x), atol=1e-4)
    for name in ("bits", "float32"):
        np.testing.assert_allclose(matrix_of(folders[name], bits=True).scores, sign_products(x), atol=1e-7)
    cropped = matrix_of(folders["bits"], bits=True, crop=43).scores
    np.testing.assert_allclose(cropped, sign_products(x[:, 10:53, 10:53]), atol=1e-7)


@every_way
def test_block_filtering_at_either_stage(folders):
    blocks, folder = BlockFilter("float", 16), open_folder(folders["float32"])
    x = load_arrays(folders["float32"])
    weights = np.array([blocks.weights(folder.luminance(sample)) for sample in folder.index.samples])
    assert (weights == 0).any()
    expected = blocks.correlation(x, weights, x, weights)
    for name in ("float32", "filtered"):
        np.testing.assert_allclose(matrix_of(folders[name], blocks=blocks).scores, expected, atol=1e-5)
    np.testing.assert_allclose(
        matrix_of(folders["float32"], 1, blocks=blocks).scores, expected[:1, 1:], atol=1e-5
    )
    signs = np.where(x >= 0, 1.0, -1.0)
    found = matrix_of(folders["bits"], blocks=blocks, bits=True).scores
    np.testing.assert_allclose(found, blocks.correlation(signs, weights, signs, weights), atol=1e-5)


@pytest.mark.parametrize(("storage", "blocks_at_a_time"), [("float32", 2), ("float32", 0.5), ("bits", 3)])
def test_a_row_of_blocks_that_is_too_large_is_taken_in_pieces(monkeypatch, storage, blocks_at_a_time):
    rng, mesh, blocks = np.random.default_rng(0), Mesh(jax.devices()[:2], ("data",)), BlockFilter(block=16)
    x, weights = rng.normal(size=(4, 32, 96)).astype("f4"), rng.random((4, 2, 6), "f4")
    monkeypatch.setattr(gram, "CPU_BAND_BYTES", int(4 * 2 * 16 * 16 * blocks_at_a_time))
    gram.add_program.cache_clear()
    steps = matrix.Similarity(bits=storage == "bits", blocks=blocks).gram([2], mesh)
    stored, x = (np.packbits(x >= 0, -1), np.sign(x)) if storage == "bits" else (x, x)
    add = gram.add_program(matrix.add_on_device, steps, blocks, (32, 96))
    found, _ = steps.finish(add(steps.start(), [[matrix.Panel(stored, weights)]]), [np.arange(4)])
    expected = sum(
        np.outer(*[weights[:, i, j]] * 2) * corrcoef(x[:, 16 * i :, 16 * j :][:, :16, :16])
        for i, j in np.ndindex(2, 6)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.usefixtures("device_count")
def test_a_panel_of_several_bands_with_a_shorter_last_one(tmp_path, monkeypatch):
    monkeypatch.setattr(gram, "CPU_BAND_BYTES", 4 * 2 * 37 * 7)
    x = noisy_fingerprints(CAMERAS, (60, 37))
    np.testing.assert_allclose(
        matrix_of(save_fingerprints(tmp_path / "f", x, CAMERAS)).scores, corrcoef(x), atol=1e-6
    )
