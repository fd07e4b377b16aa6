"""A quantile of a gamma mixture, by Newton's method in a bracket. Units are those of `mixture`."""

import math

from erlmix_dist._kernels.mixture import mixture_log_density, mixture_log_mass
from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Floats

_MAX_STEPS = 2200  # enough for bisection alone to cross the 2,098 powers of two that floats span
_ROUNDING = 4e-16  # a relative step of about two units in the last place
_LAST_STEP = 1e-8  # Newton's method squares the error, so one this small leaves only rounding
_LOG_MASS_IGNORED = -40.0  # a bracket may leave this above it, which is too little to change 1.0


@inner()
def _upper_bound(stages: Floats, low: float, log_mass_above: float) -> float:
    """A point with at most this log mass above it, for a mixture on [low, inf).

    The excess over `low` is at most an Erlang with the largest stage k, which exceeds
    k + sqrt(2 k t) + t with a probability of at most exp(-t).
    """
    t = -log_mass_above
    largest = 0.0
    for stage in stages:
        largest = max(largest, stage)
    return low + largest + math.sqrt(2 * largest * t) + t


@inner()
def _newton_step(
    z: float, low: float, high: float, from_below: bool, miss: float, mass_over_density: float
) -> float:
    """The next z, given by how much the log mass at this one exceeds its target.

    Near an end the mass is a power of the distance to it, so the step is in the log distance.
    """
    if from_below:
        return low + (z - low) * math.exp(-miss * mass_over_density / (z - low))
    if high - z < z:
        return high - (high - z) * math.exp(-miss * mass_over_density / (high - z))
    return z + miss * mass_over_density


@inner()
def mixture_quantile(
    log_factors: Floats,
    stages: Floats,
    rates: Floats,
    constants: Floats,
    scratch: Floats,
    low: float,
    high: float,
    from_below: bool,
    log_target: float,
    z: float,
) -> float:
    """Solve for a point of [low, high], starting from z, which may be NaN.

    `constants` and `scratch` are as for `mixture_log_density`.

    Returns
    -------
    float
        The point with the log mass `log_target` below it if `from_below`, and otherwise above it.
    """
    left = low
    right = high
    if high == math.inf:
        log_mass_above = _LOG_MASS_IGNORED if from_below else log_target - 1
        right = _upper_bound(stages, low, log_mass_above)
    if not left < z < right:
        z = (left + right) / 2

    last_miss = math.inf
    for _ in range(_MAX_STEPS):
        if from_below:
            log_mass = mixture_log_mass(log_factors, stages, rates, low, z - low)
        else:
            log_mass = mixture_log_mass(log_factors, stages, rates, z, high - z)
        miss = log_mass - log_target
        if (miss > 0) == from_below:
            right = z
        else:
            left = z

        log_density = mixture_log_density(constants, stages, rates, z, scratch)
        next_z = _newton_step(z, low, high, from_below, miss, math.exp(log_mass - log_density))
        step = abs(next_z - z)
        if step <= _ROUNDING * z or (abs(miss) < _LAST_STEP and step < _LAST_STEP * z):
            return min(max(next_z, left), right)

        stalled = 0.5 * last_miss < abs(miss) < last_miss * 2
        if left < next_z < right and not stalled:
            z = next_z
            last_miss = abs(miss)
        else:
            z = (left + right) / 2
            last_miss = math.inf
            if not left < z < right:  # no float is left inside the bracket
                return z
    return z
