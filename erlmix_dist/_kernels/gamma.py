"""One gamma component with scale 1: masses and partial moments that never underflow.

SciPy's incomplete gamma functions return 0 beyond about 1e-308, and a difference of two of them
loses a narrow window. Here a mass is a pair that stands for exp(exponent) * mantissa, and an
interval is its start and its width, so that a narrow one keeps its digits.

`stage` is the gamma's shape. P(stage, z) is its mass below z and Q(stage, z) its mass above. Its
"Poisson term" is z ** stage * exp(-z) / stage!, which is Q(stage + 1, z) - Q(stage, z).
"""

import math
from functools import cache

import numpy as np

from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats

_TABLED_FACTORIALS = 256
_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(_TABLED_FACTORIALS)])
_MIN_STIRLING = 20  # from here on, five terms of Stirling's series reach full precision
_EPS = 1e-16  # a series ends at a term that is this share of its sum
_STOP_LOSS_MARGIN = 0.01  # a stop-loss sum runs on to this share of that

_LOWER_SERIES_REACH = 2  # P is summed for z up to this far above the stage, and Q from there on
_NEGLIGIBLE_LOG_POISSON = -60  # a tail with a smaller Poisson term leaves the other at exactly 1
# This many variances below the stage, in squared distance, the Poisson term is under exp(-65).
_FAR_BELOW_STAGE = 130
_NARROW_LOG_CHANGE = 0.1  # an interval is narrow if the log density changes by less across it

# Quadrature covers the stretch where the log density is within this of its peak, and further for
# higher powers, which give the far end more weight.
_LOG_DROP = 45.0
_LOG_DROP_PER_POWER = 5
_MAX_CANCELLED_SHARE = 0.9  # subtracting more than this share would lose over a digit


@cache
def unit_gauss(points: int) -> tuple[Floats, Floats]:
    """The Gauss-Legendre rule on [0, 1].

    Returns
    -------
    nodes, weights : ndarray of shape (points,)
        The weights sum to 1. Callers share the arrays, and must not change them.
    """
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


_NARROW_NODES, _NARROW_WEIGHTS = unit_gauss(5)
_WIDE_NODES, _WIDE_WEIGHTS = unit_gauss(64)


@inner()
def log_add(x: float, y: float) -> float:
    """Add two numbers that are given by their logs.

    Returns
    -------
    float
        log(exp(x) + exp(y)).
    """
    if x < y:
        x, y = y, x
    if y == -math.inf or x == math.inf:
        return x
    return x + math.log1p(math.exp(y - x))


@inner()
def log_poisson(k: float, z: float) -> float:
    """The Poisson term of any real k >= 0, which is the density at z of stage k + 1.

    Returns
    -------
    float
        log(z ** k * exp(-z) / k!).
    """
    if k == 0:
        return -z
    if z == 0 or z == math.inf:
        return -math.inf
    if k < _TABLED_FACTORIALS and k == int(k):
        return k * math.log(z) - z - _LOG_FACTORIAL[int(k)]
    if k < _MIN_STIRLING:
        return k * math.log(z) - z - math.lgamma(k + 1)
    # Stirling's series, arranged so that the terms of size k log k cancel before rounding.
    log_ratio = math.log1p((z - k) / k) if z > k / 2 else math.log(z) - math.log(k)
    inverse_square = 1 / (k * k)
    series_end = 1 / 1260 - inverse_square * (1 / 1680 - inverse_square / 1188)
    series = (1 / 12 - inverse_square * (1 / 360 - inverse_square * series_end)) / k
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
    if stage == int(stage):  # Q is the sum of the lower stages' Poisson terms
        inverse = 1 / z
        term = total = stage * inverse
        while term > _EPS * total:
            stage -= 1
            term *= stage * inverse
            total += term
        return total
    # Legendre's continued fraction, summed as a series of its convergents' differences.
    denominator = z + 1 - stage
    ratio = term = total = 1 / denominator  # `ratio` is of successive convergents' denominators
    n = 0.0
    while abs(term) > _EPS * total:
        n += 1
        denominator += 2
        step = n * (stage - n) * ratio
        ratio = 1 / (denominator + step)
        term *= -step * ratio
        total += term
    return stage * total


@inner()
def upper_tail(stage: float, z: float) -> tuple[float, float, float]:
    """The mass above z, and the Poisson term that would step it on to the next stage.

    Returns
    -------
    exponent, mantissa, poisson : float
        Q(stage, z) is exp(exponent) * mantissa, and the Poisson term is exp(exponent) * poisson.
    """
    if z < stage and (stage - z) ** 2 > _FAR_BELOW_STAGE * stage:
        return 0.0, 1.0, 0.0
    log_term = log_poisson(stage, z)
    if z >= stage + _LOWER_SERIES_REACH:
        return log_term, _upper_ratio(stage, z), 1.0
    poisson = math.exp(log_term)
    if log_term > _NEGLIGIBLE_LOG_POISSON:
        return 0.0, 1 - poisson * _lower_ratio(stage, z), poisson
    return 0.0, 1.0, poisson


@inner()
def _lower_tail(stage: float, z: float) -> tuple[float, float]:
    """The exponent and the mantissa of P(stage, z)."""
    log_term = log_poisson(stage, z)
    if z < stage + _LOWER_SERIES_REACH:
        return log_term, _lower_ratio(stage, z)
    if log_term > _NEGLIGIBLE_LOG_POISSON:
        return 0.0, 1 - math.exp(log_term) * _upper_ratio(stage, z)
    return 0.0, 1.0


@inner()
def scaled_mass(stage: float, start: float, width: float) -> tuple[float, float]:
    """The mass on [start, start + width].

    Returns
    -------
    exponent, mantissa : float
        The mass is exp(exponent) * mantissa.
    """
    if not width > 0 or start == math.inf:
        return -math.inf, 1.0
    if width == math.inf:
        exponent, mantissa, _ = upper_tail(stage, start)
        return exponent, mantissa
    if start == 0:
        return _lower_tail(stage, width)

    if width * (abs(stage - 1 - start) + math.sqrt(stage)) < _NARROW_LOG_CHANGE * start:
        # The density barely changes, so two tails would cancel, and five nodes are exact.
        mean_ratio = 0.0  # of the density to that at `start`
        for i in range(_NARROW_NODES.size):
            offset = width * _NARROW_NODES[i]
            log_ratio = (stage - 1) * math.log1p(offset / start) - offset
            mean_ratio += _NARROW_WEIGHTS[i] * math.exp(log_ratio)
        return log_poisson(stage - 1, start) + math.log(width), mean_ratio

    # A tail that holds the interval, less the part beyond it, on the side where tails are small.
    if start + width / 2 > stage:
        exponent, mantissa, _ = upper_tail(stage, start)
        beyond_exponent, beyond_mantissa, _ = upper_tail(stage, start + width)
    else:
        exponent, mantissa = _lower_tail(stage, start + width)
        beyond_exponent, beyond_mantissa = _lower_tail(stage, start)
    return exponent, mantissa - beyond_mantissa * math.exp(beyond_exponent - exponent)


@inner()
def log_mass(stage: float, start: float, width: float) -> float:
    """The mass on [start, start + width].

    Returns
    -------
    float
        Its log.
    """
    exponent, mantissa = scaled_mass(stage, start, width)
    return exponent + math.log(mantissa)


@jit
def log_masses(stages: Floats, start: Floats, width: Floats) -> Floats:
    """`log_mass` for three arrays of one length.

    Returns
    -------
    ndarray of shape (components,)
        The log mass of stages[j] on [start[j], start[j] + width[j]].
    """
    out = np.empty(stages.size)
    for j in range(stages.size):
        out[j] = log_mass(stages[j], start[j], width[j])
    return out


@inner()
def _log_stop_loss(stage: float, z: float, power: int) -> float:
    """log E[(Z - z)+ ** power] for a whole stage, as a sum of positive terms.

    Z is the time that `stage` exponential steps take. With n of them over by time z, which has a
    Poisson probability, the time left is an Erlang with the others. The sum runs down from the
    likeliest n, and then up from it, until its terms are negligible.
    """
    if power == 1 and z <= stage:
        _, survival, poisson = upper_tail(stage, z)
        return math.log((stage - z) * survival + stage * poisson)
    likeliest = min(stage - 1, np.floor(z))
    total = 0.0
    for direction in (-1.0, 1.0):
        n = likeliest
        poisson = 1.0  # relative to the likeliest's
        while 0 <= n < stage:
            term = poisson
            for i in range(power):
                term *= stage - n + i
            if direction < 0 or n > likeliest:  # the likeliest counts only once
                total += term
            if not term > _EPS * total * _STOP_LOSS_MARGIN:
                break
            if direction < 0:
                poisson *= n / z
            else:
                poisson *= z / (n + 1)
            n += direction
            if poisson == 0 or z == 0:
                break
    return log_poisson(likeliest, z) + math.log(total)


@jit
def moment_by_nodes(stage: float, start: float, width: float, centre: float, power: int) -> float:
    """A moment within [start, start + width], by Gauss-Legendre quadrature.

    The density is log-concave, so nodes over the stretch where it is within exp(-50) or so of
    its peak give full precision. `centre` is measured from `start`, as all positions here are.

    Returns
    -------
    float
        E[(Z - start - centre) ** power | Z in the interval].
    """
    peak = min(max(stage - 1 - start, 0.0), width)
    z = start + peak
    # How far from the peak the log density has dropped: by its curvature, or by its slope.
    drop = _LOG_DROP + _LOG_DROP_PER_POWER * power
    reach_below = math.sqrt(2 * drop * z)
    reach_above = reach_below + drop
    slope = (stage - 1) / z - 1 if z > 0 else -1.0
    if slope > 0:
        reach_below = min(reach_below, drop / slope)
    elif slope < 0:
        reach_above = min(reach_above, -drop / slope)
    low = max(peak - reach_below, 0.0)
    high = min(peak + reach_above, width)

    mass = moment = 0.0
    for i in range(_WIDE_NODES.size):
        position = low + (high - low) * _WIDE_NODES[i]
        from_peak = position - peak
        log_power_ratio = 0.0
        if stage > 1:
            log_power_ratio = (stage - 1) * math.log1p(from_peak / z)
        weight = _WIDE_WEIGHTS[i] * math.exp(log_power_ratio - from_peak)
        mass += weight
        moment += weight * (position - centre) ** power
    return moment / mass


@inner()
def log_partial_moment(stage: float, start: float, width: float, power: int) -> float:
    """The integral of (z - start) ** power times the density, over [start, start + width].

    Returns
    -------
    float
        Its log.
    """
    if power == 0 or not width > 0:
        return log_mass(stage, start, width)
    log_unlimited = _log_stop_loss(stage, start, power)
    if width == math.inf:
        return log_unlimited

    # Take off the share that comes from beyond the interval, by the binomial theorem.
    share_beyond = 0.0
    binomial = 1.0
    for i in range(power + 1):
        log_term = (power - i) * math.log(width) + _log_stop_loss(stage, start + width, i)
        share_beyond += binomial * math.exp(log_term - log_unlimited)
        binomial *= (power - i) / (i + 1)
    if share_beyond < _MAX_CANCELLED_SHARE:
        return log_unlimited + math.log1p(-share_beyond)
    moment_within = moment_by_nodes(stage, start, width, 0.0, power)
    return log_mass(stage, start, width) + math.log(moment_within)
