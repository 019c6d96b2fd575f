"""The fingerprint folder: `index.csv`, one 2-D `.npy` a sample, and a record of how they were made.

A folder that another program made needs only the arrays and an index with `path`, `camera` and `fingerprint`.
"""

import json
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import PurePosixPath
from typing import Any

import jax
import numpy as np
from jaxtyping import Float32

from necf_jax.errors import InputError
from necf_jax.extraction.stored_arrays import REMAKE, StoredArray, in_units, read_checked, read_panels
from necf_jax.extraction.stores import (
    COLUMNS,
    STORAGES,
    Content,
    Index,
    Panel,
    PanelPlan,
    Panels,
    Sample,
    Shape,
    Window,
    encode,
    further_columns,
)
from necf_jax.log import get_logger
from necf_jax.ops.blocks import LUMINANCE_CELL, BlockFilter
from necf_jax.photos.entries import is_path
from necf_jax.photos.photo import central_window
from necf_jax.runtime.devices import by_row, host_rows
from necf_jax.runtime.hosts import gather, host_count, host_index, together
from necf_jax.runtime.threads import prefetch, reader_count
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write, is_remote, remove_tree
from necf_jax.storage.arrays import write_npy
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
# In a job's output: the folder of the fingerprints that it makes on the way, and in that, of changed copies.
WORK, SCRATCH = "unfinished", "turned"
OUR_ARRAYS = "*-" + "[0-9a-f]" * 16 + ".npy"
NUMBERS = ("flat", "width", "checksum", "luminance_checksum", "portrait")  # The index's integer columns.

# The keys under `made` in a journal line.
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
class FolderStore:
    """The `FingerprintStore` whose fingerprints are files, on a disk or in a bucket."""

    index: Index
    replaced: Mapping[Sample, Place] = field(default_factory=dict)
    """The samples whose files are in another folder."""
    _headers: dict[Sample, StoredArray] = field(default_factory=dict, repr=False, compare=False)

    on_devices = False

    def shapes(self, samples: Sequence[Sample]) -> list[Shape]:
        with together():
            return [array.shape for array in self.arrays(samples)]

    def read(self, sample: Sample, shape: Shape | None = None) -> Float32[np.ndarray, "h w"]:
        with together():
            return self._read(sample, shape)

    def panels(self, samples: Sequence[Sample], plan: PanelPlan) -> Panels:
        """With a mesh, each host reads the fingerprints of its own devices."""
        mesh, blocks = plan.mesh, plan.blocks
        with together():
            regions = [(array, _region(array.shape, plan)) for array in self.arrays(samples)]
            weights = None if blocks is None else self._weights(samples, regions, blocks)
        rows = -(-len(samples) // mesh.size) if mesh else len(samples)
        start, stop = host_rows(rows * mesh.size, mesh) if mesh else (0, rows)

        def panel(window: Window, values: np.ndarray) -> Panel:
            found = Panel(values)
            if blocks and weights is not None:
                part = weights[start:stop, *in_units(window, blocks.block)]
                found = Panel(values, np.pad(part, ((0, stop - start - len(part)), (0, 0), (0, 0))))
            return jax.make_array_from_process_local_data(by_row(mesh), found) if mesh else found

        panels = map(
            panel, plan.windows, read_panels(regions[start:stop], stop - start, plan.windows, plan.dtype)
        )
        return Panels(rows, np.arange(len(samples)), weights, panels)

    def replace(
        self, changes: Mapping[Sample, Callable[[Content], Content]], scratch: Place
    ) -> "FolderStore":
        """The hosts share the work of writing changed copies to `scratch`."""
        samples = list(self.index.samples)
        changed = [n for n, sample in enumerate(samples) if sample in changes]

        def copy(n: int) -> dict[str, Any]:
            sample = samples[n]
            if not np.isfinite(values := self._read(sample)).all():
                raise self.not_finite(sample)
            cells = self.luminance(sample) if sample.luminance else None
            new = changes[sample](Content(values, cells, sample.digests))
            return {
                "fingerprint": save_array(scratch, f"{n}.npy", encode(new.values, self.index.storage)),
                "luminance": "" if new.cells is None else save_array(scratch, f"{n}.cells", new.cells),
                "width": new.values.shape[1],
                "digests": new.digests,
            }

        with together():
            scratch.mkdir(mode=0o700, parents=True, exist_ok=True)
            own = [(n, copy(n)) for n in changed[host_index() :: host_count()]]
        for n, made in chain.from_iterable(gather(own)):
            samples[n] = replace(samples[n], checksum=None, luminance_checksum=None, **made)
        replaced = {**self.replaced, **{samples[n]: scratch for n in changed}}
        return FolderStore(replace(self.index, samples=samples), replaced)

    def not_finite(self, sample: Sample) -> InputError:
        return self.array(sample).not_finite()

    def array(self, sample: Sample) -> StoredArray:
        return self.arrays([sample])[0]

    def arrays(self, samples: Sequence[Sample]) -> list[StoredArray]:
        """A new reader of each sample's file. Headers are read once and side by side, for a bucket's sake."""

        def header(sample: Sample) -> StoredArray:
            bit_width = (sample.width or 0) if self.index.storage == "bits" else None
            return StoredArray.open(self._file(sample, sample.fingerprint), bit_width, sample.checksum)

        if unread := [sample for sample in samples if sample not in self._headers]:
            self._headers.update(zip(unread, prefetch(header, unread, workers=self._readers), strict=True))
        return [replace(self._headers[sample]) for sample in samples]

    def luminance(self, sample: Sample) -> np.ndarray:
        """The `cell_luminance` under the sample's fingerprint."""
        if not sample.luminance:
            raise InputError(
                f"{self.index.path}: block filtering needs the luminance that {sample.fingerprint} lacks. "
                "Evaluate the photos, or a folder made by `extract()`."
            )
        path, (height, width) = self._file(sample, sample.luminance), self.array(sample).shape
        cells = read_checked(path, sample.luminance_checksum)
        if (
            cells.shape != (2, height // LUMINANCE_CELL, width // LUMINANCE_CELL)
            or not np.isfinite(cells).all()
        ):
            raise InputError(f"{path}: does not fit its fingerprint. {REMAKE}")
        return cells

    @property
    def _readers(self) -> int:
        return reader_count(is_remote(self.index.path))

    def _read(self, sample: Sample, shape: Shape | None = None) -> Float32[np.ndarray, "h w"]:
        array = self.array(sample)
        values = np.empty(shape or array.shape, np.float32)
        array.values(*central_window(array.shape, values.shape), values)
        return values

    def _weights(
        self, samples: Sequence[Sample], regions: Sequence[tuple[StoredArray, Window]], blocks: BlockFilter
    ) -> np.ndarray:
        def weights(n: int) -> np.ndarray:
            cells, region = self.luminance(samples[n]), regions[n][1]
            # A filtered folder's blocks were chosen from the whole fingerprint, and the others are gone.
            if self.index.blocks:
                return blocks.weights(cells)[in_units(region, blocks.block)]
            return blocks.weights(cells[:, *in_units(region, LUMINANCE_CELL)])

        return np.array(list(prefetch(weights, range(len(samples)), workers=self._readers)))

    def _file(self, sample: Sample, name: str) -> Place:
        folder, relative = self.replaced.get(sample, self.index.path), PurePosixPath(name.replace("\\", "/"))
        if not name or "\0" in name or relative.is_absolute() or ".." in relative.parts:
            raise InputError(
                f"{folder / INDEX}: {name!r} is not a file inside the folder. Give a path relative to it."
            )
        return folder / str(relative)


def _region(shape: Shape, plan: PanelPlan) -> Window:
    """The part of a fingerprint that is compared: its centre, moved onto any grid of blocks."""
    unit = plan.blocks.block if plan.blocks else 1
    top, left = (span.start // unit * unit for span in central_window(shape, plan.shape))
    return slice(top, top + plan.shape[0]), slice(left, left + plan.shape[1])


def save_array(folder: Place, name: str, array: Any) -> str:
    with atomic_write(folder / name, private=True, durable=False) as file:
        write_npy(file, np.ascontiguousarray(array))  # A device may give its result column by column.
    return name


def claim_with_work(record: Format, folder: Place, stack: ExitStack) -> None:
    """Be the only writer of a job's output until `stack` closes. `record` marks the folder as the job's."""
    if not stack.enter_context(record.claimed(folder)):
        record.write(folder, {})
    (folder / WORK).mkdir(mode=0o700, exist_ok=True)


def clear_work(work: Place) -> None:
    """Delete the fingerprints that a finished job made on the way, and their folder if that empties it."""
    for made in work.iterdir():
        if made.name == SCRATCH or FINGERPRINTS.is_in(made):
            remove_tree(made)
    with suppress(OSError):
        work.rmdir()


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


def open_folder(source: StrPath) -> FolderStore:
    """Read the index and the record. The arrays stay on disk."""
    folder = _folder(source)
    made = _read_record(folder) if FINGERPRINTS.is_in(folder) else {}
    rows = read_table(folder / INDEX, COLUMNS[:3])
    if not rows:
        raise InputError(f"{folder / INDEX}: lists no fingerprints. Add a row for each below the header.")
    if not made:
        return FolderStore(Index(folder, [_sample(folder, row, ours=False) for row in rows]))
    # Version 1 did not count them.
    count = made.pop("count") or len(list(folder.glob(OUR_ARRAYS)))
    traits = {line["made"]["fingerprint"]: line["made"].get("traits", "") for line in finished_lines(folder)}
    samples = [_sample(folder, row, ours=True, traits=traits.get(row["fingerprint"], "")) for row in rows]
    return FolderStore(Index(folder, samples, **made, unlisted=max(0, count - len(rows))))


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
    """Another program's index may mean anything by the columns after the labels, so they are only labels."""
    cells: dict[str, Any] = {name: row.get(name, "") for name in (COLUMNS if ours else COLUMNS[:5])}
    columns = further_columns((name, cell) for name, cell in row.items() if name and name not in cells)
    cells["burst"] = cells["burst"] or row.get("sample_id", "")
    for name in NUMBERS:
        text = cells.get(name, "")
        if text and not (text.isdecimal() and len(text) <= 10):
            raise InputError(f"{folder / INDEX}: damaged, {name} is {text!r} for {row['path']}. {REMAKE}")
        cells[name] = int(text) if text else None
    return Sample(**cells, traits=traits, columns=columns)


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
            logger.warning("%s Until then twins are found by their names alone.", error)
    return []


class Journal:
    """A line for each finished fingerprint, with the state of its photos, by which an extraction resumes.

    One process on a disk appends to one file. A bucket cannot append, and several hosts would tear each
    other's lines. There each line is a file of its own until `join_lines` joins them. A finished extraction
    also leaves all lines in a visible file, since a copy of the folder may lack the hidden ones.
    """

    def __init__(self, folder: Place) -> None:
        self._folder = folder
        self._file, self._line_files = folder / ".journal", folder / ".journal-lines"
        self._appends = not is_remote(folder) and host_count() == 1
        self._lock = threading.Lock()

    def read(self) -> dict[str, Line]:
        """The latest sound line for each name."""
        files = [self._file] if self._file.exists() else []
        files += self._line_files.glob("*.json") if self._line_files.exists() else []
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
        self._line_files.mkdir(mode=0o700, exist_ok=True)
        with atomic_write(self._line_files / f"{line['name']}.json", private=True, durable=False) as file:
            file.write(_text(line))

    def finish(self, lines: Collection[Line]) -> None:
        """No host may be adding any."""
        self.join_lines(lines)
        FINISHED.write(self._folder, {"lines": list(lines)})

    def join_lines(self, lines: Iterable[Line]) -> None:
        """If lines have files of their own, replace the journal by `lines`. No host may be adding any."""
        if self._line_files.exists():
            with atomic_write(self._file, private=True) as file:
                file.writelines(map(_text, lines))
            remove_tree(self._line_files)
