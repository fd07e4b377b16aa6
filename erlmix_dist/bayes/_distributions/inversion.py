"""The compiled quantile function behind the PyMC distributions' draws."""

import math

import numpy as np

from erlmix_dist._kernels import spliced
from erlmix_dist._kernels.mixture import mixture_log_mass
from erlmix_dist._kernels.spliced import SCALARS
from erlmix_dist._support.jit import jit
from erlmix_dist._support.types import Floats, Record

# The columns of `given`: PyTensor passes plain matrices. Those from THRESHOLD on are a splice's,
# and its tail_prob is defined within [LOWEST, HIGHEST].
THETA, LOWER, UPPER, THRESHOLD, TAIL_PROB, XI, SIGMA, LOWEST, HIGHEST = range(9)


@jit
def _read(given: Floats, draw: Record) -> None:
    draw.theta, draw.lower, draw.upper = given[THETA], given[LOWER], given[UPPER]
    draw.cut, draw.tail_prob, draw.xi, draw.sigma = given[UPPER], 0.0, 0.0, 1.0
    if given.size > THRESHOLD:
        draw.cut, draw.tail_prob = given[THRESHOLD], given[TAIL_PROB]
        draw.xi, draw.sigma = given[XI], given[SIGMA]
        draw.lower, draw.upper = given[LOWEST], given[HIGHEST]


@jit
def quantiles(u: Floats, log_weights: Floats, stages: Floats, given: Floats) -> Floats:
    """The u-quantile of each row's distribution. There is one row for all, or one for each."""
    draws = given.shape[0]
    p = np.empty((draws, u.size // max(draws, 1)))
    q, scalars, log_factors = np.empty(p.shape), np.empty(draws, SCALARS), np.empty(stages.shape)
    rates = np.ones(stages.shape)
    starts, ends = np.empty((draws, 3)), np.empty((draws, 3))  # below, in and above the window
    for d in range(draws):
        draw = scalars[d]
        _read(given[d], draw)
        start, width = draw.lower / draw.theta, (draw.cut - draw.lower) / draw.theta
        body = mixture_log_mass(log_weights[d], stages[d], rates[d], start, width)
        for j in range(stages.shape[1]):
            log_factors[d, j] = log_weights[d, j] - body + math.log1p(-draw.tail_prob)
        edges = (0.0, given[d, LOWER], given[d, UPPER], math.inf)
        for k in range(3):
            starts[d, k], ends[d, k] = edges[k], edges[k + 1]
    spliced.fill_log_tail(scalars)
    logs = spliced.log_probability(log_factors, stages, rates, scalars, starts, ends)
    for d in range(draws):
        below, inside, above = math.exp(logs[d, 0]), math.exp(logs[d, 1]), math.exp(logs[d, 2])
        for i in range(p.shape[1]):
            level = u[d * p.shape[1] + i]
            p[d, i], q[d, i] = below + level * inside, above + (1 - level) * inside
    guess = np.empty(p.shape)
    guess[:] = math.nan
    x, out = spliced.quantile(log_factors, stages, rates, scalars, p, q, guess), np.empty(u.size)
    for d in range(draws):
        for i in range(p.shape[1]):
            out[d * p.shape[1] + i] = min(max(x[d, i], given[d, LOWER]), given[d, UPPER])
    return out
