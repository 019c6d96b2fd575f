"""The fingerprint folder: `index.csv`, one 2-D `.npy` a sample, and a record of how they were made.

A folder that another program made needs only the arrays and an index with `path`, `camera` and `fingerprint`.

One process on a disk appends to one file. A bucket cannot append, and several hosts would tear each other's
lines. There each line is a file of its own until `gather_into_one` joins them. A finished extraction also
leaves all lines in a visible file, since a copy of the folder may lack the hidden ones.
"""

import json
import threading
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from necf_jax.errors import InputError
from necf_jax.extraction.stored_arrays import REMAKE, StoredArray, read_checked
from necf_jax.extraction.stores import STORAGES, Sample
from necf_jax.log import get_logger
from necf_jax.ops.blocks import LUMINANCE_CELL, BlockFilter
from necf_jax.photos.entries import is_path
from necf_jax.runtime.hosts import host_count
from necf_jax.runtime.threads import prefetch, reader_count
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write, is_remote, remove_tree
from necf_jax.storage.files import private_opener
from necf_jax.storage.records import json_crc32
from necf_jax.storage.tables import read_table

logger = get_logger(__name__)

FINGERPRINTS = Format(
    "fingerprints",
    "fingerprints.json",
    version=2,
    checksum=("crc32", json_crc32),
    checksum_since=2,
    private=True,
    remedy="Restore it, or extract anew.",
)
INDEX = "index.csv"
OUR_ARRAYS = "*-" + "[0-9a-f]" * 16 + ".npy"


COLUMNS = tuple(column.name for column in fields(Sample) if column.name != "traits")
NUMBERS = ("flat", "width", "checksum", "luminance_checksum", "portrait")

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


@dataclass(frozen=True)
class FingerprintFolder:
    path: Place
    samples: list[Sample]
    extractor: dict[str, Any] | None = None
    """What `Extractor.record` gave; None for another program's folder."""
    storage: str = "float32"
    bursts: bool = False
    blocks: BlockFilter | None = None
    skipped: list[dict[str, str]] = field(default_factory=list)
    """The `path` of each photo that could not be used, and the `reason`."""
    unlisted: int = 0
    """How many of its fingerprints the index has lost."""

    def setting(self, name: str) -> Any:
        """One of the extractor's settings, or None if it is not recorded."""
        return self.extractor["settings"].get(name) if self.extractor else None

    def array(self, sample: Sample) -> StoredArray:
        bit_width = (sample.width or 0) if self.storage == "bits" else None
        return StoredArray.open(self._file(sample.fingerprint), bit_width, sample.checksum)

    def arrays(self, samples: Sequence[Sample]) -> list[StoredArray]:
        """Opened side by side, since each takes a request in a bucket."""
        return list(prefetch(self.array, samples, workers=reader_count(is_remote(self.path))))

    def luminance(self, sample: Sample, shape: tuple[int, int]) -> np.ndarray:
        """The `cell_luminance` under a fingerprint of this shape."""
        if not sample.luminance:
            raise InputError(
                f"{self.path}: block filtering needs the luminance that {sample.fingerprint} lacks. "
                "Evaluate the photos, or a folder made by `extract()`."
            )
        cells = read_checked(self._file(sample.luminance), sample.luminance_checksum)
        if (
            cells.shape != (2, shape[0] // LUMINANCE_CELL, shape[1] // LUMINANCE_CELL)
            or not np.isfinite(cells).all()
        ):
            raise InputError(f"{self._file(sample.luminance)}: does not fit its fingerprint. {REMAKE}")
        return cells

    def _file(self, name: str) -> Place:
        relative = PurePosixPath(name.replace("\\", "/"))
        if not name or "\0" in name or relative.is_absolute() or ".." in relative.parts:
            raise InputError(
                f"{self.path / INDEX}: {name!r} is not a file inside the folder. Give a path relative to it."
            )
        return self.path / str(relative)


def is_fingerprint_folder(source: object) -> bool:
    """Whether `source` holds fingerprints, as opposed to photos. Its index stands for it too."""
    if not is_path(source):
        return False
    folder = _folder(source)
    if FINGERPRINTS.is_in(folder):
        return True
    if not (folder / INDEX).is_file():
        return False
    with (folder / INDEX).open("rb") as file:
        start = file.read(4096).replace(b"\0", b"").lower()
    return any(b"path" in line and b"fingerprint" in line for line in start.splitlines()[:4])


def _folder(source: StrPath) -> Place:
    path = as_place(source)
    return path.parent if path.name == INDEX and path.is_file() else path


def open_folder(source: StrPath) -> FingerprintFolder:
    """Read the index and the record. The arrays stay on disk."""
    folder = _folder(source)
    made = _read_record(folder) if FINGERPRINTS.is_in(folder) else {}
    rows = read_table(folder / INDEX, COLUMNS[:3])
    if not rows:
        raise InputError(f"{folder / INDEX}: lists no fingerprints. Add a row for each below the header.")
    if not made:
        return FingerprintFolder(folder, [_sample(folder, row, ours=False) for row in rows])
    # Version 1 did not count them.
    count = made.pop("count") or len(list(folder.glob(OUR_ARRAYS)))
    traits = {line["made"]["fingerprint"]: line["made"].get("traits", "") for line in finished_lines(folder)}
    samples = [_sample(folder, row, ours=True, traits=traits.get(row["fingerprint"], "")) for row in rows]
    return FingerprintFolder(folder, samples, **made, unlisted=max(0, count - len(rows)))


def _read_record(folder: Place) -> dict[str, Any]:
    with FINGERPRINTS.reading(folder) as record:
        if record.get("complete") is False:
            raise InputError(f"{folder}: its extraction has not finished. Run the same `extract()` again.")
        return {
            "extractor": {**record["extractor"], "settings": dict(record["extractor"]["settings"])},
            "count": int(record.get("count", 0)),
            "storage": STORAGES[STORAGES.index(record["storage"])],
            "bursts": bool(record["bursts"]),
            "blocks": BlockFilter(**record["blocks"]) if record["blocks"] else None,
            "skipped": [{key: str(item[key]) for key in ("path", "reason")} for item in record["skipped"]],
        }


def _sample(folder: Place, row: dict[str, str], *, ours: bool, traits: str = "") -> Sample:
    """Another program's index may mean anything by the columns after the labels, so they are not read."""
    cells: dict[str, Any] = {name: row.get(name, "") for name in (COLUMNS if ours else COLUMNS[:5])}
    cells["burst"] = cells["burst"] or row.get("sample_id", "")
    for name in NUMBERS:
        text = cells.get(name, "")
        if text and not (text.isdecimal() and len(text) <= 10):
            raise InputError(f"{folder / INDEX}: damaged, {name} is {text!r} for {row['path']}. {REMAKE}")
        cells[name] = int(text) if text else None
    return Sample(**cells, traits=traits)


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
