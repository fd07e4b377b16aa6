"""The arithmetic of `excess`, `laplace` and `approximate`."""

import math
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from erlmix_dist import _checks
from erlmix_dist._distributions.expect import Integral
from erlmix_dist._jit import jit, plain
from erlmix_dist._kernels.gamma import log_add, log_poisson
from erlmix_dist._kernels.spliced import CUT, LOWER, SIGMA, TAIL_PROB, THETA, UPPER, XI
from erlmix_dist._law import Law, normalise, window_log_masses
from erlmix_dist._types import Floats, Ints

MAX_SERIES_STAGES = 2_000_000


def check_stage_count(needed: float, remedy: str) -> int:
    """Refuse a result with a weight for every stage up to `needed`, before it is allocated."""
    if not needed <= MAX_SERIES_STAGES:
        raise ValueError(
            f"This needs {needed:,.0f} stages, and the limit is {MAX_SERIES_STAGES:,}. {remedy}"
        )
    return math.ceil(needed)


def check_tolerance(tol: float) -> float:
    """The mass that a cut series may misplace."""
    tol = _checks.positive("tol", tol)
    if not 1e-100 <= tol < 0.1:
        raise ValueError(f"tol must be between 1e-100 and 0.1, not {tol:g}.")
    return tol


@jit
def _remaining_stages(log_weights: Floats, stages: Floats, z: float) -> Floats:
    """Log weights of 1, 2, ... stages left at time z, when a Poisson number are over."""
    longest = int(stages.max())
    over = np.empty(longest)
    for n in range(longest):
        over[n] = log_poisson(float(n), z)
    out = np.full(longest, -math.inf)
    for j in range(stages.size):
        stage = int(stages[j])
        for n in range(stage):
            if log_weights[j] + over[n] > out[stage - n - 1] - 40:
                out[stage - n - 1] = log_add(out[stage - n - 1], log_weights[j] + over[n])
    return out


def excess(
    log_weights: Floats, stages: Ints, theta: float, retention: float, lower: float, upper: float
) -> tuple[Floats, Ints]:
    """Log weights and stages of the excess over `retention`, for use in [lower, upper]."""
    check_stage_count(stages.max(), "Use truncate(lower=retention) and subtract the retention.")
    remaining = _remaining_stages(plain(log_weights), plain(stages), retention / theta)
    new_stages = np.flatnonzero(remaining > -np.inf) + 1
    remaining = remaining[new_stages - 1]
    shares = normalise(remaining + window_log_masses(new_stages, theta, lower, upper))
    kept = shares > -745  # a smaller share is 0 as a float
    return remaining[kept], new_stages[kept]


def laplace(law: Law, s: Floats) -> Floats:
    """E[exp(-s X)] for each s."""
    if not np.isfinite(s).all():
        raise ValueError("s must be finite.")
    par, stages = law.par[0], law.stages[0]
    theta, lower, cut = par[THETA], par[LOWER], par[CUT]
    out = np.zeros(s.shape)
    for i, at in enumerate(s):
        if par[TAIL_PROB] < 1 and 1 + at * theta > 0:
            # Tilting an Erlang by exp(-s x) only changes its scale.
            masses = window_log_masses(stages, theta / (1 + at * theta), lower, cut)
            with np.errstate(over="ignore"):
                out[i] = np.exp(logsumexp(law.log_c[0] - stages * np.log1p(at * theta) + masses))
        elif par[TAIL_PROB] < 1:
            out[i] = np.inf if cut == np.inf else Integral(law, tilt=at).over(lower, cut)
        if par[TAIL_PROB] > 0:
            grows = at < 0 < par[XI] or (par[XI] == 0 and at * par[SIGMA] <= -1)
            # The GPD's transform has no elementary form. A large s needs a short first panel.
            tail = Integral(law, tilt=at, points=[cut + 40 / at] if at > 0 else [])
            out[i] += np.inf if grows and par[UPPER] == np.inf else tail.over(cut, np.inf)
    return out


def tijms(dist: Any, theta: float, tol: float) -> tuple[Floats, Ints]:
    """Weights and stages of Tijms's approximation (Verbelen et al. 2015, appendix A)."""
    tol = check_tolerance(tol)
    if not hasattr(dist, "cdf") or getattr(dist, "numargs", False):
        raise TypeError("dist must be a SciPy distribution with its parameters, like gamma(2).")
    sf, isf, ppf = (
        (dist.sf, dist.isf, dist.ppf) if hasattr(dist, "sf") else (dist.ccdf, dist.iccdf, dist.icdf)
    )
    discrete = isinstance(getattr(dist, "dist", dist), stats.rv_discrete)
    at_most_zero = float(dist.cdf(0.0))
    if not at_most_zero <= tol:
        raise ValueError(
            f"dist must be positive, but P(X <= 0) is {at_most_zero:.3g}. Truncate it at 0 first."
        )
    last = max(
        check_stage_count(
            float(isf(tol / 2)) / theta,
            "Raise theta or tol. An Erlang mixture cannot follow a heavy tail: see ErlangGPD.",
        ),
        1,
    )
    first = 1 if discrete else min(max(int(float(ppf(tol / 2)) / theta), 1), last)
    stages = np.arange(first, last + 1)
    below = np.r_[0.0, dist.cdf(theta * stages[:-1]), 1.0]
    above = np.r_[1.0, sf(theta * stages[:-1]), 0.0]
    weights = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    return weights[weights > 0], stages[weights > 0]
