"""The figures of one matrix and their intervals, from passes that need little memory beside the matrix."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from necf_jax.errors import InputError
from necf_jax.evaluation.protocol import Labels, Pairs
from necf_jax.evaluation.queries import QueryStatistics
from necf_jax.log import track
from necf_jax.metrics import (
    EDGES,
    MOST_GROUPS,
    Roc,
    accepted_impostors,
    count_cells,
    interval,
    resampled_curves,
    resamples,
    thinned,
)

FALSE_ACCEPT_RATES = ("0.01", "0.001", "0.0001")
MOST_EDGES = 1 << 20  # With more genuine pairs than this, AUC and EER are right to about its inverse.
SCORES_AT_ONCE = 1 << 22
CURVE_POINTS, DET_POINTS = 1000, 100

Figures = dict[str, Any]


@dataclass(frozen=True)
class Summary:
    figures: Figures
    """For metrics.json."""
    roc: Roc
    bins: Float[np.ndarray, " edges"]
    histograms: dict[str, Int[np.ndarray, " bins"]]
    cameras: list[str]
    camera_means: Float[np.ndarray, "queries references"]
    """The mean score between each two of `cameras`; NaN where they have no pair."""
    samples: dict[str, Float[np.ndarray, " resamples"]]
    """Each figure that has an interval: its value, and then its value in each resample of the cameras."""


class _ScoreCounts:
    """Counts of scores in the ROC's cells and the histogram's bins, sorted a few million at a time.

    It also keeps the `kept` highest scores.
    """

    def __init__(self, edges: np.ndarray, bins: np.ndarray, kept: int = 0) -> None:
        self.edges, self.bins, self.kept, self.highest = edges, bins, kept, edges[:0]
        self.cells, self.histogram = np.zeros(2 * len(edges) + 1, np.int64), np.zeros(len(bins) - 1, np.int64)
        self.waiting: list[np.ndarray] = []
        self.waiting_count = 0

    def add(self, scores: np.ndarray) -> None:
        self.waiting.append(scores)
        self.waiting_count += len(scores)
        if self.waiting_count > SCORES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if self.waiting_count:
            ordered = np.sort(np.concatenate(self.waiting))
            self.cells += count_cells(ordered, self.edges)
            self.histogram += np.diff(np.searchsorted(ordered, self.bins))
            if self.kept:
                self.highest = np.sort(np.concatenate([self.highest, ordered[-self.kept :]]))[-self.kept :]
        self.waiting, self.waiting_count = [], 0


def summarise(pairs: Pairs, rates: Sequence[str] = FALSE_ACCEPT_RATES, by: Sequence[str] = ()) -> Summary:
    """The figures at these false-accept `rates`: of all pairs, of each camera, and grouped `by` columns."""
    if not len(edges := _genuine_edges(pairs)):
        raise InputError(
            "no camera has a pair to compare: photos of one burst, twins, copies and registered photos do "
            "not count. Give at least one camera two separate photos, and check the cameras' names."
        )
    queries, kept = QueryStatistics(pairs), int(pairs.count * max(map(float, rates))) + 2
    tallies = {
        name: _ScoreCounts(edges, queries.bins, kept * (name == "impostor"))
        for name in ("genuine", "impostor", "same_model")
    }
    by_group = _count(pairs, tallies, thinned(edges, EDGES))
    genuine, impostor, same_model = (tally.cells for tally in tallies.values())
    if (overall := _against(genuine, impostor, rates)) is None:
        raise InputError("there is no pair of photos from two cameras. Add another camera's photos.")
    count, highest = overall["impostor_pairs"], tallies["impostor"].highest
    roc, measurable = Roc.from_counts(genuine, impostor), _measurable(rates, count)
    samples = _resampled(roc, measurable, *by_group, queries)
    thresholds = {far: float(highest[-1 - accepted_impostors(float(far), count)]) for far in measurable}

    def grouped(column: str) -> dict[str, Figures]:
        members = defaultdict(list)
        for place, sample in enumerate(pairs.queries.sample):
            members[sample.column(column)].append(place)
        return {value: _of_queries(pairs, np.array(own), queries, rates) for value, own in members.items()}

    figures = {
        **overall,
        "top1": _values(samples)["top1"],
        "intervals": _intervals(samples, rates),
        "genuine_pairs": int(genuine.sum()),
        "left_out_pairs": pairs.count - count - int(genuine.sum()),
        "references": len(pairs.references),
        "queries": len(pairs.queries),
        "cameras": len(pairs.cameras),
        "same_model_impostors": _against(genuine, same_model, rates),
        "other_impostors": _against(genuine, impostor - same_model, rates) if same_model.any() else None,
        "threshold_at_far": dict.fromkeys(rates) | thresholds,
        **queries.figures(rates),
        "per_camera": grouped("camera"),
        "by": {column: grouped(column) for column in by},
        "det": {
            name: thinned(x, DET_POINTS).tolist() for name, x in zip(("far", "frr"), roc.det, strict=True)
        },
    }
    curve = Roc(thinned(roc.far, CURVE_POINTS), thinned(roc.tar, CURVE_POINTS))
    histograms = {name: tally.histogram for name, tally in tallies.items()}
    mapped = pairs.cameras[: len(queries.camera_means)]
    return Summary(figures, curve, queries.bins, histograms, mapped, queries.camera_means, samples)


def differences(rows: Sequence[Figures], summaries: Sequence[Summary]) -> Iterator[Figures]:
    """The first less the second, for each two results with the same pairs and so the same resamples."""
    for first, second in combinations(range(len(rows)), 2):
        if all(rows[first][key] == rows[second][key] for key in ("register", "degradation")):
            rates, (a, b) = rows[first]["tar_at_far"], (summaries[n].samples for n in (first, second))
            samples = {name: a[name] - b[name] for name in a}
            values = _values(samples)
            yield {
                "first": first,
                "second": second,
                "models": [rows[first]["model"], rows[second]["model"]],
                **_nested(values, rates),
                "top1": values["top1"],
                "intervals": _intervals(samples, rates),
            }


def _in_groups(pairs: Pairs, groups: Sequence[int]) -> tuple[list[Labels], list[Labels]]:
    """The references and the queries of each group of cameras."""

    def split(labels: Labels) -> list[Labels]:
        return [labels[labels.camera % MOST_GROUPS == group] for group in groups]

    references = split(pairs.references)
    return references, references if pairs.symmetric else split(pairs.queries)


def _genuine_edges(pairs: Pairs) -> np.ndarray:
    """The distinct genuine scores, or evenly spaced ones if there are too many."""
    sides = pairs.references, pairs.queries
    sizes = [np.bincount(side.camera, minlength=len(pairs.cameras)) for side in sides]
    stride = max(1, -(-int(sizes[0] @ sizes[1]) // (MOST_EDGES * (1 + pairs.triangle))))
    groups = np.unique(np.flatnonzero(sizes[0] * sizes[1]) % MOST_GROUPS).tolist()
    found = [
        np.sort(scores.genuine)[::stride].copy()
        for rows, columns in zip(*_in_groups(pairs, groups), strict=True)
        for scores in pairs.between(rows, columns)
    ]
    return np.unique(np.concatenate([np.empty(0, np.float32), *found]))


def _count(
    pairs: Pairs, tallies: dict[str, _ScoreCounts], edges: np.ndarray
) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Fill the tallies, and return the coarser counts for each group of cameras and each two groups."""
    groups = range(min(len(pairs.cameras), MOST_GROUPS))
    references, queries = _in_groups(pairs, groups)
    genuine = np.zeros((len(groups), 2 * len(edges) + 1), np.int64)
    impostor: dict[tuple[int, int], np.ndarray] = {}
    blocks = [(g, h) for g, h in product(groups, repeat=2) if g <= h or not pairs.triangle]
    for g, h in track(blocks, "Scoring"):
        for scores in pairs.between(references[g], queries[h]):
            for name, tally in tallies.items():
                tally.add(getattr(scores, name))
            if g == h:
                genuine[g] += count_cells(np.sort(scores.genuine), edges)
            key = min(g, h), max(g, h)
            impostor[key] = impostor.get(key, 0) + count_cells(np.sort(scores.impostor), edges)
    for tally in tallies.values():
        tally.flush()
    return genuine, impostor


def _of_queries(pairs: Pairs, chosen: np.ndarray, queries: QueryStatistics, rates: Sequence[str]) -> Figures:
    """The figures of some queries against all references."""
    side = "references" if pairs.symmetric else "queries"  # A row is quicker to read than a column.
    part = replace(pairs, **{side: pairs.queries[chosen]})  # type: ignore[arg-type]
    edges = _genuine_edges(part)
    genuine, impostor = np.zeros((2, 2 * len(edges) + 1), np.int64)
    for scores in part.between(part.references, part.queries):
        genuine += count_cells(np.sort(scores.genuine), edges)
        impostor += count_cells(np.sort(scores.impostor), edges)
    ranks = queries.ranking.rank[chosen]
    return {
        **(_against(genuine, impostor, rates) or _nested({}, rates)),
        "top1": float(np.mean(ranks[ranks > 0] == 1)) if ranks.any() else None,
        "queries": len(chosen),
        "genuine_pairs": int(genuine.sum()),
        "impostor_pairs": int(impostor.sum()),
    }


def _measurable(rates: Sequence[str], impostors: int) -> list[str]:
    """A false-accept rate is left out if there are too few impostors for one of them to be accepted."""
    return [far for far in rates if impostors * float(far) >= 1]


def _rates(roc: Roc, rates: Sequence[str]) -> dict[str, float]:
    return {"auc": float(roc.auc), "eer": float(roc.eer)} | {
        far: float(roc.tar_at(float(far))) for far in rates
    }


def _nested(found: Figures, rates: Sequence[str]) -> Figures:
    tar = {far: found.get(far) for far in rates}
    return {"auc": found.get("auc"), "eer": found.get("eer"), "tar_at_far": tar}


def _against(genuine: np.ndarray, impostor: np.ndarray, rates: Sequence[str]) -> Figures | None:
    if not ((count := int(impostor.sum())) and genuine.any()):
        return None
    found = _rates(Roc.from_counts(genuine, impostor), _measurable(rates, count))
    return {**_nested(found, rates), "impostor_pairs": count}


def _resampled(
    whole: Roc,
    rates: Sequence[str],
    genuine: Int[np.ndarray, "groups cells"],
    impostor: dict[tuple[int, int], Int[np.ndarray, " cells"]],
    queries: QueryStatistics,
) -> dict[str, np.ndarray]:
    """`Summary.samples`. NaN stands for a resample that lacks one kind of pair."""
    found = [_rates(curve, rates) if curve else {} for curve in (whole, *resampled_curves(genuine, impostor))]
    groups, rank = len(genuine), queries.ranking.rank
    weights = np.vstack([np.ones(groups), resamples(groups)])
    right, asked = (weights @ np.bincount(queries.cameras % groups, x, groups) for x in (rank == 1, rank > 0))
    top1 = right / np.where(asked, asked, np.nan)
    return {name: np.array([one.get(name, np.nan) for one in found]) for name in found[0]} | {"top1": top1}


def _values(samples: dict[str, np.ndarray]) -> Figures:
    return {name: None if np.isnan(values[0]) else float(values[0]) for name, values in samples.items()}


def _intervals(samples: dict[str, np.ndarray], rates: Sequence[str]) -> Figures | None:
    ends = {name: interval(values[1:]) for name, values in samples.items()}
    return {**_nested(ends, rates), "top1": ends["top1"]} if ends["eer"] else None
