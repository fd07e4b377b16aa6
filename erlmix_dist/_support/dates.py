"""Dates as numbers of years, so that 2 July 2021 is about 2021.5."""

import calendar
import datetime
import math
import re

_YEAR = "(?P<year>(?:1[89]|2[01])[0-9]{2})"  # 1800 to 2199
_TIME = r"(?:[T ][0-9]{1,2}:[0-9].*)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = "(?P<day>[0-9]{1,2})"
_UNAMBIGUOUS = (
    rf"{_YEAR}[-/.](?P<month>[0-9]{{1,2}})[-/.]{_DAY}{_TIME}",  # 2021-07-02
    rf"{_DAY}[-/. ]+{_MONTH_NAME}[-/, ]+{_YEAR}{_TIME}",  # 2 July 2021
    rf"{_MONTH_NAME} {_DAY},? {_YEAR}{_TIME}",  # July 2, 2021
)
_DAY_OR_MONTH_FIRST = rf"[0-3]?[0-9][-/.][0-3]?[0-9][-/.]{_YEAR}{_TIME}"  # 02/07/2021


def years_of(date: datetime.date) -> float:
    """A date as a number.

    Returns
    -------
    float
        The year, plus the share of it that has passed when the day starts.
    """
    days_past = date.timetuple().tm_yday - 1
    return date.year + days_past / (365 + calendar.isleap(date.year))


def years_in_text(text: str) -> float:
    """A written date as a number.

    Returns
    -------
    float
        As `years_of`, or NaN unless the text has a day, a month and a year. If the day and the
        month could swap, it is the middle of the year.
    """
    text = text.strip().lower()
    match = re.fullmatch(_DAY_OR_MONTH_FIRST, text)
    if match:
        return int(match["year"]) + 0.5
    for pattern in _UNAMBIGUOUS:
        match = re.fullmatch(pattern, text)
        if match:
            return _years_of_match(match)
    return math.nan


def _years_of_match(match: re.Match[str]) -> float:
    """NaN for a day that does not exist, such as 30 February."""
    month = match["month"]
    month_number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
    try:
        date = datetime.date(int(match["year"]), month_number, int(match["day"]))
    except ValueError:
        return math.nan
    return years_of(date)
