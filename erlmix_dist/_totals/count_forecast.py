"""Next year's number of losses, from the counts and exposures of past years.

A year's count is Poisson, with a mean of its exposure times a rate times the year's own luck. The
rate may grow or fall steadily, and may drift at random. The luck is new each year, and is what
makes counts over-dispersed.

Given the growth and the sizes of the drift and the luck, evolutionary credibility (Gerber and Jones
1975) follows the rate from year to year. With none of them, that is the exact gamma posterior of a
constant rate. They are unknown, so a grid of them is averaged by how well each predicted the past.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import betaln, softmax

from erlmix_dist._support.types import Floats, SciPyDistribution

# The standard deviations, relative to the rate, that a year's drift and its luck may each have.
_SIZES = np.append(0.0, np.geomspace(0.01, 1.0, 24))
_TYPICAL_SIZE = 0.1  # their prior is lognormal around this
_LOG_SIZE_SD = 1.0
_GROWTHS = np.append(0.0, np.linspace(-0.195, 0.195, 40))  # a year's, in the log of the rate
_GROWTH_SD = 0.05  # of their normal prior
# Each of the three is 0 with this probability, so that steady counts stay close to a Poisson.
_PRIOR_OF_NONE = 0.5

_PRIOR_LOSSES = 0.5  # Jeffreys's prior on the first rate, which keeps it above 0 with no loss yet
_LEAST_DISPERSION = 1e-10  # a count with less is Poisson, to within rounding


class Forecast(NamedTuple):
    """A count's mean, and what widens it beyond a Poisson. The variances are relative to 1."""

    mean: float
    rate_variance: float  # of next year's rate: from estimation error, growth and drift
    luck_variance: float  # the year's own, given its rate

    def distribution(self) -> SciPyDistribution:
        """The negative binomial with all of that spread."""
        return count_with(self.mean, float(_of_product(self.rate_variance, self.luck_variance)))


def count_with(mean: float, dispersion: float) -> SciPyDistribution:
    """The count whose variance is mean + dispersion * mean ** 2."""
    if dispersion < _LEAST_DISPERSION:
        return stats.poisson(mean)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def forecast(counts: Floats, exposures: Floats, next_exposure: float) -> Forecast:
    """From consecutive years, of which some must have an exposure above 0.

    A year whose exposure is 0 says nothing, but the rate drifts through it. Counts need not be
    whole numbers.
    """
    growth, drift, luck, log_weights = _grid()
    first = int(np.argmax(exposures > 0))
    losses = counts[first] + _PRIOR_LOSSES
    rate = np.full(drift.size, losses / exposures[first])
    variance = 1 / losses + luck  # of the rate, relative to its square

    for count, exposure in zip(counts[first + 1 :], exposures[first + 1 :], strict=True):
        rate = rate * growth
        variance = _of_product(variance, drift)
        if exposure == 0:
            continue
        expected = rate * exposure
        dispersion = _of_product(variance, luck)
        log_weights = log_weights + _log_probability(count, expected, dispersion)
        credibility = variance / (dispersion + 1 / expected)
        change = 1 + credibility * (count / expected - 1)
        rate = rate * change
        variance = variance * (1 - credibility) / change  # as a gamma posterior's would

    rate = rate * growth
    variance = _of_product(variance, drift)
    return _averaged(softmax(log_weights), rate * next_exposure, variance, luck)


def _grid() -> tuple[Floats, Floats, Floats, Floats]:
    """Every factor of growth with every variance of drift and of luck, and their log prior."""
    of_growth = _log_prior(stats.norm.logpdf(_GROWTHS[1:], scale=_GROWTH_SD))
    of_size = _log_prior(stats.norm.logpdf(np.log(_SIZES[1:] / _TYPICAL_SIZE), scale=_LOG_SIZE_SD))
    growth, drift, luck = np.meshgrid(np.exp(_GROWTHS), _SIZES**2, _SIZES**2)
    log_prior = np.sum(np.meshgrid(of_growth, of_size, of_size), axis=0)
    return growth.ravel(), drift.ravel(), luck.ravel(), log_prior.ravel()


def _log_prior(log_density: Floats) -> Floats:
    """Of 0, and then of the other values, which have this density."""
    return np.log(np.append(_PRIOR_OF_NONE, (1 - _PRIOR_OF_NONE) * softmax(log_density)))


def _of_product(first: Floats | float, second: Floats | float) -> Floats:
    """The variance of the product of two independent factors whose means are 1."""
    return np.asarray(first + second + first * second)


def _log_probability(count: float, mean: Floats, dispersion: Floats) -> Floats:
    """Of a negative binomial. Unlike SciPy's, it takes a count that is not whole."""
    shape = 1 / dispersion
    odds = dispersion * mean
    log_ways = -betaln(shape, count + 1) - np.log(shape + count)
    return log_ways + count * np.log(odds) - (shape + count) * np.log1p(odds)


def _averaged(weights: Floats, means: Floats, rate_variances: Floats, lucks: Floats) -> Forecast:
    """One forecast with the mean and the variance of this mixture of them."""
    mean = weights @ means
    mean_squares = weights * (means / mean) ** 2 * (1 + rate_variances)
    return Forecast(
        mean=float(mean),
        rate_variance=float(mean_squares.sum() - 1),
        luck_variance=float(mean_squares @ lucks / mean_squares.sum()),
    )
