"""The penalised log-likelihood of a regression: its maximum, and the uncertainty there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from erlmix_dist._regression.likelihood import Expansion, Likelihood
from erlmix_dist._regression.penalties import Quadratic, Ridges, log_prior_scale, precision_of
from erlmix_dist._support.types import Floats

# Weak priors keep each parameter that the data say nothing about near its start.
SLOPE_SD = 2.5  # of the effect of one standard deviation of a covariate
_SHARED_SD = 10.0

_SHORTENINGS = 6
_ROUNDS = 12
_LIFT = 1e9  # added to the cost, so that the search's relative tolerance is an absolute one
_WORST_COST = 1e6
# In log-likelihood. With many rows, the last of it is a creep among shapes that price alike.
_TOLERANCE_PER_ROW = 3e-6
_TOLERANCES = (0.01, 1.0)
# Noise can leave the observed curvature near 0 in some direction. It is held to at least this share
# of what the scores show.
_LEAST_CURVATURE = 0.2


class Maximum(NamedTuple):
    """Where a search ended."""

    at: Expansion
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

    def _penalised(self, point: Floats, loglik: float, score: Floats) -> tuple[float, Floats]:
        value, gradient, _ = self._fixed_penalty(point)
        pull = self.ridge_precision @ point
        value += float(point @ (pull / 2 - self.jolt))
        return value - loglik, gradient + pull - self.jolt - score

    def cost(self, point: Floats) -> tuple[float, Floats]:
        """The penalties less the log-likelihood, and its gradient."""
        return self._penalised(point, *self.likelihood.loglik(point))

    def cost_at(self, at: Expansion) -> tuple[float, Floats]:
        """The same, with no pass over the rows."""
        return self._penalised(at.point, at.loglik, at.gradient)

    def curvature(self, at: Expansion) -> Floats:
        """Of the cost, roughly. It is always positive definite."""
        return at.information + self.penalty_curvature(at.point)

    def quadratic(self, at: Expansion) -> Quadratic:
        """The approximation from which the ridges are tuned."""
        information = self.curvature(at) - self.ridge_precision
        slope = self.ridge_precision @ at.point - self.cost_at(at)[1]
        return Quadratic(information, information @ at.point + slope)

    def log_evidence(self, at: Expansion) -> float:
        """Laplace's log marginal likelihood, up to a constant, as if this were the maximum."""
        _, log_determinant = np.linalg.slogdet(self.curvature(at))
        return (log_prior_scale(self.ridges) - log_determinant) / 2 - self.cost_at(at)[0]

    def effective_parameters(self, at: Expansion, directions: Floats | None = None) -> Floats:
        """For each parameter or direction, the share that the data decide, not the penalties."""
        penalties = self.penalty_curvature(at.point)
        curvature = self.curvature(at)
        if directions is not None:
            penalties = directions.T @ penalties @ directions
            curvature = directions.T @ curvature @ directions
        return 1 - np.diag(np.linalg.solve(curvature, penalties))

    def covariances(self, at: Expansion, scale_step: float) -> tuple[Floats, Floats]:
        """The inverse curvature, and the sandwich estimate, which holds if the model is wrong."""
        penalties = self.penalty_curvature(at.point)
        information = self.likelihood.observed_information(at, scale_step)
        if self.likelihood.rows.design.pooled and np.isfinite(information).all():
            scale = slice(self.likelihood.rows.basis.size)
            information[scale, scale] = _at_most_typical(information[scale, scale])
        observed = information + penalties
        if not np.isfinite(observed).all():
            observed = self.curvature(at)
        ratios, axes = eigh(observed, at.outer + penalties)
        ratios = np.maximum(ratios, _LEAST_CURVATURE)
        return (axes / ratios) @ axes.T, (axes / ratios**2) @ axes.T

    def scoring_step(self, at: Expansion) -> Expansion:
        """One step of Newton's method with that curvature, shortened until it gains."""
        value, gradient = self.cost_at(at)
        step = -np.linalg.solve(self.curvature(at), gradient)
        for _ in range(_SHORTENINGS):
            moved = self.likelihood.expansion(at.point + step)
            if self.cost_at(moved)[0] <= value:
                return moved
            step /= 3
        return at

    def maximum(self, at: Expansion, directions: Floats | None = None) -> Maximum:
        """By quasi-Newton steps, in coordinates that make the curvature about the identity.

        SciPy's L-BFGS takes the steps. The rounds around it only renew those coordinates. With
        `directions`, the search only moves along those columns.
        """
        rows = self.likelihood.rows.counts.sum()
        tolerance = float(np.clip(_TOLERANCE_PER_ROW * rows, *_TOLERANCES))
        if directions is None:
            directions = np.eye(at.point.size)
        options = {
            "maxiter": 40,
            "maxcor": 30,
            "gtol": tolerance**0.5 / 2,
            "ftol": tolerance / 4 / _LIFT,
        }
        for _ in range(_ROUNDS):
            value, gradient = self.cost_at(at)
            axes = directions @ inverse_root(directions.T @ self.curvature(at) @ directions)
            if np.sum((gradient @ axes) ** 2) < 2 * tolerance:
                return Maximum(at, converged=True)
            search = _Search(self, at.point, axes, value, gradient)
            minimize(search, np.zeros(axes.shape[1]), method="L-BFGS-B", jac=True, options=options)
            at = self.likelihood.expansion(search.best[2])
            # The bend at the threshold can leave a slope at the very top, where steps gain nothing.
            if value - search.best[0] < 2 * tolerance:
                return Maximum(at, converged=True)
        return Maximum(at, converged=False)


def _at_most_typical(information: Floats) -> Floats:
    """With no direction above the median one. On the basis, every direction should be alike.

    Two losses that happen to lie where the density bends would otherwise count as four or five.
    """
    sizes, axes = np.linalg.eigh(information)
    return (axes * np.minimum(sizes, np.median(sizes))) @ axes.T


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
