"""The user's own losses, miner, optimiser, schedule and augmentation, and the moving average."""

import re
import runpy

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from examples import ROOT, blocks
from training_data import logged, tiny_arguments, tiny_config

from necf_jax import InputError, Trainer, load_config, load_model, losses, register_part, train
from necf_jax.cli.main import main
from necf_jax.runtime.devices import data_mesh
from necf_jax.training import loop, parts, trainer
from necf_jax.training.augmentation import augmented
from necf_jax.training.config import as_json, check_config
from necf_jax.training.optimizer import build_optimizer, learning_rate

RNG = np.random.default_rng(0)
BATCH = {
    "image": RNG.random((16, 6, 6, 1), np.float32),
    "target": RNG.standard_normal((16, 6, 6), np.float32),
    "identity": RNG.permutation(16).astype(np.int32) // 2,
}
NO_LOSSES = {"loss__triplet": 0.0, "loss__frequency": 0.0}
GUIDE = {block.file: block.text for block in blocks((ROOT / "docs/guides/customising.md").read_text())}


class Sowing(nn.Module):
    sows: bool = False

    @nn.compact
    def __call__(self, images):
        residuals = nn.Conv(1, (1, 1))(jnp.tanh(nn.Conv(3, (3, 3))(images)))[..., 0]
        if self.sows:
            self.sow("losses", "size", jnp.mean(residuals**2))
        return residuals


def smoothness(residuals, batch):
    return jnp.abs(jnp.diff(residuals, axis=-1)).mean((1, 2))


def dimmed(key, batch):
    return batch | {"image": batch["image"] * jax.random.uniform(key, minval=0.5)}


def nearest_positive(distances, identities):
    same = identities[:, None] == identities
    others = same & ~jnp.eye(len(identities), dtype=bool)
    return losses.Mined(
        jnp.where(others, distances, jnp.inf).argmin(1),
        jnp.where(same, 0, distances).argmax(1),
        others.any(1),
    )


@pytest.fixture(autouse=True)
def on_devices(monkeypatch):
    """Two devices, unless a test asks for another number. What a test registers is forgotten after it."""

    def use(count):
        for module in (loop, trainer):
            monkeypatch.setattr(module, "global_mesh", lambda: data_mesh(jax.devices()[:count]))

    monkeypatch.setattr(parts, "_registered", {})
    use(2)
    return use


def assert_one_pass(dataset, config, plain, model=None, **given):
    """One step of plain descent at rate 1 moves the weights by the gradient of `plain(residuals)`."""
    with Trainer(config, dataset, model=model or Sowing(), optimizer=optax.sgd(1.0), **given) as own:
        start = jax.device_get(own.init().params)
        state, metrics = own.step(own.init(), BATCH)
    whole = jax.jit(jax.value_and_grad(lambda p: plain(Sowing().apply({"params": p}, BATCH["image"]))))
    loss, gradients = whole(start)
    assert metrics["loss"] == pytest.approx(float(loss), rel=1e-5)
    for before, after, gradient in zip(*map(jax.tree.leaves, (start, state.params, gradients)), strict=True):
        np.testing.assert_allclose(before - after, gradient, atol=2e-5, rtol=1e-4)
    assert optax.tree.norm(gradients) > 0.01
    return metrics


@pytest.mark.numerical
@pytest.mark.parametrize(("devices", "micro_batch"), [(1, 16), (1, 4), (2, 2), (8, 1)])
def test_the_manuals_contrastive_loss_gets_the_gradient_of_one_pass(
    dataset, tmp_path, on_devices, devices, micro_batch
):
    def plain(residuals):
        shares = jnp.exp(jnp.corrcoef(residuals.reshape(16, -1)) / 0.1) * (1 - np.eye(16))
        partners = (BATCH["identity"][:, None] == BATCH["identity"]) & ~np.eye(16, dtype=bool)
        return -jnp.log(shares[partners] / shares.sum(1)).mean()

    on_devices(devices)
    (tmp_path / "contrastive.py").write_text(GUIDE["contrastive.py"])
    keys = {"batch_size": 16, "crop_size": 16, "micro_batch_size": micro_batch, "loss.frequency": 0}
    assert_one_pass(dataset, load_config(tmp_path / "contrastive.py", keys), plain)


@pytest.mark.numerical
@pytest.mark.parametrize(("devices", "micro_batch"), [(1, 16), (2, 2)])
def test_own_and_sown_losses_and_a_miner_add_up(dataset, on_devices, devices, micro_batch):
    def spread(residuals, batch):
        return (residuals * batch["image"][..., 0]).mean((1, 2)).std(), {"rows": jnp.float32(len(residuals))}

    def plain(residuals):
        distances = jnp.sqrt(2.00001 - 2 * jnp.corrcoef(residuals.reshape(16, -1)))
        same = BATCH["identity"][:, None] == BATCH["identity"]
        triplets = distances[same & ~np.eye(16, dtype=bool)] - jnp.where(same, 0, distances).max(1) + 2
        own = 0.5 * smoothness(residuals, BATCH).mean() + spread(residuals, BATCH)[0]
        return triplets.mean() + own + (residuals**2).mean()

    on_devices(devices)
    config = tiny_config(micro_batch_size=micro_batch, loss__frequency=0.0, loss__margin=2.0)
    given = {"losses": {"smoothness": (0.5, smoothness)}, "batch_losses": {"spread": spread}}
    metrics = assert_one_pass(dataset, config, plain, Sowing(sows=True), miner=nearest_positive, **given)
    assert metrics["spread_rows"] == 16
    terms = [metrics[f"{name}_loss"] for name in ("triplet", "smoothness", "spread", "size")]
    assert metrics["loss"] == pytest.approx(np.dot(terms, [1, 0.5, 1, 1]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"losses": {"one": lambda residuals, _: residuals.mean()}}, "the loss one gave () for residuals"),
        ({"batch_losses": {"one": lambda residuals, _: residuals[:, 0]}}, "the loss one gave (16, 16)"),
        ({"losses": {"one": lambda _, batch: batch["iso"]}}, "the loss one asks for 'iso'"),
        ({"losses": {"one": lambda x, _: ((x - x.mean(0)) ** 2).mean((1, 2))}}, "depends on other crops"),
        ({"losses": {"triplet": smoothness}}, "a loss cannot be called 'triplet'"),
        ({"losses": [smoothness]}, "`losses` is [<function"),
        ({"losses": {"one": 0.5}}, "the loss one is 0.5. Give a function"),
        ({"losses": {"one": smoothness}, "batch_losses": {"one": smoothness}}, "two losses are called one"),
        ({"augment": lambda _, batch: batch["image"]}, "must return the whole batch"),
        (
            {"optimizer": optax.sgd(0.1), "schedule": optax.constant_schedule(1)},
            "has a learning rate already",
        ),
        ({"optimizer": "sgd"}, "is 'sgd'. Give a function"),
    ],
)
def test_a_wrong_part_is_refused_by_name(dataset, tmp_path, given, message):
    with pytest.raises(InputError, match=re.escape(message)):
        train(tiny_config(), tmp_path, dataset, model=Sowing(), **given)


@pytest.mark.slow
def test_a_run_resumes_with_its_parts_and_is_refused_without_each(dataset, tmp_path):
    def config(steps):
        return tiny_config(num_steps=steps, ema_decay=0.9, augment__turns=True, validation__share=0.0)

    given = {
        "losses": {"smoothness": smoothness},
        "miner": nearest_positive,
        "optimizer": optax.chain(optax.add_noise(1e-3, 0.5, 0), optax.lion(1e-3)),  # Its state has a key.
        "augment": dimmed,
    }
    unbroken = train(config(4), tmp_path / "unbroken", dataset, **given)
    assert logged(tmp_path / "unbroken")[0]["smoothness_loss"] > 0
    train(config(2), tmp_path / "run", dataset, **given)
    for part, name in zip(given, ["smoothness", "nearest_positive", "own_optimizer", "dimmed"], strict=True):
        with pytest.raises(InputError, match=f"was made with [^;]*{name}"):
            train(config(4), tmp_path / "run", dataset, **given | {part: None})
    with pytest.raises(InputError, match="ScaleByLionState, and this one has ScaleByAdamState"):
        train(config(4), tmp_path / "run", dataset, **given | {"optimizer": optax.adam(1e-3)})
    assert train(config(4), tmp_path / "run", dataset, **given).digest == unbroken.digest


@pytest.mark.slow
def test_a_config_names_registered_parts(dataset, tmp_path, capsys, monkeypatch):
    (tmp_path / "mine.py").write_text("""
import optax
from necf_jax import register_part
register_part("loss", "level")(lambda residuals, batch: batch["image"].mean((1, 2, 3)))
register_part("augmentation", "grey")(lambda key, batch: batch | {"image": 0 * batch["image"] + 0.25})
register_part("schedule", "steps")(lambda step, num_steps: (step + 1) / num_steps)
register_part("optimizer", "still")(lambda learning_rate, factor: optax.scale(factor))
register_part("loss", "unused")(print)
""")
    keys = {
        "loss__level": 2,
        "augment__grey": True,
        "optimizer__schedule": "steps",
        "optimizer__name": "still",
    }
    keys |= {"optimizer__options__factor": 0, "num_steps": 4, "validation__share": 0} | NO_LOSSES
    arguments = tiny_arguments(dataset, tmp_path / "run", **keys)
    assert main([*arguments, "--import", str(tmp_path / "mine.py")]) == 0
    first, last = logged(tmp_path / "run")
    assert [first[key] for key in ("loss", "level_loss", "learning_rate")] == [0.5, 0.25, 0.5]
    assert (last["learning_rate"], last["weight_norm"]) == (1, first["weight_norm"])
    assert "level 0.2500" in capsys.readouterr().err
    assert "unused" not in load_model(tmp_path / "run").notes["config"]["loss"]
    monkeypatch.setattr(parts, "_registered", {})
    assert main(arguments) == 2
    assert re.search("unknown key loss.level.*register_part", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("loss", "margin"), ("optimizer", "lion"), ("augmentation", "gain"), ("miner", "a.b"), ("network", "a")],
)
def test_a_name_that_means_something_cannot_be_registered(kind, name):
    with pytest.raises(InputError, match=r"cannot be called|no kind of part"):
        register_part(kind, name)(smoothness)


def test_a_registered_part_that_is_not_used_changes_no_config():
    before = as_json(load_config("local"))
    register_part("batch_loss")(smoothness), register_part("augmentation")(dimmed)
    assert as_json(load_config("local")) == before
    assert as_json(load_config("local", {"loss.smoothness": 1}))["loss"]["smoothness"] == 1


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"name": "sgd", "momentum": "0.9", "nesterov": "true"}, optax.sgd(0.01, 0.9, True)),
        ({"b1": 0.5, "b2": "0.6", "eps": 0.1}, optax.adam(0.01, 0.5, 0.6, 0.1)),
        ({"name": "lion", "weight_decay": 0.3}, optax.lion(0.01, weight_decay=0.3)),
        ({"name": "rmsprop", "options.decay": "0.5"}, optax.rmsprop(0.01, decay=0.5)),
    ],
)
def test_a_config_gives_optaxs_optimiser_with_its_options(keys, expected):
    def descend(optimizer):
        weights = jnp.array([1.0, -2.0])
        state = optimizer.init(weights)
        for gradient in ([1.0, 2.0], [-3.0, 0.5]):
            updates, state = optimizer.update(jnp.array(gradient), state, weights)
            weights += updates
        return weights

    ours = build_optimizer(tiny_config(**{f"optimizer.{key}": value for key, value in keys.items()}), 2)
    np.testing.assert_allclose(jax.jit(lambda: descend(ours))(), jax.jit(lambda: descend(expected))(), 1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"optimizer.name": "chain"}, "optimizer.name cannot be 'chain'"),
        ({"optimizer.momentum": 0.9}, "Its options are b1, b2, eps"),
        ({"optimizer.b2": "high"}, "adam cannot be made with {'b2': 'high'}"),
        ({"optimizer.schedule": "exponential"}, "Set optimizer.end_share"),
        ({"optimizer.schedule": "sine"}, "Choose from constant, cosine"),
        ({"loss.miner": "easy"}, "loss.miner cannot be 'easy'"),
        ({"ema_decay": 1}, "never moves"),
        ({"loss.denoising": 1, "augment.gain": 1} | NO_LOSSES, "change the noise"),
    ],
)
def test_a_wrong_setting_is_refused(dataset, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Trainer(tiny_config(**keys), dataset)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("linear", [1, 4, 2.5, 1]),
        ("cosine", [1, 4, 2.5, 1]),
        ("exponential", [1, 4, 2, 1]),
        ("rsqrt", [1, 4, 4 * 0.4**0.5, 2]),
    ],
)
def test_the_rate_falls_to_its_end(schedule, expected):
    config = tiny_config()
    config.optimizer.update(learning_rate=4.0, schedule=schedule, warmup_steps=3, end_share=0.25)
    np.testing.assert_allclose([learning_rate(config, 15)(step) for step in (0, 3, 9, 15)], expected, 1e-6)


@pytest.mark.parametrize(
    ("given", "rates"),
    [
        ({"schedule": optax.linear_schedule(0.5, 0.0, 2), "optimizer": optax.sgd}, [0.5, 0.25]),
        ({"optimizer": optax.inject_hyperparams(optax.sgd)(optax.linear_schedule(0.5, 0.0, 2))}, [0.5, 0.25]),
    ],
)
def test_a_given_schedule_is_followed_and_logged(dataset, given, rates):
    with Trainer(tiny_config(), dataset, model=Sowing(), **given) as own:
        state = own.init()
        for rate in rates:
            before = jax.device_get(state.params)
            state, metrics = own.step(state, BATCH)
            moved = optax.tree.norm(optax.tree.sub(before, jax.device_get(state.params)))
            assert (
                metrics["learning_rate"]
                == rate
                == pytest.approx(float(moved / metrics["gradient_norm"]), 1e-4)
            )


@pytest.mark.slow
def test_the_average_of_the_weights_is_validated_and_saved(dataset, tmp_path):
    config, average = tiny_config(ema_decay=0.8, num_steps=4), optax.ema(0.8)
    with Trainer(config, dataset) as own:
        state = own.init()
        held = average.init(jax.device_get(state.params))
        for batch in own.batches():
            state, _ = own.step(state, batch)
            expected, held = average.update(jax.device_get(state.params), held)
        scores, latest = (own.validate(state.replace(ema=ema)) for ema in ({"params": expected}, None))
    train(config, tmp_path, dataset)
    for name in ("model.safetensors", "best.safetensors", "checkpoints/4"):
        saved = load_model(tmp_path / name).variables["params"]
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), saved, expected)
    loss = logged(tmp_path)[-1]["validation_loss"]
    assert loss == pytest.approx(scores["validation_loss"], 1e-4) != latest["validation_loss"]


@pytest.mark.slow
def test_the_manuals_loop_resumes_and_equals_train(dataset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dataset").symlink_to(dataset)
    (tmp_path / "loop.py").write_text(GUIDE["loop.py"])
    for steps in (2, 4):
        config = tiny_config(ema_decay=0.8, num_steps=steps)
        monkeypatch.setattr("necf_jax.load_config", lambda *_, config=config: config)
        assert runpy.run_path("loop.py")["start"] == steps - 2
    assert load_model("model.safetensors").digest == train(config, "run", dataset).digest


def changed(batch, step=3, devices=1, **keys):
    config = tiny_config(**keys)
    rows = jax.NamedSharding(data_mesh(jax.devices()[:devices]), jax.P("data"))
    change = jax.jit(lambda batch: augmented(batch, step, config, parts.REGISTERED), in_shardings=rows)
    return jax.device_get(change(batch))


def test_augmentation_depends_on_the_seed_and_the_step_alone():
    register_part("augmentation")(dimmed)
    keys = {"augment__gain": 1, "augment__noise": 3, "augment__turns": True, "augment__dimmed": True}
    one = changed(BATCH, **keys)
    jax.tree.map(np.testing.assert_array_equal, changed(BATCH, devices=8, **keys), one)
    for other in (changed(BATCH, step=4, **keys), changed(BATCH, seed=1, **keys)):
        assert not np.allclose(other["image"], one["image"], atol=0.01)


def test_gain_scales_each_crop_and_keeps_saturation():
    images = np.tile(np.float32([0.1, 0.2, 0.9, 1])[:, None], (64, 4, 1, 1))
    found = changed({"image": images}, augment__gain=1)["image"][:, 0, :, 0]
    factors = found[:, :1] / 0.1
    assert 0.5 <= factors.min() < 0.6 and 1.7 < factors.max() <= 2
    np.testing.assert_allclose(found[:, :3], np.minimum(factors * [0.1, 0.2, 0.9], 1), 1e-6)
    assert (found[:, 3] == 1).all()


def test_noise_has_a_deviation_up_to_its_setting():
    deviations = 255 * changed({"image": np.zeros((64, 32, 32, 1), np.float32)}, augment__noise=4)[
        "image"
    ].std((1, 2, 3))
    assert deviations.min() < 0.4 and 3.6 < deviations.max() < 4.3


@pytest.mark.parametrize("group", ["identity", "camera_model"])
def test_crops_and_targets_of_an_identity_turn_together(group):
    square = np.arange(9, dtype=np.float32).reshape(3, 3)
    batch = {"image": np.tile(square[..., None], (128, 1, 1, 1)), "target": np.tile(square, (128, 1, 1))}
    found = changed(batch | {"identity": np.arange(128)} | {group: np.arange(128) % 64}, augment__turns=True)
    np.testing.assert_array_equal(found["image"][..., 0], found["target"])
    np.testing.assert_array_equal(found["target"][:64], found["target"][64:])
    all_eight = {np.rot90(one, turns).tobytes() for one in (square, square.T) for turns in range(4)}
    assert {one.tobytes() for one in found["target"]} == all_eight


def test_a_config_carries_the_users_own_keys(dataset):
    config = tiny_config().unlock()
    config.update(name="first", tracker={"project": "cameras", "speed": 2})
    with Trainer(config, dataset, model=Sowing()) as own:
        assert own.model(own.init()).notes["config"]["tracker"] == {"project": "cameras", "speed": 2}
    for key, meant in {"weight_decay": "optimizer.weight_decay", "ema_decy": "ema_decay"}.items():
        config = tiny_config().unlock()
        config[key] = 0.5
        with pytest.raises(InputError, match=f"Did you mean {meant}"):
            check_config(config, 1)


@pytest.mark.parametrize("same_batch", [False, True])
def test_a_loop_that_never_waits_does_not_deadlock_the_cpu_devices(dataset, same_batch):
    with Trainer(tiny_config(num_steps=120), dataset) as own:
        state = own.init()
        for batch in [next(own.batches())] * 120 if same_batch else own.batches():
            assert batch["image"].is_ready()
            state, metrics = own.step(state, batch)
            assert metrics["loss"].is_ready()
        assert int(state.step) == 120
