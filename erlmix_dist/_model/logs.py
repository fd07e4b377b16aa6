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
    """The log weights, shifted so that the weights sum to 1 along the last axis."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def window_log_masses(stages: Numbers, scales: Numbers, lower: Numbers, upper: Numbers) -> Floats:
    """Each Erlang component's log probability of [lower, upper], in the shape of `stages`.

    The other arguments broadcast to that shape.
    """
    # In units of each component's scale.
    start = np.empty(np.shape(stages))
    width = np.empty(start.shape)
    start[:] = lower / scales
    width[:] = (upper - lower) / scales
    flat = log_masses(kernel_array(stages).ravel(), start.ravel(), width.ravel())
    return flat.reshape(start.shape)


def log_product(log_value: Numbers, log_probability: Numbers) -> Floats:
    """log(value * probability), where inf times a probability of 0 is 0."""
    with np.errstate(invalid="ignore"):
        return np.where(log_probability == -np.inf, -np.inf, log_value + log_probability)


def log_payment(attachment: Numbers, loss: Numbers, power: int, log_probability: Floats) -> Floats:
    """log((loss - attachment)+ ** power * probability)."""
    with np.errstate(invalid="ignore"):
        payment = np.maximum(loss - attachment, 0.0)
        return log_product(power * log(payment), log_probability)


def grids(draws: int, *arguments: Numbers) -> list[Floats]:
    """A writable copy of each argument, all broadcast to the shape (draws, points)."""
    shape = np.broadcast(np.empty((draws, 1)), *arguments).shape
    filled = np.empty((len(arguments), *shape))
    for grid, argument in zip(filled, arguments, strict=True):
        grid[:] = argument
    return list(filled)
