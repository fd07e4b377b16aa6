"""`fit_regression`: the coefficients and the shape of Z, each fitted in turn given the other."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.heaps import as_rounded, grid_steps
from erlmix_dist._data.merged import MergedRows, merge
from erlmix_dist._data.observations import (
    COLUMNS,
    Losses,
    Observations,
    as_observations,
    merged_rows,
    restore,
)
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.xi_prior import XiPenalty, XiPrior, checked_xi_penalty, prior_of
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.estimates import Estimates
from erlmix_dist._regression.likelihood import Maximum
from erlmix_dist._regression.prediction import Predictor
from erlmix_dist._regression.result import Covariates, Regression, loglik_under
from erlmix_dist._regression.rows import Rows
from erlmix_dist._regression.shape import Shape
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, silence, warn
from erlmix_dist.em._fitters.auto import choose_shape, notes_on_masses
from erlmix_dist.em._fitters.misfit import report_tail
from erlmix_dist.em._fitters.reporting import check_identified, data_reach
from erlmix_dist.em._fitters.solution import choose_places

_ROUNDS = 4


def fit_regression(
    data: Losses,
    covariates: Covariates,
    formula: str,
    *,
    offset: ArrayLike | str | None = None,
    xi_penalty: XiPenalty = True,
) -> Regression:
    """Fit loss = exp(x'b + offset) Z, under each row's own truncation and censoring.

    The shape of Z is chosen as `fit_auto` chooses it, and all rows share it. Its density is
    continuous at the threshold. Bounds stay in money, and point masses stay at their own amounts.

    Parameters
    ----------
    data : Observations, or exact values
    covariates : pandas or polars DataFrame, or dict of columns
        A row for each row of the data, in the same order.
    formula : str
        The right-hand side, as formulaic reads it: "year + C(region)".
    offset : array or str, optional
        A known part of the log scale. Text such as "log(sum_insured)" is worked out from the
        covariates, for new rows too.
    xi_penalty : bool or (centre, sd)
        As for `fit_auto`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> year = rng.integers(10, size=2000)
    >>> losses = 1.05**year * rng.gamma(4, 250, 2000)
    >>> regression = fit_regression(losses, {"year": year}, "year")
    >>> print(round(regression.coefficients.relativity["year"], 2))
    1.05
    """
    xi_penalty = checked_xi_penalty(xi_penalty)
    data = as_observations(data)
    design = Design.learn(formula, covariates, offset)
    numbers = None if isinstance(offset, str) else offset
    rows = Rows.of(data, design, covariates, numbers, choose_places(data, "auto"))
    check_identified(merged_rows(data))
    estimates, found = maximised(rows, prior_of(xi_penalty))
    if not found.converged:
        warn(
            "em.fit_regression did not converge. Look for a term that the data say little about, "
            "and at the residual plots.",
            ConvergenceWarning,
        )
    predictor = predictor_at(estimates, found.point)
    if rows.window[1] == np.inf:
        report_tail(predictor.shapes)
    predictor = replace(predictor, origin=_origin(predictor, rows, xi_penalty))
    parameters = len(design.names) - 1 + estimates.shape.parameters + rows.places.size
    statistics = (loglik_under(predictor, rows), data.n, parameters, found.converged)
    return Regression(*statistics, predictor, estimates.coefficient_covariance(found.point), rows)


def maximised(rows: Rows, prior: XiPrior | None) -> tuple[Estimates, Maximum]:
    """The shape is chosen again for as long as the coefficients move enough to sharpen it."""
    if not rows.scaled.any():
        raise ValueError("Every loss is on a point mass, so there is no distribution to fit.")
    rows.check_levels()
    slopes, smooth = rows.rough_slopes(), replace(rows, data=_untied(rows))
    if rows.counts @ rows.scaled < slopes.size + 3:
        raise ValueError(f"{slopes.size + 1} coefficients need more losses than these data have.")
    # Slopes that are off by two standard errors blur Z enough to buy it a needless component.
    settled = np.clip(2 / math.sqrt(rows.counts.sum()), 0.03, 0.1)
    for _ in range(_ROUNDS):
        residuals = coarsened(smooth.residuals(rows.basis.columns @ slopes + rows.offset))
        with silence():
            model = choose_shape(residuals, prior)
        estimates = Estimates(rows, Shape.of(model, prior))
        found = estimates.maximum(estimates.start(slopes))
        before, slopes = slopes, estimates.split(found.point)[0]
        if np.linalg.norm(slopes - before) < settled * estimates.spread(found.point):
            break
    return estimates, found


def predictor_at(estimates: Estimates, point: Floats) -> Predictor:
    """With nothing yet on how it was reached."""
    rows, origin = estimates.rows, Provenance({}, (), (), math.inf, False)
    return Predictor(rows.design, *estimates.read(point[None], point), rows.window, origin)


def _untied(rows: Rows) -> Observations:
    """The data with ties on a coarse grid read as rounding, as `fit_auto` reads them."""
    data, whole = rows.data, merged_rows(rows.data).without(rows.places)
    # Ties are counted in whole losses, which a bootstrap's weights only hint at.
    whole = replace(whole, counts=whole.counts.round())
    tied = np.setdiff1d(whole.values, as_rounded(whole)[0].values)
    on = (data.left == data.right) & np.isin(data.left, tied)
    if not on.any():
        return data
    half = np.zeros(len(data))
    half[on] = grid_steps(whole.values, np.searchsorted(whole.values, data.left[on])) / 2
    left, right = (
        np.maximum(data.left - half, data.lower),
        np.minimum(data.right + half, data.upper),
    )
    return restore(left, right, data.lower, data.upper, data.counts)


def coarsened(residuals: Observations) -> MergedRows:
    """Scaling makes every bound distinct, which would be slow. So, only to choose the shape, narrow
    intervals become points, and bounds move to a grid that is fine beside the spread."""
    left, right, lower, upper, counts = (getattr(residuals, name) for name in COLUMNS)
    if (left == right).all() and lower.max() == 0 and upper.min() == np.inf:
        return merged_rows(residuals)
    spread = merged_rows(residuals).log_moments(np.inf)[1]

    def snapped(x: Floats, rounding: np.ufunc, step: float) -> Floats:
        with np.errstate(divide="ignore"):
            return np.exp(rounding(np.log(x) / step) * step)

    narrow, fine = right <= left * math.exp(spread / 10), spread / 64
    middle, banded = (
        left + np.where(narrow, right - left, 0.0) / 2,
        (left > lower) & (right < upper),
    )
    coarse = banded & ~narrow & (np.unique(left[banded & ~narrow]).size > 500)
    start = np.where(coarse, snapped(left, np.rint, 4 * fine), snapped(left, np.floor, fine))
    end = np.where(coarse, snapped(right, np.rint, 4 * fine), snapped(right, np.ceil, fine))
    low = np.minimum(snapped(lower, np.floor, fine), start)
    high = np.maximum(snapped(upper, np.ceil, fine), end)
    return merge(np.where(narrow, middle, start), np.where(narrow, middle, end), low, high, counts)


def _origin(predictor: Predictor, rows: Rows, xi_penalty: XiPenalty) -> Provenance:
    shape, merged = replace(predictor.shapes, masses=None), merged_rows(rows.data)
    log_scales = rows.matrix @ predictor.coefficients[0] + rows.offset
    residuals = rows.residuals(log_scales)
    horizon, open_ended, _ = data_reach(shape, coarsened(residuals))
    notes = (*rows.data.notes, *notes_on_masses(merged, predictor.shapes))
    notes += _notes_on_shape(shape, residuals, prior_of(xi_penalty))
    settings = {"xi_penalty": xi_penalty, "log_scales": (log_scales.min(), log_scales.max())}
    return Provenance(settings, (), (), horizon, open_ended, merged.cap, notes)


def _notes_on_shape(
    shape: LossModel, residuals: Observations, prior: XiPrior | None
) -> tuple[str, ...]:
    scales = "a scale for each component" if shape.separate else "one scale"
    body = f"an Erlang mixture of order {shape.order} with {scales}"
    how = "It has median 1, and was chosen as em.fit_auto chooses (see .shape)."
    if shape.tail is None:
        return (f"Z is {body}, with no GPD tail. {how}",)
    threshold, xi = shape.tail.threshold[0], shape.tail.xi[0]
    above = residuals.counts @ (residuals.left > threshold)
    kind = f"{body}, and a GPD for the {above:,.0f} losses above {threshold:.4g}"
    notes = (f"Z is {kind if threshold else 'a GPD'}, with xi {xi:.2f}. {how}",)
    if prior is None:
        return notes
    return (*notes, f"xi is pulled towards {prior.describe()}. xi_penalty=False turns that off.")
