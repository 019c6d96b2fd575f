"""The journal of a fingerprint folder: a line for each finished fingerprint, and the state of its photos.

One process on a disk appends to one file. A bucket cannot append, and several hosts would tear each other's
lines. There each line is a file of its own until `gather_into_one` joins them.
"""

import json
import threading
from collections.abc import Iterable
from typing import Any

from necf_jax.runtime.hosts import host_count
from necf_jax.runtime.threads import prefetch, reader_count
from necf_jax.storage import Place, atomic_write, is_remote, remove_tree
from necf_jax.storage.files import private_opener

MADE_KEYS = {"fingerprint", "method", "width", "checksum", "luminance", "luminance_checksum", "digests"}
OPTIONAL_KEYS = {"portrait"}

Line = dict[str, Any]
"""The fingerprint's `name`, its photos' `state`, and what was `made`."""


def _text(line: Line) -> bytes:
    return b"\n" + json.dumps(line).encode()  # The break comes first, to end a line that a kill tore.


class Journal:
    def __init__(self, folder: Place) -> None:
        self._file, self._loose = folder / ".journal", folder / ".journal-lines"
        self._appends = not is_remote(folder) and host_count() == 1
        self._lock = threading.Lock()

    def read(self) -> dict[str, Line]:
        """The latest sound line for each name."""
        files = [self._file] if self._file.exists() else []
        files += self._loose.glob("*.json") if self._loose.exists() else []
        lines, workers = {}, reader_count(is_remote(self._file))
        for content in prefetch(lambda path: path.read_bytes(), files, workers=workers):
            for text in content.splitlines():
                try:
                    line = json.loads(text)
                    if line["made"].keys() - OPTIONAL_KEYS == MADE_KEYS and "state" in line:
                        lines[line["name"]] = line
                except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                    continue  # Torn or damaged: that fingerprint is made again.
        return lines

    def add(self, line: Line) -> None:
        """Safe to call from several threads and hosts."""
        if self._appends:
            with self._lock, open(self._file, "ab", opener=private_opener) as journal:
                journal.write(_text(line))
            return
        self._loose.mkdir(mode=0o700, exist_ok=True)
        with atomic_write(self._loose / f"{line['name']}.json", private=True, durable=False) as file:
            file.write(_text(line))

    def gather_into_one(self, lines: Iterable[Line]) -> None:
        """If there are loose lines, replace the journal by these. No host may be adding any."""
        if self._loose.exists():
            with atomic_write(self._file, private=True) as file:
                file.writelines(map(_text, lines))
            remove_tree(self._loose)
