"""How many losses there were, counting those that the rows' own windows hid.

Each recorded loss stands for 1 / P(its own window) losses (Horvitz and Thompson 1952).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import Spans, distinct_pairs, informative
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats, Ints

_IMPOSSIBLE_SIZE = 1e100  # rows stand for this many losses only if a window has no probability
_ROWS_FOR_A_SHARE = 20  # a year with fewer borrows its neighbours' windows to judge what it saw


class SeenByYear(NamedTuple):
    """Each has an entry for every year."""

    counts: Floats  # the estimated number of all losses, times the share seen
    shares_seen: Floats


def complete_count(data: Observations, model: WithMasses) -> Floats:
    """The number of losses under each draw, with shape (draws,)."""
    merged = merged_rows(data)
    count = merged.complete_size(model)

    # The likelihood leaves out a row whose amount is wholly unknown, but it is still a loss.
    is_unknown = ~informative(data.left, data.right, data.lower, data.upper, data.counts)
    is_unknown &= data.counts > 0
    if is_unknown.any():
        lower, upper, window_of_row = distinct_pairs(data.lower[is_unknown], data.upper[is_unknown])
        windows = Spans(lower, upper, sums_by(window_of_row, data.counts[is_unknown], lower.size))
        count = count + replace(merged, windows=windows).complete_size(model)
    _refuse_impossible(count)
    return count


def seen_by_year(data: Observations, model: WithMasses, year_of_row: Ints, size: int) -> SeenByYear:
    """What each of `size` years showed. `year_of_row` counts them from 0.

    Where a year's rows share one window, the share seen is that window's probability, and the
    count is the number of rows. Otherwise the share is the one at which a Poisson count would be as
    uncertain as the estimate is. Either way, their ratio estimates all the year's losses.
    """
    lower, upper, window_of_row = distinct_pairs(data.lower, data.upper)
    probabilities = np.exp(model.log_between(lower, upper, closed=True)[0])[window_of_row]
    stands_for = 1 / np.maximum(probabilities, 1 / _IMPOSSIBLE_SIZE)
    rows = sums_by(year_of_row, data.counts, size)
    losses = sums_by(year_of_row, data.counts * stands_for, size)
    variances = sums_by(year_of_row, data.counts * stands_for**2, size)
    _refuse_impossible(losses)

    shares = np.empty(size)
    for year in range(size):
        near = _nearest_years(year, rows)
        shares[year] = losses[near].sum() / variances[near].sum()
    return SeenByYear(losses * shares, shares)


def sums_by(group_of_row: Ints, values: Floats, groups: int) -> Floats:
    """The sum of the rows' values in each group, with shape (groups,)."""
    return np.bincount(group_of_row, values, groups).astype(np.float64)


def _nearest_years(year: int, rows: Floats) -> slice:
    """This year, and as many on each side as it takes to have enough rows."""
    for distance in range(rows.size):
        near = slice(max(year - distance, 0), year + distance + 1)
        if rows[near].sum() >= _ROWS_FOR_A_SHARE:
            break
    return near


def _refuse_impossible(counts: Floats) -> None:
    if (counts >= _IMPOSSIBLE_SIZE).any():
        raise ValueError("The model gives no probability to the window of some row of the data.")
