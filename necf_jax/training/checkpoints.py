"""Asynchronous Orbax checkpoints: the state, and where the run stood."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from necf_jax.errors import InputError
from necf_jax.storage import Format
from necf_jax.storage.records import NewerFormatError
from necf_jax.training.step import TrainState

PROGRESS = Format("checkpoint", "metadata")


@dataclass
class Progress:
    """All that a checkpoint holds beside arrays."""

    config: dict[str, Any]
    network: dict[str, Any]
    data: str  # The source's digest.
    step: int = 0  # Steps done. A batch is a function of its step, so this is the position in the data too.
    best_step: int | None = None
    best_score: list[float] | None = None  # Compared in order; lower is better.


def latest_progress(folder: Path) -> Progress | None:
    """What the newest whole checkpoint says, if there is one. This changes nothing on disk."""
    steps = ocp.utils.checkpoint_steps(folder.absolute()) if folder.is_dir() else []
    if not steps:
        return None
    newest = folder / str(max(steps))
    try:
        record = PROGRESS.read(newest / "progress")
        progress = Progress(**{field.name: record[field.name] for field in fields(Progress)})
    except NewerFormatError:
        raise
    except (InputError, KeyError) as error:
        raise _damaged(newest, "its progress record cannot be read") from error
    if progress.step != max(steps):
        raise _damaged(newest, f"it says that it is step {progress.step}")
    return progress


class Checkpoints:
    """Keeps the newest few and the best. Each appears whole or not at all."""

    def __init__(self, folder: Path, keep: int) -> None:
        self.folder, self.keep = folder, keep
        self.best_step: int | None = None
        options = ocp.CheckpointManagerOptions(preservation_policy=self, cleanup_tmp_directories=True)
        self.manager = ocp.CheckpointManager(folder.absolute(), options=options)

    def should_preserve(self, checkpoints: Sequence[Any], *, context: Any) -> list[bool]:
        """Orbax asks this, as its preservation policy."""
        kept = {self.best_step, *sorted(checkpoint.step for checkpoint in checkpoints)[-self.keep :]}
        return [checkpoint.step in kept for checkpoint in checkpoints]

    def save(self, state: TrainState, progress: Progress) -> None:
        """Returns once the arrays are copied; they are written while training goes on."""
        self.best_step = progress.best_step
        record = PROGRESS.record(asdict(progress))
        items = ocp.args.Composite(state=ocp.args.StandardSave(state), progress=ocp.args.JsonSave(record))
        with self._writing():
            self.manager.save(progress.step, args=items, force=True)

    def restore(self, step: int, like: TrainState) -> TrainState:
        """The state, laid out as `like` is, whichever devices saved it."""
        target = ocp.args.StandardRestore(jax.tree.map(ocp.utils.to_shape_dtype_struct, like))
        try:
            return self.manager.restore(step, args=ocp.args.Composite(state=target))["state"]
        except Exception as error:  # Orbax and TensorStore raise plain Exceptions for unreadable files.
            raise _damaged(self.folder / str(step), _summary(error)) from error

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
            raise InputError(
                f"{self.folder}: a checkpoint could not be written ({_summary(error)}). The earlier ones are "
                "kept. Free some space, or mend the cause, and run the same command again."
            ) from error


def _summary(error: Exception) -> str:
    return " ".join(str(error).partition(" [")[0].split())[:300]


def _damaged(checkpoint: Path, cause: str) -> InputError:
    return InputError(
        f"{checkpoint}: damaged checkpoint ({cause}). Remove that folder to resume from the one before."
    )
