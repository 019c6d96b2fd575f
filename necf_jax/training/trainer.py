"""The pieces of training: the state, the batches, the step and validation. `train` is one loop over them."""

import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import cached_property, partial
from typing import Any, Self

import flax.linen as nn
import jax
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.errors import InputError
from necf_jax.models.model import Model
from necf_jax.runtime.devices import by_row, global_mesh, placed
from necf_jax.runtime.hosts import require_agreement, together, warn_of_idle_gpus
from necf_jax.storage import Place, StrPath
from necf_jax.training.augmentation import Augmentation, augmented
from necf_jax.training.config import load_config, with_added_keys
from necf_jax.training.inputs import as_batch, open_inputs
from necf_jax.training.objective import Batch, Loss, Objective, decoded, losses_needing
from necf_jax.training.optimizer import learning_rate
from necf_jax.training.parts import Parts
from necf_jax.training.plan import make_plan, with_parts
from necf_jax.training.sources import Data, HostBatch
from necf_jax.training.step import (
    Metrics,
    TrainState,
    Tree,
    initial_state,
    make_train_step,
    new_state,
    scale_output,
)
from necf_jax.training.validation import make_validation, validation_bytes

# Random weights give residuals far larger than the noise, and the first large updates can kill every ReLU.
DENOISER_GAIN = 0.01


class Trainer:
    """What a training loop of your own needs. It writes nothing.

    It takes the arguments of `train`, except `workdir`, `profile` and `callback`. Among several hosts, each
    must make the same calls. A `with` block closes its files at the end.

    Attributes:
        config: the config, with keys that name the parts that were given.
        num_steps: the steps that the config asks for.
        mesh: every device of every host, on one axis.
    """

    def __init__(
        self,
        config: ConfigDict | StrPath,
        data: Data = None,
        *,
        model: Any = None,
        losses: Mapping[str, Loss | tuple[float, Loss]] | None = None,
        batch_losses: Mapping[str, Loss | tuple[float, Loss]] | None = None,
        miner: Callable[..., Any] | None = None,
        optimizer: Any = None,
        schedule: Callable[..., Any] | None = None,
        augment: Augmentation | None = None,
    ) -> None:
        given = configured(config, model, losses, batch_losses, miner, optimizer, schedule, augment)
        self._set_up(global_mesh(), None, data, *given)

    def _set_up(
        self,
        mesh: Mesh,
        workdir: Place | None,
        data: Data,
        config: ConfigDict,
        variables: Tree | None,
        parts: Parts,
    ) -> None:
        with together():
            self._plan = plan = make_plan(config, workdir, data, mesh.size, variables, parts)
        self.config, self.num_steps, self.mesh = plan.config, plan.source.num_steps, mesh
        # The 16-bit form of each decoded array that is alive, by its id. With it `step` runs the very program
        # of `train`, which reads half as much and rounds alike.
        self._stored: dict[int, jax.Array] = {}
        require_agreement(plan.shared, "settings, data or checkpoints")
        warn_of_idle_gpus()

    def init(self) -> TrainState:
        """The state at step 0, on every device."""
        plan, seed, ema = self._plan, self.config.seed, bool(self.config.ema_decay)
        state = initial_state(
            plan.network, plan.optimizer, self.mesh, seed=seed, variables=plan.variables, ema=ema
        )
        has_weights = plan.variables is not None or getattr(plan.network, "snapshot", None)  # As in NNX.
        if losses_needing(self.config, "noise") and not has_weights:
            return scale_output(state, DENOISER_GAIN)
        return state

    def batches(self, start: int = 0) -> Iterator[Batch]:
        """The global batch of each step from `start` to `num_steps`, split by rows over the devices.

        A batch is a function of the seed and its step, so `batches(state.step)` resumes. It has `image`
        [n, height, width, channels] from 0 to 1, `identity` [n], and `target` [n, height, width] if the data
        has targets. Each identity fills `photos_per_identity` rows in a run.
        """
        if not 0 <= int(start) <= self.num_steps:
            raise InputError(f"`start` is {start}. Give a step from 0 to {self.num_steps}.")
        steps, plan = range(int(start), self.num_steps), self._plan
        if not steps:
            return
        build = partial(new_state, plan.network, plan.optimizer, ema=bool(self.config.ema_decay))
        decode = jax.jit(jax.named_scope("decode_batch")(decoded), out_shardings=by_row(self.mesh))
        program = self._step.lower(placed(jax.eval_shape(build), self.mesh), self._batch_shapes).compile()
        reserved = bytes_needed(program) + self._validation_bytes
        with closing(open_inputs(plan.source, self.config, steps, self.mesh, reserved)) as feed:
            for part in feed.parts:
                stored = feed.put(part)
                batch = self._finished_on_cpus(decode(stored))
                for name, array in batch.items():
                    if array.dtype != stored[name].dtype:
                        self._stored[id(array)] = stored[name]
                        weakref.finalize(array, self._stored.pop, id(array))
                yield batch

    def step(self, state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        """Augment the batch, take the exact gradient of all losses over it, and update the weights.

        The old state's memory is reused, so it cannot be read again. The metrics stay on the devices.
        """
        batch = {name: self._stored.get(id(array), array) for name, array in batch.items()}
        return self._finished_on_cpus(self._step(state, batch))

    def validate(self, state: TrainState) -> dict[str, float]:
        """The scores on the held-out cameras, as `train` logs them. Empty if there are none."""
        return self._validation(state.variables) if self._validation else {}

    def model(self, state: TrainState) -> Model:
        """The state's weights, or with `ema_decay` their average, to save, export or extract with."""
        return self._plan.model(state)

    def close(self) -> None:
        self._plan.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _finished_on_cpus(self, result: Tree) -> Tree:
        """XLA's collectives between CPU devices deadlock once dozens of programs are queued."""
        return jax.block_until_ready(result) if self.mesh.devices.flat[0].platform == "cpu" else result

    @cached_property
    def _sample(self) -> HostBatch:
        with together():
            return self._plan.source.batch(0, 0, 1)

    @property
    def _batch_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return as_batch(self._sample, self.config.batch_size, self.mesh)

    @cached_property
    def _step(self) -> jax.stages.Wrapped:
        plan, config = self._plan, self.config
        if any(map(config.loss.get, plan.parts.names("loss"))):
            shapes = jax.eval_shape(
                lambda x: decoded(augmented(x, 0, config, plan.parts)), self._batch_shapes
            )
            Objective(config, plan.parts).require_per_crop(shapes)
        rate = learning_rate(config, self.num_steps, plan.parts)
        return make_train_step(plan.network, plan.optimizer, config, self.mesh, plan.parts, rate)

    @cached_property
    def _held_out(self) -> HostBatch | None:
        with together():
            return self._plan.source.validation()

    @cached_property
    def _validation(self) -> Callable[[Tree], dict[str, float]] | None:
        plan, crops = self._plan, self._held_out
        return make_validation(plan.network, self.config, crops, self.mesh, plan.parts) if crops else None

    @property
    def _validation_bytes(self) -> int:
        """This also builds the validation, which checks the user's losses before the first step."""
        return validation_bytes(self._held_out) if self._validation and self._held_out else 0


def configured(
    config: ConfigDict | StrPath,
    model: Any,
    losses: Any,
    batch_losses: Any,
    miner: Any,
    optimizer: Any,
    schedule: Any,
    augment: Any,
) -> tuple[ConfigDict, Tree | None, Parts]:
    """The arguments of `train` as a config that names them, any weights to fine-tune, and the parts."""
    config, parts = with_parts(
        with_added_keys(config) if isinstance(config, ConfigDict) else load_config(config),
        model.network if isinstance(model, Model) else model,
        {"loss": losses, "batch_loss": batch_losses},
        {"miner": miner, "optimizer": optimizer, "schedule": schedule, "augmentation": augment},
    )
    return config, nn.unbox(model.variables) if isinstance(model, Model) else None, parts


def bytes_needed(program: jax.stages.Compiled) -> int:
    """The memory that a program needs on each device, by the compiler's count."""
    if not (use := program.memory_analysis()):
        return 0
    return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes
