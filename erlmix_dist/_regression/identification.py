"""Which terms the data cannot tell.

Above a threshold, Pareto losses look the same whatever their scale: a larger scale only brings more
of them. So only a departure from the Pareto can tell a term's effect, and a flexible shape will
always find a little by chance. A term counts as known only if the fit clearly beats the Pareto.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from erlmix_dist._data.logliks import rowwise_logliks
from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.predictor import Predictor, in_batches
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Flags, Floats

_CHANCE = 0.01  # that Pareto losses seem to tell their scale
_DROP_AT_95 = stats.chi2.ppf(0.95, 1) / 2  # in log-likelihood, at the end of an interval
_STEP = 1e-6
_NEGLIGIBLE = 1e-6


class Unidentified(NamedTuple):
    """The terms that have no interval, and why."""

    terms: Flags
    reasons: list[str]


@dataclass(frozen=True, eq=False)
class _ParetoRows:
    """Rows with a threshold, as the logarithms of their amounts over it."""

    left: Floats
    right: Floats
    upper: Floats
    log_amounts: Floats

    @classmethod
    def of(cls, rows: Rows, chosen: Flags) -> _ParetoRows:
        data = rows.data
        lower = data.lower[chosen]
        ends = (data.left, data.right, data.upper)
        left, right, upper = (np.log(end[chosen] / lower) for end in ends)
        return cls(left, right, upper, log_amounts=np.log(data.left[chosen]))

    def logliks(self, log_alpha: Floats | float) -> Floats:
        alpha = np.exp(log_alpha)
        with np.errstate(all="ignore"):
            band = np.log(-np.expm1(-alpha * (self.right - self.left)))
            window = np.log(-np.expm1(-alpha * self.upper))
        seen = np.where(self.left == self.right, log_alpha - self.log_amounts, band)
        return seen - alpha * self.left - window


def unidentified_terms(solution: Solution, predictor: Predictor) -> Unidentified:
    """All of them if every row is Pareto, and otherwise those of any level that is."""
    rows = solution.likelihood.rows
    terms = np.zeros(len(rows.design.names), dtype=bool)
    has_threshold = rows.continuous & (rows.data.lower > 0)
    if not (rows.basis.size and has_threshold.any()):
        return Unidentified(terms, [])
    logliks = _continuous_logliks(predictor, rows)
    if np.array_equal(has_threshold, rows.continuous) and _is_pareto(solution, logliks):
        return Unidentified(~terms, [_reason("Above their thresholds, these losses")])
    if (tail := predictor.shapes.tail) is None:
        return Unidentified(terms, [])

    # As a level's scale falls without end, all its losses come to lie in the Pareto tail.
    gains = np.where(rows.continuous, np.inf, 0.0)
    in_tail = _ParetoRows.of(rows, has_threshold).logliks(-np.log(tail.xi[0]))
    gains[has_threshold] = rows.counts[has_threshold] * (logliks[has_threshold] - in_tail)
    reasons = []
    for words, level_of_row in rows.levels(pooled=False):
        for level in np.flatnonzero(np.bincount(level_of_row, gains) < _DROP_AT_95):
            terms |= _terms_that_move(rows, level_of_row == level)
            reasons.append(_reason(f"Above their thresholds, the losses with {words[level]}"))
    return Unidentified(terms, reasons if terms.any() else [])


def _reason(losses: str) -> str:
    return (
        f"{losses} cannot be told from Pareto losses, whose sizes look the same whatever their "
        "scale. A trend in scale then shows in the counts of losses, not in their sizes. predict "
        "still follows any differences in how heavy their tails are."
    )


def _continuous_logliks(predictor: Predictor, rows: Rows) -> Floats:
    """Of one loss in each row, given that it is on no point mass."""
    smooth = replace(predictor, shapes=replace(predictor.shapes, masses=None))
    each = [
        rowwise_logliks(rows.data, smooth.models(rows.matrix[some], rows.offset[some]), some)
        for some in in_batches(len(rows.data))
    ]
    return np.concatenate(each)


def _is_pareto(solution: Solution, logliks: Floats) -> bool:
    """Whether a Pareto fits as well, given an alpha that may follow the terms."""
    likelihood = solution.likelihood
    rows = likelihood.rows
    kept = rows.continuous
    pareto = _ParetoRows.of(rows, kept)
    weights = rows.counts[kept] / rows.counts[kept].sum()
    columns = np.column_stack([np.ones(weights.size), rows.basis.columns[kept]])

    def cost(slopes: Floats) -> tuple[float, Floats]:
        log_alpha = columns @ slopes
        each = pareto.logliks(log_alpha)
        scores = (pareto.logliks(log_alpha + _STEP) - each) / _STEP
        return -float(weights @ each), -(weights * scores) @ columns

    best = optimize.minimize(cost, np.zeros(columns.shape[1]), jac=True, method="L-BFGS-B")
    gain = rows.counts[kept].sum() * (weights @ logliks[kept] + best.fun)
    shares = likelihood.split(solution.objective.effective_parameters(solution.at))
    parameters = shares.slopes[: 1 + likelihood.tilts].sum() + shares.vector.sum()
    return bool(2 * gain < stats.chi2.isf(_CHANCE, max(parameters - columns.shape[1], 1)))


def _terms_that_move(rows: Rows, is_level: Flags) -> Flags:
    """Those that must change for this level's scale alone to change. None, if it cannot."""
    kept = rows.continuous
    matrix = rows.matrix[kept]
    sizes = np.abs(matrix).max(axis=0)
    wanted = is_level[kept].astype(float)
    change = np.linalg.lstsq(matrix / sizes, wanted, rcond=None)[0]
    is_possible = np.abs(matrix / sizes @ change - wanted).max() < _NEGLIGIBLE
    return is_possible & (np.abs(change) > _NEGLIGIBLE)
