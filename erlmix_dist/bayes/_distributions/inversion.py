"""The compiled quantile function behind the PyMC distributions' draws."""

import math

import numpy as np

from erlmix_dist._kernels import spliced
from erlmix_dist._kernels.mixture import mixture_log_mass
from erlmix_dist._kernels.spliced import SCALARS
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats, Record

# The columns of `given`: PyTensor passes plain matrices. tail_prob and the point masses are defined
# within [LOWEST, HIGHEST]. Those from THRESHOLD on are a splice's.
THETA, LOWER, UPPER, LOWEST, HIGHEST, THRESHOLD, TAIL_PROB, XI, SIGMA = range(9)


@inner()
def _read(given: Floats, draw: Record) -> None:
    draw.theta, draw.lower, draw.upper = given[THETA], given[LOWEST], given[HIGHEST]
    draw.cut, draw.tail_prob, draw.xi, draw.sigma = draw.upper, 0.0, 0.0, 1.0
    if given.size > THRESHOLD:
        draw.cut, draw.tail_prob = given[THRESHOLD], given[TAIL_PROB]
        draw.xi, draw.sigma = given[XI], given[SIGMA]


@inner(allocates=True)
def _among_masses(
    level: float, places: Floats, masses: Floats, below: Floats, inside: float
) -> tuple[float, float]:
    """The place that a level falls on, or else NaN and the level within the continuous part.

    `inside` is the window's continuous probability, and `below` is how much of that each place has
    beneath it. `masses` are 0 outside the window.
    """
    target, passed = level * (inside + masses.sum()), 0.0
    for k in range(places.size):
        if target < below[k] + passed:
            break
        passed += masses[k]
        if masses[k] > 0 and target <= (below[k] + passed) * (1 + 1e-14):
            return places[k], 0.5
    return math.nan, min((target - passed) / inside, 1.0)


@jit
def quantiles(
    u: Floats,
    log_weights: Floats,
    given_rates: Floats,
    stages: Floats,
    given: Floats,
    places: Floats,
    probabilities: Floats,
) -> Floats:
    """The u-quantile of each row's distribution. There is one row for all, or one for each."""
    draws, order = stages.shape
    p = np.empty((draws, u.size // max(draws, 1)))
    q, scalars, log_factors = np.empty(p.shape), np.empty(draws, SCALARS), np.empty(stages.shape)
    # The ranges to measure: below the window, in it, above it, and then from it to each place.
    rates, starts = np.ones(stages.shape), np.empty((draws, 3 + places.size))
    ends = np.empty(starts.shape)
    for d in range(draws):
        draw, lower, upper = scalars[d], given[d, LOWER], given[d, UPPER]
        _read(given[d], draw)
        if given.shape[1] == THRESHOLD and places.size == 0:
            # A mixture can be defined on the window itself, which keeps a far one accurate.
            draw.lower, draw.cut, draw.upper = lower, upper, upper
        if given_rates.shape[1]:
            slowest = given_rates[d].min()
            draw.theta /= slowest
            for j in range(order):
                rates[d, j] = given_rates[d, j] / slowest
        start, width = draw.lower / draw.theta, (draw.cut - draw.lower) / draw.theta
        body = mixture_log_mass(log_weights[d], stages[d], rates[d], start, width)
        for j in range(order):
            log_factors[d, j] = log_weights[d, j] - body + math.log1p(-draw.tail_prob)
        edges = (0.0, lower, upper, math.inf)
        for k in range(3):
            starts[d, k], ends[d, k] = edges[k], edges[k + 1]
        for k in range(places.size):
            starts[d, 3 + k], ends[d, 3 + k] = lower, min(places[k], upper)
    spliced.fill_log_tail(scalars)
    logs = spliced.log_probability(log_factors, stages, rates, scalars, starts, ends)
    out, masses, beneath = np.empty(u.size), np.empty(places.size), np.empty(places.size)
    for d in range(draws):
        below, inside, above = math.exp(logs[d, 0]), math.exp(logs[d, 1]), math.exp(logs[d, 2])
        rest = 1 - probabilities[d].sum() if places.size else 1.0
        for k in range(places.size):
            held = given[d, LOWER] <= places[k] <= given[d, UPPER]
            masses[k], beneath[k] = probabilities[d, k] * held, rest * math.exp(logs[d, 3 + k])
        for i in range(p.shape[1]):
            at = d * p.shape[1] + i
            out[at], level = math.nan, u[at]
            if places.size:
                out[at], level = _among_masses(level, places, masses, beneath, rest * inside)
            p[d, i], q[d, i] = below + level * inside, above + (1 - level) * inside
    guess = np.empty(p.shape)
    guess[:] = math.nan
    x = spliced.quantile(log_factors, stages, rates, scalars, p, q, guess)
    for d in range(draws):
        for i in range(p.shape[1]):
            if math.isnan(out[d * p.shape[1] + i]):
                out[d * p.shape[1] + i] = min(max(x[d, i], given[d, LOWER]), given[d, UPPER])
    return out
