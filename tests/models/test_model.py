import jax
import numpy as np
import pytest
import reference
from compiled import collectives
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from sensor_photos import pattern
from small_models import small_model

from necf_jax import Extractor, InputError, load_model, metrics, ops
from necf_jax.models import Noiseprint

CAMERAS = np.arange(8) // 2
NOISE = np.random.default_rng(0).normal(0, 0.01, (8, 31, 32))
IMAGES = np.float32([0.5 * (1 + pattern(camera, (31, 32))) for camera in CAMERAS] + NOISE)


def test_sharded_images_give_a_sharded_matrix_of_the_extractors_fingerprints():
    model = small_model(skip=True, depth=2)
    images = jax.device_put(IMAGES, NamedSharding(jax.make_mesh((8,), ("data",)), P("data")))
    correlations = jax.jit(lambda variables, images: ops.ncc_matrix(model.fingerprints(variables, images)))
    compiled = correlations.lower(model.variables, images).compile()
    assert max(exchange.bytes for exchange in collectives(compiled.as_text())) <= IMAGES.nbytes // 8
    matrix, extractor = compiled(model.variables, images), Extractor(model)
    expected = np.corrcoef([extractor.fingerprint(image).ravel() for image in IMAGES])
    np.testing.assert_allclose(matrix, expected, atol=1e-4)
    assert metrics.auc_eer(np.asarray(matrix), CAMERAS) == (1, 0)


def test_the_stages_are_named_for_a_profile():
    model = small_model(depth=2)
    text = jax.jit(model.residuals).lower(model.variables, IMAGES[:1]).as_text(debug_info=True)
    assert "prepare_images/" in text and "network/" in text


def test_forward_mode_goes_through_a_shipped_network():
    model, image, direction = (
        load_model("default-raw"),
        IMAGES[:1, :16, :16],
        np.float32(NOISE[1:2, :16, :16]),
    )
    along = jax.jit(lambda x: jax.jvp(lambda x: model.residuals(model.variables, x), (x,), (direction,)))
    ahead, behind = (along(image + step * direction)[0] for step in (0.001, -0.001))
    slope = along(image)[1]
    np.testing.assert_allclose(slope, (ahead - behind) / 0.002, atol=0.05 * slope.std())


@pytest.mark.parametrize("images", [np.zeros((1, 8, 8), np.uint8), np.zeros((8, 8)), np.zeros((1, 8, 8, 2))])
def test_images_of_another_type_or_shape_are_named(images):
    model = small_model()
    with pytest.raises(InputError, match="Give floats from 0"):
        model.fingerprints(model.variables, images)


def test_noiseprint_gives_what_its_pytorch_port_gives(real_data):
    path, expected = real_data / "noiseprint/model_qf101.pth", np.load(real_data / "noiseprint/expected.npy")
    assert load_model(path).network == Noiseprint()
    ours = Extractor(path, postprocess=False).fingerprint(np.load(real_data / "expected.npz")["gray"])
    assert reference.ncc(ours, expected) > 0.999999
    np.testing.assert_allclose(ours, expected, atol=1e-3 * expected.std())


@pytest.mark.parametrize("name", ["default-raw", "default-processed"])
@pytest.mark.parametrize(("generation", "width"), [("v1", 16), ("v3", 16), ("v3", 804)])
def test_a_shipped_network_keeps_an_explicit_sharding(name, generation, width):
    model, rows = load_model(f"{name}-{generation}"), NamedSharding(jax.make_mesh((8,), ("data",)), P("data"))
    images = jax.ShapeDtypeStruct((8, 16, width, model.network.channels), np.float32, sharding=rows)
    (result,) = jax.jit(model.network.apply).trace(model.variables, images).jaxpr.out_avals
    assert result.sharding.spec == P("data", None, None)
