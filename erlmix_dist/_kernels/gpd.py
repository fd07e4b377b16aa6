"""The generalised Pareto distribution with scale 1, for any xi.

Everything goes through the cumulative hazard H(y) = log(1 + xi y) / xi, which is smooth at xi = 0.
"""

import math

from erlmix_dist._kernels.gamma import unit_gauss
from erlmix_dist._support.jit import inner, jit

_NODES, _WEIGHTS = unit_gauss(16)


@jit
def cumulative_hazard(xi: float, y: float) -> float:
    """-log P(Y > y), which is inf from the upper end point on."""
    if y == math.inf or xi * y <= -1:
        return math.inf
    if abs(xi * y) < 1e-17:
        return y
    if xi * y == math.inf:
        return (math.log(xi) + math.log(y)) / xi
    return math.log1p(xi * y) / xi


@jit
def inverse_hazard(xi: float, h: float) -> float:
    """The y whose cumulative hazard is h."""
    return h if xi == 0 or abs(xi * h) < 1e-17 else math.expm1(xi * h) / xi


@inner()
def gpd_log_density(xi: float, y: float) -> float:
    """The log density at y >= 0."""
    if xi == -1:
        return 0.0 if y <= 1 else -math.inf
    h = cumulative_hazard(xi, y)
    return -math.inf if h == math.inf else -(1 + xi) * h


@inner()
def gpd_log_mass(xi: float, start: float, width: float) -> float:
    """The log mass on [start, start + width]."""
    h = cumulative_hazard(xi, start)
    if h == math.inf or not width > 0:
        return -math.inf
    # The excess over `start` is again a GPD, with scale 1 + xi * start.
    return math.log(-math.expm1(-cumulative_hazard(xi, width / (1 + xi * start)))) - h


@inner()
def _moment_up_to(xi: float, y: float, power: int) -> float:
    """The integral of t ** power times the density, from 0 to y."""
    top = cumulative_hazard(xi, y)
    if top == math.inf:
        if power * xi >= 1:
            return math.inf
        moment = 1.0
        for i in range(1, power + 1):
            moment *= i / (1 - i * xi)
        return moment
    if power == 1 and top > 0.5 and abs(xi) < 20:
        return inverse_hazard(xi - 1, top) - y * math.exp(-top)
    # The closed forms cancel for a short range and near xi = 0. In h the integrand is smooth.
    step = 4 / (1 + power * abs(xi))
    low = total = 0.0
    while low < top:
        span = min(step, top - low)
        panel = 0.0
        for i in range(_NODES.size):
            h = low + span * _NODES[i]
            panel += span * _WEIGHTS[i] * math.exp(power * math.log(inverse_hazard(xi, h)) - h)
        total += panel
        if not panel > 1e-18 * total:
            break
        low += step
    return total


@inner()
def gpd_log_partial_moment(xi: float, start: float, width: float, power: int) -> float:
    """The log of the integral of (y - start) ** power times the density, over the interval."""
    h = cumulative_hazard(xi, start)
    if power == 0 or h == math.inf or not width > 0:
        return gpd_log_mass(xi, start, width)
    scale = 1 + xi * start
    return power * math.log(scale) + math.log(_moment_up_to(xi, width / scale, power)) - h
