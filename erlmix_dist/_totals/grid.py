"""A sum to a given accuracy: the grids get more points until halving the step changes little."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable, thinned
from erlmix_dist._model.tabulation import ENTIRE_LOSS, Band, tabulate
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.lattice import Term, check_points
from erlmix_dist._totals.moments import raw_moment_of_sum
from erlmix_dist._totals.nested_grids import DEPTH, NestedGrids

# Where the error is measured, as the shares of the years with a loss that lie above. They are not
# round, so that none is at the foot of a jump.
_LOW_QUANTILE_SHARES = (0.9903, 0.903, 0.71, 0.503)
_HIGH_QUANTILE_SHARES = (0.29, 0.097, 0.031, 0.0097, 0.0031, 0.00097, 0.000097)
_CHECK_MARGIN = 10  # a level is checked only if it is this many times the table's last

_STEP_SHARE_OF_RTOL = 0.75  # the rest is allowed for the errors that halving the step cannot show
_POINTS_TIMES_ROOT_RTOL = 20  # the first grids have about this / sqrt(rtol) points
_LEAST_POINTS = 256
# Refining does not reach rtol on a grid that adds more than this times sqrt(rtol) times the losses'
# own variance. Such a sum is refused before any work.
_HOPELESS_BLUR = 500
_ONE_DOUBLING_SUFFICES = 4  # up to this many times rtol. A larger change quadruples the points.
_SMALLEST_PREMIUM = 1e-6  # of level * VaR. A change in a smaller premium is relative to this.
_LIGHT_TAIL_XI = 0.1  # up to this, what lies beyond a table is taken to add no error
_LEAST_CHANCE = 1e-280  # a total that is positive less often than this is taken to be 0

# Once more than this many sums in a row have needed no finer grid, only some are checked.
_STREAK_TO_TRUST = 8
_CHECK_EVERY = 16
_LOG_ZERO_ALWAYS_CHECKED = -500  # log P(total = 0) of a sum with very many losses


def term_of(
    count: Count, model: WithMasses, rtol: float, bands: Sequence[Band] = ENTIRE_LOSS
) -> Term:
    """A count of what these bands of a loss pay, tabulated closely enough for an `Adder`."""
    depth = DEPTH / max(count.large, 1.0)
    return Term(count, tabulate(model, bands, rtol, depth))


class Adder:
    """Adds up independent terms, to a relative error of about `rtol`.

    One adder serves all the draws of one sum. They are alike, so it starts each from the number
    of points that the last needed, and stops measuring every error once that number has settled.
    Without `low_quantiles`, only premiums and high VaRs are accurate.
    """

    def __init__(self, rtol: float, *, low_quantiles: bool = True) -> None:
        self.rtol = rtol
        self.low_quantiles = low_quantiles
        doublings = round(math.log2(_POINTS_TIMES_ROOT_RTOL / math.sqrt(rtol)))
        self._points = max(2**doublings, _LEAST_POINTS)
        self._streak = 0  # how many sums in a row have needed no more points
        self._last_error = 0.0

    def total(
        self, pairs: Iterable[tuple[Count, WithMasses]], bands: Sequence[Band] = ENTIRE_LOSS
    ) -> SurvivalTable:
        """The sum, over each count of its model's losses, of what the bands pay."""
        terms = [term_of(count, model, self.rtol, bands) for count, model in pairs]
        exact = partial(raw_moment_of_sum, [(term.number, term.loss.exact) for term in terms])
        always_zero = SurvivalTable(np.zeros(2), np.array([1.0, 0.0]), top=0.0, exact=exact)
        terms = [term for term in terms if term.loss.top > 0 and term.number.moment(1) > 0]
        if not terms:
            return always_zero
        grids = NestedGrids(terms, low_quantiles=self.low_quantiles)
        if not grids.chance_of_positive > _LEAST_CHANCE:
            return always_zero

        table = self._accurate_table(grids)
        x, sf = thinned(table.x, table.sf, _thinning_tolerance(self.rtol))
        error = self._last_error + max(term.loss.error for term in terms)
        return replace(table, x=x, sf=sf, error=error, exact=exact)

    def _accurate_table(self, grids: NestedGrids) -> SurvivalTable:
        """The table, with a note of its error and of the points that it took."""
        if self._can_skip_check(grids):
            self._streak += 1
            return grids.table(self._points)
        refined = _refine(grids, self._points, self.rtol)
        if refined.points == self._points:
            self._streak += 1
        else:
            self._streak = 0
        self._points = refined.points
        self._last_error = refined.error
        return refined.table

    def _can_skip_check(self, grids: NestedGrids) -> bool:
        return (
            self._streak > _STREAK_TO_TRUST
            and self._streak % _CHECK_EVERY != 0
            and grids.log_chance_of_zero > _LOG_ZERO_ALWAYS_CHECKED
        )


def _thinning_tolerance(rtol: float) -> float:
    """How far dropping knots may move a table: a tenth of `rtol`, and less below rtol = 0.002."""
    return min(rtol / 10, 50 * rtol**2)


class _Refined(NamedTuple):
    table: SurvivalTable
    points: int
    error: float  # relative


def _refine(grids: NestedGrids, points: int, rtol: float) -> _Refined:
    """The first table, from this many points up, that differs little from one with half as many."""
    check_points(grids.points_to_blur_by(_HOPELESS_BLUR * math.sqrt(rtol)))
    levels = _checked_levels(grids)
    coarse = grids.table(points // 2)
    fine = grids.table(points)
    change = _largest_change(coarse, fine, levels)
    while change > _STEP_SHARE_OF_RTOL * rtol:
        # At best the change falls with the fourth power of the step, so refuse early if need be.
        check_points(points * (min(change, 1.0) / rtol) ** 0.25)
        if change < _ONE_DOUBLING_SUFFICES * rtol:
            points *= 2
            coarse = fine
        else:
            points *= 4
            coarse = grids.table(points // 2)
        fine = grids.table(points)
        change = _largest_change(coarse, fine, levels)
    allowance = (1 - _STEP_SHARE_OF_RTOL) * rtol
    return _Refined(fine, points, change + allowance + _extrapolation_error(fine, levels[-1]))


def _checked_levels(grids: NestedGrids) -> Floats:
    """The survival probabilities at which tables are compared, from the largest down."""
    shares = list(_HIGH_QUANTILE_SHARES)
    if grids.low_quantiles:
        shares = [*_LOW_QUANTILE_SHARES, *shares]
    levels = grids.chance_of_positive * np.array(shares)
    levels = levels[levels > _CHECK_MARGIN * grids.last_level]
    if levels.size == 0:
        raise ValueError(
            "A total above 0 is too rare to compute under a count with so heavy a tail."
        )
    return levels


def _largest_change(coarse: SurvivalTable, fine: SurvivalTable, levels: Floats) -> float:
    """The largest relative difference in VaR, and in the premium of a layer that attaches there."""
    var = fine.inverse(levels)
    var_changes = np.abs(coarse.inverse(levels) / var - 1)

    common_end = min(coarse.x[-1], fine.x[-1])
    coarse_premiums = _premiums(coarse, var, common_end)
    fine_premiums = _premiums(fine, var, common_end)
    scale = np.maximum(fine_premiums, _SMALLEST_PREMIUM * levels * var)
    premium_changes = np.abs(coarse_premiums - fine_premiums) / scale
    return float(max(var_changes.max(), premium_changes.max()))


def _premiums(table: SurvivalTable, attachments: Floats, end: float) -> Floats:
    """Of the layers from ascending attachments to `end`, or to just past the last if need be."""
    return table.areas_above(attachments, max(end, attachments[-1] * (1 + 1e-9)))


def _extrapolation_error(table: SurvivalTable, level: float) -> float:
    """How far the stop-loss premium at this level moves if the table ends a decade sooner."""
    if not _LIGHT_TAIL_XI < table.xi < 1 or table.top < math.inf:
        return 0.0
    size = np.count_nonzero(table.sf >= 10 * table.sf[-1])
    shorter = replace(table, x=table.x[:size], sf=table.sf[:size])
    var = table.inverse(np.array([level]))
    return abs(_stop_loss(shorter, var) / _stop_loss(table, var) - 1)


def _stop_loss(table: SurvivalTable, retention: Floats) -> float:
    """The premium under the knots, and that of the GPD beyond them, for one retention."""
    under_knots = _premiums(table, retention, table.x[-1]).item()
    return under_knots + table.sf[-1] * table.sigma / (1 - table.xi)
