"""Asynchronous Orbax checkpoints of the state and of where the run stood, and choosing the best one.

A checkpoint is written in place, and counts once its commit file is there. No folder is renamed, since a
bucket, mounted or not, cannot do that atomically.

Every host holds the whole state, so the first one writes it alone, and each reads it for itself. Orbax then
waits for no other host, which it would do for ten minutes after a write had failed on one.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from necf_jax.errors import InputError
from necf_jax.models.checkpoint_file import PROGRESS, STORED, checksum, is_committed, orbax_options, summary
from necf_jax.storage import Place, remove_tree
from necf_jax.storage.records import NewerFormatError
from necf_jax.training.step import TrainState

# Release 0.1.0 wrote under this suffix, added the commit file, and then renamed the folder.
OLD_TEMPORARY_SUFFIX = ".orbax-checkpoint-tmp"

Scores = Mapping[str, float]


@dataclass
class Progress:
    """All that a checkpoint holds beside arrays."""

    config: dict[str, Any]
    network: dict[str, Any]
    data: str  # The source's digest.
    step: int = 0  # Steps done. A batch is a function of its step, so this is the position in the data too.
    best_step: int | None = None
    best_score: list[float] | None = None  # Compared in order; lower is better.
    start_scores: dict[str, float] | None = None  # The validation of the weights that are fine-tuned.
    behind: bool = False  # Whether this step's weights validate no better than `start_scores`.
    arrays: int | None = None  # The state's checksum. Orbax keeps none of its values.
    origin: dict[str, Any] | None = None  # The shipped config that the run began with: its name and values.
    optimizer: str | None = None  # Of the user's own optimiser: the classes of its state.


def latest_progress(folder: Place) -> Progress | None:
    """The progress of the newest committed checkpoint, if there is one. This changes nothing on disk."""
    steps = [int(path.name) for path in _step_folders(folder) if _is_committed(path)]
    if not steps:
        return None
    newest = folder / str(max(steps))
    try:
        record = PROGRESS.read(newest / "progress")
        progress = Progress(**{one.name: record[one.name] for one in fields(Progress) if one.name in record})
    except NewerFormatError:
        raise
    except InputError as error:
        raise _damaged(newest, "its progress record cannot be read") from error
    if progress.step != max(steps):
        raise _damaged(newest, f"it says that it is step {progress.step}")
    return progress


def remove_unfinished(folder: Place) -> None:
    """Remove uncommitted checkpoints. Orbax's own clean-up would also remove unrelated folders."""
    for path in _step_folders(folder):
        if not _is_committed(path):
            remove_tree(path)


def _step_folders(folder: Place) -> list[Place]:
    inside: list[Place] = list(folder.iterdir()) if folder.is_dir() else []
    return [path for path in inside if path.name.partition(OLD_TEMPORARY_SUFFIX)[0].isdecimal()]


def _is_committed(checkpoint: Place) -> bool:
    return checkpoint.name.isdecimal() and is_committed(checkpoint)


class Checkpoints:
    """Keeps the newest few and the best. Each appears whole or not at all."""

    def __init__(self, folder: Place, keep: int) -> None:
        self.folder, self.keep = folder, keep
        self.best_step: int | None = None
        in_place = ocp.options.AtomicityOptions(ocp.options.AtomicityMode.COMMIT_FILE)
        options = ocp.CheckpointManagerOptions(
            preservation_policy=self,
            atomicity_options=in_place,
            multiprocessing_options=orbax_options(),
            create=False,
        )
        self.manager = ocp.CheckpointManager(str(folder.absolute()), options=options)

    def should_preserve(self, checkpoints: Sequence[Any], *, context: Any) -> list[bool]:
        """Orbax asks this, as its preservation policy."""
        kept = {self.best_step, *sorted(checkpoint.step for checkpoint in checkpoints)[-self.keep :]}
        return [checkpoint.step in kept for checkpoint in checkpoints]

    def save(self, state: TrainState, progress: Progress) -> None:
        """Returns once the arrays are copied; they are written while training goes on."""
        self.best_step = progress.best_step
        arrays = _arrays(state)
        record = PROGRESS.record(asdict(progress) | {"arrays": _checksum(arrays)})
        items = ocp.args.Composite(state=ocp.args.StandardSave(arrays), progress=ocp.args.JsonSave(record))
        with self._writing():
            self.manager.save(progress.step, args=items, force=True)

    def restore(self, progress: Progress, like: TrainState) -> TrainState:
        """The state, laid out as `like` is, whichever devices saved it."""
        step, target = progress.step, ocp.args.StandardRestore(_arrays(like))
        try:
            saved = self.manager.restore(step, args=ocp.args.Composite(state=target))["state"]
        except Exception as error:  # Orbax and TensorStore raise plain Exceptions for unreadable files.
            raise _damaged(self.folder / str(step), summary(error)) from error
        if progress.arrays not in (None, _checksum(saved)):
            raise _damaged(self.folder / str(step), "its arrays fail their checksum")

        def on_devices(array: np.ndarray, leaf: jax.Array) -> jax.Array:
            placed = jax.make_array_from_process_local_data(leaf.sharding, array)
            return (
                jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else placed
            )

        return jax.tree.map(on_devices, TrainState(**saved, step=np.array(step, np.int32)), like)

    def close(self) -> None:
        """Wait for the last save."""
        with self._writing():
            self.manager.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A write that failed in the background, as on a full disk, is raised by the next call."""
        try:
            yield
        except Exception as error:
            if "coordination_service" in str(error):  # Process 0 is lost, and the disk is not at fault.
                raise RuntimeError(str(error)) from error
            raise InputError(
                f"{self.folder}: a checkpoint could not be written ({summary(error)}). The earlier ones are "
                "kept. Free some space, or mend the cause, and run the same command again."
            ) from error


def _arrays(state: TrainState) -> dict[str, Any]:
    """What is stored of a state. The step is in its progress, and an optimiser's random keys become words."""
    trees = {name: tree for name in STORED if (tree := getattr(state, name)) is not None}
    return jax.device_get(jax.tree.map(lambda a: jax.random.key_data(a) if _is_key(a) else a, trees))


def _is_key(array: jax.Array) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _checksum(trees: Mapping[str, Any]) -> int:
    return checksum(jax.tree.leaves([trees.get(name) for name in STORED]))


def _damaged(checkpoint: Place, cause: str) -> InputError:
    return InputError(
        f"{checkpoint}: damaged checkpoint ({cause}). Remove that folder to resume from the one before."
    )


def record_start(progress: Progress, scores: Scores) -> None:
    """The weights that are to be fine-tuned are the best until a checkpoint beats them."""
    progress.start_scores, progress.behind = dict(scores), False
    progress.best_step, progress.best_score = 0, _rank(scores)


def record_validation(progress: Progress, scores: Scores) -> None:
    """Update `best_step`, `best_score` and `behind` with a checkpoint's validation.

    A stopped run's checkpoint has no scores. It is then behind if the last validated weights were, or if
    nothing has beaten the start yet.
    """
    if not scores:
        progress.behind = progress.behind or (progress.start_scores is not None and progress.best_step == 0)
        return
    progress.behind = progress.start_scores is not None and not beats(scores, progress.start_scores)
    is_first = progress.best_score is None or progress.best_step == 0
    if not progress.behind and (is_first or _rank(scores) < (progress.best_score or [])):
        progress.best_step, progress.best_score = progress.step, _rank(scores)


def beats(scores: Scores, start: Scores) -> bool:
    """Whether fine-tuning has improved on its start.

    The EER of a few crops is coarse, and often 0, so the separation has to rise too.
    """
    if "validation_eer" not in start:
        return scores["validation_loss"] < start["validation_loss"]
    return (
        scores["validation_eer"] <= start["validation_eer"]
        and scores["validation_separation"] > start["validation_separation"]
    )


def _rank(scores: Scores) -> list[float]:
    return [scores[key] for key in ("validation_eer", "validation_loss") if key in scores]
