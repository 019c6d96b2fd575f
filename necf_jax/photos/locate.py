"""Finding the files that a manifest names, wherever and on whichever system it was written."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

SAMPLE = 32
ROOTED = re.compile(r"[A-Za-z]:/|/")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class Locator:
    """Resolves all of a manifest's names by one rule: the first that finds most of a sample of them.

    Relative names start from the manifest's folder, a folder above it or the working folder. Absolute names
    that lead nowhere, as after a copy from another machine, lose as few leading folders as it takes.
    """

    def __init__(self, manifest: Path, names: Sequence[str]) -> None:
        self._listings: dict[Path, dict[str, list[str]]] = {}
        sample = names[:: -(-len(names) // SAMPLE)]
        folder = manifest.parent
        depth = max((_slashed(name).count("/") for name in sample if ROOTED.match(_slashed(name))), default=0)
        rules = [(base, 0) for base in (folder, Path(), *folder.absolute().parents)]
        rules += [(folder, dropped) for dropped in range(1, depth + 1)]
        self._rule, self.found = rules[0], 0
        for rule in rules:
            found = sum(os.path.isfile(self._resolve(name, *rule)) for name in sample)  # noqa: PTH113
            if found > self.found:
                self._rule, self.found = rule, found
            if found == len(sample):
                break

    def __call__(self, name: str) -> Path:
        """The file, or where it should be."""
        return self._resolve(name, *self._rule)

    def _resolve(self, name: str, base: Path, dropped: int) -> Path:
        if os.path.lexists(base / name):
            return base / name
        name = os.path.expanduser(_slashed(name))  # noqa: PTH111
        if dropped and ROOTED.match(name):
            name = name.split("/", dropped)[-1]
        path = base / name
        return path if os.path.lexists(path) else self._respelled(path) or path

    def _respelled(self, path: Path) -> Path | None:
        """The one file whose name differs only as Windows and macOS allow: in case or Unicode form."""
        if os.path.lexists(path):
            return path
        parent = None if path.parent == path else self._respelled(path.parent)
        if parent is None:
            return None
        if parent not in self._listings:
            self._listings[parent] = {}
            for entry in parent.glob("*"):
                self._listings[parent].setdefault(_folded(entry.name), []).append(entry.name)
        matches = self._listings[parent].get(_folded(path.name), [])
        return parent / matches[0] if len(matches) == 1 else None


def _slashed(name: str) -> str:
    return name.replace("\\", "/")
