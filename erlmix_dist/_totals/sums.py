"""`compound` and `convolve`: in closed form where there is one, and otherwise on grids."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import overload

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
from erlmix_dist._totals.draw_counts import counts_for
from erlmix_dist._totals.grid import Adder
from erlmix_dist._totals.over_draws import Tables, Totals, model_in, models_in

Summand = SciPyDistribution | HasDistribution

RTOL = 1e-4
RTOL_OF_DRAWS = 2e-3  # looser, because every draw takes a sum

_BAD_YEAR = 0.005  # the chance of a worse one
_LEAST_COUNT_TO_CAUTION = 0.01  # with a smaller mean count, a bad year hardly has a loss
_MOSTLY = 0.75  # of what a bad year adds to the median year


def accuracy(rtol: float | None, default: float) -> float:
    """The user's `rtol`, checked, or else the default."""
    if rtol is None:
        return default
    rtol = checks.positive("rtol", rtol)
    if not 1e-7 <= rtol <= 0.1:
        raise ValueError(f"rtol must be between 1e-7 and 0.1, not {rtol:g}.")
    return rtol


def caution_on_total(
    source: Summand | Draws, count: Count, model: WithMasses, total: WithMasses
) -> None:
    """Warn if a bad year is mostly one loss, of a size that a fit's data do not support.

    `source` is what the user passed, and `total` is that of `count` losses from its `model`.
    """
    caution = caution_of(source)
    if caution is None or not _LEAST_COUNT_TO_CAUTION <= count.moment(1) < np.inf:
        return
    loss_level = _BAD_YEAR / count.moment(1)
    large_loss = model.quantile(1 - loss_level, loss_level).item()
    year_levels = np.array([0.5, _BAD_YEAR])
    median_year, bad_year = total.quantile(1 - year_levels, year_levels)[0]
    if not large_loss > _MOSTLY * (bad_year - median_year):
        return
    message = caution(Reach(start=large_loss))
    if message:
        warn(
            f"A year at 99.5% is mostly one loss of about {large_loss:,.6g}. {message}", TailWarning
        )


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
    SciPy distribution, or Totals
        The total, in the units of the losses, whose `error` is the relative accuracy reached. For
        draws, a total for each, which `risk` prices, with their average as `predictive`.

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
    if isinstance(severity, Draws):
        return _compound_draws(count_dist, severity, tol, rtol, progress)
    count = Count(count_dist)
    model = model_in("severity", severity)
    total = _compound_one(count, model, tol, rtol)
    caution_on_total(severity, count, model, inner_model(total))
    return total


def _compound_one(
    count: Count, model: WithMasses, tol: float, rtol: float | None
) -> ModelDistribution:
    rtol = accuracy(rtol, RTOL)
    exact = closed_form.compound(count, model, tol)
    if exact is not None:
        return exact
    return Total(Adder(rtol).total([(count, model)]))


def _compound_draws(
    count_dist: SciPyDistribution, draws: Draws, tol: float, rtol: float | None, progress: bool
) -> Totals:
    counts, estimated_count = counts_for(count_dist, draws)
    models = models_in(draws)
    estimated_model = any_model_of(estimate_of(draws))
    point_estimate = None
    if estimated_model is not None:
        point_estimate = _compound_one(estimated_count, estimated_model, tol, rtol)
    terms_by_draw = ([(count, model)] for count, model in zip(counts, models, strict=True))
    totals = _add_each_draw(draws, terms_by_draw, point_estimate, rtol, progress)
    caution_on_total(draws, counts[0], models[0], inner_model(totals)[0])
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
    SciPy distribution, or Totals
        As for `compound`. Two Erlang mixtures that have one scale each, and no window or point
        masses, give an `ErlangMixture` at the smaller scale.

    Examples
    --------
    >>> from scipy import stats
    >>> print(round(convolve(stats.gamma(2), stats.gamma(3)).ppf(0.99), 2))
    11.6
    """
    tol = check_tolerance(tol)
    draws = [summand for summand in (a, b) if isinstance(summand, Draws)]
    if not draws:
        return _convolve_one(model_in("a", a), model_in("b", b), tol, rtol)

    sizes = [math.prod(sizes_of(summand).values()) for summand in draws]
    if sizes[0] != sizes[-1]:
        raise ValueError(f"a has {sizes[0]:,} draws and b has {sizes[-1]:,}, so they do not pair.")
    a_models, a_estimate = _models_and_estimate("a", a, sizes[0])
    b_models, b_estimate = _models_and_estimate("b", b, sizes[0])
    point_estimate = None
    if a_estimate is not None and b_estimate is not None:
        point_estimate = convolve(a_estimate, b_estimate, tol=tol, rtol=rtol)
    terms_by_draw = (
        [(ONE, a_model), (ONE, b_model)]
        for a_model, b_model in zip(a_models, b_models, strict=True)
    )
    return _add_each_draw(draws[0], terms_by_draw, point_estimate, rtol, progress)


def _convolve_one(
    a: WithMasses, b: WithMasses, tol: float, rtol: float | None
) -> ModelDistribution:
    rtol = accuracy(rtol, RTOL)
    exact = closed_form.convolve(a, b, tol)
    if exact is not None:
        return exact
    return Total(Adder(rtol).total([(ONE, a), (ONE, b)]))


def _models_and_estimate(
    name: str, summand: Summand | Draws, size: int
) -> tuple[list[WithMasses], Summand | None]:
    """A model for each of `size` draws, and any point estimate. A distribution serves as all."""
    if isinstance(summand, Draws):
        return models_in(summand), estimate_of(summand)
    return [model_in(name, summand)] * size, summand


def _add_each_draw(
    draws: Draws,
    terms_by_draw: Iterable[Iterable[tuple[Count, WithMasses]]],
    point_estimate: ModelDistribution | None,
    rtol: float | None,
    progress: bool,
) -> Totals:
    """The sum of each draw's terms, on grids, with the labels of `draws`."""
    adder = Adder(accuracy(rtol, RTOL_OF_DRAWS))
    tracked = track(terms_by_draw, len(inner_model(draws)), "Totals", progress)
    tables = [adder.total(terms) for terms in tracked]
    return Totals(Tables(tables), coords_of(draws), point_estimate)
