"""Text with delimiters. pyarrow reads a regular file, and any other is checked row by row."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from erlmix_dist._files.delimiters import find_delimiter
from erlmix_dist._files.faults import BadLines
from erlmix_dist._files.spelling import BLANKS, is_blank
from erlmix_dist._files.tables import Body, Layout, Table, is_empty
from erlmix_dist._files.text import Text
from erlmix_dist._support.types import Flags

_NUMBER_WITH_THOUSANDS = re.compile(r"[^0-9]{0,4}[0-9]{1,3},[0-9]{3}(\.[0-9]*)?")  # like $1,204.5


class DelimitedTable(Table):
    """Making one finds the encoding, the delimiter and the header."""

    def __init__(self, content: bytes, layout: Layout) -> None:
        self._text = Text(content, layout.encoding)
        self._delimiter, header = find_delimiter(self._text, layout)
        self.names = header.names
        self.header_line = header.line
        self.last_line = self._text.last_line
        # The number of columns, without any unnamed ones at the right.
        self._width = max(i for i, name in enumerate(self.names) if not is_blank(name)) + 1
        line_breaks_in_names = sum(str(name).count("\n") for name in self.names)
        self._first_body_line = self.header_line + 1 + line_breaks_in_names

    def cells_on(self, line: int) -> Sequence[str]:
        _, cells = next(self._text.rows(self._delimiter, line))
        return cells

    def body(self, positions: Sequence[int], skipped: set[int]) -> Body:
        if self._width == len(self.names) and self._delimiter.isascii():
            body = self._regular_body(positions, skipped)
            if body is not None:
                return body
        return self._body_row_by_row(positions, skipped)

    def _is_blank_row(self, cells: Sequence[str]) -> bool:
        # pandas writes a missing value in a lone column as "", which is not a blank line.
        return is_empty(cells) and not (self._width == 1 and cells == [""])

    # The quick way.

    def _regular_body(self, positions: Sequence[int], skipped: set[int]) -> Body | None:
        """The body as pyarrow reads it, or None unless each row is one line with all its fields."""
        content = self._text.content
        all_lines = np.arange(self._first_body_line, self.last_line + 1)
        if all_lines.size == 0:
            return None
        # After a space, pyarrow reads a quotation mark as text, and so may split a field.
        if b'"' in content and f'{self._delimiter} "'.encode() in content:
            return None

        is_skipped = np.isin(all_lines, list(skipped))
        columns = self._parse(self._body_bytes(is_skipped), positions)
        is_empty_line = self._is_empty_line()  # pyarrow passes over these
        lines = all_lines[~(is_empty_line | is_skipped)]
        if columns is None or len(columns[0]) != lines.size:
            return None
        empty_lines = all_lines[is_empty_line & ~is_skipped]
        return self._without_blank_rows(Body(columns, lines, empty_lines))

    def _is_empty_line(self) -> Flags:
        """For each line below the header, whether it ends as soon as it starts."""
        starts = self._text.line_starts[self._first_body_line - 1 : -1]
        first_bytes = np.frombuffer(self._text.content, np.uint8)[starts]
        return np.isin(first_bytes, list(b"\r\n"))

    def _body_bytes(self, is_skipped: Flags) -> memoryview:
        """The lines below the header that are not skipped. If none is, they are not copied."""
        content = self._text.content
        starts = self._text.line_starts[self._first_body_line - 1 :]
        if not is_skipped.any():
            return memoryview(content)[starts[0] :]
        pieces = []
        resume_at = starts[0]
        for row in np.flatnonzero(is_skipped):
            pieces.append(content[resume_at : starts[row]])
            resume_at = starts[row + 1]
        pieces.append(content[resume_at:])
        return memoryview(b"".join(pieces))

    def _parse(self, rows: memoryview, positions: Sequence[int]) -> list[pa.ChunkedArray] | None:
        """The columns at these positions, as text, or None if a row has the wrong length."""
        names = [str(position) for position in range(self._width)]
        wanted = [names[position] for position in dict.fromkeys(positions)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(rows),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        return [table[names[position]] for position in positions]

    def _without_blank_rows(self, body: Body) -> Body:
        """Count rows like ";;" as blank lines. Only those with no amount need to be looked at."""
        has_no_amount = pc.equal(pc.utf8_trim(body.columns[0], BLANKS), "").to_numpy()
        if not has_no_amount.any():
            return body
        blank = np.zeros(body.lines.size, bool)
        blank[has_no_amount] = [
            self._is_blank_row(self.cells_on(line)) for line in body.lines[has_no_amount].tolist()
        ]
        return Body(
            columns=[column.filter(~blank) for column in body.columns],
            lines=body.lines[~blank],
            blank_lines=np.union1d(body.blank_lines, body.lines[blank]),
        )

    # The careful way.

    def _body_row_by_row(self, positions: Sequence[int], skipped: set[int]) -> Body:
        """The body of a file whose rows may differ in length, or run over several lines."""
        amount_position = positions[0]
        last_position = max(positions)
        columns: list[list[str]] = [[] for _ in positions]
        lines = []
        lengths = []
        blank_lines = []
        too_short: dict[int, int] = {}  # the number of fields, by line
        too_long: dict[int, int] = {}
        for line, cells in self._text.rows(self._delimiter, self._first_body_line):
            if line in skipped:
                continue
            may_be_blank = len(cells) <= last_position or is_blank(cells[amount_position])
            if may_be_blank and self._is_blank_row(cells):
                blank_lines.append(line)
                continue
            if len(cells) != self._width or "\n" in "".join(cells):
                if self._is_too_short(cells, last_position):
                    too_short[line] = len(cells)
                    continue
                if self._is_too_long(cells):
                    too_long[line] = len(cells)
                    continue
                self._refuse_open_quotation(line, cells)
            lines.append(line)
            lengths.append(len(cells))
            for column, position in zip(columns, positions, strict=True):
                column.append(cells[position])
        _refuse_lengths(
            too_short, f"the table has {self._width}, so a value is missing or has shifted"
        )
        self._refuse_too_long(too_long, expected=self._width)
        if self._delimiter == "," and lines:
            self._refuse_long_row(lines, lengths)
            self._refuse_split_number(positions, lines, lengths)
        return Body(
            columns=[pa.chunked_array([column], pa.string()) for column in columns],
            lines=np.array(lines, np.int64),
            blank_lines=np.array(blank_lines, np.int64),
        )

    def _is_too_short(self, cells: Sequence[str], last_position: int) -> bool:
        return len(cells) <= last_position or (len(cells) < self._width and not self.header_line)

    def _is_too_long(self, cells: Sequence[str]) -> bool:
        unnamed = cells[self._width : len(self.names)]
        beyond_header = cells[len(self.names) :]
        return any(cell[:1].isdigit() for cell in unnamed) or not is_empty(beyond_header)

    def _refuse_open_quotation(self, line: int, cells: Sequence[str]) -> None:
        """Refuse a row that has swallowed the next rows."""
        continuations = (part for cell in cells for part in cell.split("\n")[1:])
        if self._width > 1 and any(map(self._looks_like_row, continuations)):
            raise ValueError(
                f"Line {line} opens a quotation mark that takes in the rows after it. Close it."
            )

    def _looks_like_row(self, text: str) -> bool:
        """Whether a line within a quoted cell has a digit, and enough delimiters for a row."""
        return bool(re.search("[0-9]", text)) and text.count(self._delimiter) >= self._width - 1

    def _refuse_long_row(self, lines: list[int], lengths: list[int]) -> None:
        """Refuse a row that is longer than most, since a comma in a number may have split it."""
        commonest, _ = Counter(lengths).most_common(1)[0]
        expected = max(commonest, len(self.names))
        by_line = zip(lines, lengths, strict=True)
        self._refuse_too_long({line: size for line, size in by_line if size > expected}, expected)

    def _refuse_split_number(
        self, positions: Sequence[int], lines: list[int], lengths: list[int]
    ) -> None:
        """If some rows are short, a full one may be a short one with 1,204 read as two fields."""
        full_lines = {
            line for line, length in zip(lines, lengths, strict=True) if length >= self._width
        }
        if len(full_lines) == len(lines):
            return
        split_lines = []
        for line, cells in self._text.rows(",", self._first_body_line):
            if line not in full_lines:
                continue
            rejoined = (",".join(cells[position : position + 2]) for position in positions)
            if any(map(_NUMBER_WITH_THOUSANDS.fullmatch, rejoined)):
                split_lines.append(line)
        if split_lines:
            problem = (
                " may hold a number split at its thousands separator, which cannot be told when "
                "rows differ in length"
            )
            raise BadLines("line", split_lines, problem, "Give every row all its fields.")

    def _refuse_too_long(self, lengths: dict[int, int], expected: int) -> None:
        remedy = f"A value that contains {self._delimiter!r} needs quotation marks."
        _refuse_lengths(lengths, f"the header has {expected}", f"{remedy} Check --delimiter too.")


def _refuse_lengths(lengths: dict[int, int], expectation: str, remedy: str = "") -> None:
    """Raise for these lines, if there are any. `lengths` has the number of fields on each."""
    sizes = list(lengths.values())
    if sizes:
        problem = f" has {sizes[0]} fields, but {expectation}"
        raise BadLines("line", list(lengths), problem, remedy, lambda i: f"{sizes[i]} fields")
