"""The priors that users give for a regression's terms and for its xi."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from erlmix_dist._regression.estimates import shape_of
from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.mean_logs import MeanLogs
from erlmix_dist._regression.result import Regression
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import UndefinedWarning, warn
from erlmix_dist.bayes._distributions.callback import Callback
from erlmix_dist.bayes._distributions.ops import Tensor, as_float
from erlmix_dist.bayes._workflow.model import XI_SD

Quantity = Callable[[Floats], tuple[float, Floats]]  # its value at a point, and its gradient

_NEGLIGIBLE = 1e-9
_TRIAL_DRAWS = 200  # from a prior, to find roughly where it lies


class RegressionPriors:
    """They are added to the fit's own penalties, but one on xi takes the place of the fit's."""

    def __init__(self, solution: Solution, priors: Mapping[str, Any]) -> None:
        self._solution = solution
        self._priors = priors
        rows = solution.likelihood.rows
        mean_logs = MeanLogs(solution, shape_of(solution))
        self._quantities: dict[str, Quantity] = {
            rows.design.names[term]: partial(_effect, mean_logs, int(term))
            for term in np.flatnonzero(np.abs(rows.basis.constant) < _NEGLIGIBLE)
        }
        if shape_of(solution).grid.has_tail:
            self._quantities["xi"] = partial(_xi, solution)
        if unknown := priors.keys() - self._quantities.keys():
            raise ValueError(
                f"This regression takes no prior on {sorted(unknown)}. It takes one on "
                f"{list(self._quantities)}."
            )

    def log_density(self, point: Tensor) -> Tensor:
        def value_of(name: str) -> Tensor:
            return Callback(self._quantities[name])(point)[0]

        total = as_float(0.0)
        for name, prior in self._priors.items():
            total += pm.logp(prior, value_of(name))
        fitted_prior = shape_of(self._solution).xi_prior
        if fitted_prior is not None and "xi" in self._priors:
            total -= fitted_prior.log_density(value_of("xi"))
        if fitted_prior is None and "xi" in self._quantities.keys() - self._priors.keys():
            total += pm.logp(pm.Normal.dist(0.0, XI_SD), value_of("xi"))
        return total

    def approximation(self) -> tuple[Floats, Floats]:
        """The posterior's rough centre and curvature, with each prior taken to be normal."""
        solution = self._solution
        curvature = solution.objective.curvature(solution.at)
        pull = np.zeros(solution.point.size)
        for name, prior in self._priors.items():
            try:
                draws = pm.draw(prior, _TRIAL_DRAWS, random_seed=0, mode="FAST_COMPILE")
            except NotImplementedError:  # an improper prior
                continue
            precision = stats.iqr(draws, scale="normal") ** -2
            value, gradient = self._quantities[name](solution.point)
            curvature = curvature + precision * np.outer(gradient, gradient)
            pull += precision * (np.median(draws) - value) * gradient
        return solution.point + np.linalg.solve(curvature, pull), curvature

    def warn_of_unidentified(self, regression: Regression) -> None:
        """If a term has neither data nor a prior to go on."""
        table = regression.coefficients
        terms = table.index[np.isinf(table.se)].difference([*self._priors, "Intercept"])
        if len(terms):
            warn(
                f"The data cannot identify {', '.join(terms)}, so their draws show the penalties "
                "and not the data. Give them priors of your own.",
                UndefinedWarning,
            )


def _effect(mean_logs: MeanLogs, term: int, point: Floats) -> tuple[float, Floats]:
    """A term's effect on the mean of the log loss."""
    likelihood = mean_logs.solution.likelihood
    gradient = np.zeros(point.size)
    likelihood.split(gradient).slopes[0] = likelihood.rows.basis.to_coefficients[term]
    value = float(gradient @ point)
    if likelihood.tilts:
        with np.errstate(all="ignore"):
            value += mean_logs.added_by_tilts(point)[term]
            gradient += mean_logs.derivatives(point)[term]
    return value, gradient


def _xi(solution: Solution, point: Floats) -> tuple[float, Floats]:
    shape = shape_of(solution)
    split = solution.likelihood.split
    vector = split(point).vector
    gradient = np.zeros(point.size)
    split(gradient).vector[-1] = shape.xi(vector)
    return float(shape.xi(vector)), gradient
