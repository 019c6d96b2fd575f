"""Choosing between a function's plain form and its kernels, which give the same result faster.

Setting the environment variable `NECF_PLAIN_KERNELS` to 1 forces the plain form of everything. It is read
when a function is traced, so a process that changes it must call `jax.clear_caches()`.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

PLAIN_SWITCH = "NECF_PLAIN_KERNELS"

Function = TypeVar("Function", bound=Callable[..., Any])


def kernels_enabled() -> bool:
    return os.environ.get(PLAIN_SWITCH, "") in ("", "0")


def takes_kernels(x: Array) -> bool:
    """Whether a kernel may be traced for `x`. None can take the symbolic sizes of an export."""
    return kernels_enabled() and all(isinstance(size, int) for size in x.shape)


def with_kernels(**by_platform: Callable[..., Array]) -> Callable[[Function], Function]:
    """Decorate a plain function of JAX arrays with the kernels that replace it, as `cpu=` or `tpu=`."""

    def decorate(plain: Any) -> Any:
        @wraps(plain)
        def chosen(x: Array, *others: Any) -> Array:
            if not takes_kernels(x):
                return plain(x, *others)
            return lax.platform_dependent(x, *others, default=plain, **by_platform)

        return chosen

    return decorate


def with_host_kernel(kernel: Function) -> Callable[[Function], Function]:
    """Decorate a plain function of NumPy arrays with the kernel that replaces it."""

    def decorate(plain: Any) -> Any:
        @wraps(plain)
        def chosen(*arguments: Any) -> Any:
            return (kernel if kernels_enabled() else plain)(*arguments)

        return chosen

    return decorate


def cpu_barrier(x: Any) -> Any:
    """`x`, which the CPU's compiler must write to memory. Other back ends, and NumPy, see nothing.

    Without it the CPU fuses a chain of filters into one loop, and recomputes each for every tap of the next.
    """
    return _cpu_barrier.bind(x) if isinstance(x, Array) and kernels_enabled() else x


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
