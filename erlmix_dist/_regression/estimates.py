"""Between a point of the likelihood and the coefficients that users read."""

from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._regression.likelihood import Likelihood
from erlmix_dist._regression.prediction import Predictor
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.shape import Shape
from erlmix_dist._support.types import Floats


@dataclass(frozen=True, eq=False)
class Estimates(Likelihood):
    """The intercept is what gives Z a median of 1, among the values that some row could show."""

    shape: Shape

    def _seen_range(self, point: Floats) -> Floats:
        rows = self.rows
        shrink = np.exp(-self.log_scales(point)[rows.scaled])
        lower, upper = rows.data.lower[rows.scaled], rows.data.upper[rows.scaled]
        return np.array([(lower * shrink).min(), (upper * shrink).max()])

    def read(self, points: Floats, near: Floats) -> tuple[Floats, LossModel]:
        """The coefficients and Z at each of these points, which are around the one `near`."""
        slopes, vectors, odds = self.split(points)
        shapes, basis = LossModel.stack(list(map(self.shape.model, vectors))), self.rows.basis
        above = np.exp(shapes.log_between(self._seen_range(near), np.inf)).mean(axis=1)[:, None]
        medians = shapes.quantile(1 - above, above)
        logs = normalise(np.hstack([odds, np.zeros((len(points), 1))]))
        shapes = shapes.rescaled(1 / medians[:, 0])
        coefficients = slopes @ basis.to_coefficients.T + np.log(medians) * basis.constant
        return coefficients, shapes.with_masses(self.rows.places, logs[:, :-1], logs[:, -1:])

    def spread(self, point: Floats) -> float:
        """About the standard deviation of log Z, or of its narrowest component that matters."""
        model = self.shape.model(self.split(point)[1])
        top, bottom = np.exp(model.log_between(self._seen_range(point), np.inf)[0])
        above = bottom + (top - bottom) * np.array([0.84, 0.16])
        overall = np.ptp(np.log(model.quantile(1 - above, above))) / 2
        return float(min(overall, self.shape.stages.max() ** -0.5))

    def coefficient_covariance(self, point: Floats) -> Floats:
        """By the delta method, which only the intercept needs."""
        covariance, steps = self.covariance(point, self.spread(point)), 1e-5 * np.eye(point.size)
        up, down = np.split(self.read(point + np.vstack([steps, -steps]), point)[0], 2)
        jacobian = (up - down).T / 2e-5
        return jacobian @ covariance @ jacobian.T


def resumed(predictor: Predictor, log_scales: Floats, rows: Rows) -> tuple[Estimates, Floats]:
    """The likelihood of these rows under a fit's kind of shape, and the fit's own point in it.

    The rows' design must be able to give these log scales.
    """
    weights, shapes = rows.counts * rows.scaled, predictor.shapes
    weights, wanted = weights / weights.sum(), log_scales - rows.offset
    model = replace(shapes, masses=None).rescaled(float(np.exp(weights @ wanted)))
    estimates = Estimates(rows, Shape.of(model, predictor.origin.xi_prior))
    odds = () if shapes.masses is None else (shapes.masses.log_probabilities - shapes.log_rest)[0]
    return estimates, np.r_[(weights * wanted) @ rows.basis.columns, estimates.shape.start, odds]
