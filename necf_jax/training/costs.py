"""What a program costs each device: its arithmetic, and what it exchanges with the others."""

import math
import re
from dataclasses import dataclass
from typing import Any

from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

COLLECTIVE = re.compile(
    r" = (?P<result>.*?) (?P<kind>all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)"
    r"(?:-done)?\("
)
ARRAY = re.compile(r"\b(?P<type>pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\]")


@dataclass(frozen=True)
class Collective:
    kind: str
    result: str  # Its largest array, such as f32[2048,2048].
    bytes: int  # Of all its results, on one device.


def collectives(hlo: str) -> list[Collective]:
    """Those in the text of a compiled program, largest first."""
    found = []
    for match in filter(None, map(COLLECTIVE.search, hlo.splitlines())):
        arrays = [(_bytes(array), array[0]) for array in ARRAY.finditer(match["result"])]
        found.append(Collective(match["kind"], max(arrays)[1], sum(size for size, _ in arrays)))
    return sorted(found, key=lambda collective: -collective.bytes)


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


def _bytes(array: re.Match[str]) -> int:
    return math.prod(int(size) for size in array["shape"].split(",") if size) * int(array["bits"] or 8) // 8
