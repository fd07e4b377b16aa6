"""From a CSV, TSV or xlsx file to a header and numbered rows."""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from erlmix_dist._files.workbook import Workbook

MAX_BYTES = 500_000_000
_HEADER_LINES = 200  # the header must be this near the top
_DELIMITERS = ";\t,|"
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = tuple[int, Sequence[Any]]  # a line number, counted from 1, and the cells on it


@dataclass
class Table:
    """A header and the rows below it, which can be read once."""

    header_line: int
    header: list[str]
    rows: Iterator[Row]
    delimiter: str = ""  # empty for a workbook


def name_key(name: Any) -> str:
    """A column's name without letter case, stray spaces or invisible characters."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name))
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(visible.replace("_", " ").strip("\"' \t#").casefold().split())


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip(" \t\r\n\xa0\x1a\u200b\ufeff"))


def open_table(
    path: str | os.PathLike[str],
    column: str,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
) -> Table:
    """The table in the file that has this column."""
    file = Path(path).expanduser()
    _check_size(file.stat().st_size, "The file")
    with file.open("rb") as stream:
        content = stream.read(file.stat().st_size + 1 if file.is_file() else MAX_BYTES + 1)
    _check_size(len(content), "The file")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, column, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this is a text file.")
    return _delimited(_decode(content, encoding), column, delimiter)


def _check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is larger than the limit of {MAX_BYTES / 1e6:.0f} MB. Save only the columns "
            "needed, or load them yourself and use Observations."
        )


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = content[: error.start].count(b"\n") + 1
            raise ValueError(f"Line {line} is not {encoding} text. Give --encoding.") from None
        # Digits are the same in every code page, so a wrong one can only fail to find a name.
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError("This is not a CSV, TSV or xlsx file. If it is text, give --encoding.")
    return text


def _lines(text: str, delimiter: str) -> Iterator[Row]:
    # Universal newlines count a lone carriage return as a line break too.
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {line} has a quotation mark that is never closed ({error})."
        ) from None


def _header(rows: Iterable[Row], column: str) -> tuple[int, Row | None]:
    """The widest row near the top that names the column (a title may too), with its width."""
    best: tuple[int, Row | None] = (0, None)
    for line, cells in itertools.islice(rows, _HEADER_LINES):
        width = sum(not is_blank(cell) for cell in cells)
        if width > best[0] and name_key(column) in map(name_key, cells):
            best = width, (line, cells)
    return best


def _table(header: Row, rows: Iterator[Row], delimiter: str = "") -> Table:
    line, cells = header
    below = itertools.dropwhile(lambda row: row[0] <= line, rows)
    return Table(line, [name_key(cell) for cell in cells], below, delimiter)


def _no_column(column: str, readings: Iterable[Iterable[Row]], options: str) -> ValueError:
    rows = [row for reading in readings for row in itertools.islice(reading, 20)]
    named = [
        (line, [str(c).strip()[:40] for c in cells if not is_blank(c)]) for line, cells in rows
    ]
    line, names = max(named, key=lambda row: sum(n[:1].isalpha() for n in row[1]), default=(0, []))
    if not names:
        return ValueError("The file is empty.")
    return ValueError(
        f"There is no column named {column!r}. Line {line} has: {str(names[:30])[1:-1]}. "
        f"Check --column, or give {options}."
    )


def _delimited(text: str, column: str, delimiter: str | None) -> Table:
    top = text[:1_000_000]
    if declared := re.match(r'"?sep=(.)"?\s*[\r\n]', top):  # Excel's own marker
        delimiter = delimiter or declared[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character or 'tab', not {delimiter!r}.")
    found, errors = {}, []
    for candidate in delimiter or _DELIMITERS:
        try:
            width, header = _header(_lines(top, candidate), column)
        except ValueError as error:
            errors.append(error)
            continue
        if header is not None:
            found[candidate] = width, header
    if not found:
        readings = (_lines(top, candidate) for candidate in delimiter or _DELIMITERS)
        raise errors[0] if errors else _no_column(column, readings, "--delimiter or --encoding")
    # A lone column matches under every delimiter. The first is not the comma, which leaves
    # decimal commas whole.
    delimiter = max(found, key=lambda candidate: found[candidate][0])
    return _table(found[delimiter][1], _lines(text, delimiter), delimiter)


def _workbook(content: bytes, column: str, sheet: str | None) -> Table:
    book = Workbook(content, _check_size)
    titles = [t for t in book.titles if sheet is None or name_key(t) == name_key(sheet)]
    if not titles:
        raise ValueError(f"There is no sheet named {sheet!r}. --sheet can be: {book.titles}.")
    found = {title: header for title in titles if (header := _header(book.rows(title), column)[1])}
    if not found:
        raise _no_column(column, map(book.rows, titles), "--sheet")
    if len(found) > 1:
        raise ValueError(f"The sheets {list(found)} all have {column!r}. Choose one with --sheet.")
    title, header = found.popitem()
    return _table(header, book.rows(title))
