"""One Newton step among parameters that have bounds. It knows nothing of mixtures."""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._support.jit import inner
from erlmix_dist._support.types import Flags, Floats

_TOUCHING = 1e-9  # a parameter with less room than this is on its bound


class Step(NamedTuple):
    """A change in each parameter, and how large it may be. All have shape (parameters,)."""

    change: Floats
    low: Floats  # the change that would reach the lower bound
    high: Floats  # and the upper bound
    longest: Floats  # the most that one step may change it, either way


@inner(allocates=True)
def solve_within_bounds(system: Floats, gradient: Floats, step: Step) -> bool:
    """Solve `system @ step.change = gradient`, but fix each parameter that pushes on its bound.

    Returns False if the system is not positive definite in the parameters that move.
    """
    change, low, high, _ = step
    moving = np.empty(gradient.size, np.bool_)
    for p in range(gradient.size):
        if gradient[p] < 0:
            moving[p] = low[p] <= -_TOUCHING
        else:
            moving[p] = high[p] >= _TOUCHING
    while _solve(system, gradient, moving, change):
        blocked = False
        for p in range(gradient.size):
            leaves_below = change[p] < 0 and low[p] > -_TOUCHING
            leaves_above = change[p] > 0 and high[p] < _TOUCHING
            if leaves_below or leaves_above:
                moving[p] = False
                blocked = True
        if not blocked:
            return True
    return False


@inner()
def slope_and_length(gradient: Floats, step: Step) -> tuple[float, float]:
    """Return the slope along the full step, and the share of the step that there is room for."""
    change, low, high, longest = step
    slope = 0.0
    length = 1.0
    for p in range(gradient.size):
        slope += gradient[p] * change[p]
        if change[p] != 0:
            to_bound = high[p] if change[p] > 0 else -low[p]
            room = min(longest[p], to_bound)
            length = min(length, room / abs(change[p]))
    return slope, length


@inner(allocates=True, sums=True)
def _solve(system: Floats, gradient: Floats, moving: Flags, change: Floats) -> bool:
    """Solve for the change in the `moving` parameters. False if that is not positive definite.

    The Cholesky factorisation is written out because LAPACK's costs more to call at this size. The
    innermost loops have unsigned indices so that they can be vectorised.
    """
    moving_slots = np.empty(gradient.size, np.int64)
    size = 0
    for p in range(gradient.size):
        change[p] = 0.0
        if moving[p]:
            moving_slots[size] = p
            size += 1

    factor = np.empty((size, size))  # lower triangular, with the reciprocals of its diagonal
    solution = np.empty(size)
    for i in range(size):
        # Row i of the factor.
        for k in range(i + 1):
            value = system[moving_slots[i], moving_slots[k]]
            for column in range(np.uint64(k)):
                value -= factor[i, column] * factor[k, column]
            if k < i:
                factor[i, k] = value * factor[k, k]
            elif value > 0:
                factor[i, i] = 1 / math.sqrt(value)
            else:
                return False
        # Forward substitution.
        value = gradient[moving_slots[i]]
        for column in range(np.uint64(i)):
            value -= factor[i, column] * solution[column]
        solution[i] = value * factor[i, i]

    # Back substitution.
    for i in range(size - 1, -1, -1):
        solved = solution[i] * factor[i, i]
        change[moving_slots[i]] = solved
        for column in range(np.uint64(i)):
            solution[column] -= factor[i, column] * solved
    return True
