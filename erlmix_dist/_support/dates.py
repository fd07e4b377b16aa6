"""Dates as numbers of years, so that 2 July 2021 is about 2021.5."""

import calendar
import datetime
import math
import re

_YEAR = "(?P<year>(?:1[89]|2[01])[0-9]{2})"
_TIME = r"(?:[T ][0-9]{1,2}:[0-9].*)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = "(?P<day>[0-9]{1,2})"
_CERTAIN = (
    rf"{_YEAR}[-/.](?P<month>[0-9]{{1,2}})[-/.]{_DAY}{_TIME}",
    rf"{_DAY}[-/. ]+{_NAMED}[-/, ]+{_YEAR}{_TIME}",
    rf"{_NAMED} {_DAY},? {_YEAR}{_TIME}",
)
_EITHER_ORDER = rf"[0-3]?[0-9][-/.][0-3]?[0-9][-/.]{_YEAR}{_TIME}"


def years_of(date: datetime.date) -> float:
    """To the start of its day."""
    days_past = date.timetuple().tm_yday - 1
    return date.year + days_past / (365 + calendar.isleap(date.year))


def years_in_text(text: str) -> float:
    """NaN unless it is a whole date. If the day and the month could swap, it is the mid-year."""
    text = text.strip().lower()
    if match := re.fullmatch(_EITHER_ORDER, text):
        return int(match["year"]) + 0.5
    for pattern in _CERTAIN:
        if match := re.fullmatch(pattern, text):
            month = match["month"]
            number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
            try:
                return years_of(datetime.date(int(match["year"]), number, int(match["day"])))
            except ValueError:
                return math.nan
    return math.nan
