"""Running out of memory, told with the setting that would need less. This needs no JAX."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from necf_jax.errors import InputError

# XLA, cuDNN and Python's threads have no exception type for it.
EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc|can't start new thread", re.IGNORECASE)
SMALLER_PHOTOS = "Use less of each photo, as with `crop=1024`, or free some memory"


class OutOfMemoryError(InputError, MemoryError):
    """A caller may catch it as either."""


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
