"""The report's folder: writing it so that it never describes a mixture of two runs, and loading it."""

import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float32

from necf_jax.errors import InputError
from necf_jax.evaluation.protocol import Pairs
from necf_jax.extraction.folder import WORK, claim_with_work, clear_work
from necf_jax.extraction.stored_arrays import checksum
from necf_jax.photos.entries import SHOT_ID
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write
from necf_jax.storage.arrays import read_npy, write_npy
from necf_jax.storage.tables import read_table, write_table

MARKER, METRICS = Format("report", ".necf-report.json"), Format("report", "metrics.json")
PAGE = "report.html"
RESULT_FILE = re.compile(r"ncc(-[\w.-]+)?\.npy|samples(-registered)?\.csv")
SAMPLE_COLUMNS = ("path", "camera", "role", SHOT_ID, "camera_model", "flat")

Table = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Result:
    """One row of a report, with its scores. The files are read when they are first needed."""

    figures: dict[str, Any] = field(repr=False)
    """Its entry in `results` of metrics.json."""
    _folder: Place
    _every_entry: bool = field(repr=False)

    @cached_property
    def matrix(self) -> Float32[np.ndarray, "references queries"]:
        """The scores, with a row for each of `references` and a column for each of `queries`."""
        matrix = read_npy(path := self._file("matrix"))
        expected = self.figures.get("matrix_checksum")
        if matrix.dtype != np.float32 or (expected is not None and expected != checksum(matrix)):
            raise METRICS.damaged(path, f"it is not the matrix that {METRICS.name} describes")
        return matrix

    @cached_property
    def references(self) -> Table:
        """Each column of the samples' table as an array of text, such as `references["camera"]`."""
        return self._side("references", "reference")

    @cached_property
    def queries(self) -> Table:
        """The same for the matrix's columns."""
        return self._side("queries", "query")

    @property
    def genuine(self) -> Bool[np.ndarray, "references queries"]:
        """Whether one camera took both photos."""
        return np.asarray(self.references["camera"][:, None] == self.queries["camera"])

    @property
    def counted(self) -> Bool[np.ndarray, "references queries"]:
        """Whether the pair counts. A square matrix holds each pair twice, which changes no rate."""
        return np.asarray((self.references[SHOT_ID][:, None] != self.queries[SHOT_ID]) | self._every_entry)

    def _file(self, key: str) -> Place:
        if not RESULT_FILE.fullmatch(name := str(self.figures.get(key))):
            raise InputError(
                f"{self._folder}: an earlier release did not save this {key} file. Evaluate again."
            )
        return self._folder / name

    def _side(self, name: str, role: str) -> Table:
        path = self._file("samples")
        rows = [row for row in read_table(path, SAMPLE_COLUMNS[:4]) if row["role"] in (role, "both")]
        if len(rows) != self.figures[name]:
            raise METRICS.damaged(
                path, f"it lists {len(rows)} {name}, and the matrix has {self.figures[name]}"
            )
        return {column: np.array([row[column] for row in rows]) for column in rows[0]}


@dataclass(frozen=True, eq=False)
class Report:
    """What `evaluate` wrote."""

    metrics: dict[str, Any] = field(repr=False)
    """The content of metrics.json."""
    results: list[Result]


def load_report(folder: StrPath) -> Report:
    """Open a report, with the scores and labels from which its figures can be computed again.

    >>> _ = evaluate("photos", "report", postprocess=True)
    >>> result = load_report("report").results[0]
    >>> print(necf_jax.metrics.roc(result.matrix, result.genuine, result.counted))
    Roc(auc=1, eer=0)
    """
    place = as_place(folder)
    with METRICS.reading(place) as fields:
        place = place if place.is_dir() else place.parent
        every_entry = fields["protocol"]["pairs"] == "every entry"
        results = [Result(row, place, every_entry and row["register"] == 1) for row in fields["results"]]
        return Report(METRICS.record(fields), results)


def claim(folder: Place, stack: ExitStack) -> None:
    """Be the only writer of the report's folder until `stack` closes."""
    if not MARKER.is_in(folder) and _files_of(folder):  # A copy may lack the hidden files.
        MARKER.write(folder, {})
    claim_with_work(MARKER, folder, stack)


def write_scores(work: Place, pairs: Pairs, matrix: str, samples: str | None) -> int:
    """Write the matrix, and give its checksum. `samples` names the table of its rows and its columns."""
    with atomic_write(work / matrix) as file:
        write_npy(file, scores := pairs.scores)
    if samples:
        sides = (
            {"both": pairs.queries}
            if pairs.symmetric
            else {"reference": pairs.references, "query": pairs.queries}
        )
        rows = [
            dict(sample.columns) | vars(sample) | {"role": role, SHOT_ID: shot}
            for role, side in sides.items()
            for sample, shot in zip(side.sample, side.shot.tolist(), strict=True)
        ]
        further = (name for side in sides.values() for sample in side.sample for name, _ in sample.columns)
        write_table(work / samples, list(dict.fromkeys([*SAMPLE_COLUMNS, *further])), rows)
    return int(checksum(scores))


def publish(folder: Place, metrics: dict[str, Any], page: str) -> None:
    """Replace the earlier report. `metrics.json` goes first and comes last."""
    for name in (METRICS.name, *_files_of(folder)):
        (folder / name).unlink(missing_ok=True)
    for name in _named_in(metrics):
        (folder / WORK / name).replace(folder / name)
    with atomic_write(folder / PAGE) as file:
        file.write(page.encode("utf-8", "backslashreplace"))
    METRICS.write(folder, metrics)
    clear_work(folder / WORK)


def _named_in(metrics: dict[str, Any]) -> set[str]:
    names = (str(row.get(key)) for row in metrics["results"] for key in ("matrix", "samples"))
    return set(filter(RESULT_FILE.fullmatch, names))


def _files_of(folder: Place) -> set[str]:
    """The matrices and tables of the report that is there, if any."""
    with suppress(InputError), METRICS.reading(folder) as metrics:
        return _named_in(metrics)
    return set()
