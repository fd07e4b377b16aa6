"""From the amounts of weighted, simulated years to a survival table with its sampling error."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable, thinned
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist._totals.nested_grids import DEPTH
from erlmix_dist._totals.simulated_years import BATCHES

_ONE_BUT_FOR_ROUNDING = 1 - 1e-11  # weights that add up to more than this add up to 1
_TIED = 1e-12  # amounts this close, relative to their size, are one point mass
_LEAST_EFFECTIVE_YEARS = 10  # that the end of a table may rest on
_KNOTS_PER_LOG_ODDS = 200  # so the odds change by about 0.5% from one knot to the next
_ODDS_MARGIN = 1e-6  # keeps the odds of passing the least amount finite
_THINNING_TOLERANCE = 1e-4  # relative. A knot that its neighbours give this closely is dropped.
# Where the error is measured, as shares of the years that pay. They are not round, so that none
# is at the foot of a jump.
_CHECKED_SHARES = np.array([0.503, 0.097, 0.0097, 0.0049])


class KnownExactly(NamedTuple):
    """What is known of a year's amount without simulating it."""

    mean: float
    xi: float  # the shape of its tail
    top: float  # the most that it can be


class _PayingYears(NamedTuple):
    """The years whose amount is above 0, from the least amount up."""

    amounts: Floats
    weights: Floats
    batches: Ints  # the independent batch that each is from


class _Steps(NamedTuple):
    """The sample's survival function, which steps down at each distinct amount."""

    amounts: Floats
    before: Floats  # P(X >= amount)
    after: Floats  # P(X > amount)
    squared_weights: Floats  # their sum over the years that count in `before`
    is_point_mass: Flags  # whether several years have this amount

    def select(self, which: slice | Flags) -> "_Steps":
        return _Steps(
            self.amounts[which],
            self.before[which],
            self.after[which],
            self.squared_weights[which],
            self.is_point_mass[which],
        )


def table_of_sample(amounts: Floats, weights: Floats, known: KnownExactly) -> SurvivalTable:
    """The distribution of an amount, from its value in each year and the years' probabilities.

    Any probability that the weights leave over is that of an amount of 0.
    """
    exact = partial(_only_mean, known.mean)
    years = _sort_paying_years(amounts, weights, known.top)
    if years.amounts.size == 0:  # too rare for any year to show: all of the mean is missed
        error = float(known.mean > 0)
        return SurvivalTable(np.zeros(2), np.array([1.0, 0.0]), top=0.0, error=error, exact=exact)
    steps = _accumulate(years)
    steps = _cut_sparse_tail(steps)
    table = _thin_to_table(steps, known)
    error = _sampling_error(table, years)
    return replace(table, error=error, exact=exact)


def _only_mean(mean: float, power: int) -> float:
    """A raw moment, or NaN if it does not follow from the mean."""
    if power == 1 or mean == math.inf:
        return mean
    return math.nan


def _sort_paying_years(amounts: Floats, weights: Floats, top: float) -> _PayingYears:
    order = amounts.argsort()
    order = order[amounts[order] > 0]
    return _PayingYears(
        amounts=np.minimum(amounts[order], top),
        weights=weights[order],
        batches=order * BATCHES // amounts.size,
    )


def _accumulate(years: _PayingYears) -> _Steps:
    """Add up the weights from the largest amount down, and merge the years that tie."""
    survival = _sums_from_each_on(years.weights)
    if survival[0] > _ONE_BUT_FOR_ROUNDING:
        survival[0] = 1.0
    is_new_amount = np.r_[True, years.amounts[1:] > years.amounts[:-1] * (1 + _TIED)]
    starts = np.flatnonzero(is_new_amount)
    stops = np.append(starts[1:], years.amounts.size)
    return _Steps(
        amounts=years.amounts[starts],
        before=survival[starts],
        after=survival[stops],
        squared_weights=_sums_from_each_on(years.weights**2)[starts],
        is_point_mass=stops - starts > 1,
    )


def _sums_from_each_on(values: Floats) -> Floats:
    """values[i:].sum() for each i, with a final 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


def _cut_sparse_tail(steps: _Steps) -> _Steps:
    """End where too few years are left to go by. The table goes on from there as a GPD."""
    # The effective number of weighted years is (sum of weights) ** 2 / (sum of their squares).
    has_enough_years = steps.before**2 >= _LEAST_EFFECTIVE_YEARS * steps.squared_weights
    is_within_depth = steps.before > DEPTH * steps.before[0]
    last = np.flatnonzero(has_enough_years & is_within_depth).max(initial=0)
    return steps.select(slice(last + 1))


def _thin_to_table(steps: _Steps, known: KnownExactly) -> SurvivalTable:
    """A table through a few of the steps: both ends of a point mass, or else a step's middle."""
    chance_of_paying = steps.before[0]
    steps = steps.select(_worth_a_knot(steps))
    first_height = np.where(steps.is_point_mass, steps.before, (steps.before + steps.after) / 2)
    heights = np.column_stack([first_height, steps.after])
    is_used = np.column_stack([np.ones_like(steps.is_point_mass), steps.is_point_mass])
    # The first two knots are the point mass at 0.
    x = np.r_[0.0, 0.0, np.repeat(steps.amounts, 1 + steps.is_point_mass)]
    sf = np.r_[1.0, chance_of_paying, heights[is_used]]
    x, sf = thinned(x, sf, _THINNING_TOLERANCE)
    return SurvivalTable(x, sf, known.xi, known.top)


def _worth_a_knot(steps: _Steps) -> Flags:
    """Both ends, each point mass with its neighbours, and one for each small move in the odds."""
    odds = steps.before / (steps.before[0] * (1 + _ODDS_MARGIN) - steps.before)
    odds_bin = np.floor(_KNOTS_PER_LOG_ODDS * np.log(odds))
    kept = np.r_[True, odds_bin[1:] != odds_bin[:-1]]
    kept |= steps.is_point_mass
    kept[:-1] |= steps.is_point_mass[1:]
    kept[1:] |= steps.is_point_mass[:-1]
    kept[-1] = True
    return kept


def _sampling_error(table: SurvivalTable, years: _PayingYears) -> float:
    """Two standard errors, relative to VaR or to TVaR, at the worst of the checked levels."""
    levels = years.weights.sum() * _CHECKED_SHARES
    worst = 0.0
    for level, var in zip(levels, table.inverse(levels), strict=True):
        # Each batch's estimates of the chance of passing VaR, and of the stop-loss premium there.
        above = slice(np.searchsorted(years.amounts, var, "right"), None)
        batches = years.batches[above]
        weights = years.weights[above]
        excesses = years.amounts[above] - var
        chances = BATCHES * np.bincount(batches, weights, minlength=BATCHES)
        premiums = BATCHES * np.bincount(batches, weights * excesses, minlength=BATCHES)
        spreads = np.std([chances, premiums], axis=1, ddof=1)
        level_error, premium_error = 2 * spreads / math.sqrt(BATCHES)

        level_range = level + np.array([level_error, -min(level_error, level / 2)])
        low_var, high_var = table.inverse(level_range)
        worst = max(worst, (high_var - low_var) / 2 / var)
        if table.xi < 1:  # or else TVaR is infinite
            worst = max(worst, premium_error / (level * var + premiums.mean()))
    return float(worst)
