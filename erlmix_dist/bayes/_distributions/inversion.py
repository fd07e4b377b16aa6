"""The compiled quantile function behind the PyMC distributions' draws.

The search itself is `spliced.quantile`, as it is for `LossModel`. What comes before it is done
again here because PyTensor's numba backend can pass only matrices, and cannot build a `LossModel`.
"""

import math

import numpy as np

from erlmix_dist._kernels import spliced
from erlmix_dist._kernels.mixture import mixture_log_mass
from erlmix_dist._kernels.spliced import SCALARS
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats, Record

# The columns of `given`. The window is [LOWER, UPPER], while tail_prob and the point masses are
# defined within [LOWEST, HIGHEST]. Only a splice has the columns from THRESHOLD on.
THETA, LOWER, UPPER, LOWEST, HIGHEST, THRESHOLD, TAIL_PROB, XI, SIGMA = range(9)

# The ranges whose probabilities are needed: below the window, inside it and above it. From
# _TO_MASSES on there is one for each point mass, which runs from the window's start to its amount.
_BELOW, _INSIDE, _ABOVE, _TO_MASSES = range(4)

_ROUNDING = 1e-14  # a level that passes a point mass by no more than this share still falls on it
_UNUSED_LEVEL = 0.5  # is searched for where a point mass has already given the answer


@inner()
def _read_scalars(given: Floats, has_masses: bool, draw: Record) -> None:
    """Fill in `draw` from one row of `given`."""
    draw.theta = given[THETA]
    draw.lower = given[LOWEST]
    draw.upper = given[HIGHEST]
    if given.size > THRESHOLD:
        draw.cut = given[THRESHOLD]
        draw.tail_prob = given[TAIL_PROB]
        draw.xi = given[XI]
        draw.sigma = given[SIGMA]
        return
    if not has_masses:
        # A mixture alone can be defined on the window itself, which keeps a far one accurate.
        draw.lower = given[LOWER]
        draw.upper = given[UPPER]
    draw.cut = draw.upper
    draw.tail_prob = 0.0
    draw.xi = 0.0
    draw.sigma = 1.0


@inner(allocates=True)
def _fill_rates(given_rates: Floats, draw: Record, rates: Floats) -> None:
    """Make the rates relative to the slowest, whose scale becomes `draw.theta`."""
    slowest = given_rates.min()
    draw.theta /= slowest
    for j in range(rates.size):
        rates[j] = given_rates[j] / slowest


@inner(allocates=True)
def _fill_log_factors(
    log_weights: Floats, stages: Floats, rates: Floats, draw: Record, log_factors: Floats
) -> None:
    """Scale the weights so that the body holds 1 - tail_prob between `lower` and `cut`."""
    start = draw.lower / draw.theta
    width = (draw.cut - draw.lower) / draw.theta
    log_body = mixture_log_mass(log_weights, stages, rates, start, width)
    for j in range(stages.size):
        log_factors[j] = log_weights[j] - log_body + math.log1p(-draw.tail_prob)


@inner()
def _fill_ranges(given: Floats, mass_amounts: Floats, starts: Floats, ends: Floats) -> None:
    """The ends of one distribution's ranges, from _BELOW on."""
    edges = (0.0, given[LOWER], given[UPPER], math.inf)
    for k in range(_TO_MASSES):
        starts[k] = edges[k]
        ends[k] = edges[k + 1]
    for k in range(mass_amounts.size):
        starts[_TO_MASSES + k] = given[LOWER]
        ends[_TO_MASSES + k] = min(mass_amounts[k], given[UPPER])


@inner(allocates=True)
def _among_masses(
    level: float, mass_amounts: Floats, masses: Floats, beneath: Floats, inside: float
) -> tuple[float, float]:
    """The amount that a level falls on, or else NaN and the level within the continuous part.

    `inside` is the window's continuous probability, and `beneath` is how much of that lies under
    each amount. `masses` are the point masses' probabilities, and are 0 outside the window.
    """
    wanted = level * (inside + masses.sum())
    passed = 0.0
    for k in range(mass_amounts.size):
        if wanted < beneath[k] + passed:
            break
        passed += masses[k]
        if masses[k] > 0 and wanted <= (beneath[k] + passed) * (1 + _ROUNDING):
            return mass_amounts[k], _UNUSED_LEVEL
    return math.nan, min((wanted - passed) / inside, 1.0)


@inner(allocates=True)
def _settle_on_masses(
    given: Floats,
    mass_amounts: Floats,
    probabilities: Floats,
    log_ranges: Floats,
    levels: Floats,
    found: Floats,
) -> None:
    """Put in `found` the amount of each level that falls on a point mass.

    The other `levels` are changed in place, to be levels within the continuous part.
    """
    continuous_share = 1 - probabilities.sum()
    inside = continuous_share * math.exp(log_ranges[_INSIDE])
    masses = np.empty(mass_amounts.size)
    beneath = np.empty(mass_amounts.size)
    for k in range(mass_amounts.size):
        in_window = given[LOWER] <= mass_amounts[k] <= given[UPPER]
        masses[k] = probabilities[k] * in_window
        beneath[k] = continuous_share * math.exp(log_ranges[_TO_MASSES + k])
    for i in range(levels.size):
        found[i], levels[i] = _among_masses(levels[i], mass_amounts, masses, beneath, inside)


@inner()
def _fill_sides(levels: Floats, log_ranges: Floats, p: Floats, q: Floats) -> None:
    """From levels within the window, the probability p below each quantile and q above it."""
    below = math.exp(log_ranges[_BELOW])
    inside = math.exp(log_ranges[_INSIDE])
    above = math.exp(log_ranges[_ABOVE])
    for i in range(levels.size):
        p[i] = below + levels[i] * inside
        q[i] = above + (1 - levels[i]) * inside


@jit
def quantiles(
    u: Floats,
    log_weights: Floats,
    given_rates: Floats,
    stages: Floats,
    given: Floats,
    mass_amounts: Floats,
    probabilities: Floats,
) -> Floats:
    """The u-quantiles, as amounts with the shape of `u`.

    Each matrix has a row for each distribution. There is one distribution for all of `u`, or one
    for each entry. For a common scale `given_rates` has no columns.
    """
    draws = stages.shape[0]
    each = u.size // max(draws, 1)  # levels for each distribution
    has_masses = mass_amounts.size > 0

    # Put each distribution in the form that the kernels take, and measure its ranges.
    scalars = np.empty(draws, SCALARS)
    rates = np.ones(stages.shape)
    log_factors = np.empty(stages.shape)
    starts = np.empty((draws, _TO_MASSES + mass_amounts.size))
    ends = np.empty(starts.shape)
    for d in range(draws):
        _read_scalars(given[d], has_masses, scalars[d])
        if given_rates.shape[1]:
            _fill_rates(given_rates[d], scalars[d], rates[d])
        _fill_log_factors(log_weights[d], stages[d], rates[d], scalars[d], log_factors[d])
        _fill_ranges(given[d], mass_amounts, starts[d], ends[d])
    spliced.fill_log_tail(scalars)
    log_ranges = spliced.log_probability(log_factors, stages, rates, scalars, starts, ends)

    # Answer the levels that fall on point masses, and restate the rest for the continuous part.
    levels = u.copy()
    found = np.full(u.size, math.nan)
    p = np.empty((draws, each))
    q = np.empty((draws, each))
    for d in range(draws):
        part = slice(d * each, (d + 1) * each)
        if has_masses:
            _settle_on_masses(
                given[d], mass_amounts, probabilities[d], log_ranges[d], levels[part], found[part]
            )
        _fill_sides(levels[part], log_ranges[d], p[d], q[d])

    no_guess = np.full(p.shape, math.nan)
    x = spliced.quantile(log_factors, stages, rates, scalars, p, q, no_guess)
    for d in range(draws):
        for i in range(each):
            if math.isnan(found[d * each + i]):
                found[d * each + i] = min(max(x[d, i], given[d, LOWER]), given[d, UPPER])
    return found
