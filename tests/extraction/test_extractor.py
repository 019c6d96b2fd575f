from dataclasses import replace
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
import reference
from small_models import small_model

from benchmarks.speed.counting import counting
from necf_jax import Extractor, InputError, Model, Photo, ops, save_model
from necf_jax.extraction import programs
from necf_jax.extraction.programs import grey
from necf_jax.photos.photo import take_half


def photo(shape=(32, 32), seed=0, pixels=None):
    pixels = np.random.default_rng(seed).integers(80, 120, shape, np.uint8) if pixels is None else pixels
    return Photo(Path(f"{seed}.dng"), pixels, np.zeros((2, 2), "f4"), 255, "raw", "RGGB", shape, str(seed))


@pytest.fixture(scope="module")
def network():
    return Extractor(small_model(), postprocess=False)


@pytest.mark.parametrize(
    ("image", "name"),
    [
        ("gray", "network_residual"),
        ("gray", "network_fingerprint"),
        ("gray", "wavelet_residual"),
        ("gray", "wavelet_fingerprint"),
        ("rgb", "wavelet_fingerprint_rgb"),
    ],
)
def test_results_equal_those_of_the_authors_and_of_prnu_python(real_data, tmp_path, image, name):
    expected = np.load(real_data / "expected.npz")
    np.save(tmp_path / "photo.npy", expected[image])
    model = real_data / "photonecf/model.pth" if name.startswith("network") else "wavelet"
    ours = Extractor(model, postprocess="fingerprint" in name).fingerprint(tmp_path / "photo.npy")
    assert reference.ncc(ours, expected[name]) > 0.999999
    np.testing.assert_allclose(ours, expected[name], atol=1e-3 * expected[name].std())


def test_tiles_on_all_devices_give_the_untiled_result(monkeypatch):
    model, odd = small_model(), photo((151, 133))
    monkeypatch.setattr(programs, "TILE_SHAPE", (48, 48))
    whole = jax.jit(model.network.apply)(
        model.variables, np.pad(odd.normalised(), (0, 1), "edge")[None, ..., None]
    )
    np.testing.assert_allclose(
        Extractor(model, postprocess=False).fingerprint(odd), whole[0, :-1, :-1], atol=0.01
    )


@pytest.mark.filterwarnings("ignore:Level value")
def test_the_wavelet_filter_in_tiles_equals_pywavelets(monkeypatch):
    tall = photo((901, 24))
    monkeypatch.setattr(programs, "TILE_SHAPE", (300, 300))
    ours = Extractor("wavelet", postprocess=False).fingerprint(tall)
    np.testing.assert_allclose(ours, reference.wavelet_residual(tall.pixels), atol=5e-4)


@pytest.mark.parametrize("shape", [(70, 67), (70, 67, 3)])
def test_the_devices_normalise_each_colour_by_its_own_black(monkeypatch, shape):
    class Identity(nn.Module):
        halo = 1

        def __call__(self, images):
            return images

    monkeypatch.setattr(programs, "TILE_SHAPE", (33, 33))
    one = replace(photo(shape), black=np.float32([[10, 20], [30, 90]]))
    found = Extractor(Model(Identity(), {}), postprocess=False).fingerprint(one)
    np.testing.assert_allclose(found, grey(one), atol=1e-6)


def test_mixed_sizes_keep_their_order_and_compile_once_a_size(network):
    photos = [photo((32, 48) if seed == 9 else (32, 32), seed) for seed in range(15)]
    together = list(network.residuals(photos))
    assert [p for p, _ in together] == photos
    with counting() as counts:
        for one, residual in together:
            ((_, alone),) = network.residuals([one])
            np.testing.assert_allclose(residual, alone, atol=1e-3)
    assert counts.compilations == 0


def test_the_estimate_is_equation_3_without_saturated_pixels():
    first = ops.evidence(np.array([2.0, 9, 9], "f4"), np.array([100, 255, 255], "f4"))
    second = ops.evidence(np.array([1.0, 4, 9], "f4"), np.array([200, 200, 255], "f4"))
    np.testing.assert_allclose((first + second).estimate(), [400 / 50000, 800 / 40000, 0], rtol=1e-4)


def test_more_photos_come_closer_to_the_true_pattern():
    rng = np.random.default_rng(0)
    k = rng.normal(0, 0.01, (32, 32))
    shots = [
        photo(pixels=(level * (1 + k) + rng.normal(0, 3, k.shape)).astype("u1"))
        for level in range(60, 240, 12)
    ]
    extractor = Extractor("wavelet")
    assert reference.ncc(extractor.fingerprint(shots[0]), k) < 0.4
    assert reference.ncc(extractor.fingerprint(*shots), k) > 0.75


@pytest.mark.parametrize("model", ["wavelet", "default"])
@pytest.mark.parametrize("level", [0, 90, 255])
def test_a_featureless_photo_gives_finite_values(model, level):
    flat, extractor = photo(pixels=np.full((32, 32), level, "u1")), Extractor(model)
    assert np.isfinite([extractor.fingerprint(flat), extractor.fingerprint(flat, flat)]).all()


@pytest.mark.parametrize(
    ("half", "split", "rows", "cfa"),
    [
        ("public", "rows", [0, 2, 4, 6], "RGRG"),
        ("private", "rows", [1, 3, 5, 7], "GBGB"),
        ("public", "pairs", [0, 1, 4, 5], "RGGB"),
        ("private", "pairs", [2, 3, 6, 7], "RGGB"),
    ],
)
def test_halves(half, split, rows, cfa):
    taken = take_half(photo(pixels=np.arange(8, dtype="u1")[:, None].repeat(8, 1)), half, split)
    assert (taken.pixels[:, 0].tolist(), taken.cfa) == (rows, cfa)


def test_the_private_fingerprint_ignores_the_public_rows(tmp_path):
    pixels = photo((64, 32)).pixels
    np.save(tmp_path / "a.npy", pixels)
    pixels[0::4] = pixels[1::4] = 0
    np.save(tmp_path / "b.npy", pixels)
    extractor = Extractor("wavelet", half="private")
    np.testing.assert_array_equal(
        extractor.fingerprint(tmp_path / "a.npy"), extractor.fingerprint(tmp_path / "b.npy")
    )


def test_a_record_reopens_its_extractor_and_refuses_another(tmp_path):
    path = tmp_path / "model.safetensors"
    save_model(small_model(), path)
    record = Extractor(path, crop=64).record()
    assert Extractor.from_record(record).record() == record
    with pytest.raises(InputError, match="crop 64, not 32"):
        Extractor(path, crop=32).require_same(record, "gallery")
    moved = path.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="`model`"):
        Extractor.from_record(record)
    assert Extractor.from_record(record, moved).settings.crop == 64
    save_model(small_model(seed=1), path)
    with pytest.raises(InputError, match="was made with model"):
        Extractor.from_record(record)


def test_bad_input_is_named(network):
    with pytest.raises(InputError, match=r"0\.dng is 32×32 and 1\.dng is 48×32"):
        network.fingerprint(photo(), photo((32, 48), 1))
    with pytest.raises(InputError, match="needs a photo"):
        network.fingerprint()
    with pytest.raises(InputError, match="half 'odd'"):
        Extractor("wavelet", half="odd")
    with pytest.raises(InputError, match="no such model"):
        Extractor("wavlet")
