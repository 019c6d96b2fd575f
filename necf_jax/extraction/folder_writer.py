"""Writing a fingerprint folder so that the same command resumes it.

A fingerprint in the journal is reused while its photos are unchanged and its checksum holds, so nothing has
to be forced to the disk. Every host writes the arrays that it makes, and the first writes the rest.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import jax

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor, keep_model
from necf_jax.extraction.folder import (
    FINGERPRINTS,
    INDEX,
    OUR_ARRAYS,
    FolderStore,
    Journal,
    Line,
    save_array,
)
from necf_jax.extraction.programs import Finished, Finishing, rows_of
from necf_jax.extraction.stored_arrays import checksum, read_checked
from necf_jax.extraction.stores import COLUMNS, STORAGES, FingerprintStore, Index, Sample, further_columns
from necf_jax.log import get_logger
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.sharding import AnyArray
from necf_jax.photos.entries import Entry, Origin, photo_version
from necf_jax.photos.tags import read_tags
from necf_jax.runtime.hosts import gather, is_primary, not_shared, on_first_host, together
from necf_jax.storage import Place, require_same
from necf_jax.storage.tables import write_table

logger = get_logger(__name__)

PhotoGroup = tuple[Entry, ...]
"""The photos of one fingerprint."""


@dataclass(frozen=True)
class Layout:
    """The settings, apart from the extractor's, that decide what a folder's arrays hold."""

    storage: str = "float32"
    bursts: bool = False
    blocks: BlockFilter | None = None

    def __post_init__(self) -> None:
        if self.storage not in STORAGES:
            raise InputError(f"storage {self.storage!r}: unknown. Choose from {', '.join(STORAGES)}.")


class Label(NamedTuple):
    """What is known of the photos that went into a fingerprint."""

    group: PhotoGroup
    method: str
    shape: tuple[int, ...]
    digests: tuple[str, ...]
    complete: bool
    """False if a photo could not be read, which the next run tries again."""
    is_tall: bool = False
    traits: str = ""


class Estimate(NamedTuple):
    """A fingerprint before post-processing, and its luminance, as rows on a device or on the host."""

    label: Label
    values: AnyArray
    cells: AnyArray | None


def file_name(group: PhotoGroup) -> str:
    """Readable, and different for equal names in different folders."""
    paths = b"\0".join(os.fsencode(str(entry.path.absolute())) for entry in group)
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", group[0].path.stem)[:40]
    return f"{stem}-{hashlib.sha256(paths).hexdigest()[:16]}"


def recipe_key(extractor: Extractor, layout: Layout) -> str:
    """To name a job's own folder by how it is made, so that a run with other settings leaves it as it is."""
    record = extractor.record()
    identity = json.dumps([record["digest"], record["settings"], asdict(layout)])
    return hashlib.sha256(identity.encode()).hexdigest()[:12]


class FolderWriter:
    """Fills `folder` with one fingerprint for each of `groups`. Every host has one, from `opened`."""

    def __init__(
        self, folder: Place, extractor: Extractor, layout: Layout, groups: Sequence[PhotoGroup]
    ) -> None:
        self.folder, self.extractor, self.layout, self.groups = folder, extractor, layout, groups
        self.finishing = Finishing(
            extractor.settings.postprocess, extractor.estimates_k, layout.storage, layout.blocks
        )
        self._journal = Journal(folder)
        self._earlier = self._journal.read()
        if FINGERPRINTS.is_in(folder) and (self._earlier or any(folder.glob(OUR_ARRAYS))):
            record, asked = FINGERPRINTS.read(folder), asdict(layout)
            self.extractor = extractor.continuing(record.get("extractor", {}))
            self.extractor.require_same(record.get("extractor", {}), folder)
            require_same(folder, {name: record.get(name) for name in asked}, asked)
        self._states = {file_name(group): [photo_version(entry.path) for entry in group] for group in groups}
        self._reused: dict[str, Line] = {}
        self._written: dict[str, Line] = {}

    @classmethod
    @contextmanager
    def opened(cls, folder: Place, *arguments: Any) -> Iterator[Self]:
        """The one writer of a folder that is new, empty or an earlier run's."""
        with ExitStack() as stack:
            on_first_host(stack.enter_context, FINGERPRINTS.claimed(folder))
            with together():
                writer = cls(folder, *arguments)
            on_first_host(writer._begin)
            with together():
                if not is_primary() and not FINGERPRINTS.is_in(folder):
                    raise not_shared(folder)
            yield writer

    def is_current(self, group: PhotoGroup) -> bool:
        """Whether an earlier run's fingerprint of these photos is still good."""
        name = file_name(group)
        line = self._earlier.get(name)
        if line is None or line["state"] != self._states[name]:
            return False
        try:
            read_checked(self.folder / f"{name}.npy", line["made"]["checksum"])
            read_checked(self.folder / f"{name}.cells", line["made"]["luminance_checksum"])
        except InputError:
            return False
        return True

    def reuse(self, group: PhotoGroup) -> None:
        name = file_name(group)
        self._reused[name] = self._earlier[name]

    def expect(self, count: int) -> None:
        """Every host calls this first, with the largest number of estimates that it may write."""

    def write(self, estimates: Sequence[Estimate]) -> None:
        """Finish and keep estimates of one size, one a device at most. Safe to call from several threads."""
        batch = self.extractor.runner.finish([(one.values, one.cells) for one in estimates], self.finishing)
        self._keep([one.label for one in estimates], batch)

    def close(self, faults: Mapping[Origin, str]) -> FingerprintStore:
        """Write the index, in the order of the groups, and mark the folder complete."""
        lines = self._reused | {name: line for own in gather(self._written) for name, line in own.items()}
        index = self._index({name: line["made"] for name, line in lines.items()}, faults)
        on_first_host(self._complete, index, self._earlier | lines)
        if unlisted := len(self._earlier.keys() - self._states.keys()):
            logger.info(
                "%s: %d earlier fingerprints are no longer listed; their files stay.", self.folder, unlisted
            )
        return FolderStore(index)

    def _begin(self) -> None:
        self._write_record(complete=False, skipped=[])
        self._journal.join_lines(self._earlier.values())

    def _complete(self, index: Index, lines: Mapping[str, Line]) -> None:
        self._journal.finish(lines.values())
        keep_model(self.extractor, self.folder)
        further = {name: None for sample in index.samples for name, _ in sample.columns}
        rows = [vars(sample) | dict(sample.columns) for sample in index.samples]
        write_table(self.folder / INDEX, (*COLUMNS, *further), rows)
        (self.folder / INDEX).chmod(0o600)
        self._write_record(complete=True, skipped=index.skipped, count=len(index.samples))

    def _keep(self, labels: Sequence[Label], batch: Finished) -> None:
        for label, row in zip(labels, jax.device_get(rows_of(batch, len(labels))), strict=True):
            self._check(label, row.finite[0], row.empty[0])
            name, cells = file_name(label.group), row.cells[0]
            save_array(self.folder, f"{name}.npy", row.values[0])
            save_array(self.folder, f"{name}.cells", cells)
            made = self._described(label) | {
                "checksum": int(row.checksum[0]),
                "luminance": f"{name}.cells",
                "luminance_checksum": int(checksum(cells)),
            }
            line = {"name": name, "state": self._states[name] if label.complete else None, "made": made}
            self._journal.add(line)
            self._written[name] = line

    def _check(self, label: Label, finite: bool, empty: bool) -> None:
        self.extractor.require_finite(finite)
        if empty:
            path = label.group[0].path
            logger.warning("%s: is constant, black or saturated, and matches no camera.", path)

    def _described(self, label: Label) -> dict[str, Any]:
        return {
            "fingerprint": f"{file_name(label.group)}.npy",
            "method": label.method,
            "width": self.finishing.shape(label.shape)[1],
            "digests": " ".join(label.digests),
            "portrait": int(label.is_tall),
            "traits": label.traits,
        }

    def _index(self, made: Mapping[str, dict[str, Any]], faults: Mapping[Origin, str]) -> Index:
        samples, models = [], _camera_models(self.groups, faults)
        for group in self.groups:
            if cells := made.get(file_name(group)):
                first = next((entry for entry in group if entry.path not in faults), group[0])
                cells = cells | {"burst": first.burst or "", "camera_model": models.get(first.camera, "")}
                cells |= {"flat": int(first.flat), "columns": further_columns(first.columns)}
                samples.append(Sample(str(first.path.absolute()), first.camera or "", **cells))
        paths = dict.fromkeys(entry.path for group in self.groups for entry in group)
        skipped = [{"path": str(path.absolute()), "reason": faults[path]} for path in paths if path in faults]
        record = self.extractor.record()
        return Index(self.folder, samples, record, **vars(self.layout), skipped=skipped)

    def _write_record(self, *, complete: bool, skipped: list[dict[str, str]], count: int = 0) -> None:
        made = {"extractor": self.extractor.record(), **asdict(self.layout)}
        FINGERPRINTS.write(self.folder, {**made, "complete": complete, "count": count, "skipped": skipped})


def _camera_models(groups: Sequence[PhotoGroup], faults: Mapping[Origin, str]) -> dict[str | None, str]:
    """Each camera's model, by the manifest or else by the metadata of its first photo."""
    entries = [entry for group in groups for entry in group if entry.camera and entry.path not in faults]
    models = {entry.camera: entry.camera_model for entry in entries if entry.camera_model}
    for entry in entries:
        if entry.camera not in models:
            models[entry.camera] = read_tags(entry.path).model
    return models
