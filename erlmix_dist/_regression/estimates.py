"""From points of the likelihood to the coefficients that users read, and their errors."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from erlmix_dist._model.logs import normalise
from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.mean_logs import MeanLogs
from erlmix_dist._regression.predictor import Predictor, Spread
from erlmix_dist._regression.shape import Shape
from erlmix_dist._results.procedures import FIT_REGRESSION
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support.types import Floats

_NO_ORIGIN = Provenance(FIT_REGRESSION, {}, horizon=math.inf, open_ended=False)
_STEP = 1e-5  # of the differences in the delta method
_STEPS_IN_A_WIDTH = 8  # of a component, for the differences in the log scale


def shape_of(solution: Solution) -> Shape:
    """Its Erlang shape. Only the usual curves have another kind."""
    return cast(Shape, solution.likelihood.shape)


def _by_scale_alone(solution: Solution, points: Floats, origin: Provenance) -> Predictor:
    """With coefficients that do not yet allow for the tilts.

    The intercept is what gives Z a median of 1, among the values that some row could show.
    """
    likelihood = solution.likelihood
    rows = likelihood.rows
    shape = shape_of(solution)
    slopes, vectors, log_odds = likelihood.split(points)
    log_weights = vectors[:, : shape.grid.size]
    shapes = shape.grid.models(log_weights, shape.xi(vectors))
    seen = rows.seen_range(solution.scale_slopes)
    above = np.exp(shapes.log_between(seen, np.inf)).mean(axis=1, keepdims=True)
    medians = shapes.quantile(1 - above, above)[:, 0]
    log_masses = normalise(np.column_stack([log_odds, np.zeros(len(log_odds))]))
    shapes = shapes.rescaled(1 / medians)
    shapes = shapes.with_masses(rows.mass_amounts, log_masses[:, :-1], log_masses[:, -1:])

    by_term = rows.basis.to_coefficients @ slopes.transpose(0, 2, 1)
    scale, tilts, on_masses = np.split(by_term, [1, 1 + likelihood.tilts], axis=2)
    intercepts = np.outer(np.log(medians), rows.basis.constant)
    coefficients = scale[..., 0] + intercepts
    spread = Spread(shape.grid, log_weights, tilts, -intercepts) if likelihood.tilts else None
    mass_effects = on_masses @ rows.mass_features if likelihood.masses_vary else None
    level_sds = [ridge.strength**-0.5 for ridge in solution.level_ridges.values()]
    return Predictor(
        rows.design,
        coefficients,
        shapes,
        rows.window,
        origin,
        spread,
        mass_effects,
        level_sds=np.array([level_sds]) if level_sds else None,
    )


def predictor_at(
    solution: Solution, points: Floats | None = None, origin: Provenance = _NO_ORIGIN
) -> Predictor:
    """With a draw for each of these points, or else for the solution's own."""
    points = solution.point[None] if points is None else points
    predictor = _by_scale_alone(solution, points, origin)
    if (spread := predictor.spread) is None:
        return predictor
    mean_logs = MeanLogs(solution, shape_of(solution))
    added = np.array([mean_logs.added_by_tilts(point) for point in points])
    spread = spread._replace(shifts=spread.shifts - added)
    return replace(predictor, coefficients=predictor.coefficients + added, spread=spread)


def errors_of(solution: Solution) -> tuple[Floats, Floats | None]:
    """The coefficients' covariance, and the standard errors of any effects on the point masses.

    Each variance is the larger of the model's own and the sandwich estimate. The first fails where
    the model does, and the second where a level has few rows.
    """
    point = solution.point
    scale_step = shape_of(solution).grid.stage ** -0.5 / _STEPS_IN_A_WIDTH
    model_based, sandwich = solution.objective.covariances(solution.at, scale_step)
    steps = _STEP * np.eye(point.size)
    moved = _by_scale_alone(solution, point + np.vstack([steps, -steps]), _NO_ORIGIN)

    def slopes_of(values: Floats) -> Floats:
        up, down = np.split(values.reshape(2 * point.size, -1), 2)
        return (up - down) / (2 * _STEP)

    def errors(slopes: Floats) -> Floats:
        variances = [np.sum(slopes * (each @ slopes), axis=0) for each in (model_based, sandwich)]
        return np.sqrt(np.max(variances, axis=0))

    slopes = slopes_of(moved.coefficients)
    if solution.likelihood.tilts:
        slopes += MeanLogs(solution, shape_of(solution)).derivatives(point).T
    covariance = slopes.T @ model_based @ slopes
    widening = errors(slopes) / np.sqrt(np.diag(covariance))
    covariance *= np.outer(widening, widening)
    if moved.mass_effects is None:
        return covariance, None
    return covariance, errors(slopes_of(moved.mass_effects)).reshape(moved.mass_effects.shape[1:])
