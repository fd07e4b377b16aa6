"""A regression's covariates, which may be numbers or text."""

import re

import numpy as np
import pyarrow.compute as pc

from erlmix_dist._files.amounts import MarksElsewhere, read_amounts
from erlmix_dist._files.cells import Column
from erlmix_dist._files.dates import read_dates, with_full_years
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist._support.warnings import ErlmixWarning, warn

_PADDED_WITH_ZEROS = re.compile(r"0*(?P<integer>[0-9]+)(?:(?P<fraction>[.,][0-9]*[1-9])0*)?")
_DROP_MISSING = "--drop-missing leaves out every row that lacks a covariate."
_MAX_CODES = 200  # a column with more distinct numbers is a measurement


def read_covariate(
    column: Column, decimal: str | None, marks_elsewhere: MarksElsewhere
) -> tuple[np.ndarray, list[str]]:
    """Numbers if most cells are, and otherwise text, with any notes. None may be missing."""
    column.refuse_as(lacks_value(column), "which stands for no value", _DROP_MISSING)
    amounts = read_amounts(column)
    if _is_most(~amounts.is_unreadable()):
        numbers = amounts.numbers(amounts.needed_mark(decimal), marks_elsewhere)
        if not _holds_codes(column, numbers):
            return numbers, []
        return column.text.to_numpy(), []
    dates = read_dates(column)
    if np.isnan(dates.years).any():
        return column.text.to_numpy(), []
    return with_full_years(column, dates), dates.notes


def lacks_value(column: Column) -> Flags:
    """Where a covariate is missing. Among words only an empty cell is, since NA may be a level."""
    is_missing = column.is_missing()
    if _is_most(~read_amounts(column).is_unreadable()[~is_missing]):
        return is_missing
    dates = read_dates(column)
    if _is_most((dates.is_placeholder | ~np.isnan(dates.years))[~is_missing]):
        return is_missing | dates.is_placeholder
    return column.is_empty_or(words=())


def _is_most(flags: Flags) -> bool:
    return bool(2 * np.count_nonzero(flags) > flags.size)


def _holds_codes(column: Column, numbers: Floats) -> bool:
    """Whether to keep the cells as text, because codes such as 1.1 and 1.10 would merge as numbers.

    If any would merge it warns, whichever it decides.
    """
    if column.is_numeric:
        return False
    spellings = pc.unique(column.text)
    if len(spellings) == np.unique(numbers).size:
        return False
    pair = _pair_that_differs_by_padding(spellings.to_pylist())
    if pair is None:
        return False
    first, second = pair
    holds_codes = len(spellings) <= _MAX_CODES
    outcome = "codes, in text" if holds_codes else "numbers, in which those are one"
    warn(
        f"{column.name!r} has both {first} and {second}. It is read as {outcome}. If that "
        "is wrong, spell equal numbers alike, or start each code with a letter.",
        ErlmixWarning,
    )
    return holds_codes


def _pair_that_differs_by_padding(spellings: list[str]) -> tuple[str, str] | None:
    """The first two spellings like 1.1 and 1.10, or 1 and 01."""
    first_spellings: dict[str, str] = {}
    for spelling in spellings:
        parts = _PADDED_WITH_ZEROS.fullmatch(spelling)
        if parts is None:
            continue
        unpadded = parts["integer"] + (parts["fraction"] or "")
        first = first_spellings.setdefault(unpadded, spelling)
        if first != spelling:
            return first, spelling
    return None
