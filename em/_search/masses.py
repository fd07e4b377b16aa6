"""Point masses beside any continuous fit, on every kind of data.

An exact loss on a point mass is that mass's own. An interval that holds a point mass is only
partly the continuous part's, and so is a window. Giving each such row that share of its count
leaves the likelihood's gradient as it is, so the continuous fit needs to know nothing of them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import stats

from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._model.foreign import SciPyDensity
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.with_masses import Density
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence, warn

T = TypeVar("T")
_ROUNDS = 6


class MassProblem:
    """The data, split between these mass_amounts and the continuous part."""

    def __init__(self, merged: MergedRows, mass_amounts: Floats) -> None:
        spans, windows, mass_amounts = (
            merged.intervals,
            merged.windows,
            onto(mass_amounts, merged.values),
        )
        # Each span holds the mass_amounts first:stop. A window also holds its left end.
        self._first = np.r_[
            np.searchsorted(mass_amounts, spans.left, "right"),
            np.searchsorted(mass_amounts, windows.left),
        ]
        self._signed = merged.signed_spans()
        self._stop = np.searchsorted(mass_amounts, self._signed.right, "right")
        on_place = np.isin(merged.values, mass_amounts)
        self.merged, self.mass_amounts = merged, mass_amounts
        self._counts = np.zeros(mass_amounts.size)
        self._counts[np.searchsorted(mass_amounts, merged.values[on_place])] = merged.counts[
            on_place
        ]
        self._exact = merged.without(mass_amounts)
        self.shared = merged.shares_with(mass_amounts)

    def _spread(self, weights: Floats) -> Floats:
        """For each place, the sum of these weights over the spans that hold it."""
        size = self.mass_amounts.size + 1
        ends = np.bincount(self._first, weights, size) - np.bincount(self._stop, weights, size)
        return np.cumsum(ends)[:-1]

    def supported(self) -> np.ndarray:
        """Which mass_amounts any loss could be on."""
        return self._counts + self._spread(np.maximum(self._signed.counts, 0.0)) > 0

    def solve(self, density: Density | None) -> tuple[PointMasses | None, MergedRows]:
        """The most likely masses given the density, and the continuous part's rows given those.

        The density matters only if rows are `shared`.
        """
        signed, exact, n = self._signed, self._exact.counts.sum(), self.merged.n
        masses, shares = (self._counts + 0.5 * self.shared) / n, np.ones(len(signed))
        rest = max(1 - masses.sum(), 0.5 / n)
        if self.shared and density is not None:
            inside = np.maximum(np.exp(density.log_between(signed.left, signed.right)[0]), 1e-200)
            for _ in range(2000):  # the self-consistency iteration
                below = np.r_[0.0, np.cumsum(masses)]
                total = rest * inside + np.maximum(below[self._stop] - below[self._first], 0.0)
                shares, pull = rest * inside / total, np.abs(signed.counts) / total
                seen, windows = pull * (signed.counts > 0), pull * (signed.counts < 0)
                new = (self._counts + masses * self._spread(seen)) / self._spread(windows)
                new_rest = (exact + rest * seen @ inside) / (windows @ inside)
                scale, last = new.sum() + new_rest, masses
                masses, rest = np.maximum(new / scale, 1e-100), new_rest / scale
                if np.abs(masses - last).max() < 1e-11:
                    break
        counts, cut = np.abs(signed.counts) * shares, len(self.merged.intervals)
        spans = replace(self.merged.intervals, counts=counts[:cut])
        spans = spans[spans.counts > 1e-9]
        exposure = counts[cut:] * ((exact + spans.counts.sum()) / counts[cut:].sum())
        windows_left = Spans(self.merged.windows.left, self.merged.windows.right, exposure)
        rows = replace(self._exact, intervals=spans, windows=windows_left)
        return PointMasses.of(1, self.mass_amounts, np.log(masses), math.log(rest)), rows

    def _rough_density(self) -> Density:
        """A lognormal about where the other losses are. It cannot follow a heap."""
        rows = self._exact if self._exact.values.size or len(self._exact.intervals) else self.merged
        centre, spread = rows.log_moments(rows.upper)
        rough = stats.lognorm(max(spread, 0.01), scale=math.exp(centre))
        return SciPyDensity(rough, self.merged.lower, self.merged.upper)

    def alternate(
        self, fit: Callable[[MergedRows], T], density_of: Callable[[T], Density]
    ) -> tuple[T, PointMasses | None, bool]:
        """Fit the two in turn. The last call of `fit` counts, and only its warnings are given."""
        masses, rows = self.solve(self._rough_density() if self.shared else None)
        for _ in range(_ROUNDS):
            if not rows.n > 0:
                raise ValueError(
                    "Every loss is on a point mass, so there is no distribution to fit."
                )
            with silence() as withheld:
                found = fit(rows)
            before, (masses, rows) = rows, self.solve(density_of(found))
            if settled := _moved(before, rows) < 0.01 * math.sqrt(self.merged.n):
                break
        for message, category in withheld:
            warn(message, category)
        return found, masses, settled


def fit_beside_masses(
    merged: MergedRows,
    mass_amounts: Floats,
    fit: Callable[[MergedRows], T],
    density_of: Callable[[T], Density],
) -> tuple[T, PointMasses | None, bool]:
    """What `fit` makes of the losses off these amounts, the masses, and whether the two settled.

    A place that no loss can be on is left out, since a resample may lack some.
    """
    if mass_amounts.size:
        mass_amounts = mass_amounts[MassProblem(merged, mass_amounts).supported()]
    if mass_amounts.size == 0:
        return fit(merged), None, True
    return MassProblem(merged, mass_amounts).alternate(fit, density_of)


def _moved(before: MergedRows, after: MergedRows) -> float:
    """How many losses have changed hands. Sampling noise alone moves about sqrt(n)."""
    windows = np.abs(before.windows.counts - after.windows.counts).sum()
    return float(windows + abs(before.intervals.counts.sum() - after.intervals.counts.sum()))
