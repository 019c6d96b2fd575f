"""Files that show one exposure twice. They share its noise, so counting both inflates any accuracy."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from necf_jax.photos.entries import RAW_SUFFIXES, Entry, PhotoInMemory
from necf_jax.storage import Place, is_remote
from necf_jax.storage.files import file_digest
from necf_jax.storage.places import size_of

logger = logging.getLogger(__name__)

SAMPLE_BYTES = 4096
LOSSLESS_SUFFIXES = frozenset({".tif", ".tiff", ".png", ".npy", ".pgm", ".ppm", ".bmp"})
NAMED_IN_WARNING = 3


@dataclass(frozen=True)
class Twin:
    """`path` repeats `original`, which is the one to keep and is never a twin itself."""

    path: Place
    original: Place
    reason: Literal["duplicate", "other format"]


def find_twins(entries: Sequence[Entry]) -> list[Twin]:
    """Copies of a file and RAW+JPEG pairs, with a warning that names them. Nothing is decoded.

    A pair is two formats under one name in one folder, or a camera's only RAW and only other file of that
    name. `Photo.digest` also tells the same pixels under another name in another container.
    """
    cameras = {entry.path: entry.camera for entry in entries if not isinstance(entry.path, PhotoInMemory)}
    found = {twin.path: twin for twin in _duplicates(list(cameras))}
    for twin in other_formats({path: camera for path, camera in cameras.items() if path not in found}):
        found.setdefault(twin.path, twin)
    twins = [Twin(path, _first(path, found), found[path].reason) for path in cameras if path in found]
    _warn("Duplicate files", [twin for twin in twins if twin.reason == "duplicate"])
    _warn("One shot in two formats, such as RAW+JPEG", [twin for twin in twins if twin.reason != "duplicate"])
    mislabelled = [twin for twin in twins if cameras[twin.path] != cameras[twin.original]]
    _warn("Filed under two cameras, so one label is wrong", mislabelled)
    return twins


def _first(path: Place, found: dict[Place, Twin]) -> Place:
    while path in found:
        path = found[path].original
    return path


def _groups(paths: Iterable[Place], key: Callable[[Place], Hashable]) -> list[list[Place]]:
    """The sets of two or more with equal keys. An unreadable file is left for its reader to report."""
    groups = defaultdict(list)
    for path in paths:
        try:
            groups[key(path)].append(path)
        except OSError:
            continue
    return [group for value, group in groups.items() if value and len(group) > 1]


def _duplicates(paths: Sequence[Place]) -> Iterator[Twin]:
    groups, sample = [list(paths)], _stored_checksum if all(map(is_remote, paths)) else _middle_bytes
    for key in (size_of, sample, file_digest):  # Each dearer test sees only what the last left alike.
        groups = [subgroup for group in groups for subgroup in _groups(group, key)]
    for original, *copies in groups:
        yield from (Twin(copy, original, "duplicate") for copy in copies)


def _stored_checksum(path: Any) -> str:
    """A bucket's listing has it, so nothing is fetched."""
    return (path.listed or path.stat()).checksum


def _middle_bytes(path: Place) -> bytes:
    with path.open("rb") as file:
        file.seek(size_of(path) // 2)
        return hashlib.sha256(file.read(SAMPLE_BYTES)).digest()


def _rank(path: Place) -> int:
    """RAW before lossless before lossy."""
    return 0 if path.suffix.lower() in RAW_SUFFIXES else 1 if path.suffix.lower() in LOSSLESS_SUFFIXES else 2


def other_formats(cameras: Mapping[Any, str | None]) -> Iterator[Twin]:
    """The pairs that names alone show, among paths with these cameras."""
    for group in _groups(cameras, lambda path: (cameras[path], path.parent, path.stem.casefold())):
        best = min(group, key=_rank)
        others = [path for path in group if path.suffix.lower() != best.suffix.lower()]
        yield from (Twin(path, best, "other format") for path in others)
    # Across folders a name proves less: cameras' counters wrap round.
    for group in _groups(cameras, lambda path: cameras[path] and (cameras[path], path.stem.casefold())):
        best, *others = sorted(group, key=_rank)
        if len(others) == 1 and _rank(best) == 0 < _rank(others[0]):
            yield Twin(others[0], best, "other format")


def _warn(title: str, twins: Sequence[Twin]) -> None:
    pairs = [f"{twin.path} repeats {twin.original}" for twin in twins]
    if pairs:
        more = f"; and {len(pairs) - NAMED_IN_WARNING} more" if len(pairs) > NAMED_IN_WARNING else ""
        logger.warning("%s: %s%s.", title, "; ".join(pairs[:NAMED_IN_WARNING]), more)
