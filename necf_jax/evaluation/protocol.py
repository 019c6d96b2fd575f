"""Which entries of the matrix are genuine pairs, which are impostors, and which are left out.

A camera's reference is one photo, or is registered from several.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float32, Int32, Shaped

from necf_jax.evaluation.sources import Variant, registered_photos
from necf_jax.extraction.repeats import shot_ids
from necf_jax.extraction.stores import Sample
from necf_jax.matching.matrix import Matrix, Similarity, similarity_matrix
from necf_jax.runtime.threads import spans

ENTRIES_AT_ONCE = 1 << 21
UNKNOWN = -1


@dataclass(frozen=True)
class Labels:
    """For each sample, its row or column in the matrix, and numbers for its camera, model and shot.

    Samples of one burst, twins and copies have the same shot.
    """

    position: Int32[np.ndarray, " n"]
    camera: Int32[np.ndarray, " n"]
    model: Int32[np.ndarray, " n"]
    shot: Int32[np.ndarray, " n"]
    sample: Shaped[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Labels":
        return Labels(*(values[chosen] for values in vars(self).values()))


def labels_of(samples: Sequence[Sample], shots: np.ndarray) -> tuple[Labels, list[str]]:
    """The samples' labels, and the cameras' names by number. One sample's model holds for its camera."""
    names = list(dict.fromkeys(sample.camera for sample in samples))
    numbers = {name: number for number, name in enumerate(names)}
    camera = np.array([numbers[sample.camera] for sample in samples], np.int32)
    models: dict[str, int] = {}
    model_of = np.full(len(names), UNKNOWN, np.int32)
    for sample in samples:
        if sample.camera_model:
            model_of[numbers[sample.camera]] = models.setdefault(sample.camera_model.casefold(), len(models))
    positions = np.arange(len(samples), dtype=np.int32)
    return Labels(positions, camera, model_of[camera], shots, np.array(samples, object)), names


@dataclass(frozen=True)
class PairScores:
    genuine: np.ndarray
    impostor: np.ndarray
    same_model: np.ndarray
    """Those of the impostors whose two cameras are of one model."""


@dataclass(frozen=True)
class Pairs:
    """References, in the rows of `matrix`, against queries in its columns.

    If they are the same samples, each pair counts once. Pairs from one shot are left out. `every_entry`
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

    @property
    def scores(self) -> np.ndarray:
        """References by queries. It is a view if it is the corner of `matrix`, which may fill the memory."""
        rows, columns = self.references.position, self.queries.position
        if rows[-1] == len(rows) - 1 and columns[-1] == len(columns) - 1:
            return self.matrix[: len(rows), : len(columns)]
        return self.matrix[np.ix_(rows, columns)]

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

    def of_queries(self, queries: Labels, references: Labels) -> tuple[np.ndarray, np.ndarray]:
        """A row of scores for each of these queries, and which of them are between separate shots."""
        if self.symmetric:
            scores = self.matrix[queries.position].take(references.position, 1)
        else:
            scores = self.matrix.take(queries.position, 1)[references.position].T
        return scores, queries.shot[:, None] != references.shot


class Experiment:
    """A variant's finished matrix, with the labels of its rows and columns.

    The rows are the references and then the registered cameras. The columns are the queries. Without
    separate references the queries serve as both.
    """

    def __init__(
        self, variant: Variant, similarity: Similarity, matrix: Matrix, *, every_entry: bool
    ) -> None:
        self.variant, self.stored, self.similarity = variant, variant.stored, similarity
        self.matrix, self.every_entry = matrix, every_entry
        references, queries, registered = (
            store.index.samples if store else []
            for store in (variant.references, variant.queries, variant.registered)
        )
        singles = [*references, *queries]
        shots = np.pad(shot_ids(references, queries), (0, len(registered)), constant_values=-1)
        labels, self.cameras = labels_of([*singles, *registered], shots)
        self.queries = _placed(labels[len(references) : len(singles)], 0)
        self.references = labels[: len(references)] if references else self.queries
        self.registered = _placed(labels[len(singles) :], len(self.references))
        used = {digest for sample in registered for digest in sample.digests.split()}
        self._registered_shots = shots[
            [n for n, s in enumerate(singles) if used.intersection(s.digests.split())]
        ]

    @property
    def first_query(self) -> int:
        """The index in `stored` of the first query."""
        return self.variant.reference_count or 0

    @property
    def pairs(self) -> Pairs:
        """Single photos against single photos."""
        return Pairs(self.matrix.scores, self.references, self.queries, self.cameras, self.every_entry)

    def registered_pairs(self, count: int) -> Pairs:
        """Cameras registered from `count` photos, against the queries that share no shot with those."""
        if self.variant.registered:
            matrix, registered, used = self.matrix.scores, self.registered, self._registered_shots
        else:
            matrix, registered, used = self._mean_references(count)
        return Pairs(matrix, registered, self.queries[~np.isin(self.queries.shot, used)], self.cameras)

    def _mean_references(self, count: int) -> tuple[np.ndarray, Labels, np.ndarray]:
        """Eq. 3 needs the photos. Without them a camera's reference is the mean of its fingerprints."""
        chosen = registered_photos([sample for _, sample in self.stored[: len(self.references)]], count)
        rows = [mean_reference_scores(self.pairs.scores[own], self._among(own)) for own in chosen]
        firsts = np.array([own[0] for own in chosen])
        return (
            np.stack(rows),
            _placed(self.references[firsts], 0),
            self.references.shot[np.concatenate(chosen)],
        )

    def _among(self, rows: Sequence[int]) -> np.ndarray:
        if self.references is self.queries:
            return self.matrix.scores[np.ix_(rows, rows)]
        return similarity_matrix(
            [self.stored[row] for row in rows], self.similarity, shape=self.matrix.shape
        ).scores


def mean_reference_scores(
    members: Float32[np.ndarray, "n queries"], among: Float32[np.ndarray, "n n"]
) -> Float32[np.ndarray, " queries"]:
    """The NCCs of the mean of n unit-length fingerprints, from their own NCCs and those `among` them."""
    energy = float(among.sum(dtype=np.float64))
    return members.sum(0) / np.float32(np.sqrt(energy) if energy > 1e-12 else np.inf)


def _placed(labels: Labels, start: int) -> Labels:
    return replace(labels, position=np.arange(start, start + len(labels), dtype=np.int32))
