"""Writing files so that a kill loses nothing, and the versioned record that each stored format carries."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from necf_jax.errors import InputError

StrPath = str | os.PathLike[str]

PARTIAL_SUFFIX = ".necf-partial"
MAX_RECORD_BYTES = 256 << 20


@contextmanager
def atomic_write(path: Path, *, private: bool = False, durable: bool = True) -> Iterator[BinaryIO]:
    """A binary file that appears at `path` whole or not at all.

    `private` makes it readable by its owner alone from the first byte. Without `durable` the bytes are not
    forced to the disk: they outlive the process but maybe not a power cut, which suits what can be remade.
    """
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    mode = 0o600 if private else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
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


def write_record(
    path: Path, kind: str, version: int, fields: Mapping[str, Any], *, private: bool = False
) -> None:
    """Write a JSON record that says which format it is."""
    record = {"format": f"necf-{kind}", "version": version, **fields}
    with atomic_write(path, private=private) as file:
        file.write(json.dumps(record, indent=2, allow_nan=False).encode() + b"\n")


def check_record(record: object, source: StrPath, kind: str, newest: int) -> dict[str, Any]:
    """`record`, if it is of this format in a version from 1 to `newest`."""
    if not isinstance(record, dict) or record.get("format") != f"necf-{kind}":
        raise InputError(f"{source}: not a necf {kind} record. Check the path.")
    version = record.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: damaged, its format version is {version!r}. Restore it from a copy.")
    if version > newest:
        raise InputError(
            f"{source}: {kind} format {version} is newer than this release reads ({newest}). "
            "Upgrade necf_jax."
        )
    return record


def read_record(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Read what `write_record` wrote."""
    try:
        if path.stat().st_size > MAX_RECORD_BYTES:
            raise InputError(f"{path}: too large to be a necf {kind} record. Check the path.")
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind}: {error.strerror}. Check the path.") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: damaged, not valid JSON ({error}). Restore it from a copy.") from error
    return check_record(record, path, kind, newest)


def claim_folder(folder: Path, record_name: str, kind: str, *, private: bool = False) -> bool:
    """Make `folder` ready for output, and tell whether it already holds a record of this kind.

    A folder with other content is refused, so that no command overwrites what it did not write.
    Write the record first, then: it is what marks the folder as ours after a kill.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and a folder is needed. Choose another path.")
    folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
    if (folder / record_name).exists():
        read_record(folder / record_name, kind, newest=2**31)
        return True
    foreign = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    if foreign:
        raise InputError(
            f"{folder}: holds files that are not a necf {kind} (such as {foreign[0]}). "
            "Choose a new or empty folder."
        )
    return False
