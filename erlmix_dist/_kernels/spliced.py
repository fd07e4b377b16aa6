"""An Erlang body on [lower, cut] with a GPD tail on (cut, upper], for many parameter draws.

A mixture with no tail is the case tail_prob = 0. The kernels share their first four arguments:

log_factors, stages, rates : shape (draws, components)
    Each draw's body, as `mixture` describes it.
scalars : shape (draws,)
    Each draw's other parameters, as a record of the type `SCALARS`.

Their other arrays have shape (draws, points), and amounts are in the units of the losses.
"""

import math

import numpy as np

from erlmix_dist._kernels.gamma import log_add
from erlmix_dist._kernels.gpd import (
    cumulative_hazard,
    gpd_log_density,
    gpd_log_mass,
    gpd_log_partial_moment,
    inverse_hazard,
)
from erlmix_dist._kernels.mixture import (
    density_constants,
    mixture_log_density,
    mixture_log_mass,
    mixture_log_partial_moment,
)
from erlmix_dist._kernels.mixture_blocks import BLOCK_SIZE, block_log_density, stages_suit_blocks
from erlmix_dist._kernels.mixture_quantile import mixture_quantile
from erlmix_dist._kernels.vector import LOG_MAX_INPUT, LOG_MIN_INPUT
from erlmix_dist._support.jit import inner, jit, record_type
from erlmix_dist._support.types import Floats, Record, Records

# `theta` is the largest scale, and `log_tail` the log coefficient of the untruncated GPD density.
SCALARS = record_type("theta", "lower", "cut", "upper", "tail_prob", "xi", "sigma", "log_tail")

# `fill_by_blocks` clips x / theta to the range of its logarithm. Its result is trusted only this
# far out, which is a factor of 10 inside that range.
_MIN_UNCLIPPED = 1e-299
_MAX_UNCLIPPED = 1e299

# In a body with no upper end, the mass above a point is the cheaper sum. Quantiles are solved from
# it down to this probability, below which it would lose digits.
_MIN_LEVEL_FROM_ABOVE = 0.05


@jit
def fill_log_tail(scalars: Records) -> None:
    """Fill in each record's `log_tail`, so that its tail has the mass `tail_prob`."""
    for draw in scalars:
        draw.log_tail = -math.inf
        if draw.tail_prob > 0:
            log_inside = gpd_log_mass(draw.xi, 0.0, (draw.upper - draw.cut) / draw.sigma)
            draw.log_tail = math.log(draw.tail_prob) - log_inside


@inner()
def _part_in_body(draw: Record, left: float, right: float) -> tuple[float, float]:
    """The ends of the part of an interval that is in the body. It is empty unless they ascend."""
    return max(left, draw.lower), min(right, draw.cut)


@inner()
def _part_in_tail(draw: Record, left: float, right: float) -> tuple[float, float]:
    """The same for the tail."""
    return max(left, draw.cut), min(right, draw.upper)


@inner()
def _log_mass(
    log_factors: Floats, stages: Floats, rates: Floats, draw: Record, left: float, right: float
) -> float:
    """log P(left < X <= right) for one draw."""
    if left <= draw.lower and right >= draw.upper:
        return 0.0

    log_total = -math.inf
    low, high = _part_in_body(draw, left, right)
    if low < high:
        start = low / draw.theta
        width = (high - low) / draw.theta
        log_total = mixture_log_mass(log_factors, stages, rates, start, width)

    low, high = _part_in_tail(draw, left, right)
    if low < high and draw.tail_prob > 0:
        start = (low - draw.cut) / draw.sigma
        width = (high - low) / draw.sigma
        log_total = log_add(log_total, draw.log_tail + gpd_log_mass(draw.xi, start, width))
    return min(log_total, 0.0)


@jit
def log_probability(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    scalars: Records,
    left: Floats,
    right: Floats,
) -> Floats:
    """The log probability of each interval.

    Returns
    -------
    ndarray of shape (draws, points)
        log P(left < X <= right).
    """
    out = np.empty(left.shape)
    for d in range(left.shape[0]):
        body = (log_factors[d], stages[d], rates[d])
        draw = scalars[d]
        for i in range(left.shape[1]):
            out[d, i] = _log_mass(*body, draw, left[d, i], right[d, i])
    return out


@jit
def fill_by_blocks(
    log_factors: Floats, stages: Floats, rates: Floats, scalars: Records, x: Floats, out: Floats
) -> None:
    """Do the bulk of `fill_log_density`'s work in vector registers, for the draws that allow it.

    Those draws' rows of `out` get the log density of the untruncated body at x / theta. This is a
    kernel apart, so that only work on many points has to compile it.
    """
    constants = np.empty(stages.shape[1])
    scratch = np.empty((3, BLOCK_SIZE))
    for d in range(x.shape[0]):
        draw = scalars[d]
        if not (draw.tail_prob < 1 and stages_suit_blocks(stages[d])):
            continue
        density_constants(log_factors[d], stages[d], rates[d], constants)
        for first in range(0, x.shape[1], BLOCK_SIZE):
            amounts = x[d, first : first + BLOCK_SIZE]
            block = out[d, first : first + BLOCK_SIZE]
            for i in range(amounts.size):
                block[i] = min(max(amounts[i] / draw.theta, LOG_MIN_INPUT), LOG_MAX_INPUT)
            block_log_density(constants, stages[d], rates[d], block, scratch)


@jit
def fill_log_density(
    log_factors: Floats, stages: Floats, rates: Floats, scalars: Records, x: Floats, out: Floats
) -> None:
    """Write the log density at x into `out`, which starts as NaN or as `fill_by_blocks` left it.

    This has no formula for the mixture: it chooses between the body and the tail, and rescales.
    """
    constants = np.empty(stages.shape[1])
    scratch = np.empty(stages.shape[1])
    for d in range(x.shape[0]):
        draw = scalars[d]
        density_constants(log_factors[d], stages[d], rates[d], constants)
        body = (constants, stages[d], rates[d])
        log_theta = math.log(draw.theta)
        log_tail_factor = draw.log_tail - math.log(draw.sigma)
        min_unclipped = _MIN_UNCLIPPED * draw.theta
        max_unclipped = _MAX_UNCLIPPED * min(draw.theta, 1.0)
        for i in range(x.shape[1]):
            amount = x[d, i]
            if not draw.lower <= amount <= draw.upper:
                out[d, i] = -math.inf
            elif amount > draw.cut or draw.lower == draw.cut:
                excess = (amount - draw.cut) / draw.sigma
                out[d, i] = log_tail_factor + gpd_log_density(draw.xi, excess)
            else:
                log_density = out[d, i]
                if math.isnan(log_density) or not min_unclipped < amount < max_unclipped:
                    log_density = mixture_log_density(*body, amount / draw.theta, scratch)
                out[d, i] = log_density - log_theta


@inner()
def _log_binomial_term(log_moment: float, shift: float, power: int, k: int) -> float:
    """Term k of E[(Y + shift) ** power], in logs, given log E[Y ** k]."""
    if k == power or log_moment == -math.inf:
        return log_moment
    log_binomial = math.lgamma(power + 1) - math.lgamma(k + 1) - math.lgamma(power - k + 1)
    return log_moment + log_binomial + (power - k) * math.log(shift)


@inner()
def _log_moment(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    draw: Record,
    origin: float,
    left: float,
    right: float,
    power: int,
) -> float:
    """`log_moment_between` for one draw and one interval.

    The body's part and the tail's are each taken about the point where they begin, and moved to
    `origin` by the binomial theorem. Every term is then positive, so nothing cancels.
    """
    log_total = -math.inf
    low, high = _part_in_body(draw, left, right)
    if low < high:
        start = low / draw.theta
        width = (high - low) / draw.theta
        shift = low - origin
        first_term = 0 if shift > 0 else power
        for k in range(first_term, power + 1):
            log_moment = mixture_log_partial_moment(log_factors, stages, rates, start, width, k)
            log_moment += k * math.log(draw.theta)
            log_total = log_add(log_total, _log_binomial_term(log_moment, shift, power, k))

    low, high = _part_in_tail(draw, left, right)
    if low < high and draw.tail_prob > 0:
        start = (low - draw.cut) / draw.sigma
        width = (high - low) / draw.sigma
        shift = low - origin
        first_term = 0 if shift > 0 else power
        for k in range(first_term, power + 1):
            log_moment = gpd_log_partial_moment(draw.xi, start, width, k)
            log_moment += draw.log_tail + k * math.log(draw.sigma)
            log_total = log_add(log_total, _log_binomial_term(log_moment, shift, power, k))
    return log_total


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
    """What each interval adds to a moment about `origin`, which must be at most `left`.

    Returns
    -------
    ndarray of shape (draws, points)
        log E[(X - origin) ** power; left < X <= right].
    """
    out = np.empty(left.shape)
    for d in range(left.shape[0]):
        body = (log_factors[d], stages[d], rates[d])
        draw = scalars[d]
        for i in range(left.shape[1]):
            out[d, i] = _log_moment(*body, draw, origin[d, i], left[d, i], right[d, i], power)
    return out


@inner()
def _tail_quantile(draw: Record, p: float, q: float) -> float:
    """The amount in the tail with probability p below it and q above, by its cumulative hazard."""
    if p < q:
        share_below = (p - (1 - draw.tail_prob)) / draw.tail_prob
    else:
        share_below = (draw.tail_prob - q) / draw.tail_prob
    hazard_at_upper = cumulative_hazard(draw.xi, (draw.upper - draw.cut) / draw.sigma)
    mass_inside = -math.expm1(-hazard_at_upper)
    # Use the untruncated GPD's cdf or its survival function, whichever is smaller.
    if share_below * mass_inside < 0.5:
        hazard = -math.log1p(-max(share_below, 0.0) * mass_inside)
    else:
        hazard = -log_add(-hazard_at_upper, math.log(q) - draw.log_tail)
    return min(draw.cut + draw.sigma * inverse_hazard(draw.xi, hazard), draw.upper)


@inner()
def _side_to_solve(draw: Record, below: float, above: float) -> tuple[bool, float]:
    """Whether to solve for the body's mass below a quantile or that above, and that mass's log."""
    switch_level = _MIN_LEVEL_FROM_ABOVE if draw.cut == math.inf else above
    from_below = below < switch_level
    if from_below:
        return from_below, math.log(below)
    return from_below, math.log(above)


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
    """Quantiles, from both p and q = 1 - p, because the smaller of the two carries the precision.

    A search starts from `guess`, or where that is NaN, from the answer for the draw before.

    Returns
    -------
    ndarray of shape (draws, points)
        The amounts with probability p below them and q above.
    """
    out = np.empty(p.shape)
    constants = np.empty(stages.shape[1])
    scratch = np.empty(stages.shape[1])
    for d in range(p.shape[0]):
        body = (log_factors[d], stages[d], rates[d])
        draw = scalars[d]
        density_constants(*body, constants)
        low = draw.lower / draw.theta
        high = draw.cut / draw.theta
        for i in range(p.shape[1]):
            below = p[d, i]
            above_in_body = q[d, i] - draw.tail_prob
            if below <= 0 and draw.tail_prob < 1:
                out[d, i] = draw.lower
            elif above_in_body < 0 or draw.tail_prob == 1:
                out[d, i] = _tail_quantile(draw, below, q[d, i])
            elif above_in_body == 0:
                out[d, i] = draw.cut
            else:
                first_try = guess[d, i]
                if d > 0 and math.isnan(first_try):
                    first_try = out[d - 1, i]
                from_below, log_target = _side_to_solve(draw, below, above_in_body)
                z = first_try / draw.theta
                z = mixture_quantile(
                    *body, constants, scratch, low, high, from_below, log_target, z
                )
                out[d, i] = min(max(z * draw.theta, draw.lower), draw.cut)
    return out
