"""The year of each claim, from a column of years or of dates in any spelling."""

import datetime
import math
import re
from typing import NamedTuple

import numpy as np

from erlmix_dist._files.cells import Column, distinct_cells
from erlmix_dist._files.faults import keep_advice
from erlmix_dist._files.spelling import clean, read_amount, year_in
from erlmix_dist._support.types import Flags, Floats, Ints

_TIME = r"(?:[T ].*)?"
_MONTH_NAME = r"[^\W\d]{3,9}\.?"
_SHORT_WITH_NAME = re.compile(  # 5-Feb-16, 05FEB16 or Feb 5, 16
    rf"(?:[0-3]?[0-9][-/. ]*{_MONTH_NAME}[-/, ]*|{_MONTH_NAME} [0-3]?[0-9],? )"
    rf"(?P<year>[0-9]{{2}}){_TIME}"
)
_SHORT_IN_DIGITS = re.compile(  # 5/2/16
    rf"(?P<first>[0-3]?[0-9])[-/.](?P<second>[0-3]?[0-9])[-/.](?P<year>[0-9]{{2}}){_TIME}"
)
_MONTHS = 12
_MOST_DAYS = 31
_CENTURY = 100

_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_LEAST_SERIAL = 10_000  # in 1927. A smaller number may be a year.
# Codes such as 20211, for a quarter, or 21045, for a day, would pass for dates before 1975.
_LEAST_LATEST_SERIAL = 27_395

# What systems write for "unknown".
_FIRST_OF_JANUARY = r"(?:{0}\W?01\W?01|0?1\W0?1\W{0}|0?1\W?jan\w*\W?{0}|jan\w* 0?1,? {0})"
_NEVER_REAL = re.compile(
    rf"(?:{_FIRST_OF_JANUARY.format('(?:0001|1753|1800|1900|1901|1904)')}"
    rf"|.*\b(?:1899|2999|9999)(?:1230|1231)?\b.*|0?[01]\W0?[01]\W1900|0000\W?00\W?00|[01]|2958465)"
    rf"{_TIME}",
    re.I,
)
_UNIX_EPOCH = re.compile(rf"(?:{_FIRST_OF_JANUARY.format('(?:19)?70')}|25569){_TIME}", re.I)
_UNIX_YEAR = 1970
_NEAR_YEARS = 2  # with other claims this near to it, 1 January 1970 is a real date

_FAR_YEARS = 15  # a gap must be longer than this, and than the other claims' span
_LEAST_YEARS_IN_A_PERIOD = 3  # so many distinct years beyond a gap are real experience

DROP_DATELESS = "--drop-missing leaves out every row with no date."


class Dates(NamedTuple):
    """A column's dates, with shape (rows,)."""

    years: Floats  # NaN where the cell is no date
    is_placeholder: Flags
    notes: list[str]  # on what had to be assumed


def read_dates(column: Column) -> Dates:
    """Each distinct cell is read once."""
    raw_cells, index = distinct_cells(column.text)
    cells = [clean(cell) for cell in raw_cells]
    years = np.array([year_in(cell) for cell in cells])
    notes = []

    serial_years = _serial_years(cells)
    if not np.isnan(serial_years).all():
        years = np.where(np.isnan(serial_years), years, serial_years)
        notes.append(
            f"Numbers in {column.name!r} were read as Excel's days from 1900, which gives years "
            f"from {np.nanmin(serial_years):.0f} to {np.nanmax(serial_years):.0f}."
        )
    short_years = _short_years(cells)
    is_short = np.isnan(years) & ~np.isnan(short_years)
    if is_short.any():
        years[is_short] = short_years[is_short]
        notes.append(
            f"Two-digit years in {column.name!r} were taken to be from "
            f"{_latest_year() - _CENTURY + 1} to {_latest_year()}."
        )
    return Dates(years[index], _placeholders(cells, years)[index], notes)


def claim_years(column: Column, keep_lines: list[int]) -> tuple[Ints, list[str]]:
    """The years and their notes. A date that is missing, or that cannot be meant, is refused."""
    years, is_placeholder, notes = read_dates(column)
    is_kept = np.isin(column.lines, keep_lines)
    column.refuse_as(
        is_placeholder & ~(is_kept & ~np.isnan(years)),
        "which systems write for an unknown date",
        DROP_DATELESS,
    )
    expected = "a year, or a date that shows its year, as four digits do"
    column.refuse(np.isnan(years), expected, if_missing=DROP_DATELESS)
    is_far = _far_from_the_rest(years) & ~is_kept
    if is_far.any():
        others = f"{years[~is_far].min():.0f} to {years[~is_far].max():.0f}"
        remedy = keep_advice(column.lines[is_far], "the date is right")
        column.refuse_as(is_far, f"far from the other dates, of {others}", remedy)
    return years.astype(np.int64), notes


def is_dateless(column: Column) -> Flags:
    """Where the date is missing, or is a placeholder."""
    return column.is_missing() | read_dates(column).is_placeholder


def _latest_year() -> int:
    return datetime.date.today().year + 1


def _serial_years(cells: list[str]) -> Floats:
    """The years of the cells that are Excel's serial numbers, and NaN for the others."""
    days = np.array([np.fmin(*read_amount(cell)[:2]) for cell in cells])
    last_day = (datetime.date(_latest_year() + 1, 1, 1) - _EXCEL_EPOCH).days
    is_serial = (days >= _LEAST_SERIAL) & (days < last_day)
    years = np.full(days.size, math.nan)
    if (days[is_serial] >= _LEAST_LATEST_SERIAL).any():
        dates = [_EXCEL_EPOCH + datetime.timedelta(day) for day in days[is_serial]]
        years[is_serial] = [date.year for date in dates]
    return years


def _short_years(cells: list[str]) -> Floats:
    """The years of the dates that end in two digits of it, and NaN for the others."""
    in_digits = [_SHORT_IN_DIGITS.fullmatch(cell) for cell in cells]
    if not any(_shows_year_is_last(match) for match in in_digits if match):
        in_digits = [None] * len(cells)
    years = np.full(len(cells), math.nan)
    for position, cell in enumerate(cells):
        if match := in_digits[position] or _SHORT_WITH_NAME.fullmatch(cell):
            years_ago = (_latest_year() - int(match["year"])) % _CENTURY
            years[position] = _latest_year() - years_ago
    return years


def _shows_year_is_last(date: re.Match[str]) -> bool:
    """15/03/21 may be in 2015 or in 2021, but one such date settles its entire column."""
    first_is_no_year = len(date["first"]) == 1 or int(date["first"]) > _latest_year() % _CENTURY
    last_is_no_day = not 1 <= int(date["year"]) <= _MOST_DAYS
    return first_is_no_year or last_is_no_day or int(date["second"]) > _MONTHS


def _placeholders(cells: list[str], years: Floats) -> Flags:
    never_real = np.array([bool(_NEVER_REAL.fullmatch(cell)) for cell in cells])
    is_epoch = np.array([bool(_UNIX_EPOCH.fullmatch(cell)) for cell in cells])
    has_neighbours = (np.abs(years[~is_epoch] - _UNIX_YEAR) <= _NEAR_YEARS).any()
    return never_real | (is_epoch & ~has_neighbours)


def _far_from_the_rest(years: Floats) -> Flags:
    """The rows of a year or two that a long gap parts from most of the claims."""
    distinct, counts = np.unique(years, return_counts=True)
    starts = 1 + np.flatnonzero(np.diff(distinct) > _FAR_YEARS)
    periods = np.split(distinct, starts)
    sizes = [each.sum() for each in np.split(counts, starts)]
    main = periods[len(sizes) - 1 - int(np.argmax(sizes[::-1]))]  # the latest, if they tie
    far_years: list[float] = []
    for period in periods:
        gap = max(main[0] - period[-1], period[0] - main[-1])
        if gap > np.ptp(main) and period.size < _LEAST_YEARS_IN_A_PERIOD:
            far_years.extend(period)
    return np.isin(years, far_years)


def with_full_years(column: Column, dates: Dates) -> np.ndarray:
    """The cells as text, with four digits for the year of each date that has two."""
    cells, index = distinct_cells(column.text)
    _, first_rows = np.unique(index, return_index=True)
    for position, year in enumerate(dates.years[first_rows]):
        cell = cells[position]
        match = _SHORT_WITH_NAME.fullmatch(cell) or _SHORT_IN_DIGITS.fullmatch(cell)
        if match and not math.isnan(year):
            cells[position] = f"{cell[: match.start('year')]}{year:.0f}"
    return np.array(cells, object)[index]
