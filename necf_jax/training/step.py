"""The train state, the optimiser, and one data-parallel step as a plain jitted function."""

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
from necf_jax.runtime.devices import DATA_AXIS, compiler_options
from necf_jax.training.objective import Batch, compares_crops, joint_losses, per_crop_losses

MUON_RMS = 0.2  # The size of Adam's updates, so that one learning rate suits both.

Tree = Any
Metrics = dict[str, Array]


class TrainState(struct.PyTreeNode):
    """What a step changes. Every device holds all of it."""

    params: Tree
    stats: Tree  # The network's other collections: batch normalisation's running averages, or nothing.
    opt_state: optax.OptState

    @property
    def variables(self) -> dict[str, Any]:
        return {"params": self.params, **self.stats}


@jax.named_scope("initialise")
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


def scale_output(state: TrainState, gain: float) -> TrainState:
    """A fresh network with its output times `gain`, shared evenly among its kernels. Biases must be 0."""
    factor = gain ** (1 / max(1, sum(weights.ndim == 4 for weights in jax.tree.leaves(state.params))))
    return state.replace(params=jax.tree.map(lambda w: w * factor if w.ndim == 4 else w, state.params))


def make_gradients(
    network: nn.Module, config: ConfigDict, mesh: Mesh
) -> Callable[[Tree, Tree, Batch], tuple[Tree, Tree, Metrics]]:
    """`(params, stats, batch) -> (gradients, new stats, metrics)`, each a mean over the global batch."""
    axis_name = DATA_AXIS if mesh.size > 1 else None

    def on_each_device(params: Tree, stats: Tree, batch: Batch) -> tuple[Tree, Tree, Metrics]:
        sums = _local_gradients(network, config, params, stats, batch, axis_name)
        count = len(batch["image"]) * mesh.size
        with jax.named_scope("sum_gradients"):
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
        with jax.named_scope("optimizer"):
            updates, opt_state = optimizer.update(gradients, state.opt_state, state.params)
            params = optax.apply_updates(state.params, updates)
        with jax.named_scope("norms"):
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


def micro_batch_size(local_size: int, limit: int) -> int:
    """The largest size up to `limit` that divides a device's share of the batch."""
    return max(size for size in range(1, min(local_size, limit) + 1) if local_size % size == 0)


def _local_gradients(
    network: nn.Module, config: ConfigDict, params: Tree, stats: Tree, batch: Batch, axis_name: str | None
) -> tuple[Tree, Tree, Metrics]:
    """Exact gradients, new batch statistics and metrics, each summed over this device's examples.

    Only one micro-batch's activations are held at a time. Losses that compare crops need every residual of
    the global batch at once, but none of the activations behind them. So a batch that does not fit is passed
    twice. The first pass keeps residuals alone, and gives those losses' gradient with respect to them. The
    second takes each micro-batch forward and backward, with that gradient added to those of its own losses.
    With no such loss, or one micro-batch, there is no first pass.
    """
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
        sums = jax.tree.map(jnp.sum, joint_losses(residuals, batch, config, axis_name))
        return sums["loss"], sums

    def differentiate(part: Batch) -> tuple[Tree, Tree, Metrics]:
        def loss(params: Tree) -> tuple[Array, tuple[Tree, Metrics]]:
            residuals, new_stats = forward(params, part)
            sums = jax.tree.map(jnp.sum, per_crop_losses(residuals, part, config))
            if compares_crops(config) and size == local_size:
                sums = _merge(sums, compare(residuals)[1])
            joint_term = (residuals * part["joint_gradient"]).sum() if "joint_gradient" in part else 0
            return sums["loss"] + joint_term, (new_stats, sums)

        gradients, (new_stats, sums) = _gradient(loss, params)
        return gradients, jax.tree.map(lambda value: value * size, new_stats), sums

    if size == local_size:
        return differentiate(batch)
    parts = jax.tree.map(lambda array: array.reshape(-1, size, *array.shape[1:]), batch)
    if not compares_crops(config):
        return _accumulate(differentiate, parts)
    residuals = lax.map(lambda part: forward(params, part)[0], parts)
    gradient, joint = _gradient(compare, residuals.reshape(local_size, *residuals.shape[2:]))
    parts["joint_gradient"] = gradient.reshape(residuals.shape)
    gradients, new_stats, sums = _accumulate(differentiate, parts)
    return gradients, new_stats, _merge(sums, joint)


def _gradient(function: Callable[[Tree], tuple[Array, Tree]], at: Tree) -> tuple[Tree, Tree]:
    """`jax.grad(function, has_aux=True)(at)`, with a named scope around the backward pass alone."""
    value, backward, auxiliary = jax.vjp(function, at, has_aux=True)
    with jax.named_scope("backward"):
        return backward(jnp.ones_like(value))[0], auxiliary


def _merge(first: Metrics, second: Metrics) -> Metrics:
    return first | second | {"loss": first["loss"] + second["loss"]}


def _accumulate(function: Callable[[Batch], Tree], parts: Batch) -> Tree:
    """The sum of `function` over the leading axis of `parts`, one at a time."""
    function = jax.jit(function)  # Traced once, for the shapes and for the loop.
    shapes = jax.eval_shape(function, jax.tree.map(lambda array: array[0], parts))
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return lax.scan(lambda total, part: (jax.tree.map(jnp.add, total, function(part)), None), zeros, parts)[0]
