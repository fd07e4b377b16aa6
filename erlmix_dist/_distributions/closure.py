"""The arithmetic of `truncate`, `excess`, `censor` and `layer`, for a model of one draw.

The family is closed under these: each result is again a `LossModel`.
"""

import math
from dataclasses import replace

import numpy as np

from erlmix_dist._kernels.gamma import log_add, log_poisson
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.jit import jit, kernel_array
from erlmix_dist._support.types import Floats

MAX_SERIES_STAGES = 2_000_000  # limits the memory of a result that has a weight for every stage
_LOST_IN_ROUNDING = 40  # a term that is this much below a sum, in logs, does not change it
_LEAST_LOG_SHARE = -745  # a smaller share is 0 as a float


def check_stage_count(needed: float, remedy: str) -> int:
    """`needed` rounded up. It refuses too many stages, before their weights are allocated."""
    if not needed <= MAX_SERIES_STAGES:
        raise ValueError(
            f"This needs {needed:,.0f} stages, and the limit is {MAX_SERIES_STAGES:,}. {remedy}"
        )
    return math.ceil(needed)


def check_tolerance(tol: float) -> float:
    """The user's `tol` as a float: the probability that cutting a series short may misplace."""
    tol = checks.positive("tol", tol)
    if not 1e-100 <= tol < 0.1:
        raise ValueError(f"tol must be between 1e-100 and 0.1, not {tol:g}.")
    return tol


def log_weights_of(model: LossModel) -> Floats:
    """The log mixing weights before truncation, with shape (order,)."""
    log_factors = model.continuous.log_factors[0]
    if log_factors.max() > -np.inf:
        return normalise(log_factors)
    return normalise(model.body.log_shares[0])  # an empty body has only its shares to go by


def conditioned(model: LossModel, low: float, high: float, *, excess: bool = False) -> LossModel:
    """The model of X given low <= X <= high. For the `excess`, of X - low given low < X <= high."""
    closed = not excess
    log_rest = (model.log_rest + model.continuous.log_between(low, high)).item()
    if not log_rest > -np.inf:
        raise ValueError(_empty_window_message(model, low, high, closed=closed))
    shift = low if excess else 0.0
    continuous = _continuous_within(model, low, high, shift)
    if model.masses is None:
        return continuous

    mass_amounts = model.mass_amounts
    inside = (mass_amounts >= low) & (mass_amounts <= high)
    if excess:
        inside &= mass_amounts > low
    log_window = model.log_between(low, high, closed=closed).item()
    log_probabilities = model.masses.log_probabilities[0, inside] - log_window
    return continuous.with_masses(
        mass_amounts[inside] - shift, log_probabilities, log_rest - log_window
    )


def _empty_window_message(model: LossModel, low: float, high: float, *, closed: bool) -> str:
    contents = "no mass"
    if model.log_between(low, high, closed=closed).item() > -np.inf:
        contents = "no mass but point masses"
    start, end = model.support()
    return (
        f"The window from lower={max(low, model.lower[0]):g} to "
        f"upper={min(high, model.upper[0]):g} holds {contents}: "
        f"the support is [{start:g}, {end:g}]."
    )


def censored(model: LossModel, low: float, high: float) -> LossModel:
    """The model of X clipped to [low, high], with the mass outside moved onto the bounds."""
    return _clipped(model, low, high, shift=0.0, top=high)


def layer_payment(model: LossModel, low: float, high: float, width: float) -> LossModel:
    """The model of what the layer from `low` to `high` pays, which is from 0 to `width`.

    `width` is the limit as the user gave it, which may be a rounding away from high - low.
    """
    return _clipped(model, low, high, shift=low, top=width)


def _clipped(model: LossModel, low: float, high: float, *, shift: float, top: float) -> LossModel:
    """X clipped to [low, high], less `shift`. `top` is the exact amount that `high` becomes."""
    masses = [(low - shift, model.logcdf(low).item())]
    for amount, log_probability in model.each_mass():
        if low < amount.item() < high:
            masses.append((amount.item() - shift, log_probability.item()))
    masses.append((top, model.log_between(high, np.inf, closed=True).item()))
    mass_amounts, log_probabilities = np.transpose(masses)
    possible = log_probabilities > -np.inf

    log_rest = (model.log_rest + model.continuous.log_between(low, high)).item()
    if log_rest > -np.inf:
        continuous = _continuous_within(model, low, high, shift)
        # The window's end, less the shift, may be a rounding away from `top`.
        continuous = replace(continuous, upper=onto(continuous.upper, np.array([top])))
    else:
        continuous = model  # a placeholder, since the point masses have all the probability
    return continuous.with_masses(mass_amounts[possible], log_probabilities[possible], log_rest)


def _continuous_within(model: LossModel, low: float, high: float, shift: float) -> LossModel:
    """The continuous part alone, given that it is in [low, high], less `shift`."""
    low = max(low, model.lower[0])
    high = min(high, model.upper[0])
    cut = model.cut[0]

    if 0 < shift < cut:
        log_weights, stages, scales = _excess_components(model, shift, low - shift, cut - shift)
    else:
        log_weights = log_weights_of(model)
        stages = model.body.stages[0]
        scales = model.body.scales[0]
    log_shares = log_weights
    if low < cut:
        body_end = min(high, cut) - shift
        log_shares = log_weights + window_log_masses(stages, scales, low - shift, body_end)

    tail = None
    if model.tail is not None and high > cut:
        threshold = max(cut, low)
        log_tail, log_window = model.continuous.log_between(np.array([threshold, low]), high)[0]
        tail_prob = min(np.exp(log_tail - log_window), 1.0)
        # Above a higher threshold a GPD is still a GPD, with the same shape and a new scale.
        xi = model.tail.xi[0]
        sigma = model.tail.sigma[0] + xi * (threshold - cut)
        tail = (threshold - shift, tail_prob, xi, sigma)
    return LossModel.build(normalise(log_shares), stages, scales, low - shift, high - shift, tail)


def _excess_components(
    model: LossModel, retention: float, lower: float, upper: float
) -> tuple[Floats, Floats, Floats]:
    """The log weights before truncation, stages and scales of the body's excess over `retention`.

    Components that would have no share of the excess's window, [lower, upper], are left out.
    """
    log_weights = log_weights_of(model)
    stages = model.body.stages[0]
    scales = model.body.scales[0]
    distinct_scales = np.unique(scales)
    stages_needed = sum(stages[scales == scale].max() for scale in distinct_scales)
    check_stage_count(stages_needed, "Use truncate(lower=retention) and subtract the retention.")

    by_scale = []
    for scale in distinct_scales:
        has_scale = scales == scale
        log_remaining = _remaining_stages(
            kernel_array(log_weights[has_scale]), kernel_array(stages[has_scale]), retention / scale
        )
        possible = np.flatnonzero(log_remaining > -np.inf)
        by_scale.append((log_remaining[possible], possible + 1.0, np.full(possible.size, scale)))
    log_weights, stages, scales = map(np.concatenate, zip(*by_scale, strict=True))

    log_shares = normalise(log_weights + window_log_masses(stages, scales, lower, upper))
    kept = log_shares > _LEAST_LOG_SHARE
    return log_weights[kept], stages[kept], scales[kept]


@jit
def _remaining_stages(log_weights: Floats, stages: Floats, elapsed: float) -> Floats:
    """The log weights of having 1, 2, ... stages left, after a time in units of the scale.

    An Erlang is a run of exponential stages, and the number that are over by then is Poisson.
    """
    longest = int(stages.max())
    log_over = np.empty(longest)
    for over in range(longest):
        log_over[over] = log_poisson(float(over), elapsed)
    out = np.full(longest, -math.inf)
    for component in range(stages.size):
        stage = int(stages[component])
        for over in range(stage):
            log_term = log_weights[component] + log_over[over]
            position = stage - over - 1
            if log_term > out[position] - _LOST_IN_ROUNDING:
                out[position] = log_add(out[position], log_term)
    return out
