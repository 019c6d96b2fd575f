"""Taking arguments as Python callers give them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def plain(value: Any) -> Any:
    """A NumPy or JAX scalar as Python's own, which JSON can hold and which cannot overflow."""
    return value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value


def plain_arguments(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Pass each argument through `plain`."""

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        call: Callable[..., Returned] = function
        return call(*map(plain, args), **{name: plain(value) for name, value in kwargs.items()})

    return wrapped
