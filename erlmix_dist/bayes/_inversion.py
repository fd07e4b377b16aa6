"""The compiled quantile function behind the PyMC distributions' draws."""

import math

import numpy as np

from erlmix_dist._jit import jit
from erlmix_dist._kernels import spliced
from erlmix_dist._kernels.mixture import mixture_log_mass
from erlmix_dist._kernels.spliced import CUT, LOWER, SIGMA, TAIL_PROB, THETA, UPPER, XI
from erlmix_dist._types import Floats


@jit
def quantiles(u: Floats, log_weights: Floats, stages: Floats, scalars: Floats) -> Floats:
    """The u-quantile of each row's distribution.

    A row of `scalars` is theta, lower, upper and then, for a splice, its threshold, tail_prob, xi,
    sigma and the window in which tail_prob is defined. There is one row for all, or one for each.
    """
    draws = scalars.shape[0]
    p = np.empty((draws, u.size // max(draws, 1)))
    q, par, log_c = np.empty(p.shape), np.empty((draws, 8)), np.empty(stages.shape)
    starts, ends = np.empty((draws, 3)), np.empty((draws, 3))  # below, in and above the window
    for d in range(draws):
        row = scalars[d]
        par[d, THETA], par[d, LOWER], par[d, UPPER] = row[0], row[1], row[2]
        par[d, CUT], par[d, TAIL_PROB] = row[2], 0.0
        par[d, XI], par[d, SIGMA] = 0.0, 1.0
        if row.size > 3:
            for k in range(4):
                par[d, (CUT, TAIL_PROB, XI, SIGMA)[k]] = row[3 + k]
            par[d, LOWER], par[d, UPPER] = row[7], row[8]
        low, high = par[d, LOWER], par[d, CUT]
        body = mixture_log_mass(log_weights[d], stages[d], low / row[0], (high - low) / row[0])
        for j in range(stages.shape[1]):
            log_c[d, j] = log_weights[d, j] - body + math.log1p(-par[d, TAIL_PROB])
        starts[d, 0], starts[d, 1], starts[d, 2] = 0.0, row[1], row[2]
        ends[d, 0], ends[d, 1], ends[d, 2] = row[1], row[2], math.inf
    spliced.tail_coefficients(par)
    logs = spliced.log_probability(log_c, stages, par, starts, ends)
    for d in range(draws):
        below, inside, above = math.exp(logs[d, 0]), math.exp(logs[d, 1]), math.exp(logs[d, 2])
        for i in range(p.shape[1]):
            level = u[d * p.shape[1] + i]
            p[d, i], q[d, i] = below + level * inside, above + (1 - level) * inside
    guess = np.empty(p.shape)
    guess[:] = math.nan
    x, out = spliced.quantile(log_c, stages, par, p, q, guess), np.empty(u.size)
    for d in range(draws):
        for i in range(p.shape[1]):
            out[d * p.shape[1] + i] = min(max(x[d, i], scalars[d, 1]), scalars[d, 2])
    return out
