"""The yearly count that goes with each draw of a severity, and with its point estimate."""

import hashlib
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._results.draws import Draws, estimate_of, require_one_row, sizes_of
from erlmix_dist._results.fit import Fit, is_same_fit
from erlmix_dist._support.types import Floats, SciPyDistribution
from erlmix_dist._support.warnings import ErlmixWarning, warn
from erlmix_dist._totals.count_forecast import Forecast, count_with
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.hidden_losses import complete_count

_ORIGIN = "_erlmix_origin"  # the attribute in which a frozen SciPy count keeps its `_Origin`


class DrawCounts(NamedTuple):
    """A count for each draw, and the one for the point estimate."""

    by_draw: list[Count]
    of_estimate: Count


class _Origin(NamedTuple):
    forecast: Forecast
    fit: Fit | None  # which judged how many losses the windows hid


def fitted_count(forecast: Forecast, fit: Fit | None) -> SciPyDistribution:
    """An ordinary frozen count, which remembers how much of its spread is that of the rate."""
    dist = forecast.distribution()
    setattr(dist, _ORIGIN, _Origin(forecast, fit))
    return dist


def forecast_behind(dist: SciPyDistribution) -> Forecast | None:
    """What a count from `fitted_count` was made of. None for any other."""
    origin = getattr(dist, _ORIGIN, None)
    return None if origin is None else origin.forecast


def counts_for(dist: SciPyDistribution, draws: Draws) -> DrawCounts:
    """A fitted count gives each draw a rate. Any other's parameters may have the draws' shape."""
    require_one_row(draws, "A total")
    origin = getattr(dist, _ORIGIN, None)
    if origin is not None:
        return DrawCounts(_with_drawn_rates(origin, draws), Count(dist))
    draws_shape = tuple(sizes_of(draws).values())
    parameters = [*getattr(dist, "args", ()), *getattr(dist, "kwds", {}).values()]
    array_shapes = {np.shape(value) for value in parameters} - {()}
    if not array_shapes:
        count = Count(dist)
        return DrawCounts([count] * math.prod(draws_shape), count)
    wrong_shapes = array_shapes - {draws_shape}
    if wrong_shapes:
        raise ValueError(
            "count_dist's parameters must be single numbers, or have the draws' shape "
            f"{draws_shape}, but one has shape {wrong_shapes.pop()}."
        )
    by_draw = _split_by_draw(dist, draws_shape)
    return DrawCounts(by_draw, _count_of_estimate(by_draw, draws))


def _with_drawn_rates(origin: _Origin, draws: Draws) -> list[Count]:
    """Together they have the fitted count's mean and variance.

    The rates are evenly spaced quantiles, shuffled. The shuffle follows from the forecast, so every
    run gives the same, but two portfolios' rates do not rise and fall together.
    """
    forecast = origin.forecast
    size = len(inner_model(draws))
    # From a few digits only, since the last ones differ between machines.
    seed = hashlib.sha256(" ".join(f"{value:.4g}" for value in forecast).encode()).digest()
    levels = (np.random.default_rng(list(seed)).permutation(size) + 0.5) / size
    factors = stats.gamma.ppf(levels, 1 / forecast.rate_variance)
    means = forecast.mean * factors / factors.mean()
    if origin.fit is not None and is_same_fit(origin.fit, getattr(draws, "fit", None)):
        means *= _hidden_beside_fit(origin.fit, draws)
    return [Count(count_with(mean, forecast.luck_variance)) for mean in means]


def _hidden_beside_fit(fit: Fit, draws: Draws) -> Floats:
    """The number of losses that the data stand for under each draw, over that under the fit."""
    assert fit.data is not None
    return complete_count(fit.data, inner_model(draws)) / complete_count(fit.data, inner_model(fit))


def _split_by_draw(dist: SciPyDistribution, draws_shape: tuple[int, ...]) -> list[Count]:
    positional = getattr(dist, "args", ())
    named = getattr(dist, "kwds", {})

    @cache  # draws with equal counts share their tables and their simulated years
    def count_at(*values: float) -> Count:
        keywords = dict(zip(named, values[len(positional) :], strict=True))
        family = dist.dist  # type: ignore[attr-defined]
        return Count(family(*values[: len(positional)], **keywords))

    parameters = [*positional, *named.values()]
    columns = [np.broadcast_to(value, draws_shape).ravel() for value in parameters]
    return [count_at(*values) for values in zip(*columns, strict=True)]


def _count_of_estimate(by_draw: list[Count], draws: Draws) -> Count:
    """The middle one of the counts that a user gave for each draw.

    Rates from `yearly_rate` differ because each draw has its own view of what the windows hid. The
    fit has its own view too, and only that goes with its severity.
    """
    means = np.array([count.moment(1) for count in by_draw])
    target = np.quantile(means, 0.5, method="nearest")
    fit = getattr(draws, "fit", None)
    differ = 0 < means.min() < means.max() < math.inf
    if differ and fit is not None and estimate_of(draws) is not None:
        if fit.data is None:
            warn(
                "Each draw has a rate, but the fit's own cannot be told without its data. The "
                "estimate takes their median. Use erlmix_dist.load(path, data=...).",
                ErlmixWarning,
            )
        else:
            at_fit = means / _hidden_beside_fit(fit, draws)
            if np.log(at_fit).std() < np.log(means).std():  # they do follow what was hidden
                target = np.median(at_fit)
    return by_draw[int(np.abs(means - target).argmin())].with_mean(float(target))
