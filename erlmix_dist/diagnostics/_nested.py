"""The test of one formula against a larger one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from erlmix_dist._regression.fitting import solve
from erlmix_dist._regression.result import (
    Regression,
    options_of,
    predictor_of,
    rows_of,
)
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Floats
from erlmix_dist.diagnostics._scores import same_rows

_NEGLIGIBLE = 1e-6
# In log marginal likelihood. To test effects that chance had picked would reject too often.
_CLEAR_EVIDENCE = 5.0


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

    Returns
    -------
    LikelihoodRatio
        A named tuple of `statistic`, `df` and `p_value`.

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
    small, large = sorted((first, second), key=lambda regression: len(regression.coefficients))
    few = rows_of(small, "likelihood_ratio")
    many = rows_of(large, "likelihood_ratio")
    if not same_rows(few.data, many.data):
        raise ValueError("The regressions are of different rows, so they cannot be tested.")
    added_terms = many.basis.size - few.basis.size
    needed = np.column_stack([few.basis.columns, few.offset - many.offset])
    if not (added_terms and _spans(many, needed)):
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
