"""The generalised Pareto distribution (GPD) with scale 1, for any xi.

Everything goes through the cumulative hazard H(y) = log(1 + xi y) / xi, which is smooth at xi = 0.
"""

import math

from erlmix_dist._kernels.gamma import unit_gauss
from erlmix_dist._support.jit import inner, jit

_LOST_BESIDE_ONE = 1e-17  # with xi * y below this, the GPD is the exponential to the last digit

# The mean's closed form is a difference, and is used only where little of it cancels.
_MIN_CLOSED_FORM_HAZARD = 0.5
_MAX_CLOSED_FORM_XI = 20

# Other moments are integrated over the hazard, in panels.
_PANEL_NODES, _PANEL_WEIGHTS = unit_gauss(16)
_PANEL_LOG_CHANGE = 4  # about the most that the integrand's exponential part changes across one
_NEGLIGIBLE_PANEL = 1e-18  # as a share of the sum so far


@jit
def cumulative_hazard(xi: float, y: float) -> float:
    """The cumulative hazard at y >= 0.

    Returns
    -------
    float
        -log P(Y > y), which is inf from the upper end point on.
    """
    if y == math.inf or xi * y <= -1:
        return math.inf
    if abs(xi * y) < _LOST_BESIDE_ONE:
        return y
    if xi * y == math.inf:
        return (math.log(xi) + math.log(y)) / xi
    return math.log1p(xi * y) / xi


@jit
def inverse_hazard(xi: float, hazard: float) -> float:
    """The inverse of `cumulative_hazard`.

    Returns
    -------
    float
        The y with this cumulative hazard.
    """
    if xi == 0 or abs(xi * hazard) < _LOST_BESIDE_ONE:
        return hazard
    return math.expm1(xi * hazard) / xi


@inner()
def gpd_log_density(xi: float, y: float) -> float:
    """The density at y >= 0.

    Returns
    -------
    float
        Its log, which is -inf beyond the upper end point.
    """
    if xi == -1:  # uniform on [0, 1]
        return 0.0 if y <= 1 else -math.inf
    hazard = cumulative_hazard(xi, y)
    if hazard == math.inf:
        return -math.inf
    return -(1 + xi) * hazard


@inner()
def gpd_log_mass(xi: float, start: float, width: float) -> float:
    """The mass on [start, start + width].

    Returns
    -------
    float
        Its log.
    """
    hazard_before = cumulative_hazard(xi, start)
    if hazard_before == math.inf or not width > 0:
        return -math.inf
    # The excess over `start` is again a GPD, with scale 1 + xi * start.
    hazard_within = cumulative_hazard(xi, width / (1 + xi * start))
    return math.log(-math.expm1(-hazard_within)) - hazard_before


@inner()
def _moment_up_to(xi: float, y: float, power: int) -> float:
    """The integral of t ** power times the density, from 0 to y."""
    end_hazard = cumulative_hazard(xi, y)
    if end_hazard == math.inf:  # over the entire support
        if power * xi >= 1:
            return math.inf
        moment = 1.0
        for i in range(1, power + 1):
            moment *= i / (1 - i * xi)
        return moment
    if power == 1 and end_hazard > _MIN_CLOSED_FORM_HAZARD and abs(xi) < _MAX_CLOSED_FORM_XI:
        return inverse_hazard(xi - 1, end_hazard) - y * math.exp(-end_hazard)

    # The closed forms cancel for a short range and near xi = 0. In the hazard the integrand is
    # smooth.
    step = _PANEL_LOG_CHANGE / (1 + power * abs(xi))
    panel_start = 0.0
    total = 0.0
    while panel_start < end_hazard:
        span = min(step, end_hazard - panel_start)
        panel = 0.0
        for i in range(_PANEL_NODES.size):
            hazard = panel_start + span * _PANEL_NODES[i]
            log_integrand = power * math.log(inverse_hazard(xi, hazard)) - hazard
            panel += span * _PANEL_WEIGHTS[i] * math.exp(log_integrand)
        total += panel
        if not panel > _NEGLIGIBLE_PANEL * total:
            break
        panel_start += step
    return total


@inner()
def gpd_log_partial_moment(xi: float, start: float, width: float, power: int) -> float:
    """The integral of (y - start) ** power times the density, over [start, start + width].

    Returns
    -------
    float
        Its log, which is inf if the integral diverges.
    """
    hazard_before = cumulative_hazard(xi, start)
    if power == 0 or hazard_before == math.inf or not width > 0:
        return gpd_log_mass(xi, start, width)
    excess_scale = 1 + xi * start
    moment = _moment_up_to(xi, width / excess_scale, power)
    return power * math.log(excess_scale) + math.log(moment) - hazard_before
