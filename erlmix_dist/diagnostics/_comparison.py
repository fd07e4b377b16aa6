"""Fits of the same data side by side, and beside the usual curves."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

import erlmix_dist.em  # noqa: F401  (which registers how each fit is repeated)
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._regression.result import Regression, predictor_of, rows_of
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._results.repeating import repeat
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import UndefinedWarning, warn
from erlmix_dist.diagnostics import _regressions
from erlmix_dist.diagnostics._curves import CURVES, Curve
from erlmix_dist.diagnostics._distances import anderson, kolmogorov
from erlmix_dist.diagnostics._scores import Fitted, checked_folds, same_rows, scorer, splits

AnyFit = Fit | Regression
Fits = AnyFit | Sequence[AnyFit] | Mapping[str, AnyFit]
Scorer = Callable[[MergedRows, WithMasses], float]


def compare(fits: Fits, rivals: bool = False, folds: int | None = None) -> pd.DataFrame:
    """A row for each fit of the same data. Higher is better for `loglik` and `held_out`, and lower
    for the columns between them.

    `ks` is the Kolmogorov-Smirnov distance to the empirical, Kaplan-Meier or Turnbull estimate,
    wherever that is known. `ad` is the Anderson-Darling statistic of each loss's place within its
    own window. It is NaN unless every row is exact, and it leaves out losses that lie on a point
    mass, or on a truncation bound, which would make it infinite.

    There are no p-values: the tabulated ones are far too lenient for a model fitted to the data.

    Parameters
    ----------
    fits : a Fit or a regression, a list of them, or a dict of them by name
        If their point masses differ, a loss on one of those counts by the probability of a narrow
        band around it, so `loglik` and the criteria compare here, but differ from each fit's own.
    rivals : bool
        Add the lognormal, gamma, Weibull, Lomax and Burr, fitted under the same truncation and
        censoring, and with the fits' point masses. They take the formula of the first regression,
        if there is one. For a regression, `ks` and `ad` are those of the residuals.
    folds : int, optional
        Add `held_out`: the log-likelihood of every loss under a fit to the other folds.

    Returns
    -------
    DataFrame
        By fit: `order`, `n_parameters`, `loglik`, `aic`, `bic`, `ks`, `ad`, and any `held_out`.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).gamma(3, 100, 300))
    >>> compare(fit, rivals=True).index.tolist()
    ['fit_auto', 'lognormal', 'gamma', 'Weibull', 'Lomax', 'Burr']
    """
    named, data = _named(fits)
    if folds is not None:
        folds = checked_folds(folds, data)
    entries = _entries(named, data, rivals)
    rows = [entry.row(data) for entry in entries.values()]
    table = pd.DataFrame(rows, index=pd.Index(list(entries), name="fit"))
    if folds is not None:
        table["held_out"] = _held_out_scores(entries, data, folds)
    return table


@dataclass(frozen=True, eq=False)
class _Entry:
    """A model to compare: as fitted to all the data, and how to fit it to a part."""

    fitted: Fitted
    refit: Callable[[Observations], Fitted]
    parameters: int
    order: float = math.nan

    def row(self, data: Observations) -> dict[str, float]:
        loglik = self.fitted.score(data)
        return {
            "order": self.order,
            "n_parameters": self.parameters,
            "loglik": loglik,
            "aic": -2 * loglik + 2 * self.parameters,
            "bic": -2 * loglik + math.log(data.n) * self.parameters,
            "ks": kolmogorov(self.fitted.model, self.fitted.sample),
            "ad": anderson(self.fitted.model, self.fitted.sample),
        }


def _held_out_scores(entries: dict[str, _Entry], data: Observations, folds: int) -> list[float]:
    totals = dict.fromkeys(entries, 0.0)
    for train, test in track(splits(data, folds), folds, "Cross-validation", show=True):
        for name, entry in entries.items():
            try:
                totals[name] += entry.refit(train).score(test)
            except ValueError as error:
                message = f"held_out is NaN for {name}, which fails on a fold: {error}"
                warn(message, UndefinedWarning)
                totals[name] = np.nan
    return list(totals.values())


def _entries(named: dict[str, AnyFit], data: Observations, rivals: bool) -> dict[str, _Entry]:
    regressions = [fit for fit in named.values() if isinstance(fit, Regression)]
    masses_of_each = [_mass_amounts(fit) for fit in named.values()]
    mass_amounts = reduce(np.union1d, masses_of_each)
    disputed = np.setdiff1d(mass_amounts, reduce(np.intersect1d, masses_of_each))
    if disputed.size and regressions:
        raise ValueError(
            "A regression only compares with fits that have the same point masses, as em.fit_auto "
            f"has. These differ at {disputed[0]:,.10g}."
        )
    score = scorer(data, disputed)
    entries = {name: _entry_of_fit(fit, data, score) for name, fit in named.items()}
    if not rivals:
        return entries
    for name, curve in CURVES.items():
        label = f"{name} (rival)" if name in named else name
        if regressions:
            refit = partial(_regressions.of_curve, curve, regressions[0])
            fitted = refit(data)
            entries[label] = _Entry(fitted, refit, fitted.parameters)
        else:
            entries[label] = _entry_of_curve(curve, mass_amounts, data, score)
    return entries


def _mass_amounts(fit: AnyFit) -> Floats:
    if isinstance(fit, Regression):
        return predictor_of(fit).shapes.mass_amounts
    return model_of(fit.dist).mass_amounts


def _entry_of_fit(fit: AnyFit, data: Observations, score: Scorer) -> _Entry:
    if isinstance(fit, Regression):
        refit_regression = partial(_regressions.of_predictor, fit)
        fitted = _regressions.of_predictor(fit)
        return _Entry(fitted, refit_regression, fit.n_parameters, fit.shape.order)
    model = model_of(fit.dist)

    def refit(train: Observations) -> Fitted:
        return _scored(model_of(repeat(fit, train).dist), model, data, score)

    return _Entry(_scored(model, model, data, score), refit, fit.n_parameters, fit.dist.order)


def _entry_of_curve(
    curve: Curve, mass_amounts: Floats, data: Observations, score: Scorer
) -> _Entry:
    model = curve.fit(merged_rows(data), mass_amounts)

    def refit(train: Observations) -> Fitted:
        return _scored(curve.fit(merged_rows(train), mass_amounts), model, data, score)

    return _Entry(_scored(model, model, data, score), refit, curve.parameters + mass_amounts.size)


def _scored(model: WithMasses, from_all: WithMasses, data: Observations, score: Scorer) -> Fitted:
    """If a fold misses a point mass altogether, the masses are those fitted to all the data."""
    if not np.array_equal(model.mass_amounts, from_all.mass_amounts):
        model = replace(model, masses=from_all.masses)  # type: ignore[type-var]
    return Fitted(model, data, lambda held_out: score(merged_rows(held_out), model))


def _named(fits: Fits) -> tuple[dict[str, AnyFit], Observations]:
    """The fits by name, and the data that they share."""
    if isinstance(fits, AnyFit):
        fits = [fits]
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed:
        raise ValueError("There are no fits to compare.")
    data = _shared_data(listed)
    if isinstance(fits, Mapping):
        return dict(fits), data
    names = [fit.formula if isinstance(fit, Regression) else fit.method for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{name} {position}" for position, name in enumerate(names)]
    return dict(zip(names, listed, strict=True)), data


def _shared_data(fits: list[AnyFit]) -> Observations:
    """A regression's, if there is one, because folds must keep the order of its rows."""
    purpose = "diagnostics.compare"
    ordered = [rows_of(fit, purpose).data for fit in fits if isinstance(fit, Regression)]
    unordered = [require_fit(fit, purpose) for fit in fits if not isinstance(fit, Regression)]
    first = [*ordered, *unordered][0]
    rows_agree = all(same_rows(first, other) for other in ordered)
    if not rows_agree or not all(_same_losses(first, other) for other in unordered):
        raise ValueError(
            "The fits are of different data or bounds, so their criteria do not compare."
        )
    return first


def _same_losses(a: Observations, b: Observations) -> bool:
    """Whatever the order of their rows."""

    def parts(data: Observations) -> list[np.ndarray]:
        merged = merged_rows(data)
        spans = merged.signed_spans()
        return [merged.values, merged.counts, spans.left, spans.right, spans.counts]

    return a is b or all(map(np.array_equal, parts(a), parts(b)))
