"""The penalised log-likelihood of a regression: its maximum, and the uncertainty there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from erlmix_dist._regression.likelihood import Likelihood
from erlmix_dist._regression.penalties import Quadratic, Ridges, precision_of
from erlmix_dist._support.types import Floats

# Weak priors keep each parameter that the data say nothing about near its start.
SLOPE_SD = 2.5  # of the effect of one standard deviation of a covariate
_SHARED_SD = 10.0

_POOLED = 0.02  # see Likelihood.outer_information
_DAMPING = 0.25  # shortens the steps in parameters that hardly any row informs
_ROUNDS = 12
_LIFT = 1e9  # added to the cost, so that the search's relative tolerance is an absolute one
_WORST_COST = 1e6
# In log-likelihood. With many rows, the last of it is a creep among shapes that price alike.
_TOLERANCE_PER_ROW = 3e-6
_TOLERANCES = (0.005, 1.0)
# Noise can leave the observed curvature near 0 in some direction. It is held to at least this share
# of what the scores show.
_LEAST_CURVATURE = 0.2


class Maximum(NamedTuple):
    """Where a search ended."""

    point: Floats
    cost: float
    converged: bool


@dataclass(frozen=True, eq=False)
class Objective:
    """A likelihood with its penalties. A bootstrap moves their centres by `jolt`, a slope."""

    likelihood: Likelihood
    ridges: Ridges
    jolt: Floats | float = 0.0

    @cached_property
    def weak_prior(self) -> tuple[Floats, Floats]:
        """Each parameter's centre and precision."""
        likelihood = self.likelihood
        no_slopes = np.zeros(likelihood.rows.basis.size)
        centres = likelihood.joined(no_slopes, likelihood.shape.start, likelihood.rows.log_odds)
        sds = np.full(centres.size, _SHARED_SD)
        sds[: likelihood.slope_count] = np.inf  # the other channels have ridges
        sds[: no_slopes.size] = SLOPE_SD
        return centres, sds**-2

    @cached_property
    def ridge_precision(self) -> Floats:
        return precision_of(self.ridges, self.likelihood.size)

    def _fixed_penalty(self, point: Floats) -> tuple[float, Floats, Floats]:
        """All but the ridges: its value, its gradient and its curvatures."""
        centres, precisions = self.weak_prior
        gradient = precisions * (point - centres)
        value = float(gradient @ (point - centres)) / 2
        curvatures = precisions.copy()
        split = self.likelihood.split
        cost, slopes, bends = self.likelihood.shape.prior_cost(split(point).vector)
        split(gradient).vector[:] += slopes
        split(curvatures).vector[:] += bends
        return value + cost, gradient, curvatures

    def penalty_curvature(self, point: Floats) -> Floats:
        return self.ridge_precision + np.diag(self._fixed_penalty(point)[2])

    def cost(self, point: Floats) -> tuple[float, Floats]:
        """The penalties less the log-likelihood, and its gradient."""
        loglik, score = self.likelihood.loglik(point)
        value, gradient, _ = self._fixed_penalty(point)
        pull = self.ridge_precision @ point
        value += float(point @ (pull / 2 - self.jolt))
        return value - loglik, gradient + pull - self.jolt - score

    def rough_curvature(self, point: Floats) -> Floats:
        """Of the cost. It is quick, and always positive definite."""
        information = self.likelihood.outer_information(point, pooled=_POOLED)
        return information + self.penalty_curvature(point)

    def quadratic(self, point: Floats) -> Quadratic:
        """The approximation around this point, from which the ridges are tuned."""
        information = self.rough_curvature(point) - self.ridge_precision
        slope = self.ridge_precision @ point - self.cost(point)[1]
        return Quadratic(information, information @ point + slope)

    def effective_parameters(self, point: Floats, directions: Floats | None = None) -> Floats:
        """For each parameter or direction, the share that the data decide, not the penalties."""
        penalties = self.penalty_curvature(point)
        curvature = self.rough_curvature(point)
        if directions is not None:
            penalties = directions.T @ penalties @ directions
            curvature = directions.T @ curvature @ directions
        return 1 - np.diag(np.linalg.solve(curvature, penalties))

    def covariances(self, point: Floats, scale_step: float) -> tuple[Floats, Floats]:
        """The inverse curvature, and the sandwich estimate, which holds if the model is wrong."""
        penalties = self.penalty_curvature(point)
        of_scores = self.likelihood.outer_information(point) + penalties
        observed = self.likelihood.observed_information(point, scale_step) + penalties
        if not np.isfinite(observed).all():
            observed = self.rough_curvature(point)
        ratios, axes = eigh(observed, of_scores)
        ratios = np.maximum(ratios, _LEAST_CURVATURE)
        return (axes / ratios) @ axes.T, (axes / ratios**2) @ axes.T

    def maximum(self, point: Floats, directions: Floats | None = None) -> Maximum:
        """By quasi-Newton steps, in coordinates that make the curvature about the identity.

        With `directions`, the search only moves along those columns.
        """
        rows = self.likelihood.rows.counts.sum()
        tolerance = float(np.clip(_TOLERANCE_PER_ROW * rows, *_TOLERANCES))
        value, gradient = self.cost(point)
        if value == np.inf:
            raise ValueError("em.fit_regression found no start that gives every row a likelihood.")
        if directions is None:
            directions = np.eye(point.size)
        damping = np.diag(_DAMPING * (np.arange(point.size) >= self.likelihood.rows.basis.size))
        options = {"maxiter": 40, "maxcor": 30, "gtol": 0.01, "ftol": tolerance / 4 / _LIFT}
        for _ in range(_ROUNDS):
            curvature = directions.T @ (self.rough_curvature(point) + damping) @ directions
            axes = directions @ inverse_root(curvature)
            if np.sum((gradient @ axes) ** 2) < 2 * tolerance:
                return Maximum(point, value, converged=True)
            search = _Search(self, point, axes, value, gradient)
            minimize(search, np.zeros(axes.shape[1]), method="L-BFGS-B", jac=True, options=options)
            gain = value - search.best[0]
            value, gradient, point = search.best
            # The bend at the threshold can leave a slope at the very top, where steps gain nothing.
            if gain < 2 * tolerance:
                return Maximum(point, value, converged=True)
        return Maximum(point, value, converged=False)


def inverse_root(curvature: Floats) -> Floats:
    """Axes along which this curvature is the identity."""
    sizes, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(sizes, np.finfo(float).eps * sizes[-1]))


class _Search:
    """The cost by steps from an origin, and the best point so far."""

    def __init__(
        self, objective: Objective, origin: Floats, axes: Floats, value: float, gradient: Floats
    ) -> None:
        self._objective = objective
        self._axes = axes
        self._first = (value, gradient, origin)
        self.best = self._first

    def __call__(self, step: Floats) -> tuple[float, Floats]:
        first_value, gradient, origin = self._first
        value = first_value
        point = origin + self._axes @ step
        if step.any():
            value, gradient = self._objective.cost(point)
        if value < self.best[0]:
            self.best = (value, gradient, point)
        return _LIFT + min(value - first_value, _WORST_COST), gradient @ self._axes
