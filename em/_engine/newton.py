"""Damped Newton steps on the logarithms of the weights, the stages and the scales."""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Flags, Floats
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

_TOUCHING = 1e-9  # a parameter with less room than this is on its bound


class _Step(NamedTuple):
    """A change in each parameter, and how far each may go down and up."""

    change: Floats
    low: Floats
    high: Floats
    longest: Floats


@inner()
def _measure_room(
    nodes: Nodes, components: Components, free: Flags, limits: Limits, members: Floats, step: _Step
) -> None:
    """Fill in the step's bounds. A parameter that is held has no room either way."""
    (_, stages, scales), (_, low, high, longest), heaviest = components, step, 0
    for j in range(stages.size):
        weight, stage, scale = slots(j, stages.size, limits.separate)
        low[weight], high[weight] = -math.inf, math.inf
        low[stage] = high[stage] = 0.0
        if free[j]:
            low[stage] = -math.log(stages[j])
            high[stage] = max(math.log(largest_stage(nodes, limits, scales[j]) / stages[j]), 0.0)
        low[scale] = math.log(least_scale(limits, stages[j]) / scales[j])
        high[scale] = math.log(limits.largest_scale / scales[j])
        longest[weight], longest[stage], longest[scale] = 3.0, 1.0, 1.0
        heaviest = j if members[j] > members[heaviest] else heaviest
    if not has_tail(nodes):  # then only ratios of weights matter
        weight, _, _ = slots(heaviest, stages.size, limits.separate)
        low[weight] = high[weight] = 0.0


@inner()
def _damp(found: Derivatives, stages: Floats, separate: bool, damping: float, out: Floats) -> None:
    """The curvature plus a multiple of the complete-data information: a short step is like EM's."""
    curvature = found.curvature
    for p in range(found.gradient.size):
        for q in range(p + 1):
            out[p, q] = curvature[p, q]
    for j in range(stages.size):
        weight, stage, scale = slots(j, stages.size, separate)
        size = damping * (found.members[j] + 0.1)
        out[weight, weight] += size
        out[stage, stage] += size * (stages[j] + 0.5)
        out[scale, stage] += size * stages[j]
        out[scale, scale] += size * stages[j]


@inner(allocates=True, sums=True)
def _solve(system: Floats, gradient: Floats, moving: Flags, change: Floats) -> bool:
    """Solve for the change in the `moving` parameters. False if that is not positive definite.

    The Cholesky factorisation is written out because LAPACK's costs more to call at this size.
    """
    index, size = np.empty(gradient.size, np.int64), 0
    for p in range(gradient.size):
        change[p] = 0.0
        if moving[p]:
            index[size] = p
            size += 1
    factor, solution = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for k in range(i + 1):
            value = system[index[i], index[k]]
            for c in range(np.uint64(k)):
                value -= factor[i, c] * factor[k, c]
            if k < i:
                factor[i, k] = value * factor[k, k]
            elif value > 0:
                factor[i, i] = 1 / math.sqrt(value)
            else:
                return False
        value = gradient[index[i]]
        for c in range(np.uint64(i)):
            value -= factor[i, c] * solution[c]
        solution[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        solved = solution[i] * factor[i, i]
        change[index[i]] = solved
        for c in range(np.uint64(i)):
            solution[c] -= factor[i, c] * solved
    return True


@inner(allocates=True)
def _solve_within_bounds(system: Floats, gradient: Floats, step: _Step) -> bool:
    """`_solve`, holding each parameter that would leave through a bound that it is on."""
    (change, low, high, _), moving = step, np.empty(gradient.size, np.bool_)
    for p in range(gradient.size):
        moving[p] = low[p] <= -_TOUCHING if gradient[p] < 0 else high[p] >= _TOUCHING
    while _solve(system, gradient, moving, change):
        blocked = False
        for p in range(gradient.size):
            if (change[p] < 0 and low[p] > -_TOUCHING) or (change[p] > 0 and high[p] < _TOUCHING):
                moving[p], blocked = False, True
        if not blocked:
            return True
    return False


@inner()
def _slope_and_length(gradient: Floats, step: _Step) -> tuple[float, float]:
    """The slope along the step, and the share of the step that there is room for."""
    (change, low, high, longest), slope, length = step, 0.0, 1.0
    for p in range(gradient.size):
        slope += gradient[p] * change[p]
        room = min(longest[p], high[p] if change[p] > 0 else -low[p])
        length = min(length, room / abs(change[p])) if change[p] != 0 else length
    return slope, length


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
    (log_weights, stages, scales), (new_log_weights, new_stages, new_scales) = start, out
    for j in range(stages.size):
        weight, stage, scale = slots(j, stages.size, limits.separate)
        new_log_weights[j] = log_weights[j] + length * change[weight]
        new_stages[j] = max(stages[j] * math.exp(length * change[stage]), 1.0)
        new_scales[j] = scales[j] * math.exp(length * change[scale])
        if free[j] and (length == 0 or change[scale] > 0):
            steepest = steepest_stage(nodes.lower, nodes.width, limits.narrowest, new_scales[j])
            new_stages[j] = min(new_stages[j], steepest, limits.largest_stage)
        if limits.separate:
            new_scales[j] = max(new_scales[j], least_scale(limits, new_stages[j]))


@inner()
def _penalised(
    nodes: Nodes, components: Components, limits: Limits, rows: Responsibilities
) -> float:
    """The log-likelihood, less `stage_penalty` if scales are separate."""
    value = log_likelihood(nodes, components, rows)
    for j in range(components.stages.size if limits.separate else 0):
        value -= stage_penalty(components.stages[j], limits.free_stage)
    return value


@inner()
def _add_penalty(stages: Floats, limits: Limits, found: Derivatives) -> None:
    for j in range(stages.size if limits.separate else 0):
        if stages[j] >= limits.free_stage:
            _, stage, _ = slots(j, stages.size, limits.separate)
            found.gradient[stage] -= 2 * STAGE_PENALTY * math.log(stages[j] / limits.free_stage)
            found.curvature[stage, stage] += 2 * STAGE_PENALTY


@inner()
def _copy(source: Components, target: Components) -> None:
    for j in range(source.stages.size):
        target.log_weights[j] = source.log_weights[j]
        target.stages[j], target.scales[j] = source.stages[j], source.scales[j]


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
    """Maximise over the weights, the scales and the `free` stages, in place, as are `members`.

    Returns the penalised log-likelihood, and whether the gain still in sight is below `tolerance`.
    """
    order = components.stages.size
    size = 3 * order if limits.separate else 2 * order + 1
    rows, system = new_responsibilities(nodes, order), np.empty((size, size))
    found = Derivatives(np.empty(size), np.empty((size, size)), members)
    step = _Step(np.zeros(size), np.empty(size), np.empty(size), np.empty(size))
    trial = Components(np.empty(order), np.empty(order), np.empty(order))
    _move(nodes, components, free, limits, step.change, 0.0, components)
    value, damping, slow = _penalised(nodes, components, limits, rows), 1e-3, 0
    for _ in range(max_steps):
        differentiate(nodes, components, free, limits.separate, rows, found)
        _add_penalty(components.stages, limits, found)
        _measure_room(nodes, components, free, limits, members, step)
        while True:  # damp the step more, until it gains
            _damp(found, components.stages, limits.separate, damping, system)
            if _solve_within_bounds(system, found.gradient, step):
                slope, length = _slope_and_length(found.gradient, step)
                if slope < tolerance * (1 if damping <= 1e-5 else 1e-3):
                    return value, True
                _move(nodes, components, free, limits, step.change, length, trial)
                new_value = _penalised(nodes, trial, limits, rows)
                if new_value > value:
                    break
                if slope < tolerance:
                    return value, True
            damping = max(damping * 5, 1e-6)
            if damping > 1e6:  # no step, however short, gains more than rounding loses
                return value, math.isfinite(value)
        _copy(trial, components)
        gain, value = new_value - value, new_value
        quality = gain / (slope * length * (1 - length / 2))
        damping = max(damping * (0.1 if quality > 0.7 else 0.5 if quality > 0.3 else 2.0), 1e-10)
        slow = slow + 1 if gain < tolerance / 2 else 0
        if slow == 3:
            return value, True
    return value, False
