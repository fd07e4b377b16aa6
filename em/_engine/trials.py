"""What a merge or an insertion would do to the log-likelihood, before any refit.

The searches rank many such moves and refit only the best. Each move brings in one new component. So
these sums run `log_likelihood` once, and then need only that component's term in each row.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._kernels.gamma import log_add, log_mass
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.likelihood import log_likelihood, span_log_mass
from erlmix_dist.em._engine.records import (
    Components,
    Nodes,
    has_tail,
    new_responsibilities,
    row_counts,
)

_LEAST_PAIR_SHARE = 1e-7  # a merge is taken not to change a row of which the pair has less
_ROUNDING = 1e-13  # if the pair leaves less of a row than this, the others have none of it

# Bounds on the log ratio of a new component to the mixture, in one row. Below the first it counts
# as absent, and the second keeps its square from overflowing.
_LEAST_LOG_RATIO = -20.0
_LARGEST_LOG_RATIO = 200.0
_LARGEST_NEW_SHARE = 0.5  # a new component's weight, over that of all the old ones


class _Trial(NamedTuple):
    """A new component, with the parts of its log term that are the same in every row."""

    stage: float
    scale: float
    log_factor: float  # its log weight, less its log mass in the widest window
    log_unit: float  # of the unit in which the power of an amount is taken
    constant: float  # in its log term at a point


@inner()
def _trial(stage: float, scale: float, log_factor: float, unit: float) -> _Trial:
    """The unit changes nothing but the rounding."""
    log_unit = math.log(unit)
    constant = log_factor - math.lgamma(stage) - stage * math.log(scale / unit) - log_unit
    return _Trial(stage, scale, log_factor, log_unit, constant)


@inner()
def _log_term(nodes: Nodes, i: int, trial: _Trial) -> float:
    """Of the new component, in row i."""
    stage = trial.stage
    scale = trial.scale
    if i < nodes.points.size:
        point = nodes.points[i]
        log_amount = point.log_amount - trial.log_unit
        return trial.constant + (stage - 1) * log_amount - point.amount / scale
    span = nodes.spans[i - nodes.points.size]
    return trial.log_factor + span_log_mass(stage, span.left / scale, span.width / scale)


@jit
def merge_losses(nodes: Nodes, components: Components) -> tuple[Floats, Floats, Floats]:
    """Try merging each two neighbours, in a mixture with a common scale.

    Returns
    -------
    losses : (order - 1,) array
        The log-likelihood that is lost by merging components j and j + 1.
    log_weights, stages : (order - 1,) arrays
        Of the component that replaces them, which has their total weight and their mean stage.
    """
    log_weights, stages, scales = components
    theta = scales[0]
    counts = row_counts(nodes)
    rows = new_responsibilities(nodes, stages.size)
    log_likelihood(nodes, components, rows)

    pairs = stages.size - 1
    losses = np.zeros(pairs)
    new_log_weights = np.empty(pairs)
    new_stages = np.empty(pairs)
    for j in range(pairs):
        log_weight = log_add(log_weights[j], log_weights[j + 1])
        second_share = math.exp(log_weights[j + 1] - log_weight)
        stage = stages[j] + (stages[j + 1] - stages[j]) * second_share
        new_log_weights[j] = log_weight
        new_stages[j] = stage
        log_factor = log_weight - log_mass(stage, nodes.lower / theta, nodes.width / theta)
        trial = _trial(stage, theta, log_factor, unit=theta)
        for i in range(counts.size):
            pair_share = 0.0
            for k in range(max(j, rows.first[i]), min(j + 2, rows.stop[i])):
                pair_share += rows.share[i, k]
            if pair_share < _LEAST_PAIR_SHARE:
                continue
            log_others_share = -math.inf
            if pair_share < 1 - _ROUNDING:
                log_others_share = math.log(1 - pair_share)
            log_new_share = _log_term(nodes, i, trial) - rows.loglik[i]
            losses[j] -= counts[i] * log_add(log_others_share, log_new_share)
    return losses, new_log_weights, new_stages


@jit
def insertion_gains(
    nodes: Nodes, components: Components, new_stages: Floats, new_scales: Floats
) -> tuple[Floats, Floats]:
    """Try adding each of these new components to the mixture.

    Returns
    -------
    gains : (new components,) array
        About how much log-likelihood each one adds.
    weights : (new components,) array
        The weight with which it does so, on the scale of the old components' weights.
    """
    counts = row_counts(nodes)
    rows = new_responsibilities(nodes, components.stages.size)
    log_likelihood(nodes, components, rows)
    total_weight = 1.0 if has_tail(nodes) else 0.0
    for log_weight in components.log_weights:
        total_weight += math.exp(log_weight)
    n = 0.0
    for count in counts:
        n += max(count, 0.0)

    gains = np.zeros(new_stages.size)
    weights = np.empty(new_stages.size)
    ratios = np.empty(counts.size)  # of the new component to the mixture, in each row
    for k in range(new_stages.size):
        stage = new_stages[k]
        scale = new_scales[k]
        log_window_mass = span_log_mass(stage, nodes.lower / scale, nodes.width / scale)
        trial = _trial(stage, scale, math.log(total_weight) - log_window_mass, unit=1.0)
        # Of the log-likelihood, in the new component's share, where that is 0.
        slope = curvature = 0.0
        for i in range(counts.size):
            log_term = _log_term(nodes, i, trial)
            ratios[i] = 0.0
            if log_term > rows.loglik[i] + _LEAST_LOG_RATIO:
                ratios[i] = math.exp(min(log_term - rows.loglik[i], _LARGEST_LOG_RATIO))
            slope += counts[i] * ratios[i]
            curvature += max(counts[i], 0.0) * (ratios[i] - 1) ** 2
        # One Newton step, and enough for one loss at least.
        share = min(max(slope / curvature, 1 / n), _LARGEST_NEW_SHARE)
        weights[k] = share * total_weight
        for i in range(counts.size):
            if ratios[i] > 0:
                gains[k] += counts[i] * math.log1p(share * ratios[i])
    return gains, weights
