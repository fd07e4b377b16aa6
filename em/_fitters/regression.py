"""`fit_regression`: it chooses the tail as `fit_auto` does, fits the rest, and checks it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.observations import Losses, as_observations, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.xi_prior import XiPenalty, XiPrior, checked_xi_penalty, prior_of
from erlmix_dist._regression.coarse import coarsened, untied
from erlmix_dist._regression.credibility import PooledFactor, checked_columns
from erlmix_dist._regression.design import Design
from erlmix_dist._regression.estimates import errors_of, predictor_at
from erlmix_dist._regression.experience import warn_of_misfit
from erlmix_dist._regression.fitting import Options, Solution, SpreadOption, solve
from erlmix_dist._regression.identification import Unidentified, unidentified_terms
from erlmix_dist._regression.predictor import Predictor
from erlmix_dist._regression.result import Covariates, Regression
from erlmix_dist._regression.rows import Rows
from erlmix_dist._results.procedures import FIT_REGRESSION
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._results.trials import Record
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import (
    ConvergenceWarning,
    UndefinedWarning,
    overheard,
    silence,
    warn,
)
from erlmix_dist.em._fitters.auto import notes_on_masses
from erlmix_dist.em._fitters.auto_tail import probability_of_light_tail
from erlmix_dist.em._fitters.largest_losses import check_largest_losses
from erlmix_dist.em._fitters.misfit import report_tail
from erlmix_dist.em._fitters.reporting import check_identified, data_reach
from erlmix_dist.em._fitters.solution import choose_mass_amounts
from erlmix_dist.em._search.stable import stable_threshold

_UNTESTED_TAIL = 0.25  # the share of the losses, where too few are known to choose a threshold
_TAIL_SHARES = (1e-6, 0.5)
# An offset whose spread is this many times that of the log losses is an amount, not its logarithm.
_WILD_OFFSET = 5.0


def fit_regression(
    data: Losses,
    covariates: Covariates,
    formula: str,
    *,
    offset: ArrayLike | str | None = None,
    spread: SpreadOption = "auto",
    credibility: str | Sequence[str] = (),
    xi_penalty: XiPenalty = True,
) -> Regression:
    """Fit loss = exp(x'b + offset) Z, under each row's own truncation and censoring.

    Z is a smooth mixture of Erlangs, with a GPD tail unless the losses are clearly light-tailed.
    b is each term's effect on the mean of the log loss. Where the data show it, the terms also
    change the shape of Z, and the probabilities of zeros and heaps. Bounds stay in money, and point
    masses stay at their own amounts.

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
    spread : "auto", True or False
        Whether the terms may change the shape too. With "auto" they do if the data show it.
    credibility : str or list of str
        Columns whose levels are pulled together, by as much as the data support. A level may then
        have few losses, or be new when it is predicted. A column that the formula lacks is added.
    xi_penalty : bool or (centre, sd)
        As for `fit_auto`.

    Returns
    -------
    Regression
        With its `coefficients`, and `predict` for the distribution of each new row.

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
    spread = _checked_spread(spread)
    data = as_observations(data)
    with overheard() as heard:
        design = Design.learn(formula, covariates, offset, checked_columns(credibility))
        numbers = None if isinstance(offset, str) else offset
        rows = Rows.of(data, design, covariates, numbers, choose_mass_amounts(data, "auto"))
        check_identified(merged_rows(data))
        rows.refuse_heap_on_upper()
        _refuse_wild_offset(rows)
        options = choose_options(rows, spread, prior_of(xi_penalty))
        solution = solve(rows, options)
        predictor = predictor_at(solution)
        unidentified = unidentified_terms(solution, predictor)
        _warn_of_faults(solution, predictor, unidentified, spread)

    settings = {"xi_penalty": xi_penalty, "spread": spread, "tail_share": options.tail_share}
    origin = _origin(predictor, rows, settings, unidentified)
    covariance, mass_errors = errors_of(solution)
    return Regression(
        loglik=predictor.loglik(rows),
        n=data.n,
        n_parameters=round(solution.parameters) + bool(options.tail_share),
        converged=solution.converged,
        _predictor=replace(predictor, origin=replace(origin, warnings=tuple(heard))),
        _covariance=_without_ends(covariance, unidentified),
        _mass_errors=mass_errors,
        _rows=rows,
    )


def _checked_spread(spread: object) -> SpreadOption:
    if isinstance(spread, bool | np.bool_):
        return bool(spread)
    if isinstance(spread, str) and spread == "auto":
        return "auto"
    raise ValueError(f'spread must be "auto", True or False, not {spread!r}.')


def _refuse_wild_offset(rows: Rows) -> None:
    kept = rows.continuous
    if not kept.any():
        return
    sd = rows.offset[kept].std()
    if sd > _WILD_OFFSET * max(rows.rough_logs[kept].std(), 1.0):
        raise ValueError(
            f"The offset varies far more than the losses do: its standard deviation is {sd:.3g}. "
            + rows.design.offset_advice()
        )


def choose_options(rows: Rows, spread: SpreadOption, prior: XiPrior | None) -> Options:
    """With the share of the rows that a GPD should describe, from their rough residuals."""
    rows.check()
    log_scales = rows.log_scales(rows.rough_slopes)
    residuals = coarsened(replace(rows, data=untied(rows)).residuals(log_scales))
    with silence():
        check_identified(residuals)
        stable = stable_threshold(residuals)
    if stable is None:
        return Options(spread, prior, tail_share=_UNTESTED_TAIL if prior else 0.0)
    if probability_of_light_tail(stable, prior) > 0.5:
        return Options(spread, prior, tail_share=0.0)
    is_above = rows.rough_logs - log_scales > math.log(stable.chosen.threshold)
    share = np.average(is_above, weights=rows.counts * rows.continuous)
    return Options(spread, prior, tail_share=float(np.clip(share, *_TAIL_SHARES)))


def _warn_of_faults(
    solution: Solution, predictor: Predictor, unidentified: Unidentified, spread: SpreadOption
) -> None:
    rows = solution.likelihood.rows
    if not solution.converged:
        warn(
            "em.fit_regression did not converge. Look for a term that the data say little about, "
            "and at the residual plots.",
            ConvergenceWarning,
        )
    if unidentified.terms.any():
        names = ", ".join(np.array(rows.design.names)[unidentified.terms])
        warn(
            f"The data cannot identify {names}, so their intervals have no end. "
            + unidentified.reasons[0],
            UndefinedWarning,
        )
    if rows.window[1] == np.inf:
        report_tail(predictor.shapes)
    advice = "Fit that segment by itself, or add a term." if spread else 'Try spread="auto".'
    warn_of_misfit(predictor, rows, advice)
    remedy = "These amounts are those of Z, in multiples of each row's scale. See plots.overview."
    check_largest_losses(replace(predictor.shapes, masses=None), predictor.residuals(rows), remedy)


def _without_ends(covariance: Floats, unidentified: Unidentified) -> Floats:
    terms = unidentified.terms
    covariance = np.where(terms | terms[:, None], np.nan, covariance)
    covariance[terms, terms] = np.inf
    return covariance


def _origin(
    predictor: Predictor, rows: Rows, settings: Record, unidentified: Unidentified
) -> Provenance:
    shape = replace(predictor.shapes, masses=None)
    merged = merged_rows(rows.data)
    log_scales = predictor.log_scales(rows)
    reach = data_reach(shape, coarsened(rows.residuals(log_scales)))
    settings = {**settings, "log_scales": (log_scales.min(), log_scales.max())}
    if predictor.spread is not None:
        tilts = rows.matrix @ predictor.spread.tilts[0]
        settings["tilts"] = (tuple(tilts.min(axis=0)), tuple(tilts.max(axis=0)))
    if rows.design.pooled:
        settings["level_counts"] = tuple(
            _level_counts(rows, factor) for factor in rows.design.pooled
        )
    origin = Provenance(FIT_REGRESSION, settings, reach.horizon, reach.open_ended, merged.cap)
    notes = [*rows.data.notes, *notes_on_masses(merged, predictor.shapes)]
    notes += _notes_on_shape(shape, origin.xi_prior)
    notes += _notes_on_terms(predictor, rows)
    return replace(origin, notes=(*notes, *unidentified.reasons))


def _level_counts(rows: Rows, factor: PooledFactor) -> tuple[float, ...]:
    values = rows.frame[factor.column].to_numpy(object)
    return tuple(float(rows.data.counts @ (values == level)) for level in factor.levels)


def _notes_on_shape(shape: LossModel, prior: XiPrior | None) -> list[str]:
    body = f"Z has median 1 (see .shape). It is a smooth mixture of {shape.order} Erlangs"
    if shape.tail is None:
        return [f"{body}, with no GPD tail."]
    xi = shape.tail.xi[0]
    notes = [f"{body}, and a GPD with xi {xi:.2f} above {shape.tail.threshold[0]:.4g}."]
    if prior is not None:
        notes.append(f"xi is pulled towards {prior.describe()}. xi_penalty=False turns that off.")
    return notes


def _notes_on_terms(predictor: Predictor, rows: Rows) -> list[str]:
    notes = []
    if predictor.spread is not None:
        notes.append(
            "The terms also change the shape of Z. So a relativity is a term's effect on the "
            "geometric mean, and its effect on the mean or on a layer may differ: use predict."
        )
    if rows.mass_amounts.size and rows.basis.size and predictor.mass_effects is None:
        notes.append("The data show no effect of the terms on the point masses.")
    return notes
