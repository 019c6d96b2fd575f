"""Finding the files that a manifest names, wherever and on whichever system it was written."""

import os
import re
import stat
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from necf_jax.storage import Place, as_place
from necf_jax.storage.buckets import BucketPath
from necf_jax.storage.places import is_address

SAMPLE = 32
ROOTED = re.compile(r"[A-Za-z]:/|/")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class Locator:
    """Resolves all of a manifest's names by one rule: the first that finds most of a sample of them.

    Relative names start from the manifest's folder, a folder above it or the working folder. Absolute names
    that lead nowhere, as after a copy from another machine, lose as few leading folders as it takes.
    An address in a bucket is taken as it is.
    """

    def __init__(self, manifest: Place, names: Sequence[str]) -> None:
        self._listings: dict[Place, dict[str, list[Place]]] = {}
        sample = names[:: -(-len(names) // SAMPLE)]
        folder = manifest.parent
        depth = max((_slashed(name).count("/") for name in sample if ROOTED.match(_slashed(name))), default=0)
        rules = [(base, 0) for base in (folder, Path(), *folder.absolute().parents)]
        rules += [(folder, dropped) for dropped in range(1, depth + 1)]
        self._rule, self.found = rules[0], 0
        for rule in rules:
            found = sum(_is_file(self._resolve(name, *rule)) for name in sample)
            if found > self.found:
                self._rule, self.found = rule, found
            if found == len(sample):
                break

    def __call__(self, name: str) -> Place:
        """The file, or where it should be."""
        return self._resolve(name, *self._rule)

    def _resolve(self, name: str, base: Place, dropped: int) -> Place:
        if is_address(name):
            path = as_place(name)
        elif found := self._existing(base / name):
            return found
        else:
            name = os.path.expanduser(_slashed(name))  # noqa: PTH111
            path = base / (name.split("/", dropped)[-1] if dropped and ROOTED.match(name) else name)
        return self._respelled(path) or path

    def _existing(self, path: Place) -> Place | None:
        """Look a path up. In a bucket, one listing of a folder answers for all that is in it."""
        if not isinstance(path, BucketPath):
            return path if os.path.lexists(path) else None
        return next((entry for entry in self._namesakes(path) if entry == path), None) if path.key else path

    def _respelled(self, path: Place) -> Place | None:
        """The file, or the one whose name differs only as Windows and macOS allow: in case or encoding."""
        if found := self._existing(path):
            return found
        parent = None if path.parent == path else self._respelled(path.parent)
        matches = self._namesakes(parent / path.name) if parent else []
        return matches[0] if len(matches) == 1 else None

    def _namesakes(self, path: Place) -> list[Place]:
        if path.parent not in self._listings:
            self._listings[path.parent] = {}
            for entry in path.parent.glob("*"):
                self._listings[path.parent].setdefault(_folded(entry.name), []).append(entry)
        return self._listings[path.parent].get(_folded(path.name), [])


def _is_file(path: Place) -> bool:
    if isinstance(path, BucketPath):
        return path.listed is not None and stat.S_ISREG(path.listed.st_mode)
    return os.path.isfile(path)  # noqa: PTH113


def _slashed(name: str) -> str:
    return name.replace("\\", "/")
