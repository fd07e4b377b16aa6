"""Regressions compared: with each other, and with the usual curves under the same formula."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from erlmix_dist._data.observations import COLUMNS, Observations
from erlmix_dist._model.foreign import Foreign, SciPyDensity
from erlmix_dist._regression.estimates import resumed
from erlmix_dist._regression.likelihood import Likelihood
from erlmix_dist._regression.result import (
    Regression,
    log_scales_of,
    loglik_under,
    predictor_of,
    rows_of,
)
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.shape import Terms
from erlmix_dist._support.types import Floats
from erlmix_dist.diagnostics._curves import Curve
from erlmix_dist.diagnostics._scores import Fitted
from erlmix_dist.em._fitters.regression import coarsened, maximised, predictor_at

_STEP = 1e-5
_RIDGE_SD = 10.0  # under truncation the best curve is often a limit that no parameters reach


def of_predictor(regression: Regression, data: Observations | None = None) -> Fitted:
    """The regression as it is, or else fitted again to other counts of its rows."""
    rows, predictor = rows_of(regression, "diagnostics.compare"), predictor_of(regression)
    if data is not None:
        again = rows.recounted(data.counts)
        estimates, found = maximised(again, predictor.origin.xi_prior)
        predictor = predictor_at(estimates, found.point)
    residuals = rows.residuals(rows.matrix @ predictor.coefficients[0] + rows.offset)
    shape = predictor.shapes.with_masses((), 0.0, 0.0)
    return Fitted(
        shape, residuals, lambda held: loglik_under(predictor, rows.recounted(held.counts))
    )


@dataclass(frozen=True, eq=False)
class _CurveShape:
    """A SciPy family as Z. The vector is the logarithms of its shapes and its scale."""

    curve: Curve
    start: Floats

    def density(self, vector: Floats) -> SciPyDensity:
        *shapes, scale = np.exp(vector)
        return SciPyDensity(self.curve.family, arguments=(*shapes, 0.0, scale))

    def _values(self, vector: Floats, left: Floats, right: Floats) -> Floats:
        density, exact, out = self.density(vector), left == right, np.empty(left.size)
        out[exact] = density.logpdf(left[exact])[0]
        out[~exact] = density.log_between(left[~exact], right[~exact])[0]
        return out

    def terms(self, vector: Floats, left: Floats, right: Floats) -> Terms:
        values, steps = self._values(vector, left, right), _STEP * np.eye(vector.size)
        slopes = np.transpose([self._values(vector + step, left, right) - values for step in steps])
        slopes = np.where(np.isfinite(slopes), slopes / _STEP, 0.0)
        return Terms(values, slopes[:, -1] + (left == right), slopes)

    def penalty(self, vector: Floats) -> tuple[float, Floats, Floats]:
        gradient = (vector - self.start) / _RIDGE_SD**2
        cost = float(gradient @ (vector - self.start) / 2)
        return cost, gradient, np.full(vector.size, _RIDGE_SD**-2)


def of_curve(curve: Curve, regression: Regression, data: Observations) -> Fitted:
    """The curve with the regression's formula, offset and point masses, fitted to these counts."""
    rows = rows_of(regression, "diagnostics.compare").recounted(data.counts)
    slopes = rows.rough_slopes()
    first = coarsened(rows.residuals(rows.basis.columns @ slopes + rows.offset))
    *shapes, _, scale = curve.fit(first, np.empty(0)).density.arguments
    shape = _CurveShape(curve, np.log([*shapes, scale]))
    likelihood = Likelihood(rows, shape)
    point = likelihood.maximum(likelihood.start(slopes)).point
    model = Foreign(shape.density(likelihood.split(point)[1]))
    residuals = rows.residuals(likelihood.log_scales(point))
    return Fitted(model, residuals, lambda held: likelihood.loglik(point, held.counts))


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom, and its chi-squared p-value."""

    statistic: float
    df: int
    p_value: float


def _spans(rows: Rows, columns: Floats) -> bool:
    """Whether the rows' design can give each of these columns."""
    used = rows.scaled
    own = np.c_[np.ones(used.sum()), rows.basis.columns[used]]
    missed = columns[used] - own @ np.linalg.lstsq(own, columns[used])[0]
    return bool(np.abs(missed).max(initial=0.0) < 1e-6)


def likelihood_ratio(first: Regression, second: Regression) -> LikelihoodRatio:
    """Test whether the larger of two nested formulas fits better than chance explains.

    Both are given the stages and the threshold that the smaller one chose, so that the statistic
    measures the formula alone. It can therefore differ from what their own `loglik` suggest.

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
    df = many.matrix.shape[1] - few.matrix.shape[1]
    if not (df and _spans(many, np.c_[few.basis.columns, few.offset - many.offset])):
        raise ValueError(
            f"The formula {small.formula!r} is not nested in {large.formula!r}: the larger must "
            "have all its terms and more. Use diagnostics.compare."
        )
    predictor, log_scales = predictor_of(small), log_scales_of(small, few)
    null, point = resumed(predictor, log_scales, few)
    point = null.maximum(point, 0.002).point
    # The larger starts from that very maximum, so it can only gain.
    weights, wanted = many.counts * many.scaled, null.log_scales(point) - many.offset
    start = np.r_[(weights * wanted) @ many.basis.columns / weights.sum(), *null.split(point)[1:]]
    moved = replace(many, offset=many.offset + np.average(wanted, weights=weights))
    full = Likelihood(moved, null.shape)
    statistic = 2 * max(full.loglik(full.maximum(start, 0.002).point) - null.loglik(point), 0.0)
    return LikelihoodRatio(statistic, df, float(stats.chi2.sf(statistic, df)))
