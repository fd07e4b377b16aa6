"""From the selected cells to `Observations`, trend factors and covariates."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from erlmix_dist._data.observations import Observations
from erlmix_dist._files.amounts import (
    Amounts,
    MarksElsewhere,
    read_amounts,
    read_upper_bounds,
    refuse_mixed_currencies,
)
from erlmix_dist._files.covariates import read_covariate
from erlmix_dist._files.options import Options
from erlmix_dist._files.selection import Selection
from erlmix_dist._files.spelling import evident_mark
from erlmix_dist._files.terms import Basis, Censoring, ClaimNumbers, observations_of
from erlmix_dist._files.totals import refuse_totals
from erlmix_dist._files.trend import factors_to_year
from erlmix_dist._support.types import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_UPPER_BOUNDS = ("upper", "limit", "right")  # the options for which an empty cell means no bound
_ROWS_SEARCHED_FOR_MARK = 200  # at the top of the table, when a column's own cells leave it open


class Converted(NamedTuple):
    """The claims, with a row for each that was selected."""

    data: Observations  # before any trend
    years: Ints | None
    trend_factors: Floats | None
    covariates: pd.DataFrame | None
    notes: list[str]  # on how the amounts are changed


def convert(selection: Selection, options: Options, basis: Basis) -> Converted:
    """The claims in the selected cells. A cell that could be misread is refused."""
    numbers, marks_elsewhere = _read_numbers(selection, options)
    _refuse_totals(selection, options, numbers.column)
    censoring = _read_censoring(selection)

    notes = []
    if basis.net:
        notes.append("The amounts were net of the deductible, which was added back.")
    years = None
    trend_factors = None
    if options.date is not None:
        years = selection.column("date", options.date).years().astype(np.int64)
        if options.to_year is not None:
            trend_factors, note = factors_to_year(years, options)
            notes.append(note)

    data = observations_of(numbers, censoring, basis)
    covariates = _read_covariates(selection, options, marks_elsewhere)
    return Converted(data, years, trend_factors, covariates, notes)


def _read_numbers(selection: Selection, options: Options) -> tuple[ClaimNumbers, MarksElsewhere]:
    """The numbers that the options stand for, and what the table shows of its decimal mark.

    Every column's mark is found before any is used, so that one column can settle another.
    """
    numbers = {option: getattr(options, option) for option in ClaimNumbers._fields}
    names = {option: name for option, name in numbers.items() if isinstance(name, str)}
    amounts: dict[str, Amounts] = {}
    marks: dict[str, str | None] = {}
    for option, name in names.items():
        read = read_upper_bounds if option in _UPPER_BOUNDS else read_amounts
        amounts[option] = read(selection.column(option, name))
        if option == "column":
            remedy = "--drop-missing leaves out every row with no amount."
            marks[option] = amounts[option].needed_mark(options.decimal, remedy)
            continue
        try:
            marks[option] = amounts[option].needed_mark(options.decimal)
        except ValueError:
            # A total has no deductible or limit, and that it is a total is the better message.
            losses = amounts["column"]
            _refuse_totals(selection, options, np.fmax(losses.with_point, losses.with_comma))
            raise

    marks_elsewhere = partial(_marks_shown, selection, set(marks.values()))
    for option in names:
        numbers[option] = amounts[option].numbers(marks[option], marks_elsewhere)
    refuse_mixed_currencies(amounts.values())
    return ClaimNumbers(**numbers), marks_elsewhere


def _marks_shown(selection: Selection, needed: set[str | None], line: int) -> set[str]:
    """The marks that the numeric columns need, or any cell shows on this line or near the top."""
    marks = set(needed)
    for searched in [line, *selection.lines[:_ROWS_SEARCHED_FOR_MARK].tolist()]:
        marks.update(map(evident_mark, selection.table.cells_on(searched)))
    return {mark for mark in marks if mark is not None}


def _refuse_totals(selection: Selection, options: Options, amounts: Floats) -> None:
    refuse_totals(
        selection.table,
        amounts,
        selection.lines,
        group_breaks=selection.group_breaks,
        keep_lines=set(options.keep_lines),
    )


def _read_censoring(selection: Selection) -> Censoring | None:
    """What the column of --censored or --uncensored says, if there is one."""
    flag = selection.flag
    if flag is None or not isinstance(flag.name, str):
        return None
    column = selection.column(flag.option, flag.name)
    yes_means_censored = flag.option == "censored"
    if flag.value is None:
        flags = column.censored(yes_means_censored=yes_means_censored)
        return Censoring(flags, is_status=column.is_status())
    has_value = column.matches([flag.value])
    return Censoring(has_value == yes_means_censored, is_status=True)


def _read_covariates(
    selection: Selection, options: Options, marks_elsewhere: MarksElsewhere
) -> pd.DataFrame | None:
    if not options.covariates:
        return None
    import pandas as pd

    covariates = {}
    for name in options.covariates:
        column = selection.column("covariates", name)
        covariates[name] = read_covariate(column, options.decimal, marks_elsewhere)
    return pd.DataFrame(covariates)
