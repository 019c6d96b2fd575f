import jax
import numpy as np
import onnxruntime
import pytest
from scipy import ndimage

from necf_jax import Extractor, InputError, export
from necf_jax.kernels import strips
from necf_jax.models import Compact, Model, Strided, colours, strided
from necf_jax.ops import depth_to_space
from necf_jax.ops.images import from_large_cells, to_large_cells

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module", params=[1, 3])
def untrained(request):
    network = Strided(channels=request.param, depth=2, width=8, coarse_width=8)
    variables = jax.jit(network.init)(jax.random.key(0), np.zeros((1, 16, 16, network.channels), np.float32))
    apply = jax.jit(network.apply)
    return network, lambda planes: apply(
        variables, np.float32(planes)[..., None].repeat(network.channels, -1)
    )


def test_cells_are_filled_by_bilinear_interpolation():
    means = RNG.random((1, 5, 7, 1), np.float32)
    expected = ndimage.zoom(means[0, ..., 0], 4, order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(from_large_cells(strided._interpolated(means))[0], expected, atol=1e-6)


def test_a_mosaic_of_one_colour_has_no_detail():
    mosaic = depth_to_space(np.float32([0.2, 0.5, 0.5, 0.3]) * np.ones((1, 8, 8, 4), np.float32))
    np.testing.assert_allclose(strided._raw_cells(mosaic).detail, 0, atol=1e-4)


def test_untrained_it_already_finds_k_and_nothing_in_an_even_image(untrained):
    k = RNG.standard_normal((128, 128))
    marked, even = untrained[1]([0.5 * (1 + 0.01 * k), np.full(k.shape, 0.5)])
    assert np.corrcoef(marked.ravel(), k.ravel())[0, 1] > 0.8
    assert np.abs(even).max() < 1e-4


def test_the_halo_covers_all_that_an_output_depends_on(untrained):
    network, apply = untrained
    inside, reach = slice(56, 72), slice(56 - network.halo, 72 + network.halo)
    planes = np.stack([RNG.uniform(0.48, 0.52, (128, 128)), RNG.uniform(0, 1, (128, 128))])
    planes[1, reach, reach] = planes[0, reach, reach]
    first, second = apply(planes)
    np.testing.assert_allclose(first[inside, inside], second[inside, inside], atol=1e-6)


def test_other_channel_counts_are_refused():
    with pytest.raises(InputError, match="strided cannot take 2 channels"):
        Strided(channels=2)


@pytest.mark.parametrize(("channels", "shape"), [(1, (32, 44)), (3, (36, 48))])
@pytest.mark.export
def test_onnxruntime_gets_the_same_result_for_an_odd_number_of_cells_too(tmp_path, channels, shape):
    network = Strided(channels=channels, depth=2, width=8, coarse_width=8, colour_width=2 * (channels == 1))
    images = RNG.normal(0.4, 0.02, (2, *shape, channels)).astype("f4")
    expected, variables = jax.jit(network.init_with_output)(jax.random.key(0), images)
    session = onnxruntime.InferenceSession(export(Model(network, variables), tmp_path / "model.onnx"))
    np.testing.assert_allclose(session.run(None, {"images": images})[0], expected, atol=2e-3 * expected.std())


@pytest.mark.parametrize(
    "network",
    [Strided(3, 2, 8, 8), Strided(1, 2, 8, 8, colour_width=2), Compact(1, 2, 8)],
    ids=["strided", "with colours", "compact"],
)
def test_strips_give_what_whole_layers_give(monkeypatch, network):
    images = RNG.normal(0.4, 0.02, (1, 44, 72, network.channels)).astype("f4")
    variables = jax.jit(network.init)(jax.random.key(0), images)
    variables = jax.tree.map(lambda a: a + RNG.normal(0, 0.1, a.shape).astype("f4"), variables)
    expected = jax.jit(network.apply)(variables, images)
    monkeypatch.setattr(strips, "STRIPS_FROM", 0)
    found = jax.jit(lambda: network.apply(variables, images))()
    assert 0 < np.abs(found - expected).max() < 1e-3 * expected.std()


def test_an_unknown_precision_is_named_for_a_wide_image_too():
    images = jax.ShapeDtypeStruct((1, 16, strips.STRIPS_FROM * 4, 1), np.float32)
    with pytest.raises(InputError, match="precision 'half' is unknown"):
        jax.eval_shape(Strided(precision="half").init, jax.random.key(0), images)


def test_colours_are_weighed_only_in_a_mosaic():
    with pytest.raises(InputError, match="With 3 channels"):
        Strided(channels=3, colour_width=4)


def test_the_spread_is_each_colours_own():
    mosaic = RNG.normal(size=(1, 128, 128)) * np.tile([[0.01, 0.02], [0.04, 0.08]], (64, 64))
    found = np.exp(colours.log_spread(to_large_cells(np.float32(mosaic)))).mean((0, 1, 2)) - 0.1
    # Three sums of four pixels, each with a mean magnitude of 2σ·√(2/π), times 8.
    np.testing.assert_allclose(found, 48 * np.sqrt(2 / np.pi) * np.array([0.01, 0.02, 0.04, 0.08]), rtol=0.05)


def shipped_fingerprints(name, light):
    """Of a wall under that `light`, with the shot and read noise of a well of 8,000 electrons."""
    noise = np.sqrt(8000 * light + 9) / 8000 * np.random.default_rng(1).normal(size=light.shape)
    return Extractor(name).fingerprint(np.float32(light + noise))


def test_the_shipped_model_does_not_let_a_dim_colour_drown_the_others():
    k, levels = RNG.normal(size=(128, 128)), np.tile([[0.2, 0.3], [0.3, 0.02]], (64, 64))
    found = shipped_fingerprints("default-raw", levels * (1 + 0.005 * k))
    best = np.sqrt(np.mean(0.005**2 * 8000 * levels))  # For a weak pattern, with each pixel's ideal weight.
    assert np.corrcoef(found.ravel(), k.ravel())[0, 1] > 0.85 * best


def test_the_shipped_model_keeps_hot_pixels_but_neither_stars_nor_autofocus_pixels():
    light, places = np.full((128, 128), 0.02), np.s_[14::50, 13::50]
    hot, stars, focus = light.copy(), np.zeros_like(light), 20 * light
    hot[places], stars[places] = 0.3, 1
    focus[places] *= 0.5
    tint = np.tile([[0.55, 1], [1, 0.65]], (64, 64))
    frames = hot, light + ndimage.gaussian_filter(stars, 0.7), focus
    found = (shipped_fingerprints("default-raw", tint * frame) for frame in frames)
    kept, star, half_covered = (np.abs(x[places]).mean() / x.std() for x in found)
    assert 8 < kept < 20 and star < 4 and half_covered < 6  # Noise itself reaches 4.
