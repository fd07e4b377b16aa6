"""An Erlang body on [lower, cut] with a GPD tail on (cut, upper], for many parameter draws.

A plain mixture is the case with no mass in the tail. Each draw has a row in `log_factors`,
`stages` and `rates`, as `mixture` takes them, and a record in `scalars`. Other arguments
and results have shape (draws, points).
"""

import math

import numpy as np

from erlmix_dist._kernels.gamma import log_add, log_partial_moment
from erlmix_dist._kernels.gpd import (
    cumulative_hazard,
    gpd_log_density,
    gpd_log_mass,
    gpd_log_partial_moment,
    inverse_hazard,
)
from erlmix_dist._kernels.mixture import (
    PLAIN_STAGE,
    block_log_density,
    density_constants,
    mixture_log_density,
    mixture_log_mass,
)
from erlmix_dist._support.jit import inner, jit, record_type
from erlmix_dist._support.types import Floats, Record, Records

# `theta` is the largest scale, and `log_tail` the log coefficient of the untruncated GPD density.
SCALARS = record_type("theta", "lower", "cut", "upper", "tail_prob", "xi", "sigma", "log_tail")
_BLOCK = 256


@jit
def fill_log_tail(scalars: Records) -> None:
    """Fill in the field `log_tail` from the others."""
    for draw in scalars:
        draw.log_tail = -math.inf
        if draw.tail_prob > 0:
            inside = gpd_log_mass(draw.xi, 0.0, (draw.upper - draw.cut) / draw.sigma)
            draw.log_tail = math.log(draw.tail_prob) - inside


@inner()
def _log_mass(
    log_factors: Floats, stages: Floats, rates: Floats, draw: Record, left: float, right: float
) -> float:
    total = -math.inf
    low, high = max(left, draw.lower), min(right, draw.cut)
    if low < high:
        total = mixture_log_mass(
            log_factors, stages, rates, low / draw.theta, (high - low) / draw.theta
        )
    low, high = max(left, draw.cut), min(right, draw.upper)
    if low < high and draw.tail_prob > 0:
        tail = gpd_log_mass(draw.xi, (low - draw.cut) / draw.sigma, (high - low) / draw.sigma)
        total = log_add(total, draw.log_tail + tail)
    return min(total, 0.0)


@jit
def log_probability(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    scalars: Records,
    left: Floats,
    right: Floats,
) -> Floats:
    """log P(left < X <= right)."""
    out = np.empty(left.shape)
    for d in range(left.shape[0]):
        factors, own_stages, own_rates, draw = log_factors[d], stages[d], rates[d], scalars[d]
        for i in range(left.shape[1]):
            if left[d, i] <= draw.lower and right[d, i] >= draw.upper:
                out[d, i] = 0.0
            else:
                out[d, i] = _log_mass(factors, own_stages, own_rates, draw, left[d, i], right[d, i])
    return out


@jit
def fill_by_blocks(
    log_factors: Floats, stages: Floats, rates: Floats, scalars: Records, x: Floats, out: Floats
) -> None:
    """The bulk of `fill_log_density`'s work, in vector registers, for the draws that allow it."""
    constants, work = np.empty(stages.shape[1]), np.empty((3, _BLOCK))
    for d in range(x.shape[0]):
        own_stages, own_rates, draw = stages[d], rates[d], scalars[d]
        density_constants(log_factors[d], own_stages, own_rates, constants)
        blocked = draw.tail_prob < 1
        for stage in own_stages:
            blocked &= stage <= PLAIN_STAGE
        for first in range(0, x.shape[1] if blocked else 0, _BLOCK):
            at, result = x[d, first : first + _BLOCK], out[d, first : first + _BLOCK]
            for i in range(at.size):
                result[i] = min(max(at[i] / draw.theta, 1e-300), 1e300)
            block_log_density(constants, own_stages, own_rates, result, work)


@jit
def fill_log_density(
    log_factors: Floats, stages: Floats, rates: Floats, scalars: Records, x: Floats, out: Floats
) -> None:
    """The log density, into `out`. That starts as NaN, or as `fill_by_blocks` left it."""
    constants, terms = np.empty(stages.shape[1]), np.empty(stages.shape[1])
    for d in range(x.shape[0]):
        own_stages, own_rates, draw = stages[d], rates[d], scalars[d]
        density_constants(log_factors[d], own_stages, own_rates, constants)
        log_theta, log_tail = math.log(draw.theta), draw.log_tail - math.log(draw.sigma)
        low, high = 1e-299 * draw.theta, 1e299 * min(draw.theta, 1.0)
        for i in range(x.shape[1]):
            at, value = x[d, i], out[d, i]
            if not draw.lower <= at <= draw.upper:
                out[d, i] = -math.inf
            elif at > draw.cut or draw.lower == draw.cut:
                out[d, i] = log_tail + gpd_log_density(draw.xi, (at - draw.cut) / draw.sigma)
            else:
                if math.isnan(value) or not low < at < high:
                    z = at / draw.theta
                    value = mixture_log_density(constants, own_stages, own_rates, z, terms)
                out[d, i] = value - log_theta


@inner()
def _log_shifted(log_moment: float, shift: float, power: int, i: int) -> float:
    """Term i in the binomial expansion of a moment about a point `shift` further down."""
    if i == power or log_moment == -math.inf:
        return log_moment
    binomial = math.lgamma(power + 1) - math.lgamma(i + 1) - math.lgamma(power - i + 1)
    return log_moment + binomial + (power - i) * math.log(shift)


@jit
def log_moment_between(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    scalars: Records,
    origin: Floats,
    left: Floats,
    right: Floats,
    power: int,
) -> Floats:
    """log E[(X - origin) ** power; left < X <= right], for origin <= left, from positive terms."""
    out = np.empty(left.shape)
    for d in range(left.shape[0]):
        draw = scalars[d]
        for k in range(left.shape[1]):
            total = -math.inf
            low, high = max(left[d, k], draw.lower), min(right[d, k], draw.cut)
            if low < high:
                start, width, shift = (
                    low / draw.theta,
                    (high - low) / draw.theta,
                    low - origin[d, k],
                )
                for i in range(0 if shift > 0 else power, power + 1):
                    body = -math.inf
                    for j in range(stages.shape[1]):
                        if log_factors[d, j] > -math.inf:
                            rate = rates[d, j]
                            part = log_partial_moment(stages[d, j], start * rate, width * rate, i)
                            body = log_add(body, log_factors[d, j] + part - i * math.log(rate))
                    body += i * math.log(draw.theta)
                    total = log_add(total, _log_shifted(body, shift, power, i))
            low, high = max(left[d, k], draw.cut), min(right[d, k], draw.upper)
            if low < high and draw.tail_prob > 0:
                start, width = (low - draw.cut) / draw.sigma, (high - low) / draw.sigma
                shift = low - origin[d, k]
                for i in range(0 if shift > 0 else power, power + 1):
                    tail = gpd_log_partial_moment(draw.xi, start, width, i)
                    tail += draw.log_tail + i * math.log(draw.sigma)
                    total = log_add(total, _log_shifted(tail, shift, power, i))
            out[d, k] = total
    return out


@inner()
def _tail_quantile(draw: Record, p: float, q: float) -> float:
    top = cumulative_hazard(draw.xi, (draw.upper - draw.cut) / draw.sigma)
    below = (p - (1 - draw.tail_prob) if p < q else draw.tail_prob - q) / draw.tail_prob
    inside = -math.expm1(-top)
    if below * inside < 0.5:
        h = -math.log1p(-max(below, 0.0) * inside)
    else:
        h = -log_add(-top, math.log(q) - draw.log_tail)
    return min(draw.cut + draw.sigma * inverse_hazard(draw.xi, h), draw.upper)


@inner()
def _body_quantile(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    constants: Floats,
    terms: Floats,
    low: float,
    high: float,
    from_below: bool,
    target: float,
    z: float,
) -> float:
    """Solve for the z with log mass `target` below or above it, by Newton's method in a bracket."""
    left, right = low, high
    if high == math.inf:
        # The excess over `low` is at most an Erlang with the largest stage: bound its tail.
        t, largest = (40.0 if from_below else 1 - target), 0.0
        for stage in stages:
            largest = max(largest, stage)
        right = low + largest + math.sqrt(2 * largest * t) + t
    if not left < z < right:
        z = (left + right) / 2
    last_miss = math.inf
    for _ in range(2200):
        if from_below:
            log_mass = mixture_log_mass(log_factors, stages, rates, low, z - low)
        else:
            log_mass = mixture_log_mass(log_factors, stages, rates, z, high - z)
        miss = log_mass - target
        if (miss > 0) == from_below:
            right = z
        else:
            left = z
        reach = math.exp(log_mass - mixture_log_density(constants, stages, rates, z, terms))
        # Near an end the mass is a power of the distance to it, so step in the log distance.
        if from_below:
            new = low + (z - low) * math.exp(-miss * reach / (z - low))
        elif high - z < z:
            new = high - (high - z) * math.exp(-miss * reach / (high - z))
        else:
            new = z + miss * reach
        if abs(new - z) <= 4e-16 * z or (abs(miss) < 1e-8 and abs(new - z) < 1e-8 * z):
            return min(max(new, left), right)
        if not left < new < right or 0.5 * last_miss < abs(miss) < last_miss * 2:
            new = (left + right) / 2
            last_miss = math.inf
            if not left < new < right:
                return new
        else:
            last_miss = abs(miss)
        z = new
    return z


@jit
def quantile(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    scalars: Records,
    p: Floats,
    q: Floats,
    guess: Floats,
) -> Floats:
    """The x with mass p below it and q above. The smaller of the two carries the precision.

    Where `guess` is NaN the search starts from the answer for the draw before.
    """
    out = np.empty(p.shape)
    constants, terms = np.empty(stages.shape[1]), np.empty(stages.shape[1])
    for d in range(p.shape[0]):
        components, draw = (log_factors[d], stages[d], rates[d]), scalars[d]
        theta, tail_prob = draw.theta, draw.tail_prob
        density_constants(*components, constants)
        for i in range(p.shape[1]):
            below, above = p[d, i], q[d, i] - tail_prob
            if below <= 0 and tail_prob < 1:
                out[d, i] = draw.lower
            elif above < 0 or tail_prob == 1:
                out[d, i] = _tail_quantile(draw, below, q[d, i])
            elif above == 0:
                out[d, i] = draw.cut
            else:
                # An unbounded upper tail is the cheaper sum, so it serves for most levels.
                from_below = below < (0.05 if draw.cut == math.inf else above)
                start = out[d - 1, i] if d > 0 and math.isnan(guess[d, i]) else guess[d, i]
                target = math.log(below if from_below else above)
                low, high = draw.lower / theta, draw.cut / theta
                z = _body_quantile(
                    *components, constants, terms, low, high, from_below, target, start / theta
                )
                out[d, i] = min(max(z * theta, draw.lower), draw.cut)
    return out
