"""The maximum-likelihood estimate (MLE) of a fingerprint from several photos."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from necf_jax.ops.checks import require, require_grey, require_paired
from necf_jax.ops.sharding import AnyArray, floating, namespace

SATURATED = 0.98  # Of the white level.

# One grey level squared, of 255: pixels that were black or saturated in every photo come out as 0.
_PRIOR = 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Evidence:
    """The two sums of the paper's Eq. 3, for photos that come one at a time. `Evidence()` is that of none.

    >>> total = Evidence() + Evidence(jnp.array([3.0]), jnp.array([2.0])) + Evidence(3.0, 1.0)
    >>> print(total.estimate())
    [1.5]
    """

    numerator: Any = 0.0
    denominator: Any = 0.0

    def __add__(self, other: "Evidence") -> "Evidence":
        mine, others = self._sums(), other._sums()
        for left, right in zip(mine, others, strict=True):
            require_paired("Evidence's +", left=left, right=right)
        return Evidence(mine[0] + others[0], mine[1] + others[1])

    def estimate(self) -> Float[AnyArray, "*batch h w"]:
        """The first sum over the second, which `postprocess` turns into a fingerprint."""
        numerator, denominator = self._sums()
        return numerator / (denominator + _PRIOR)

    def _sums(self) -> list[Any]:
        """Both, in a type that cannot overflow. A Python number stays one, and so widens no array."""
        require_paired("Evidence", numerator=self.numerator, denominator=self.denominator)
        return [x if isinstance(x, int | float) else floating(x) for x in (self.numerator, self.denominator)]


def evidence(
    residual: Float[AnyArray, "*batch h w"],
    luminance: Float[AnyArray, "*batch h w"],
    *,
    white: float = 255.0,
    estimates_k: bool = False,
) -> Evidence:
    """What one photo adds to the sums of the paper's Eq. 3: W·I and I². The arguments are those of `mle`.

    >>> one = evidence(jnp.array([[2.0, 2.0]]), jnp.array([[10.0, 255.0]]))
    >>> print(one.numerator, one.denominator)
    [[20.  0.]] [[100.   0.]]
    """
    require_paired("evidence", residual=residual, luminance=luminance)
    xp, residual, luminance = namespace(residual, luminance), floating(residual), floating(luminance)
    usable = luminance < SATURATED * white
    if estimates_k:
        return Evidence(residual * usable, xp.ones_like(residual))
    level = 255 / white * xp.maximum(luminance, 0) * usable
    return Evidence(residual * level, level * level)


def mle(
    residuals: Float[AnyArray, "*batch photos h w"],
    luminances: Float[AnyArray, "*batch photos h w"],
    *,
    white: float = 255.0,
    estimates_k: bool = False,
) -> Float[AnyArray, "*batch h w"]:
    """The estimate of a camera's pattern from several photos: K = ΣWI / ΣI², the paper's Eq. 3.

    Saturated pixels show no fingerprint, and are left out.

    Args:
        residuals: each photo's noise residual W, on a scale of 0 to 255.
        luminances: each photo's grey levels I, from 0 to `white`.
        estimates_k: the residuals come from a network that estimates K and weights it by its confidence.
            They are then averaged, since weighting them by I would count that twice.

    >>> levels = jnp.array([[[100.0]], [[200.0]]])
    >>> print(mle(0.02 * levels, levels).round(4))
    [[0.02]]
    """
    require_grey("mle", 3, residuals=residuals)
    require_paired("mle", residuals=residuals, luminances=luminances)
    each = evidence(residuals, luminances, white=white, estimates_k=estimates_k)
    matched = np.shape(residuals)[-3:] == each.numerator.shape[-3:] == each.denominator.shape[-3:]
    require(matched, "mle", "one of each for every photo", residuals=residuals, luminances=luminances)
    return Evidence(each.numerator.sum(-3), each.denominator.sum(-3)).estimate()
