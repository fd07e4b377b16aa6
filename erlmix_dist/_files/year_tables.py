"""Small files with a year and a number on each row, such as a price index or exposures."""

from __future__ import annotations

import os

import numpy as np

from erlmix_dist._files.amounts import Amounts, read_amounts
from erlmix_dist._files.cells import Column
from erlmix_dist._files.faults import BadLines
from erlmix_dist._files.sources import open_table
from erlmix_dist._files.spelling import year_in
from erlmix_dist._files.tables import Layout, Table
from erlmix_dist._support.by_year import ByYear, values_by_year
from erlmix_dist._support.types import Floats

_DELIMITERS = ";\t|,"  # a comma comes last, since numbers hold commas too
_COLUMNS = 2


def read_by_year(name: str, source: ByYear | str | os.PathLike[str]) -> dict[int, float]:
    """The numbers by year. A file may have any format that claims may, with or without a header."""
    if not isinstance(source, str | os.PathLike):
        return values_by_year(name, source)
    try:
        years, values = _columns_of(_table_with_two_columns(source))
        numbers = _numbers_in(read_amounts(values))
        labels = years.years().astype(int).tolist()
        repeated = {year for year in labels if labels.count(year) > 1}
        if repeated:
            raise ValueError(f"It has {min(repeated)} more than once. Give one row for each year.")
        return values_by_year(name, dict(zip(labels, numbers, strict=True)))
    except BadLines as error:  # whose advice is for the claims file
        raise ValueError(f"{source}: {error.finding}") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _table_with_two_columns(path: str | os.PathLike[str]) -> Table:
    for delimiter in _DELIMITERS:
        table, _ = open_table(path, Layout("1", header=False, delimiter=delimiter), member=None)
        if len(table.names) == _COLUMNS:
            return table
    raise ValueError("It must have two columns, the year and then its value.")


def _columns_of(table: Table) -> tuple[Column, Column]:
    """The years and the values, without any header."""
    body = table.body(range(_COLUMNS), skipped=set())
    years, values = (
        Column(name, cells, body.lines, table.unit)
        for name, cells in zip(("year", "value"), body.columns, strict=True)
    )
    is_row = np.ones(body.lines.size, dtype=bool)
    if is_row.size:
        is_row[0] = not np.isnan(year_in(years.text[0].as_py()))
    if not is_row.any():
        raise ValueError("It has no rows.")
    return years.filtered(is_row), values.filtered(is_row)


def _numbers_in(amounts: Amounts) -> Floats:
    """Where either decimal mark would do, as in 950 and 1,050, they are read as closer together."""
    mark = amounts.needed_mark(decimal=None)
    if mark is None:
        readings = {".": amounts.with_point, ",": amounts.with_comma}
        mark = min(readings, key=lambda mark: _ratio_of_ends(readings[mark]))
    return amounts.numbers(mark, marks_elsewhere=lambda _: set())


def _ratio_of_ends(values: Floats) -> float:
    """To six digits, so that readings which differ only by a factor of 1,000 tie."""
    positive = values[values > 0]
    if positive.size == 0:
        return 1.0
    return float(f"{positive.max() / positive.min():.6g}")
