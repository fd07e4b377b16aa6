"""The log-likelihood of one distribution at a fit's nodes, with its gradient, in one call.

It is the sum that `MergedRows.loglik` makes. NUTS needs its gradient some 50,000 times, and a
PyTensor graph around `log_terms` takes several times as long as the arithmetic.

A point is one vector: the shares, the scale or scales, tail_prob, xi, sigma, and then the point
masses' probabilities. With no tail, tail_prob is 0.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._kernels.term_rows import CUT, LOG_TAIL, N_PARAMETERS, SIGMA, THETA, XI
from erlmix_dist._kernels.terms import log_terms
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats

_TAIL_SIZE = 3  # tail_prob, xi and sigma


class _Point(NamedTuple):
    """Views of the parts of a point, or of a gradient."""

    shares: Floats
    scales: Floats  # one for all the components, or one for each
    tail: Floats
    probabilities: Floats


@inner(allocates=True)
def _parts(vector: Floats, order: int, masses: int) -> _Point:
    tail_end = vector.size - masses
    tail_start = tail_end - _TAIL_SIZE
    return _Point(
        vector[:order], vector[order:tail_start], vector[tail_start:tail_end], vector[tail_end:]
    )


@inner()
def _is_valid(point: _Point) -> bool:
    """A user's prior may allow more than the distribution does. NaN is not valid."""
    tail_prob, xi, sigma = point.tail
    valid = 0 <= tail_prob <= 1 and abs(xi) < math.inf and 0 < sigma < math.inf
    for share in point.shares:
        valid &= share > 0
    for scale in point.scales:
        valid &= 0 < scale < math.inf
    rest = 1.0
    for probability in point.probabilities:
        valid &= probability > 0
        rest -= probability
    return valid and rest > 0


@inner(allocates=True)
def _log_masses(point: _Point, stages: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """What normalises each part: a row for each component's mass, and a last one for the tail's.

    The results are those log masses, and their derivatives in the columns of `log_terms`.
    """
    lower, cut, upper = bounds
    _, xi, sigma = point.tail
    order = stages.size
    left = np.full(order + 1, lower)
    right = np.full(order + 1, cut)
    left[order] = cut
    right[order] = upper
    parameters = np.zeros((order + 1, N_PARAMETERS))
    one_component = np.ones((order + 1, 1))
    for j in range(order + 1):
        parameters[j, THETA] = point.scales[min(j, point.scales.size - 1)]
        parameters[j, CUT] = cut
        parameters[j, XI] = xi
        parameters[j, SIGMA] = sigma
        one_component[j, 0] = stages[min(j, order - 1)]
    log_factors = np.zeros((order + 1, 1))
    no_columns = np.empty((0, 0))
    results = log_terms(
        left,
        right,
        parameters,
        log_factors,
        no_columns,
        one_component,
        no_columns,
        np.ones(1),
        False,
    )
    return results[0], results[3]


@inner(allocates=True)
def _kernel_arguments(
    point: _Point, log_masses: Floats, cut: float
) -> tuple[Floats, Floats, Floats]:
    """The parameters, log factors and rates of `log_terms`, for a total probability of 1."""
    tail_prob, xi, sigma = point.tail
    order = point.shares.size
    separate = point.scales.size > 1
    parameters = np.empty((1, N_PARAMETERS))
    parameters[0, THETA] = 1.0 if separate else point.scales[0]
    parameters[0, CUT] = cut
    parameters[0, LOG_TAIL] = math.log(tail_prob) - log_masses[order] if tail_prob else -math.inf
    parameters[0, XI] = xi
    parameters[0, SIGMA] = sigma
    log_factors = np.full((1, order), -math.inf)
    rates = np.empty((1, order if separate else 0))
    for j in range(order):
        if tail_prob < 1:
            log_factors[0, j] = math.log(point.shares[j] * (1 - tail_prob)) - log_masses[j]
        if separate:
            rates[0, j] = 1 / point.scales[j]
    return parameters, log_factors, rates


@inner(allocates=True)
def _add_point_masses(
    terms: Floats, counts: Floats, holds: Floats, others: float, point: _Point, slopes: _Point
) -> tuple[float, Floats]:
    """The sum over rows whose continuous parts have these terms, and which may hold point masses.

    It includes what the point masses take from this number of `others`, which are not rows.
    The second result is each row's count times the continuous part's share of its probability,
    which is the sum's derivative in its term. Those in the probabilities are added to `slopes`.
    """
    probabilities = point.probabilities
    rest = 1 - probabilities.sum()
    total = others * math.log(rest)
    continuous_total = others
    continuous_counts = counts.copy()
    for i in range(terms.size):
        on_masses = 0.0
        for k in range(probabilities.size):
            on_masses += holds[i, k] * probabilities[k]
        if on_masses == 0:
            total += counts[i] * (terms[i] + math.log(rest))
        else:
            continuous = rest * math.exp(terms[i])
            total += counts[i] * math.log(on_masses + continuous)
            continuous_counts[i] *= continuous / (on_masses + continuous)
            for k in range(probabilities.size):
                slopes.probabilities[k] += counts[i] * holds[i, k] / (on_masses + continuous)
        continuous_total += continuous_counts[i]
    for k in range(probabilities.size):
        slopes.probabilities[k] -= continuous_total / rest
    return total, continuous_counts


@inner(allocates=True)
def _add_plain_values(
    plain: Floats,
    point: _Point,
    stages: Floats,
    log_factors: Floats,
    in_log_factors: Floats,
    slopes: _Point,
) -> float:
    """The sum over exact values in the body, whose derivatives are added to the last two.

    These are most of the nodes. With their logs at hand, each takes one exponential a component.
    """
    order = stages.size
    rates = np.empty(order)
    constants = np.empty(order)
    for j in range(order):
        rates[j] = 1 / point.scales[min(j, point.scales.size - 1)]
        constants[j] = log_factors[j] + stages[j] * math.log(rates[j]) - math.lgamma(stages[j])
    total = 0.0
    terms = np.empty(order)
    for i in range(plain.shape[0]):
        value, log_value, count = plain[i, 0], plain[i, 1], plain[i, 2]
        largest = -math.inf
        for j in range(order):
            terms[j] = constants[j] + (stages[j] - 1) * log_value - rates[j] * value
            largest = max(largest, terms[j])
        density = 0.0
        for j in range(order):
            terms[j] = math.exp(terms[j] - largest)
            density += terms[j]
        total += count * (largest + math.log(density))
        for j in range(order):
            losses = terms[j] * (count / density)
            in_log_factors[j] += losses
            in_scale = losses * (rates[j] * value - stages[j]) * rates[j]
            slopes.scales[min(j, point.scales.size - 1)] += in_scale
    return total


@inner()
def _chain_rule(
    point: _Point,
    mass_slopes: Floats,
    in_parameters: Floats,
    in_log_factors: Floats,
    in_rates: Floats,
    slopes: _Point,
) -> None:
    """From the gradient in the arguments of `log_terms` to that in the body and the tail."""
    tail_prob = point.tail[0]
    order = point.shares.size
    separate = point.scales.size > 1
    in_body = 0.0
    if tail_prob < 1:
        for j in range(order):
            in_body += in_log_factors[j]
            slopes.shares[j] = in_log_factors[j] / point.shares[j]
            slopes.scales[j if separate else 0] -= in_log_factors[j] * mass_slopes[j, THETA]
            if separate:
                slopes.scales[j] -= in_rates[j] / point.scales[j] ** 2
        if not separate:
            slopes.scales[0] += in_parameters[THETA]
    in_log_tail = in_parameters[LOG_TAIL]
    if 0 < tail_prob < 1:
        slopes.tail[0] = in_log_tail / tail_prob - in_body / (1 - tail_prob)
    slopes.tail[1] = in_parameters[XI] - in_log_tail * mass_slopes[order, XI]
    slopes.tail[2] = in_parameters[SIGMA] - in_log_tail * mass_slopes[order, SIGMA]


@jit
def node_loglik(
    vector: Floats,
    stages: Floats,
    bounds: Floats,
    plain: Floats,
    rows: Floats,
    holds: Floats,
    on_masses: Floats,
) -> tuple[float, Floats]:
    """The log-likelihood at a point, and its gradient.

    Parameters
    ----------
    vector
        The point.
    stages : shape (order,)
    bounds : shape (3,)
        The distribution's lower bound, the end of its body, and its upper bound.
    plain : shape (values, 3)
        Exact values in the body, with their logs and their counts. High stages would lose digits
        here, so with those they go among the rows.
    rows : shape (3, rows)
        All the others' left ends, right ends and counts. Equal ends are an exact value, and a
        window's count is negative.
    holds : shape (rows, point masses)
        1 where an interval or a window holds a point mass, and otherwise 0.
    on_masses : shape (point masses,)
        The number of exact losses on each, which are not among the rows.

    Returns
    -------
    loglik : float
        -inf, with a gradient of 0, where the point or any row is impossible.
    gradient : ndarray, in the shape of `vector`
    """
    gradient = np.zeros(vector.size)
    point = _parts(vector.copy(), stages.size, on_masses.size)
    slopes = _parts(gradient, stages.size, on_masses.size)
    if not _is_valid(point):
        return -math.inf, gradient

    log_masses, mass_slopes = _log_masses(point, stages, bounds)
    parameters, log_factors, rates = _kernel_arguments(point, log_masses, bounds[1])
    mixture = (log_factors, rates, stages.reshape(1, -1), np.empty((0, 0)))
    left = rows[0]
    right = rows[1]
    counts = rows[2]
    results = log_terms(left, right, parameters, *mixture, counts, True)
    total, continuous_counts = _add_point_masses(
        results[0], counts, holds, plain[:, 2].sum(), point, slopes
    )
    if holds.any():  # those rows weigh less in the gradient than their counts
        results = log_terms(left, right, parameters, *mixture, continuous_counts, True)
    in_log_factors = results[4][0]
    total += _add_plain_values(plain, point, stages, log_factors[0], in_log_factors, slopes)
    _chain_rule(point, mass_slopes, results[3][0], in_log_factors, results[5][0], slopes)

    for k in range(on_masses.size):
        total += on_masses[k] * math.log(point.probabilities[k])
        slopes.probabilities[k] += on_masses[k] / point.probabilities[k]
    if not math.isfinite(total):
        return -math.inf, np.zeros(vector.size)
    return total, gradient
