"""Stopping every host at one step when a signal comes."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from jax.experimental import multihost_utils


@contextmanager
def deferred_stop() -> Iterator[Callable[[int], bool]]:
    """Gives a function that tells, at each step, whether to stop. The signal takes effect after the block.

    A second Ctrl-C acts at once. With several hosts, JAX catches a SIGTERM to any and stops all at one step.
    """
    caught: list[int] = []
    previous = {}

    def note(number: int, _frame: object) -> None:
        if caught and number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.append(number)

    def requested(step: int) -> bool:
        if jax.process_count() > 1 and multihost_utils.reached_preemption_sync_point(step):
            caught.append(signal.SIGTERM)
        return bool(caught)

    if jax.process_count() == 1 and threading.current_thread() is threading.main_thread():
        previous = {number: signal.signal(number, note) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if caught:
        raise KeyboardInterrupt if caught[0] == signal.SIGINT else SystemExit(128 + caught[0])
