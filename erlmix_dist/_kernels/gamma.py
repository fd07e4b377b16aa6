"""One gamma component with scale 1: masses and partial moments that never underflow.

SciPy's incomplete gamma functions return 0 beyond about 1e-308, and a difference of two of them
loses a narrow window. Here a mass is a pair (s, f) that stands for exp(s) * f, and an interval is
its start and its width, so that a narrow one keeps its digits.
"""

import math
from functools import cache

import numpy as np

from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats

_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(256)])
_EPS = 1e-16


@cache
def unit_gauss(points: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


_NARROW_NODES, _NARROW_WEIGHTS = unit_gauss(5)
_WIDE_NODES, _WIDE_WEIGHTS = unit_gauss(64)


@inner()
def log_add(x: float, y: float) -> float:
    """log(exp(x) + exp(y))."""
    if x < y:
        x, y = y, x
    if y == -math.inf or x == math.inf:
        return x
    return x + math.log1p(math.exp(y - x))


@inner()
def log_poisson(k: float, z: float) -> float:
    """log(z**k * exp(-z) / k!) for real k >= 0: the density at z of stage k + 1."""
    if k == 0:
        return -z
    if z == 0 or z == math.inf:
        return -math.inf
    if k < 256 and k == int(k):
        return k * math.log(z) - z - _LOG_FACTORIAL[int(k)]
    if k < 20:
        return k * math.log(z) - z - math.lgamma(k + 1)
    # Stirling's series, arranged so that the terms of size k log k cancel before rounding.
    log_ratio = math.log1p((z - k) / k) if z > k / 2 else math.log(z) - math.log(k)
    v = 1 / (k * k)
    series = (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * (1 / 1680 - v / 1188)))) / k
    return k * log_ratio - (z - k) - 0.5 * math.log(2 * math.pi * k) - series


@inner()
def _lower_ratio(stage: float, z: float) -> float:
    """P(stage, z) over the stage's Poisson term, by its series. Quick for z below stage."""
    term = total = 1.0
    while term > _EPS * total:
        stage += 1
        term *= z / stage
        total += term
    return total


@inner()
def _upper_ratio(stage: float, z: float) -> float:
    """Q(stage, z) over the stage's Poisson term. Quick for z above stage."""
    if stage == int(stage):
        inverse = 1 / z
        term = total = stage * inverse
        while term > _EPS * total:
            stage -= 1
            term *= stage * inverse
            total += term
        return total
    # Legendre's continued fraction, summed as a series of its convergents' differences.
    denominator = z + 1 - stage
    d = term = total = 1 / denominator
    n = 0.0
    while abs(term) > _EPS * total:
        n += 1
        denominator += 2
        step = n * (stage - n) * d
        d = 1 / (denominator + step)
        term *= -step * d
        total += term
    return stage * total


@inner()
def upper_tail(stage: float, z: float) -> tuple[float, float, float]:
    """(s, q, p), where Q(stage, z) = exp(s) * q and the stage's Poisson term is exp(s) * p."""
    if z < stage and (stage - z) ** 2 > 130 * stage:  # the Poisson term is below exp(-65)
        return 0.0, 1.0, 0.0
    s = log_poisson(stage, z)
    if z >= stage + 2:
        return s, _upper_ratio(stage, z), 1.0
    p = math.exp(s)
    return 0.0, (1 - p * _lower_ratio(stage, z) if s > -60 else 1.0), p


@inner()
def _lower_tail(stage: float, z: float) -> tuple[float, float]:
    s = log_poisson(stage, z)
    if z < stage + 2:
        return s, _lower_ratio(stage, z)
    return 0.0, (1 - math.exp(s) * _upper_ratio(stage, z) if s > -60 else 1.0)


@inner()
def scaled_mass(stage: float, start: float, width: float) -> tuple[float, float]:
    """(s, f), where the stage has mass exp(s) * f on [start, start + width]."""
    if not width > 0 or start == math.inf:
        return -math.inf, 1.0
    if width == math.inf:
        s, q, _ = upper_tail(stage, start)
        return s, q
    if start == 0:
        return _lower_tail(stage, width)
    if width * (abs(stage - 1 - start) + math.sqrt(stage)) < 0.1 * start:
        # The density barely changes, so two tails would cancel, and five nodes are exact.
        total = 0.0
        for i in range(_NARROW_NODES.size):
            t = width * _NARROW_NODES[i]
            total += _NARROW_WEIGHTS[i] * math.exp((stage - 1) * math.log1p(t / start) - t)
        return log_poisson(stage - 1, start) + math.log(width), total
    if start + width / 2 > stage:
        s, f, _ = upper_tail(stage, start)
        other_s, other_f, _ = upper_tail(stage, start + width)
    else:
        s, f = _lower_tail(stage, start + width)
        other_s, other_f = _lower_tail(stage, start)
    return s, f - other_f * math.exp(other_s - s)


@inner()
def log_mass(stage: float, start: float, width: float) -> float:
    """The log mass of the stage on [start, start + width]."""
    s, f = scaled_mass(stage, start, width)
    return s + math.log(f)


@jit
def log_masses(stages: Floats, start: Floats, width: Floats) -> Floats:
    """`log_mass` of each stage in an interval of its own."""
    out = np.empty(stages.size)
    for j in range(stages.size):
        out[j] = log_mass(stages[j], start[j], width[j])
    return out


@inner()
def _log_stop_loss(stage: float, z: float, power: int) -> float:
    """log E[(Z - z)+ ** power] for a whole stage, as a sum of positive terms.

    With n of the stages over by time z, which has a Poisson probability, the rest is an Erlang
    with the others.
    """
    if power == 1 and z <= stage:
        _, survival, poisson = upper_tail(stage, z)
        return math.log((stage - z) * survival + stage * poisson)
    peak = min(stage - 1, np.floor(z))
    total = 0.0
    for direction in (-1.0, 1.0):
        n, poisson = peak, 1.0
        while 0 <= n < stage:
            term = poisson
            for i in range(power):
                term *= stage - n + i
            if direction < 0 or n > peak:
                total += term
            if not term > _EPS * total * 0.01:
                break
            poisson *= n / z if direction < 0 else z / (n + 1)
            n += direction
            if poisson == 0 or z == 0:
                break
    return log_poisson(peak, z) + math.log(total)


@jit
def moment_by_nodes(stage: float, start: float, width: float, centre: float, power: int) -> float:
    """E[(Z - start - centre) ** power | Z in the interval], by Gauss-Legendre quadrature.

    The density is log-concave, so nodes over the stretch where it is within exp(-50) or so of
    its peak give full precision.
    """
    peak = min(max(stage - 1 - start, 0.0), width)
    z = start + peak
    drop = 45.0 + 5 * power
    spread = math.sqrt(2 * drop * z)
    slope = (stage - 1) / z - 1 if z > 0 else -1.0
    below = min(spread, drop / slope) if slope > 0 else spread
    above = min(spread + drop, -drop / slope) if slope < 0 else spread + drop
    low, high = max(peak - below, 0.0), min(peak + above, width)
    total = moment = 0.0
    for i in range(_WIDE_NODES.size):
        t = low + (high - low) * _WIDE_NODES[i]
        rise = (stage - 1) * math.log1p((t - peak) / z) if stage > 1 else 0.0
        weight = _WIDE_WEIGHTS[i] * math.exp(rise - (t - peak))
        total += weight
        moment += weight * (t - centre) ** power
    return moment / total


@inner()
def log_partial_moment(stage: float, start: float, width: float, power: int) -> float:
    """The log of the integral of (z - start) ** power times the density, over the interval."""
    if power == 0 or not width > 0:
        return log_mass(stage, start, width)
    whole = _log_stop_loss(stage, start, power)
    if width == math.inf:
        return whole
    beyond, binomial = 0.0, 1.0
    for i in range(power + 1):
        log_term = (power - i) * math.log(width) + _log_stop_loss(stage, start + width, i)
        beyond += binomial * math.exp(log_term - whole)
        binomial *= (power - i) / (i + 1)
    if beyond < 0.9:
        return whole + math.log1p(-beyond)
    # The closed form would lose more than a digit to cancellation.
    return log_mass(stage, start, width) + math.log(
        moment_by_nodes(stage, start, width, 0.0, power)
    )
