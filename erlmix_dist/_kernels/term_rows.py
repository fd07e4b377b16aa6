"""One row's log term and its derivatives, for any kind of row. `terms` defines a term."""

import math
from typing import NamedTuple

from erlmix_dist._kernels.gamma import log_add, log_mass, log_poisson
from erlmix_dist._kernels.gpd import cumulative_hazard, gpd_log_density, gpd_log_mass
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Floats

# Positions in a row's `parameters`, and in its `slopes`, which go on to the row's two ends.
THETA, CUT, LOG_TAIL, XI, SIGMA, LEFT, RIGHT = range(7)
N_PARAMETERS = 5
N_SLOPES = 7

_MAX_SERIES_XI_Y = 1e-3  # below this, the hazard's slope in xi comes from a series


class Row(NamedTuple):
    """One row's mixture, and room for its term's derivatives, which must start at 0."""

    log_factors: Floats
    stages: Floats
    rates: Floats
    d_log_factors: Floats  # which is each component's share of the density or the mass
    d_rates: Floats
    slopes: Floats  # the derivatives in THETA to RIGHT


@inner()
def _hazard_slopes(xi: float, y: float) -> tuple[float, float]:
    """Derivatives of the GPD's cumulative hazard in y and in xi."""
    xi_y = xi * y
    d_y = 1 / (1 + xi_y)
    if abs(xi_y) < _MAX_SERIES_XI_Y:  # the closed form cancels, and is 0 / 0 at xi = 0
        series = -1 / 2 + xi_y * (2 / 3 + xi_y * (-3 / 4 + xi_y * (4 / 5 - xi_y * 5 / 6)))
        return d_y, y * y * series
    return d_y, (xi_y / (1 + xi_y) - math.log1p(xi_y)) / (xi * xi)


@inner()
def _tail_point(x: float, parameters: Floats, slopes: Floats) -> float:
    """The log density at an x above the cut."""
    xi = parameters[XI]
    sigma = parameters[SIGMA]
    y = (x - parameters[CUT]) / sigma
    log_density = parameters[LOG_TAIL] + gpd_log_density(xi, y) - math.log(sigma)
    if log_density > -math.inf:
        d_y, d_xi = _hazard_slopes(xi, y)
        slopes[LEFT] = -(1 + xi) * d_y / sigma
        slopes[CUT] = -slopes[LEFT]
        slopes[LOG_TAIL] = 1.0
        slopes[XI] = -cumulative_hazard(xi, y) - (1 + xi) * d_xi
        slopes[SIGMA] = -slopes[LEFT] * y - 1 / sigma
    return log_density


@inner()
def _body_point(x: float, theta: float, row: Row) -> float:
    """The log density at an x in the body.

    It differs from `mixture_log_density` in keeping every component's share, however small, since
    the derivatives are made of them. It also takes no constants that are worked out beforehand,
    because each row may have a different mixture.
    """
    log_factors, stages, rates, shares, d_rates, slopes = row
    z = x / theta
    log_terms = shares  # until they are turned into shares, below
    largest = -math.inf
    for j in range(stages.size):
        log_terms[j] = log_factors[j] + log_poisson(stages[j] - 1, z * rates[j])
        largest = max(largest, log_terms[j])
    if not largest > -math.inf:
        shares[:] = 0.0
        return -math.inf

    total = 0.0
    for j in range(stages.size):
        shares[j] = rates[j] * math.exp(log_terms[j] - largest)
        total += shares[j]
    if total == 0:
        return -math.inf

    mean_stage = mean_rate = 0.0
    for j in range(stages.size):
        shares[j] /= total
        mean_stage += shares[j] * stages[j]
        mean_rate += shares[j] * rates[j]
        d_rates[j] = shares[j] * (stages[j] / rates[j] - z)
    slopes[THETA] = (z * mean_rate - mean_stage) / theta
    slope_of_power = (mean_stage - 1) / x if x > 0 else 0.0
    slopes[LEFT] = slope_of_power - mean_rate / theta
    return largest + math.log(total / theta)


@inner()
def point_term(x: float, parameters: Floats, row: Row) -> float:
    """The term of an exact value. Its derivatives go into `row`, with that in x under LEFT.

    Returns
    -------
    float
        The log density at x.
    """
    if x > parameters[CUT]:
        return _tail_point(x, parameters, row.slopes)
    if not 0 <= x < math.inf:
        return -math.inf
    return _body_point(x, parameters[THETA], row)


@inner()
def _add_body_end(
    x: float, sign: float, column: int, theta: float, log_total: float, row: Row
) -> None:
    """Add the derivatives that come from one end of an interval's part in the body.

    `sign` is -1 for the lower end and 1 for the upper. `column` says which of LEFT, RIGHT and CUT
    sets that end, and `log_total` is the log mass of the entire interval.
    """
    density = 0.0  # over the interval's mass
    for j in range(row.stages.size):
        scale = theta / row.rates[j]
        log_term = row.log_factors[j] + log_poisson(row.stages[j] - 1, x / scale)
        component_density = math.exp(log_term - log_total) / scale
        row.d_rates[j] += sign * component_density * x / row.rates[j]
        density += component_density
    if density > 0:
        row.slopes[column] += sign * density
        row.slopes[THETA] -= sign * density * x / theta


@inner()
def _add_tail_end(
    x: float, sign: float, column: int, parameters: Floats, log_total: float, slopes: Floats
) -> None:
    """As `_add_body_end`, for the interval's part in the tail."""
    xi = parameters[XI]
    sigma = parameters[SIGMA]
    y = (x - parameters[CUT]) / sigma
    survival = math.exp(parameters[LOG_TAIL] - cumulative_hazard(xi, y) - log_total)
    if survival > 0:
        d_y, d_xi = _hazard_slopes(xi, y)
        signed_density = sign * survival * d_y / sigma
        slopes[column] += signed_density
        slopes[CUT] -= signed_density
        slopes[SIGMA] -= signed_density * y
        slopes[XI] += sign * survival * d_xi


@inner()
def interval_term(left: float, right: float, parameters: Floats, row: Row) -> float:
    """The term of an interval. Its derivatives go into `row`.

    Returns
    -------
    float
        The log mass between left and right.
    """
    log_factors, stages, rates, shares, _, slopes = row
    theta = parameters[THETA]
    cut = parameters[CUT]
    body_start = max(left, 0.0)
    body_end = min(right, cut)
    tail_start = max(left, cut)

    log_total = -math.inf
    log_masses = shares  # until they are turned into shares, below
    if body_start < body_end:
        for j in range(stages.size):
            scale = theta / rates[j]
            width = (body_end - body_start) / scale
            log_masses[j] = log_factors[j] + log_mass(stages[j], body_start / scale, width)
            log_total = log_add(log_total, log_masses[j])
    log_tail_mass = -math.inf
    if tail_start < right:
        start = (tail_start - cut) / parameters[SIGMA]
        width = (right - tail_start) / parameters[SIGMA]
        log_tail_mass = parameters[LOG_TAIL] + gpd_log_mass(parameters[XI], start, width)
        log_total = log_add(log_total, log_tail_mass)
    if not log_total > -math.inf:
        shares[:] = 0.0
        return log_total

    if body_start < body_end:
        if left >= 0:
            _add_body_end(body_start, -1.0, LEFT, theta, log_total, row)
        if body_end < math.inf:
            column = RIGHT if right <= cut else CUT
            _add_body_end(body_end, 1.0, column, theta, log_total, row)
        for j in range(stages.size):
            shares[j] = math.exp(log_masses[j] - log_total)
    if log_tail_mass > -math.inf:
        slopes[LOG_TAIL] = math.exp(log_tail_mass - log_total)
        column = LEFT if left >= cut else CUT
        _add_tail_end(tail_start, -1.0, column, parameters, log_total, slopes)
        _add_tail_end(right, 1.0, RIGHT, parameters, log_total, slopes)
    return log_total
