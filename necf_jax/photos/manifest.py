"""CSV manifests, which say which camera took each photo, wherever they were written."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.photos.entries import Columns, Entry
from necf_jax.storage import Place, as_place
from necf_jax.storage.paths import is_address, is_found_file, look_up
from necf_jax.storage.tables import column_name, decode_unicode, split_table, table_bytes, unescape_formula

logger = get_logger(__name__)

# For each role, the first name here that the header has is the one used.
COLUMNS = {
    "path": ("path", "img_path", "image_path", "file_path", "file", "file_name", "image", "photo"),
    "camera": ("camera", "device_id", "camera_id", "device"),
    "burst": ("burst", "sample_id", "burst_id"),
    "flat": ("flat",),
    "camera_model": ("camera_model", "model"),
}
CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp1254", "cp1255", "cp1256",
    "cp1257", "cp874", "mac_roman", "cp850", "cp437", "cp866", "iso8859_2", "koi8_r",
)  # fmt: skip
YES = frozenset({"1", "1.0", "true", "yes", "y", "x", "flat"})
NO = frozenset({"", "0", "0.0", "false", "no", "n"})
NAMES_SAMPLED = 32
ROOTED = re.compile(r"[A-Za-z]:/|/")


class Record(NamedTuple):
    line: int
    cells: dict[str, str]
    """By role."""
    others: Columns


def read_manifest(path: Place, *, need_cameras: bool) -> list[Entry]:
    """The photos in the manifest's order. One missing file among others is left for its reader to report."""
    data = table_bytes(path)
    text = decode_unicode(path, data)
    records = _legacy_records(path, data) if text is None else _records(path, text)
    if need_cameras and "camera" not in records[0].cells:
        raise InputError(f"{path}: has no camera column. Add one headed 'camera' or 'device_id'.")
    locate = _Locator(path, [record.cells["path"] for record in records])
    if not locate.found:
        line, cells, _ = records[0]
        raise InputError(
            f"{path}: its photos were not found (line {line} names {cells['path']}). "
            "Put the manifest in the folder that its paths start from, or run the command there."
        )
    entries = [(record.line, _entry(path, record, locate, need_cameras)) for record in records]
    _warn_of_similar_cameras(path, {entry.camera for _, entry in entries if entry.camera})
    return list(_without_repeats(path, entries))


def is_named_flat(name: str) -> bool:
    """Whether a file or folder is called a flat field: "flat_01.dng" or "Flats", but not "flatiron.jpg"."""
    return re.match(r"flat(s|[ _-]?fields?)?(?![a-z])", name, re.IGNORECASE) is not None


class _Locator:
    """Resolves all of a manifest's names by one rule: the first that finds most of a sample of them.

    Relative names start from the manifest's folder, a folder above it or the working folder. Absolute names
    that lead nowhere, as after a copy from another machine, lose as few leading folders as it takes.
    An address in a bucket is taken as it is.
    """

    def __init__(self, manifest: Place, names: Sequence[str]) -> None:
        self._listings: dict[Place, dict[str, list[Place]]] = {}
        sample = names[:: -(-len(names) // NAMES_SAMPLED)]
        folder = manifest.parent
        depth = max((_slashed(name).count("/") for name in sample if ROOTED.match(_slashed(name))), default=0)
        rules = [(base, 0) for base in (folder, Path(), *folder.absolute().parents)]
        rules += [(folder, dropped) for dropped in range(1, depth + 1)]
        self._rule, self.found = rules[0], 0
        for rule in rules:
            found = sum(is_found_file(self._resolve(name, *rule)) for name in sample)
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
        elif found := look_up(base / name, self._spellings):
            return found
        else:
            name = os.path.expanduser(_slashed(name))  # noqa: PTH111
            path = base / (name.split("/", dropped)[-1] if dropped and ROOTED.match(name) else name)
        return self._respelled(path) or path

    def _respelled(self, path: Place) -> Place | None:
        """The file, or the one whose name differs only as Windows and macOS allow: in case or encoding."""
        if found := look_up(path, self._spellings):
            return found
        parent = None if path.parent == path else self._respelled(path.parent)
        matches = self._spellings(parent / path.name) if parent else []
        return matches[0] if len(matches) == 1 else None

    def _spellings(self, path: Place) -> list[Place]:
        if path.parent not in self._listings:
            self._listings[path.parent] = {}
            for entry in path.parent.glob("*"):
                self._listings[path.parent].setdefault(_folded(entry.name), []).append(entry)
        return self._listings[path.parent].get(_folded(path.name), [])


def _positions(header: Sequence[str]) -> dict[str, list[int]]:
    names = [column_name(cell).replace("_", "") for cell in header]
    positions: dict[str, list[int]] = {}
    for role, aliases in COLUMNS.items():
        for alias in aliases:
            if found := [index for index, name in enumerate(names) if name == alias.replace("_", "")]:
                positions.setdefault(role, found)
    return positions


def _records(path: Place, text: str) -> list[Record]:
    header, rows = split_table(
        path, text, lambda cells: "path" in _positions(cells), "a 'path' or 'img_path' column"
    )
    positions = _positions(header)
    for found in positions.values():
        if len(found) > 1:
            raise InputError(f"{path}: two columns are headed {header[found[0]]!r}. Rename or remove one.")
    width = max(index for index, cell in enumerate(header, 1) if cell.strip())
    taken = {found[0] for found in positions.values()}
    others = {name: n for n, name in enumerate(map(column_name, header)) if name and n not in taken}
    records = []
    for line, row in rows:
        cells = [_text(cell) for cell in row] + [""] * (width - len(row))
        if _is_remark(cells) or _positions(cells) == positions:  # Joined manifests repeat their header.
            continue
        record = {role: cells[found[0]] for role, found in positions.items()}
        _check_row(f"{path}, line {line}", record, cells[len(header) :], width)
        records.append(Record(line, record, tuple((name, cells[n]) for name, n in others.items())))
    if not records:
        raise InputError(f"{path}: lists no photos. Add a row for each below the header.")
    return records


def _is_remark(cells: Sequence[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def _check_row(where: str, record: dict[str, str], surplus: Sequence[str], width: int) -> None:
    if any(surplus):
        raise InputError(
            f"{where}: has more cells than the header's {width}. Quote names that hold the delimiter."
        )
    if not record["path"]:
        raise InputError(f"{where}: the path is empty. Fill it in or delete the row.")
    for cell in record.values():
        if re.search(r"[\r\n\0]", cell):
            raise InputError(f"{where}: the cell {cell[:40]!r} is not one line of text. Check its quotes.")


def _text(cell: str) -> str:
    """A cell without padding, and without the wrapping that keeps it text in a spreadsheet."""
    cell = cell.strip().strip("\ufeff\u200b")
    wrapped = re.fullmatch(r'="(.*)"|\'(\d+)', cell)
    return (wrapped[1] or wrapped[2] or "") if wrapped else unescape_formula(cell)


def _legacy_records(path: Place, data: bytes) -> list[Record]:
    """Decode a manifest that is not Unicode with the code page under which most of its files are found."""
    best: tuple[int, str, list[Record]] | None = None
    for code_page in CODE_PAGES:
        try:
            records = _records(path, data.decode(code_page))
        except UnicodeDecodeError:
            continue
        names = [cells["path"] for _, cells, _ in records if not cells["path"].isascii()]
        if not names:
            _warn_of_guess(path, code_page, records)
            return records
        found = _Locator(path, names).found
        if best is None or found > best[0]:
            best = found, code_page, records
    assert best is not None  # cp437 decodes any bytes.
    if not best[0]:
        line, cells, _ = next(record for record in best[2] if not record.cells["path"].isascii())
        raise InputError(
            f"{path}, line {line}: not UTF-8, and no common code page makes {cells['path']!r} name a file. "
            "Save the manifest as CSV UTF-8."
        )
    return best[2]


def _warn_of_guess(path: Place, code_page: str, records: Sequence[Record]) -> None:
    for line, cells, _ in records:
        if guessed := [cell for cell in cells.values() if not cell.isascii()]:
            logger.warning(
                "%s is not UTF-8. Read as %s, line %d has %r. If that is wrong, save it as CSV UTF-8.",
                path, code_page, line, guessed[0],
            )  # fmt: skip
            return


def _entry(path: Place, record: Record, locate: _Locator, need_cameras: bool) -> Entry:
    line, cells, others = record
    camera = unicodedata.normalize("NFC", cells.get("camera", ""))
    if need_cameras and not camera:
        raise InputError(f"{path}, line {line}: the camera is empty. Fill it in or delete the row.")
    photo = locate(cells["path"])
    flat = cells.get("flat", "flat" if is_named_flat(photo.name) else "").casefold()
    if flat not in YES | NO:
        raise InputError(f"{path}, line {line}: flat is {cells['flat']!r}. Write 1 or 0.")
    burst = f"{camera}/{cells['burst']}" if cells.get("burst") else None
    return Entry(photo, camera or None, burst, flat in YES, cells.get("camera_model") or None, others)


def _without_repeats(path: Place, entries: Sequence[tuple[int, Entry]]) -> Iterator[Entry]:
    """A photo may serve in several bursts, but has one camera."""
    cameras: dict[str, tuple[int, str | None]] = {}
    seen: set[tuple[str, str | None]] = set()
    for line, entry in entries:
        name = os.path.normpath(str(entry.path))
        first, camera = cameras.setdefault(name, (line, entry.camera))
        if camera != entry.camera:
            raise InputError(
                f"{path}: lines {first} and {line} give {entry.path} two cameras, {camera!r} and "
                f"{entry.camera!r}. Delete the wrong row."
            )
        if (name, entry.burst) not in seen:
            seen.add((name, entry.burst))
            yield entry
    if repeats := len(entries) - len(seen):
        logger.warning("%s: %d of its rows repeat an earlier one, and count once.", path, repeats)


def _warn_of_similar_cameras(path: Place, cameras: set[str]) -> None:
    """Names are text, but a spreadsheet may have turned some 007 into 7."""
    seen: dict[str, str] = {}
    for camera in sorted(cameras):
        plain = re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", " ".join(camera.casefold().split()))
        if (other := seen.setdefault(plain, camera)) != camera:
            logger.warning(
                "%s: %r and %r count as two cameras. If they are one, spell them alike.", path, other, camera
            )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _slashed(name: str) -> str:
    return name.replace("\\", "/")
