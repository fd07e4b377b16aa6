"""Point masses beside any continuous fit, on every kind of data.

An exact loss on a point mass belongs to that mass. An interval that holds a point mass is only
partly the continuous part's, and so is a window. Giving each such row that share of its count
leaves the likelihood's gradient as it is, so the continuous fit needs to know nothing of them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import stats

from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._model.foreign import SciPyDensity
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.with_masses import Density
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist._support.warnings import silence, warn

T = TypeVar("T")

# For fitting the density and the masses in turn. Sampling noise alone moves about sqrt(n) losses
# between the two, so they have settled once a round moves less than this share of that.
_SETTLED = 0.01
_MOST_ROUNDS = 6  # each is a full fit

# For the masses, given the density.
_STARTING_LOSSES = 0.5  # the least that any part starts with: one that starts at 0 would stay there
_MOST_STEPS = 2000
_TOLERANCE = 1e-11  # in each mass's probability
# These keep the divisions and the logarithms finite.
_LEAST_SPAN_PROBABILITY = 1e-200
_LEAST_MASS = 1e-100

_LEAST_COUNT = 1e-9  # an interval that leaves the continuous part no more losses is dropped
_LEAST_ROUGH_SPREAD = 0.01  # in log loss, so that the first density is no spike


class _Split(NamedTuple):
    """How the probability and the rows are divided between the masses and the continuous part."""

    masses: Floats  # the probability of each
    continuous: float  # the probability of all other amounts
    span_shares: Floats  # the continuous part's share of each interval, and then of each window


class MassProblem:
    """The data, split between point masses on these amounts and the continuous part.

    Attributes
    ----------
    shared : bool
        Whether the masses bear on any row but the exact losses on them.
    """

    def __init__(self, merged: MergedRows, mass_amounts: Floats) -> None:
        mass_amounts = onto(mass_amounts, merged.values)
        self.merged = merged
        self.mass_amounts = mass_amounts
        self.shared = merged.shares_with(mass_amounts)
        self._other_rows = merged.without(mass_amounts)

        # Span i holds the masses _first[i]:_stop[i]. Only a window holds its left end.
        self._spans = merged.signed_spans()
        first_in_intervals = np.searchsorted(mass_amounts, merged.intervals.left, "right")
        first_in_windows = np.searchsorted(mass_amounts, merged.windows.left, "left")
        self._first = np.concatenate([first_in_intervals, first_in_windows])
        self._stop = np.searchsorted(mass_amounts, self._spans.right, "right")

        on_a_mass = np.isin(merged.values, mass_amounts)
        positions = np.searchsorted(mass_amounts, merged.values[on_a_mass])
        self._exact_counts = np.zeros(mass_amounts.size)
        self._exact_counts[positions] = merged.counts[on_a_mass]

    def supported(self) -> Flags:
        """Return whether any loss could be on each mass, shape (masses,)."""
        in_intervals = self._sum_over_spans(np.maximum(self._spans.counts, 0.0))
        return self._exact_counts + in_intervals > 0

    def alternate(
        self, fit: Callable[[MergedRows], T], density_of: Callable[[T], Density]
    ) -> tuple[T, PointMasses | None, bool]:
        """Fit the continuous part and the masses in turn. Returns what `fit_beside_masses` does.

        The last call of `fit` counts, and only its warnings are given. That call may choose another
        order each time, so there is no one vector of parameters to hand to an optimiser.
        """
        first_density = self._rough_density() if self.shared else None
        masses, rows = self.solve(first_density)
        for _ in range(_MOST_ROUNDS):
            if not rows.n > 0:
                raise ValueError(
                    "Every loss is on a point mass, so there is no distribution to fit."
                )
            with silence() as withheld:
                fitted = fit(rows)
            fitted_rows = rows
            masses, rows = self.solve(density_of(fitted))
            settled = _losses_moved(fitted_rows, rows) < _SETTLED * math.sqrt(self.merged.n)
            if settled:
                break
        for message, category in withheld:
            warn(message, category)
        return fitted, masses, settled

    def solve(self, density: Density | None) -> tuple[PointMasses | None, MergedRows]:
        """Estimate the masses, given the density. It matters only if rows are `shared`.

        Returns
        -------
        PointMasses or None
            The most likely masses, as one draw.
        MergedRows
            The continuous part's rows, given those masses.
        """
        n = self.merged.n
        counts = self._exact_counts
        if self.shared:
            counts = counts + _STARTING_LOSSES
        masses = counts / n
        continuous = max(1 - masses.sum(), _STARTING_LOSSES / n)
        split = _Split(masses, continuous, span_shares=np.ones(len(self._spans)))
        if self.shared and density is not None:
            split = self._self_consistent(split, density)
        rows = self._continuous_rows(split.span_shares)
        log_continuous = math.log(split.continuous)
        return PointMasses.of(1, self.mass_amounts, np.log(split.masses), log_continuous), rows

    def _self_consistent(self, start: _Split, density: Density) -> _Split:
        """Set each part's probability to its expected losses over its exposure, until they settle.

        A part's exposure is the number of losses, seen or not, whose window would have shown it.
        Turnbull's estimate does this with a mass in every cell, but here the density ties all other
        amounts together as one part. The steps keep the probabilities positive and summing to 1.
        SciPy's `fixed_point` either extrapolates, which can make one negative, or is this same
        loop, except that it raises an error at its limit where this returns the last estimate.
        """
        spans = self._spans  # intervals have positive counts, and windows negative ones
        other_exact_losses = self._other_rows.counts.sum()
        inside = np.exp(density.log_between(spans.left, spans.right)[0])
        inside = np.maximum(inside, _LEAST_SPAN_PROBABILITY)
        masses, continuous, span_shares = start
        for _ in range(_MOST_STEPS):
            span_probabilities = continuous * inside + self._mass_in_spans(masses)
            span_shares = continuous * inside / span_probabilities
            per_probability = np.abs(spans.counts) / span_probabilities
            in_intervals = np.where(spans.counts > 0, per_probability, 0.0)
            in_windows = np.where(spans.counts < 0, per_probability, 0.0)

            losses_on_masses = self._exact_counts + masses * self._sum_over_spans(in_intervals)
            new_masses = losses_on_masses / self._sum_over_spans(in_windows)
            continuous_losses = other_exact_losses + (continuous * in_intervals) @ inside
            new_continuous = continuous_losses / (in_windows @ inside)

            total = new_masses.sum() + new_continuous
            previous_masses = masses
            masses = np.maximum(new_masses / total, _LEAST_MASS)
            continuous = new_continuous / total
            if np.abs(masses - previous_masses).max() < _TOLERANCE:
                break
        return _Split(masses, continuous, span_shares)

    def _mass_in_spans(self, masses: Floats) -> Floats:
        """For each span, the sum of the masses that it holds."""
        cumulative = np.append(0.0, np.cumsum(masses))
        return np.maximum(cumulative[self._stop] - cumulative[self._first], 0.0)

    def _sum_over_spans(self, weights: Floats) -> Floats:
        """For each mass, the sum of these weights over the spans that hold it."""
        size = self.mass_amounts.size + 1
        entering = np.bincount(self._first, weights, size)
        leaving = np.bincount(self._stop, weights, size)
        return np.cumsum(entering - leaving)[:-1]

    def _continuous_rows(self, span_shares: Floats) -> MergedRows:
        """The exact losses off the masses, with these shares of the intervals and the windows."""
        counts = np.abs(self._spans.counts) * span_shares
        interval_counts, window_counts = np.split(counts, [len(self.merged.intervals)])
        intervals = replace(self.merged.intervals, counts=interval_counts)
        intervals = intervals[intervals.counts > _LEAST_COUNT]
        # Each loss is in one window, so the windows' counts must add up to the losses.
        losses = self._other_rows.counts.sum() + intervals.counts.sum()
        window_counts = window_counts * (losses / window_counts.sum())
        windows = Spans(self.merged.windows.left, self.merged.windows.right, window_counts)
        return replace(self._other_rows, intervals=intervals, windows=windows)

    def _rough_density(self) -> Density:
        """A lognormal about where the other losses are. It cannot follow a heap."""
        rows = self._other_rows
        if rows.values.size == 0 and len(rows.intervals) == 0:
            rows = self.merged
        centre, spread = rows.log_moments(rows.upper)
        rough = stats.lognorm(max(spread, _LEAST_ROUGH_SPREAD), scale=math.exp(centre))
        return SciPyDensity(rough, self.merged.lower, self.merged.upper)


def fit_beside_masses(
    merged: MergedRows,
    mass_amounts: Floats,
    fit: Callable[[MergedRows], T],
    density_of: Callable[[T], Density],
) -> tuple[T, PointMasses | None, bool]:
    """Fit point masses on these amounts, and use `fit` for the other losses.

    An amount that no loss can be on is left out, since a resample may lack some.

    Returns
    -------
    fitted
        What `fit` makes of the losses off the masses.
    masses : PointMasses or None
        As one draw, or None if there are none.
    settled : bool
        Whether the two came to agree on how the rows are shared.
    """
    if mass_amounts.size:
        mass_amounts = mass_amounts[MassProblem(merged, mass_amounts).supported()]
    if mass_amounts.size == 0:
        return fit(merged), None, True
    return MassProblem(merged, mass_amounts).alternate(fit, density_of)


def _losses_moved(before: MergedRows, after: MergedRows) -> float:
    """How many losses have changed hands between the masses and the continuous part."""
    in_windows = np.abs(before.windows.counts - after.windows.counts).sum()
    in_intervals = abs(before.intervals.counts.sum() - after.intervals.counts.sum())
    return float(in_windows + in_intervals)
