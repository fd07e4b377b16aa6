"""The regression's likelihood, its maximum and its curvature.

A point is the coefficients of the basis, the shape's vector, and the log odds of each point mass
against all other losses.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from erlmix_dist._model.logs import log
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.shape import AnyShape, Terms
from erlmix_dist._support.types import Flags, Floats, Ints

_BLOCK = 16_384
_LIFT = 1e9  # added to the cost, so that the search's relative tolerance is an absolute one


class Maximum(NamedTuple):
    """Where a search ended."""

    point: Floats
    converged: bool


def held_masses(rows: Rows, block: Ints) -> tuple[Flags, Flags]:
    """Which point masses lie in each row's interval, and which in its window."""
    places, data = rows.places, rows.data
    left, right, lower, upper = (end[block, None] for end in (*rows.ends, data.lower, data.upper))
    return (places <= right) & ((places > left) | (places == right)), (lower <= places) & (
        places <= upper
    )


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of these rows, for one kind of shape."""

    rows: Rows
    shape: AnyShape

    def split(self, point: Floats) -> list[Floats]:
        """Its three parts."""
        slopes = self.rows.basis.columns.shape[1]
        return np.split(point, [slopes, slopes + self.shape.start.size], axis=-1)

    def start(self, slopes: Floats) -> Floats:
        """With the shape's own start, and each point mass's share of the rows."""
        rows = self.rows
        on = np.searchsorted(rows.places, rows.ends[0][~rows.scaled])
        counts = np.bincount(on, rows.counts[~rows.scaled], rows.places.size + 1)[
            : rows.places.size
        ]
        return np.r_[
            slopes, self.shape.start, np.log((counts + 0.01) / (rows.counts @ rows.scaled))
        ]

    def log_scales(self, point: Floats) -> Floats:
        return self.rows.basis.columns @ self.split(point)[0] + self.rows.offset

    def _masses(self, vector: Floats, low: Floats, high: Floats) -> Terms:
        """Of windows. Those with no bound share one evaluation, which may be all."""
        bounded = (low > 0) | (high < np.inf)
        found = self.shape.terms(vector, np.r_[0.0, low[bounded]], np.r_[np.inf, high[bounded]])
        which = np.cumsum(bounded) * bounded if bounded.any() else slice(None)
        return Terms(*(field[which] for field in found))

    def _block(self, point: Floats, block: Ints, log_scales: Floats) -> Terms:
        """The log-likelihood of one loss in each of these rows. `in_vector` has the odds too."""
        rows, (_, vector, odds), shrink = self.rows, self.split(point), np.exp(-log_scales)
        left, right, data = rows.ends[0][block], rows.ends[1][block], rows.data
        seen = self.shape.terms(vector, left * shrink, right * shrink)
        seen.values[:] -= log_scales * (left == right)
        seen.in_log_scale[:] -= left == right
        window = self._masses(vector, data.lower[block] * shrink, data.upper[block] * shrink)
        if not odds.size:
            return Terms(*(a - b for a, b in zip(seen, window, strict=True)))
        whole = self._masses(vector, rows.window[0] * shrink, rows.window[1] * shrink)
        seen.values[(left == right) & np.isin(left, rows.places)] = -np.inf
        sides = []
        for part, held in zip((seen, window), held_masses(rows, block), strict=True):
            weights, continuous = held * np.exp(odds), part.values - whole.values
            value = np.logaddexp(continuous, log(weights.sum(axis=1)))
            share = np.exp(continuous - value)
            in_vector = share[:, None] * (part.in_vector - whole.in_vector)
            in_odds = weights * np.exp(-np.maximum(value, -600))[:, None]
            in_log_scale = share * (part.in_log_scale - whole.in_log_scale)
            sides.append(Terms(value, in_log_scale, np.hstack([in_vector, in_odds])))
        return Terms(*(a - b for a, b in zip(*sides, strict=True)))

    def _each(
        self, point: Floats, shift: float = 0.0, counts: Floats | None = None
    ) -> Iterator[tuple[Ints, Floats, Terms]]:
        counts, log_scales = self.rows.counts if counts is None else counts, self.log_scales(point)
        used = np.flatnonzero(counts)
        for block in np.array_split(used, 1 + used.size // _BLOCK):
            with np.errstate(all="ignore"):
                terms = self._block(point, block, log_scales[block] + shift)
            yield block, counts[block], terms

    def loglik(self, point: Floats, counts: Floats | None = None) -> float:
        """Without the penalties, for the rows' own counts or for others."""
        return float(sum(own @ terms.values for _, own, terms in self._each(point, counts=counts)))

    def _penalty(self, point: Floats) -> tuple[float, Floats, Floats]:
        slopes, vector, odds = self.split(point)
        value, gradient, curvatures = self.shape.penalty(vector)
        return (
            value,
            np.r_[0 * slopes, gradient, 0 * odds],
            np.r_[0 * slopes, curvatures, 0 * odds + 0.01],
        )

    def cost(self, point: Floats) -> tuple[float, Floats]:
        """The penalties less the log-likelihood, and its gradient."""
        columns = self.rows.basis.columns
        with np.errstate(all="ignore"):
            value, gradient, _ = self._penalty(point)
            in_log_scale = np.zeros(len(columns))
            for block, counts, terms in self._each(point):
                value -= float(counts @ terms.values)
                in_log_scale[block] = counts * terms.in_log_scale
                gradient[columns.shape[1] :] -= counts @ terms.in_vector
            gradient[: columns.shape[1]] -= in_log_scale @ columns
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (np.inf, 0 * point)

    def outer_information(self, point: Floats, pooled: float = 0.0) -> Floats:
        """The sum of the scores' outer products. A share of the slopes' part may be `pooled` over
        the rows, because the scores of a level with very few rows vanish at the maximum."""
        columns, total, mean = self.rows.basis.columns, np.diag(self._penalty(point)[2]), 0.0
        for block, counts, terms in self._each(point):
            scores = np.hstack([columns[block] * terms.in_log_scale[:, None], terms.in_vector])
            total += scores.T @ (scores * counts[:, None])
            mean += float(counts @ terms.in_log_scale**2)
        slopes = np.arange(columns.shape[1])
        total[slopes, slopes] += pooled * mean
        return total

    def covariance(self, point: Floats, spread: float) -> Floats:
        """The inverse information. The slopes' own part is the observed curvature, over a step that
        is a share of Z's `spread` in the logarithm, to smooth over the bend at the threshold."""
        columns, information, step = (
            self.rows.basis.columns,
            self.outer_information(point),
            spread / 8,
        )
        observed = np.zeros((columns.shape[1],) * 2)
        for (block, counts, below), (*_, above) in zip(
            self._each(point, -step), self._each(point, step), strict=True
        ):
            bends = counts * (below.in_log_scale - above.in_log_scale) / (2 * step)
            observed += columns[block].T @ (columns[block] * bends[:, None])
        information[: len(observed), : len(observed)] = observed
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
            information = self.outer_information(point, pooled=1e-3)
        return np.asarray(np.linalg.inv(information), np.float64)

    def maximum(self, point: Floats, tolerance: float | None = None) -> Maximum:
        """By quasi-Newton steps, in coordinates that make the information about the identity.

        `tolerance` is in log-likelihood. With many rows, the last of that is a slow creep among
        shapes that no price could tell apart, so the default grows.
        """
        tolerance = tolerance or float(np.clip(3e-6 * self.rows.counts.sum(), 0.01, 1.0))
        value, gradient = self.cost(point)
        if value == np.inf:
            raise ValueError("em.fit_regression found no start that gives every row a likelihood.")
        damping = np.diag(4.0 * (np.arange(point.size) >= self.rows.basis.columns.shape[1]))
        for _ in range(12):
            sizes, axes = np.linalg.eigh(self.outer_information(point, pooled=0.02) + damping)
            root = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]))
            if np.sum((gradient @ root) ** 2) < 2 * tolerance:
                return Maximum(point, True)
            search = _Search(self, point, root, value, gradient)
            options = {"maxiter": 40, "maxcor": 30, "gtol": 0.01, "ftol": tolerance / 4 / _LIFT}
            minimize(search, 0 * point, method="L-BFGS-B", jac=True, options=options)
            gain, (value, gradient, point) = value - search.best[0], search.best
            # The bend at the threshold can leave a slope at the very top, where steps gain nothing.
            if gain < 2 * tolerance:
                return Maximum(point, True)
        return Maximum(point, False)


class _Search:
    """The cost by steps from an origin, and the best point so far."""

    def __init__(
        self, likelihood: Likelihood, origin: Floats, root: Floats, value: float, gradient: Floats
    ) -> None:
        self._likelihood, self._root = likelihood, root
        self._first = self.best = (value, gradient, origin)

    def __call__(self, step: Floats) -> tuple[float, Floats]:
        level, gradient, origin = self._first
        value, point = level, origin + self._root @ step
        if step.any():
            value, gradient = self._likelihood.cost(point)
        if value < self.best[0]:
            self.best = (value, gradient, point)
        return _LIFT + min(value - level, 1e6), gradient @ self._root
