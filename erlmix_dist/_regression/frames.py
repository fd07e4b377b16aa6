"""Covariates as users hold them: pandas and polars frames, or a dict of columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from erlmix_dist._regression.credibility import spelling
from erlmix_dist._support import checks
from erlmix_dist._support.dates import years_in_text, years_of
from erlmix_dist._support.warnings import ErlmixWarning, warn

_NUMBERS: dict[str, type] = {
    "boolean": bool,
    "integer": np.int64,
    "floating": float,
    "decimal": float,
    "mixed-integer-float": float,
}


def _series(column: Any) -> pd.Series:
    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    if type(column).__module__.startswith("polars"):
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
        column = column.to_numpy()
    return pd.Series(column)


def _checked_column(name: str, column: pd.Series, index: pd.Index) -> pd.Series:
    """Convert a covariate to NumPy's numbers, to years or to levels, or refuse it.

    `index` only serves to name a row that has no value.
    """
    has_labels = not index.equals(pd.RangeIndex(len(index)))

    def describe(row: int) -> str:
        label = f" (index {index[row]})" if has_labels else ""
        return f"The column {name!r} is missing{label}"

    checks.refuse_rows(
        column.isna().to_numpy(),
        describe,
        "No row is dropped for you: fill it in, give it a level of its own, or remove the row.",
    )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        if not all(isinstance(x, str | int | float) for x in column.cat.categories.tolist()):
            column = column.cat.rename_categories(str)  # such as the intervals of pd.cut
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return pd.Series(pd.Categorical(column.to_numpy(object)))
    if kind in ("datetime64", "datetime", "date", "period"):
        codes, dates = pd.factorize(column)
        return pd.Series(np.array([_years(date) for date in dates])[codes])
    if kind not in _NUMBERS:
        raise ValueError(
            f"The column {name!r} holds {kind} values, but must be all numbers, all text or all "
            "dates."
        )
    return pd.Series(column.to_numpy(_NUMBERS[kind]))


def _years(date: Any) -> float:
    if isinstance(date, pd.Period):
        return (years_of(date.start_time) + years_of(date.end_time)) / 2
    return years_of(date)


def dates_as_years(column: pd.Series) -> pd.Series:
    """A column of text that is all dates, as numbers. Any other comes back as it is."""
    if column.dtype != "category":
        return column
    years = []
    for level in column.cat.categories:
        years.append(years_in_text(str(level)))
        if np.isnan(years[-1]):
            return column
    return pd.Series(np.array(years)[column.cat.codes], index=column.index)


def warn_of_lookalikes(text_columns: Mapping[str, Iterable[Any]]) -> None:
    """If two levels of a column differ only in their capitals or their spaces."""
    for name, levels in text_columns.items():
        first_spellings: dict[str, Any] = {}
        for level in levels:
            first = first_spellings.setdefault(spelling(level), level)
            if first != level:
                warn(
                    f"The column {name!r} has both {first!r} and {level!r}, which are fitted as "
                    "two levels. If they are one, spell them alike.",
                    ErlmixWarning,
                )
                break


def frame_of(covariates: Any, names: Iterable[str]) -> pd.DataFrame:
    """These columns, checked. A pandas frame keeps its index."""
    if isinstance(covariates, pd.Series):  # one row of a frame
        covariates = covariates.to_dict()
    if isinstance(covariates, Mapping):
        columns = {
            key: _series(value) if np.ndim(value) else value for key, value in covariates.items()
        }
        sizes = {len(value) for value in columns.values() if np.ndim(value)}
        if len(sizes) > 1:
            raise ValueError(f"The covariates' columns differ in length: {sorted(sizes)}.")
        covariates = pd.DataFrame(columns, index=range(max(sizes, default=1)))
    if not hasattr(covariates, "columns"):
        raise TypeError(
            "covariates must be a pandas or polars DataFrame, or a dict of columns, "
            f"not {type(covariates).__name__}."
        )
    if len(covariates) == 0:
        raise ValueError("The covariates have no rows.")
    present = list(covariates.columns)
    index = getattr(covariates, "index", None)
    if not isinstance(index, pd.Index):
        index = pd.RangeIndex(len(covariates))
    found = {}
    for name in dict.fromkeys(names):
        if present.count(name) != 1:
            problem = "more than one" if name in present else "no"
            raise ValueError(f"The covariates have {problem} column {name!r}. They have {present}.")
        found[name] = _checked_column(name, _series(covariates[name]), index)
    return pd.DataFrame(found, index=pd.RangeIndex(len(index))).set_axis(index)


def check_paired(name: str, index: pd.Index | None, other: str, its_index: pd.Index | None) -> None:
    """Refuse two pandas objects of one length whose rows are not in one order."""
    if index is None or its_index is None or index.equals(its_index):
        return
    pairs = enumerate(zip(index, its_index, strict=True))
    row = next((row for row, (label, its_label) in pairs if label != its_label), 0)
    raise ValueError(
        f"The index of {name} does not match that of {other}: row {row} is {index[row]} in one and "
        f"{its_index[row]} in the other. Put them in one order with .loc, or pass the losses as "
        ".to_numpy() if the positions are right."
    )
