"""Stopping every host at one step, when a signal comes to any of them or one of them fails."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.runtime.devices import by_row
from necf_jax.runtime.hosts import gather, together

SIGNALS = (signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Whether a signal or a failure asks the hosts to stop. All must make the same calls, in one order."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.signal = 0  # The first that came.
        self.failure: Exception | None = None
        self.vote: jax.Array | None = None
        self.count_votes = jax.jit(jnp.max, out_shardings=NamedSharding(mesh, P()))

    def is_due(self) -> bool:
        """Whether to stop after the step that was just dispatched. Every host gets the same answer.

        Hosts vote through their devices, behind that step, and read the vote of the step before. So nobody
        waits for the running step, and they stop one step later than a lone host does.
        """
        asked = bool(self.signal or self.failure)
        if jax.process_count() == 1:
            return asked
        own = np.full(len(self.mesh.local_devices), asked, np.int32)
        votes = jax.make_array_from_process_local_data(by_row(self.mesh), own)
        earlier, self.vote = self.vote, self.count_votes(votes)
        return earlier is not None and bool(jax.device_get(earlier))

    @contextmanager
    def deferring_failure(self) -> Iterator[None]:
        """For one host's own work between steps. The others would wait for ever in the next collective, so
        a host that fails keeps stepping until all have heard of it. Its results must then not be kept.
        """
        try:
            yield
        except Exception as error:
            if jax.process_count() == 1:
                raise
            self.failure = self.failure or error

    def raise_failure(self) -> None:
        """Wait for all hosts, and fail on each if any has failed."""
        with together():
            if self.failure:
                raise self.failure

    def raise_signal(self) -> None:
        """Wait for all hosts, and leave on each if any got a signal."""
        if number := next(filter(None, gather(self.signal)), 0):
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def note(self, number: int, _frame: object) -> None:
        if self.signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = self.signal or number


@contextmanager
def deferred_stop(mesh: Mesh) -> Iterator[StopRequest]:
    """A SIGTERM or Ctrl-C takes effect when the block asks, or after it. A second Ctrl-C acts at once."""
    stop, previous = StopRequest(mesh), {}
    if threading.current_thread() is threading.main_thread():
        previous = {number: signal.signal(number, stop.note) for number in SIGNALS}
    try:
        yield stop
        stop.raise_failure()
        stop.raise_signal()
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def unwinding_at_sigterm() -> Iterator[None]:
    """A SIGTERM that would end the process at once raises SystemExit, so that the block can save its work."""
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def blocking_signals() -> Iterator[None]:
    """Threads that the block starts, and processes that it or they start, never get these signals.

    A signal to the process group would else end a worker that the last steps wait for, even as it starts.
    Each worker must call `end_with_parent`, since only SIGKILL can end it from outside.
    """
    resource_tracker.ensure_running()  # Starting it would unblock them.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def end_with_parent(*_: object) -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, name="necf-parent", daemon=True).start()
