"""The arithmetic that a traced program asks of an accelerator."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from jax import lax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

_PRECISIONS = {lax.Precision.HIGHEST: "float32", lax.Precision.HIGH: "tf32"}


def flops(jaxpr: Jaxpr) -> int:
    """One device's FLOPs in convolutions and matrix products. XLA's own count takes a loop only once."""
    return flops_by_precision(jaxpr).total()


def flops_by_precision(jaxpr: Jaxpr) -> Counter[str]:
    """`flops`, split among float32, tf32 and bfloat16, which is what a TPU makes of JAX's default.

    Where back ends differ this counts the plain method, and so not the zeros of a TPU's folded kernels.
    """
    counts: Counter[str] = Counter()
    for equation, count in _products(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0], 1):
        asked = equation.params["precision"]
        counts[_PRECISIONS.get(asked[0] if isinstance(asked, tuple) else asked, "bfloat16")] += count
    return counts


def _products(jaxpr: Jaxpr, times: int) -> Iterator[tuple[Any, int]]:
    equation: Any
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "conv_general_dilated":
            kernel, outputs = equation.invars[1].aval, params["dimension_numbers"].rhs_spec[0]
            yield equation, times * 2 * equation.outvars[0].aval.size * kernel.size // kernel.shape[outputs]
        elif equation.primitive.name == "dot_general":
            left, summed = equation.invars[0].aval, params["dimension_numbers"][0][0]
            terms = math.prod(left.shape[axis] for axis in summed)
            yield equation, times * 2 * equation.outvars[0].aval.size * terms
        elif params.get("branches_platforms"):
            yield from _products(params["branches"][params["branches_platforms"].index(None)].jaxpr, times)
        else:
            for inner in jaxprs_in_params(params):
                yield from _products(inner, times * params.get("length", 1))
