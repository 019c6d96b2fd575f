"""The CSV files that necf writes. A spreadsheet shows their names as text, and they read back unchanged."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from necf_jax.data import spreadsheet
from necf_jax.errors import InputError
from necf_jax.storage import atomic_write

# A spreadsheet runs a cell that starts like a formula, and an apostrophe in front stops it. Names that
# already have apostrophes there get one more, so that reading can always take one off.
FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object] | Sequence[object]]
) -> None:
    """Write `rows`, each a mapping by column or a sequence in their order. None gives an empty cell."""
    text = io.StringIO()
    text.write(",".join(columns) + "\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in rows:
        cells = [row.get(column) for column in columns] if isinstance(row, Mapping) else row
        writer.writerow(
            cell if isinstance(cell, int | float | None) else _guarded(str(cell)) for cell in cells
        )
    content = text.getvalue()
    with atomic_write(path) as file:
        # Excel needs the byte-order mark to take a file as UTF-8.
        file.write(content.encode("ascii" if content.isascii() else "utf-8-sig", "surrogateescape"))


def _guarded(cell: str) -> str:
    return f"'{cell}" if FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """The name that `write_table` was given for this cell."""
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def read_table(path: Path, required: Sequence[str] = ()) -> list[dict[str, str]]:
    """The rows by column name, in lower case. It also reads what other programs and spreadsheets save."""
    text = spreadsheet.decode_unicode(path, spreadsheet.read_bytes(path))
    if text is None:
        raise InputError(f"{path}: is in a legacy code page, which is ambiguous. Save it as CSV UTF-8.")

    def is_header(cells: Sequence[str]) -> bool:
        return any(cells) and set(required) <= set(map(spreadsheet.column_name, cells))

    header, rows = spreadsheet.split_table(path, text, is_header, f"the columns {', '.join(required)}")
    names = [spreadsheet.column_name(cell) for cell in header]
    needed = max((names.index(name) + 1 for name in required), default=0)
    for line, cells in rows:
        if len(cells) < needed or any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(names)} columns. "
                "Complete the row, and quote names that hold the delimiter."
            )
    return [
        dict.fromkeys(names, "") | dict(zip(names, map(unguarded, cells), strict=False)) for _, cells in rows
    ]
