"""Calendar years as users give them, and tables with a number for each year."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from erlmix_dist._support import checks
from erlmix_dist._support.types import Ints, Numbers

if TYPE_CHECKING:
    import pandas as pd

# A Series or a mapping by year, or a frame with a column of years and then one of numbers.
ByYear: TypeAlias = "pd.Series | pd.DataFrame | Mapping[int, float]"

_LAST_YEAR = 9999  # years may be counted from 0, but a larger number is a date or a slip
_MOST_YEARS = 1000  # from the first to the last
_MOST_NAMED = 8


def calendar_years(name: str, values: Numbers) -> Ints:
    """Check whole numbers, dates or pandas periods.

    Returns
    -------
    ndarray of int
        The calendar year of each, with the shape of `values`.
    """
    array = np.asarray(values)
    if array.dtype.kind == "M":
        checks.refuse_rows(np.isnat(array).ravel(), lambda _: f"{name} is missing")
        array = array.astype("datetime64[D]").astype(object)
    if array.dtype == object:
        years = [getattr(item, "year", item) for item in array.flat]
        array = np.array(years, dtype=object).reshape(array.shape)
    numbers = checks.floats(name, array)
    flat = numbers.ravel()
    checks.refuse_rows(np.isnan(flat), lambda _: f"{name} is missing")
    checks.refuse_rows(
        (flat != np.floor(flat)) | (flat < 0) | (flat > _LAST_YEAR),
        lambda i: f"{name} must be whole years or dates, but holds {flat[i]:.10g}",
    )
    return numbers.astype(np.int64)


def values_by_year(name: str, table: ByYear) -> dict[int, float]:
    """Check a table that has one number, of at least 0, for each of some years.

    Returns
    -------
    dict
        The numbers by calendar year, from the earliest.
    """
    labels, given = _labels_and_values(name, table)
    if len(labels) == 0:
        raise ValueError(f"{name} is empty.")
    years = calendar_years(f"A year in {name}", labels)
    values = checks.floats(name, given)
    distinct, repeats = np.unique(years, return_counts=True)
    if repeats.max() > 1:
        raise ValueError(f"{name} has {list_years(distinct[repeats > 1])} more than once.")
    is_bad = ~((values >= 0) & (values < np.inf))
    if is_bad.any():
        raise ValueError(
            f"{name} must be finite and not negative, but is {values[is_bad][0]:g} "
            f"in {years[is_bad][0]}."
        )
    return dict(sorted(zip(years.tolist(), values.tolist(), strict=True)))


def _labels_and_values(name: str, table: ByYear) -> tuple[Numbers, Numbers]:
    if isinstance(table, Mapping):
        return list(table), list(table.values())
    if not hasattr(table, "iloc"):
        raise TypeError(
            f"{name} must be a pandas Series or a dict by year, like {{2023: 100, 2024: 104}}, "
            f"not {type(table).__name__}."
        )
    if table.ndim == 1:
        return table.index, table
    if table.shape[1] == 1:
        return table.index, table.iloc[:, 0]
    if table.shape[1] > 2:
        raise ValueError(f"{name} must have two columns, the year and then its value.")
    return table.iloc[:, 0], table.iloc[:, 1]


def years_between(first: int, last: int) -> Ints:
    """Every year from the first to the last.

    Returns
    -------
    ndarray of int
    """
    if last - first >= _MOST_YEARS:
        raise ValueError(f"The years run from {first} to {last}. The limit is {_MOST_YEARS:,}.")
    return np.arange(first, last + 1)


def list_years(years: Iterable[int | str]) -> str:
    """Name some years in a message.

    Returns
    -------
    str
        Such as "2019, 2021", or the first few and how many more.
    """
    names = [str(year) for year in years]
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED:,} more"
    return listed
