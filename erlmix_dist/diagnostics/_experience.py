"""Actual against expected cost, by segment."""

import math
from typing import Any

import numpy as np
import pandas as pd

from erlmix_dist._data.observations import merged_rows
from erlmix_dist._regression import experience
from erlmix_dist._regression.experience import Costs
from erlmix_dist._regression.result import Regression, predictor_of, refitted, rows_of
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support import checks
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist.diagnostics._scores import checked_folds, splits


def actual_vs_expected(
    regression: Regression, by: Any, *, cap: float | None = None, folds: int | None = None
) -> pd.DataFrame:
    """What each segment's losses cost, beside what the regression expects of them.

    Each row's expectation allows for its own deductible. A censored or banded loss counts at the
    fit's mean for its interval, so a segment with many of those is drawn towards a ratio of 1.

    Parameters
    ----------
    regression : Regression
    by : str, or values with one for each row
        A column of the formula, or any other values. Numbers with more than 15 distinct values are
        put into ten bands of equal size.
    cap : float, optional
        Count each loss up to this amount, which steadies the ratios. If every loss above some
        policy limit is censored, that limit is the default. Otherwise there is none.
    folds : int, optional
        Take each row's expectation from a fit to the other folds.

    Returns
    -------
    DataFrame
        For each segment: its `rows`, their total `actual` and `expected` cost, the `ratio` of
        those, and the `lower` and `upper` ends of its 95% interval.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> rng = np.random.default_rng(0)
    >>> region = rng.choice(["north", "south"], 1000)
    >>> losses = np.where(region == "north", 1, 2) * rng.gamma(4, 250, 1000)
    >>> regression = em.fit_regression(losses, {"region": region}, "region")
    >>> actual_vs_expected(regression, "region").ratio.round(1).tolist()
    [1.0, 1.0]
    """
    if not isinstance(regression, Regression):
        raise TypeError(f"actual_vs_expected needs a regression, not {type(regression).__name__}.")
    rows = rows_of(regression, "diagnostics.actual_vs_expected")
    segment_of_row, names = experience.segments_of(rows.values_for(by))
    cap = _checked_cap(cap, rows)
    if folds is None:
        costs = experience.costs_of(predictor_of(regression), rows, cap)
        counts = rows.counts
    else:
        folds = checked_folds(folds, rows.data)
        costs, counts, row_numbers = _held_out(regression, rows, cap, folds)
        segment_of_row = segment_of_row[row_numbers]
    if not np.isfinite(costs.expected).all():
        raise ValueError("The fitted mean is infinite, so give a cap.")
    table = experience.by_segment(costs, counts, segment_of_row, len(names))
    return experience.with_interval(table).set_axis(names)


def _checked_cap(cap: float | None, rows: Rows) -> float:
    merged = merged_rows(rows.data)
    if cap is None:
        return merged.cap or math.inf
    cap = math.inf if cap == math.inf else checks.positive("cap", cap)
    if cap <= merged.lower:
        raise ValueError(f"cap is {cap:,.10g}, but the losses start at {merged.lower:,.10g}.")
    return cap


def _held_out(
    regression: Regression, rows: Rows, cap: float, folds: int
) -> tuple[Costs, Floats, Ints]:
    """The costs, the counts and the row numbers of every fold's held-out rows, end to end."""
    parts = []
    for train, test in track(splits(rows.data, folds), folds, "Cross-validation", show=True):
        try:
            predictor = refitted(regression, train.counts)
        except ValueError as error:
            raise ValueError(f"The fit fails on a fold. {error}") from None
        costs = experience.costs_of(predictor, rows, cap)
        held_out = np.flatnonzero(test.counts)
        parts.append((*(cost[held_out] for cost in costs), test.counts[held_out], held_out))
    actual, expected, counts, row_numbers = map(np.concatenate, zip(*parts, strict=True))
    return Costs(actual, expected), counts, row_numbers
