"""The train state, and one data-parallel step as a plain jitted function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Float
from ml_collections import ConfigDict

from necf_jax.dataset.format import from_codes
from necf_jax.errors import InputError
from necf_jax.models.network import Forward
from necf_jax.runtime.devices import DATA_AXIS, by_row, compiler_options
from necf_jax.training.augmentation import augmented
from necf_jax.training.objective import Batch, Objective, total
from necf_jax.training.parts import REGISTERED, Parts

Tree = Any
Metrics = dict[str, Array]

# XLA's usual order on a CPU starts on every layer's gradient at once, and so leaves the cache.
CPU_SCHEDULE = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}


class TrainState(struct.PyTreeNode):
    """What a step changes: a tree of arrays, all of which every device holds."""

    params: Tree
    stats: Tree
    """The network's other collections: batch normalisation's running averages, or nothing."""
    opt_state: optax.OptState
    ema: Tree = None
    """With `ema_decay`, the moving average of `params` and `stats`, as the network's variables."""
    step: Any = 0
    """The number of steps done."""

    @property
    def variables(self) -> dict[str, Any]:
        """The weights to validate and to use: the moving average if there is one, and else the latest."""
        return self.ema or {"params": self.params, **self.stats}


@jax.named_scope("initialise")
def new_state(
    network: nn.Module,
    optimizer: optax.GradientTransformation,
    variables: Tree | None = None,
    seed: int = 0,
    ema: bool = False,
) -> TrainState:
    """The state at step 0, with `variables` or else with random weights."""
    if variables is None:
        variables = Forward.of(network).init(jax.random.key(seed))
    if not jax.tree.leaves(variables.get("params")):
        raise InputError(f"{type(network).__name__} has no params, so there is nothing to train.")
    stats = {name: collection for name, collection in variables.items() if name != "params"}
    state = TrainState(variables["params"], stats, optimizer.init(variables["params"]), step=jnp.int32(0))
    return state.replace(ema=state.variables) if ema else state


def initial_state(
    network: nn.Module,
    optimizer: optax.GradientTransformation,
    mesh: Mesh,
    *,
    seed: int = 0,
    variables: Tree | None = None,
    ema: bool = False,
) -> TrainState:
    """A new state, made straight on the mesh."""
    build = jax.jit(partial(new_state, network, optimizer, ema=ema), out_shardings=NamedSharding(mesh, P()))
    return build(jax.device_get(variables), seed)


def scale_output(state: TrainState, gain: float) -> TrainState:
    """A fresh network with its output times `gain`, shared evenly among its kernels. Biases must be 0."""
    factor = gain ** (1 / max(1, sum(weights.ndim == 4 for weights in jax.tree.leaves(state.params))))
    return state.replace(params=jax.tree.map(lambda w: w * factor if w.ndim == 4 else w, state.params))


def make_gradients(
    network: nn.Module, config: ConfigDict, mesh: Mesh, parts: Parts = REGISTERED
) -> Callable[[Tree, Tree, Batch], tuple[Tree, Tree, Metrics]]:
    """`(params, stats, batch) -> (gradients, new stats, metrics)`, each a mean over the global batch."""
    objective, axis_name = Objective(config, parts), DATA_AXIS if mesh.size > 1 else None

    def on_each_device(params: Tree, stats: Tree, batch: Batch) -> tuple[Tree, Tree, Metrics]:
        sums = _local_gradients(network, objective, params, stats, batch, axis_name)
        count = len(batch["image"]) * mesh.size
        with jax.named_scope("sum_gradients"):
            return jax.tree.map(lambda sum_: sum_ / count, lax.psum(sums, axis_name) if axis_name else sums)

    # Without check_vma, gradients stay on their device until the one psum above, outside every loop.
    return jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(P(), P(), P(DATA_AXIS)), out_specs=P(), check_vma=False
    )


def make_train_step(
    network: nn.Module,
    optimizer: optax.GradientTransformation,
    config: ConfigDict,
    mesh: Mesh,
    parts: Parts = REGISTERED,
    rate: optax.Schedule | None = None,
) -> jax.stages.Wrapped:
    """`(state, batch) -> (state, metrics)`. The old state is donated, and `rate` is only logged.

    A batch has `image` [n, H, W, C], `identity` [n] and any `target` [n, H, W], split by rows over `mesh`.
    """
    gradients_of = make_gradients(network, config, mesh, parts)
    update = optax.with_extra_args_support(optimizer).update

    def train_step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        batch, size = augmented(batch, state.step, config, parts), len(batch["image"])
        with jax.named_scope("number_rows"):  # Each row's place in the run, for dropout.
            batch = batch | {"number": jnp.uint32(state.step) * size + jnp.arange(size, dtype=jnp.uint32)}
        gradients, stats, metrics = gradients_of(state.params, state.stats, batch)
        with jax.named_scope("optimizer"):
            updates, opt_state = update(gradients, state.opt_state, state.params, value=metrics["loss"])
            params = optax.apply_updates(state.params, updates)
            metrics |= {"learning_rate": rate(state.step)} if rate else _injected_rate(opt_state)
            new = TrainState(params, stats, opt_state, step=state.step + 1)
        if config.ema_decay:
            with jax.named_scope("ema"):  # Without bias, as in optax.ema: the starting weights do not count.
                share = (config.ema_decay - 1) / jnp.expm1(new.step * math.log(config.ema_decay))
                new = new.replace(ema=optax.incremental_update(new.variables, state.ema, share))
        with jax.named_scope("norms"):
            norms = {"gradient_norm": optax.tree.norm(gradients), "weight_norm": optax.tree.norm(params)}
        return new, metrics | norms

    whole = NamedSharding(mesh, P())
    return jax.jit(
        train_step,
        in_shardings=(whole, by_row(mesh)),
        out_shardings=whole,
        donate_argnums=0,
        compiler_options=compiler_options(mesh, **CPU_SCHEDULE),
    )


def _injected_rate(opt_state: optax.OptState) -> Metrics:
    """The rate of the user's own optimiser, if `optax.inject_hyperparams` keeps it in the state."""
    found = optax.tree.get_all_with_path(
        opt_state, "learning_rate", lambda _, value: isinstance(value, Array)
    )
    return {"learning_rate": found[0][1]} if found else {}


def micro_batch_size(local_size: int, limit: int) -> int:
    """The largest size up to `limit` that divides a device's share of the batch."""
    return max(size for size in range(1, min(local_size, limit) + 1) if local_size % size == 0)


def _local_gradients(
    network: nn.Module, objective: Objective, params: Tree, stats: Tree, batch: Batch, axis_name: str | None
) -> tuple[Tree, Tree, Metrics]:
    """Exact gradients, new batch statistics and metrics, each summed over this device's examples.

    Only one micro-batch's activations are held at a time. Losses that compare crops need every residual of
    the global batch at once, but none of the activations behind them. So a batch that does not fit is passed
    twice. The first pass keeps residuals alone, and gives those losses' gradient with respect to them. The
    second takes each micro-batch forward and backward, with that gradient added to those of its own losses.
    With no such loss, or one micro-batch, there is no first pass.
    """
    config = objective.config
    network_forward, local_size = Forward.of(network, config.precision), len(batch["image"])
    size = micro_batch_size(local_size, config.micro_batch_size)

    def forward(params: Tree, part: Batch) -> tuple[Float[Array, "batch height width"], Tree]:
        # From the micro-batch's place in the run, so that both passes and a resumed run draw the same.
        key = jax.random.fold_in(jax.random.key(config.seed), part["number"][0]) if "number" in part else None
        with jax.named_scope("decode_batch"):
            images = from_codes(part["image"])
        with jax.named_scope("forward"):
            return network_forward.apply({"params": params, **stats}, images, train=True, key=key)

    def compare(residuals: Array) -> tuple[Array, Metrics]:
        sums = jax.tree.map(jnp.sum, objective.joint(residuals, batch, axis_name))
        return sums["loss"], sums

    def differentiate(part: Batch, joint_gradient: Array | None = None) -> tuple[Tree, Tree, Metrics]:
        def loss(params: Tree) -> tuple[Array, tuple[Tree, Metrics]]:
            residuals, new_stats = forward(params, part)
            sums = jax.tree.map(jnp.sum, objective.per_crop(residuals, part))
            for name, mean in new_stats.pop("losses", {}).items():  # Those that the network sows.
                sums = total(sums, dict.fromkeys(("loss", f"{name}_loss"), size * mean))
            if objective.compares_crops and size == local_size:
                sums = total(sums, compare(residuals)[1])
            joint_term = 0 if joint_gradient is None else (residuals * joint_gradient).sum()
            return sums["loss"] + joint_term, (new_stats, sums)

        gradients, (new_stats, sums) = _gradient(loss, params)
        return gradients, jax.tree.map(lambda value: value * size, new_stats), sums

    if size == local_size:
        return differentiate(batch)
    parts = jax.tree.map(lambda array: array.reshape(-1, size, *array.shape[1:]), batch)
    if not objective.compares_crops:
        return _accumulate(differentiate, parts)
    residuals = lax.map(lambda part: forward(params, part)[0], parts)
    gradient, joint = _gradient(compare, residuals.reshape(local_size, *residuals.shape[2:]))
    gradients, new_stats, sums = _accumulate(differentiate, parts, gradient.reshape(residuals.shape))
    return gradients, new_stats, total(sums, joint)


def _gradient(function: Callable[[Tree], tuple[Array, Tree]], at: Tree) -> tuple[Tree, Tree]:
    """`jax.grad(function, has_aux=True)(at)`, with a named scope around the backward pass alone."""
    value, backward, auxiliary = jax.vjp(function, at, has_aux=True)
    with jax.named_scope("backward"):
        return backward(jnp.ones_like(value))[0], auxiliary


def _accumulate(function: Callable[..., Tree], *parts: Tree) -> Tree:
    """The sum of `function` over the leading axis of `parts`, one at a time."""
    function = jax.jit(function)  # Traced once, for the shapes and for the loop.
    shapes = jax.eval_shape(function, *jax.tree.map(lambda array: array[0], parts))
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return lax.scan(lambda sums, part: (jax.tree.map(jnp.add, sums, function(*part)), None), zeros, parts)[0]
