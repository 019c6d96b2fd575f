"""Copies of a file, found without decoding it."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

from necf_jax.photos.entries import Entry, Origin, PhotoInMemory
from necf_jax.photos.twins import warn_of
from necf_jax.storage import Place, is_remote
from necf_jax.storage.files import file_digest
from necf_jax.storage.places import size_of

SAMPLE_BYTES = 4096


def find_duplicates(entries: Sequence[Entry]) -> dict[Origin, Origin]:
    """Each copy with the first file of its bytes, and a warning that names them."""
    cameras = {entry.path: entry.camera for entry in entries}
    paths = [path for path in cameras if not isinstance(path, PhotoInMemory)]
    groups, sample = [paths], _stored_checksum if all(map(is_remote, paths)) else _middle_bytes
    for key in (size_of, sample, file_digest):  # Each dearer test sees only what the last left alike.
        groups = [subgroup for group in groups for subgroup in _groups(group, key)]
    found: dict[Origin, Origin] = {copy: original for original, *copies in groups for copy in copies}
    warn_of("Duplicate files", list(found.items()))
    mislabelled = [(copy, original) for copy, original in found.items() if cameras[copy] != cameras[original]]
    warn_of("Filed under two cameras, so one label is wrong", mislabelled)
    return found


def _groups(paths: Iterable[Place], key: Callable[[Place], Hashable]) -> list[list[Place]]:
    """The sets of two or more with equal keys. An unreadable file is left for its reader to report."""
    groups = defaultdict(list)
    for path in paths:
        try:
            groups[key(path)].append(path)
        except OSError:
            continue
    return [group for value, group in groups.items() if value and len(group) > 1]


def _stored_checksum(path: Any) -> str:
    """A bucket's listing has it, so nothing is fetched."""
    return (path.listed or path.stat()).checksum


def _middle_bytes(path: Place) -> bytes:
    with path.open("rb") as file:
        file.seek(size_of(path) // 2)
        return hashlib.sha256(file.read(SAMPLE_BYTES)).digest()
