"""One log term with its gradient, for the PyMC distributions and for regression.

A term is the log density at a point, or the log mass of an interval, of

    sum_j exp(log_factors[j]) gamma(x; stages[j], theta / rates[j])    for x <= cut
    exp(log_tail) gpd(x - cut; xi, sigma)                              for x > cut

Derivatives are written out, so an infinite bound or a vanishing mass gives 0 and never NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._kernels.gamma import log_add, log_mass, log_poisson
from erlmix_dist._kernels.gpd import cumulative_hazard, gpd_log_density, gpd_log_mass
from erlmix_dist._kernels.term_blocks import body_points
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats

THETA, CUT, LOG_TAIL, XI, SIGMA = range(5)  # the columns of `par`
LEFT, RIGHT = 5, 6  # follow them in a row's slopes


class _Row(NamedTuple):
    """One row's mixture, and room for its derivatives."""

    log_factors: Floats
    stages: Floats
    rates: Floats
    in_log_factors: Floats
    in_rates: Floats
    slope: Floats  # in each column of `par`, and then in LEFT and RIGHT


@inner()
def _hazard_slopes(xi: float, y: float) -> tuple[float, float]:
    """Derivatives of the GPD's cumulative hazard in y and in xi."""
    t = xi * y
    if abs(t) < 1e-3:  # the closed form cancels, and is 0 / 0 at xi = 0
        return 1 / (1 + t), y * y * (-1 / 2 + t * (2 / 3 + t * (-3 / 4 + t * (4 / 5 - t * 5 / 6))))
    return 1 / (1 + t), (t / (1 + t) - math.log1p(t)) / (xi * xi)


@inner()
def _point(x: float, par: Floats, row: _Row) -> float:
    log_factors, stages, rates, share, in_rates, slope = row
    if x > par[CUT]:
        xi, sigma = par[XI], par[SIGMA]
        y = (x - par[CUT]) / sigma
        value = par[LOG_TAIL] + gpd_log_density(xi, y) - math.log(sigma)
        if value > -math.inf:
            in_y, in_xi = _hazard_slopes(xi, y)
            slope[LEFT] = -(1 + xi) * in_y / sigma
            slope[CUT], slope[LOG_TAIL] = -slope[LEFT], 1.0
            slope[XI] = -cumulative_hazard(xi, y) - (1 + xi) * in_xi
            slope[SIGMA] = -slope[LEFT] * y - 1 / sigma
        return value
    if not 0 <= x < math.inf:
        return -math.inf
    z, top = x / par[THETA], -math.inf
    for j in range(stages.size):
        share[j] = log_factors[j] + log_poisson(stages[j] - 1, z * rates[j])
        top = max(top, share[j])
    total = mean_stage = mean_rate = 0.0
    for j in range(stages.size):
        share[j] = rates[j] * math.exp(share[j] - top) if top > -math.inf else 0.0
        total += share[j]
    if total == 0:
        return -math.inf
    for j in range(stages.size):
        share[j] /= total
        mean_stage += share[j] * stages[j]
        mean_rate += share[j] * rates[j]
        in_rates[j] = share[j] * (stages[j] / rates[j] - z)
    slope[THETA] = (z * mean_rate - mean_stage) / par[THETA]
    slope[LEFT] = ((mean_stage - 1) / x if x > 0 else 0.0) - mean_rate / par[THETA]
    return top + math.log(total / par[THETA])


@inner()
def _interval(left: float, right: float, par: Floats, row: _Row) -> float:
    log_factors, stages, rates, share, in_rates, slope = row
    theta, cut, xi, sigma = par[THETA], par[CUT], par[XI], par[SIGMA]
    low, high = max(left, 0.0), min(right, cut)
    value = tail = -math.inf
    for j in range(stages.size if low < high else 0):
        scale = theta / rates[j]
        share[j] = log_factors[j] + log_mass(stages[j], low / scale, (high - low) / scale)
        value = log_add(value, share[j])
    start = max(left, cut)
    if start < right:
        tail = par[LOG_TAIL] + gpd_log_mass(xi, (start - cut) / sigma, (right - start) / sigma)
        value = log_add(value, tail)
    if not value > -math.inf:
        share[:] = 0.0
        return value
    if low < high:
        for x, sign, column in ((low, -1.0, LEFT), (high, 1.0, RIGHT if right <= cut else CUT)):
            density = 0.0
            for j in range(stages.size if x < math.inf else 0):
                scale = theta / rates[j]
                own = (
                    math.exp(log_factors[j] + log_poisson(stages[j] - 1, x / scale) - value) / scale
                )
                in_rates[j] += sign * own * x / rates[j]
                density += own
            if density > 0 and (left >= 0 or column != LEFT):
                slope[column] += sign * density
                slope[THETA] -= sign * density * x / theta
        for j in range(stages.size):
            share[j] = math.exp(share[j] - value)
    if tail > -math.inf:
        slope[LOG_TAIL] = math.exp(tail - value)
        for x, sign, column in ((start, -1.0, LEFT if left >= cut else CUT), (right, 1.0, RIGHT)):
            y = (x - cut) / sigma
            survival = math.exp(par[LOG_TAIL] - cumulative_hazard(xi, y) - value)
            if survival > 0:
                in_y, in_xi = _hazard_slopes(xi, y)
                density = sign * survival * in_y / sigma
                slope[column] += density
                slope[CUT] -= density
                slope[SIGMA] -= density * y
                slope[XI] += sign * survival * in_xi
    return value


@jit
def log_terms(
    left: Floats,
    right: Floats,
    par: Floats,
    log_factors: Floats,
    rates: Floats,
    stages: Floats,
    table: Floats,
    weight: Floats,
    points: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Each row's term, its slopes in left and right, and the gradient of sum(weight * term).

    That gradient is in `par`, `log_factors` and `rates`. `par`, `weight`, and the three arrays of
    the mixture, have one row for all or one for each. For a common scale `rates` has no columns.
    With `points`, a row whose ends are equal is a point; otherwise it is an empty interval.
    `table` is empty, or `power_table` of `left`.
    """
    rows, order, separate = left.size, stages.shape[1], rates.shape[1] > 0
    value, in_left, in_right = np.empty(rows), np.empty(rows), np.zeros(rows)
    in_par, in_log_factors, in_rates = (
        np.zeros(par.shape),
        np.zeros(log_factors.shape),
        np.zeros(rates.shape),
    )
    row = _Row(
        np.empty(order),
        np.empty(order),
        np.ones(order),
        np.empty(order),
        np.empty(order),
        np.empty(7),
    )
    own_factors, own_stages, own_rates, by_factor, by_rate, slope = row
    done, loaded = np.zeros(rows, np.bool_), -1
    if points and log_factors.shape[0] == 1 and not separate:
        theta, cut = par[:, THETA], par[:, CUT]
        body_points(
            left, right, theta, cut, log_factors[0], stages[0], table, weight,
            value, in_left, in_par[:, THETA], in_log_factors[0], done,
        )  # fmt: skip
    for i in range(rows):
        if done[i]:
            continue
        p, c = min(i, par.shape[0] - 1), min(i, log_factors.shape[0] - 1)
        for j in range(order):
            by_factor[j] = by_rate[j] = 0.0
            if c != loaded:
                own_factors[j], own_stages[j] = log_factors[c, j], stages[c, j]
                own_rates[j] = rates[c, j] if separate else 1.0
        slope[:], loaded = 0.0, c
        if points and left[i] == right[i]:
            value[i] = _point(left[i], par[p], row)
        else:
            value[i] = _interval(left[i], right[i], par[p], row)
        in_left[i], in_right[i], w = slope[LEFT], slope[RIGHT], weight[min(i, weight.size - 1)]
        for k in range(5):
            in_par[p, k] += w * slope[k]
        for j in range(order):
            in_log_factors[c, j] += w * by_factor[j]
            if separate:
                in_rates[c, j] += w * by_rate[j]
    return value, in_left, in_right, in_par, in_log_factors, in_rates
