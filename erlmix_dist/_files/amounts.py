"""From a column of cells to numbers, without guessing the decimal mark.

"1,204" is 1204 with a decimal point and 1.204 with a decimal comma. So each column is read under
both marks, and one is chosen only when a cell, or the user, rules the other out.

pyarrow reads the usual spellings, for speed. `spelling` reads the rest, each distinct one once.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from erlmix_dist._files.cells import Column, distinct_cells
from erlmix_dist._files.spelling import read_amount
from erlmix_dist._support.types import Flags, Floats

# Given a line, the decimal marks that the table shows outside the column being read.
MarksElsewhere = Callable[[int], set[str]]

_UNLIMITED = ("inf", "+inf", "infinity", "∞", "unlimited", "none", "no limit")
_SAMPLE_ROWS = 200  # this many cells are read one by one, to see if pyarrow can cast the column
_PREFIX_AND_SUFFIX = re.compile(r"([^0-9.,()+-]*)[0-9][0-9.,]*([^0-9()-]*)")


@dataclass(frozen=True, eq=False)
class Amounts:
    """A column's values under each decimal mark, with shape (rows,).

    A mark that the column rules out has NaN in at least one row. Its other rows mean nothing.
    """

    column: Column
    with_point: Floats
    with_comma: Floats
    currencies: dict[str, int] = field(default_factory=dict)  # the first row that has each

    def is_unreadable(self) -> Flags:
        """Where the cell is no number under either mark."""
        return np.isnan(self.with_point) & np.isnan(self.with_comma)

    def is_zero(self) -> Flags:
        """Where the cell is 0 under either mark."""
        return (self.with_point == 0) | (self.with_comma == 0)

    def needed_mark(self, decimal: str | None, remedy: str = "") -> str | None:
        """The user's `decimal`, or else the mark that the cells need, or None if both fit.

        A cell that is no number is refused, with the `remedy`.
        """
        if decimal is not None:
            expected = f"a number with --decimal {decimal!r}"
            self.column.refuse(np.isnan(self._under(decimal)), expected, remedy)
            return decimal
        needs_comma = np.isnan(self.with_point)
        needs_point = np.isnan(self.with_comma)
        self.column.refuse(needs_comma & needs_point, "a number", remedy)
        if needs_point.any() and needs_comma.any():
            raise ValueError(
                f"{self.column.name!r} mixes decimal marks: "
                f"{self.column.quote(needs_point.argmax())} and "
                f"{self.column.quote(needs_comma.argmax())}. Correct one of them."
            )
        if needs_comma.any():
            return ","
        if needs_point.any():
            return "."
        return None

    def numbers(self, mark: str | None, marks_elsewhere: MarksElsewhere) -> Floats:
        """The values under `mark`. If that is None and it matters, other columns must settle it."""
        if mark is not None:
            return self._under(mark)
        is_ambiguous = self.with_point != self.with_comma
        if not is_ambiguous.any():
            return self.with_point
        row = is_ambiguous.argmax()
        marks = marks_elsewhere(int(self.column.lines[row]))
        if len(marks) != 1:
            raise ValueError(
                f"{self.column.name!r} is ambiguous: {self.column.quote(row)} is "
                f"{self.with_point[row]:.10g} with --decimal '.' and {self.with_comma[row]:.10g} "
                "with --decimal ',', and no other value settles it. Give --decimal."
            )
        (mark,) = marks
        return self._under(mark)

    def _under(self, mark: str) -> Floats:
        return self.with_comma if mark == "," else self.with_point


def read_amounts(column: Column) -> Amounts:
    """The column's values under each decimal mark."""
    if column.is_numeric:
        values = _stored_numbers(column.cells)
        return Amounts(column, with_point=values, with_comma=values)
    return _read_text(column, column.text)


def read_upper_bounds(column: Column) -> Amounts:
    """As `read_amounts`, but an empty cell, or a word such as "unlimited", is infinite."""
    unbounded = column.is_empty_or(_UNLIMITED)
    if not unbounded.any():
        return read_amounts(column)
    if column.is_numeric:
        values = np.where(unbounded, np.inf, _stored_numbers(column.cells))
        return Amounts(column, with_point=values, with_comma=values)
    # 0 stands in for those cells, because it rules out neither mark.
    amounts = _read_text(column, pc.if_else(unbounded, "0", column.text))
    amounts.with_point[unbounded] = np.inf
    amounts.with_comma[unbounded] = np.inf
    return amounts


def refuse_mixed_currencies(columns: Iterable[Amounts]) -> None:
    """Refuse amounts in more than one currency, within a column or between columns."""
    examples = {
        currency: amounts.column.quote(row)
        for amounts in columns
        for currency, row in sorted(amounts.currencies.items())
    }
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise ValueError(f"The file mixes currencies: {first} and {second}. Convert them to one.")


def _stored_numbers(cells: pa.ChunkedArray) -> Floats:
    """A numeric column as float64, with NaN for a missing value."""
    if cells.type != pa.float64() and not pa.types.is_integer(cells.type):
        cells = pc.cast(cells, pa.string())  # by way of text, a float32 such as 0.1 stays 0.1
    return pc.cast(cells, pa.float64(), safe=False).to_numpy()


def _read_text(column: Column, text: pa.ChunkedArray) -> Amounts:
    """Read the text in the quickest way that works for it."""
    amounts = _read_bare_numbers(column, text)
    if amounts is not None:
        return amounts
    stripped, currencies = _without_first_currency(text)
    amounts = Amounts(
        column,
        with_point=_read_usual_spellings(stripped, mark=".", separator=","),
        with_comma=_read_usual_spellings(stripped, mark=",", separator="."),
        currencies=currencies,
    )
    _fill_in_unusual_spellings(amounts, text)
    return amounts


def _read_bare_numbers(column: Column, text: pa.ChunkedArray) -> Amounts | None:
    """Cast the entire column at once, under the mark that its first cells need.

    None unless every cell is a bare number under that mark: no currency, and no separators.
    """
    sample = [read_amount(cell) for cell in text[:_SAMPLE_ROWS].to_pylist()]
    needs_comma = np.isnan([amount.with_point for amount in sample])
    needs_point = np.isnan([amount.with_comma for amount in sample])
    if (needs_comma & needs_point).any():
        return None
    # pyarrow takes any point for a decimal mark, which is safe only if the sample shows it is one.
    point_is_mark = needs_point.any() and not needs_comma.any()
    if not point_is_mark and pc.any(pc.match_substring(text, ".")).as_py():
        return None
    mark = "," if needs_comma.any() else "."
    try:
        values = _cast(text, mark)
    except pa.ArrowInvalid:
        return None
    if not np.isfinite(values).all():
        return None

    deciding_rows = np.flatnonzero(needs_comma | needs_point)
    if deciding_rows.size == 0:
        return Amounts(column, with_point=values, with_comma=values)
    # These rows are enough to rule the other mark out, so the rest are not read under it.
    ruled_out = values.copy()
    ruled_out[deciding_rows] = np.nan
    if mark == ",":
        return Amounts(column, with_point=ruled_out, with_comma=values)
    return Amounts(column, with_point=values, with_comma=ruled_out)


def _without_first_currency(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, dict[str, int]]:
    """The text without its first cell's currency, which most cells share, and {currency: 0}.

    If the first cell has no currency, the text is as it was and the dict is empty.
    """
    first_cell = text[0].as_py()
    affixes = _PREFIX_AND_SUFFIX.fullmatch(first_cell)
    currency = read_amount(first_cell).currency
    if affixes is None or not currency:
        return text, {}
    prefix, suffix = map(re.escape, affixes.groups())
    pattern = f"^{prefix}([0-9][0-9.,]*){suffix}$".replace("\\ ", " ")
    return pc.replace_substring_regex(text, pattern, r"\1"), {currency: 0}


def _read_usual_spellings(text: pa.ChunkedArray, mark: str, separator: str) -> Floats:
    """The values of cells like 1204.5 and 1,204.5, and NaN for the others."""
    integer = rf"([0-9]+|[1-9][0-9]{{0,2}}([{separator}][0-9]{{3}})+)"
    fraction = rf"([{mark}][0-9]+)?"
    is_usual = pc.match_substring_regex(text, f"^{integer}{fraction}$")
    ungrouped = pc.replace_substring(text.filter(is_usual), separator, "")
    values = np.full(len(text), np.nan)
    values[is_usual.to_numpy()] = _cast(ungrouped, mark)
    return values


def _fill_in_unusual_spellings(amounts: Amounts, text: pa.ChunkedArray) -> None:
    """Read, one by one, the cells that have no value yet. This changes `amounts`."""
    unread = amounts.is_unreadable()
    if not unread.any():
        return
    rows = np.flatnonzero(unread)
    cells, index = distinct_cells(text.filter(unread))
    with_point = np.empty(len(cells))
    with_comma = np.empty(len(cells))
    currencies = np.empty(len(cells), dtype=object)
    for i, cell in enumerate(cells):
        with_point[i], with_comma[i], currencies[i] = read_amount(cell)

    amounts.with_point[rows] = with_point[index]
    amounts.with_comma[rows] = with_comma[index]
    for currency in set(currencies) - {""}:
        has_currency = (currencies == currency)[index]
        amounts.currencies.setdefault(currency, int(rows[has_currency.argmax()]))


def _cast(text: pa.ChunkedArray, mark: str) -> Floats:
    """Bare numbers as a writable array. It raises `pa.ArrowInvalid` for any other text."""
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
    return pc.cast(text, pa.float64()).to_numpy().copy()
