import json
import shutil
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import optax
import pytest
import reference
from flax import nnx
from gallery_photos import shots
from own_networks import Mine
from small_models import small_model
from training_data import TINY, logged, tiny_config

import necf_jax
from necf_jax import DnCNN, Extractor, InputError, Model, load_model, losses, models, ops, save_model
from necf_jax.cli.main import main
from necf_jax.extraction import programs
from necf_jax.models import network as registry

pytestmark = pytest.mark.slow

IMAGES = np.random.default_rng(0).uniform(0.4, 0.6, (2, 16, 20, 1)).astype("f4")
MINE = {"architecture": "Mine", "features": (3,)}


def initialised(network):
    return Model(network, jax.jit(network.init)(jax.random.key(0), IMAGES))


def scaled(by, **attributes):
    """A class called Scaled, as its file might read on different days."""

    def call(self, images):
        return by * self.param("gain", nn.initializers.ones, ()) * (images - jnp.roll(images, 1, 2))

    return type("Scaled", (nn.Module,), {"__call__": nn.compact(call), **attributes})


@pytest.fixture(scope="module")
def run(dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    return folder, necf_jax.train(tiny_config(), folder, dataset, model=Mine(features=[3]))


def test_it_trains_from_python(run):
    folder, model = run
    assert type(load_model(folder).network) is Mine
    assert load_model(folder).spec == model.spec == MINE
    assert model.arrays["batch_stats/BatchNorm_0/mean"].any()
    first, *_, last = (line["loss"] for line in logged(folder) if "loss" in line)
    assert last < first


def test_it_resumes_from_a_config_file_with_the_same_dropout(run, dataset, tmp_path):
    resumed = shutil.copytree(run[0], tmp_path / "run")
    shutil.rmtree(resumed / "checkpoints" / "12")
    (resumed / "model.safetensors").unlink()
    (tmp_path / "beside_the_config.py").write_text(f"from own_networks import Mine\nMODEL = {MINE}")
    (tmp_path / "mine.py").write_text(
        "import necf_jax, beside_the_config\n"
        "def get_config():\n"
        f"    config = necf_jax.load_config('default', {TINY})\n"
        "    config.model = beside_the_config.MODEL\n"
        "    return config\n"
    )
    assert necf_jax.train(tmp_path / "mine.py", resumed, dataset).digest == run[1].digest
    with pytest.raises(InputError, match=r"model.features \[3\], not \[4\]"):
        necf_jax.train(tiny_config(), resumed, dataset, model=Mine())


def test_a_model_in_memory_is_fine_tuned(run, dataset, tmp_path):
    tuned = necf_jax.train(tiny_config(num_steps=1, validation__share=0.0), tmp_path, dataset, model=run[1])
    moved = abs(tuned.arrays["params/last"] - run[1].arrays["params/last"]).max()
    assert moved == pytest.approx(tiny_config().optimizer.learning_rate, rel=0.01)  # Adam's first step.


def test_the_commands_take_it_after_import(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", dict(registry.BUILT_IN))
    for sensor in (0, 1):
        shots(tmp_path / "photos", sensor, range(2))
    export = ["export", str(run[0]), "--out", "model.safetensors"]
    assert main(export) == 2
    assert "--import that file" in capsys.readouterr().err
    assert main([*export, "--import", "no_such_module"]) == 2
    mine = ["--import", sys.modules["own_networks"].__file__]
    assert main([*export, *mine]) == 0
    mine += ["--model", "model.safetensors"]
    assert main(["evaluate", "photos", "--out", "report", "--postprocess", *mine]) == 0
    assert json.loads((tmp_path / "report" / "metrics.json").read_text())["auc"] == 1
    assert main(["enroll", "photos", "--gallery", "gallery", *mine]) == 0
    assert necf_jax.Gallery("gallery").identify(*shots(tmp_path, 1, [9])).camera == "s1"


@pytest.mark.export
def test_its_exports_compute_what_it_does(run, tmp_path):
    model = run[1]
    expected = jax.jit(model.network.apply)(model.variables, IMAGES)[..., 0]
    stablehlo, onnx = (necf_jax.export(model, tmp_path / name) for name in ("m.stablehlo", "m.onnx"))
    found = jax.export.deserialize(bytearray(stablehlo.read_bytes())).call(IMAGES)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    (found,) = onnxruntime.InferenceSession(onnx).run(None, {"images": IMAGES})
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.export
def test_onnx_takes_strides_and_groups_and_refuses_a_loop_by_name(tmp_path):
    class Strided(nn.Module):
        multiple = 2

        @nn.compact
        def __call__(self, images):
            x = nn.Conv(4, (4, 4), strides=2, padding=1)(images)
            x = nn.gelu(x, approximate=False) + nn.elu(x) + nn.softplus(nn.GroupNorm(2)(x))
            return ops.depth_to_space(nn.Conv(4, (3, 3), kernel_dilation=2, feature_group_count=2)(x))

    class Looping(nn.Module):
        def __call__(self, images):
            return jax.lax.scan(lambda x, _: (jnp.sin(x), None), images, length=3)[0]

    model = initialised(Strided())
    session = onnxruntime.InferenceSession(necf_jax.export(model, tmp_path / "m.onnx"))
    expected = model.residuals(model.variables, IMAGES)
    np.testing.assert_allclose(session.run(None, {"images": IMAGES})[0], expected, atol=1e-3)
    with pytest.raises(InputError, match="uses scan"):
        necf_jax.export(Model(Looping(), {}), tmp_path / "m.onnx")


def test_without_a_halo_a_photo_is_not_tiled(monkeypatch):
    monkeypatch.setattr(programs, "TILE_SHAPE", (32, 32))
    pixels = np.random.default_rng(0).random((16, 128), np.float32)
    found = Extractor(initialised(scaled(1)()), postprocess=False).fingerprint(pixels)
    np.testing.assert_allclose(found, pixels - np.roll(pixels, 1, 1), atol=1e-6)


def test_a_subclass_never_loads_as_its_parent(tmp_path, monkeypatch):
    class Negated(DnCNN):
        def __call__(self, images, train=False):
            return -super().__call__(images, train)

    parent = small_model(depth=2)
    child = Model(Negated(depth=2, width=8), parent.variables)
    save_model(child, tmp_path / "m")
    loaded = load_model(tmp_path / "m")
    assert type(loaded.network) is Negated
    assert loaded.digest == child.digest != parent.digest
    monkeypatch.setattr(registry, "_registered", dict(registry.BUILT_IN))
    with pytest.raises(InputError, match="'Negated' is not one of"):
        load_model(tmp_path / "m")


def test_a_class_that_takes_a_built_in_name_does_not_replace_it(tmp_path):
    save_model(small_model(depth=2), tmp_path / "m")
    assert initialised(models.register(scaled(1, architecture="dncnn"))()).spec["architecture"] != "dncnn"
    assert type(load_model(tmp_path / "m").network) is DnCNN


def test_a_file_is_refused_once_its_class_computes_something_else(tmp_path):
    saved = initialised(scaled(1)())
    save_model(saved, tmp_path / "m")
    for edited in (scaled(1.1), scaled(1, estimates_k=True)):
        models.register(edited)
        with pytest.raises(InputError, match="Scaled does not compute what it did"):
            load_model(tmp_path / "m")
    models.register(scaled(1, unused=2, __annotations__={"unused": int}))
    assert load_model(tmp_path / "m").digest == saved.digest


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (scaled(1, channels=64)(), "Scaled.channels is 64"),
        (scaled(1, halo=-1)(), "Scaled.halo is -1"),
        (scaled(np.ones(2))(), r"gave \(1, 16, 20, 2\)"),
        (Mine(activation=nn.relu), "Mine.activation"),
    ],
)
def test_a_breach_of_the_protocol_is_named(network, cause):
    with pytest.raises(InputError, match=cause):
        Extractor(Model(network, {"params": {"gain": np.float32(1)}})).fingerprint(IMAGES[0])


def test_a_network_of_ours_trains_inside_an_nnx_module():
    class Wrapped(nnx.Module):
        def __init__(self, rngs):
            self.inner = nnx.bridge.ToNNX(DnCNN(depth=2, width=4, skip=True), rngs=rngs).lazy_init(IMAGES)

        def __call__(self, images):
            return self.inner(images) / 255

    @nnx.jit
    def step(module, optimizer):
        def loss(module):
            return losses.focal_frequency_loss(module(IMAGES), IMAGES[..., 0] - 0.5, alpha=0).mean()

        value, gradients = nnx.value_and_grad(loss)(module)
        optimizer.update(module, gradients)
        return value

    module = nnx.jit(Wrapped)(nnx.Rngs(0))
    optimizer = nnx.Optimizer(module, optax.adam(0.02), wrt=nnx.Param)
    first, *_, last = (step(module, optimizer) for _ in range(40))
    assert last < first / 5


def test_an_nnx_module_inside_a_linen_one_is_saved_and_loaded(tmp_path):
    class Inner(nnx.Module):
        def __init__(self, rngs):
            self.conv = nnx.Conv(1, 1, (3, 3), rngs=rngs)

        def __call__(self, images):
            return self.conv(images)

    class Outer(nn.Module):
        @nn.compact
        def __call__(self, images):
            return nnx.bridge.to_linen(Inner)(images)

    save_model(initialised(Outer()), tmp_path / "m")
    model = load_model(tmp_path / "m")
    bias, kernel = model.arrays.values()
    expected = reference.convolve(IMAGES, [kernel], [bias])[..., 0]
    np.testing.assert_allclose(model.residuals(model.variables, IMAGES), expected, atol=1e-5)
