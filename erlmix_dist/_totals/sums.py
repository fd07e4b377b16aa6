"""`compound` and `convolve`: in closed form where there is one, and otherwise on grids."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, overload

import numpy as np

from erlmix_dist._distributions.base import HasDistribution, ModelDistribution, any_model_of
from erlmix_dist._distributions.closure import check_tolerance
from erlmix_dist._distributions.total import Total
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._results.cautions import Reach, caution_of
from erlmix_dist._results.draws import Draws, coords_of, estimate_of, sizes_of
from erlmix_dist._support import checks
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import SciPyDistribution
from erlmix_dist._support.warnings import TailWarning, warn
from erlmix_dist._totals import closed_form
from erlmix_dist._totals.counts import ONE, Count
from erlmix_dist._totals.grid import Adder
from erlmix_dist._totals.over_draws import Tables, Totals, counts_for, model_in, models_in

Summand = SciPyDistribution | HasDistribution
RTOL, RTOL_OF_DRAWS = 1e-4, 2e-3


def accuracy(rtol: float | None, default: float) -> float:
    """The user's `rtol`, checked."""
    rtol = default if rtol is None else checks.positive("rtol", rtol)
    if not 1e-7 <= rtol <= 0.1:
        raise ValueError(f"rtol must be between 1e-7 and 0.1, not {rtol:g}.")
    return rtol


def _over_draws(
    draws: Draws,
    rows: Iterable[Iterable[tuple[Count, WithMasses]]],
    centre: ModelDistribution | None,
    rtol: float | None,
    progress: bool,
) -> Totals:
    adder = Adder(accuracy(rtol, RTOL_OF_DRAWS))
    tables = list(map(adder.total, track(rows, len(inner_model(draws)), "Totals", progress)))
    return Totals(Tables(tables), coords_of(draws), centre)


def _compound(count: Count, model: WithMasses, tol: float, rtol: float | None) -> ModelDistribution:
    rtol = accuracy(rtol, RTOL)
    closed = closed_form.compound(count, model, tol)
    return closed or Total(Adder(rtol).total([(count, model)]))


def caution_on_total(source: Any, count: Count, model: WithMasses, total: WithMasses) -> None:
    """Warn if a bad year is mostly one loss, of a size that a fit's data do not support."""
    if (caution := caution_of(source)) is None or not 0.01 <= count.moment(1) < np.inf:
        return
    level, levels = 0.005 / count.moment(1), np.array([0.5, 0.005])
    largest = model.quantile(1 - level, level).item()
    usual, bad = total.quantile(1 - levels, levels)[0]
    if largest > 0.75 * (bad - usual) and (message := caution(Reach(start=largest))):
        warn(f"A year at 99.5% is mostly one loss of about {largest:,.6g}. {message}", TailWarning)


@overload
def compound(
    count_dist: SciPyDistribution,
    severity: Summand,
    *,
    tol: float = ...,
    rtol: float | None = ...,
    progress: bool = ...,
) -> ModelDistribution: ...
@overload
def compound(
    count_dist: SciPyDistribution,
    severity: Draws,
    *,
    tol: float = ...,
    rtol: float | None = ...,
    progress: bool = ...,
) -> Totals: ...
def compound(
    count_dist: SciPyDistribution,
    severity: Summand | Draws,
    *,
    tol: float = 1e-12,
    rtol: float | None = None,
    progress: bool = True,
) -> ModelDistribution | Totals:
    """The distribution of a year's total loss, with its mass at zero.

    Parameters
    ----------
    count_dist : a SciPy distribution on the whole numbers from 0
        The number of losses. For a truncated severity, it counts those inside the window.
    severity : distribution, Fit, Bootstrap or Posterior
        Each loss. For the part in a layer, pass `fit.dist.layer(attachment, limit)`.
    tol : float
        A closed form's series is cut where at most this share of P(total > 0) is left out.
    rtol : float, optional
        Without a closed form, the relative error to reach in VaR and in premiums. It is 1e-4 by
        default, and 2e-3 for each of many draws.
    progress : bool
        Over draws, show a progress bar on standard error, if that is a terminal or a notebook.

    Returns
    -------
    A SciPy distribution, whose `error` is the accuracy reached. For draws, one for each of them,
    which `risk` prices, with their average as `predictive`.

    Examples
    --------
    >>> from scipy import stats
    >>> from erlmix_dist import ErlangMixture
    >>> loss = ErlangMixture([0.6, 0.4], [1, 5], 1.0)
    >>> print(round(compound(stats.poisson(10), loss).mean(), 6))
    26.0
    >>> print(round(compound(stats.poisson(10), loss.layer(2, 3)).ppf(0.995), 1))
    24.3
    """
    tol = check_tolerance(tol)
    if not isinstance(severity, Draws):
        count, model = Count(count_dist), model_in("severity", severity)
        total = _compound(count, model, tol, rtol)
        caution_on_total(severity, count, model, inner_model(total))
        return total
    (counts, count), models = counts_for(count_dist, severity), models_in(severity)
    own = any_model_of(estimate_of(severity))
    centre = None if own is None else _compound(count, own, tol, rtol)
    rows = ([pair] for pair in zip(counts, models, strict=True))
    totals = _over_draws(severity, rows, centre, rtol, progress)
    caution_on_total(severity, counts[0], models[0], inner_model(totals)[0])
    return totals


@overload
def convolve(
    a: Summand, b: Summand, *, tol: float = ..., rtol: float | None = ..., progress: bool = ...
) -> ModelDistribution: ...
@overload
def convolve(
    a: Summand | Draws,
    b: Summand | Draws,
    *,
    tol: float = ...,
    rtol: float | None = ...,
    progress: bool = ...,
) -> ModelDistribution | Totals: ...
def convolve(
    a: Summand | Draws,
    b: Summand | Draws,
    *,
    tol: float = 1e-12,
    rtol: float | None = None,
    progress: bool = True,
) -> ModelDistribution | Totals:
    """The distribution of the sum of two independent losses.

    Parameters
    ----------
    a, b : distribution, Fit, draws, or a result of `compound`
        Two sets of draws are paired by position.
    tol, rtol, progress
        As for `compound`.

    Returns
    -------
    As for `compound`. Two plain Erlang mixtures give an `ErlangMixture` at the smaller scale.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(convolve(stats.gamma(2), stats.gamma(3)).ppf(0.99), 2))
    11.6
    """
    tol, pair = check_tolerance(tol), {"a": a, "b": b}
    if not (draws := [one for one in pair.values() if isinstance(one, Draws)]):
        models, rtol = [model_in(*item) for item in pair.items()], accuracy(rtol, RTOL)
        closed = closed_form.convolve(*models, tol=tol)
        return closed or Total(Adder(rtol).total((ONE, model) for model in models))
    sizes = [math.prod(sizes_of(one).values()) for one in draws]
    if sizes[0] != sizes[-1]:
        raise ValueError(f"a has {sizes[0]:,} draws and b has {sizes[-1]:,}, so they do not pair.")
    columns = [
        models_in(one) if isinstance(one, Draws) else [model_in(name, one)] * sizes[0]
        for name, one in pair.items()
    ]
    first, second = (estimate_of(one) if isinstance(one, Draws) else one for one in pair.values())
    centre = None if first is None or second is None else convolve(first, second, rtol=rtol)
    rows = ([(ONE, model) for model in row] for row in zip(*columns, strict=True))
    return _over_draws(draws[0], rows, centre, rtol, progress)
