"""A regression, and the usual curves under its formula, as `compare` scores them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._data.observations import Observations
from erlmix_dist._model.foreign import Foreign, SciPyDensity
from erlmix_dist._regression.coarse import coarsened
from erlmix_dist._regression.fitting import extended, solve_scale
from erlmix_dist._regression.result import (
    Regression,
    predictor_of,
    refitted,
    rows_of,
)
from erlmix_dist._regression.terms import Terms
from erlmix_dist._support.types import Floats
from erlmix_dist.diagnostics._curves import Curve
from erlmix_dist.diagnostics._scores import Fitted

_STEP = 1e-5


def of_predictor(regression: Regression, data: Observations | None = None) -> Fitted:
    """The regression as it is, or else fitted again to other counts of its rows."""
    rows = rows_of(regression, "diagnostics.compare")
    predictor = predictor_of(regression) if data is None else refitted(regression, data.counts)

    def score(held_out: Observations) -> float:
        return predictor.loglik(rows.recounted(held_out.counts))

    return Fitted(replace(predictor.shapes, masses=None), predictor.residuals(rows), score)


@dataclass(frozen=True, eq=False)
class _CurveShape:
    """A SciPy family as Z, with no tilts. `vector` is the logs of its shapes and its scale."""

    curve: Curve
    start: Floats
    vector: Floats
    roughness = None

    def for_rows(self, vector: Floats, tilts: Floats) -> _CurveShape:
        return replace(self, vector=vector)

    def prior_cost(self, vector: Floats) -> tuple[float, Floats, Floats]:
        return 0.0, np.zeros(vector.size), np.zeros(vector.size)

    def density(self, vector: Floats) -> SciPyDensity:
        *shapes, scale = np.exp(vector)
        return SciPyDensity(self.curve.family, arguments=(*shapes, 0.0, scale))

    def _values(self, vector: Floats, left: Floats, right: Floats) -> Floats:
        density = self.density(vector)
        is_exact = left == right
        values = np.empty(left.size)
        values[is_exact] = density.logpdf(left[is_exact])[0]
        values[~is_exact] = density.log_between(left[~is_exact], right[~is_exact])[0]
        return values

    def terms(self, left: Floats, right: Floats) -> Terms:
        values = self._values(self.vector, left, right)
        steps = _STEP * np.eye(self.vector.size)
        moved = np.array([self._values(self.vector + step, left, right) for step in steps])
        slopes = np.where(np.isfinite(moved - values), (moved - values) / _STEP, 0.0)
        return Terms(values, slopes[-1] + (left == right), slopes)

    def by_tilts(self, terms: Terms) -> Floats:
        return np.empty((0, terms.values.size))


def of_curve(curve: Curve, regression: Regression, data: Observations) -> Fitted:
    """The curve with the regression's formula, offset and point masses, fitted to these counts."""
    rows = rows_of(regression, "diagnostics.compare").recounted(data.counts)
    first = coarsened(rows.residuals(rows.log_scales(rows.rough_slopes)))
    *shapes, _, scale = curve.fit(first, np.empty(0)).density.arguments
    start = np.log([*shapes, scale])
    shape = _CurveShape(curve, start, start)
    solution = extended(solve_scale(rows, shape, rows.rough_slopes), spread=False)
    likelihood = solution.likelihood

    def score(held_out: Observations) -> float:
        counts = rows.recounted(held_out.counts).counts
        return replace(likelihood, counts=counts).loglik(solution.point)[0]

    model = Foreign(shape.density(likelihood.split(solution.point).vector))
    residuals = rows.residuals(rows.log_scales(solution.scale_slopes))
    return Fitted(model, residuals, score, round(solution.parameters))
