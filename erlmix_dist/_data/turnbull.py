"""Turnbull's estimate for any censoring and truncation, with Frydman's support for the latter.

The estimate has mass only on certain cells. Each loss and each window covers a run of those cells,
and the masses are those that maximise the likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from erlmix_dist._data.columns import Columns
from erlmix_dist._data.merged import MergedRows, Spans, running_totals
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist._support.warnings import ConvergenceWarning, warn

_MAX_ROUNDS = 5000
# The iteration stops when a step moves the cdf by less than the first of these. If it runs out of
# rounds, it warns only if a step still moves it by more than the second.
_CONVERGED = 1e-10
_ROUGH = 1e-7

_LEAST_MASS = 1e-100  # steps multiply a mass, so one that reached 0 could never grow again
_LEAST_DIVISOR = 1e-300
_LEAST_CURVATURE = 1e-12
_NEWTON_SHARES = (1.0, 0.5, 0.1)  # of a Newton step, tried in turn

_SHORTEST_STRIDE = 1.5  # a stride of 1 lands where two steps without extrapolation do
_STRIDE_DIVISOR = 4  # after an extrapolation that loses likelihood
_MOST_SHRINKAGE = 10  # the factor by which an extrapolation may cut a mass

# A cell ends up empty if its mass is below the first, and a step shrinks it by the second share.
_NEGLIGIBLE_MASS = 1e-6
_STILL_SHRINKING = 1e-5


class TurnbullEstimate(NamedTuple):
    """Masses on cells (left, right], in ascending order. A cell with equal ends is a point."""

    left: Floats
    right: Floats
    mass: Floats
    identified: bool  # if not, the likelihood has no usable maximum, and the masses mean nothing


class _Runs(NamedTuple):
    """Losses or windows with their counts, each as the cells [first:stop] that it covers."""

    first: Ints
    stop: Ints
    counts: Floats

    def probabilities(self, mass: Floats, cdf: Floats) -> Floats:
        """The mass in each run. Its first cell's is a floor, where the difference rounds away."""
        return np.maximum(cdf[self.stop] - cdf[self.first], mass[self.first])

    def log_sum(self, mass: Floats) -> tuple[float, Floats]:
        """The sum of counts * log(mass in the run), and its gradient in the masses."""
        probabilities = self.probabilities(mass, running_totals(mass))
        at_first, at_stop = self.totals_at_ends(self.counts / probabilities, mass.size)
        gradient = np.cumsum(at_first - at_stop)[:-1]
        return _dot(self.counts, np.log(probabilities)), np.maximum(gradient, _LEAST_DIVISOR)

    def totals_at_ends(self, weights: Floats, cell_count: int) -> tuple[Floats, Floats]:
        """At each edge of a cell, the weight of the runs that start there, and that stop there."""
        edges = cell_count + 1
        at_first = np.asarray(np.bincount(self.first, weights, edges), np.float64)
        at_stop = np.asarray(np.bincount(self.stop, weights, edges), np.float64)
        return at_first, at_stop


class _Cells:
    """The innermost intervals, which alone can hold mass.

    The k-th distinct amount has two positions on a line: 2k for itself, and 2k + 1 for the gap just
    above it. Then (left, right], a point and [lower, upper] are all ranges of positions with both
    ends included. Each cell is the range from its entry in `opens` to that in `closes`.
    """

    def __init__(self, losses: Spans, windows: Spans, *, lower_included: bool) -> None:
        self.lower_included = lower_included
        ends = [losses.left, losses.right, windows.left, windows.right]
        self.amounts = np.unique(np.concatenate(ends))
        loss_first, loss_last = self._positions(losses)
        window_first, window_last = self._window_positions(windows)

        # A cell may open where a loss starts or just past a window, and close likewise.
        opens = np.unique(np.concatenate([loss_first, window_last + 1]))
        closes = np.unique(np.concatenate([loss_last, window_first - 1]))
        # It runs from an opening to the next closing, if no other opening comes between.
        opens = opens[opens <= closes[-1]]
        closes = closes[np.searchsorted(closes, opens)]
        innermost = np.append(closes[1:] != closes[:-1], True)
        opens = opens[innermost]
        closes = closes[innermost]

        losses_started = np.searchsorted(np.sort(loss_first), opens, "right")
        losses_ended = np.searchsorted(np.sort(loss_last), closes)
        in_some_loss = losses_started > losses_ended
        self.opens = opens[in_some_loss]
        self.closes = closes[in_some_loss]

    def ends(self) -> tuple[Floats, Floats]:
        """The left and the right end of each cell, as amounts."""
        return self.amounts[self.opens // 2], self.amounts[(self.closes + 1) // 2]

    def runs_of_losses(self, losses: Spans) -> _Runs:
        return self._runs(*self._positions(losses), losses.counts)

    def runs_of_windows(self, windows: Spans) -> _Runs:
        return self._runs(*self._window_positions(windows), windows.counts)

    def _positions(self, spans: Spans) -> tuple[Ints, Ints]:
        """The first and the last position of each point, or of each (left, right]."""
        starts_in_gap = spans.left < spans.right
        first = 2 * np.searchsorted(self.amounts, spans.left) + starts_in_gap
        last = 2 * np.searchsorted(self.amounts, spans.right)
        return first, last

    def _window_positions(self, windows: Spans) -> tuple[Ints, Ints]:
        first, last = self._positions(windows)
        if self.lower_included:
            return first - 1, last
        return first, last

    def _runs(self, first_position: Ints, last_position: Ints, counts: Floats) -> _Runs:
        first = np.searchsorted(self.opens, first_position)
        stop = np.searchsorted(self.closes, last_position, "right")
        return _Runs(first, stop, counts)


def turnbull(merged: MergedRows, rows: Columns, *, lower_included: bool) -> TurnbullEstimate:
    """The estimate from the informative `rows`, which `merged` holds too.

    The rows show which window each loss was seen in, and that decides whether the masses are
    identified. `lower_included` says that a loss can equal the lower end of its window.
    """
    exact = Spans(merged.values, merged.values, merged.counts)
    losses = Spans.joined(exact, merged.intervals)
    cells = _Cells(losses, merged.windows, lower_included=lower_included)
    left, right = cells.ends()
    cell_count = left.size
    if len(merged.windows) > 1:
        loss_of_row = cells.runs_of_losses(Spans(rows.left, rows.right, rows.counts))
        window_of_row = cells.runs_of_windows(Spans(rows.lower, rows.upper, rows.counts))
        if not _linked(loss_of_row, window_of_row, cell_count):
            even = np.full(cell_count, 1 / cell_count)
            return TurnbullEstimate(left, right, even, identified=False)
    likelihood = _Likelihood(cells.runs_of_losses(losses), cells.runs_of_windows(merged.windows))
    return TurnbullEstimate(left, right, _maximise(likelihood, cell_count), identified=True)


def _linked(losses: _Runs, windows: _Runs, cell_count: int) -> bool:
    """Whether the likelihood has a maximum that leaves some mass in every row's window.

    Take a cut with a window wholly on one side. Unless some row was seen on that side although its
    window reaches the other, nothing keeps all the mass from moving across.
    """

    def bridged(first: Ints, stop: Ints) -> Flags:
        """For the cut after each cell, whether it is in any of the ranges [first:stop]."""
        starting = np.bincount(first, minlength=cell_count)
        stopping = np.bincount(stop, minlength=cell_count)
        return np.cumsum(starting - stopping) > 0

    seen_above = bridged(windows.first, losses.first)
    seen_below = bridged(losses.stop - 1, windows.stop - 1)
    cuts_under_a_window = slice(windows.first.max())
    cuts_over_a_window = slice(windows.stop.min() - 1, cell_count - 1)
    return bool(seen_above[cuts_under_a_window].all() and seen_below[cuts_over_a_window].all())


class _Likelihood(NamedTuple):
    """The log-likelihood of masses on cells, and the two kinds of step that climb it.

    It is the sum in `MergedRows.loglik`, but there is no model to evaluate: each probability is a
    difference of two running totals of the masses. The loop also needs the gradient in every mass,
    and gets it from the same differences.
    """

    losses: _Runs
    windows: _Runs

    def with_gradients(self, mass: Floats) -> tuple[float, Floats, Floats]:
        """The losses' sum less the windows' sum, and then the gradient of each sum."""
        of_losses, loss_gradient = self.losses.log_sum(mass)
        of_windows, window_gradient = self.windows.log_sum(mass)
        return of_losses - of_windows, loss_gradient, window_gradient

    def value(self, mass: Floats) -> float:
        return self.with_gradients(mass)[0]

    def self_consistency_step(self, mass: Floats) -> tuple[Floats, float]:
        """The next masses, and the log-likelihood of those that were given."""
        loglik, loss_gradient, window_gradient = self.with_gradients(mass)
        stepped = np.maximum(mass * loss_gradient / window_gradient, _LEAST_MASS)
        return stepped / stepped.sum(), loglik

    def convex_minorant_step(self, mass: Floats) -> Floats:
        """A Newton step on the cdf with a diagonal Hessian, kept monotone, or none if that loses.

        Self-consistency alone takes ever longer to empty the cells that the maximum leaves empty.
        """
        cdf = running_totals(mass)
        slope, curvature = self._derivatives_in_cdf(mass, cdf)
        newton = cdf + slope / curvature
        # The cdf's two ends stay at 0 and 1.
        monotone = isotonic_regression(newton[1:-1], weights=curvature[1:-1]).x
        target = np.concatenate([[0.0], np.clip(monotone, 0, 1), [1.0]])
        change = np.diff(target) - mass

        before = self.value(mass)
        for share in _NEWTON_SHARES:
            trial = np.maximum(mass + share * change, _LEAST_MASS)
            if self.value(trial) > before:
                return trial
        return mass

    def _derivatives_in_cdf(self, mass: Floats, cdf: Floats) -> tuple[Floats, Floats]:
        """The slope in each value of the cdf, and the curvature of the losses' sum alone."""
        losses, windows = self
        probabilities = losses.probabilities(mass, cdf)
        loss_slopes = losses.counts / probabilities
        at_first, at_stop = losses.totals_at_ends(loss_slopes, mass.size)
        slope = at_stop - at_first

        window_slopes = windows.counts / windows.probabilities(mass, cdf)
        at_first, at_stop = windows.totals_at_ends(window_slopes, mass.size)
        slope -= at_stop - at_first

        at_first, at_stop = losses.totals_at_ends(loss_slopes / probabilities, mass.size)
        return slope, _LEAST_CURVATURE + (at_stop + at_first)


def _maximise(likelihood: _Likelihood, cell_count: int) -> Floats:
    """The masses. Each round takes a Newton step and two of self-consistency, and extrapolates."""
    mass = np.full(cell_count, 1 / cell_count)
    for _ in range(_MAX_ROUNDS):
        if cell_count > 1:
            mass = likelihood.convex_minorant_step(mass)
        once, _ = likelihood.self_consistency_step(mass)
        twice, loglik = likelihood.self_consistency_step(once)
        cdf_moved = np.abs(np.cumsum(twice - once)).max()
        if cdf_moved < _CONVERGED:
            break
        mass = _extrapolated(likelihood, mass, once, twice, loglik_to_match=loglik)
    if cdf_moved > _ROUGH:
        warn("Turnbull's estimate did not converge: treat it as rough.", ConvergenceWarning)
    return _without_remainders(likelihood, twice)


def _extrapolated(
    likelihood: _Likelihood, start: Floats, once: Floats, twice: Floats, loglik_to_match: float
) -> Floats:
    """A leap along the curve through two steps (SQUAREM), or `twice` if every leap loses."""
    move = once - start
    bend = twice - 2 * once + start
    stride = float(np.sqrt(_dot(move, move) / (_dot(bend, bend) + _LEAST_DIVISOR)))
    while stride > _SHORTEST_STRIDE:
        leap = start + 2 * stride * move + stride**2 * bend
        leap = np.maximum(leap, twice / _MOST_SHRINKAGE)
        landed, leap_loglik = likelihood.self_consistency_step(leap / leap.sum())
        if leap_loglik >= loglik_to_match:
            return landed
        stride /= _STRIDE_DIVISOR
    return twice


def _without_remainders(likelihood: _Likelihood, mass: Floats) -> Floats:
    """What is left on a cell that the maximum leaves empty is only the iteration's remainder."""
    _, loss_gradient, window_gradient = likelihood.with_gradients(mass)
    shrinking = loss_gradient < window_gradient * (1 - _STILL_SHRINKING)
    mass = np.where((mass < _NEGLIGIBLE_MASS) & shrinking, 0.0, mass)
    return mass / mass.sum()


def _dot(first: Floats, second: Floats) -> float:
    """Not `@`: on long vectors BLAS wakes its threads, which cost more than they save."""
    return float(np.einsum("i,i", first, second))
