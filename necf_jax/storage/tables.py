"""CSV files: read as spreadsheets and editors save them, and written so that names stay text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from necf_jax.errors import InputError
from necf_jax.storage import Place, atomic_write

MAX_BYTES = 1 << 30
MAX_ROWS = 5_000_000
MAX_LINES_ABOVE_HEADER = 50
DELIMITERS = ",;\t|"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]
"""A line number and the cells that begin on that line."""

# A spreadsheet runs a cell that starts like a formula, and an apostrophe in front stops it. Names that
# already have apostrophes there get one more, so that reading can always take one off.
FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")


def read_table(path: Place, required: Sequence[str] = ()) -> list[dict[str, str]]:
    """The rows by column name, in lower case. It also reads what other programs and spreadsheets save."""
    text = decode_unicode(path, table_bytes(path))
    if text is None:
        raise InputError(f"{path}: is in a legacy code page, which is ambiguous. Save it as CSV UTF-8.")

    def is_header(cells: Sequence[str]) -> bool:
        return any(cells) and set(required) <= set(map(column_name, cells))

    header, rows = split_table(path, text, is_header, f"the columns {', '.join(required)}")
    names = [column_name(cell) for cell in header]
    needed = max((names.index(name) + 1 for name in required), default=0)
    for line, cells in rows:
        if len(cells) < needed or any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(names)} columns. "
                "Complete the row, and quote names that hold the delimiter."
            )
    return [
        dict.fromkeys(names, "") | dict(zip(names, map(unescape_formula, row), strict=False))
        for _, row in rows
    ]


def write_table(
    path: Place, columns: Sequence[str], rows: Iterable[Mapping[str, object] | Sequence[object]]
) -> None:
    """Write `rows`, each a mapping by column or a sequence in their order. None gives an empty cell."""
    text = io.StringIO()
    text.write(",".join(columns) + "\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in rows:
        cells = [row.get(column) for column in columns] if isinstance(row, Mapping) else row
        writer.writerow(
            cell if isinstance(cell, int | float | None) else _escape_formula(str(cell)) for cell in cells
        )
    content = text.getvalue()
    with atomic_write(path) as file:
        # Excel needs the byte-order mark to take a file as UTF-8.
        file.write(content.encode("ascii" if content.isascii() else "utf-8-sig", "surrogateescape"))


def table_bytes(path: Place) -> bytes:
    """The file's content. An empty file, a huge one and a workbook are refused."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: over the limit of {MAX_BYTES >> 30} GiB for a table. Split it.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
    if not data:
        raise InputError(f"{path}: the file is empty. Save or copy it again.")
    if data.startswith(WORKBOOK_MARKS):
        raise InputError(f"{path}: is a workbook or an archive, not CSV. Save it as CSV UTF-8, or unpack it.")
    return data


def decode_unicode(path: Place, data: bytes) -> str | None:
    """The text, or None if it is in a legacy code page, which the bytes do not identify."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:64]:
        encoding = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8", "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError as error:
        if encoding is None:
            return None
        raise InputError(f"{path}: not text, or cut short. Save it as CSV UTF-8.") from error


def split_table(
    path: Place, text: str, is_header: Callable[[Sequence[str]], bool], wanted: str
) -> tuple[list[str], list[Row]]:
    """The header, wherever it is near the top, and the rows below it that are not empty.

    The delimiter is the one that makes a header appear. `wanted` describes the header for the error message.
    """
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + MAX_LINES_ABOVE_HEADER:
        raise InputError(f"{path}: over the limit of {MAX_ROWS:,} rows. Split it.")
    stream = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a\0"), newline="")
    first = ""
    for number, line in enumerate(itertools.islice(stream, MAX_LINES_ABOVE_HEADER), 1):
        first = first or line.strip()
        splits = [(_cells(line, delimiter), delimiter) for delimiter in DELIMITERS]
        headers = [split for split in splits if is_header(split[0])]
        if headers:
            header, delimiter = max(headers, key=lambda split: len(split[0]))
            return header, list(_rows(path, stream, delimiter, number))
    raise InputError(
        f"{path}: found no header with {wanted}; it begins {first[:60]!r}. Add or mend that row."
    )


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _rows(path: Place, stream: io.StringIO, delimiter: str, above: int) -> Iterator[Row]:
    reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), above + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check that its quotes are closed.") from error


def column_name(cell: str) -> str:
    """A header cell without its case, spacing and punctuation: " Camera ID" is "camera_id"."""
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def _escape_formula(cell: str) -> str:
    return f"'{cell}" if FORMULA.match(cell) else cell


def unescape_formula(cell: str) -> str:
    """The name that `write_table` was given for this cell."""
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell
