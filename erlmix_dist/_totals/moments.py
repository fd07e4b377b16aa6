"""The exact moments of a sum, from those of its counts and its losses.

A moment generating function is kept as its power series, whose k-th coefficient is the k-th raw
moment over k!. That of a sum of independent terms is the product of theirs.
"""

import math
from collections.abc import Sequence

import numpy as np

from erlmix_dist._model.survival_table import Moments
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count


def raw_moment_of_sum(terms: Sequence[tuple[Count, Moments]], power: int) -> float:
    """E[total ** power], where each term is a count of losses with these moments."""
    series = np.ones(1)
    for count, loss_moment in terms:
        if count.moment(1) == 0 or loss_moment(1) == 0:
            continue
        count_moments = np.array([count.moment(k) for k in range(1, power + 1)])
        loss_moments = np.array([loss_moment(k) for k in range(1, power + 1)])
        if np.isinf(count_moments).any() or np.isinf(loss_moments).any():
            return math.inf
        series = np.convolve(series, _series_of_term(count_moments, loss_moments))[: power + 1]
    if series.size <= power:  # every term is 0
        return 0.0
    return float(series[power] * math.factorial(power))


def _series_of_term(count_moments: Floats, loss_moments: Floats) -> Floats:
    """The series of E[(1 + u) ** N], where 1 + u is that of one loss and N is the count.

    This is the sum over k of E[N choose k] u ** k. Both arguments are raw moments from the first.
    """
    power = loss_moments.size
    factorials = np.cumprod(np.arange(1.0, power + 1))
    u = np.r_[0.0, loss_moments / factorials]
    u_to_the_k = np.r_[1.0, np.zeros(power)]
    series = np.zeros(power + 1)
    for k in range(power + 1):
        series += _factorial_moment(count_moments, k) / math.factorial(k) * u_to_the_k
        u_to_the_k = np.convolve(u_to_the_k, u)[: power + 1]
    return series


def _factorial_moment(raw_moments: Floats, k: int) -> float:
    """E[N (N - 1) ... (N - k + 1)], from the raw moments of N from the first."""
    coefficients = np.atleast_1d(np.poly(np.arange(k)))[::-1]
    return coefficients @ np.r_[1.0, raw_moments[:k]]
