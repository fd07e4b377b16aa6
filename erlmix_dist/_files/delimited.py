"""Text with delimiters. pyarrow reads a regular file, and any other is checked row by row."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from erlmix_dist._files.spelling import BLANKS, SKIP, is_blank
from erlmix_dist._files.tables import (
    HEADER_LINES,
    Body,
    Layout,
    Row,
    Table,
    find_header,
    is_empty,
    no_column,
)

_DELIMITERS = ";\t,|"
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GROUPED = re.compile(r"[^0-9]{0,4}[0-9]{1,3},[0-9]{3}(\.[0-9]*)?")
_CHUNK = 1 << 20


def _is_utf8(content: bytes) -> bool:
    offsets = pa.py_buffer(np.array([0, len(content)], np.int64))
    try:
        pa.Array.from_buffers(
            pa.large_string(), 1, [None, offsets, pa.py_buffer(content)]
        ).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    """With no lone carriage return. A large file that is so already is not copied."""
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and not _is_utf8(content):
        # Digits are the same in every code page, so a wrong one can only fail to find a name.
        content = content.decode("cp1252", errors="replace").encode()
    elif encoding is not None:
        try:
            content = content.decode(encoding).lstrip("\ufeff").encode()
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
        except UnicodeError as error:
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            raise ValueError(f"Line {line} is not {encoding} text. Give --encoding.") from None
    content = content.rstrip(b"\0\x1a")
    if b"\0" in content:
        raise ValueError("This is not a CSV, Parquet or xlsx file. If it is text, give --encoding.")
    if b"\r" in content and re.search(rb"\r(?!\n)", content):
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


class DelimitedTable(Table):
    """It finds the encoding, the delimiter and the header."""

    def __init__(self, content: bytes, layout: Layout) -> None:
        self.text = _as_utf8(content, layout.encoding)
        self._bytes = np.frombuffer(self.text, np.uint8)
        ends = [
            first + 1 + np.flatnonzero(self._bytes[first : first + _CHUNK] == ord("\n"))
            for first in range(0, len(self.text), _CHUNK)
        ]
        unfinished = [len(self.text)] * (not self.text.endswith(b"\n"))
        self._starts = np.concatenate([[0], *ends, unfinished]).astype(np.int64)  # of each line
        self.last_line = self._starts.size - 1
        self.delimiter, (self.header_line, self.names) = self._found(layout)
        self._width = max(i for i, name in enumerate(self.names) if not is_blank(name)) + 1
        self._first_line = self.header_line + 1 + sum(name.count("\n") for name in self.names)

    def _rows(self, delimiter: str, first: int = 1) -> Iterator[Row]:
        def lines() -> Iterator[str]:
            at, size = first - 1, 1
            while at < self.last_line:  # in growing blocks, since most callers stop early
                end = min(at + size, self.last_line)
                block = self.text[self._starts[at] : self._starts[end]].decode()
                yield from re.findall("[^\n]*\n|[^\n]+", block.replace("\r\n", "\n")) or [""]
                at, size = end, min(4 * size, 10_000)

        reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), first
        try:
            for cells in reader:
                yield line, cells
                line = first + reader.line_num
        except csv.Error as error:
            raise ValueError(
                f"Line {line} has a quotation mark that is never closed ({error})."
            ) from None

    def _found(self, layout: Layout) -> tuple[str, Row]:
        delimiter, found, errors = layout.delimiter, {}, []
        if declared := re.match(rb'"?sep=(.)"?\s*[\r\n]', self.text):  # Excel's own marker
            delimiter = delimiter or declared[1].decode()
        delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character or 'tab', not {delimiter!r}.")
        for candidate in delimiter or _DELIMITERS:
            try:
                width, header = find_header(self._rows(candidate), layout)
            except ValueError as error:
                errors.append(error)
                continue
            if header is not None:
                found[candidate] = width, header
        if not found:
            readings = map(self._rows, delimiter or _DELIMITERS)
            raise (
                errors[0]
                if errors
                else no_column(layout.column, readings, "--delimiter or --encoding")
            )
        if layout.header is False and delimiter is None:
            return self._without_header(found)
        # A lone column matches under every delimiter. The first is not the comma, which leaves
        # decimal commas whole.
        delimiter = max(found, key=lambda candidate: found[candidate][0])
        return delimiter, found[delimiter][1]

    def _without_header(self, found: dict[str, tuple[int, Row]]) -> tuple[str, Row]:
        """With no names to go by, a comma is the last choice, since numbers hold commas too."""
        delimiter = next((one for one in ";\t|," if found.get(one, (0,))[0] > 1), ";")
        top = [",".join(cells) for _, cells in itertools.islice(self._rows(";"), HEADER_LINES)]
        lone = r"[0-9.]+(,[0-9]+)?|[0-9]{1,3}(,[0-9]{3})+(\.[0-9]*)?|"
        if delimiter == "," and all(re.fullmatch(lone, row.strip()) for row in top):
            raise ValueError(
                "The commas may part columns, or lie within the numbers of one column. Give "
                "--delimiter ',' for the first, or --delimiter ';' for the second."
            )
        return delimiter, found[delimiter][1]

    def cells_on(self, line: int) -> Sequence[str]:
        return next(self._rows(self.delimiter, line))[1]

    def body(self, places: Sequence[int], skipped: set[int]) -> Body:
        regular = self._width == len(self.names) and self.delimiter.isascii()
        return (regular and self._regular(places, skipped)) or self._row_by_row(places, skipped)

    def _regular(self, places: Sequence[int], skipped: set[int]) -> Body | None:
        """None unless every row is one line with all its fields."""
        lines = np.arange(self._first_line, self.last_line + 1)
        starts = self._starts[self._first_line - 1 :]
        if lines.size == 0:
            return None
        empty = np.isin(self._bytes[starts[:-1]], list(b"\r\n"))
        left_out = np.isin(lines, list(skipped))
        text = memoryview(self.text)[starts[0] :]
        if left_out.any():
            ends = np.r_[starts[0], np.c_[starts[:-1], starts[1:]][left_out].ravel(), starts[-1]]
            text = memoryview(b"".join(self.text[a:b] for a, b in ends.reshape(-1, 2)))
        names = [str(place) for place in range(self._width)]
        wanted = [names[place] for place in dict.fromkeys(places)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(text),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        blank_lines, lines = lines[empty & ~left_out], lines[~(empty | left_out)]
        # After a space, pyarrow reads a quotation mark as text, and so may split a field.
        if len(table) != lines.size or (
            b'"' in self.text and f'{self.delimiter} "'.encode() in self.text
        ):
            return None
        blank = pc.equal(pc.utf8_trim(table[names[places[0]]], BLANKS), "").to_numpy().copy()
        if blank.any():
            blank[blank] = [self._is_blank(self.cells_on(line)) for line in lines[blank].tolist()]
            table, blank_lines = table.filter(~blank), np.union1d(blank_lines, lines[blank])
        return Body([table[names[place]] for place in places], lines[~blank], blank_lines)

    def _is_blank(self, cells: Sequence[str]) -> bool:
        # pandas writes a missing value in a lone column as "", which is not a blank line.
        return is_empty(cells) and not (self._width == 1 and cells == [""])

    def _row_by_row(self, places: Sequence[int], skipped: set[int]) -> Body:
        kept: list[list[str]] = [[] for _ in places]
        lines, blank_lines, lengths, last = [], [], [], max(places)
        for line, cells in self._rows(self.delimiter, self._first_line):
            if line in skipped:
                continue
            if (len(cells) <= last or is_blank(cells[places[0]])) and self._is_blank(cells):
                blank_lines.append(line)
                continue
            if len(cells) != self._width or "\n" in "".join(cells):
                self._check_fields(line, cells, last)
            lines.append(line)
            lengths.append(len(cells))
            for column, place in zip(kept, places, strict=True):
                column.append(cells[place])
        if self.delimiter == "," and lines:
            self._check_commas(places, lines, lengths)
        columns = [pa.chunked_array([column], pa.string()) for column in kept]
        return Body(columns, np.array(lines, np.int64), np.array(blank_lines, np.int64))

    def _too_many(self, line: int, found: int, expected: int) -> ValueError:
        return ValueError(
            f"Line {line} has {found} fields, but the header has {expected}. A value that contains "
            f"{self.delimiter!r} needs quotation marks; or give --delimiter. "
            + SKIP.format(unit="line", line=line)
        )

    def _check_fields(self, line: int, cells: Sequence[str], last: int) -> None:
        """Refuse a row whose fields may have shifted, or that has swallowed the next rows."""
        width = self._width
        if len(cells) <= last or (len(cells) < width and not self.header_line):
            raise ValueError(
                f"Line {line} has {len(cells)} fields, but the table has {width}, so a value is "
                f"missing or has shifted. {SKIP.format(unit='line', line=line)}"
            )
        unnamed, beyond = cells[width : len(self.names)], cells[len(self.names) :]
        if any(cell[:1].isdigit() for cell in unnamed) or not is_empty(beyond):
            raise self._too_many(line, len(cells), width)
        inside = (
            part for cell in cells for part in cell.split("\n")[1:] if re.search("[0-9]", part)
        )
        if width > 1 and any(part.count(self.delimiter) >= width - 1 for part in inside):
            raise ValueError(
                f"Line {line} opens a quotation mark that takes in the rows after it. Close it."
            )

    def _check_commas(self, places: Sequence[int], lines: list[int], lengths: list[int]) -> None:
        """Refuse a number that may have been split at its thousands separator."""
        usual = max(Counter(lengths).most_common(1)[0][0], len(self.names))
        if max(lengths) > usual:
            raise self._too_many(lines[lengths.index(max(lengths))], max(lengths), usual)
        whole = {line for line, length in zip(lines, lengths, strict=True) if length >= self._width}
        for line, cells in self._rows(",", self._first_line) if len(whole) < len(lines) else ():
            pairs = (",".join(cells[place : place + 2]) for place in places)
            if line in whole and any(map(_GROUPED.fullmatch, pairs)):
                raise ValueError(
                    f"Line {line} may hold a number split at its thousands separator, which cannot "
                    "be told when rows differ in length. Give every row all its fields."
                )
