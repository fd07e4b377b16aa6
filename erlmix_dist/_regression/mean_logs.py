"""Each term's effect on the mean of the log loss, which is what a regression reports.

Without tilts it is the term's slope on the log scale. Tilts move the mean too, so with them the
rows' own means are worked out, and fitted to the terms by least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv, roots_laguerre, softmax

from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.shape import Shape, weighted_quantile
from erlmix_dist._support.types import Floats

_BODY_LEVELS = (np.arange(400) + 0.5) / 400  # the quantiles over which a component is averaged
_TAIL_HAZARDS, _TAIL_WEIGHTS = roots_laguerre(8)
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class MeanLogs:
    """The mean is over the values of Z that the typical row's window shows.

    Any wider, and it would rest on weights that hardly a row informs.
    """

    solution: Solution
    shape: Shape

    def _typical_window(self) -> tuple[float, float]:
        rows = self.solution.likelihood.rows
        residuals = rows.residuals(rows.log_scales(self.solution.scale_slopes))
        lower = weighted_quantile(residuals.lower, residuals.counts, level=0.5)
        return lower, weighted_quantile(residuals.upper, residuals.counts, level=0.5)

    @cached_property
    def _body(self) -> tuple[Floats, Floats]:
        """Each component's probability of a seen Z in the body, and E[log Z] on that event."""
        grid = self.shape.grid
        lowest, highest = self._typical_window()
        amounts = np.outer(grid.scales, gammaincinv(grid.stage, _BODY_LEVELS))
        is_counted = (lowest <= amounts) & (amounts <= min(highest, grid.threshold))
        return is_counted.mean(axis=1), (is_counted * np.log(amounts)).mean(axis=1)

    @cached_property
    def _columns(self) -> Floats:
        """Of the basis, with the average row added at the end."""
        basis = self.solution.likelihood.rows.basis
        return np.vstack([basis.columns, np.zeros(basis.size)])

    @cached_property
    def _to_terms(self) -> Floats:
        """The matrix that fits the terms to those rows' values, less the average row's."""
        rows = self.solution.likelihood.rows
        weights = rows.counts * rows.continuous
        slopes = rows.basis.to_coefficients @ rows.projection
        level = np.outer(rows.basis.constant, weights / weights.sum())
        return np.column_stack([slopes + level, -rows.basis.constant])

    def _by_row(self, point: Floats) -> tuple[Floats, Floats]:
        """E[log Z], and its derivatives in the log weights, with shape (components, rows)."""
        likelihood = self.solution.likelihood
        grid = self.shape.grid
        slopes, vector, _ = likelihood.split(point)
        tilts = slopes[1 : 1 + likelihood.tilts] @ self._columns.T
        weights = softmax(vector[: grid.size, None] + grid.features.T @ tilts, axis=0)
        chances, totals = (weights * part[:, None] for part in self._body)
        through_sigma: Floats | float = 0.0
        if grid.has_tail:
            tiny = np.finfo(float).tiny
            above, density = (weights * np.exp(logs) + tiny for logs in grid.at_threshold)
            sigma = above.sum(axis=0) / density.sum(axis=0)
            xi = self.shape.xi(vector)
            excesses = np.outer(np.expm1(xi * _TAIL_HAZARDS) / xi, sigma)
            amounts = grid.threshold + excesses
            chances += above
            totals += above * (_TAIL_WEIGHTS @ np.log(amounts))
            through_sigma = (above - density * sigma) * (_TAIL_WEIGHTS @ (excesses / amounts))
        chance = chances.sum(axis=0)
        means = totals.sum(axis=0) / chance
        return means, (totals - means * chances + through_sigma) / chance

    def added_by_tilts(self, point: Floats) -> Floats:
        """To each term's coefficient."""
        return self._to_terms @ self._by_row(point)[0]

    def derivatives(self, point: Floats) -> Floats:
        """Of `added_by_tilts`, with shape (terms, parameters)."""
        likelihood = self.solution.likelihood
        grid = self.shape.grid
        to_terms = self._to_terms
        means, by_log_weight = self._by_row(point)
        derivatives = np.zeros((len(to_terms), likelihood.size))
        parts = likelihood.split(derivatives)
        parts.vector[:, : grid.size] = to_terms @ by_log_weight.T
        for channel, by_tilt in enumerate(grid.features @ by_log_weight, start=1):
            parts.slopes[:, channel] = (to_terms * by_tilt) @ self._columns
        if grid.has_tail:
            moved = point.copy()
            likelihood.split(moved).vector[-1] += _STEP
            parts.vector[:, -1] = to_terms @ (self._by_row(moved)[0] - means) / _STEP
        return derivatives
