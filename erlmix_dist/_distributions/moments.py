"""Central moments that do not cancel when the spread is small beside the mean."""

import math

import numpy as np

from erlmix_dist._kernels.gamma import moment_by_nodes
from erlmix_dist._model.logs import window_log_masses
from erlmix_dist._model.loss_model import LossModel


def central_moment(model: LossModel, mean: float, power: int) -> float:
    """E[(X - mean) ** power]."""
    total = sum(math.exp(log.item()) * (at.item() - mean) ** power for at, log in model.each_mass())
    if rest := math.exp(model.log_rest.item()):
        total += rest * (_of_body(model, mean, power) + _of_tail(model, mean, power))
    return total


def _of_body(model: LossModel, centre: float, power: int) -> float:
    stages, scales, low, high = (
        model.body.stages[0],
        model.body.scales[0],
        model.lower[0],
        model.cut[0],
    )
    if not low < high:
        return 0.0
    masses = np.exp(model.continuous.log_factors[0] + window_log_masses(stages, scales, low, high))
    moments = [
        moment_by_nodes(stage, low / scale, (high - low) / scale, (centre - low) / scale, power)
        for stage, scale in zip(stages, scales, strict=True)
    ]
    return float(masses @ (scales**power * moments))


def _of_tail(model: LossModel, centre: float, power: int) -> float:
    if model.tail is None:
        return 0.0
    low, moment_between = model.cut[0], model.continuous.log_moment_between
    about_low = [math.exp(moment_between(low, low, np.inf, i).item()) for i in range(power + 1)]
    if about_low[-1] == np.inf:
        return np.inf
    return sum(
        math.comb(power, i) * (low - centre) ** (power - i) * moment
        for i, moment in enumerate(about_low)
    )
