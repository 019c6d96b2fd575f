"""Counting what crosses between the host and the devices, on any back end, from outside the package.

Bytes are seen by wrapping the calls that move them. Every other way up is forbidden meanwhile, so none goes
uncounted. Dispatches are read from JAX's profiler, and compilations from its monitoring events.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import jax
import numpy as np

COMPILED = "/jax/core/compile/backend_compile_duration"  # Also when the persistent cache supplies it.


@dataclass
class Counts:
    """`dispatches` is known once the block has ended."""

    up: int = 0
    down: int = 0
    dispatches: int = 0
    compilations: int = 0


def _bytes(tree: Any, kind: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


@contextmanager
def counting() -> Iterator[Counts]:
    """What all threads do during the block."""
    counts, lock, inside = Counts(), threading.Lock(), threading.local()

    def counted(function: Callable[..., Any], field: str, size: Callable[..., int]) -> Callable[..., Any]:
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            if getattr(inside, "call", False):
                return function(*args, **kwargs)
            inside.call = True
            try:
                result = function(*args, **kwargs)
            finally:
                inside.call = False
            with lock:
                setattr(counts, field, getattr(counts, field) + size(args, result))
            return result

        return wrapped

    def given(args: Any, _: Any) -> int:
        return _bytes(args[:1], np.ndarray | np.generic)

    def made(_: Any, result: Any) -> int:
        return sum(shard.data.nbytes for x in jax.tree.leaves(result) for shard in x.addressable_shards)

    def fetched(args: Any, _: Any) -> int:
        return _bytes(args[:1], jax.Array)

    def fetched_by_numpy(args: Any, _: Any) -> int:
        return args[0].nbytes if args and isinstance(args[0], jax.Array) else 0

    def heard(event: str, _seconds: float, **_: Any) -> None:
        counts.compilations += event == COMPILED

    with ExitStack() as stack:
        for module, name, field, size in (
            (jax, "device_put", "up", given),
            (jax, "make_array_from_callback", "up", made),
            (jax, "make_array_from_process_local_data", "up", made),
            (jax, "device_get", "down", fetched),
            (np, "asarray", "down", fetched_by_numpy),
            (np, "array", "down", fetched_by_numpy),
        ):
            stack.enter_context(mock.patch.object(module, name, counted(getattr(module, name), field, size)))
        guard = "jax_transfer_guard_host_to_device"
        stack.callback(jax.config.update, guard, jax.config.values[guard])
        jax.config.update(guard, "disallow")
        jax.monitoring.register_event_duration_secs_listener(heard)
        stack.callback(jax.monitoring.unregister_event_duration_listener, heard)
        folder, options = Path(stack.enter_context(TemporaryDirectory())), jax.profiler.ProfileOptions()
        options.python_tracer_level, options.host_tracer_level = 0, 1
        with jax.profiler.trace(folder, profiler_options=options):
            yield counts
        counts.dispatches = _dispatches(next(folder.rglob("*.xplane.pb")))


def _dispatches(trace: Path) -> int:
    """Calls of compiled programs. A call can show as events within events, so only the outermost counts."""
    count = 0
    for plane in jax.profiler.ProfileData.from_file(str(trace)).planes:
        for thread in plane.lines:
            end = 0.0
            for event in sorted(thread.events, key=lambda event: event.start_ns):
                if event.name.startswith("PjitFunction(") and event.start_ns >= end:
                    count, end = count + 1, event.end_ns
    return count
