"""How each query fares against all cameras: ranks, open-set identification, and the worst pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from necf_jax.evaluation.protocol import ENTRIES_AT_ONCE, Labels, Pairs
from necf_jax.metrics import Ranking, ranking
from necf_jax.runtime.threads import spans

RANKS = (1, 2, 3, 5, 10, 20)
OPEN_SET_RATE = "0.1"  # Beside the others, which few sets have enough queries for.
WORST_PAIRS = 10
HISTOGRAM_BINS = 160
MOST_MAPPED_CAMERAS = 256


class QueryStatistics:
    """The ranking, the mean score between each two cameras, and the histogram's bins, from one pass."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs, self.cameras = pairs, pairs.queries.camera
        references = pairs.references[np.argsort(pairs.references.camera, kind="stable")]
        cameras, starts = np.unique(references.camera, return_index=True)
        mapped = min(len(pairs.cameras), MOST_MAPPED_CAMERAS)
        totals, parts, lowest, low = np.zeros((2, mapped, len(cameras))), [], [], 0.0
        for span in spans(len(pairs.queries), max(1, ENTRIES_AT_ONCE // len(references))):
            queries = pairs.queries[span]
            scores, separate = pairs.of_queries(queries, references)
            best = np.maximum.reduceat(np.where(separate, scores, -np.inf), starts, 1)
            parts.append(ranking(best.T, cameras, queries.camera))
            lowest.append(scores.min(1, where=separate & _same(queries, references), initial=np.inf))
            low, shown = min(low, scores.min()), queries.camera < mapped
            for total, values in zip(totals, (scores * separate, separate), strict=True):
                np.add.at(total, queries.camera[shown], np.add.reduceat(values, starts, 1, np.float32)[shown])
        self.ranking = Ranking(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )
        self._lowest = np.concatenate(lowest)
        sums, counts = totals[..., cameras < mapped]
        self.camera_means = np.full((mapped, mapped), np.nan)
        self.camera_means[:, cameras[cameras < mapped]] = sums / np.where(counts, counts, np.nan)
        high = max(self.ranking.own.max(), self.ranking.other.max(), 0)
        self.bins = np.linspace(low - 1e-6, high + 1e-6, HISTOGRAM_BINS + 1, dtype=np.float32)

    def figures(self, rates: Sequence[str]) -> dict[str, Any]:
        """For metrics.json."""
        found, cameras = self.ranking, len(np.unique(self._pairs.references.camera))
        strangers = np.isfinite(found.other).sum() * found.rank.any()

        def open_set(far: float) -> dict[str, float] | None:
            if strangers * far < 1:
                return None
            return dict(zip(("threshold", "identified"), map(float, found.open_set(far)), strict=True))

        return {
            "rank_k": {
                str(k): float(found.accuracy(k)) for k in RANKS if k < max(cameras, 2) and found.rank.any()
            },
            "open_set": {far: open_set(float(far)) for far in (OPEN_SET_RATE, *rates)},
            "worst_genuine": self._worst(self._lowest, genuine=True),
            "worst_impostors": self._worst(-found.other, genuine=False),
        }

    def _worst(self, keys: np.ndarray, *, genuine: bool) -> list[dict[str, Any]]:
        """The lowest genuine or highest impostor pairs. They are among the queries with the lowest `keys`."""
        pairs, references = self._pairs, self._pairs.references
        queries = pairs.queries[np.argsort(keys, kind="stable")[: 2 * WORST_PAIRS]]
        scores, chosen = pairs.of_queries(queries, references)
        chosen &= _same(queries, references) == genuine
        if pairs.symmetric:  # A pair of two of these queries is there twice.
            chosen &= (references.position < queries.position[:, None]) | ~np.isin(
                references.position, queries.position
            )
        order = np.argsort(scores[chosen] if genuine else -scores[chosen], kind="stable")[:WORST_PAIRS]
        return [
            {
                "score": float(scores[query, reference]),
                "paths": [references.sample[reference].path, queries.sample[query].path],
                "cameras": [references.sample[reference].camera, queries.sample[query].camera],
            }
            for query, reference in np.argwhere(chosen)[order]
        ]


def _same(queries: Labels, references: Labels) -> np.ndarray:
    return np.asarray(queries.camera[:, None] == references.camera)
