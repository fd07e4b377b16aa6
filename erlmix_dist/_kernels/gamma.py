"""One gamma component with scale 1: masses and partial moments that never underflow.

SciPy's incomplete gamma functions return 0 beyond about 1e-308, and a difference of two of them
loses a narrow window. Here a mass is a pair (s, f) that stands for exp(s) * f, and an interval is
its start and its width, so that a narrow one keeps its digits.
"""

import math

import numpy as np

from erlmix_dist._jit import jit
from erlmix_dist._types import Floats

_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(256)])
_EPS = 1e-16


def unit_gauss(points: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


_NARROW_NODES, _NARROW_WEIGHTS = unit_gauss(5)
_WIDE_NODES, _WIDE_WEIGHTS = unit_gauss(64)


@jit
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b))."""
    if a < b:
        a, b = b, a
    if b == -math.inf or a == math.inf:
        return a
    return a + math.log1p(math.exp(b - a))


@jit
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


@jit
def _lower_ratio(a: float, z: float) -> float:
    """P(a, z) over the Poisson term of a, by its series. Quick for z below a."""
    term = total = 1.0
    while term > _EPS * total:
        a += 1
        term *= z / a
        total += term
    return total


@jit
def _upper_ratio(a: float, z: float) -> float:
    """Q(a, z) over the Poisson term of a. Quick for z above a."""
    if a == int(a):
        inverse = 1 / z
        term = total = a * inverse
        while term > _EPS * total:
            a -= 1
            term *= a * inverse
            total += term
        return total
    # Legendre's continued fraction, summed as a series of its convergents' differences.
    b = z + 1 - a
    d = term = total = 1 / b
    n = 0.0
    while abs(term) > _EPS * total:
        n += 1
        b += 2
        step = n * (a - n) * d
        d = 1 / (b + step)
        term *= -step * d
        total += term
    return a * total


@jit
def upper_tail(a: float, z: float) -> tuple[float, float, float]:
    """(s, q, p), where Q(a, z) = exp(s) * q and the Poisson term of a is exp(s) * p."""
    if z < a and (a - z) ** 2 > 130 * a:  # the Poisson term is below exp(-65)
        return 0.0, 1.0, 0.0
    s = log_poisson(a, z)
    if z >= a + 2:
        return s, _upper_ratio(a, z), 1.0
    p = math.exp(s)
    return 0.0, (1 - p * _lower_ratio(a, z) if s > -60 else 1.0), p


@jit
def _lower_tail(a: float, z: float) -> tuple[float, float]:
    s = log_poisson(a, z)
    if z < a + 2:
        return s, _lower_ratio(a, z)
    return 0.0, (1 - math.exp(s) * _upper_ratio(a, z) if s > -60 else 1.0)


@jit
def scaled_mass(a: float, start: float, width: float) -> tuple[float, float]:
    """(s, f), where shape a has mass exp(s) * f on [start, start + width]."""
    if not width > 0 or start == math.inf:
        return -math.inf, 1.0
    if width == math.inf:
        s, q, _ = upper_tail(a, start)
        return s, q
    if start == 0:
        return _lower_tail(a, width)
    if width * (abs(a - 1 - start) + math.sqrt(a)) < 0.1 * start:
        # The density barely changes, so two tails would cancel, and five nodes are exact.
        total = 0.0
        for i in range(_NARROW_NODES.size):
            t = width * _NARROW_NODES[i]
            total += _NARROW_WEIGHTS[i] * math.exp((a - 1) * math.log1p(t / start) - t)
        return log_poisson(a - 1, start) + math.log(width), total
    if start + width / 2 > a:
        s, f, _ = upper_tail(a, start)
        other_s, other_f, _ = upper_tail(a, start + width)
    else:
        s, f = _lower_tail(a, start + width)
        other_s, other_f = _lower_tail(a, start)
    return s, f - other_f * math.exp(other_s - s)


@jit
def log_mass(a: float, start: float, width: float) -> float:
    """The log mass of shape a on [start, start + width]."""
    s, f = scaled_mass(a, start, width)
    return s + math.log(f)


@jit
def log_masses(stages: Floats, start: Floats, width: Floats) -> Floats:
    """`log_mass` for stages of shape (draws, order) and one interval for each draw."""
    out = np.empty(stages.shape)
    for d in range(stages.shape[0]):
        for j in range(stages.shape[1]):
            out[d, j] = log_mass(stages[d, j], start[d], width[d])
    return out


@jit
def _log_stop_loss(a: float, z: float, power: int) -> float:
    """log E[(Z - z)+ ** power] for a whole stage, as a sum of positive terms.

    With n of the a stages over by time z, which has a Poisson probability, the rest is an Erlang
    with a - n stages.
    """
    if power == 1 and z <= a:
        _, survival, poisson = upper_tail(a, z)
        return math.log((a - z) * survival + a * poisson)
    peak = min(a - 1, np.floor(z))
    total = 0.0
    for direction in (-1.0, 1.0):
        n, poisson = peak, 1.0
        while 0 <= n < a:
            term = poisson
            for i in range(power):
                term *= a - n + i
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
def moment_by_nodes(a: float, start: float, width: float, centre: float, power: int) -> float:
    """E[(Z - start - centre) ** power | Z in the interval], by Gauss-Legendre quadrature.

    The density is log-concave, so nodes over the stretch where it is within exp(-50) or so of
    its peak give full precision.
    """
    peak = min(max(a - 1 - start, 0.0), width)
    z = start + peak
    drop = 45.0 + 5 * power
    spread = math.sqrt(2 * drop * z)
    slope = (a - 1) / z - 1 if z > 0 else -1.0
    below = min(spread, drop / slope) if slope > 0 else spread
    above = min(spread + drop, -drop / slope) if slope < 0 else spread + drop
    low, high = max(peak - below, 0.0), min(peak + above, width)
    total = moment = 0.0
    for i in range(_WIDE_NODES.size):
        t = low + (high - low) * _WIDE_NODES[i]
        rise = (a - 1) * math.log1p((t - peak) / z) if a > 1 else 0.0
        weight = _WIDE_WEIGHTS[i] * math.exp(rise - (t - peak))
        total += weight
        moment += weight * (t - centre) ** power
    return moment / total


@jit
def log_partial_moment(a: float, start: float, width: float, power: int) -> float:
    """The log of the integral of (z - start) ** power times the density, over the interval."""
    if power == 0 or not width > 0:
        return log_mass(a, start, width)
    whole = _log_stop_loss(a, start, power)
    if width == math.inf:
        return whole
    beyond, binomial = 0.0, 1.0
    for i in range(power + 1):
        log_term = (power - i) * math.log(width) + _log_stop_loss(a, start + width, i)
        beyond += binomial * math.exp(log_term - whole)
        binomial *= (power - i) / (i + 1)
    if beyond < 0.9:
        return whole + math.log1p(-beyond)
    # The closed form would lose more than a digit to cancellation.
    return log_mass(a, start, width) + math.log(moment_by_nodes(a, start, width, 0.0, power))
