"""Writing a fingerprint folder so that the same command resumes it.

Each finished fingerprint gets a line in a journal, with the state its photos were in. It is reused while
they are unchanged and its checksum holds, so nothing has to be forced to the disk.
"""

import hashlib
import json
import logging
import os
import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import COLUMNS, FINGERPRINTS, INDEX, FingerprintFolder, Sample
from necf_jax.extraction.folder_array import STORAGES, checksum, encode, read_checked
from necf_jax.ops.blocks import CELL, BlockFilter
from necf_jax.photos.decode import camera_model
from necf_jax.photos.entries import Entry, Origin, state_of
from necf_jax.storage import atomic_write, require_same
from necf_jax.storage.files import private_opener
from necf_jax.storage.npy import write_npy
from necf_jax.storage.tables import write_table

logger = logging.getLogger(__name__)

JOURNAL = ".journal"
MADE_KEYS = {"fingerprint", "method", "width", "checksum", "luminance", "luminance_checksum", "digests"}

Group = tuple[Entry, ...]
"""The photos of one fingerprint."""


@dataclass(frozen=True)
class Layout:
    """What, beside the extractor, decides a folder's arrays."""

    storage: str = "float32"
    bursts: bool = False
    blocks: BlockFilter | None = None

    def __post_init__(self) -> None:
        if self.storage not in STORAGES:
            raise InputError(f"storage {self.storage!r}: unknown. Choose from {', '.join(STORAGES)}.")


@dataclass(frozen=True)
class Estimate:
    """A fingerprint before post-processing, and what is known of the photos that went into it."""

    values: np.ndarray
    luminance: np.ndarray
    method: str
    digests: tuple[str, ...]
    complete: bool
    """False if a photo could not be read, which the next run tries again."""


def file_name(group: Group) -> str:
    """Readable, and different for equal names in different folders."""
    paths = b"\0".join(os.fsencode(str(entry.path.absolute())) for entry in group)
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", group[0].path.stem)[:40]
    return f"{stem}-{hashlib.sha256(paths).hexdigest()[:16]}"


class FolderWriter:
    """Fills a claimed and locked `folder` with one fingerprint for each of `groups`."""

    def __init__(self, folder: Path, extractor: Extractor, layout: Layout, groups: Sequence[Group]) -> None:
        self.folder, self.extractor, self.layout, self.groups = folder, extractor, layout, groups
        self._earlier = self._read_journal()
        if self._earlier and FINGERPRINTS.is_in(folder):
            record, asked = FINGERPRINTS.read(folder), asdict(layout)
            extractor.require_same(record.get("extractor", {}), folder)
            require_same(folder, {name: record.get(name) for name in asked}, asked)
        self._write_record(complete=False, skipped=[])
        self._states = {file_name(group): [state_of(entry.path) for entry in group] for group in groups}
        self._made: dict[str, dict[str, Any]] = {}
        self._lock = threading.Lock()

    def reuse(self, group: Group) -> bool:
        """Take an earlier run's fingerprint of these photos, if it is still good."""
        name = file_name(group)
        line = self._earlier.get(name)
        if line is None or line["state"] != self._states[name]:
            return False
        try:
            read_checked(self.folder / f"{name}.npy", line["made"]["checksum"])
            read_checked(self.folder / f"{name}.cells", line["made"]["luminance_checksum"])
        except InputError:
            return False
        self._made[name] = line["made"]
        return True

    def write(self, group: Group, estimate: Estimate) -> None:
        """Post-process and store a fingerprint. Safe to call from several threads."""
        name = file_name(group)
        fingerprint, luminance = self.extractor.finish(estimate.values), estimate.luminance
        if not fingerprint.any():
            logger.warning("%s: is constant, black or saturated, and matches no camera.", group[0].path)
        if self.layout.blocks and self.layout.storage != "bits":
            fingerprint = self.layout.blocks.apply(fingerprint, self.layout.blocks.weights(luminance))
            luminance = luminance[:, : fingerprint.shape[0] // CELL, : fingerprint.shape[1] // CELL]
        made = {
            "fingerprint": f"{name}.npy",
            "method": estimate.method,
            "width": fingerprint.shape[1],
            "checksum": self._save(f"{name}.npy", encode(fingerprint, self.layout.storage)),
            "luminance": f"{name}.cells",
            "luminance_checksum": self._save(f"{name}.cells", np.ascontiguousarray(luminance)),
            "digests": " ".join(estimate.digests),
        }
        line = {"name": name, "state": self._states[name] if estimate.complete else None, "made": made}
        with self._lock, open(self.folder / JOURNAL, "a", opener=private_opener, encoding="ascii") as journal:
            journal.write("\n" + json.dumps(line))  # The break comes first, to end a line that a kill tore.
        self._made[name] = made

    def close(self, faults: Mapping[Origin, str]) -> FingerprintFolder:
        """Write the index, in the order of the groups, and mark the folder complete."""
        samples, models = [], _camera_models(self.groups, faults)
        for group in self.groups:
            if made := self._made.get(file_name(group)):
                first = next((entry for entry in group if entry.path not in faults), group[0])
                cells: dict[str, Any] = made | {
                    "burst": first.burst or "",
                    "camera_model": models.get(first.camera, ""),
                }
                path = str(first.path.absolute())
                samples.append(Sample(path, first.camera or "", flat=int(first.flat), **cells))
        paths = dict.fromkeys(entry.path for group in self.groups for entry in group)
        skipped = [{"path": str(path.absolute()), "reason": faults[path]} for path in paths if path in faults]
        write_table(self.folder / INDEX, COLUMNS, [asdict(sample) for sample in samples])
        (self.folder / INDEX).chmod(0o600)
        self._write_record(complete=True, skipped=skipped)
        if unlisted := len(self._earlier.keys() - self._states.keys()):
            logger.info(
                "%s: %d earlier fingerprints are no longer listed; their files stay.", self.folder, unlisted
            )
        layout = self.layout
        return FingerprintFolder(
            self.folder,
            samples,
            self.extractor.record(),
            layout.storage,
            layout.bursts,
            layout.blocks,
            skipped,
        )

    def _save(self, name: str, array: np.ndarray) -> int:
        with atomic_write(self.folder / name, private=True, durable=False) as file:
            write_npy(file, array)
        return checksum(array)

    def _read_journal(self) -> dict[str, dict[str, Any]]:
        path, lines = self.folder / JOURNAL, {}
        for text in path.read_bytes().splitlines() if path.exists() else []:
            try:
                line = json.loads(text)
                if line["made"].keys() == MADE_KEYS and "state" in line:
                    lines[line["name"]] = line
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                continue  # Torn or damaged: that fingerprint is made again.
        return lines

    def _write_record(self, *, complete: bool, skipped: list[dict[str, str]]) -> None:
        made = {"extractor": self.extractor.record(), **asdict(self.layout)}
        FINGERPRINTS.write(self.folder, {**made, "complete": complete, "skipped": skipped})


def _camera_models(groups: Sequence[Group], faults: Mapping[Origin, str]) -> dict[str | None, str]:
    """Each camera's model, by the manifest or else by the metadata of its first photo."""
    entries = [entry for group in groups for entry in group if entry.camera and entry.path not in faults]
    models = {entry.camera: entry.camera_model for entry in entries if entry.camera_model}
    for entry in entries:
        if entry.camera not in models:
            models[entry.camera] = camera_model(entry.path)
    return models
