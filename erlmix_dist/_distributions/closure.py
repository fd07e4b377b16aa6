"""The arithmetic of `truncate`, `censor`, `layer`, `excess`, `laplace` and `approximate`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from erlmix_dist._distributions.expect import Integral
from erlmix_dist._kernels.gamma import log_add, log_poisson
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import Body
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.jit import jit, kernel_array
from erlmix_dist._support.types import Floats, Ints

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
    tol = checks.positive("tol", tol)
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


def log_weights_of(model: LossModel) -> Floats:
    """The log mixing weights before truncation. An empty body has only its shares to go by."""
    log_factors = model.continuous.log_factors[0]
    return normalise(log_factors if log_factors.max() > -np.inf else model.body.log_shares[0])


def _excess_body(model: LossModel, retention: float, lower: float, upper: float) -> Body:
    """The untruncated components of the excess over `retention`, for use in [lower, upper]."""
    log_weights, stages, scales = log_weights_of(model), model.body.stages[0], model.body.scales[0]
    parts = []
    longest = sum(stages[scales == scale].max() for scale in np.unique(scales))
    check_stage_count(longest, "Use truncate(lower=retention) and subtract the retention.")
    for scale in np.unique(scales):
        ours = scales == scale
        left = _remaining_stages(
            kernel_array(log_weights[ours]), kernel_array(stages[ours]), retention / scale
        )
        held = np.flatnonzero(left > -np.inf)
        parts.append((left[held], held + 1.0, np.full(held.size, scale)))
    log_weights, stages, scales = map(np.concatenate, zip(*parts, strict=True))
    shares = normalise(log_weights + window_log_masses(stages, scales, lower, upper))
    kept = shares > -745  # a smaller share is 0 as a float
    return Body(log_weights[kept], stages[kept], scales[kept])


def _continuous_within(model: LossModel, low: float, high: float, shift: float) -> LossModel:
    """The continuous part alone, given that it is in [low, high], less `shift`."""
    low, high, cut = max(low, model.lower[0]), min(high, model.upper[0]), model.cut[0]
    log_weights, stages, scales = log_weights_of(model), model.body.stages[0], model.body.scales[0]
    if 0 < shift < cut:
        log_weights, stages, scales = _excess_body(model, shift, low - shift, cut - shift)
    if low < cut:
        log_weights = log_weights + window_log_masses(
            stages, scales, low - shift, min(high, cut) - shift
        )
    tail = None
    if model.tail is not None and high > cut:
        threshold, xi, sigma = max(cut, low), model.tail.xi[0], model.tail.sigma[0]
        above, inside = model.continuous.log_between(np.array([threshold, low]), high)[0]
        tail = (
            threshold - shift,
            min(np.exp(above - inside), 1.0),
            xi,
            sigma + xi * (threshold - cut),
        )
    return LossModel.build(normalise(log_weights), stages, scales, low - shift, high - shift, tail)


def conditioned(model: LossModel, low: float, high: float, excess: bool = False) -> LossModel:
    """X given low <= X <= high. For the `excess`, X - low given low < X <= high."""
    log_rest = (model.log_rest + model.continuous.log_between(low, high)).item()
    if not log_rest > -np.inf:
        start, end = model.support()
        only = " but point masses" * bool(model.log_between(low, high, not excess) > -np.inf)
        raise ValueError(
            f"The window from lower={max(low, model.lower[0]):g} to "
            f"upper={min(high, model.upper[0]):g} holds no mass{only}: "
            f"the support is [{start:g}, {end:g}]."
        )
    shift = low if excess else 0.0
    rest = _continuous_within(model, low, high, shift)
    if model.masses is None:
        return rest
    places, log_window = model.mass_amounts, model.log_between(low, high, not excess).item()
    kept = (places > low if excess else places >= low) & (places <= high)
    logs = model.masses.log_probabilities[0, kept] - log_window
    return rest.with_masses(places[kept] - shift, logs, log_rest - log_window)


def clipped(model: LossModel, floor: float, cap: float, width: float | None = None) -> LossModel:
    """X clipped to [floor, cap], with the mass outside moved onto the bounds.

    Given the `width` between them, it is the layer's payment, which starts at 0.
    """
    shift, top = (0.0, cap) if width is None else (floor, width)
    inner = [(at.item(), log.item()) for at, log in model.each_mass() if floor < at.item() < cap]
    at_cap = model.log_between(cap, np.inf, closed=True).item()
    masses = np.array([(floor, model.logcdf(floor).item()), *inner, (cap, at_cap)])
    masses[:, 0] = np.r_[masses[:-1, 0] - shift, top]
    log_rest = (model.log_rest + model.continuous.log_between(floor, cap)).item()
    rest = _continuous_within(model, floor, cap, shift) if log_rest > -np.inf else model
    if log_rest > -np.inf:  # the window's end, less the shift, may be a rounding away
        rest = replace(rest, upper=onto(rest.upper, np.array([top])))
    places, log_probabilities = masses[masses[:, 1] > -np.inf].T
    return rest.with_masses(places, log_probabilities, log_rest)


def laplace(model: LossModel, s: Floats) -> Floats:
    """E[exp(-s X)] for each s."""
    if not np.isfinite(s).all():
        raise ValueError("s must be finite.")
    rest = np.array([_laplace_of_body(model, at) + _laplace_of_tail(model, at) for at in s])
    with np.errstate(over="ignore"):
        masses = sum(np.exp(log - s * at)[0] for at, log in model.each_mass())
    return np.exp(model.log_rest[0]) * rest + masses


def _laplace_of_body(model: LossModel, s: float) -> float:
    log_factors, lower, cut = model.continuous.log_factors[0], model.lower[0], model.cut[0]
    used = log_factors > -np.inf
    stages, scales = model.body.stages[0, used], model.body.scales[0, used]
    if not used.any():
        return 0.0
    if not (1 + s * scales > 0).all():
        return np.inf if cut == np.inf else Integral(model, tilt=s).over(lower, cut)
    # Tilting an Erlang by exp(-s x) only changes its scale.
    masses = window_log_masses(stages, scales / (1 + s * scales), lower, cut)
    with np.errstate(over="ignore"):
        return np.exp(logsumexp(log_factors[used] - stages * np.log1p(s * scales) + masses))


def _laplace_of_tail(model: LossModel, s: float) -> float:
    if model.tail is None or model.tail.tail_prob[0] == 0:
        return 0.0
    threshold, _, xi, sigma = (field[0] for field in model.tail)
    if model.upper[0] == np.inf and (s < 0 < xi or (xi == 0 and s * sigma <= -1)):
        return np.inf
    # The GPD's transform has no elementary form. A large s needs a short first panel.
    points = [threshold + 40 / s] if s > 0 else []
    return Integral(model, tilt=s, points=points).over(threshold, np.inf)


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
