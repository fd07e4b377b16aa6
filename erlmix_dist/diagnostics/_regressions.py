"""Regressions compared: with each other, and with the usual curves under the same formula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from erlmix_dist._data.observations import COLUMNS, Observations
from erlmix_dist._model.foreign import Foreign, SciPyDensity
from erlmix_dist._regression.coarse import coarsened
from erlmix_dist._regression.fitting import extended, solve, solve_scale
from erlmix_dist._regression.result import (
    Regression,
    options_of,
    predictor_of,
    refitted,
    rows_of,
)
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.terms import Terms
from erlmix_dist._support.types import Floats
from erlmix_dist.diagnostics._curves import Curve
from erlmix_dist.diagnostics._scores import Fitted

_STEP = 1e-5
_NEGLIGIBLE = 1e-6
# In log marginal likelihood. To test effects that chance had picked would reject too often.
_CLEAR_EVIDENCE = 5.0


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


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom, and its chi-squared p-value."""

    statistic: float
    df: int
    p_value: float


def _spans(rows: Rows, columns: Floats) -> bool:
    """Whether the rows' design can give each of these columns, up to a constant."""
    missed = (columns - rows.basis.columns @ (rows.projection @ columns))[rows.continuous]
    return bool(np.ptp(missed, axis=0).max(initial=0.0) < _NEGLIGIBLE)


def likelihood_ratio(first: Regression, second: Regression) -> LikelihoodRatio:
    """Test whether the larger of two nested formulas fits better than chance explains.

    Both are given the larger one's grid, threshold and penalties, so that the statistic measures
    the formula alone. It can therefore differ from what their own `loglik` suggest. If the terms
    clearly change the shape or the point masses, those effects are tested too, and count in `df`.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> rng = np.random.default_rng(0)
    >>> rows = {"year": rng.integers(10, size=500)}
    >>> losses = 1.1 ** rows["year"] * rng.gamma(4, 250, 500)
    >>> fits = [em.fit_regression(losses, rows, formula) for formula in ("1", "year")]
    >>> likelihood_ratio(*fits).p_value < 0.001
    True
    """
    if not (isinstance(first, Regression) and isinstance(second, Regression)):
        raise TypeError('likelihood_ratio takes two regressions. The formula "1" has no covariate.')
    small, large = sorted((first, second), key=lambda one: len(predictor_of(one).design.names))
    few, many = (rows_of(one, "likelihood_ratio") for one in (small, large))
    if not all(np.array_equal(getattr(few.data, c), getattr(many.data, c)) for c in COLUMNS):
        raise ValueError("The regressions are of different rows, so they cannot be tested.")
    added_terms = many.basis.size - few.basis.size
    if not (added_terms and _spans(many, np.c_[few.basis.columns, few.offset - many.offset])):
        raise ValueError(
            f"The formula {small.formula!r} is not nested in {large.formula!r}: the larger must "
            "have all its terms and more. Use diagnostics.compare."
        )
    full = solve(many, options_of(large, many)._replace(evidence_needed=_CLEAR_EVIDENCE))
    objective = full.objective
    likelihood = full.likelihood
    _, vector, log_odds = likelihood.split(full.point)
    slopes = many.projection @ (predictor_of(small).log_scales(few) - many.offset)
    allowed = [many.projection @ few.basis.columns] * likelihood.channels
    directions = block_diag(*allowed, np.eye(vector.size + log_odds.size))
    start = likelihood.expansion(likelihood.joined(slopes, vector, log_odds))
    null = objective.maximum(start, directions).at
    loss = objective.cost_at(null)[0] - objective.cost_at(full.at)[0]
    statistic = 2 * max(float(loss), 0.0)
    freedom = full.parameters - objective.effective_parameters(full.at, directions).sum()
    df = max(round(freedom), added_terms)
    return LikelihoodRatio(statistic, df, float(stats.chi2.sf(statistic, df)))
