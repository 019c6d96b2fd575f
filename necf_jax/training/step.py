"""The train state, the optimiser, and one data-parallel step as a plain jitted function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import optax
from flax import struct
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from ml_collections import ConfigDict

from necf_jax.errors import InputError
from necf_jax.models.network import Forward
from necf_jax.runtime.devices import DATA_AXIS, compiler_options
from necf_jax.training.gradients import Tree, local_gradients
from necf_jax.training.objective import Batch

Metrics = dict[str, Array]

MUON_RMS = 0.2  # The size of Adam's updates, so that one learning rate suits both.


class TrainState(struct.PyTreeNode):
    """What a step changes. Every device holds all of it."""

    params: Tree
    stats: Tree  # The network's other collections: batch normalisation's running averages, or nothing.
    opt_state: optax.OptState

    @property
    def variables(self) -> dict[str, Any]:
        return {"params": self.params, **self.stats}


def new_state(
    network: nn.Module, optimizer: optax.GradientTransformation, variables: Tree | None = None, seed: int = 0
) -> TrainState:
    """The state at step 0, with `variables` or else with random weights."""
    if variables is None:
        variables = Forward.of(network).init(jax.random.key(seed))
    if not jax.tree.leaves(variables.get("params")):
        raise InputError(f"{type(network).__name__} has no params, so there is nothing to train.")
    stats = {name: collection for name, collection in variables.items() if name != "params"}
    return TrainState(variables["params"], stats, optimizer.init(variables["params"]))


def initial_state(
    network: nn.Module,
    optimizer: optax.GradientTransformation,
    mesh: Mesh,
    *,
    seed: int = 0,
    variables: Tree | None = None,
) -> TrainState:
    """A new state, made straight on the mesh."""
    build = jax.jit(partial(new_state, network, optimizer), out_shardings=NamedSharding(mesh, P()))
    return build(jax.device_get(variables), seed)


def quietened(state: TrainState, gain: float) -> TrainState:
    """A fresh network with its output times `gain`, shared evenly among its kernels. Biases must be 0."""
    factor = gain ** (1 / max(1, sum(weights.ndim == 4 for weights in jax.tree.leaves(state.params))))
    return state.replace(params=jax.tree.map(lambda w: w * factor if w.ndim == 4 else w, state.params))


def make_gradients(
    network: nn.Module, config: ConfigDict, mesh: Mesh
) -> Callable[[Tree, Tree, Batch], tuple[Tree, Tree, Metrics]]:
    """`(params, stats, batch) -> (gradients, new stats, metrics)`, each a mean over the global batch."""
    axis_name = DATA_AXIS if mesh.size > 1 else None

    def on_each_device(params: Tree, stats: Tree, batch: Batch) -> tuple[Tree, Tree, Metrics]:
        sums = local_gradients(network, config, params, stats, batch, axis_name)
        count = len(batch["image"]) * mesh.size
        return jax.tree.map(lambda total: total / count, lax.psum(sums, axis_name) if axis_name else sums)

    # Without check_vma, gradients stay on their device until the one psum above, outside every loop.
    return jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(P(), P(), P(DATA_AXIS)), out_specs=P(), check_vma=False
    )


def make_train_step(
    network: nn.Module, optimizer: optax.GradientTransformation, config: ConfigDict, mesh: Mesh
) -> jax.stages.Wrapped:
    """`(state, batch) -> (state, metrics)`. The old state is donated.

    A batch has `image` [n, H, W, C], `target` [n, H, W] and `identity` [n], and is split by rows over `mesh`.
    A network with dropout also needs `number` [n], each row's place in the run.
    """
    gradients_of = make_gradients(network, config, mesh)

    def train_step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        gradients, stats, metrics = gradients_of(state.params, state.stats, batch)
        updates, opt_state = optimizer.update(gradients, state.opt_state, state.params)
        params = optax.apply_updates(state.params, updates)
        norms = {"gradient_norm": optax.tree.norm(gradients), "weight_norm": optax.tree.norm(params)}
        return TrainState(params, stats, opt_state), metrics | norms

    whole, rows = NamedSharding(mesh, P()), NamedSharding(mesh, P(DATA_AXIS))
    return jax.jit(
        train_step,
        in_shardings=(whole, rows),
        out_shardings=whole,
        donate_argnums=0,
        compiler_options=compiler_options(mesh),
    )


def learning_rate(config: ConfigDict, num_steps: int) -> optax.Schedule:
    """A linear warm-up, a hold, and a fall to 0."""
    peak, warmup = config.learning_rate, config.warmup_steps
    rise = optax.linear_schedule(peak / (warmup + 1), peak, max(warmup, 1))
    if config.schedule == "constant":  # Free of num_steps, so a longer run needs no new compiling.
        return rise
    falling = max(round(config.decay_share * (num_steps - warmup)), 1)
    if config.schedule == "cosine":
        fall = optax.cosine_decay_schedule(peak, falling)
    else:
        fall = optax.linear_schedule(peak, 0.0, falling)
    return optax.join_schedules([rise, fall], [max(num_steps - falling, warmup)])


def build_optimizer(config: ConfigDict, num_steps: int) -> optax.GradientTransformation:
    """`config` is the `optimizer` section, here and in `learning_rate`."""
    rate, decay = learning_rate(config, num_steps), config.weight_decay
    if config.name == "muon":
        update = optax.contrib.muon(
            rate, weight_decay=decay, muon_weight_dimension_numbers=_kernel_axes, consistent_rms=MUON_RMS
        )
    elif config.name == "adamw":
        update = optax.adamw(rate, weight_decay=decay)
    else:
        update = optax.chain(optax.add_decayed_weights(decay), optax.adam(rate))
    clip = optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity()
    return optax.chain(clip, update)


def _kernel_axes(params: Any) -> Any:
    """Muon sees a convolution's kernel as a matrix of inputs by outputs. Adam takes the other weights."""
    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=(0, 1, 2), output_axis=3)
    return jax.tree.map(lambda weights: axes if weights.ndim == 4 else None, params)
