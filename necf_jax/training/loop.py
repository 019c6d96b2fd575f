"""The training loop."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import jax
import psutil
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.errors import InputError, OutOfMemoryError, memory_advice
from necf_jax.log import get_logger, track
from necf_jax.models.model import Model
from necf_jax.runtime.devices import global_mesh, host_memory
from necf_jax.runtime.flops import GIB, flops
from necf_jax.runtime.hosts import together
from necf_jax.runtime.signals import StopRequest, deferred_stop
from necf_jax.storage import Place, StrPath, as_place
from necf_jax.training.augmentation import Augmentation
from necf_jax.training.inputs import InputPipeline, open_inputs
from necf_jax.training.logs import TENSORBOARD, Callback, RecentSteps, UploadedFolder
from necf_jax.training.objective import Loss
from necf_jax.training.parts import REGISTERED, Parts
from necf_jax.training.run_folder import Run, open_run
from necf_jax.training.sources import Data, HostBatch
from necf_jax.training.step import Metrics, Tree, micro_batch_size
from necf_jax.training.trainer import Trainer, bytes_needed, configured

logger = get_logger(__name__)

PROFILED_STEPS = 3
LESS_MEMORY = (
    "Lower `config.micro_batch_size` or pass `config.input.on_device='never'`, with which a run also "
    "resumes. If that is not enough, lower `config.batch_size` or `config.crop_size`"
)


def train(
    config: ConfigDict | StrPath,
    workdir: StrPath,
    data: Data = None,
    *,
    model: Any = None,
    losses: Mapping[str, Loss | tuple[float, Loss]] | None = None,
    batch_losses: Mapping[str, Loss | tuple[float, Loss]] | None = None,
    miner: Callable[..., Any] | None = None,
    optimizer: Any = None,
    schedule: Callable[..., Any] | None = None,
    augment: Augmentation | None = None,
    profile: bool = False,
    callback: Callback | None = None,
) -> Model:
    """Train on every device of every host, or resume the run in `workdir`, and return its model.

    That is the last one, unless fine-tuning has left it no better than its start: then it is the best.
    SIGTERM and Ctrl-C save a checkpoint, then raise SystemExit or KeyboardInterrupt.

    Args:
        config: a config, or a name or file for `load_config`.
        workdir: the run's folder. Like `data`, it may be a `gs://` address.
        data: a folder from `prepare`, or any sequence of examples, such as a TFDS or grain source. None if
            the config draws from the simulator.
        model: a `Network` or an NNX module to train, or a `Model` to fine-tune, in place of `config.model`.
        losses: by name, functions `(residuals, batch)` that give one value for each crop, or pairs of a
            weight and such a function. They add to the config's losses, and are logged as `NAME_loss`.
        batch_losses: the same, for losses that compare crops. They get the whole global batch.
        miner: `(distances, identities) -> losses.Mined`, in place of `batch_hard` in the triplet loss.
        optimizer: an optax optimiser, in place of all of `config.optimizer`. Or a function that makes one
            from a learning rate, in place of `config.optimizer.name` alone.
        schedule: an optax schedule, in place of the config's learning rate.
        augment: `(key, batch) -> batch`, run on the devices after the config's augmentations.
        profile: trace a few steps for TensorBoard.
        callback: called as `callback(step, metrics)` with each line of the log, on the first host alone.
    """
    config, variables, parts = configured(
        config, model, losses, batch_losses, miner, optimizer, schedule, augment
    )
    return train_on(global_mesh(), config, as_place(workdir), data, profile, variables, callback, parts)


@memory_advice(LESS_MEMORY)
def train_on(
    mesh: Mesh,
    config: ConfigDict,
    workdir: Place,
    data: Data,
    profile: bool = False,
    variables: Tree | None = None,
    callback: Callback | None = None,
    parts: Parts = REGISTERED,
) -> Model:
    with deferred_stop(mesh) as stop, _Loop(stop, mesh, workdir, data, config, variables, parts) as loop:
        stop.raise_signal()
        with open_run(workdir, loop._plan, callback) as run:
            return loop.train(run, profile)


class _Loop(Trainer):
    """Stays a step ahead of the devices: one step's metrics are read while the next one runs."""

    def __init__(self, stop: StopRequest, *arguments: Any) -> None:
        self._set_up(*arguments)
        self.stop, self.unread, self.part = stop, list[tuple[int, Metrics]](), HostBatch()

    def train(self, run: Run, profile: bool) -> Model:
        plan, config, mesh = self._plan, self.config, self.mesh
        self.run, self.state, steps = run, self.init(), range(plan.progress.step, self.num_steps)
        if steps.start:
            with together():
                self.state = run.checkpoints.restore(plan.progress, self.state)
            logger.info(f"Resuming at step {steps.start} of {steps.stop}.")
        if not steps:
            run.write_files(self.state)
            return run.result(self.state)
        each, kind = config.batch_size // mesh.size, mesh.devices[0].device_kind
        logger.info(
            f"{steps.stop} steps of {config.batch_size} crops on {mesh.size} × {kind}, "
            f"{micro_batch_size(each, config.micro_batch_size)} at a time on each."
        )
        reserved = self._validation_bytes
        traced = self._step.trace(self.state, self._batch_shapes)
        self.train_step = traced.lower().compile()
        _require_room(step_bytes := bytes_needed(self.train_step), mesh)
        self.recent = RecentSteps(
            config.batch_size, flops(traced.jaxpr.jaxpr), config.precision, mesh.local_devices
        )
        if plan.variables is not None:
            self.validate_start()
        self.stop.raise_signal()
        feed = open_inputs(plan.source, config, steps, mesh, reserved + step_bytes, self.stop.raise_signal)
        with closing(feed):
            self.advance(steps, feed, profile)
        return run.result(self.state)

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
        if scores := self.validate(self.state):
            self._require_finite(step, scores)
            with together():
                self.run.report(step, scores)
        self.run.show(self.state, (self._held_out or self._sample)["image"][0])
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
