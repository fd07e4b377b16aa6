"""The report's tables: rounded for the page, and in full as CSV files."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path

import pandas as pd

from erlmix_dist._support.html import Beside, Block, Cell, Table, figure
from erlmix_dist._support.writing import replacing

_INTERVAL_DIGITS = 3
_SUFFIXES = {1e9: "bn", 1e6: "M"}
_BEYOND_SUFFIXES = 1e15
_ENDS = ("_lower", "_upper")
_AT_LEAST = "_at_least"  # a column with a lower bound, for where the figure itself is unknown

# A spreadsheet would run such text as a formula, or turn it into a number, a date or a flag.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_KEPT_AS_TEXT = re.compile(
    rf"\s*[-+=@\uff0b\uff0d\uff1d\uff20].*|[\t\r].*|true|false"
    rf"|(?=.*\d)(?:[-\d\s.,:/%$()e]|(?:{_MONTHS})[a-z]*)+",
    re.I | re.S,
)


def rounded(value: float, digits: int = 4) -> str:
    """A figure with no more digits than these, such as 72,720 or 5.734M."""
    value = float(f"{value:.{digits}g}")
    for size, suffix in _SUFFIXES.items():
        if size <= abs(value) < _BEYOND_SUFFIXES:
            return figure(value / size, digits) + suffix
    return figure(value, digits)


def percent(share: float, digits: int = 3) -> str:
    """As `rounded`, for a share."""
    if not math.isfinite(share):
        return figure(share)
    return f"{rounded(100 * share, digits)}%"


def table(name: str, frame: pd.DataFrame, *, shares: Collection[str] = ()) -> Table:
    """A frame whose columns are named as the page heads them. `name` is that of its CSV file.

    Columns x_lower and x_upper become the interval beneath x. `shares` are shown in percent.
    """
    frame = frame.reset_index()
    extras = {f"{column}{suffix}" for column in frame for suffix in (*_ENDS, _AT_LEAST)}
    first, *others = [column for column in frame if column not in extras]
    rows = []
    previous = None
    for row in frame.to_dict("records"):
        label = _label(row[first], is_share=first in shares)
        cells = [_cell(row, column, percent if column in shares else rounded) for column in others]
        rows.append([Cell("" if label == previous else label), *cells])
        previous = label
    return Table([first, *others], rows, name, frame)


def _label(value: object, *, is_share: bool) -> str:
    """A row's label is exact, and is never rounded."""
    if not isinstance(value, float):
        return str(value)
    return f"{100 * value:.10g}%" if is_share else f"{value:,.10g}"


def _cell(row: Mapping[str, float], column: str, write: Callable[..., str]) -> Cell:
    value = row[column]
    if isinstance(value, str):
        return Cell(value)
    if isinstance(value, int):
        return Cell(f"{value:,}")
    if math.isnan(value) and row.get(column + _AT_LEAST, 0) > 0:
        return Cell(f"at least {write(row[column + _AT_LEAST])}")
    ends = [write(row[column + end], _INTERVAL_DIGITS) for end in _ENDS if column + end in row]
    if set(ends) == {write(value)}:  # such as a chance of 100%, in every draw
        return Cell(write(value))
    return Cell(write(value), " to ".join(ends))


def headed(frame: pd.DataFrame, headings: Mapping[str, str]) -> pd.DataFrame:
    """These columns with their intervals, in this order and under these headings."""
    suffixes = ("", *_ENDS, _AT_LEAST)
    names = {old + suffix: new + suffix for old, new in headings.items() for suffix in suffixes}
    return frame[[name for name in names if name in frame]].rename(columns=names)


def write_tables(blocks: Iterable[Block], folder: Path) -> None:
    """A CSV file for each table, in UTF-8 with the mark by which a spreadsheet knows that."""
    folder.mkdir(exist_ok=True)
    for each in tables_in(blocks):
        assert each.frame is not None
        frame = each.frame.map(_kept_as_text).rename(columns=_kept_as_text)
        with replacing(folder / f"{each.name}.csv") as temporary:
            frame.to_csv(temporary, index=False, encoding="utf-8-sig", errors="backslashreplace")


def tables_in(blocks: Iterable[Block]) -> Iterator[Table]:
    """Those that have a file."""
    for block in blocks:
        if isinstance(block, Beside):
            yield from tables_in([*block.left, *block.right])
        elif isinstance(block, Table) and block.frame is not None:
            yield block


def _kept_as_text(value: object) -> object:
    if isinstance(value, str) and _NOT_KEPT_AS_TEXT.fullmatch(value):
        return f"'{value}"
    return value
