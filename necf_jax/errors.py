"""The failures that a caller can act on, and taking arguments as callers give them. This needs no JAX."""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

# Control characters, those that reorder or break a line, and the bytes of a name that is not UTF-8.
UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

# XLA, cuDNN and Python's threads have no exception type for it.
EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc|can't start new thread", re.IGNORECASE)
SMALLER_PHOTOS = "Use less of each photo, as with `crop=1024`, or free some memory"

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _Printable(Exception):
    def __str__(self) -> str:
        """The message with control characters escaped, since a traceback prints the file names in it."""
        return "\n".join(map(printable, super().__str__().split("\n")))


class InputError(_Printable, ValueError):
    """A file, argument or setting cannot be used. The message names it, the cause and the remedy."""


class VerificationError(_Printable):
    """A signature or proof does not verify, or a photo does not match the sensor that it must."""


def printable(text: str) -> str:
    r"""The text on one line, with an escape such as \x1b for each character that a terminal would act on."""

    def escaped(found: re.Match[str]) -> str:
        code = ord(found[0])
        return f"\\x{code % 256:02x}" if code < 256 or 0xDC80 <= code <= 0xDCFF else f"\\u{code:04x}"

    return UNPRINTABLE.sub(escaped, text)


def missing_extra(need: str, extra: str) -> InputError:
    """Names the extra's own packages, since one who installed a wheel or a git URL has no checkout."""
    from importlib import metadata  # Here, so that it does not slow every start.

    command = f'pip install ".[{extra}]"'
    with suppress(metadata.PackageNotFoundError):
        needs = [line.split(";")[0] for line in metadata.requires("necf_jax") or () if f'"{extra}"' in line]
        command = f"pip install {shlex.join(needs)} (or in a checkout: {command})" if needs else command
    return InputError(f"{need}. Run: {command}")


class OutOfMemoryError(InputError, MemoryError):
    """Memory ran out. A caller may catch it as an `InputError` or as a `MemoryError`."""


@contextmanager
def memory_advice(advice: str) -> Iterator[None]:
    """Add `advice` to an out-of-memory error in this block or function. The innermost advice wins."""
    try:
        yield
    except InputError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        if not (isinstance(error, MemoryError) or EXHAUSTED.search(str(error))):
            raise
        detail = str(error).strip().partition("\n")[0][:160].rstrip(".")
        raise OutOfMemoryError(f"out of memory{f' ({detail})' if detail else ''}. {advice}.") from error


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
