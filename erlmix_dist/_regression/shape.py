"""Z as a smooth mixture of wide Erlangs, with a GPD above a threshold.

The components share one stage, and their means are fixed on a geometric grid. Only their weights
are fitted. A narrow cluster of losses therefore stays unresolved, on purpose: a narrow component
would pin the coefficients, and make their standard errors far too small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from erlmix_dist._model.xi_prior import XiPrior
from erlmix_dist._regression.mixtures import Grid, RowMixtures
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Floats

TILTS = 2  # towards large losses, and towards both ends

_XI_RANGE = (1e-9, 1e3)  # so that no trial step overflows
_FIRST_XI = 0.3

# A component's standard deviation in the logarithm, as a share of that of all the rows, and at most
# as a share of that of the narrowest segment.
_WIDTH = 0.45
_WIDTH_IN_NARROWEST = 0.65
# The components must also fall as steeply as the largest losses do. This is a multiple of the mean
# log excess of the top tenth, which for a lognormal is about half its standard deviation.
_WIDTH_AT_TOP = 1.3
_TOP_SHARE = 0.1
_LEAST_IN_TOP = 10  # rows, for that to be worth measuring
_LEAST_WIDTH = 1e-3
_STEP = 1.2  # between components, in widths. The density's ripple is then at most 0.3%.
_MOST_COMPONENTS = 48
_STEPS_BEYOND = 2  # past the smallest and the largest loss
_SDS_BELOW = 6.0  # smaller losses are left to the lowest component's own tail
_SDS_HIDDEN = 1.5  # how far the grid reaches into what truncation or censoring hides
_SPILL = 0.15  # from one bin of a histogram to the next


@dataclass(frozen=True, eq=False)
class Shape:
    """The vector holds each component's log weight, and then log xi if there is a tail.

    xi is positive, because a finite end would make the likelihood irregular.
    """

    grid: Grid
    start: Floats
    xi_prior: XiPrior | None

    @classmethod
    def around(
        cls, rows: Rows, slopes: Floats, tail_share: float, xi_prior: XiPrior | None
    ) -> Shape:
        """One that covers the rows' residuals, with a tail for this share of them, if any."""
        logs = (rows.rough_logs - rows.log_scales(slopes))[rows.continuous]
        weights = rows.counts[rows.continuous]
        mean = np.average(logs, weights=weights)
        sd = max(math.sqrt(np.average((logs - mean) ** 2, weights=weights)), _LEAST_WIDTH)

        low, high = _reach(rows, slopes, logs, sd)
        low = max(low, mean - _SDS_BELOW * sd)
        narrowest = sd * _narrowest_share(rows, np.abs(logs - mean))
        width = min(_WIDTH * sd, _WIDTH_IN_NARROWEST * narrowest)
        width = min(width, _WIDTH_AT_TOP * _top_excess(rows, logs))
        width = max(width, (high - low) / (_STEP * _MOST_COMPONENTS), _LEAST_WIDTH)
        stage = max(1, round(width**-2))
        step = _STEP / math.sqrt(stage)
        margin = _STEPS_BEYOND * step
        log_means = np.arange(low - step, high + margin + step / 2, step)

        scales = np.exp(log_means) / stage
        position = (log_means - mean) / sd
        features = np.array([position, np.hypot(1, position)])
        start = _first_curve(log_means, logs, weights)
        threshold = math.inf
        if tail_share:
            threshold = math.exp(weighted_quantile(logs, weights, 1 - tail_share))
            start = np.append(start, math.log(_FIRST_XI))
        grid = Grid(stage, scales, threshold, features)
        return cls(grid, start, xi_prior if tail_share else None)

    @cached_property
    def roughness(self) -> Floats:
        """The sum of squares of the log weights' third differences. A lognormal has none."""
        differences = np.diff(np.eye(self.grid.size, self.start.size), n=3, axis=0)
        return differences.T @ differences

    def xi(self, vectors: Floats) -> Floats:
        """Of one vector or several. It means nothing if there is no tail."""
        return np.exp(np.clip(vectors[..., -1], *np.log(_XI_RANGE)))

    def for_rows(self, vector: Floats, tilts: Floats) -> RowMixtures:
        return RowMixtures(self.grid, vector[: self.grid.size], tilts, float(self.xi(vector)))

    def prior_cost(self, vector: Floats) -> tuple[float, Floats, Floats]:
        gradient = np.zeros(vector.size)
        curvatures = np.zeros(vector.size)
        if not self.grid.has_tail:
            return 0.0, gradient, curvatures
        # A density in xi has the factor xi in log xi. It puts the mode near the posterior mean.
        cost = -float(vector[-1])
        gradient[-1] = -1.0
        curvatures[-1] = 1.0  # which is what the other terms then have at the mode, at the least
        if self.xi_prior is not None:
            xi = float(self.xi(vector))
            cost -= self.xi_prior.log_density(xi)
            gradient[-1] -= xi * self.xi_prior.slope(xi)
            curvatures[-1] = max((xi / self.xi_prior.scale) ** 2, 1.0)
        return cost, gradient, curvatures


def _reach(rows: Rows, slopes: Floats, logs: Floats, sd: float) -> tuple[float, float]:
    """The logarithms of the least and the greatest Z that matter, seen or hidden."""
    residuals = rows.residuals(rows.log_scales(slopes))
    lowest = logs.argmin()
    low = logs[lowest]
    if residuals.lower[lowest] > 0 or residuals.left[lowest] == 0:
        low -= _SDS_HIDDEN * sd
    highest = logs.argmax()
    high = logs[highest]
    if residuals.upper[highest] < math.inf or residuals.right[highest] == math.inf:
        high += _SDS_HIDDEN * sd
    return low, high


def _first_curve(log_means: Floats, logs: Floats, weights: Floats) -> Floats:
    """From a histogram on the grid. Each bin is spread over the rest, so that none is empty."""
    edges = (log_means[1:] + log_means[:-1]) / 2
    counts = np.bincount(np.searchsorted(edges, logs), weights, log_means.size)
    bins = np.arange(log_means.size)
    return np.log(_SPILL ** np.abs(bins[:, None] - bins) @ counts / counts.sum())


def _top_excess(rows: Rows, logs: Floats) -> float:
    """The mean log excess of the largest residuals. inf if they are few, or a bound hides it."""
    weights = rows.counts[rows.continuous]
    edge = weighted_quantile(logs, weights, 1 - _TOP_SHARE)
    is_top = logs > edge
    is_open = (rows.data.right == np.inf) | (rows.data.upper < np.inf)
    if np.count_nonzero(is_top) < _LEAST_IN_TOP or is_open[rows.continuous][logs >= edge].any():
        return math.inf
    return float(np.average(logs[is_top], weights=weights[is_top]) - edge)


def _narrowest_share(rows: Rows, deviations: Floats) -> float:
    """How the spread of the least spread rows compares with that of all, by least squares."""
    weights = rows.counts[rows.continuous]
    columns = rows.basis.columns[rows.continuous]
    if not (usual := np.average(deviations, weights=weights)) or not columns.size:
        return 1.0
    slopes = (weights * deviations) @ columns / weights.sum()
    noise = slopes.size * np.average((deviations - usual) ** 2, weights=weights) / weights.sum()
    signal_share = max(1 - noise / max(slopes @ slopes, noise), 0.0) if noise else 0.0
    fitted = 1 + signal_share * (columns @ slopes) / usual
    return max(weighted_quantile(fitted, weights, level=0.05), 0.1)


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    """The least value with this share of the weight at or below it."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, level * cumulative[-1])]])
