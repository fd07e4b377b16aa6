"""How many losses there are in a year: the past rate, and next year's count."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.observations import Observations
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._results.draws import Draws, labelled
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._results.pricing import Pricer, lower_of
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME
from erlmix_dist._support.by_year import ByYear, values_by_year
from erlmix_dist._support.types import Floats, SciPyDistribution
from erlmix_dist._support.warnings import ErlmixWarning, warn
from erlmix_dist._totals.count_forecast import forecast
from erlmix_dist._totals.draw_counts import fitted_count
from erlmix_dist._totals.hidden_losses import complete_count, seen_by_year
from erlmix_dist._totals.over_draws import model_in
from erlmix_dist._totals.sums import Summand
from erlmix_dist.treaty._exposure import (
    Exposure,
    exposure_of_claims,
    exposure_over,
    years_of_claims,
)

if TYPE_CHECKING:
    import xarray as xr

# The latest year looks incomplete if the earlier ones give so low a count less than this chance,
# and it is under this share of what they expect.
_CHANCE_OF_COMPLETE = 0.02
_SHARE_OF_COMPLETE = 0.9


class _History(NamedTuple):
    """Each year's count, and the share of its losses that could be seen."""

    cover: Exposure
    counts: Floats
    shares_seen: Floats

    @property
    def exposures(self) -> Floats:
        """What the counts are to be set against."""
        return self.cover.past * self.shares_seen


def fit_count(
    source: ByYear | ArrayLike | Fit | Draws,
    *,
    exposure: ByYear | None = None,
    next_exposure: float | None = None,
) -> SciPyDistribution:
    """Next year's number of losses, with its over-dispersion, drift and estimation error.

    The rate may grow or fall steadily, and drift at random, and each year has its own luck. The
    past counts decide how much there is of each. It warns if the latest year looks incomplete.

    Parameters
    ----------
    source : Series of counts by year, or a fit or draws whose data have years
        A year with no entry, between the first and the last, had no loss. A fit also counts the
        losses that the rows' windows hid, as `yearly_rate` does.
    exposure : Series or dict by year, optional
        The size of the business, such as policies or premium at today's rates. A year that it lists
        counts even if it had no claim, and one whose exposure is 0 is left out. If the claims were
        trended to a later year, that year's entry is `next_exposure`.
    next_exposure : float, optional
        By default, that of the latest year.

    Returns
    -------
    frozen scipy.stats.nbinom
        Of the losses in the year after the latest. With a bootstrap or a posterior, `annual` and
        `compound` give each draw a rate from it, so their intervals allow for the count.

    Examples
    --------
    >>> count = fit_count({2019: 21, 2020: 30, 2021: 24, 2022: 19, 2023: 28, 2024: 26})
    >>> print(round(count.mean()), count.ppf([0.05, 0.95]))
    25 [15. 36.]
    """
    fit = None
    if isinstance(source, Fit | Draws):
        fit = _fit_behind(source)
        history = _history_of_fit(fit, exposure, next_exposure)
    else:
        history = _history_of_counts(source, exposure, next_exposure)
    _warn_if_incomplete(history)
    next_year = forecast(history.counts, history.exposures, history.cover.next_year)
    return fitted_count(next_year, fit)


def _fit_behind(source: Fit | Draws) -> Fit:
    fit = source if isinstance(source, Fit) else getattr(source, "fit", None)
    if fit is None:
        raise TypeError("These draws are not those of a fit. Pass a Series of counts by year.")
    return fit


def _history_of_fit(fit: Fit, exposure: ByYear | None, next_exposure: float | None) -> _History:
    data = require_fit(fit, "treaty.fit_count")
    cover = exposure_of_claims(data, "treaty.fit_count", exposure, next_exposure)
    year_of_row = years_of_claims(data, "treaty.fit_count") - cover.years[0]
    return _History(cover, *seen_by_year(data, inner_model(fit), year_of_row, cover.years.size))


def _history_of_counts(
    source: ByYear | ArrayLike, exposure: ByYear | None, next_exposure: float | None
) -> _History:
    if isinstance(source, Observations):
        raise TypeError(
            "Pass a fit of these claims, which can tell how many losses their bounds hid, or a "
            "Series of counts by year."
        )
    if not (isinstance(source, Mapping) or hasattr(source, "iloc")):  # years from 0, in order
        source = dict(enumerate(np.ravel(checks.floats("The counts", source))))
        if exposure is not None and not isinstance(exposure, Mapping):
            exposure = dict(enumerate(np.ravel(checks.floats("exposure", exposure))))
    by_year = values_by_year("The count", source)
    for year, count in by_year.items():
        checks.whole(f"The count in {year}", count, least=0)
    cover = exposure_over(min(by_year), max(by_year), exposure, next_exposure)
    counts = np.array([by_year.get(year, 0.0) for year in cover.years.tolist()])
    return _History(cover, counts, shares_seen=np.ones(counts.size))


def _warn_if_incomplete(history: _History) -> None:
    """Late claims, or a file that ends within the year, would lower the forecast."""
    exposures = history.exposures
    *earlier, latest = np.flatnonzero(exposures > 0)
    if not earlier:
        return
    count = history.counts[latest]
    expected = forecast(history.counts[:latest], exposures[:latest], exposures[latest])
    chance = expected.distribution().cdf(round(count))
    if chance < _CHANCE_OF_COMPLETE and count < _SHARE_OF_COMPLETE * expected.mean:
        year = history.cover.years[latest]
        warn(
            f"{year} has {count:,.0f} claims, where the earlier years suggest about "
            f"{expected.mean:,.0f}. If it is incomplete, prices will be too low. To leave it out, "
            f"give exposure for every year, with 0 for {year}. Or give the part of its exposure "
            "that the claims cover, and next_exposure.",
            ErlmixWarning,
        )


def yearly_rate(
    model: Summand | Draws,
    years: float,
    *,
    above: float | None = None,
    data: Observations | None = None,
) -> float | xr.DataArray:
    """The expected number of losses a year, allowing for those that the rows' windows hid.

    Each recorded loss stands for 1 / P(its own window) losses (Horvitz and Thompson 1952). So if
    deductibles or reporting thresholds differ by row, as they do after trending, this is more than
    the number of rows over `years`. For next year's count with its uncertainty, see `fit_count`.

    Parameters
    ----------
    model : Fit, Bootstrap or Posterior, or a distribution together with `data`
    years : float
        How many years the data cover, in units of next year's exposure.
    above : float, optional
        Count only losses above this. By default it counts all that the model describes, which is
        what `annual` and `compound` need.
    data : Observations, optional
        By default, those of the fit.

    Returns
    -------
    float or DataArray
        Losses a year. Draws give one value each, with the draws' dimensions, which
        `scipy.stats.poisson` takes.

    Examples
    --------
    >>> from scipy import stats
    >>> data = Observations([150, 300, 250, 900], lower=[100, 100, 200, 200])
    >>> yearly_rate(stats.pareto(1, scale=100), 2, data=data)
    3.0
    """
    years = checks.positive("years", years)
    pricer = Pricer(model)
    data = _data_behind(model, data)
    priced = inner_model(model) if isinstance(model, Draws) else model_in("model", model)
    rate = complete_count(data, priced)[:, None] / years  # with shape (draws, 1)
    if above is not None:
        amount = checks.amount("above", above)
        lower = lower_of(model)
        if amount < lower * (1 - SAME):
            raise ValueError(
                f"above is {above:,.10g}, but the model says nothing below {lower:,.10g}."
            )
        rate = rate * pricer.survival(np.array([amount]))
        pricer.report()
    if isinstance(model, Draws):
        return labelled(model, "yearly_rate", rate, {})
    return rate.item()


def _data_behind(model: Summand | Draws, data: Observations | None) -> Observations:
    """The user's `data`, checked, or else those that the model was fitted to."""
    if data is None:
        fit = getattr(model, "fit", None) if isinstance(model, Draws) else model
        return require_fit(fit, "yearly_rate, without data=,")
    if not isinstance(data, Observations):
        raise TypeError(f"data must be Observations, not {type(data).__name__}.")
    return data
