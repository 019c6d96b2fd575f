"""The run folder: its record, logs, checkpoints and model files."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import numpy as np

from necf_jax.dataset.format import from_codes
from necf_jax.log import get_logger
from necf_jax.model_names import MODEL_FILE
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model, save_model
from necf_jax.runtime.hosts import on_first_host, together
from necf_jax.storage import Place
from necf_jax.training.checkpoints import Checkpoints, record_start, record_validation, remove_unfinished
from necf_jax.training.logs import Callback, MetricsLog
from necf_jax.training.plan import CHECKPOINTS, RUN, TrainingPlan
from necf_jax.training.step import TrainState

logger = get_logger(__name__)

BEST_MODEL, LAST_MODEL = "best.safetensors", "last.safetensors"


@dataclass(frozen=True)
class Run:
    """Every host calls each method. The first host alone writes."""

    folder: Place
    plan: TrainingPlan
    checkpoints: Checkpoints
    log: MetricsLog | None

    def report(self, step: int, metrics: Mapping[str, float]) -> None:
        if self.log:
            self.log.write(step, metrics)

    def show(self, state: TrainState, crop: np.ndarray) -> None:
        """Give TensorBoard the fingerprint of one crop."""
        with together():
            if self.log:
                model = self.plan.model(state)
                fingerprint = model.fingerprints(model.variables, from_codes(crop)[None])[0]
                self.log.write_picture(int(state.step), np.asarray(fingerprint))

    def start_from(self, state: TrainState, validation: Mapping[str, float]) -> None:
        """Keep the weights that are to be fine-tuned, as the model to beat."""
        record_start(self.plan.progress, validation)
        self.write_files(state)

    def save(self, step: int, state: TrainState, validation: Mapping[str, float]) -> None:
        """The logs and the model files come first, so that a committed checkpoint implies them."""
        progress = self.plan.progress
        progress.step = step
        record_validation(progress, validation)
        self.write_files(state)
        on_first_host(self.checkpoints.save, state, progress)

    def write_files(self, state: TrainState) -> None:
        progress = self.plan.progress
        with together():
            if self.log:
                self.log.flush()
                latest = self.plan.model(state)
                if progress.best_step == progress.step:
                    save_model(latest, self.folder / BEST_MODEL)
                if progress.start_scores is not None:
                    save_model(latest, self.folder / LAST_MODEL)
                save_model(self._chosen_model(latest), self.folder / MODEL_FILE)

    def result(self, state: TrainState) -> Model:
        """The run's model, and a warning if that is not its last."""
        progress = self.plan.progress
        if progress.behind:
            kept = f"the best, of step {progress.best_step}" if progress.best_step else "the start, unchanged"
            logger.warning(
                f"the last weights validate no better than those that fine-tuning began with, so the model "
                f"is {kept}. The last are in {LAST_MODEL}. To gain more, use the finetune config, a lower "
                "optimizer.learning_rate or more photos."
            )
        with together():
            return self._chosen_model(self.plan.model(state))

    def _chosen_model(self, latest: Model) -> Model:
        """The latest weights, or the best if fine-tuning has left the latest no better than its start."""
        return load_model(self.folder / BEST_MODEL) if self.plan.progress.behind else latest


@contextmanager
def open_run(folder: Place, plan: TrainingPlan, callback: Callback | None = None) -> Iterator[Run]:
    """Claim the folder. Leaving the block waits until the last checkpoint is whole."""
    with ExitStack() as stack:

        def start() -> MetricsLog:
            stack.enter_context(RUN.claimed(folder))
            RUN.write(folder, {"config": plan.progress.config})
            (folder / CHECKPOINTS).mkdir(exist_ok=True)
            remove_unfinished(folder / CHECKPOINTS)
            log = MetricsLog(folder, plan.progress.step, plan.source.num_steps, callback)
            stack.enter_context(closing(log)).write_config(plan.progress.config)
            return log

        log = on_first_host(start)
        with together():
            checkpoints = Checkpoints(folder / CHECKPOINTS, plan.config.keep_checkpoints)
            stack.enter_context(closing(checkpoints))
        yield Run(folder, plan, checkpoints, log)
        with together():
            stack.close()
