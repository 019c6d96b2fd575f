"""The figures of one matrix and their intervals, from passes that need little memory beside the matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from necf_jax.errors import InputError
from necf_jax.evaluation.protocol import Experiment, Labels, Pairs
from necf_jax.log import track
from necf_jax.metrics import Roc

FALSE_ACCEPT_RATES = ("0.01", "0.001", "0.0001")
MOST_EDGES = 1 << 20  # With more genuine pairs than this, AUC and EER are right to about its inverse.
SCORES_AT_ONCE = 1 << 22
HISTOGRAM_BINS = 160
CURVE_POINTS = 1000
MOST_MAPPED_CAMERAS = 256

# The bootstrap resamples more cameras than this in groups, which bounds the counts kept for each two.
MOST_GROUPS = 64
FEWEST_GROUPS = 3
EDGES = 1024
RESAMPLES = 1000
LEVEL = 0.95

Interval = tuple[float, float]


@dataclass(frozen=True)
class Summary:
    figures: dict[str, Any]
    """For metrics.json."""
    roc: Roc
    bins: Float[np.ndarray, " edges"]
    histograms: dict[str, Int[np.ndarray, " bins"]]
    cameras: list[str]
    camera_means: Float[np.ndarray, "queries references"]
    """The mean score between each two of `cameras`; NaN where they have no pair."""


@dataclass(frozen=True)
class Result:
    """One row of the report."""

    setup: dict[str, Any]
    summary: Summary


def results_of(experiment: Experiment, register: int | None) -> list[Result]:
    """The figures for single photos and, if asked, for cameras registered from `register` photos."""
    index, (height, width) = experiment.variant.queries.index, experiment.matrix.shape

    def result(pairs: Pairs, count: int, reference: str | None) -> Result:
        setup = {
            "model": Path(str((index.extractor or {}).get("model", ""))).name or None,
            "postprocess": index.setting("postprocess"),
            "register": count,
            "reference": reference,
            "methods": sorted({sample.method for sample in index.samples} - {""}),
            "extractor": index.extractor,
            "height": height,
            "width": width,
        }
        return Result(setup, summarise(pairs))

    results = [result(experiment.pairs, 1, None)]
    if register:
        reference = "mle" if experiment.variant.registered else "mean"
        results.append(result(experiment.registered_pairs(register), register, reference))
    return results


def count_cells(
    ordered: Float[np.ndarray, " n"], edges: Float[np.ndarray, " e"]
) -> Int[np.ndarray, " cells"]:
    """How many of the ascending scores fall in each of 2e + 1 cells. Counts take bounded memory.

    The cells are: below the first edge, equal to it, between it and the next, equal to that, and so on. An
    ROC curve bends only at genuine scores, so it is exact when each of them is an edge.
    """
    bounds = np.empty(2 * len(edges) + 2, np.int64)
    bounds[0], bounds[-1] = 0, len(ordered)
    bounds[1:-1:2] = np.searchsorted(ordered, edges, "left")
    bounds[2:-1:2] = np.searchsorted(ordered, edges, "right")
    return np.diff(bounds)


class _ScoreCounts:
    """Counts of scores in the ROC's cells and the histogram's bins, sorted a few million at a time."""

    def __init__(self, edges: np.ndarray, bins: np.ndarray) -> None:
        self.edges, self.bins = edges, bins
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
        self.waiting, self.waiting_count = [], 0


class _QueryStatistics:
    """Top-1 accuracy, the mean score between each two cameras, and the histogram's bins, from one pass."""

    def __init__(self, pairs: Pairs, groups: int) -> None:
        mapped = min(len(pairs.cameras), MOST_MAPPED_CAMERAS)
        sums, counts = np.zeros((2, mapped, mapped))
        self.top1 = np.zeros((groups, 2), np.int64)
        low, high = 0.0, 0.0
        for query, camera in enumerate(pairs.queries.camera):
            scores, cameras = pairs.of_query(query)
            own = cameras == camera
            best_own, best_other = (scores[mask].max(initial=-np.inf) for mask in (own, ~own))
            if own.any():
                self.top1[camera % groups] += best_own > best_other, 1
            low, high = min(low, scores.min(initial=0)), max(high, best_own, best_other)
            if camera < mapped:
                sums[camera] += np.bincount(cameras, scores, mapped)[:mapped]
                counts[camera] += np.bincount(cameras, None, mapped)[:mapped]
        self.camera_means = sums / np.where(counts, counts, np.nan)
        self.bins = np.linspace(low - 1e-6, high + 1e-6, HISTOGRAM_BINS + 1, dtype=np.float32)


def summarise(pairs: Pairs) -> Summary:
    groups = min(len(pairs.cameras), MOST_GROUPS)
    references = [pairs.references[pairs.references.camera % groups == g] for g in range(groups)]
    queries = [pairs.queries[pairs.queries.camera % groups == g] for g in range(groups)]
    queries = references if pairs.symmetric else queries
    edges = _genuine_edges(pairs, references, queries)
    by_query = _QueryStatistics(pairs, groups)
    tallies = {name: _ScoreCounts(edges, by_query.bins) for name in ("genuine", "impostor", "same_model")}
    by_group = _count(pairs, references, queries, tallies, thinned(edges, EDGES))
    figures, roc = _figures(pairs, tallies, by_query.top1, *by_group)
    curve = Roc(thinned(roc.far, CURVE_POINTS), thinned(roc.tar, CURVE_POINTS))
    histograms = {name: tally.histogram for name, tally in tallies.items()}
    mapped = pairs.cameras[:MOST_MAPPED_CAMERAS]
    return Summary(figures, curve, by_query.bins, histograms, mapped, by_query.camera_means)


def _genuine_edges(pairs: Pairs, references: list[Labels], queries: list[Labels]) -> np.ndarray:
    """The distinct genuine scores, or evenly spaced ones if there are too many."""
    sizes = [
        np.bincount(side.camera, minlength=len(pairs.cameras)) for side in (pairs.references, pairs.queries)
    ]
    stride = max(1, -(-int(sizes[0] @ sizes[1]) // (MOST_EDGES * (1 + pairs.triangle))))
    found = [
        np.sort(scores.genuine)[::stride].copy()
        for rows, columns in zip(references, queries, strict=True)
        for scores in pairs.between(rows, columns)
    ]
    edges = np.unique(np.concatenate([np.empty(0, np.float32), *found]))
    if not len(edges):
        raise InputError(
            "no camera has a pair to compare: photos of one burst, twins, copies and registered photos do "
            "not count. Give at least one camera two separate photos, and check the cameras' names."
        )
    return edges


def _count(
    pairs: Pairs,
    references: list[Labels],
    queries: list[Labels],
    tallies: dict[str, _ScoreCounts],
    edges: np.ndarray,
) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Fill the tallies, and return the coarser counts for each group of cameras and each two groups."""
    genuine = np.zeros((len(references), 2 * len(edges) + 1), np.int64)
    impostor: dict[tuple[int, int], np.ndarray] = {}
    blocks = [(g, h) for g, h in product(range(len(references)), repeat=2) if g <= h or not pairs.triangle]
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


def _rates(roc: Roc, impostors: int) -> dict[str, float]:
    """A false-accept rate is left out if there are too few impostors for one of them to be accepted."""
    measurable = [far for far in FALSE_ACCEPT_RATES if impostors * float(far) >= 1]
    return {"auc": float(roc.auc), "eer": float(roc.eer)} | {
        far: float(roc.tar_at(float(far))) for far in measurable
    }


def _nested(rates: dict[str, Any]) -> dict[str, Any]:
    tar = {far: rates.get(far) for far in FALSE_ACCEPT_RATES}
    return {"auc": rates.get("auc"), "eer": rates.get("eer"), "tar_at_far": tar}


def _against(genuine: np.ndarray, impostor: np.ndarray) -> dict[str, Any] | None:
    if not (count := int(impostor.sum())):
        return None
    return {**_nested(_rates(Roc.from_counts(genuine, impostor), count)), "impostor_pairs": count}


def _figures(
    pairs: Pairs,
    tallies: dict[str, _ScoreCounts],
    top1: np.ndarray,
    genuine_by_group: np.ndarray,
    impostor_by_groups: dict[tuple[int, int], np.ndarray],
) -> tuple[dict[str, Any], Roc]:
    genuine, impostor, same_model = (tally.cells for tally in tallies.values())
    overall = _against(genuine, impostor)
    if overall is None:
        raise InputError("there is no pair of photos from two cameras. Add another camera's photos.")
    count, (right, asked) = overall["impostor_pairs"], top1.sum(0).tolist()
    ends = intervals(genuine_by_group, impostor_by_groups, top1, lambda roc: _rates(roc, count))
    known = same_model.any()
    figures = {
        **overall,
        "top1": right / asked if asked else None,
        "intervals": {**_nested(ends), "top1": ends.get("top1")} if ends else None,
        "genuine_pairs": int(genuine.sum()),
        "left_out_pairs": pairs.count - count - int(genuine.sum()),
        "references": len(pairs.references),
        "queries": len(pairs.queries),
        "cameras": len(pairs.cameras),
        "same_model_impostors": _against(genuine, same_model),
        "other_impostors": _against(genuine, impostor - same_model) if known else None,
    }
    return figures, Roc.from_counts(genuine, impostor)


def thinned(edges: Float[np.ndarray, " e"], count: int) -> Float[np.ndarray, " fewer"]:
    """About `count` of the values, closest together at both ends, where the rare errors are."""
    if len(edges) <= count:
        return edges
    ranks = np.geomspace(1, len(edges) / 2, count // 2).astype(np.int64) - 1
    return edges[np.unique(np.concatenate([ranks, len(edges) - 1 - ranks]))]


def intervals(
    genuine: Int[np.ndarray, "groups cells"],
    impostor: Mapping[tuple[int, int], Int[np.ndarray, " cells"]],
    top1: Int[np.ndarray, "groups 2"],
    figures: Callable[[Roc], dict[str, float]],
) -> dict[str, Interval]:
    """Percentile bootstrap intervals of `figures`, and of top-1 from each group's right answers and queries.

    Whole cameras are resampled, since the pairs of one camera are not independent.
    A group drawn m times counts its own pairs m times, and its pairs with one drawn m′ times m·m′ times.
    """
    groups = len(genuine)
    if groups < FEWEST_GROUPS:
        return {}
    drawn = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), RESAMPLES).astype(float)
    first, second = np.array(list(impostor)).T
    pair_weights = drawn[:, first] * np.where(first == second, 1, drawn[:, second])
    resamples = zip(
        drawn @ genuine, pair_weights @ np.stack(list(impostor.values())), drawn @ top1, strict=True
    )
    values: dict[str, list[float]] = {}
    for same, other, (right, asked) in resamples:
        if same.any() and other.any():
            found = figures(Roc.from_counts(same, other)) | ({"top1": right / asked} if asked else {})
            for name, value in found.items():
                values.setdefault(name, []).append(value)
    ends = {name: np.quantile(found, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]) for name, found in values.items()}
    return {name: (float(low), float(high)) for name, (low, high) in ends.items()}
