"""Keeping a second command out of a folder that one is writing."""

import errno
import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from necf_jax.errors import InputError
from necf_jax.storage import PARTIAL_SUFFIX

logger = logging.getLogger(__name__)

LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # As on some cluster file systems.


@contextmanager
def sole_writer(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Hold `folder` until the block or the process ends, and clear what a killed writer left half made.

    A second writer is refused or, with `wait`, takes its turn.
    """
    with open(folder / ".lock", "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            if not wait:
                raise InputError(
                    f"{folder}: another necf command is writing here. Wait for it, or choose another folder."
                ) from error
            logger.info("%s: waiting for another necf command to finish", folder)
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno not in LOCKS_UNSUPPORTED:
                raise
        for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink()
        yield
