"""Arithmetic on logarithms of probabilities."""

import numpy as np

from erlmix_dist._kernels.gamma import log_masses
from erlmix_dist._support.jit import kernel_array
from erlmix_dist._support.types import Floats, Numbers


def log(x: Numbers) -> Floats:
    """The logarithm, with log(0) = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(x)


def normalise(log_weights: Floats) -> Floats:
    """Shift log weights so that the weights sum to 1 along the last axis."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def window_log_masses(stages: Numbers, scales: Numbers, lower: Numbers, upper: Numbers) -> Floats:
    """Each component's log mass in a window. The other arguments broadcast to `stages`."""
    start, width = np.empty((2, *np.shape(stages)))
    start[:], width[:] = lower / scales, (upper - lower) / scales
    return log_masses(kernel_array(stages).ravel(), start.ravel(), width.ravel()).reshape(
        start.shape
    )


def log_product(first: Numbers, log_probability: Numbers) -> Floats:
    """The sum of two logarithms, where inf times a probability of 0 is 0."""
    with np.errstate(invalid="ignore"):
        return np.where(log_probability == -np.inf, -np.inf, first + log_probability)


def log_payment(attachment: Numbers, at: Numbers, power: int, log_probability: Floats) -> Floats:
    """log((at - attachment)+ ** power * probability)."""
    with np.errstate(invalid="ignore"):
        return log_product(power * log(np.maximum(at - attachment, 0.0)), log_probability)


def grids(draws: int, *arguments: Numbers) -> list[Floats]:
    """The arguments, each with shape (draws, points)."""
    filled = np.empty((len(arguments), *np.broadcast(np.empty((draws, 1)), *arguments).shape))
    for grid, argument in zip(filled, arguments, strict=True):
        grid[:] = argument
    return list(filled)
