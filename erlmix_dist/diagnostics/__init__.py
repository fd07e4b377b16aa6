"""Goodness of fit in numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._support import checks
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import UndefinedWarning, warn
from erlmix_dist.diagnostics._curves import CURVES, Curve
from erlmix_dist.diagnostics._distances import anderson, kolmogorov
from erlmix_dist.diagnostics._scores import Fitter, scorer, splits
from erlmix_dist.em._fitters.repeat import repeat

__all__ = ["compare"]

MAX_FOLDS = 100


def compare(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit], rivals: bool = False, folds: int | None = None
) -> pd.DataFrame:
    """A row for each fit of the same data. Higher is better for `loglik` and `held_out`, and lower
    for the columns between them.

    `ks` is the Kolmogorov-Smirnov distance to the empirical, Kaplan-Meier or Turnbull estimate,
    wherever that is known. `ad` is the Anderson-Darling statistic of each loss's place within its
    own window. It is NaN unless every row is exact, and it leaves out losses that lie on a point
    mass, or on a truncation bound, which would make it infinite.

    There are no p-values: the tabulated ones are far too lenient for a model fitted to the data.

    Parameters
    ----------
    fits : a Fit, a list of them, or a dict of them by name
        If their point masses differ, a loss on one of those counts by the probability of a narrow
        band around it, so `loglik` and the criteria compare here, but differ from each fit's own.
    rivals : bool
        Add the lognormal, gamma, Weibull, Lomax and Burr, fitted under the same truncation and
        censoring, and with the fits' point masses.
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
    if folds is not None and not (folds := checks.whole("folds", folds, least=2)) <= min(
        data.n, MAX_FOLDS
    ):
        raise ValueError(f"folds is {folds}, but can be at most {min(data.n, MAX_FOLDS)}.")
    entries = {name: _Entry.of_fit(fit) for name, fit in named.items()}
    each = [entry.model.places for entry in entries.values()]
    places = reduce(np.union1d, each)
    score = scorer(data, np.setdiff1d(places, reduce(np.intersect1d, each)))
    for name, curve in CURVES.items() if rivals else ():
        entries[f"{name} (rival)" if name in named else name] = _Entry.of_curve(curve, places, data)
    rows = []
    for entry in entries.values():
        loglik = score(merged_rows(data), entry.model)
        rows.append(
            {
                "order": entry.order,
                "n_parameters": entry.parameters,
                "loglik": loglik,
                "aic": -2 * loglik + 2 * entry.parameters,
                "bic": -2 * loglik + math.log(data.n) * entry.parameters,
                "ks": kolmogorov(entry.model, data),
                "ad": anderson(entry.model, data),
            }
        )
    table = pd.DataFrame(rows, index=pd.Index(list(entries), name="fit"))
    if folds is not None:
        totals = dict.fromkeys(entries, 0.0)
        for train, test in track(splits(data, folds), folds, "Cross-validation", True):
            for name, entry in entries.items():
                try:
                    totals[name] += score(test, entry.refitted(train))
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

    model: WithMasses
    order: float
    parameters: int
    fitter: Fitter

    @classmethod
    def of_fit(cls, fit: Fit) -> "_Entry":
        def fitter(data: Observations) -> WithMasses:
            return model_of(repeat(fit, data).dist)

        return cls(model_of(fit.dist), fit.order, fit.n_parameters, fitter)

    @classmethod
    def of_curve(cls, curve: Curve, places: Floats, data: Observations) -> "_Entry":
        def fitter(data: Observations) -> WithMasses:
            return curve.fit(merged_rows(data), places)

        return cls(fitter(data), np.nan, curve.parameters + places.size, fitter)

    def refitted(self, data: Observations) -> WithMasses:
        """If these data miss a point mass altogether, all keep their first probabilities."""
        model = self.fitter(data)
        whole = np.array_equal(model.places, self.model.places)
        return model if whole else replace(model, masses=self.model.masses)  # type: ignore[type-var]


def _named(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> tuple[dict[str, Fit], Observations]:
    """The fits by name, and the data that they share."""
    listed = (
        [fits]
        if isinstance(fits, Fit)
        else list(fits.values() if isinstance(fits, Mapping) else fits)
    )
    if not listed:
        raise ValueError("There are no fits to compare.")
    datasets = [require_fit(fit, "diagnostics.compare") for fit in listed]
    if not all(_same(datasets[0], other) for other in datasets[1:]):
        raise ValueError(
            "The fits are of different data or bounds, so their criteria do not compare."
        )
    names = list(fits) if isinstance(fits, Mapping) else [fit.method for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{name} {i}" for i, name in enumerate(names)]
    return dict(zip(names, listed, strict=True)), datasets[0]


def _same(a: Observations, b: Observations) -> bool:
    def parts(data: Observations) -> list[np.ndarray]:
        merged = merged_rows(data)
        spans = merged.signed_spans()
        return [merged.values, merged.counts, spans.left, spans.right, spans.counts]

    return a is b or all(map(np.array_equal, parts(a), parts(b)))
