"""How well scores tell cameras apart: curves, thresholds, ranks, and intervals from resampling the cameras.

A pair of photos is genuine if one camera took both, and an impostor pair otherwise. All but the resampling
work under `jit`, `vmap` and `pmap` and on sharded arrays. NumPy arrays give NumPy results, in float64.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real
from numpy.typing import ArrayLike

from necf_jax.errors import InputError
from necf_jax.ops.checks import expands, require, squeezed
from necf_jax.ops.sharding import AnyArray, floating, namespace, on_any_mesh

__all__ = ["Ranking", "Roc", "auc_eer", "paired_difference", "ranking", "roc", "threshold_at"]

# The bootstrap resamples more cameras than this in groups, which bounds the counts kept for each two.
MOST_GROUPS, FEWEST_GROUPS = 64, 3
EDGES, RESAMPLES, LEVEL = 1024, 1000, 0.95


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Roc:
    """The false-accept and true-accept rates, from (0, 0) to (1, 1), as the τ of the paper's Eq. 4 falls.

    >>> curve = Roc.from_scores(genuine=[0.9, 0.8, 0.3, 0.7], impostor=[0.1, 0.2, 0.4, 0.0])
    >>> print(curve, curve.tar_at(0.1))
    Roc(auc=0.9375, eer=0.25) 0.75
    """

    far: Float[AnyArray, " points"]
    tar: Float[AnyArray, " points"]

    @classmethod
    def from_counts(cls, genuine: Real[AnyArray, " bins"], impostor: Real[AnyArray, " bins"]) -> "Roc":
        """The curve from counts of each kind of pair, in bins from the lowest scores to the highest."""
        xp = namespace(genuine, impostor)
        alike = squeezed(genuine) == squeezed(impostor) and len(squeezed(genuine)) < 2
        require(alike, "Roc.from_counts", "two vectors of one length", genuine=genuine, impostor=impostor)

        def running(counts: AnyArray) -> AnyArray:
            counts = namespace(counts).asarray(counts).ravel()
            if counts.dtype not in (bool, np.float32):  # Sums of the others could overflow.
                counts = counts.astype(float)
            return xp.pad(xp.cumsum(counts[::-1]), (1, 0))

        far, tar = running(impostor), running(genuine)
        return cls(far / far[-1], tar / tar[-1])

    @classmethod
    def from_scores(cls, genuine: ArrayLike, impostor: ArrayLike) -> "Roc":
        """The curve from the scores of the two kinds of pair, each in any shape."""
        xp = namespace(genuine, impostor)
        scores = xp.concatenate([xp.ravel(xp.asarray(kind)) for kind in (genuine, impostor)])
        return roc(scores, np.arange(len(scores)) < np.size(genuine))

    @property
    def auc(self) -> Any:
        """The chance that a genuine pair outscores an impostor pair, a tie counting half."""
        xp = self._namespace()
        return xp.clip(1 - xp.trapezoid(1 - self.tar, self.far), 0, 1)

    @property
    def eer(self) -> Any:
        """The rate at which false accepts equal false rejects, interpolated along the curve."""
        require(np.ndim(self.far) == 1, "Roc.eer", "one curve, or use `vmap`", far=self.far)
        return self._namespace().interp(1.0, floating(self.far) + self.tar, self.far)

    @property
    def det(self) -> tuple[Any, Any]:
        """The DET curve: the false-accept rates, and the false-reject rate at each."""
        self._namespace()
        return floating(self.far), 1 - floating(self.tar)

    def tar_at(self, far: float) -> Any:
        """The best true-accept rate of any threshold whose false-accept rate is at most `far`."""
        require(np.shape(far)[-1:] in ((), (1,)), "Roc.tar_at", "one rate, or a column of them", far=far)
        return self._namespace().where(self.far <= far, self.tar, 0).max(-1)

    def _namespace(self) -> Any:
        """NumPy or JAX, for rates that make a curve."""
        curve = np.shape(self.far) == np.shape(self.tar) and np.shape(self.far)[-1:] not in ((), (1,))
        require(curve, "Roc", "two vectors of one length", far=self.far, tar=self.tar)
        return namespace(self.far)

    def __repr__(self) -> str:
        if isinstance(self.far, jax.core.Tracer) or np.ndim(self.far) != 1:
            return f"Roc(far={self.far}, tar={self.tar})"
        return f"Roc(auc={self.auc:.6g}, eer={self.eer:.6g})"


def _marked(function: str, name: str, marks: Any, scores: AnyArray, among: Any = True) -> AnyArray:
    """`marks` as booleans for the scores. Numbers serve if all `among` them are 0 and 1, or -1 and 1.

    Other numbers are refused. Under `jit` they mark nothing, which makes the curve NaN.
    """
    xp = namespace(marks, among)
    fit = expands(np.shape(marks), np.shape(scores))
    require(fit, function, "a boolean for each score", scores=scores, **{name: marks})
    marks = namespace(marks).asarray(marks)
    if marks.dtype == bool:
        return marks
    counted = xp.where(among, marks, 0)
    binary = (
        (marks == counted.min(initial=0)) | (marks == counted.max(initial=0)) | xp.logical_not(among)
    ).all()
    if not isinstance(binary, jax.core.Tracer):
        require(binary, function, "booleans, or 0 and 1, and not class numbers", **{name: marks})
    return (marks > 0) & binary


def _by_kind(function: str, scores: Any, genuine: Any, where: Any) -> tuple[Any, tuple[Any, Any], Any]:
    """The scores as a vector, which of them count as genuine and as impostors, and whether they are valid."""
    xp = namespace(scores, genuine, where)
    where = _marked(function, "where", where, scores)
    genuine = _marked(function, "genuine", genuine, scores, among=where)
    scores, genuine, where = (
        x.ravel() for x in xp.broadcast_arrays(*map(xp.asarray, (scores, genuine, where)))
    )
    kinds = xp.logical_and(where, genuine), xp.logical_and(where, xp.logical_not(genuine))
    valid = kinds[0].any() & kinds[1].any() & ~xp.logical_and(where, xp.isnan(scores)).any()
    if not isinstance(valid, jax.core.Tracer) and not valid:
        raise InputError(
            "An ROC curve needs both same-camera and different-camera scores, and none may be NaN."
        )
    return scores, kinds, valid


def _labelled(
    function: str, matrix: Any, cameras: Any, column_cameras: Any, where: Any
) -> tuple[Any, Any, Any]:
    """The cameras of a matrix's rows and of its columns, and the pairs that count."""
    rows = namespace(cameras).asarray(cameras)
    columns = rows if column_cameras is None else namespace(column_cameras).asarray(column_cameras)
    if np.shape(matrix) != (*rows.shape, *columns.shape) or (rows.ndim, columns.ndim) != (1, 1):
        raise InputError(
            f"a matrix of shape {np.shape(matrix)} came with cameras for {(*rows.shape, *columns.shape)}. "
            "Give one for each row, and `column_cameras` if the columns are other photos."
        )
    where = _marked(function, "where", where, matrix)
    if where.ndim > 2:
        where = where.reshape(where.shape[-2:])
    return rows, columns, where & ~np.eye(len(rows), dtype=bool) if column_cameras is None else where


@on_any_mesh
def roc(
    scores: Real[AnyArray, "*pairs"],
    genuine: Bool[AnyArray, "*#pairs"],
    where: Bool[AnyArray, "*#pairs"] | bool = True,
) -> Roc:
    """The curve of the test in the paper's Eq. 4, over the pairs that `where` marks.

    `genuine` and `where` are booleans, 0 and 1, or -1 and 1. Class numbers in their place, and scores that
    hold NaN or lack one kind of pair, are an `InputError`. Under `jit` they give NaN.

    >>> print(roc(jnp.array([0.9, 0.5, 0.6, 0.1]), jnp.array([True, True, False, False])))
    Roc(auc=0.75, eer=0.5)
    """
    xp = namespace(scores, genuine, where)
    scores, kinds, valid = _by_kind("roc", scores, genuine, where)
    order = xp.argsort(scores)
    ascending = scores[order]
    curve = Roc.from_counts(*(kind[order] for kind in kinds))
    # No threshold falls between equal scores, so each takes the point that the last of them reaches.
    points = xp.pad((len(scores) - xp.searchsorted(ascending, ascending))[::-1], (1, 0))
    return Roc(*(xp.where(valid, rates[points], np.nan) for rates in (curve.far, curve.tar)))


@on_any_mesh
def auc_eer(
    matrix: Real[AnyArray, "m n"],
    cameras: ArrayLike,
    column_cameras: ArrayLike | None = None,
    *,
    where: Bool[AnyArray, "#m #n"] | bool = True,
) -> tuple[Any, Any]:
    """The area under the ROC curve and the equal error rate, as fractions, of a matrix from `ops.ncc_matrix`.

    Args:
        cameras: for each row, its camera's number or, outside `jit`, its name.
        column_cameras: the same for the columns. Without them the matrix is square, and its diagonal, where a
            photo meets itself, is left out.
        where: the pairs to count. Use it to leave out those of one burst.

    >>> matrix = jnp.array([[1.0, 0.5, 0.1], [0.5, 1.0, 0.7], [0.1, 0.7, 1.0]])
    >>> print(*auc_eer(matrix, ["a", "a", "b"]))
    0.5 0.5
    """
    rows, columns, where = _labelled("auc_eer", matrix, cameras, column_cameras, where)
    curve = roc(matrix, rows[:, None] == columns, where)
    return curve.auc, curve.eer


@on_any_mesh
def threshold_at(
    scores: Real[AnyArray, "*pairs"],
    genuine: Bool[AnyArray, "*#pairs"],
    far: float,
    where: Bool[AnyArray, "*#pairs"] | bool = True,
) -> tuple[Any, Any]:
    """The lowest threshold that at most the share `far` of impostors exceed, and its true-accept rate.

    A pair is accepted if its score is above the threshold. The other arguments are those of `roc`.

    >>> print(*threshold_at(np.array([0.9, 0.5, 0.6, 0.1]), np.array([True, True, False, False]), 0.5))
    0.1 1.0
    """
    require(np.ndim(far) == 0, "threshold_at", "one rate", far=far)
    xp = namespace(scores, genuine, where)
    scores, (genuine, impostor), valid = _by_kind("threshold_at", scores, genuine, where)
    descending = xp.sort(xp.where(impostor, floating(scores), -np.inf))[::-1]
    threshold = descending[accepted_impostors(far, impostor.sum())]
    tar = (genuine & (scores > threshold)).sum() / genuine.sum()
    return xp.where(valid, threshold, np.nan)[()], xp.where(valid, tar, np.nan)[()]


def accepted_impostors(far: Any, impostors: Any) -> Any:
    """The most that a false-accept rate allows. Rounding their product could be off by one."""
    xp = namespace(far, impostors)
    nearest = xp.rint(far * impostors)
    return xp.clip(nearest - (nearest / impostors > far), 0, impostors).astype(int)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ranking:
    """How each query fares when the cameras are ranked, each by its best reference.

    >>> found = ranking(np.array([[0.9, 0.4], [0.1, 0.3]]), ["a", "b"], ["a", "b"])
    >>> print(found.accuracy(), *found.open_set(0.5))
    0.5 0.1 0.5
    """

    rank: Int[AnyArray, " queries"]
    """Of its own camera, from 1. A tie ranks lower. It is 0 if that camera has no reference."""
    own: Float[AnyArray, " queries"]
    """Its own camera's score, or −∞."""
    other: Float[AnyArray, " queries"]
    """The best other camera's score, or −∞."""

    def accuracy(self, k: int = 1) -> Any:
        """Rank-k accuracy: the share of queries with their camera in the first k, of those that have one."""
        return ((self.rank > 0) & (self.rank <= k)).sum() / (self.rank > 0).sum()

    def open_set(self, far: float) -> tuple[Any, Any]:
        """The threshold at which the share `far` of strangers is named, and the share then named rightly.

        Each query serves as a stranger too, with its own camera taken out of the references.
        """
        xp = namespace(self.own)
        scores = xp.stack([xp.where(self.rank == 1, self.own, -np.inf), self.other])
        counted = xp.stack([self.rank > 0, self.other > -np.inf])
        return threshold_at(scores, np.array([[True], [False]]), far, counted)


@on_any_mesh
def ranking(
    matrix: Real[AnyArray, "m n"],
    cameras: ArrayLike,
    column_cameras: ArrayLike | None = None,
    *,
    where: Bool[AnyArray, "#m #n"] | bool = True,
) -> Ranking:
    """Identify each column's photo among the rows' cameras. The arguments are those of `auc_eer`.

    >>> matrix = np.array([[0.9, 0.2, 0.3], [0.1, 0.8, 0.2], [0.2, 0.1, 0.1]])
    >>> found = ranking(matrix, ["a", "b", "c"], ["a", "b", "c"])
    >>> print(found.rank, found.accuracy(3))
    [1 1 3] 1.0
    """
    rows, columns, where = _labelled("ranking", matrix, cameras, column_cameras, where)
    xp, same = namespace(matrix, rows, columns, where), rows[:, None] == columns
    scores = xp.where(where, floating(matrix), -np.inf)
    own, others = xp.where(same, scores, -np.inf).max(0), xp.where(same, -np.inf, scores)
    other = others.max(0)
    if not isinstance(unknown := xp.isnan(xp.maximum(own, other)).any(), jax.core.Tracer):
        require(not unknown, "ranking", "scores without NaN", matrix=matrix)
    # With the rows in order of camera, a camera is ahead if the count of rows ahead grows within its rows.
    order = rows.argsort()
    ordered, ahead = rows[order], (others >= own)[order]
    counts = xp.cumsum(ahead, 0, dtype=np.int32)
    before = (counts - ahead)[ordered.searchsorted(ordered)]
    rank = 1 + (ahead & (counts - before == 1)).sum(0)
    return Ranking(xp.where(own > -np.inf, rank, 0), own, other)


def paired_difference(
    first: Real[AnyArray, "m n"],
    second: Real[AnyArray, "m n"],
    cameras: ArrayLike,
    column_cameras: ArrayLike | None = None,
    *,
    where: Bool[AnyArray, "#m #n"] | bool = True,
    figure: Callable[[Roc], Any] = lambda curve: curve.eer,
) -> tuple[float, float, float]:
    """A `figure` of the first matrix less that of the second, and the two ends of its 95 % interval.

    The matrices are two models' scores of the same photos, and the other arguments are those of `auc_eer`.
    Both models get the same 1,000 resamples of the cameras, so what makes a camera hard for both cancels.
    With fewer than three cameras the ends are NaN. This runs on the host, and not under `jit`.

    >>> cameras = np.repeat(np.arange(4), 2)
    >>> right = np.float32(cameras[:, None] == cameras)
    >>> paired_difference(1 - right, right, cameras)
    (1.0, 1.0, 1.0)
    """
    require(np.shape(first) == np.shape(second), "paired_difference", "one shape", first=first, second=second)
    rows, columns, where = map(
        np.asarray, _labelled("paired_difference", first, cameras, column_cameras, where)
    )
    same, where = rows[:, None] == columns, np.broadcast_to(where, np.shape(first))
    numbers = {name: n for n, name in enumerate(dict.fromkeys([*rows.tolist(), *columns.tolist()]))}
    groups = min(len(numbers), MOST_GROUPS)
    in_rows, in_columns = (np.array([numbers[name] % groups for name in x.tolist()]) for x in (rows, columns))

    def measured(matrix: np.ndarray) -> np.ndarray:
        whole, edges = figure(roc(matrix, same, where)), thinned(np.unique(matrix[same & where]), EDGES)
        counts = {}
        for g, h in product(range(groups), repeat=2):
            block = np.ix_(in_rows == g, in_columns == h)
            scores, genuine = matrix[block][where[block]], same[block][where[block]]
            counts[g, h] = [count_cells(np.sort(scores[kind]), edges) for kind in (genuine, ~genuine)]
        genuine = np.stack([counts[g, g][0] for g in range(groups)])
        curves = resampled_curves(genuine, {key: impostor for key, (_, impostor) in counts.items()})
        return np.array([whole, *(figure(curve) if curve else np.nan for curve in curves)])

    found = measured(floating(np.asarray(first))) - measured(floating(np.asarray(second)))
    low, high = interval(found[1:]) or (np.nan, np.nan)
    return float(found[0]), low, high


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


def thinned(edges: Float[np.ndarray, " e"], count: int) -> Float[np.ndarray, " fewer"]:
    """About `count` of the values, closest together at both ends, where the rare errors are."""
    if len(edges) <= count:
        return edges
    ranks = np.geomspace(1, len(edges) / 2, count // 2).astype(np.int64) - 1
    return edges[np.unique(np.concatenate([ranks, len(edges) - 1 - ranks]))]


def resamples(groups: int) -> Float[np.ndarray, "resamples groups"]:
    """How often each resample draws each group of cameras. They are always the same, and none for too few.

    Whole cameras are drawn, since the pairs of one camera are not independent.
    """
    count = RESAMPLES * (groups >= FEWEST_GROUPS)
    return np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), count).astype(float)


def resampled_curves(
    genuine: Int[np.ndarray, "groups cells"], impostor: Mapping[tuple[int, int], Int[np.ndarray, " cells"]]
) -> list[Roc | None]:
    """The curve of each of `resamples`, from the counts of each group and each two. None if it lacks a kind.

    A group drawn m times counts its own pairs m times, and its pairs with one drawn m′ times m·m′ times.
    """
    drawn, (first, second) = resamples(len(genuine)), np.array(list(impostor)).T
    pair_weights = drawn[:, first] * np.where(first == second, 1, drawn[:, second])
    counts = zip(drawn @ genuine, pair_weights @ np.stack(list(impostor.values())), strict=True)
    return [Roc.from_counts(same, other) if same.any() and other.any() else None for same, other in counts]


def interval(values: Float[np.ndarray, " resamples"]) -> tuple[float, float] | None:
    """The percentile interval of those that are not NaN, if there are any."""
    if np.isnan(values).all():
        return None
    low, high = np.nanquantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]).tolist()
    return low, high
