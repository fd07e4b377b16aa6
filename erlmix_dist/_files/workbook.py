"""The rows of an xlsx workbook, with nothing that holds a value passing for an empty cell.

calamine reads the values. It gives an empty cell for an error, for a formula with no saved result,
and for the lower cells of a merge, so those are looked for in the sheet's XML, and filled with text
that is no number.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast
from xml.etree import ElementTree

import numpy as np

from erlmix_dist._files.columnar import mixed_column
from erlmix_dist._files.headers import Header, find_header, no_column_error
from erlmix_dist._files.tables import Body, Layout, Table, check_size, is_empty, name_key

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_Rows = list[list[object]]
_Address = tuple[int, int]  # a row and a column, from 0

_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|t=["']e["']""")
_REFERENCE = re.compile(r"(?P<letters>[A-Z]+)(?P<line>[0-9]+)")  # such as AB12
_LETTERS = 26
_BYTES_PER_CELL = 8  # the least that an empty cell takes in memory


def workbook_table(content: bytes, layout: Layout) -> Table:
    """The one sheet that has the layout's column."""
    sheets = _read_sheets(content, layout.sheet)
    headers = {}
    for title, rows in sheets.items():
        header = find_header(enumerate(rows, 1), layout)
        if header is not None:
            headers[title] = header
    if not headers:
        attempts = (enumerate(rows, 1) for rows in sheets.values())
        raise no_column_error(layout.column, attempts, "--sheet")
    if len(headers) > 1:
        raise ValueError(
            f"The sheets {list(headers)} all have {layout.column!r}. Choose one with --sheet."
        )
    title, header = headers.popitem()
    return _Sheet(sheets[title], header)


class _Sheet(Table):
    def __init__(self, rows: _Rows, header: Header) -> None:
        self._rows = rows
        self.names = header.names
        self.header_line = header.line
        self.last_line = len(rows)

    def cells_on(self, line: int) -> Sequence[object]:
        return self._rows[line - 1]

    def body(self, positions: Sequence[int], skipped: set[int]) -> Body:
        lines = np.arange(self.header_line + 1, self.last_line + 1)
        lines = np.setdiff1d(lines, list(skipped))
        blank = np.array([is_empty(self.cells_on(line)) for line in lines.tolist()], bool)
        rows = [self.cells_on(line) for line in lines[~blank].tolist()]
        columns = [mixed_column(_cells_at(position, rows)) for position in positions]
        return Body(columns, lines[~blank], blank_lines=lines[blank])


def _cells_at(position: int, rows: Sequence[Sequence[object]]) -> list[object]:
    """One column, with None where the cell is empty or the row ends before it."""
    return [row[position] if position < len(row) and row[position] != "" else None for row in rows]


def _read_sheets(content: bytes, wanted: str | None) -> dict[str, _Rows]:
    """The rows of the wanted sheet, or of every sheet, by its title."""
    from python_calamine import CalamineError, CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(sum(item.file_size for item in archive.infolist()), "The workbook, unpacked,")
    sheets = {}
    try:
        files = _sheet_files(archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title, file in files.items():
            if wanted is None or name_key(title) == name_key(wanted):
                sheets[title] = _rows_of(book, title, archive.read(file))
    except (CalamineError, ElementTree.ParseError, KeyError) as error:
        raise ValueError(f"This is not a readable xlsx workbook: {error}.") from None
    if not sheets:
        raise ValueError(f"There is no sheet named {wanted!r}. --sheet can be: {list(files)}.")
    return sheets


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    """The XML file of each worksheet within the archive, by the sheet's title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    file_by_id = {
        link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/")
        for link in links
        if link.get("Type", "").endswith("/worksheet")
    }
    files = {}
    for sheet in book.findall(".//{*}sheet"):
        link_id = next((value for name, value in sheet.items() if name.endswith("}id")), None)
        if link_id in file_by_id:
            files[sheet.get("name", "")] = file_by_id[link_id]
    return files


def _rows_of(book: CalamineWorkbook, title: str, xml: bytes) -> _Rows:
    """A sheet's cells, with a few words in each that would wrongly seem empty."""
    _check_extent(xml)
    sheet = book.get_sheet_by_name(title)
    rows = cast(_Rows, sheet.to_python(skip_empty_area=False))
    stand_ins = _errors_and_unsaved_formulas(xml)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in range(top + 1, min(bottom + 1, len(rows))):
            stand_ins[row, left] = "(merged with the cell above)"
    for (row, column), text in stand_ins.items():
        # The cell may lie outside the rectangle in which calamine saw values.
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    return rows


def _check_extent(xml: bytes) -> None:
    """calamine fills a sheet's entire rectangle, so one stray cell can cost gigabytes."""
    columns_past_z = set(re.findall(rb' r="([A-Z]{2,3})[0-9]', xml))
    width = max((_column_number(name.decode()) for name in columns_past_z), default=_LETTERS)
    height = max(map(int, re.findall(rb'row r="([0-9]+)"', xml)), default=0)
    check_size(_BYTES_PER_CELL * width * height, "The sheet, with its empty cells,")


def _errors_and_unsaved_formulas(xml: bytes) -> dict[_Address, str]:
    """The text to show for each such cell.

    In the XML, a cell <c> has its reference in r and its type in t. It holds its value in <v>, and
    any formula in <f>.
    """
    stand_ins: dict[_Address, str] = {}
    if not _FORMULA_OR_ERROR.search(xml):  # which spares most sheets the parsing
        return stand_ins
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _tag_of(element) != "c":
            continue
        parts = {_tag_of(part): part.text for part in element}
        kind = element.get("t", "n")
        if kind == "e":
            stand_ins[_address_of(element)] = parts.get("v") or "(an error)"
        # A formula whose result is empty text has the type "str", and not "n" for a number.
        elif kind == "n" and "f" in parts and not parts.get("v"):
            stand_ins[_address_of(element)] = "(a formula with no saved result)"
        element.clear()
    return stand_ins


def _tag_of(element: ElementTree.Element) -> str:
    """Without its namespace."""
    return element.tag.rpartition("}")[2]


def _address_of(cell: ElementTree.Element) -> _Address:
    reference = _REFERENCE.fullmatch(cell.get("r") or "")
    if reference is None:
        raise ValueError("A cell with a formula or an error has no address. Save the file as CSV.")
    return int(reference["line"]) - 1, _column_number(reference["letters"]) - 1


def _column_number(letters: str) -> int:
    """A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = _LETTERS * number + ord(letter) - ord("A") + 1
    return number
