"""Damped Newton steps on the logarithms of the weights, the stages and the scales.

They maximise the *merit*: the log-likelihood, less `stage_penalty` if scales are separate.
"""

import math

import numpy as np

from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Flags, Floats
from erlmix_dist.em._engine.bounded_step import Step, slope_and_length, solve_within_bounds
from erlmix_dist.em._engine.derivatives import Derivatives, differentiate, slots
from erlmix_dist.em._engine.likelihood import log_likelihood
from erlmix_dist.em._engine.limits import largest_stage, least_scale, steepest_stage
from erlmix_dist.em._engine.penalty import STAGE_PENALTY, stage_penalty
from erlmix_dist.em._engine.records import (
    Components,
    Limits,
    Nodes,
    Responsibilities,
    has_tail,
    new_responsibilities,
)

# The most that one step may change each logarithm.
_LONGEST_WEIGHT_STEP = 3.0
_LONGEST_STAGE_OR_SCALE_STEP = 1.0

# The damping is the multiple of the complete-data information that is added to the curvature.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-10
_MOST_DAMPING = 1e6  # beyond it, no step gains more than rounding loses
_SPARE_MEMBERS = 0.1  # so that a component with no members is damped too
# A step that fails multiplies the damping by the first, and raises it to at least the second.
_FACTOR_AFTER_FAILURE = 5.0
_LEAST_AFTER_FAILURE = 1e-6
# A step's quality is its gain over the gain that was predicted. It sets the next damping.
_GOOD_QUALITY = 0.7
_FAIR_QUALITY = 0.3
_FACTOR_IF_GOOD = 0.1
_FACTOR_IF_FAIR = 0.5
_FACTOR_IF_POOR = 2.0

# Damping shortens a step, which then understates the gain in sight. So with more than slight
# damping, a step is left untried only if it promises less than this share of the tolerance.
_SLIGHT_DAMPING = 1e-5
_TOLERANCE_SHARE_IF_DAMPED = 1e-3
_MOST_SLOW_STEPS = 3  # in a row, that each gain less than half the tolerance


@jit
def newton(
    nodes: Nodes,
    components: Components,
    free: Flags,
    limits: Limits,
    tolerance: float,
    max_steps: int,
    members: Floats,
) -> tuple[float, bool]:
    """Maximise the merit over the weights, the scales and the `free` stages.

    `components` changes in place, and `members` gets the expected number of losses in each.

    Unlike `penalised_em`, this can move the stages, and it never removes a component. It is not
    SciPy's because a search calls it for every candidate, so it has to stay in compiled code, and
    because the bounds on a stage move with the scale.

    Returns
    -------
    merit : float
        Without the nodes' offset.
    converged : bool
        Whether the gain still in sight is below `tolerance`.
    """
    order = components.stages.size
    size = 3 * order if limits.separate else 2 * order + 1
    rows = new_responsibilities(nodes, order)
    system = np.empty((size, size))
    derivatives = Derivatives(np.empty(size), np.empty((size, size)), members)
    step = Step(np.zeros(size), np.empty(size), np.empty(size), np.empty(size))
    trial = Components(np.empty(order), np.empty(order), np.empty(order))

    _move(nodes, components, free, limits, step.change, length=0.0, out=components)
    merit = _merit(nodes, components, limits, rows)
    damping = _FIRST_DAMPING
    slow_steps = 0
    for _ in range(max_steps):
        differentiate(nodes, components, free, limits.separate, rows, derivatives)
        _add_penalty(components.stages, limits, derivatives)
        _measure_room(nodes, components, free, limits, members, step)
        while True:  # damp the step more, until it gains
            _damp(derivatives, components.stages, limits.separate, damping, system)
            if solve_within_bounds(system, derivatives.gradient, step):
                slope, length = slope_and_length(derivatives.gradient, step)
                if slope < _least_slope_to_try(tolerance, damping):
                    return merit, True
                _move(nodes, components, free, limits, step.change, length, trial)
                trial_merit = _merit(nodes, trial, limits, rows)
                if trial_merit > merit:
                    break
                if slope < tolerance:
                    return merit, True
            damping = max(damping * _FACTOR_AFTER_FAILURE, _LEAST_AFTER_FAILURE)
            if damping > _MOST_DAMPING:
                return merit, math.isfinite(merit)

        _copy(trial, components)
        gain = trial_merit - merit
        merit = trial_merit
        predicted_gain = slope * length * (1 - length / 2)
        damping = max(damping * _damping_factor(gain / predicted_gain), _LEAST_DAMPING)
        if gain < tolerance / 2:
            slow_steps += 1
        else:
            slow_steps = 0
        if slow_steps == _MOST_SLOW_STEPS:
            return merit, True
    return merit, False


@inner()
def _merit(nodes: Nodes, components: Components, limits: Limits, rows: Responsibilities) -> float:
    """The log-likelihood, less `stage_penalty` if scales are separate. It fills `rows`."""
    merit = log_likelihood(nodes, components, rows)
    if limits.separate:
        for j in range(components.stages.size):
            merit -= stage_penalty(components.stages[j], limits.free_stage)
    return merit


@inner()
def _add_penalty(stages: Floats, limits: Limits, derivatives: Derivatives) -> None:
    """Turn the derivatives of the log-likelihood into those of the merit."""
    if not limits.separate:
        return
    for j in range(stages.size):
        if stages[j] >= limits.free_stage:
            _, stage_slot, _ = slots(j, stages.size, limits.separate)
            log_excess = math.log(stages[j] / limits.free_stage)
            derivatives.gradient[stage_slot] -= 2 * STAGE_PENALTY * log_excess
            derivatives.curvature[stage_slot, stage_slot] += 2 * STAGE_PENALTY


@inner()
def _measure_room(
    nodes: Nodes, components: Components, free: Flags, limits: Limits, members: Floats, step: Step
) -> None:
    """Fill in the step's bounds. A parameter that is fixed has no room either way."""
    _, stages, scales = components
    _, low, high, longest = step
    heaviest = 0
    for j in range(stages.size):
        weight_slot, stage_slot, scale_slot = slots(j, stages.size, limits.separate)
        low[weight_slot] = -math.inf
        high[weight_slot] = math.inf
        low[stage_slot] = high[stage_slot] = 0.0
        if free[j]:
            largest = largest_stage(nodes, limits, scales[j])
            low[stage_slot] = -math.log(stages[j])  # down to stage 1
            high[stage_slot] = max(math.log(largest / stages[j]), 0.0)
        low[scale_slot] = math.log(least_scale(limits, stages[j]) / scales[j])
        high[scale_slot] = math.log(limits.largest_scale / scales[j])
        longest[weight_slot] = _LONGEST_WEIGHT_STEP
        longest[stage_slot] = longest[scale_slot] = _LONGEST_STAGE_OR_SCALE_STEP
        if members[j] > members[heaviest]:
            heaviest = j
    if not has_tail(nodes):  # then only ratios of weights matter, so one weight is fixed
        weight_slot, _, _ = slots(heaviest, stages.size, limits.separate)
        low[weight_slot] = high[weight_slot] = 0.0


@inner()
def _damp(
    derivatives: Derivatives, stages: Floats, separate: bool, damping: float, out: Floats
) -> None:
    """The curvature plus a multiple of the complete-data information: a short step is like EM's."""
    curvature = derivatives.curvature
    for p in range(derivatives.gradient.size):
        for q in range(p + 1):
            out[p, q] = curvature[p, q]
    for j in range(stages.size):
        weight_slot, stage_slot, scale_slot = slots(j, stages.size, separate)
        strength = damping * (derivatives.members[j] + _SPARE_MEMBERS)
        out[weight_slot, weight_slot] += strength
        # stage + 0.5 is about stage ** 2 * trigamma(stage).
        out[stage_slot, stage_slot] += strength * (stages[j] + 0.5)
        out[scale_slot, stage_slot] += strength * stages[j]
        out[scale_slot, scale_slot] += strength * stages[j]


@inner()
def _least_slope_to_try(tolerance: float, damping: float) -> float:
    if damping <= _SLIGHT_DAMPING:
        return tolerance
    return tolerance * _TOLERANCE_SHARE_IF_DAMPED


@inner()
def _damping_factor(quality: float) -> float:
    """Damp less while steps gain about what they promise, and more when they do not."""
    if quality > _GOOD_QUALITY:
        return _FACTOR_IF_GOOD
    if quality > _FAIR_QUALITY:
        return _FACTOR_IF_FAIR
    return _FACTOR_IF_POOR


@inner()
def _move(
    nodes: Nodes,
    start: Components,
    free: Flags,
    limits: Limits,
    change: Floats,
    length: float,
    out: Components,
) -> None:
    """Take this share of the step, into `out`. A length of 0 only applies the limits."""
    order = start.stages.size
    for j in range(order):
        weight_slot, stage_slot, scale_slot = slots(j, order, limits.separate)
        stage = max(start.stages[j] * math.exp(length * change[stage_slot]), 1.0)
        scale = start.scales[j] * math.exp(length * change[scale_slot])
        # A larger scale lowers the steepest stage, which the step's bounds did not foresee.
        if free[j] and (length == 0 or change[scale_slot] > 0):
            steepest = steepest_stage(nodes.lower, nodes.width, limits.narrowest, scale)
            stage = min(stage, steepest, limits.largest_stage)
        if limits.separate:
            scale = max(scale, least_scale(limits, stage))
        out.log_weights[j] = start.log_weights[j] + length * change[weight_slot]
        out.stages[j] = stage
        out.scales[j] = scale


@inner()
def _copy(source: Components, target: Components) -> None:
    for j in range(source.stages.size):
        target.log_weights[j] = source.log_weights[j]
        target.stages[j] = source.stages[j]
        target.scales[j] = source.scales[j]
