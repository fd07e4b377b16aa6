"""Second derivatives of `log_terms`, by central differences of its exact gradient.

They keep about seven digits. PyTensor could differentiate a graph of stock operations twice, but
would take many minutes to compile it.
"""

import math

import numpy as np

from erlmix_dist._kernels.term_rows import LOG_TAIL, XI
from erlmix_dist._kernels.terms import log_terms
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats

_STEP = 1e-6  # the most that any input moves: relative for an amount, and absolute for the others


@inner()
def _largest_relative(direction: Floats, amounts: Floats) -> float:
    """The largest move along `direction`, as a share of its amount."""
    largest = 0.0
    for i in range(amounts.size):
        if amounts[i] != 0:
            largest = max(largest, abs(direction[i] / amounts[i]))
    return largest


@inner(allocates=True)
def _moved(values: Floats, direction: Floats, step: float) -> Floats:
    moved = values.copy()
    for index in np.ndindex(values.shape):
        moved[index] += step * direction[index]
    return moved


@inner(allocates=True)
def _slope(ahead: Floats, behind: Floats, step: float) -> Floats:
    """The central difference. It is 0 for an impossible row, as that row's gradient is."""
    slope = np.zeros(ahead.shape)
    for index in np.ndindex(ahead.shape):
        difference = ahead[index] - behind[index]
        if math.isfinite(difference):
            slope[index] = difference / (2 * step)
    return slope


@jit
def curvature(
    left: Floats,
    right: Floats,
    parameters: Floats,
    log_factors: Floats,
    rates: Floats,
    stages: Floats,
    weight: Floats,
    to_left: Floats,
    to_right: Floats,
    to_parameters: Floats,
    to_log_factors: Floats,
    to_rates: Floats,
    points: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """How the gradient of sum(weight * term) changes along a direction.

    The arguments are those of `log_terms`, with a weight for each row. Those named `to_` are the
    direction, in the same shapes.

    Returns
    -------
    six ndarrays
        The change of the gradient in left, right, parameters, log_factors, rates and weight.
    """
    right_moves = to_right.copy()
    for i in range(left.size):
        if points and left[i] == right[i]:  # a point must stay a point
            right_moves[i] = to_left[i]
    units = parameters.copy()
    units[:, LOG_TAIL] = 1.0
    units[:, XI] = 1.0
    largest = max(
        _largest_relative(to_left, left),
        _largest_relative(right_moves, right),
        _largest_relative(to_parameters.ravel(), units.ravel()),
        _largest_relative(to_log_factors.ravel(), np.ones(log_factors.size)),
        _largest_relative(to_rates.ravel(), rates.ravel()),
    )
    step = _STEP / largest if largest > 0 else 1.0

    sides = [
        log_terms(
            _moved(left, to_left, signed_step),
            _moved(right, right_moves, signed_step),
            _moved(parameters, to_parameters, signed_step),
            _moved(log_factors, to_log_factors, signed_step),
            _moved(rates, to_rates, signed_step),
            stages,
            np.empty((0, 0)),
            weight,
            points,
        )
        for signed_step in (step, -step)
    ]
    ahead, behind = sides[0], sides[1]
    return (
        weight * _slope(ahead[1], behind[1], step),
        weight * _slope(ahead[2], behind[2], step),
        _slope(ahead[3], behind[3], step),
        _slope(ahead[4], behind[4], step),
        _slope(ahead[5], behind[5], step),
        _slope(ahead[0], behind[0], step),
    )
