"""How well scores tell cameras apart: the ROC curve, and the AUC and EER of the paper's tables.

A pair of photos is genuine if one camera took both, and an impostor pair otherwise. The functions work under
`jit`, `vmap` and `pmap` and on sharded arrays. NumPy arrays give NumPy results, in float64.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.typing import ArrayLike

from necf_jax.errors import InputError
from necf_jax.ops.checks import expands, require, squeezed
from necf_jax.ops.sharding import AnyArray, floating, namespace, on_any_mesh

__all__ = ["Roc", "auc_eer", "roc"]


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
    where = _marked("roc", "where", where, scores)
    genuine = _marked("roc", "genuine", genuine, scores, among=where)
    scores, genuine, where = (
        x.ravel() for x in xp.broadcast_arrays(*map(xp.asarray, (scores, genuine, where)))
    )
    kinds = xp.logical_and(where, genuine), xp.logical_and(where, xp.logical_not(genuine))
    valid = kinds[0].any() & kinds[1].any() & ~xp.logical_and(where, xp.isnan(scores)).any()
    if not isinstance(valid, jax.core.Tracer) and not valid:
        raise InputError(
            "An ROC curve needs both same-camera and different-camera scores, and none may be NaN."
        )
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
    rows = namespace(cameras).asarray(cameras)
    columns = rows if column_cameras is None else namespace(column_cameras).asarray(column_cameras)
    if np.shape(matrix) != (*rows.shape, *columns.shape) or (rows.ndim, columns.ndim) != (1, 1):
        raise InputError(
            f"a matrix of shape {np.shape(matrix)} came with cameras for {(*rows.shape, *columns.shape)}. "
            "Give one for each row, and `column_cameras` if the columns are other photos."
        )
    where = _marked("auc_eer", "where", where, matrix)
    if column_cameras is None:
        where = where & ~np.eye(len(rows), dtype=bool)
    curve = roc(matrix, rows[:, None] == columns, where)
    return curve.auc, curve.eer
