import re
from functools import cache

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from training_data import tiny_config

from necf_jax import DnCNN
from necf_jax.ops import zero_mean
from necf_jax.runtime.devices import data_mesh
from necf_jax.training.optimizer import build_optimizer, learning_rate
from necf_jax.training.step import (
    TrainState,
    initial_state,
    make_gradients,
    make_train_step,
    scale_output,
)
from necf_jax.training.validation import validation_program

pytestmark = pytest.mark.numerical

RNG = np.random.default_rng(0)
BATCH = {
    "image": RNG.random((24, 6, 10, 1), np.float32),
    "target": RNG.standard_normal((24, 6, 10), np.float32),
    "identity": RNG.permutation(24).astype(np.int32) // 3,
}


class Small(nn.Module):
    """Much quicker to compile than the real network, so that many layouts can be tried."""

    multiple = channels = 1

    @nn.compact
    def __call__(self, images, train=False):
        rows = images[..., 0]
        return nn.Dense(rows.shape[-1], use_bias=False)(jnp.tanh(nn.Dense(7)(rows)))


def mesh_of(count):
    return data_mesh(jax.devices()[:count])


def plain_loss(residuals, triplet_weight):
    """The whole batch at once, in the most direct way."""

    def standard(x):
        x = x - x.mean(axis=(1, 2), keepdims=True)
        return x / x.std(axis=(1, 2), keepdims=True)

    error = abs(jnp.fft.fft2(standard(residuals) - standard(BATCH["target"]), norm="ortho"))
    focal = jax.lax.stop_gradient(error / error.max(axis=(1, 2), keepdims=True))
    unit = standard(residuals).reshape(24, -1) / 60**0.5
    distance = jnp.sqrt(jnp.square(unit[:, None] - unit).sum(-1) + 1e-20)
    same = BATCH["identity"][:, None] == BATCH["identity"]
    triplet = jax.nn.relu(jnp.where(same, distance, 0).max(1) - jnp.where(same, 9, distance).min(1) + 0.2)
    return triplet_weight * triplet.mean() + (focal * error**2).mean()


@cache
def plain_result(network, triplet_weight):
    variables = jax.jit(network.init)(jax.random.key(0), BATCH["image"])

    def loss(params):
        return plain_loss(network.apply({"params": params}, BATCH["image"]), triplet_weight)

    return jax.device_get((variables["params"], *jax.jit(jax.value_and_grad(loss))(variables["params"])))


def assert_close(ours, expected):
    scale = max(abs(leaf).max() for leaf in jax.tree.leaves(expected))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4 * scale), ours, expected)


@pytest.mark.parametrize(
    ("network", "devices", "micro_batch", "triplet_weight"),
    [
        *[(Small(), *layout, 0.7) for layout in [(1, 24), (1, 5), (2, 12), (2, 3), (8, 3), (8, 1)]],
        (Small(), 2, 4, 0.0),
        (DnCNN(depth=2, width=4, skip=True), 2, 4, 0.7),
    ],
)
@pytest.mark.slow
def test_loss_and_gradients_equal_the_plain_whole_batch(network, devices, micro_batch, triplet_weight):
    params, loss, gradients = plain_result(network, triplet_weight)
    config = tiny_config(micro_batch_size=micro_batch, loss__triplet=triplet_weight)
    ours, _, metrics = jax.jit(make_gradients(network, config, mesh_of(devices)))(params, {}, BATCH)
    assert metrics["loss"] == pytest.approx(loss, rel=1e-5)
    assert_close(ours, gradients)


@pytest.mark.parametrize(("devices", "micro_batch"), [(1, 24), (1, 1), (2, 3), (8, 3), (8, 1)])
def test_the_impostor_term_pairs_neighbours_of_the_global_batch(devices, micro_batch):
    network, index = Small(), np.arange(24, dtype=np.int32)
    batch = BATCH | {"identity": index, "camera_model": index // 2}
    params = plain_result(network, 0.7)[0]

    def plain(params):
        residuals = network.apply({"params": params}, batch["image"]).reshape(24, -1)
        strength = jnp.sqrt((residuals**2).mean(1) + 0.03**2)
        error = ((residuals - batch["target"].reshape(24, -1)) ** 2).mean(1) - (batch["target"] ** 2).mean(
            (1, 2)
        )
        match = (residuals[::2] * residuals[1::2]).mean(1) / (strength[::2] * strength[1::2])
        return 0.5 * (1 + (error / jax.lax.stop_gradient(strength)).mean() + 20 * (match**2).sum() / 24)

    config = tiny_config(micro_batch_size=micro_batch)
    config.loss.update(triplet=0.0, frequency=0.0, simulated=0.5)
    ours, _, metrics = jax.jit(make_gradients(network, config, mesh_of(devices)))(params, {}, batch)
    loss, gradients = jax.device_get(jax.value_and_grad(plain)(params))
    assert metrics["loss"] == pytest.approx(loss, rel=1e-5)
    assert metrics["impostor_loss"] > 1e-3
    assert_close(ours, gradients)


@pytest.mark.parametrize(("devices", "micro_batch"), [(1, 24), (2, 3), (8, 3)])
def test_the_separation_loss_compares_with_the_global_batch(devices, micro_batch):
    network = Small()
    params = plain_result(network, 0.7)[0]

    def plain(params):
        ncc = jnp.corrcoef(zero_mean(network.apply({"params": params}, BATCH["image"])).reshape(24, -1))
        same = BATCH["identity"][:, None] == BATCH["identity"]
        z = ncc / jnp.sqrt(jnp.mean(ncc**2, 1, where=~same, keepdims=True))
        return jnp.log1p(jnp.exp(3 - z[same & ~np.eye(24, dtype=bool)])).mean()

    config = tiny_config(micro_batch_size=micro_batch)
    config.loss.update(triplet=0.0, frequency=0.0, separation=1.0)
    ours, _, metrics = jax.jit(make_gradients(network, config, mesh_of(devices)))(params, {}, BATCH)
    loss, gradients = jax.device_get(jax.jit(jax.value_and_grad(plain))(params))
    assert metrics["separation_loss"] == pytest.approx(loss, rel=1e-5)
    assert_close(ours, gradients)


class Normalised(Small):
    @nn.compact
    def __call__(self, images, train=False):
        return nn.BatchNorm(use_running_average=not train)(nn.Dense(10, use_bias=False)(images[..., 0]))


@pytest.mark.parametrize("devices", [1, 2])
def test_batch_statistics_are_over_each_micro_batch_on_any_device_count(devices):
    network = Normalised()
    stats = dict(network.init(jax.random.key(0), BATCH["image"]))
    params = stats.pop("params")

    def loss(params):
        def apply(images):
            return network.apply({"params": params, **stats}, images, train=True, mutable=["batch_stats"])

        residuals, updates = jax.vmap(apply)(BATCH["image"].reshape(6, 4, 6, 10, 1))
        return plain_loss(residuals.reshape(24, 6, 10), 1), jax.tree.map(lambda x: x.mean(0), updates)

    expected = jax.jit(jax.grad(loss, has_aux=True))(params)
    config = tiny_config(micro_batch_size=4)
    gradients, new_stats, _ = jax.jit(make_gradients(network, config, mesh_of(devices)))(params, stats, BATCH)
    assert_close(gradients, expected[0])
    assert_close(new_stats, expected[1])


def test_scaling_the_output_shares_the_gain_among_the_kernels():
    params = {"first": np.ones((3, 3, 1, 2)), "last": np.ones((3, 3, 2, 1)), "gain": np.ones(2)}
    scaled = scale_output(TrainState(params, {}, ()), 0.01).params
    assert {name: weights.mean() for name, weights in scaled.items()} == pytest.approx(
        {"first": 0.1, "last": 0.1, "gain": 1}
    )


def scopes(lowered):
    """The words in the operations' names, such as jit(train_step)/backward/transpose(jvp(forward))/mul."""
    names = re.findall(r'loc\("([^"]*)/\w+"\(', lowered.as_text(debug_info=True))
    return set(re.findall(r"\w+", " ".join(names)))


@pytest.mark.parametrize("micro_batch", [12, 4])
def test_a_profile_can_name_each_stage(micro_batch):
    network, optimizer, mesh = Small(), optax.adam(0.02), mesh_of(2)
    config = tiny_config(micro_batch_size=micro_batch)
    config.loss.update(separation=1.0, denoising=1.0, simulated=1.0)
    params = plain_result(network, 0.7)[0]
    state = TrainState(params, {}, jax.eval_shape(optimizer.init, params))
    batch = BATCH | {"image": BATCH["image"].astype(np.uint16), "camera_model": BATCH["identity"]}
    assert scopes(make_train_step(network, optimizer, config, mesh).lower(state, batch)) >= {
        "decode_batch", "forward", "triplet_loss", "mining", "separation_loss", "frequency_loss",
        "denoising_loss", "simulated_loss", "impostor_loss", "backward", "sum_gradients", "optimizer",
        "norms",
    }  # fmt: skip
    validation = validation_program(network, config, mesh).lower(state.variables, batch)
    assert scopes(validation) >= {"validation", "decode_batch", "forward", "frequency_loss"}


def test_the_step_descends_and_is_traced_once():
    traces = []

    class Counted(Small):
        @nn.compact
        def __call__(self, images, train=False):
            traces.append(train)
            return nn.Dense(10)(images[..., 0])

    network, optimizer, mesh = Counted(), optax.adam(0.02), mesh_of(2)
    state = initial_state(network, optimizer, mesh, variables=network.init(jax.random.key(0), BATCH["image"]))
    step, losses = make_train_step(network, optimizer, tiny_config(loss__alpha=0.0), mesh), []
    for _ in range(10):
        state, metrics = step(state, BATCH)
        losses.append(float(metrics["loss"]))
    assert losses[-1] < losses[0]
    assert traces.count(True) == 1


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("constant", [1, 2, 4, 4, 4, 4]),
        ("linear", [1, 2, 4, 4, 3, 0]),
        ("cosine", [1, 2, 4, 4, 2 + 2**0.5, 0]),
    ],
)
def test_the_rate_rises_holds_and_falls(schedule, expected):
    config = tiny_config()
    config.optimizer.update(learning_rate=4.0, schedule=schedule, warmup_steps=3, decay_share=0.5)
    rate = learning_rate(config, num_steps=11)
    np.testing.assert_allclose([rate(step) for step in (0, 1, 3, 7, 8, 11)], expected, atol=1e-6)


@pytest.mark.parametrize(("name", "expected"), [("adam", -0.01), ("adamw", -0.002), ("muon", -0.002)])
def test_weight_decay_is_coupled_in_adam_alone(name, expected):
    optimizer = build_optimizer(tiny_config(optimizer__name=name, optimizer__weight_decay=0.1), 10)
    params = {"kernel": jnp.full((3, 3, 2, 2), 2.0)}
    first_update = jax.jit(
        lambda p: optimizer.update(jax.tree.map(jnp.zeros_like, p), optimizer.init(p), p)[0]
    )
    np.testing.assert_allclose(first_update(params)["kernel"], expected, rtol=1e-4)
