import shutil
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import own_networks
import pytest
from flax import nnx
from own_networks import MineInNnx
from training_data import tiny_config

import necf_jax
from necf_jax import Extractor, InputError, Model, load_model, models, save_model
from necf_jax.models import network as registry
from necf_jax.models.network import Forward, build_network, spec_of

pytestmark = pytest.mark.filterwarnings("ignore:Using 'Module.sow")  # When a test calls a module itself.

IMAGES = np.random.default_rng(0).uniform(0.4, 0.6, (2, 16, 20, 1)).astype("f4")
KEY, OTHER_KEY = jax.random.key(1), jax.random.key(2)
SPEC = {"architecture": "MineInNnx", "rate": 0.25, "width": 4}


class Loss(nnx.Variable):
    pass


class Gain(nnx.Module):
    """It is never registered, and keeps `power` but not `gain` under the argument's name."""

    def __init__(self, power=1, gain=1.0, *, rngs):
        self.power, self.factors, self.weight = power, [gain], nnx.Param(rngs.uniform(()))

    def __call__(self, images):
        return self.factors[0] * self.weight[...] * images[..., 0] ** self.power


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))


def mine(seed=3, **options):
    return MineInNnx(**options, rngs=nnx.Rngs(seed))


def directly(module):
    module = nnx.clone(module)
    module.eval()
    return module(IMAGES)


def residuals(model):
    return model.residuals(model.variables, IMAGES)


def in_training(network, key=KEY):
    forward = Forward.of(network)
    return jax.jit(lambda key: forward.apply(forward.init(KEY), IMAGES, train=True, key=key))(key)


def assert_close(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5), found, expected)


def test_a_module_gives_its_own_outputs_and_is_left_as_it_was():
    module = mine()
    module.layers[0].mean[...] += 0.5
    model = load_model(module)
    assert_close(residuals(model), directly(module))
    assert set(model.variables) == {"params", "batch_stats"}
    assert (model.spec, Forward.of(module).halo) == (SPEC, 2)
    assert repr(model) == "Model(MineInNnx(rate=0.25, width=4), 93 weights)"
    in_training(module)
    assert (module.layers[1].deterministic, module.calls.get_value()) == (False, 0)
    assert module.layers[0].mean[0] == 0.5
    found = Extractor(module, postprocess=False).fingerprint(IMAGES[0])
    assert_close(found, directly(module)[0])


def test_training_gives_its_gradients_statistics_and_losses():
    module = mine(rate=0.0)
    forward = Forward.of(module)
    variables = forward.init(KEY)

    def ours(params):
        found, updated = forward.apply(variables | {"params": params}, IMAGES, train=True, key=KEY)
        return (found**2).mean() + updated["losses"]["size"], updated

    def theirs(module):
        found, sown = nnx.capture(module, nnx.variable_type_from_name("losses"))(IMAGES)
        return (found**2).mean() + sown["size"].get_value()[0].mean()

    (loss, updated), gradients = jax.jit(jax.value_and_grad(ours, has_aux=True))(variables["params"])
    expected_loss, expected = nnx.jit(nnx.value_and_grad(theirs))(module)
    assert_close(loss, expected_loss)
    assert_close(jax.tree.leaves(gradients), jax.tree.leaves(expected))
    norm = module.layers[0]
    assert_close(updated["batch_stats"], {"layers": {"0": {"mean": norm.mean[...], "var": norm.var[...]}}})
    assert set(updated) == {"batch_stats", "losses"}


class Streams(nnx.Module):
    """Each row of its result comes from another stream."""

    def __init__(self, rngs):
        self.drops = nnx.Dict({name: nnx.Dropout(0.5, rng_collection=name, rngs=rngs) for name in "ab"})

    def __call__(self, images, train=False, rngs=None):
        first, second = (drop(images[0, ..., 0] * train) for drop in self.drops.values())
        return jnp.stack([first, nnx.Dropout(0.5)(second, rngs=rngs) if rngs else second])


class Bridged(nn.Module):
    @nn.compact
    def __call__(self, images, train=False):
        return nnx.bridge.to_linen(Streams)(images, train=train)


class LinenStreams(nn.Module):
    def __call__(self, images, train=False):
        keys = [self.make_rng(name) if train else KEY for name in ("dropout", "noise")]
        return jnp.stack([jax.random.bernoulli(key, 0.5, images.shape[1:3]) for key in keys])


@pytest.mark.parametrize("make", [lambda: Streams(nnx.Rngs(0)), Bridged, LinenStreams])
def test_every_stream_follows_the_key(make):
    first, again, other = (in_training(make(), key)[0] for key in (KEY, KEY, OTHER_KEY))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any((1, 2)).all()
    assert ((first[0] == 0) & (first[1] != 0)).any()


def test_stacked_layers_get_a_key_each():
    class Stacked(nnx.Module):
        def __init__(self, rngs):
            self.layers = nnx.vmap(lambda key: nnx.Dropout(0.5, rngs=nnx.Rngs(key)))(jax.random.split(rngs()))

        def __call__(self, images):
            return nnx.scan(lambda x, layer: layer(x), out_axes=nnx.Carry)(images, self.layers)

    assert (in_training(Stacked(nnx.Rngs(0)))[0] != 0).mean() == pytest.approx(0.25, abs=0.06)


def test_adapters_are_equal_only_if_their_modules_are():
    module = Gain(rngs=nnx.Rngs(0))
    before, expected = Forward.of(module), directly(module)
    assert (
        len({before, Forward.of(module), Forward.of(Gain(rngs=nnx.Rngs(0))), Forward.of(before.network)}) == 1
    )
    assert before != Forward.of(Gain(rngs=nnx.Rngs(1)))
    module.factors[0] = 2.0
    after = Forward.of(module)
    assert before != after == Forward.of(module)
    module.weight[...].delete()  # As a step that donates its arguments does.
    assert_close([one(one.init(KEY), IMAGES) for one in (before, after)], [expected, 2 * expected])


def test_a_config_builds_it_from_the_seed():
    models.register(type(Forward.of(mine()).network))
    network = build_network({"architecture": "MineInNnx"})
    assert spec_of(network) == SPEC
    assert_close(jax.jit(Forward.of(network).init)(jax.random.key(5)), load_model(mine(5)).variables)


@pytest.mark.parametrize(
    ("options", "cause"), [({"depth": 2}, "argument 'depth'"), ({"width": {}}, "hold its option 'width'")]
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        build_network(SPEC | options)


def test_other_mistakes_are_named():
    module = Gain(rngs=nnx.Rngs(0))
    with pytest.raises(InputError, match="the class Gain is not an instance"):
        load_model(Gain)
    with pytest.raises(InputError, match="no variable params/weight"):
        residuals(Model(module, {}))
    with pytest.raises(InputError, match="not a Model of an NNX module"):
        models.to_nnx(load_model("default-raw"))
    module.channels = 64
    with pytest.raises(InputError, match=r"Gain\.channels is 64"):
        load_model(module)
    module.weight = nnx.Param({"a": jnp.ones(2)})
    with pytest.raises(InputError, match="Param weight is not one real array"):
        load_model(module)


def edited(seed):
    module = mine(seed)
    module.activation = nnx.relu
    return module


class Wrapping(nnx.Module):
    """A network of ours, under a transformation that passes the random streams on."""

    def __init__(self, rngs):
        self.inner = nnx.bridge.ToNNX(necf_jax.DnCNN(depth=2, width=4), rngs=rngs).lazy_init(IMAGES)

    def __call__(self, images):
        return nnx.remat(lambda inner, images: inner(images) / 255)(self.inner, images)


def with_constant(seed):
    class Masked(Gain):
        def __init__(self, rngs):
            super().__init__(rngs=rngs)
            self.mask = nnx.Variable(jnp.arange(2))

        def __call__(self, images):
            return super().__call__(images) * self.mask[...].sum()

    module = Masked(nnx.Rngs(seed))
    module.mask[...] += 1
    return module


@pytest.mark.parametrize(
    ("make", "needs_instance"),
    [
        (lambda seed: nnx.clone(mine(seed, width=3)), False),
        (lambda seed: Gain(2, rngs=nnx.Rngs(seed)), False),
        (lambda seed: Gain(2, 3.0, rngs=nnx.Rngs(seed)), True),
        (lambda seed: nnx.Sequential(nnx.Conv(1, 1, (3, 3), rngs=nnx.Rngs(seed)), lambda x: x[..., 0]), True),
        (lambda seed: Wrapping(nnx.Rngs(seed)), False),
        (edited, True),
        (with_constant, True),
    ],
)
def test_its_file_loads_from_the_class_or_else_from_an_instance(make, needs_instance, tmp_path, caplog):
    module = make(1)
    save_model(module, tmp_path / "m")
    assert ("an instance built the same way" in caplog.text) == needs_instance
    assert_close(residuals(load_model(tmp_path / "m")), directly(module))
    assert spec_of(build_network(SPEC)) == SPEC
    registry._registered = dict(registry.BUILT_IN)
    if needs_instance:
        with pytest.raises(InputError, match="an instance built the same way"):
            load_model(tmp_path / "m")
    models.register(make(2))
    back = models.to_nnx(load_model(tmp_path / "m"))
    assert type(back).__name__ == type(module).__name__
    assert_close(back(IMAGES), directly(module))
    assert load_model(back).digest == load_model(module).digest


def test_a_subclass_does_not_take_its_parents_arguments():
    class Twice(MineInNnx):
        def __init__(self, half, rngs):
            super().__init__(2 * half, rngs=rngs)
            self.half = half

    assert load_model(Twice(2, nnx.Rngs(0))).spec == {"architecture": "Twice", "half": 2}


class Sowing(nn.Module):
    inner: bool = False

    @nn.compact
    def __call__(self, images):
        gain = self.param("gain", nn.initializers.ones, ())
        for value in (jnp.array([1.0, 3.0]), 1.0):
            self.sow("losses", "size", gain * value)
        self.sow("losses", "total", gain, init_fn=lambda: 0.0, reduce_fn=jnp.add)
        self.sow("intermediates", "images", images)
        self.sow("metrics", "count", 7)
        return gain * images if self.inner else Sowing(inner=True)(images)


class SowingInNnx(nnx.Module):
    def __init__(self, inner=False):
        self.child = None if inner else SowingInNnx(inner=True)

    def __call__(self, images):
        for value in (jnp.array([1.0, 3.0]), 1.0):
            self.sow(Loss, "size", value)
        self.sow("losses", "total", 1.0)
        self.sow(nnx.Intermediate, "images", images)
        return self.child(images) if self.child else images


@pytest.mark.parametrize("make", [Sowing, SowingInNnx])
def test_sown_losses_add_up_by_name_in_training_alone(make):
    assert in_training(make())[1] == {"losses": {"size": 6, "total": 2}}
    forward = Forward.of(make())
    assert set(forward.init(KEY)) <= {"params"}
    assert forward.apply(forward.init(KEY), IMAGES, train=False)[1] == {}


def test_sown_values_from_the_users_own_init_are_dropped(tmp_path):
    variables = Sowing().init(KEY, IMAGES)
    assert Forward.of(Sowing()).apply(variables, IMAGES, train=True)[1] == {"losses": {"size": 6, "total": 2}}
    model = Model(Sowing(), variables)
    assert set(model.variables) == {"params"}
    save_model(model, tmp_path / "m")
    assert load_model(tmp_path / "m").digest == model.digest


def test_a_file_that_holds_a_sown_value_keeps_its_digest(tmp_path):
    model = Model(Sowing(), Sowing().init(KEY, IMAGES))
    vars(model)["arrays"] = {"losses/total": np.ones((), "f4"), **model.arrays}
    save_model(model, tmp_path / "m")
    assert load_model(tmp_path / "m").digest == model.digest


@pytest.mark.slow
@pytest.mark.export
def test_its_exports_compute_what_it_does(tmp_path):
    module = mine()
    stablehlo, onnx = (necf_jax.export(module, tmp_path / name) for name in ("m.stablehlo", "m.onnx"))
    assert_close(jax.export.deserialize(bytearray(stablehlo.read_bytes())).call(IMAGES), directly(module))
    assert_close(onnxruntime.InferenceSession(onnx).run(None, {"images": IMAGES})[0], directly(module))


@pytest.mark.slow
def test_a_new_process_needs_nnx_only_for_the_imported_class(tmp_path):
    save_model(mine(width=3), tmp_path / "m")
    script = (
        "import sys, necf_jax, necf_jax.cli.main as cli\n"
        "necf_jax.Extractor('default')\n"
        "assert 'flax.nnx' not in sys.modules\n"
        "sys.exit(cli.main(['export', 'm', '--out', 'copy', '--import', sys.argv[1]]))"
    )
    subprocess.run([sys.executable, "-c", script, own_networks.__file__], cwd=tmp_path, check=True)
    assert load_model(tmp_path / "copy").digest == load_model(mine(width=3)).digest


@pytest.mark.slow
def test_it_trains_from_its_own_weights_and_resumes_from_a_config(dataset, tmp_path):
    module, config = mine(), tiny_config(num_steps=2, checkpoint_every=1, validation__share=0.0)
    model = necf_jax.train(config, tmp_path / "run", dataset, model=module)
    trained = models.to_nnx(model)
    assert 0 < abs(trained.last.kernel[...] - module.last.kernel[...]).max() < 0.03  # Two of Adam's steps.
    assert trained.layers[0].mean[...].any()
    shutil.rmtree(tmp_path / "run" / "checkpoints" / "2")
    config.model = SPEC
    assert necf_jax.train(config, tmp_path / "run", dataset).digest == model.digest
