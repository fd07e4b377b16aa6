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
from erlmix_dist._files.spelling import SUFFIXES, read_amount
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
    suffixes: dict[str, int] = field(default_factory=dict)  # likewise

    def is_unreadable(self) -> Flags:
        """Where the cell is no number under either mark."""
        return np.isnan(self.with_point) & np.isnan(self.with_comma)

    def is_zero(self) -> Flags:
        """Where the cell is 0 under either mark."""
        return (self.with_point == 0) | (self.with_comma == 0)

    def is_negative(self) -> Flags:
        """Where the cell is below 0 under either mark."""
        return (self.with_point < 0) | (self.with_comma < 0)

    def needed_mark(self, decimal: str | None, if_missing: str = "") -> str | None:
        """The user's `decimal`, or else the mark that the cells need, or None if both fit.

        A cell that is no number is refused. `if_missing` is the remedy for one that is empty.
        """
        if decimal is not None:
            expected = f"a number with --decimal {decimal!r}"
            self.column.refuse(np.isnan(self.under(decimal)), expected, if_missing=if_missing)
            return decimal
        needs_comma = np.isnan(self.with_point)
        needs_point = np.isnan(self.with_comma)
        self.column.refuse(needs_comma & needs_point, "a number", if_missing=if_missing)
        if needs_point.any() and needs_comma.any():
            fewer, more = sorted([needs_point, needs_comma], key=np.count_nonzero)
            other = self.column.quote(more.argmax())
            self.column.refuse_as(fewer, f"so the column mixes decimal marks: it also has {other}")
        if needs_comma.any():
            return ","
        if needs_point.any():
            return "."
        return None

    def numbers(self, mark: str | None, marks_elsewhere: MarksElsewhere) -> Floats:
        """The values under `mark`. If that is None and it matters, other columns must settle it."""
        if mark is not None:
            return self.under(mark)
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
        return self.under(mark)

    def under(self, mark: str | None) -> Floats:
        """The values under this mark. With None, each cell has the larger of its readings."""
        if mark is None:
            return np.fmax(self.with_point, self.with_comma)
        return self.with_comma if mark == "," else self.with_point


def read_amounts(column: Column, *, suffixes: bool = False) -> Amounts:
    """The column's values under each decimal mark. `read_amount` explains `suffixes`."""
    if column.is_numeric:
        values = _stored_numbers(column.cells)
        return Amounts(column, with_point=values, with_comma=values)
    return _read_text(column, column.text, suffixes)


def read_losses(column: Column) -> Amounts:
    """A column of money, in which 10K is 10,000."""
    return read_amounts(column, suffixes=True)


def read_deductibles(column: Column) -> Amounts:
    """As `read_losses`, but an accountant's dash is 0."""
    amounts = read_losses(column)
    if amounts.is_unreadable().any():
        return _with_value(column, column.is_dash(), 0.0)
    return amounts


def read_upper_bounds(column: Column) -> Amounts:
    """As `read_losses`, but an empty cell, a dash or a word such as "unlimited" is infinite."""
    unbounded = column.is_empty_or(_UNLIMITED)
    amounts = _with_value(column, unbounded, np.inf)
    if amounts.is_unreadable().any():
        return _with_value(column, unbounded | column.is_dash(), np.inf)
    return amounts


def _with_value(column: Column, where: Flags, value: float) -> Amounts:
    """A column of money, with this value in place of some cells."""
    if not where.any():
        return read_losses(column)
    if column.is_numeric:
        values = np.where(where, value, _stored_numbers(column.cells))
        return Amounts(column, with_point=values, with_comma=values)
    # 0 stands in for those cells, because it rules out neither mark.
    amounts = _read_text(column, pc.if_else(where, "0", column.text), suffixes=True)
    amounts.with_point[where] = value
    amounts.with_comma[where] = value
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


def notes_on_suffixes(columns: Iterable[Amounts]) -> list[str]:
    """How any suffixes were read. Beside MM, an M is refused, since it is then a thousand."""
    examples = {
        suffix: amounts.column.quote(row)
        for amounts in columns
        for suffix, row in amounts.suffixes.items()
    }
    if {"m", "mm"} <= examples.keys():
        raise ValueError(
            f"The file has both {examples['m']} and {examples['mm']}, so M may mean a thousand or "
            "a million. Write those amounts in full."
        )
    if not examples:
        return []
    in_order = sorted(examples, key=SUFFIXES.__getitem__)
    meanings = ", ".join(f"{suffix.upper()} as {10 ** SUFFIXES[suffix]:,}" for suffix in in_order)
    return [f"Suffixes on the amounts were read: {meanings}."]


def _stored_numbers(cells: pa.ChunkedArray) -> Floats:
    """A numeric column as float64, with NaN for a missing value."""
    if cells.type != pa.float64() and not pa.types.is_integer(cells.type):
        cells = pc.cast(cells, pa.string())  # by way of text, a float32 such as 0.1 stays 0.1
    return pc.cast(cells, pa.float64(), safe=False).to_numpy()


def _read_text(column: Column, text: pa.ChunkedArray, suffixes: bool) -> Amounts:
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
    _fill_in_unusual_spellings(amounts, text, suffixes)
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
    *_, currency, has_suffix = read_amount(first_cell, suffixes=True)
    if affixes is None or not currency or has_suffix:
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


def _fill_in_unusual_spellings(amounts: Amounts, text: pa.ChunkedArray, suffixes: bool) -> None:
    """Read, one by one, the cells that have no value yet. This changes `amounts`."""
    unread = amounts.is_unreadable()
    if not unread.any():
        return
    rows = np.flatnonzero(unread)
    cells, index = distinct_cells(text.filter(unread))
    read = [read_amount(cell, suffixes=suffixes) for cell in cells]
    amounts.with_point[rows] = np.array([amount.with_point for amount in read])[index]
    amounts.with_comma[rows] = np.array([amount.with_comma for amount in read])[index]
    _, first_rows = np.unique(index, return_index=True)
    for amount, row in zip(read, rows[first_rows].tolist(), strict=True):
        if amount.currency:
            amounts.currencies.setdefault(amount.currency, row)
        if amount.suffix:
            amounts.suffixes.setdefault(amount.suffix, row)


def _cast(text: pa.ChunkedArray, mark: str) -> Floats:
    """Bare numbers as a writable array. It raises `pa.ArrowInvalid` for any other text."""
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
    return pc.cast(text, pa.float64()).to_numpy().copy()
