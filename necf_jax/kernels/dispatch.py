"""Choosing a kernel by the back end that a program is compiled for."""

from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Array


def is_symbolic(x: Array) -> bool:
    """Whether a size is left open, as in an export."""
    return not all(isinstance(size, int) for size in x.shape)


def cpu_barrier(x: ArrayLike) -> Array:
    """`x`, which the CPU's compiler must write to memory. Other back ends see nothing.

    Without it the CPU fuses a chain of filters into one loop, and recomputes each for every tap of the next.
    """
    return _cpu_barrier.bind(x)


# `lax.platform_dependent` would do, but each call would be a branch to trace, differentiate and export.
_cpu_barrier = Primitive("necf_cpu_barrier")
_cpu_barrier.def_impl(lambda x: x)
_cpu_barrier.def_abstract_eval(lambda x: x)
mlir.register_lowering(_cpu_barrier, lambda _, x: [x])
mlir.register_lowering(
    _cpu_barrier, mlir.lower_fun(lax.optimization_barrier, multiple_results=False), platform="cpu"
)
ad.deflinear2(_cpu_barrier, lambda cotangent, _: [cpu_barrier(cotangent)])
batching.defvectorized(_cpu_barrier)
