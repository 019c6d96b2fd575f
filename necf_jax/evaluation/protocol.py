"""One variant's experiments: single-photo and N-photo registration, from one reading of its fingerprints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float32

from necf_jax.evaluation.checks import overlay_notes
from necf_jax.evaluation.gram import Similarity
from necf_jax.evaluation.matrix import Matrix, Stored, similarity_matrix
from necf_jax.evaluation.pairs import Labels, Pairs, label
from necf_jax.evaluation.sources import Variant, registered_photos
from necf_jax.evaluation.summary import Summary, summarise
from necf_jax.extraction.folder import INDEX, FingerprintFolder
from necf_jax.extraction.stores import repeat_warnings, shot_ids


@dataclass(frozen=True)
class Result:
    """One row of the report."""

    setup: dict[str, Any]
    summary: Summary


def _stored(folder: FingerprintFolder | None) -> list[Stored]:
    return [(folder, sample) for sample in folder.samples] if folder else []


def _placed(labels: Labels, start: int) -> Labels:
    return replace(labels, position=np.arange(start, start + len(labels), dtype=np.int32))


class Experiment:
    """The rows of its matrix are the references, then the registered cameras; the columns are the queries."""

    def __init__(self, variant: Variant, similarity: Similarity, *, every_entry: bool) -> None:
        self.variant, self.similarity, self.every_entry = variant, similarity, every_entry
        sets = [_stored(folder) for folder in (variant.references, variant.queries, variant.registered)]
        references, _, registered = sets
        samples = [[sample for _, sample in members] for members in sets]
        singles = [*samples[0], *samples[1]]
        shots = np.pad(shot_ids(*samples[:2]), (0, len(registered)), constant_values=-1)
        labels, self.cameras = label([*singles, *samples[2]], shots)
        self.queries = _placed(labels[len(references) : len(singles)], 0)
        self.references = labels[: len(references)] if references else self.queries
        self.registered = _placed(labels[len(singles) :], len(self.references))
        used = {digest for sample in samples[2] for digest in sample.digests.split()}
        self.registered_shots = shots[
            [n for n, s in enumerate(singles) if used.intersection(s.digests.split())]
        ]
        rows = len(references) + len(registered)
        self.stored = variant.stored
        self.matrix: Matrix = similarity_matrix(self.stored, similarity, rows if references else None)

    @property
    def scores(self) -> np.ndarray:
        """References by queries, both in index order."""
        return self.matrix.scores[: len(self.references), : len(self.queries)]

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.matrix.scores, self.references, self.queries, self.cameras, self.every_entry)

    @property
    def first_query(self) -> int:
        """The index in `stored` of the first query."""
        return len(self.stored) - len(self.queries) if self.variant.references else 0

    def single(self) -> Result:
        return Result(self._setup(1, None), summarise(self.pairs))

    def multiple(self, count: int) -> Result:
        """No query is a registered photo, or from the moment of one."""
        if self.variant.registered:
            matrix, registered, used = self.matrix.scores, self.registered, self.registered_shots
        else:
            matrix, registered, used = self._mean_references(count)
        queries = self.queries[~np.isin(self.queries.shot, used)]
        summary = summarise(Pairs(matrix, registered, queries, self.cameras))
        return Result(self._setup(count, "mle" if self.variant.registered else "mean"), summary)

    def _mean_references(self, count: int) -> tuple[np.ndarray, Labels, np.ndarray]:
        """Eq. 3 needs the photos. Without them a camera's reference is the mean of its fingerprints."""
        chosen = registered_photos([sample for _, sample in self.stored[: len(self.references)]], count)
        rows = [mean_reference_scores(self.scores[own], self._among(own)) for own in chosen]
        firsts = np.array([own[0] for own in chosen])
        return (
            np.stack(rows),
            _placed(self.references[firsts], 0),
            self.references.shot[np.concatenate(chosen)],
        )

    def _among(self, rows: Sequence[int]) -> np.ndarray:
        if self.references is self.queries:
            return self.scores[np.ix_(rows, rows)]
        return similarity_matrix([self.stored[row] for row in rows], self.similarity).scores

    def _setup(self, count: int, reference: str | None) -> dict[str, Any]:
        folder = self.variant.queries
        record = folder.extractor or {}
        return {
            "model": Path(str(record.get("model", ""))).name or None,
            "postprocess": folder.setting("postprocess"),
            "register": count,
            "reference": reference,
            "methods": sorted({sample.method for sample in folder.samples} - {""}),
            "extractor": folder.extractor,
            "height": self.matrix.shape[0],
            "width": self.matrix.shape[1],
        }

    def notes(self, register: int | None, *, overlays: bool = True) -> list[str]:
        """What a reader should know before believing the figures. Every host makes this call."""
        folders = [folder for folder in (self.variant.references, self.variant.queries) if folder]
        fate = "They are counted, as the preset asks." if self.every_entry else "Their pairs are left out."
        notes = [f"{note} {fate}" for note in repeat_warnings([s for f in folders for s in f.samples])]
        notes += [
            f"{folder.path / INDEX} lacks {folder.unlisted} of the {folder.unlisted + len(folder.samples)} "
            "fingerprints in its folder. Unless they were taken out on purpose, it is cut short: restore it."
            for folder in folders
            if folder.unlisted
        ]
        if blank := [self.stored[row][1].path for row in np.flatnonzero(self.matrix.blank)]:
            examples = ", ".join(blank[:3])
            notes.append(f"Blank fingerprints, which score 0 against all ({len(blank)}), such as {examples}.")
        if self.matrix.mixed_sizes:
            height, width = self.matrix.shape
            notes.append(f"The fingerprints differ in size, so their central {width}×{height} are compared.")
        counts = np.bincount(self.references.camera)
        short = len(counts[counts > 0]) - (len(self.registered) or int((counts >= (register or 0)).sum()))
        if register and short > 0:
            notes.append(
                f"Cameras with fewer than {register} photos ({short}) only query the registered ones."
            )
        if overlays:
            notes += overlay_notes(
                self.pairs, self.stored, self.stored[self.first_query :], self.matrix.shape
            )
        return notes


def mean_reference_scores(
    members: Float32[np.ndarray, "n queries"], among: Float32[np.ndarray, "n n"]
) -> Float32[np.ndarray, " queries"]:
    """The scores of the mean of n unit-length fingerprints, from theirs and from those `among` them."""
    energy = float(among.sum(dtype=np.float64))
    return members.sum(0) / np.float32(np.sqrt(energy) if energy > 1e-12 else np.inf)
