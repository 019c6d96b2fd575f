"""The training loop."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import flax.linen as nn
import jax
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.errors import InputError
from necf_jax.models.model import Model
from necf_jax.progress import track
from necf_jax.runtime.devices import global_mesh
from necf_jax.runtime.signals import deferred_stop
from necf_jax.storage import StrPath
from necf_jax.training.config import load_config
from necf_jax.training.gradients import Tree, micro_batch_size
from necf_jax.training.inputs import device_batches
from necf_jax.training.logs import RecentSteps
from necf_jax.training.objective import Batch
from necf_jax.training.plan import make_plan, with_network
from necf_jax.training.run import Run, open_run
from necf_jax.training.step import (
    Metrics,
    TrainState,
    build_optimizer,
    initial_state,
    make_train_step,
    quietened,
)
from necf_jax.training.validation import make_validation

logger = logging.getLogger(__name__)

PROFILED_STEPS = 3
# Random weights give residuals far larger than the noise, and the rush to shrink them can kill every ReLU.
DENOISER_GAIN = 0.01


def train(
    config: ConfigDict | StrPath,
    workdir: StrPath,
    data: StrPath | None = None,
    *,
    model: nn.Module | Model | None = None,
    profile: bool = False,
) -> Model:
    """Train on every device of every host, or resume the run in `workdir`, and return the last model.

    SIGTERM and Ctrl-C save a checkpoint, then raise SystemExit or KeyboardInterrupt.

    Args:
        config: a config, or a name or file for `load_config`.
        data: a folder from `prepare`, and None if the config draws from the simulator.
        model: a `Network` to train from scratch, or a `Model` to fine-tune, in place of `config.model`.
        profile: trace a few steps for TensorBoard.
    """
    config = config if isinstance(config, ConfigDict) else load_config(config)
    if model is not None:
        config = with_network(config, model.network if isinstance(model, Model) else model)
    variables = nn.unbox(model.variables) if isinstance(model, Model) else None
    return train_on(global_mesh(), config, Path(workdir), data, profile, variables)


def train_on(
    mesh: Mesh,
    config: ConfigDict,
    workdir: Path,
    data: StrPath | None,
    profile: bool = False,
    variables: Tree | None = None,
) -> Model:
    plan = make_plan(config, workdir, data, mesh.size, variables)
    steps = range(plan.progress.step, plan.source.num_steps)
    optimizer = build_optimizer(config.optimizer, steps.stop)
    with deferred_stop() as stop_requested, open_run(workdir, plan) as run:
        state = initial_state(plan.network, optimizer, mesh, seed=config.seed, variables=plan.variables)
        if steps.start:
            state = run.checkpoints.restore(steps.start, state)
            logger.info(f"Resuming at step {steps.start} of {steps.stop}.")
        elif config.loss.denoising and plan.variables is None:
            state = quietened(state, DENOISER_GAIN)
        if not steps:
            run.write_model(state)
            return run.model(state)
        each, kind = config.batch_size // mesh.size, mesh.devices[0].device_kind
        logger.info(
            f"{steps.stop} steps of {config.batch_size} crops on {mesh.size} × {kind}, "
            f"{micro_batch_size(each, config.micro_batch_size)} at a time on each."
        )
        loop = _Loop(run, state, make_train_step(plan.network, optimizer, config, mesh), mesh)
        with closing(device_batches(plan.source, config, steps, mesh)) as batches:
            loop.advance(steps, batches, stop_requested, profile)
        return run.model(loop.state)


class _Loop:
    """Stays a step ahead of the devices: one step's metrics are read while the next one runs."""

    def __init__(self, run: Run, state: TrainState, train_step: jax.stages.Wrapped, mesh: Mesh) -> None:
        self.run, self.state, self.train_step, self.config = run, state, train_step, run.plan.config
        crops = run.plan.source.validation()
        self.validate = make_validation(run.plan.network, self.config, crops, mesh) if crops else None
        self.window = RecentSteps(self.config.batch_size)
        self.unread: list[tuple[int, Metrics]] = []

    def advance(
        self, steps: range, batches: Iterator[Batch], stop_requested: Callable[[int], bool], profile: bool
    ) -> None:
        first_traced = min(steps.start + 2, steps.stop)  # After the step that compiles.
        with ExitStack() as tracing:
            for step in track(range(steps.start + 1, steps.stop + 1), "Training"):
                if profile and step == first_traced:
                    self._read(leave=0)
                    tracing.enter_context(jax.profiler.trace(self.run.folder / "tensorboard"))
                self._dispatch(step, batches)
                self._read(leave=1)
                if profile and step == first_traced + PROFILED_STEPS - 1:
                    self._read(leave=0)
                    tracing.close()
                due = step % self.config.checkpoint_every == 0 or step == steps.stop
                stopping = stop_requested(step)
                if due or stopping:
                    self._checkpoint(step, validate=due)
                if stopping:
                    logger.info(f"Stopping at step {step}. The same command resumes from there.")
                    return

    def _dispatch(self, step: int, batches: Iterator[Batch]) -> None:
        with jax.profiler.StepTraceAnnotation("train", step_num=step):
            started = time.perf_counter()
            batch = next(batches)
            waited = time.perf_counter() - started
            self.state, metrics = self.train_step(self.state, batch)
        self.unread.append((step, metrics | {"input_wait_seconds": waited}))

    def _read(self, leave: int) -> None:
        while len(self.unread) > leave:
            step, on_device = self.unread.pop(0)
            metrics = {key: float(value) for key, value in jax.device_get(on_device).items()}
            self._require_finite(step, metrics)
            self.window.steps.append(metrics)
            if step % self.config.log_every == 0:
                self._report(step)

    def _report(self, step: int) -> None:
        self.run.report(step, self.window.means())
        self.window.restart()

    def _checkpoint(self, step: int, validate: bool) -> None:
        self._read(leave=0)
        if self.window.steps:
            self._report(step)
        scores = self.validate(self.state.variables) if validate and self.validate else {}
        if scores:
            self._require_finite(step, scores)
            self.run.report(step, scores)
        self.run.save(step, self.state, scores)
        self.window.restart()

    def _require_finite(self, step: int, metrics: dict[str, float]) -> None:
        wrong = [key for key, value in metrics.items() if not math.isfinite(value)]
        if not wrong:
            return
        key, good = "loss" if "loss" in wrong else wrong[0], self.run.plan.progress.step
        kept = f"The checkpoint and the model of step {good} are kept" if good else "Nothing was saved yet"
        raise InputError(
            f"{self.run.folder}: stopped at step {step}, where the {key.replace('_', ' ')} is not finite "
            f"({metrics[key]}). {kept}. Lower optimizer.learning_rate or set optimizer.clip_norm"
            + (f", in a new `workdir` with `config.init='{self.run.folder}'`." if good else ".")
        )
