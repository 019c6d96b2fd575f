"""Photos of many sizes share their programs, and large ones go in pieces, with the same results."""

import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from gallery_photos import capture
from PIL import Image
from small_models import small_model

from benchmarks.speed.counting import COMPILED
from necf_jax import Extractor, Gallery, InputError, compare, extract, load_model
from necf_jax.accelerators import references
from necf_jax.extraction import host_steps, runner, tiles
from necf_jax.extraction.folder import open_folder
from necf_jax.matching import imitation, peak
from necf_jax.ops.images import fit_images
from necf_jax.photos.decode import read_photo
from necf_jax.runtime import threads


def assert_close(ours, expected):
    np.testing.assert_allclose(ours, expected, atol=2e-4 * np.abs(expected).max())


@pytest.fixture
def compiled():
    """The names of the programs that any thread compiles."""
    names = []

    def listener(event, _seconds, **details):
        names.extend([details.get("fun_name")] * (event == COMPILED))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def all_large(monkeypatch):
    """A call makes every photo count as large, and cuts it into several bands and pieces."""

    def patch():
        for module in list(sys.modules.values()):
            if module.__name__.startswith("necf_jax.") and "LARGE_PIXELS" in vars(module):
                monkeypatch.setattr(module, "LARGE_PIXELS", 1000)
        monkeypatch.setattr(threads, "BAND_PIXELS", 2000)
        monkeypatch.setattr(peak, "MOST_FREQUENCIES", 5000)
        monkeypatch.setattr(imitation, "PIECE_SIDE", 128)

    return patch


# Stretched into one tile, and in several; with sides that need one padding, both and none.
@pytest.mark.parametrize("shape", [(131, 188), (330, 137), (128, 325)])
@pytest.mark.parametrize("name", ["default-raw", "default-processed", "default-raw-v1", "dncnn"])
def test_shared_tiles_give_the_residual_of_the_whole_photo(monkeypatch, name, shape):
    monkeypatch.setattr(tiles, "SHARED_TILES", [(320, 320)])
    model = small_model() if name == "dncnn" else load_model(name)
    pixels = np.random.default_rng(0).integers(90, 130, (*shape, model.network.channels), np.uint8)
    photo = read_photo(pixels.squeeze())
    if name != "default-processed":
        photo = replace(photo, black=np.float32([[10, 20], [30, 50]]))
    images = fit_images(np.atleast_3d(photo.normalised())[None], pixels.shape[2], model.network.multiple)
    expected = references.residuals(model, images)[0, : shape[0], : shape[1]]
    assert_close(Extractor(model, postprocess=False).fingerprint(photo), expected)


@pytest.mark.parametrize("model", ["default", "wavelet"])
def test_a_photo_of_a_new_size_compiles_nothing(tmp_path, compiled, model):
    gallery, asked = Gallery(tmp_path / "gallery", model), capture(0, 9, (192, 192))
    gallery.enroll([capture(0, shot, (192, 192)) for shot in range(3)], "alice")

    def copies(less):
        resized = Image.fromarray(asked.astype("f4")).resize((170 - less, 170 - less))
        return asked[: 180 - less, : 160 - less], np.asarray(resized).astype("u2")

    for pixels in copies(0):
        gallery.identify(pixels)
    compiled.clear()
    assert {gallery.identify(x).camera for less in (1, 6, 19) for x in copies(less)} == {"alice"}
    assert compare(asked[:181, :163], capture(0, 1, (192, 192))[:181, :163], model).verdict == "match"
    assert compiled == []


@pytest.mark.parametrize("storage", ["float32", "float16", "bits"])
def test_a_data_sets_further_sizes_are_stored_alike_without_compiling(
    tmp_path, monkeypatch, compiled, storage
):
    photos = {"alice": [capture(0, shot, (70, 50)) for shot in range(3)]}
    own = open_folder(extract(photos, tmp_path / "own", "wavelet", storage=storage))
    monkeypatch.setattr(runner, "OWN_SIZES", 0)
    compiled.clear()
    shared = open_folder(extract(photos, tmp_path / "shared", "wavelet", storage=storage))
    assert compiled == []
    for first, second in zip(own.index.samples, shared.index.samples, strict=True):
        assert np.corrcoef(own.read(first).ravel(), shared.read(second).ravel())[0, 1] > 0.999
        cells = np.load(tmp_path / "own" / first.luminance), np.load(tmp_path / "shared" / second.luminance)
        np.testing.assert_allclose(*cells, atol=1e-3)


@pytest.mark.parametrize("model", ["default", "wavelet"])
def test_the_hosts_sums_are_those_of_the_devices(monkeypatch, model):
    photos = [read_photo(capture(0, shot, (40, 56), level=0.8)) for shot in range(3)]
    expected = Extractor(model).accumulate(photos)
    monkeypatch.setattr(runner, "OWN_SIZES", 0)
    extractor = Extractor(model)
    found = extractor.accumulate(photos[1:], extractor.accumulate(photos[:1]))
    assert_close(found.numerator, expected.numerator)
    assert_close(found.denominator, expected.denominator)


def test_large_photos_get_the_same_scores_in_pieces(tmp_path, all_large):
    asked = capture(0, 9, (192, 256))
    shrunk = np.asarray(Image.fromarray(asked.astype("f4")).resize((200, 150))).astype("u2")

    def scores(name):
        gallery = Gallery(tmp_path / name, "wavelet")
        gallery.enroll({str(n): [capture(n, shot, (192, 256)) for shot in range(3)] for n in range(2)})
        return [gallery.identify(x).scores[0] for x in (asked, np.rot90(asked), asked[:, ::-1], shrunk)]

    whole = scores("whole")
    all_large()
    for found, expected in zip(scores("pieces"), whole, strict=True):
        assert (found.camera, found.rotation, found.mirrored) == ("0", expected.rotation, expected.mirrored)
        assert found.pce == pytest.approx(expected.pce, rel=1e-3)


def test_a_photo_that_cannot_fit_is_refused_before_any_work(tmp_path, monkeypatch, all_large):
    all_large()
    monkeypatch.setattr(host_steps, "host_memory", lambda: 10**5)
    monkeypatch.setattr(runner.Runner, "_residual", None)
    with pytest.raises(InputError, match=r"out of memory\. Its 128×128 pixels need .* `crop=1024`"):
        Gallery(tmp_path / "gallery", "wavelet").enroll([capture(0, 0)], "alice")
