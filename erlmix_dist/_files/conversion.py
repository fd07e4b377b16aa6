"""From the selected cells to `Observations`, trend factors and covariates."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from erlmix_dist._data.observations import Observations
from erlmix_dist._files.amounts import (
    Amounts,
    MarksElsewhere,
    notes_on_suffixes,
    read_amounts,
    read_deductibles,
    read_losses,
    read_upper_bounds,
    refuse_mixed_currencies,
)
from erlmix_dist._files.covariates import read_covariate
from erlmix_dist._files.dates import claim_years
from erlmix_dist._files.headers import refuse_second_header
from erlmix_dist._files.options import Options
from erlmix_dist._files.selection import Selection
from erlmix_dist._files.spelling import evident_mark
from erlmix_dist._files.terms import Basis, Censoring, ClaimNumbers, observations_of
from erlmix_dist._files.totals import refuse_totals
from erlmix_dist._files.trend import factors_to_year
from erlmix_dist._support.types import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

_READERS = {
    "lower": read_deductibles,
    "upper": read_upper_bounds,
    "limit": read_upper_bounds,
    "right": read_upper_bounds,
    "counts": read_amounts,
    "resolution": read_losses,
}
_DROP_MISSING = "--drop-missing leaves out every row with no amount."
_DROP_NEGATIVE = "--drop-negative leaves out every negative amount."
_ROWS_SEARCHED_FOR_MARK = 200  # at the top of the table, when a column's own cells leave it open


class Converted(NamedTuple):
    """The claims, with a row for each that was selected."""

    data: Observations  # before any trend
    years: Ints | None
    trend_factors: Floats | None
    covariates: pd.DataFrame | None
    notes: list[str]  # on what was left out, assumed or changed


def convert(selection: Selection, options: Options, basis: Basis) -> Converted:
    """The claims in the selected cells. A cell that could be misread is refused."""
    amounts, marks = _read_amounts(selection, options)
    # Every column's mark is found before any is used, so that one column can settle another.
    marks_elsewhere = partial(_marks_shown, selection, set(marks.values()))
    numbers = {option: getattr(options, option) for option in ClaimNumbers._fields}
    for option in amounts:
        numbers[option] = amounts[option].numbers(marks[option], marks_elsewhere)
    refuse_mixed_currencies(amounts.values())
    losses = amounts["column"]
    _refuse_non_claims(selection, options, numbers["column"], marks["column"])
    losses.column.refuse_as(numbers["column"] < 0, "which is negative", _DROP_NEGATIVE)
    censoring = _read_censoring(selection)

    notes = [rows.note(marks["column"]) for rows in selection.left_out]
    notes += notes_on_suffixes(amounts.values())
    if basis.net:
        notes.append("The amounts were net of the deductible, which was added back.")
    years = None
    trend_factors = None
    if options.date is not None:
        years, on_dates = claim_years(selection.column("date", options.date), options.keep_lines)
        notes += on_dates
        if options.to_year is not None:
            trend_factors, note = factors_to_year(years, options)
            notes.append(note)

    data = observations_of(ClaimNumbers(**numbers), censoring, basis)
    covariates, on_covariates = _read_covariates(selection, options, marks_elsewhere)
    return Converted(
        data, years, trend_factors, covariates, list(dict.fromkeys(notes + on_covariates))
    )


def _read_amounts(
    selection: Selection, options: Options
) -> tuple[dict[str, Amounts], dict[str, str | None]]:
    """The column of each option that names one, and the decimal mark that its cells need."""
    losses = read_losses(selection.amounts_column)
    amounts = {"column": losses}
    marks = {"column": losses.needed_mark(options.decimal, _DROP_MISSING)}
    for option, read in _READERS.items():
        name = getattr(options, option)
        if not isinstance(name, str):
            continue
        amounts[option] = read(selection.column(option, name))
        try:
            marks[option] = amounts[option].needed_mark(options.decimal)
        except ValueError:
            # A total has no deductible or limit, and that it is a total is the better message.
            _refuse_non_claims(selection, options, losses.under(marks["column"]), marks["column"])
            raise
    return amounts, marks


def _marks_shown(selection: Selection, needed: set[str | None], line: int) -> set[str]:
    """The marks that the numeric columns need, or any cell shows on this line or near the top."""
    marks = set(needed)
    for searched in [line, *selection.lines[:_ROWS_SEARCHED_FOR_MARK].tolist()]:
        marks.update(map(evident_mark, selection.table.cells_on(searched)))
    return {mark for mark in marks if mark is not None}


def _refuse_non_claims(
    selection: Selection, options: Options, amounts: Floats, mark: str | None
) -> None:
    """Second headers and totals. `amounts` are those of the rows that were kept."""
    table = selection.table
    keep_lines = set(options.keep_lines)
    refuse_second_header(table, amounts, selection.lines, keep_lines)
    summed = selection.summed
    if summed.lines.size > amounts.size:
        amounts = read_losses(summed).under(mark)
    refuse_totals(table, amounts, summed.lines, selection.group_breaks, keep_lines)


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
) -> tuple[pd.DataFrame | None, list[str]]:
    if not options.covariates:
        return None, []
    import pandas as pd

    covariates = {}
    notes = []
    for name in options.covariates:
        column = selection.column("covariates", name)
        covariates[name], its_notes = read_covariate(column, options.decimal, marks_elsewhere)
        notes += its_notes
    return pd.DataFrame(covariates), notes
