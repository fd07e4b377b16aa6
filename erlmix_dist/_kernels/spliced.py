"""An Erlang body on [lower, cut] with a GPD tail on (cut, upper], for many parameter draws.

A plain mixture is the case with no mass in the tail. Each draw has a row in `log_c` and `stages`,
and a row of scalars in `par`. Arguments and results have shape (draws, points).
"""

import math

import numpy as np

from erlmix_dist._jit import jit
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
from erlmix_dist._types import Floats

# The columns of `par`. LOG_TAIL is the log coefficient of the untruncated GPD density.
THETA, LOWER, CUT, UPPER, TAIL_PROB, XI, SIGMA, LOG_TAIL = range(8)
_BLOCK = 256


@jit
def tail_coefficients(par: Floats) -> None:
    """Fill in the column LOG_TAIL from the others."""
    for row in par:
        row[LOG_TAIL] = -math.inf
        if row[TAIL_PROB] > 0:
            inside = gpd_log_mass(row[XI], 0.0, (row[UPPER] - row[CUT]) / row[SIGMA])
            row[LOG_TAIL] = math.log(row[TAIL_PROB]) - inside


@jit
def _log_mass(log_c: Floats, stages: Floats, par: Floats, a: float, b: float) -> float:
    total = -math.inf
    low, high = max(a, par[LOWER]), min(b, par[CUT])
    if low < high:
        total = mixture_log_mass(log_c, stages, low / par[THETA], (high - low) / par[THETA])
    low, high = max(a, par[CUT]), min(b, par[UPPER])
    if low < high and par[TAIL_PROB] > 0:
        tail = gpd_log_mass(par[XI], (low - par[CUT]) / par[SIGMA], (high - low) / par[SIGMA])
        total = log_add(total, par[LOG_TAIL] + tail)
    return min(total, 0.0)


@jit
def log_probability(log_c: Floats, stages: Floats, par: Floats, a: Floats, b: Floats) -> Floats:
    """log P(a < X <= b)."""
    out = np.empty(a.shape)
    for d in range(a.shape[0]):
        c, r, p = log_c[d], stages[d], par[d]
        for i in range(a.shape[1]):
            if a[d, i] <= p[LOWER] and b[d, i] >= p[UPPER]:
                out[d, i] = 0.0
            else:
                out[d, i] = _log_mass(c, r, p, a[d, i], b[d, i])
    return out


@jit
def log_density(log_c: Floats, stages: Floats, par: Floats, x: Floats) -> Floats:
    """The log density."""
    out, work = np.empty(x.shape), np.empty((3, _BLOCK))
    constants, terms = np.empty(stages.shape[1]), np.empty(stages.shape[1])
    for d in range(x.shape[0]):
        r, p = stages[d], par[d]
        density_constants(log_c[d], r, constants)
        log_theta, log_tail = math.log(p[THETA]), p[LOG_TAIL] - math.log(p[SIGMA])
        blocked = x.shape[1] >= 32 and p[TAIL_PROB] < 1
        for stage in r:
            blocked &= stage <= PLAIN_STAGE
        for first in range(0, x.shape[1], _BLOCK):
            at, result = x[d, first : first + _BLOCK], out[d, first : first + _BLOCK]
            for i in range(at.size):
                result[i] = min(max(at[i] / p[THETA], 1e-300), 1e300)
            if blocked:
                block_log_density(constants, r, result, work)
            for i in range(at.size):
                if not p[LOWER] <= at[i] <= p[UPPER]:
                    result[i] = -math.inf
                elif at[i] > p[CUT] or p[LOWER] == p[CUT]:
                    result[i] = log_tail + gpd_log_density(p[XI], (at[i] - p[CUT]) / p[SIGMA])
                elif blocked and 1e-299 * p[THETA] < at[i] < 1e299 * min(p[THETA], 1.0):
                    result[i] -= log_theta
                else:
                    z = at[i] / p[THETA]
                    result[i] = mixture_log_density(constants, r, z, terms) - log_theta
    return out


@jit
def _log_shifted(log_moment: float, shift: float, power: int, i: int) -> float:
    """Term i in the binomial expansion of a moment about a point `shift` further down."""
    if i == power or log_moment == -math.inf:
        return log_moment
    binomial = math.lgamma(power + 1) - math.lgamma(i + 1) - math.lgamma(power - i + 1)
    return log_moment + binomial + (power - i) * math.log(shift)


@jit
def log_moment_between(
    log_c: Floats, stages: Floats, par: Floats, origin: Floats, a: Floats, b: Floats, power: int
) -> Floats:
    """log E[(X - origin) ** power; a < X <= b], for origin <= a. Every term is positive."""
    out = np.empty(a.shape)
    for d in range(a.shape[0]):
        p = par[d]
        for k in range(a.shape[1]):
            total = -math.inf
            low, high = max(a[d, k], p[LOWER]), min(b[d, k], p[CUT])
            if low < high:
                start, width, shift = low / p[THETA], (high - low) / p[THETA], low - origin[d, k]
                for i in range(0 if shift > 0 else power, power + 1):
                    body = -math.inf
                    for j in range(stages.shape[1]):
                        if log_c[d, j] > -math.inf:
                            part = log_partial_moment(stages[d, j], start, width, i)
                            body = log_add(body, log_c[d, j] + part)
                    body += i * math.log(p[THETA])
                    total = log_add(total, _log_shifted(body, shift, power, i))
            low, high = max(a[d, k], p[CUT]), min(b[d, k], p[UPPER])
            if low < high and p[TAIL_PROB] > 0:
                start, width = (low - p[CUT]) / p[SIGMA], (high - low) / p[SIGMA]
                shift = low - origin[d, k]
                for i in range(0 if shift > 0 else power, power + 1):
                    tail = gpd_log_partial_moment(p[XI], start, width, i)
                    tail += p[LOG_TAIL] + i * math.log(p[SIGMA])
                    total = log_add(total, _log_shifted(tail, shift, power, i))
            out[d, k] = total
    return out


@jit
def _tail_quantile(par: Floats, p: float, q: float) -> float:
    top = cumulative_hazard(par[XI], (par[UPPER] - par[CUT]) / par[SIGMA])
    below = (p - (1 - par[TAIL_PROB]) if p < q else par[TAIL_PROB] - q) / par[TAIL_PROB]
    inside = -math.expm1(-top)
    if below * inside < 0.5:
        h = -math.log1p(-max(below, 0.0) * inside)
    else:
        h = -log_add(-top, math.log(q) - par[LOG_TAIL])
    return min(par[CUT] + par[SIGMA] * inverse_hazard(par[XI], h), par[UPPER])


@jit
def _body_quantile(
    log_c: Floats,
    stages: Floats,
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
            log_mass = mixture_log_mass(log_c, stages, low, z - low)
        else:
            log_mass = mixture_log_mass(log_c, stages, z, high - z)
        miss = log_mass - target
        if (miss > 0) == from_below:
            right = z
        else:
            left = z
        reach = math.exp(log_mass - mixture_log_density(constants, stages, z, terms))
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
    log_c: Floats, stages: Floats, par: Floats, p: Floats, q: Floats, guess: Floats
) -> Floats:
    """The x with mass p below it and q above. The smaller of the two carries the precision.

    Where `guess` is NaN the search starts from the answer for the draw before.
    """
    out = np.empty(p.shape)
    constants, terms = np.empty(stages.shape[1]), np.empty(stages.shape[1])
    for d in range(p.shape[0]):
        c, r, row = log_c[d], stages[d], par[d]
        theta, tail_prob = row[THETA], row[TAIL_PROB]
        density_constants(c, r, constants)
        for i in range(p.shape[1]):
            below, above = p[d, i], q[d, i] - tail_prob
            if below <= 0 and tail_prob < 1:
                out[d, i] = row[LOWER]
            elif above < 0 or tail_prob == 1:
                out[d, i] = _tail_quantile(row, below, q[d, i])
            elif above == 0:
                out[d, i] = row[CUT]
            else:
                # An unbounded upper tail is the cheaper sum, so it serves for most levels.
                from_below = below < (0.05 if row[CUT] == math.inf else above)
                start = out[d - 1, i] if d > 0 and math.isnan(guess[d, i]) else guess[d, i]
                target = math.log(below if from_below else above)
                low, high = row[LOWER] / theta, row[CUT] / theta
                z = _body_quantile(
                    c, r, constants, terms, low, high, from_below, target, start / theta
                )
                out[d, i] = min(max(z * theta, row[LOWER]), row[CUT])
    return out
