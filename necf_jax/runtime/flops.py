"""The published peaks of chips, and the arithmetic that a traced program asks of them.

TPUs are from cloud.google.com/tpu/docs/v5e, /v5p and /v6e, and v4 from "How to Scale Your Model"
(jax-ml/scaling-book). GPUs are NVIDIA's dense figures, as gmasse/gpu-specs, PyTorch Lightning and Google
Cloud list them.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

GIB = 2**30

_PRECISIONS = {lax.Precision.HIGHEST: "float32", lax.Precision.HIGH: "tf32"}


@dataclass(frozen=True)
class Chip:
    """What JAX shows as one device."""

    flops: Mapping[str, float]  # A second, in matrix products, by the operands' precision.
    memory: int  # Bytes.
    bandwidth: float  # Bytes a second, to and from that memory.
    interconnect: float  # Bytes a second that it can receive from other chips, over all its links.


def _tpu(teraflops: float, memory: int, bandwidth: float, interconnect: float) -> Chip:
    """A TPU multiplies in bfloat16 alone. `tf32` takes three passes, and `float32` six."""
    return _chip(teraflops / 6, teraflops / 3, teraflops, memory, bandwidth, interconnect)


def _chip(
    float32: float, tf32: float, bfloat16: float, memory: int, bandwidth: float, interconnect: float
) -> Chip:
    """A chip from its published figures, in TFLOP/s, GiB and GB/s."""
    flops = {"float32": float32 * 1e12, "tf32": tf32 * 1e12, "bfloat16": bfloat16 * 1e12}
    return Chip(flops, memory * GIB, bandwidth * 1e9, interconnect * 1e9)


# By `device_kind`. A GPU without NVLink has the rate of its PCIe slot.
CHIPS = {
    "TPU v4": _tpu(275, 32, 1200, 270),
    "TPU v5 lite": _tpu(197, 16, 819, 200),
    "TPU v5": _tpu(459, 95, 2765, 600),
    "TPU v6 lite": _tpu(918, 32, 1638, 400),
    "NVIDIA H100 80GB HBM3": _chip(66.9, 494.7, 989.4, 80, 3350, 450),
    "NVIDIA H100 PCIe": _chip(51.2, 378, 756, 80, 2048, 64),
    "NVIDIA A100-SXM4-80GB": _chip(19.5, 156, 312, 80, 2039, 300),
    "NVIDIA A100-SXM4-40GB": _chip(19.5, 156, 312, 40, 1555, 300),
    "NVIDIA A100 80GB PCIe": _chip(19.5, 156, 312, 80, 1935, 32),
    "NVIDIA A100-PCIE-40GB": _chip(19.5, 156, 312, 40, 1555, 32),
    "NVIDIA L40S": _chip(91.6, 183, 362, 48, 864, 32),
    "NVIDIA L4": _chip(30.3, 60, 121, 24, 300, 32),
    "NVIDIA A10": _chip(31.2, 62.5, 125, 24, 600, 32),
    # These have neither TF32 nor bfloat16, and multiply in float32.
    "Tesla V100-SXM2-16GB": _chip(15.7, 15.7, 15.7, 16, 900, 150),
    "Tesla V100-SXM2-32GB": _chip(15.7, 15.7, 15.7, 32, 900, 150),
    "Tesla T4": _chip(8.1, 8.1, 8.1, 16, 320, 16),
}
_ALIASES = {"TPU v5e": "TPU v5 lite", "TPU v5p": "TPU v5", "TPU v6e": "TPU v6 lite"}


def chip_of(kind: str) -> Chip | None:
    """The chip with this `device_kind`, if it is listed."""
    return CHIPS.get(_ALIASES.get(kind, kind))


def peak_flops(device: jax.Device, precision: str) -> float | None:
    """FLOP/s with operands of float32, tf32 or bfloat16. None for a CPU, or a device that is not listed."""
    chip = chip_of(device.device_kind)
    return chip.flops[precision] if chip else None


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
