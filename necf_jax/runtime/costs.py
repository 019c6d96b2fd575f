"""The arithmetic that a traced program asks of an accelerator."""

import math
from typing import Any

from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr


def flops(jaxpr: Jaxpr) -> int:
    """Of the convolutions and matrix products on one accelerator. XLA's own count takes a loop only once."""
    return _flops(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def _flops(jaxpr: Jaxpr) -> int:
    total = 0
    equation: Any
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "conv_general_dilated":
            kernel, outputs = equation.invars[1].aval, params["dimension_numbers"].rhs_spec[0]
            total += 2 * equation.outvars[0].aval.size * kernel.size // kernel.shape[outputs]
        elif equation.primitive.name == "dot_general":
            left, summed = equation.invars[0].aval, params["dimension_numbers"][0][0]
            total += 2 * equation.outvars[0].aval.size * math.prod(left.shape[axis] for axis in summed)
        elif params.get("branches_platforms"):
            total += _flops(params["branches"][params["branches_platforms"].index(None)].jaxpr)
        else:
            total += params.get("length", 1) * sum(map(_flops, jaxprs_in_params(params)))
    return total
