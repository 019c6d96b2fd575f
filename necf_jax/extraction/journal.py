"""The journal of a fingerprint folder: a line for each finished fingerprint, and the state of its photos.

One process on a disk appends to one file. A bucket cannot append, and several hosts would tear each other's
lines. There each line is a file of its own until `gather_into_one` joins them. A finished extraction also
leaves all lines in a visible file, since a copy of the folder may lack the hidden ones.
"""

import json
import threading
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.runtime.hosts import host_count
from necf_jax.runtime.threads import prefetch, reader_count
from necf_jax.storage import Format, Place, atomic_write, is_remote, remove_tree
from necf_jax.storage.files import private_opener
from necf_jax.storage.records import json_crc32

logger = get_logger(__name__)

MADE_KEYS = {"fingerprint", "method", "width", "checksum", "luminance", "luminance_checksum", "digests"}
OPTIONAL_KEYS = {"portrait", "traits"}
FINISHED = Format(
    "fingerprints-journal",
    "journal.json",
    checksum=("crc32", json_crc32),
    private=True,
    most_bytes=4 << 30,
    remedy="Running the same `extract()` again remakes it.",
)

Line = dict[str, Any]
"""The fingerprint's `name`, its photos' `state`, and what was `made`."""


def _text(line: Line) -> bytes:
    return b"\n" + json.dumps(line).encode()  # The break comes first, to end a line that a kill tore.


def _is_sound(line: Any) -> bool:
    with suppress(KeyError, TypeError, AttributeError):
        made = line["made"]
        texts = line["name"], made["fingerprint"], made["method"], made["digests"], made.get("traits", "")
        return (
            made.keys() - OPTIONAL_KEYS == MADE_KEYS
            and "state" in line
            and all(isinstance(x, str) for x in texts)
        )
    return False


def finished_lines(folder: Place) -> list[Line]:
    """The journal's lines as the last finished extraction left them. A folder may have none."""
    if FINISHED.is_in(folder):
        try:
            with FINISHED.reading(folder) as record:
                return list(filter(_is_sound, record["lines"]))
        except InputError as error:
            logger.warning("%s Until then only their names tell twins.", error)
    return []


class Journal:
    def __init__(self, folder: Place) -> None:
        self._folder = folder
        self._file, self._loose = folder / ".journal", folder / ".journal-lines"
        self._appends = not is_remote(folder) and host_count() == 1
        self._lock = threading.Lock()

    def read(self) -> dict[str, Line]:
        """The latest sound line for each name."""
        files = [self._file] if self._file.exists() else []
        files += self._loose.glob("*.json") if self._loose.exists() else []
        lines = {line["name"]: line for line in finished_lines(self._folder)}
        workers = reader_count(is_remote(self._file))
        for content in prefetch(lambda path: path.read_bytes(), files, workers=workers):
            for text in content.splitlines():
                with suppress(ValueError, RecursionError):  # If it is torn, that fingerprint is made again.
                    if _is_sound(line := json.loads(text)):
                        lines[line["name"]] = line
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

    def finish(self, lines: Collection[Line]) -> None:
        """No host may be adding any."""
        self.gather_into_one(lines)
        FINISHED.write(self._folder, {"lines": list(lines)})

    def gather_into_one(self, lines: Iterable[Line]) -> None:
        """If there are loose lines, replace the journal by these. No host may be adding any."""
        if self._loose.exists():
            with atomic_write(self._file, private=True) as file:
                file.writelines(map(_text, lines))
            remove_tree(self._loose)
