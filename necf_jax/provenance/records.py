"""Keys, identities and proofs on disk: checksummed records, in folders that appear whole."""

import base64
import hashlib
import json
import secrets
import shutil
import stat
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from necf_jax.errors import InputError
from necf_jax.storage import PARTIAL_SUFFIX, read_record, write_record

MAX_RECORD_BYTES = 1 << 20
MAX_IMAGE_BYTES = 8 << 30
ENVELOPE = ("format", "version", "checksum")


def fields_digest(fields: Mapping[str, Any]) -> bytes:
    """SHA-256 of JSON values, whatever their order and layout in a file."""
    return hashlib.sha256(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()).digest()


def file_digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def write_sealed(
    path: Path, kind: str, version: int, fields: Mapping[str, Any], private: bool = False
) -> None:
    write_record(path, kind, version, {**fields, "checksum": fields_digest(fields).hex()}, private=private)


@contextmanager
def read_sealed(path: Path, kind: str, newest: int) -> Iterator[dict[str, Any]]:
    """The fields that `write_sealed` wrote. A missing or unfit one, met in the block, counts as damage."""
    check_file(path, kind, MAX_RECORD_BYTES)
    record = read_record(path, kind, newest)
    fields = {name: value for name, value in record.items() if name not in ENVELOPE}
    try:
        if record.get("checksum") != fields_digest(fields).hex():
            raise ValueError("its checksum does not match")
        yield fields
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: damaged or altered, {cause}. Restore it from a copy.") from error


def check_file(path: Path, kind: str, limit: int) -> int:
    """The size of a regular file, refused from its directory entry alone if it is over `limit`."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind}: {error.strerror}. Check the path.") from error
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: is not a file, and a {kind} is one. Check the path.")
    if status.st_size > limit:
        raise InputError(f"{path}: too large for a {kind}, whose limit is {limit:,} bytes. Check the path.")
    return status.st_size


def whole(value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{value!r:.40} is not a whole number from {least} to {most}")
    return value


def one_of(value: Any, choices: Collection[Any]) -> Any:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{value!r:.40} is not one of {', '.join(map(str, choices))}")
    return value


def to_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_text(text: str, length: int) -> bytes:
    data = base64.b64decode(text, validate=True)
    if len(data) != length:
        raise ValueError(f"a field has {len(data)} bytes and not {length}")
    return data


def require_unused(folder: Path) -> None:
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
