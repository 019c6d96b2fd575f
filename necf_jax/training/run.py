"""The run folder: its record, logs, checkpoints and model files."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from necf_jax.models.model import Model
from necf_jax.models.model_file import RUN_MODEL, save_model
from necf_jax.runtime.hosts import is_primary, together
from necf_jax.storage import Place, sole_writer
from necf_jax.training.checkpoints import Checkpoints, remove_unfinished
from necf_jax.training.logs import Callback, MetricsLog
from necf_jax.training.plan import CHECKPOINTS, RUN, Plan
from necf_jax.training.step import TrainState

BEST_MODEL = "best.safetensors"


@dataclass(frozen=True)
class Run:
    """Every host calls each method. The first host alone writes."""

    folder: Place
    plan: Plan
    checkpoints: Checkpoints
    log: MetricsLog | None

    def report(self, step: int, metrics: Mapping[str, float]) -> None:
        if self.log:
            self.log.write(step, metrics)

    def save(self, step: int, state: TrainState, validation: Mapping[str, float]) -> None:
        """The logs and the model files come first, so that a whole checkpoint implies them."""
        progress = self.plan.progress
        progress.step = step
        score = [validation[key] for key in ("validation_eer", "validation_loss") if key in validation]
        if score and (progress.best_score is None or score < progress.best_score):
            progress.best_step, progress.best_score = step, score
        self.write_files(state)
        with together():
            if is_primary():
                self.checkpoints.save(state, progress)

    def write_files(self, state: TrainState) -> None:
        progress = self.plan.progress
        with together():
            if self.log:
                self.log.flush()
                for name in (RUN_MODEL, BEST_MODEL) if progress.best_step == progress.step else (RUN_MODEL,):
                    save_model(self.model(state), self.folder / name)

    def model(self, state: TrainState) -> Model:
        progress = self.plan.progress
        # A model file gets passed on, so it names no folder of the machine that trained it.
        config: dict[str, Any] = progress.config | {"init": Path(progress.config["init"]).name}
        config["simulation"] = config["simulation"] | {"scenes": Path(config["simulation"]["scenes"]).name}
        notes = {"source": "necf train", "step": progress.step, "data": progress.data, "config": config}
        return Model(self.plan.network, jax.device_get(state.variables), notes)


@contextmanager
def open_run(folder: Place, plan: Plan, callback: Callback | None = None) -> Iterator[Run]:
    """Claim the folder. Leaving the block waits until the last checkpoint is whole."""
    with ExitStack() as stack:
        log = None
        with together():
            if is_primary():
                RUN.claim(folder)
                stack.enter_context(sole_writer(folder))
                RUN.write(folder, {"config": plan.progress.config})
                (folder / CHECKPOINTS).mkdir(exist_ok=True)
                remove_unfinished(folder / CHECKPOINTS)
                log = MetricsLog(folder, plan.progress.step, plan.source.num_steps, callback)
                stack.enter_context(closing(log))
        with together():
            checkpoints = Checkpoints(folder / CHECKPOINTS, plan.config.keep_checkpoints)
            stack.enter_context(closing(checkpoints))
        yield Run(folder, plan, checkpoints, log)
        with together():
            stack.close()
