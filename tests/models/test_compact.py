"""`Compact`, and the quality of the shipped weights."""

import jax
import numpy as np
import pytest
from scipy import fft

from necf_jax import Extractor, InputError, Photo, load_model
from necf_jax.metrics import roc
from necf_jax.model_names import GENERATIONS
from necf_jax.models import Compact
from necf_jax.models.gating import cosine_frame
from necf_jax.models.model_file import SHIPPED
from necf_jax.ops import depth_to_space
from necf_jax.simulator.capture import shoot
from necf_jax.simulator.pipeline import develop, random_pipeline
from necf_jax.simulator.sensor import random_camera_model, random_sensor

pytestmark = pytest.mark.slow

SIZE = 128


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def as_photo(pixels, black=0, white=1.0):
    kind = "raw" if pixels.ndim == 2 else "processed"
    return Photo(SHIPPED, pixels, np.full((2, 2), black, np.float32), white, kind, None, pixels.shape[:2], "")


def simulated(seed, kind):
    """A photo, and the K in it."""
    rng = np.random.default_rng(seed)
    model = random_camera_model(rng, (SIZE, SIZE), mono=kind == "mono")
    sensor = random_sensor(rng, model)
    (raw,) = shoot(rng, sensor)
    if kind == "processed":
        return as_photo(develop(raw, model, random_pipeline(rng)), white=255), sensor.prnu
    return as_photo(raw, model.black, model.white), sensor.prnu


@pytest.fixture(scope="module")
def default():
    return Extractor("default")


@pytest.fixture(scope="module")
def wavelet():
    return Extractor("wavelet")


def test_the_first_frame_is_a_tapered_dct():
    filters = np.asarray(depth_to_space(cosine_frame(6, 2)[0].transpose(3, 0, 1, 2)))[..., 0]
    taper = np.sqrt(np.sin((np.arange(6) + 0.5) * np.pi / 6))
    spectra = np.abs(fft.dctn(filters / np.outer(taper, taper), axes=(1, 2))).reshape(36, 36)
    assert ((spectra > 1e-4).sum(1) == 1).all()
    assert sorted(spectra.argmax(1)) == list(range(36))
    assert (spectra[0].argmax(), spectra[-1].argmax()) == (0, 35)


def test_untrained_it_already_finds_k():
    photo, k = simulated(0, "mono")
    network = Compact(depth=2, width=8)
    found, _ = jax.jit(network.init_with_output)(jax.random.key(0), photo.normalised()[None, ..., None])
    assert correlation(found, k) > 0.1


def test_other_channel_counts_are_refused():
    with pytest.raises(InputError, match="cannot take 4 channels"):
        Compact(channels=4)


@pytest.mark.parametrize("generation", GENERATIONS)
def test_the_shipped_files_are_small(generation):
    assert 0 < sum(path.stat().st_size for path in SHIPPED.glob(f"*-{generation}.safetensors")) < 2_000_000


@pytest.mark.parametrize("kind", ["raw", "processed"])
@pytest.mark.parametrize("generation", GENERATIONS)
def test_the_halo_covers_all_that_an_output_depends_on(generation, kind):
    model = load_model(f"default-{kind}-{generation}")
    inside = slice(72, 88)
    reach = slice(inside.start - model.network.halo, inside.stop + model.network.halo)
    images = np.random.default_rng(0).uniform(0.48, 0.52, (2, 160, 160, model.network.channels))
    images[1] = np.random.default_rng(1).uniform(0, 1, images.shape[1:])
    images[1, reach, reach] = images[0, reach, reach]
    first, second = jax.jit(model.network.apply)(model.variables, np.float32(images))
    np.testing.assert_allclose(first[inside, inside], second[inside, inside], atol=1e-4)


@pytest.mark.parametrize(("kind", "gain"), [("bayer", 1.5), ("mono", 1.05), ("processed", 1.15)])
def test_the_shipped_models_find_more_of_k_than_the_wavelet_filter(default, wavelet, kind, gain):
    examples = [simulated(seed, kind) for seed in range(8)]
    ours, theirs = (
        np.mean([correlation(extractor.fingerprint(photo), k) for photo, k in examples])
        for extractor in (default, wavelet)
    )
    assert ours > gain * theirs > 0
    assert default.method(examples[0][0]) == ("default-processed" if kind == "processed" else "default-raw")


@pytest.mark.parametrize("seed", range(3))
def test_an_unknown_black_level_or_bit_depth_costs_little(default, seed):
    photo, k = simulated(seed, "mono")
    known = correlation(default.fingerprint(photo), k)
    for misread in (as_photo(photo.pixels, 0, photo.white), as_photo(photo.pixels, 0, 16 * photo.white)):
        assert correlation(default.fingerprint(misread), k) > 0.9 * known


@pytest.mark.parametrize("shape", [(SIZE, SIZE), (SIZE, SIZE, 3)])
@pytest.mark.parametrize("level", [-0.1, 0, 0.4, 1])
def test_an_even_image_has_no_pattern(default, shape, level):
    assert np.abs(default.fingerprint(as_photo(np.full(shape, level, np.float32)))).max() < 1e-3


@pytest.mark.parametrize("kind", ["bayer", "processed"])
def test_bfloat16_is_safe(default, kind):
    photo, _ = simulated(0, kind)
    rounded = Extractor("default", precision="bfloat16").fingerprint(photo)
    assert 0.995 < correlation(default.fingerprint(photo), rounded) < 1 - 1e-9


def test_real_sensors_are_told_apart_better_than_by_the_wavelet_filter(default, wavelet, real_data):
    paths = sorted((real_data / "raw").glob("*/*"))
    photos = list(map(Extractor("wavelet", crop=SIZE).read, paths))
    cameras, captures = np.array([[path.parent.name, path.stem] for path in paths]).T
    genuine, compared = cameras[:, None] == cameras, captures[:, None] != captures

    def eer(extractor):
        prints = np.stack([extractor.fingerprint(photo) for photo in photos])
        tiles = prints.reshape(-1, 4, 32, 4, 32).transpose(1, 3, 0, 2, 4).reshape(16, len(photos), -1)
        scores = np.stack([np.corrcoef(tile) for tile in tiles])
        return roc(scores, genuine, compared).eer

    assert eer(default) < 0.75 * eer(wavelet)
