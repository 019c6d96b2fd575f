"""Which entries of a matrix are genuine pairs, which are impostors, and which are left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float32, Int32

from necf_jax.extraction.stores import Sample
from necf_jax.runtime.threads import spans

ENTRIES_AT_ONCE = 1 << 21
UNKNOWN = -1


@dataclass(frozen=True)
class Labels:
    """Numbers for each sample's camera, camera model and moment, and its place in the matrix."""

    position: Int32[np.ndarray, " n"]
    camera: Int32[np.ndarray, " n"]
    model: Int32[np.ndarray, " n"]
    shot: Int32[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Labels":
        return Labels(self.position[chosen], self.camera[chosen], self.model[chosen], self.shot[chosen])


def label(samples: Sequence[Sample], shots: np.ndarray) -> tuple[Labels, list[str]]:
    """The samples' labels, and the cameras' names by number. One sample can name a camera's model."""
    names = list(dict.fromkeys(sample.camera for sample in samples))
    numbers = {name: number for number, name in enumerate(names)}
    camera = np.array([numbers[sample.camera] for sample in samples], np.int32)
    models: dict[str, int] = {}
    model_of = np.full(len(names), UNKNOWN, np.int32)
    for sample in samples:
        if sample.camera_model:
            model_of[numbers[sample.camera]] = models.setdefault(sample.camera_model.casefold(), len(models))
    return Labels(np.arange(len(samples), dtype=np.int32), camera, model_of[camera], shots), names


@dataclass(frozen=True)
class PairScores:
    genuine: np.ndarray
    impostor: np.ndarray
    same_model: np.ndarray
    """Those of the impostors whose two cameras are of one model."""


@dataclass(frozen=True)
class Pairs:
    """References, in the rows of `matrix`, against queries in its columns.

    If they are the same samples, each pair counts once. Pairs from one moment are left out. `every_entry`
    counts them and the diagonal too, and each pair in both orders, as the paper's authors do.
    """

    matrix: Float32[np.ndarray, "rows columns"]
    references: Labels
    queries: Labels
    cameras: list[str]
    every_entry: bool = False

    @property
    def symmetric(self) -> bool:
        return self.references is self.queries

    @property
    def triangle(self) -> bool:
        return self.symmetric and not self.every_entry

    @property
    def count(self) -> int:
        """The number of pairs, including those that are left out."""
        entries = len(self.references) * len(self.queries)
        return (entries - len(self.queries)) // 2 if self.triangle else entries

    def between(self, references: Labels, queries: Labels) -> Iterator[PairScores]:
        """The scores between two parts of the samples, a bounded number at a time."""
        if not (len(references) and len(queries)):
            return
        for span in spans(len(references), max(1, ENTRIES_AT_ONCE // len(queries))):
            rows = references[span]
            values = self.matrix[np.ix_(rows.position, queries.position)]
            counted = (rows.shot[:, None] != queries.shot) | self.every_entry
            if self.triangle and references is queries:
                counted &= rows.position[:, None] < queries.position
            same = rows.camera[:, None] == queries.camera
            impostor = counted & ~same
            alike = (rows.model[:, None] == queries.model) & (queries.model != UNKNOWN)
            yield PairScores(values[counted & same], values[impostor], values[impostor & alike])

    def of_query(self, query: int) -> tuple[np.ndarray, np.ndarray]:
        """A query's scores against the references from other moments, and those references' cameras."""
        position = self.queries.position[query]
        line = self.matrix[position] if self.symmetric else self.matrix[:, position]
        unrelated = self.references.shot != self.queries.shot[query]
        return line[self.references.position[unrelated]], self.references.camera[unrelated]
