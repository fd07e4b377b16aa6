"""Central moments that do not cancel when the spread is small beside the mean."""

import math

import numpy as np

from erlmix_dist._kernels.gamma import moment_by_nodes
from erlmix_dist._model.logs import window_log_masses
from erlmix_dist._model.loss_model import LossModel


def central_moment(model: LossModel, mean: float, power: int) -> float:
    """E[(X - mean) ** power] for a model of one draw, in the unit of the losses ** power."""
    total = sum(
        math.exp(log_probability.item()) * (amount.item() - mean) ** power
        for amount, log_probability in model.each_mass()
    )
    rest = math.exp(model.log_rest.item())
    if rest:
        total += rest * (_of_body(model, mean, power) + _of_tail(model, mean, power))
    return total


def _of_body(model: LossModel, mean: float, power: int) -> float:
    """The body's part of the continuous part's moment, by quadrature about the mean itself."""
    low = model.lower[0]
    high = model.cut[0]
    if not low < high:
        return 0.0
    stages = model.body.stages[0]
    scales = model.body.scales[0]
    log_masses = window_log_masses(stages, scales, low, high)
    probabilities = np.exp(model.continuous.log_factors[0] + log_masses)
    unscaled_moments = [
        moment_by_nodes(stage, low / scale, (high - low) / scale, (mean - low) / scale, power)
        for stage, scale in zip(stages, scales, strict=True)
    ]
    return float(probabilities @ (scales**power * unscaled_moments))


def _of_tail(model: LossModel, mean: float, power: int) -> float:
    """The tail's part, by the binomial expansion about the threshold."""
    if model.tail is None:
        return 0.0
    threshold = model.cut[0]
    about_threshold = [
        math.exp(model.continuous.log_moment_between(threshold, threshold, np.inf, i).item())
        for i in range(power + 1)
    ]
    if about_threshold[-1] == np.inf:
        return np.inf
    return sum(
        math.comb(power, i) * (threshold - mean) ** (power - i) * moment
        for i, moment in enumerate(about_threshold)
    )
