"""Joining several hosts into one JAX program, and stopping them all at one step."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from jax.experimental import multihost_utils

from necf_jax.errors import InputError

LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


def join_cluster() -> None:
    """Join the other processes of a Slurm job, an MPI job or a Cloud TPU slice, which JAX finds."""
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise InputError(
            f"no Slurm, MPI or Cloud TPU cluster was found ({error}) "
            "Give `coordinator`, `num_processes` and `process_id` instead."
        ) from error


def join_coordinator(address: str, num_processes: int | None, process_id: int | None) -> None:
    """Join the process that listens at `address`, HOST:PORT. Process 0 is that one."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"`coordinator` {address}: not HOST:PORT. Give process 0's name and a free port.")
    if num_processes is None or process_id is None or not 0 <= process_id < num_processes:
        raise InputError("`coordinator` needs `num_processes` N, and a `process_id` from 0 to N - 1.")
    jax.distributed.initialize(
        address,
        num_processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if host in LOOPBACK else None,
    )


def is_primary() -> bool:
    """Whether this is the process that writes logs and model files."""
    return jax.process_index() == 0


def barrier(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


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
