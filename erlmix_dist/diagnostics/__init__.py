"""Goodness of fit in numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import COLUMNS, Observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._regression.result import Regression, predictor_of, rows_of
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import UndefinedWarning, warn
from erlmix_dist.diagnostics import _regressions
from erlmix_dist.diagnostics._curves import CURVES, Curve
from erlmix_dist.diagnostics._distances import anderson, kolmogorov
from erlmix_dist.diagnostics._experience import actual_vs_expected
from erlmix_dist.diagnostics._regressions import likelihood_ratio
from erlmix_dist.diagnostics._scores import Fitted, checked_folds, scorer, splits
from erlmix_dist.em._fitters.repeat import repeat

__all__ = ["actual_vs_expected", "compare", "likelihood_ratio"]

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
    entries, rows = _entries(named, data, rivals), []
    for entry in entries.values():
        model, sample, score, _ = entry.first
        loglik = score(data)
        rows.append(
            {
                "order": entry.order,
                "n_parameters": entry.parameters,
                "loglik": loglik,
                "aic": -2 * loglik + 2 * entry.parameters,
                "bic": -2 * loglik + math.log(data.n) * entry.parameters,
                "ks": kolmogorov(model, sample),
                "ad": anderson(model, sample),
            }
        )
    table = pd.DataFrame(rows, index=pd.Index(list(entries), name="fit"))
    if folds is not None:
        totals = dict.fromkeys(entries, 0.0)
        for train, test in track(splits(data, folds), folds, "Cross-validation", True):
            for name, entry in entries.items():
                try:
                    totals[name] += entry.refit(train).score(test)
                except ValueError as error:
                    warn(
                        f"held_out is NaN for {name}, which fails on a fold: {error}",
                        UndefinedWarning,
                    )
                    totals[name] = np.nan
        table["held_out"] = list(totals.values())
    return table


@dataclass(frozen=True, eq=False)
class _Entry:
    """A row of the table."""

    first: Fitted
    order: float
    parameters: int
    refit: Callable[[Observations], Fitted]


def _plain_entry(
    model: WithMasses,
    fitter: Callable[[Observations], WithMasses],
    data: Observations,
    score: Scorer,
) -> tuple[Fitted, Callable[[Observations], Fitted]]:
    def fitted(own: WithMasses) -> Fitted:
        # If a fold misses a point mass altogether, all keep their first probabilities.
        if not np.array_equal(own.mass_amounts, model.mass_amounts):
            own = replace(own, masses=model.masses)  # type: ignore[type-var]
        return Fitted(own, data, lambda held: score(merged_rows(held), own))

    return fitted(model), lambda train: fitted(fitter(train))


def _repeated(fit: Fit, data: Observations) -> WithMasses:
    return model_of(repeat(fit, data).dist)


def _curve(curve: Curve, places: Floats, data: Observations) -> WithMasses:
    return curve.fit(merged_rows(data), places)


def _entries(named: dict[str, AnyFit], data: Observations, rivals: bool) -> dict[str, _Entry]:
    lead = next((fit for fit in named.values() if isinstance(fit, Regression)), None)
    each = [
        (model_of(fit.dist) if isinstance(fit, Fit) else predictor_of(fit).shapes).mass_amounts
        for fit in named.values()
    ]
    places, entries = reduce(np.union1d, each), {}
    if (disputed := np.setdiff1d(places, reduce(np.intersect1d, each))).size and lead:
        raise ValueError(
            "A regression only compares with fits that have the same point masses, as em.fit_auto "
            f"has. These differ at {disputed[0]:,.10g}."
        )
    score = scorer(data, disputed)
    for name, fit in named.items():
        if isinstance(fit, Fit):
            first, refit = _plain_entry(model_of(fit.dist), partial(_repeated, fit), data, score)
        else:
            first, refit = _regressions.of_predictor(fit), partial(_regressions.of_predictor, fit)
        order = (fit.dist if isinstance(fit, Fit) else fit.shape).order
        entries[name] = _Entry(first, order, fit.n_parameters, refit)
    for name, curve in CURVES.items() if rivals else ():
        parameters = curve.parameters + places.size
        if lead is None:
            fitter = partial(_curve, curve, places)
            first, refit = _plain_entry(fitter(data), fitter, data, score)
        else:
            refit = partial(_regressions.of_curve, curve, lead)
            first = refit(data)
            parameters = first.parameters
        label = f"{name} (rival)" if name in named else name
        entries[label] = _Entry(first, np.nan, parameters, refit)
    return entries


def _named(fits: Fits) -> tuple[dict[str, AnyFit], Observations]:
    """The fits by name, and the data that they share."""
    fits = [fits] if isinstance(fits, AnyFit) else fits
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed:
        raise ValueError("There are no fits to compare.")
    # A regression's data come first, because folds must keep the order of its rows.
    ordered = [rows_of(f, "diagnostics.compare").data for f in listed if isinstance(f, Regression)]
    datasets = ordered + [
        require_fit(fit, "diagnostics.compare") for fit in listed if not isinstance(fit, Regression)
    ]
    if not all(_same(datasets[0], other) for other in datasets[1:]) or not all(
        np.array_equal(getattr(ordered[0], c), getattr(own, c)) for own in ordered for c in COLUMNS
    ):
        raise ValueError(
            "The fits are of different data or bounds, so their criteria do not compare."
        )
    names = (
        list(fits)
        if isinstance(fits, Mapping)
        else [getattr(fit, "formula", fit.method) for fit in listed]
    )
    if len(set(names)) < len(names):
        names = [f"{name} {i}" for i, name in enumerate(names)]
    return dict(zip(names, listed, strict=True)), datasets[0]


def _same(a: Observations, b: Observations) -> bool:
    def parts(data: Observations) -> list[np.ndarray]:
        merged = merged_rows(data)
        spans = merged.signed_spans()
        return [merged.values, merged.counts, spans.left, spans.right, spans.counts]

    return a is b or all(map(np.array_equal, parts(a), parts(b)))
