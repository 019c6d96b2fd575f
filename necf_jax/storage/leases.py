"""One writer at a time for a folder in a bucket, where no kernel frees the lock of a killed process.

A writer puts a lock object of its own into the folder and then lists them all, so of two that start together
at least one sees the other. It rewrites the object as long as it lives, and one that is no longer rewritten
expires. It also locks a local file of the same name, by which its own machine knows of its death at once.
"""

import fcntl
import os
import random
import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.storage import gcs
from necf_jax.storage.gcs import BucketPath

logger = get_logger(__name__)

PREFIX = ".lock-"
RENEW_SECONDS, LEASE_SECONDS, POLL_SECONDS = 10.0, 90.0, 2.0


@contextmanager
def lease(folder: BucketPath, *, wait: bool) -> Iterator[None]:
    """Hold `folder`. Another machine's lock is polled until it is renewed (refuse, or `wait`) or expires."""
    first_seen: dict[BucketPath, object] = {}
    while True:
        with _lock_in(folder) as lock:
            if not (others := _other_locks(lock)):
                with _renewing(lock):
                    yield
                return
        if not wait and any(
            _runs_here(one) or first_seen.get(one, one.listed) != one.listed for one in others
        ):
            raise folder_in_use(folder)
        if not first_seen:
            logger.info("%s: waiting for another necf command's lock to be freed or to expire", folder)
        first_seen = {other: other.listed for other in others} | first_seen
        time.sleep(POLL_SECONDS * random.uniform(0.5, 1))


def folder_in_use(folder: object) -> InputError:
    return InputError(
        f"{folder}: another necf command is writing here. Wait for it, or choose another folder."
    )


@contextmanager
def _lock_in(folder: BucketPath) -> Iterator[BucketPath]:
    lock = folder / f"{PREFIX}{secrets.token_hex(8)}"
    with ExitStack() as stack:
        with suppress(OSError):  # Without the local file, the lock can still expire.
            file = stack.enter_context(_local_lock_file(lock).open("xb"))
            stack.callback(_local_lock_file(lock).unlink, missing_ok=True)
            try:
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:
                _local_lock_file(lock).unlink()
        _write(lock)
        try:
            yield lock
        finally:
            with suppress(gcs.BucketError):
                lock.unlink(missing_ok=True)


def _write(lock: BucketPath) -> None:
    lock.write_bytes(f"process {os.getpid()} on {socket.gethostname()}\n".encode())


def _local_lock_file(lock: BucketPath) -> Path:
    return Path(tempfile.gettempdir(), f"necf-{socket.gethostname()}{lock.name}")


def _runs_here(lock: BucketPath) -> bool | None:
    """Whether the lock's process is alive, or None if this machine cannot tell."""
    try:
        with _local_lock_file(lock).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _other_locks(own: BucketPath) -> list[BucketPath]:
    """The other locks that may be alive. Dead ones are removed. Ages are by the bucket's clock alone."""
    written = {lock: lock.listed.st_mtime for lock in own.parent.glob(f"{PREFIX}*") if lock.listed}
    now, others = max(written.values(), default=0.0), []
    for lock in written.keys() - {own}:
        alive = _runs_here(lock)
        if alive or (alive is None and now - written[lock] < LEASE_SECONDS):
            others.append(lock)
        else:
            lock.unlink(missing_ok=True)
            with suppress(OSError):
                _local_lock_file(lock).unlink()
    return others


@contextmanager
def _renewing(lock: BucketPath) -> Iterator[None]:
    """Keep rewriting the lock. If it expired, as in a suspend, and another took the folder, block writes."""
    done, inside = threading.Event(), f"{lock.parent}/"

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            with suppress(gcs.BucketError):  # The writer's own requests report that.
                locks = list(lock.parent.glob(f"{PREFIX}*"))
                if locks and lock not in locks:
                    gcs.lost_folders.add(inside)
                    return
                _write(lock)

    thread = threading.Thread(target=renew, name="necf-lease", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        gcs.lost_folders.discard(inside)
