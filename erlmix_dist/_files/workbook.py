"""The rows of an xlsx workbook, with nothing that holds a value passing for an empty cell.

calamine reads the values. It gives an empty cell for an error, for a formula with no saved result,
and for the lower cells of a merge, so those are looked for in the sheet itself.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from erlmix_dist._files.columnar import mixed_column
from erlmix_dist._files.tables import (
    Body,
    Layout,
    Table,
    check_size,
    find_header,
    is_empty,
    name_key,
    no_column,
)

_SPECIAL = re.compile(rb"""<(\w+:)?f[ >/]|t=["']e["']""")
_PLACE = re.compile(r"([A-Z]+)([0-9]+)")


def _place(reference: str | None) -> tuple[int, int]:
    if (match := _PLACE.fullmatch(reference or "")) is None:
        raise ValueError("A cell with a formula or an error has no address. Save the file as CSV.")
    letters = enumerate(reversed(match[1]))
    return int(match[2]) - 1, sum((ord(letter) - 64) * 26**i for i, letter in letters) - 1


def _unreadable(sheet: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    """Errors and formulas with no result, by row and column."""
    for _, cell in ElementTree.iterparse(io.BytesIO(sheet)) if _SPECIAL.search(sheet) else ():
        if cell.tag.rpartition("}")[2] == "c":
            parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
            if cell.get("t") == "e":
                yield _place(cell.get("r")), parts.get("v") or "(an error)"
            # A formula whose result is empty text has the type "str".
            elif "f" in parts and not parts.get("v") and cell.get("t", "n") == "n":
                yield _place(cell.get("r")), "(a formula with no saved result)"
            cell.clear()


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    """The file of each worksheet, by its title."""
    links, book = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/_rels/workbook.xml.rels", "xl/workbook.xml")
    )
    files = {
        link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/")
        for link in links
        if link.get("Type", "").endswith("/worksheet")
    }
    keys = {
        sheet.get("name", ""): next((v for k, v in sheet.items() if k.endswith("}id")), None)
        for sheet in book.findall(".//{*}sheet")
    }
    return {title: files[key] for title, key in keys.items() if key in files}


def _check_extent(sheet: bytes) -> None:
    """calamine fills the whole rectangle of a sheet, so one stray cell can cost gigabytes."""
    wide = set(re.findall(rb' r="([A-Z]{2,3})[0-9]', sheet))
    width = max((_place(f"{name.decode()}1")[1] + 1 for name in wide), default=26)
    height = max(map(int, re.findall(rb'row r="([0-9]+)"', sheet)), default=0)
    check_size(8 * width * height, "The sheet, with its empty cells,")


def _rows_of(book: Any, title: str, sheet: bytes) -> list[list[Any]]:
    _check_extent(sheet)
    page = book.get_sheet_by_name(title)
    rows, marks = page.to_python(skip_empty_area=False), dict(_unreadable(sheet))
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        below = range(top + 1, min(bottom + 1, len(rows)))
        marks |= {(row, left): "(merged with the cell above)" for row in below}
    for (row, column), text in marks.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    return rows


class _Sheet(Table):
    def __init__(self, rows: list[list[Any]], header_line: int, names: Sequence[Any]) -> None:
        self._rows, self.header_line, self.names = rows, header_line, names
        self.last_line = len(rows)

    def cells_on(self, line: int) -> Sequence[Any]:
        return self._rows[line - 1]

    def body(self, places: Sequence[int], skipped: set[int]) -> Body:
        lines = np.setdiff1d(np.arange(self.header_line + 1, self.last_line + 1), list(skipped))
        blank = np.array([is_empty(self.cells_on(line)) for line in lines.tolist()], bool)
        rows = list(map(self.cells_on, lines[~blank].tolist()))
        columns = [
            mixed_column([row[i] if i < len(row) and row[i] != "" else None for row in rows])
            for i in places
        ]
        return Body(columns, lines[~blank], lines[blank])


def workbook_table(content: bytes, layout: Layout) -> Table:
    """The one sheet that has the column."""
    from python_calamine import CalamineError, CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(sum(item.file_size for item in archive.infolist()), "The workbook, unpacked,")
    try:
        files, book = _sheet_files(archive), CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = [t for t in files if layout.sheet is None or name_key(t) == name_key(layout.sheet)]
        sheets = {title: _rows_of(book, title, archive.read(files[title])) for title in titles}
    except (CalamineError, ElementTree.ParseError, KeyError) as error:
        raise ValueError(f"This is not a readable xlsx workbook: {error}.") from None
    if not titles:
        raise ValueError(
            f"There is no sheet named {layout.sheet!r}. --sheet can be: {list(files)}."
        )
    headers = {title: find_header(enumerate(rows, 1), layout)[1] for title, rows in sheets.items()}
    if not (found := {title: header for title, header in headers.items() if header}):
        raise no_column(layout.column, (enumerate(rows, 1) for rows in sheets.values()), "--sheet")
    if len(found) > 1:
        raise ValueError(
            f"The sheets {list(found)} all have {layout.column!r}. Choose one with --sheet."
        )
    title, header = found.popitem()
    return _Sheet(sheets[title], *header)
