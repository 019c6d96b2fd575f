"""Settings for a command's own process, which a library must not touch: memory, and exit on a lost host."""

import atexit
import ctypes
import gc
import os
import platform
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -3, -4, -8
MAX_CORES_FOR_ONE_ARENA = 8

LOST_HOST_REPORT = re.compile(
    rb"error polling to propagate|Polled an error from coord|JAX distributed service detected"
)
CAUSES = {  # A pattern in JAX's report, and our message. The first match counts.
    r"stopped sending heartbeats\):\s+(\d+)": "process {} was killed or cut off",
    r"RegisterTask": "not every process joined in time",
    r"Failed to send RPC to coordination service": "process 0 was killed or cut off",
    r"absl::Status: (.{,200})": "contact with the other processes was lost ({})",
    r"": "contact with the other processes was lost",
}

_watchers: list[threading.Thread] = []


def keep_freed_memory(largest: int = 0) -> None:
    """Have glibc reuse large blocks, which only a command may do to its process, before any thread starts.

    XLA and NumPy allocate each photo's arrays anew. By default those go back to the kernel every time, and
    faulting them in again takes a seventh of an extraction on a CPU. That was measured on two cores. A larger
    host keeps the defaults, since all of its reader threads would share one arena's lock. With `largest`,
    blocks of more bytes than that still go back.
    """
    from necf_jax.runtime.threads import core_count  # Not at the top: the relay cannot import this package.

    if platform.libc_ver()[0] != "glibc" or core_count() > MAX_CORES_FOR_ONE_ARENA:
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(M_ARENA_MAX, 1)
    libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
    if not (largest and libc.mallopt(M_MMAP_THRESHOLD, largest)):  # An older glibc refuses over 32 MiB.
        libc.mallopt(M_MMAP_MAX, 0)


def defer_full_collections() -> None:
    """Keep Python from searching all of JAX's objects for garbage as they load, and again as it exits.

    That takes half a second of every command. Young garbage is collected as usual. A cycle that is left at
    the exit is not finalised, so a file must not count on that to be closed.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)


@contextmanager
def watch_for_lost_host(say_failure: Callable[[str], None]) -> Iterator[None]:
    """End with one plain message if another host is killed or cut off. Join the other hosts in this block.

    JAX detects a lost host itself, but then prints a C++ stack trace and aborts, which Python cannot catch.
    So native standard error goes through a relay process, which is this file run as a script. It sends JAX's
    report back to a thread here, which exits before the abort. Unless the block raises, this stays in force.
    """
    (lines, native), (reports, back) = os.pipe(), os.pipe()
    command = [sys.executable, "-I", "-S", __file__]
    relay = subprocess.Popen(command, stdin=lines, stdout=back, start_new_session=True)
    stderr, terminal = sys.stderr, os.dup(2)
    os.dup2(native, 2)
    for end in (lines, native, back):
        os.close(end)
    if stderr is sys.__stderr__:  # Python's own messages and progress bars go straight out.
        sys.stderr = os.fdopen(terminal, "w", 1, errors="backslashreplace", closefd=False)
    watcher = threading.Thread(target=_on_report, args=(reports, say_failure), name="necf-hosts", daemon=True)
    watcher.start()
    libc = ctypes.CDLL(None)
    delay_abort = partial(libc.signal, signal.SIGABRT, libc.sleep)  # The handler is sleep(SIGABRT): 6 s.
    delay_abort()
    try:
        yield
    except BaseException:
        libc.signal(signal.SIGABRT, None)
        sys.stderr = stderr
        os.dup2(terminal, 2)
        relay.wait()
        raise
    delay_abort()  # A TPU's library has set its own handlers since.
    _watchers.append(watcher)


def wait_for_lost_host() -> None:
    """A collective fails long before JAX knows why. If a host turns out to be lost, this does not return."""
    for watcher in _watchers:
        from necf_jax.runtime.hosts import HEARTBEAT_SECONDS

        watcher.join(HEARTBEAT_SECONDS + 10)


def _on_report(reports: int, say_failure: Callable[[str], None]) -> None:
    """Wait for the relay to send a report, and then print its cause and end the process."""
    if start := os.read(reports, 1):
        time.sleep(1)  # For the rest of the report, and for process 0 to tell the others.
        report = (start + os.read(reports, 1 << 16)).decode(errors="replace")
        cause = next(
            text.format(*m.groups()) for key, text in CAUSES.items() if (m := re.search(key, report))
        )
        say_failure(
            f"{cause}, so the job has ended. What was saved is kept, and the same command resumes it."
        )
        os._exit(2)


def _relay() -> None:
    """Pass lines on to the terminal until JAX's report begins, and from then on back to the command."""
    for number in (signal.SIGTERM, signal.SIGINT):  # A scheduler signals every process of a job.
        signal.signal(number, signal.SIG_IGN)
    out = 2
    for line in sys.stdin.buffer:
        out = 1 if LOST_HOST_REPORT.search(line) else out
        with suppress(OSError):
            os.write(out, line)


if __name__ == "__main__":
    _relay()
