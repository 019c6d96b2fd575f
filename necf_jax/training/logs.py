"""Metrics to the terminal, JSON Lines and TensorBoard."""

import json
import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
from tensorboardX import SummaryWriter
from tensorboardX.summary import hparams

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.runtime.flops import GIB, peak_flops
from necf_jax.storage import Place, atomic_write, is_remote
from necf_jax.training.config import flatten
from necf_jax.training.objective import LOSS_TERMS

logger = get_logger(__name__)

Callback = Callable[[int, dict[str, float]], object]

METRICS, TENSORBOARD = "metrics.jsonl", "tensorboard"
UPLOAD_SECONDS = 30.0
COLLAPSED_DISTANCE = 0.1  # Unrelated residuals are √2 apart. At this distance their NCC is 0.995.
TERMINAL_FORMATS = {  # Of the metrics that are printed after the losses.
    "positive_distance": "d+ {:.3f}",
    "negative_distance": "d- {:.3f}",
    "active_triplets": "active {:.0%}",
    "learning_rate": "rate {:.2g}",
    "photos_per_second": "{:.1f} photos/s",
    "step_seconds": "{:.3f} s a step",
    "utilisation": "{:.1%} of peak",
    "device_memory_gib": "{:.2f} GiB",
    "input_wait_seconds": "input wait {:.3f} s",
    "validation_loss": "validation loss {:.4f}",
    "validation_auc": "AUC {:.4f}",
    "validation_eer": "EER {:.2%}",
    "validation_separation": "separation {:.2f}",
}


@dataclass
class RecentSteps:
    """Means over the steps since the last report, and the last step's learning rate."""

    batch_size: int
    flops: int  # Of a step, on each device.
    precision: str
    devices: Sequence[jax.Device]  # This host's.

    def __post_init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.steps: list[Mapping[str, float]] = []
        self.started = time.perf_counter()

    def means(self) -> dict[str, float]:
        count = len(self.steps)
        means = {key: math.fsum(step[key] for step in self.steps) / count for key in self.steps[0]}
        means |= {key: value for key, value in self.steps[-1].items() if key == "learning_rate"}
        seconds = (time.perf_counter() - self.started) / count
        means |= {"photos_per_second": self.batch_size / seconds, "step_seconds": seconds}
        if peak := peak_flops(self.devices[0], self.precision):
            means["utilisation"] = self.flops / seconds / peak
        if used := max((device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in self.devices):
            means["device_memory_gib"] = used / GIB
        return means


class MetricsLog:
    """Appends to a run's logs. What a killed run wrote after its last checkpoint is dropped first."""

    def __init__(
        self, folder: Place, resumed_step: int, num_steps: int, callback: Callback | None = None
    ) -> None:
        self.num_steps, self.callback, self.collapsed = num_steps, callback, False
        stored = folder / METRICS
        lines = stored.read_bytes().splitlines(keepends=True) if stored.exists() else []
        self.local = UploadedFolder(folder)
        self.path = self.local.folder / METRICS
        with atomic_write(self.path) as file:
            file.writelines(line for line in lines if resumed_step and step_of(line) <= resumed_step)
        # TensorBoard reads event files in the order of their names, whose time stamps count whole seconds.
        self.board = SummaryWriter(
            str(self.local.folder.absolute() / TENSORBOARD),
            purge_step=resumed_step and resumed_step + 1,
            filename_suffix=f".{time.time_ns()}",
            flush_secs=10,
        )

    def write(self, step: int, metrics: Mapping[str, float]) -> None:
        finite = {key: value for key, value in metrics.items() if math.isfinite(value)}
        with self.path.open("a") as file:
            file.write(json.dumps({"step": step, **finite}) + "\n")
        for key, value in finite.items():
            self.board.add_scalar(key, value, step)
        logger.info(f"step {step}/{self.num_steps}  {_terminal_line(metrics)}")
        self._watch_collapse(metrics.get("negative_distance", math.inf))
        if self.callback:
            self.callback(step, finite)

    def write_config(self, config: Mapping[str, Any]) -> None:
        """As hyperparameters, in the run's own event file, where TensorBoard finds its metrics too."""
        values = {
            key: value if isinstance(value, int | float | str) else json.dumps(value)
            for key, value in flatten(config).items()
        }
        _, start, _ = hparams(values, {})
        self.board.file_writer.add_summary(start)

    def write_picture(self, step: int, fingerprint: np.ndarray) -> None:
        """A fingerprint to ±3 deviations, and its power to ±20 dB with frequency 0 in the centre."""
        standard = (fingerprint - fingerprint.mean()) / (fingerprint.std() + 1e-30)
        power = np.abs(np.fft.fftshift(np.fft.fft2(standard, norm="ortho"))) ** 2
        for name, values in {"fingerprint": standard / 6, "spectrum": np.log10(power + 1e-9) / 4}.items():
            grey = np.rint(255 * np.nan_to_num(values + 0.5).clip(0, 1)).astype(np.uint8)
            self.board.add_image(name, grey, step, dataformats="HW")

    def flush(self) -> None:
        self.board.flush()
        self.local.upload()

    def close(self) -> None:
        self.board.close()
        self.local.close()

    def _watch_collapse(self, distance: float) -> None:
        was, self.collapsed = self.collapsed, distance < COLLAPSED_DISTANCE
        if self.collapsed and not was:
            logger.warning(
                f"the residuals have collapsed: the nearest negative is {distance:.3f} away, so different "
                "cameras get the same residual. If that lasts, lower optimizer.learning_rate or "
                "loss.triplet, or start from a trained model with `config.init`."
            )


def _terminal_line(metrics: Mapping[str, float]) -> str:
    parts = [f"loss {metrics['loss']:.4f}"] if "loss" in metrics else []
    for name, term in LOSS_TERMS.items():
        if (key := f"{name}_loss") in metrics:
            parts.append(term.terminal_format.format(name=name, value=metrics[key]))
    others = [key.removesuffix("_loss") for key in metrics if key.endswith("_loss")]  # The user's own.
    parts += [
        f"{name} {metrics[f'{name}_loss']:.4f}" for name in others if name not in (*LOSS_TERMS, "validation")
    ]
    parts += [form.format(metrics[key]) for key, form in TERMINAL_FORMATS.items() if key in metrics]
    return "  ".join(parts)


def step_of(line: bytes) -> float:
    """The step that a line reports. A line cut short by a kill counts as later than all."""
    try:
        return float(json.loads(line)["step"]) if line.endswith(b"\n") else math.inf
    except (ValueError, KeyError, TypeError):
        return math.inf


class UploadedFolder:
    """A local `folder` for files that grow, such as logs, which belong in `place`.

    On a disk the two are the same. In a bucket an object can only be written whole, so `folder` is then a
    temporary one, whose changed files are uploaded every `UPLOAD_SECONDS` in the background.
    """

    def __init__(self, place: Place) -> None:
        self.place, self.temporary = place, TemporaryDirectory(prefix="necf-") if is_remote(place) else None
        self.folder = Path(self.temporary.name if self.temporary else place)
        self.sent: dict[Path, int] = {}  # Each file's size at its last upload.
        self.lock, self.closed = threading.Lock(), threading.Event()
        if self.temporary:
            threading.Thread(target=self._keep_uploading, name="necf-upload", daemon=True).start()

    def upload(self) -> None:
        if not is_remote(self.place):
            return
        with self.lock:
            for path in sorted(self.folder.rglob("*")):
                with suppress(FileNotFoundError):  # It had a temporary name.
                    if path.is_file() and self.sent.get(path) != (size := path.stat().st_size):
                        (self.place / path.relative_to(self.folder)).upload(path)
                        self.sent[path] = size

    def close(self) -> None:
        self.closed.set()
        try:
            self.upload()
        finally:
            if self.temporary:
                self.temporary.cleanup()

    def _keep_uploading(self) -> None:
        while not self.closed.wait(UPLOAD_SECONDS):
            with suppress(InputError, OSError):  # If the cause lasts, the next checkpoint reports it.
                self.upload()
