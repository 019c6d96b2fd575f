"""Writing files and folders so that a kill, or a second command, loses nothing."""

import errno
import fcntl
import hashlib
import io
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.storage.gcs import BucketPath
from necf_jax.storage.leases import folder_in_use, lease
from necf_jax.storage.paths import Place

logger = get_logger(__name__)

PARTIAL_SUFFIX = ".necf-partial"

LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # As on some cluster file systems.


@contextmanager
def atomic_write(path: Place, *, private: bool = False, durable: bool = True) -> Iterator[BinaryIO]:
    """A binary file that appears at `path` whole or not at all.

    `private` makes it readable by its owner alone from the first byte. Without `durable` the bytes are not
    forced to the disk: they outlive the process but maybe not a power cut, which suits what can be remade.
    For a bucket the bytes are gathered in memory, and sent when the block has ended well.
    """
    if isinstance(path, BucketPath):
        with io.BytesIO() as buffer:
            yield buffer
            path.write_bytes(buffer.getvalue())
        return
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "xb", opener=private_opener if private else None) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def sole_writer(folder: Place, *, wait: bool = False) -> Iterator[None]:
    """Hold `folder` until the block or the process ends, and clear what a killed writer left half made.

    A second writer is refused or, with `wait`, takes its turn.
    """
    if isinstance(folder, BucketPath):
        with lease(folder, wait=wait):
            yield
        return
    with open(folder / ".lock", "ab", opener=private_opener) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            if not wait:
                raise folder_in_use(folder) from error
            logger.info("%s: waiting for another necf command to finish", folder)
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno not in LOCKS_UNSUPPORTED:
                raise
        for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink()
        yield


def check_file(path: Place, kind: str, limit: int) -> None:
    """Refuse, without opening it, anything but a regular file of at most `limit` bytes."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind}: {error.strerror}. Check the path.") from error
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: is not a file, and a {kind} is one. Check the path.")
    if status.st_size > limit:
        raise InputError(f"{path}: too large for a {kind}, whose limit is {limit:,} bytes. Check the path.")


def file_digest(path: Place) -> bytes:
    if isinstance(path, BucketPath):
        return hashlib.sha256(path.read_bytes()).digest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def require_unused(folder: Place) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder}: already exists, and is never overwritten. Choose a new or empty folder.")


@contextmanager
def new_folder(folder: Path, private: bool = False) -> Iterator[Path]:
    """A folder to fill, which takes the name `folder` once the block has ended well."""
    require_unused(folder)
    target = folder.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    partial.mkdir(mode=0o700 if private else 0o777)
    try:
        yield partial
        require_unused(folder)
        partial.rename(target)  # Fails, and loses nothing, if another process has just filled it.
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def make_private(folder: Place) -> None:
    """Close an existing folder to all but its owner. Who may read a bucket is the bucket's setting."""
    if isinstance(folder, Path) and (mode := stat.S_IMODE(folder.stat().st_mode)) & 0o077:
        try:
            folder.chmod(mode & ~0o077)
        except OSError as error:  # It is another user's, or its file system has no modes.
            logger.warning(
                "%s: will hold fingerprints, and cannot be closed to other users (%s).",
                folder, error.strerror,
            )  # fmt: skip


def private_opener(name: str, flags: int) -> int:
    """An opener for `open`, whose new files are readable by their owner alone from the first byte."""
    return os.open(name, flags, 0o600)
