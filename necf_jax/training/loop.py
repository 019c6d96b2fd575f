"""The training loop."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import flax.linen as nn
import jax
import optax
import psutil
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.errors import InputError, OutOfMemoryError, memory_advice
from necf_jax.log import get_logger, track
from necf_jax.models.model import Model
from necf_jax.runtime.devices import global_mesh, host_memory
from necf_jax.runtime.flops import GIB, flops
from necf_jax.runtime.hosts import require_agreement, together, warn_of_idle_gpus
from necf_jax.runtime.signals import StopRequest, deferred_stop
from necf_jax.storage import Place, StrPath, as_place
from necf_jax.training.config import load_config, with_added_keys
from necf_jax.training.inputs import InputPipeline, batch_shapes, open_inputs
from necf_jax.training.logs import TENSORBOARD, Callback, RecentSteps, UploadedFolder
from necf_jax.training.objective import losses_needing
from necf_jax.training.plan import make_plan, with_network
from necf_jax.training.run_folder import Run, open_run
from necf_jax.training.sources import HostBatch
from necf_jax.training.step import (
    Metrics,
    TrainState,
    Tree,
    build_optimizer,
    initial_state,
    make_train_step,
    micro_batch_size,
    scale_output,
)
from necf_jax.training.validation import make_validation, validation_bytes

logger = get_logger(__name__)

PROFILED_STEPS = 3
# Random weights give residuals far larger than the noise, and the first large updates can kill every ReLU.
DENOISER_GAIN = 0.01
LESS_MEMORY = (
    "Lower `config.micro_batch_size` or pass `config.input.on_device='never'`, with which a run also "
    "resumes. If that is not enough, lower `config.batch_size` or `config.crop_size`"
)


def train(
    config: ConfigDict | StrPath,
    workdir: StrPath,
    data: StrPath | None = None,
    *,
    model: nn.Module | Model | None = None,
    profile: bool = False,
    callback: Callback | None = None,
) -> Model:
    """Train on every device of every host, or resume the run in `workdir`, and return its model.

    That is the last one, unless fine-tuning has left it no better than its start: then it is the best.
    SIGTERM and Ctrl-C save a checkpoint, then raise SystemExit or KeyboardInterrupt.

    Args:
        config: a config, or a name or file for `load_config`.
        workdir: the run's folder. Like `data`, it may be a `gs://` address.
        data: a folder from `prepare`, and None if the config draws from the simulator.
        model: a `Network` to train from scratch, or a `Model` to fine-tune, in place of `config.model`.
        profile: trace a few steps for TensorBoard.
        callback: called as `callback(step, metrics)` with each line of the log, on the first host alone.
    """
    config = with_added_keys(config) if isinstance(config, ConfigDict) else load_config(config)
    if model is not None:
        config = with_network(config, model.network if isinstance(model, Model) else model)
    variables = nn.unbox(model.variables) if isinstance(model, Model) else None
    return train_on(global_mesh(), config, as_place(workdir), data, profile, variables, callback)


@memory_advice(LESS_MEMORY)
def train_on(
    mesh: Mesh,
    config: ConfigDict,
    workdir: Place,
    data: StrPath | None,
    profile: bool = False,
    variables: Tree | None = None,
    callback: Callback | None = None,
) -> Model:
    with ExitStack() as stack:
        stop = stack.enter_context(deferred_stop(mesh))
        with together():
            plan = make_plan(config, workdir, data, mesh.size, variables)
        stack.callback(plan.source.close)
        config = plan.config
        require_agreement(plan.shared, "settings, data or checkpoints")
        warn_of_idle_gpus()
        stop.raise_signal()
        steps = range(plan.progress.step, plan.source.num_steps)
        optimizer = build_optimizer(config.optimizer, steps.stop)
        run = stack.enter_context(open_run(workdir, plan, callback))
        state = initial_state(plan.network, optimizer, mesh, seed=config.seed, variables=plan.variables)
        if steps.start:
            with together():
                state = run.checkpoints.restore(plan.progress, state)
            logger.info(f"Resuming at step {steps.start} of {steps.stop}.")
        elif losses_needing(config, "noise") and plan.variables is None:
            state = scale_output(state, DENOISER_GAIN)
        if not steps:
            run.write_files(state)
            return run.result(state)
        each, kind = config.batch_size // mesh.size, mesh.devices[0].device_kind
        logger.info(
            f"{steps.stop} steps of {config.batch_size} crops on {mesh.size} × {kind}, "
            f"{micro_batch_size(each, config.micro_batch_size)} at a time on each."
        )
        loop = _Loop(run, state, optimizer, mesh, stop)
        if plan.variables is not None:
            loop.validate_start()
        stop.raise_signal()
        with closing(open_inputs(plan.source, config, steps, mesh, loop.memory, stop.raise_signal)) as feed:
            loop.advance(steps, feed, profile)
        return run.result(loop.state)


class _Loop:
    """Stays a step ahead of the devices: one step's metrics are read while the next one runs."""

    def __init__(
        self,
        run: Run,
        state: TrainState,
        optimizer: optax.GradientTransformation,
        mesh: Mesh,
        stop: StopRequest,
    ) -> None:
        self.run, self.state, self.stop, self.config = run, state, stop, run.plan.config
        network, source, config = run.plan.network, run.plan.source, run.plan.config
        with together():
            crops, shapes = source.validation(), batch_shapes(source, config, mesh)
        self.validate = make_validation(network, config, crops, mesh) if crops else None
        traced = make_train_step(network, optimizer, config, mesh).trace(state, shapes)
        self.train_step = traced.lower().compile()
        step_bytes = _bytes_needed(self.train_step)
        self.memory = step_bytes + (validation_bytes(crops) if crops else 0)
        _require_room(step_bytes, mesh)
        work = flops(traced.jaxpr.jaxpr)
        self.recent = RecentSteps(config.batch_size, work, config.precision, mesh.local_devices)
        self.unread: list[tuple[int, Metrics]] = []
        self.part: HostBatch = {}

    def validate_start(self) -> None:
        if scores := self._validated(0):
            self.run.start_from(self.state, scores)
        else:
            logger.warning(
                "without validation, nothing checks that fine-tuning improves on its start. Compare the two "
                "with `evaluate()`."
            )

    def advance(self, steps: range, feed: InputPipeline, profile: bool) -> None:
        first_traced = min(steps.start + 2, steps.stop)  # The first step also compiles the gathering.
        with together():
            self.part = next(feed.parts)
        self.recent.restart()
        with ExitStack() as tracing:
            for step in track(range(steps.start + 1, steps.stop + 1), "Training"):
                if profile and step == first_traced:
                    self._read_metrics(leave=0)
                    tracing.enter_context(_tracing(self.run.folder))
                self._dispatch(step, feed, fetch=step > steps.start + 1)
                self._read_metrics(leave=1)
                if profile and step == first_traced + PROFILED_STEPS - 1:
                    self._read_metrics(leave=0)
                    with self.stop.deferring_failure():
                        tracing.close()
                due = step % self.config.checkpoint_every == 0 or step == steps.stop
                stopping = self.stop.is_due()
                if due or stopping:
                    self._checkpoint(step, validate=due)
                if stopping:
                    logger.info(f"Stopping at step {step}. The same command resumes from there.")
                    return

    def _dispatch(self, step: int, feed: InputPipeline, fetch: bool) -> None:
        with jax.profiler.StepTraceAnnotation("train", step_num=step):
            started = time.perf_counter()
            if fetch:
                with self.stop.deferring_failure():
                    self.part = next(feed.parts)
            waited = time.perf_counter() - started
            self.state, metrics = self.train_step(self.state, feed.put(self.part))
        self.unread.append((step, metrics | {"input_wait_seconds": waited}))

    def _read_metrics(self, leave: int) -> None:
        """Wait for all dispatched steps but the last `leave`, and check and log their metrics."""
        while len(self.unread) > leave:
            step, on_device = self.unread.pop(0)
            metrics = {key: float(value) for key, value in jax.device_get(on_device).items()}
            self._require_finite(step, metrics)
            self.recent.steps.append(metrics)
            if step % self.config.log_every == 0:
                self._report(step)

    def _report(self, step: int) -> None:
        means = self.recent.means()
        self.recent.restart()
        with self.stop.deferring_failure():
            self.run.report(step, means)

    def _checkpoint(self, step: int, validate: bool) -> None:
        self._read_metrics(leave=0)
        if self.recent.steps:
            self._report(step)
        self.stop.raise_failure()
        self.run.save(step, self.state, self._validated(step) if validate else {})
        self.recent.restart()

    def _validated(self, step: int) -> dict[str, float]:
        scores = self.validate(self.state.variables) if self.validate else {}
        if scores:
            self._require_finite(step, scores)
            with together():
                self.run.report(step, scores)
        return scores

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


def _bytes_needed(program: jax.stages.Compiled) -> int:
    """The memory that a program needs on each device, by the compiler's count."""
    if not (use := program.memory_analysis()):
        return 0
    return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes


def _require_room(each: int, mesh: Mesh) -> None:
    """On a CPU no allocation fails: the system overcommits, and then kills the process with no message."""
    needed = each * len(mesh.local_devices)
    with together():
        if mesh.devices[0].platform == "cpu" and needed > (free := host_memory() + psutil.swap_memory().free):
            raise OutOfMemoryError(
                f"out of memory: a step needs {needed / GIB:.1f} GiB, and {free / GIB:.1f} are free. "
                f"{LESS_MEMORY}."
            )


@contextmanager
def _tracing(folder: Place) -> Iterator[None]:
    with closing(UploadedFolder(folder)) as local, jax.profiler.trace(local.folder / TENSORBOARD):
        yield
