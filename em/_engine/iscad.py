"""Yin and Lin's (2016) iSCAD-penalised EM: `penalised_em` alternates `_e_step` and `_m_step`.

The penalty sets to 0 the weight of any component that explains less than a share `lam` of the
losses, and so chooses the order. The stages never change.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._kernels.gamma import log_mass
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.likelihood import log_likelihood
from erlmix_dist.em._engine.limits import least_scale
from erlmix_dist.em._engine.penalty import weight_penalty
from erlmix_dist.em._engine.records import (
    Components,
    Limits,
    Nodes,
    Responsibilities,
    has_tail,
    new_responsibilities,
    row_counts,
)
from erlmix_dist.em._engine.slopes import span_slopes

# The rules by which the M-step may treat the scales.
HOLD = 0  # leave them as they are
ONE_STEP = 1  # Yin and Lin's update (3.11)
SOLVE = 2  # solve Verbelen et al.'s (2015) equation 17

_FAINT = 1e-14  # a responsibility below this adds nothing to a component's total amount
_LEAST_COUNT = 1e-300  # keeps an expected count positive where the windows cancel it

# For the Newton steps that solve for a log scale.
_MOST_SCALE_STEPS = 40
_LONGEST_SCALE_STEP = 0.5
_SCALE_TOLERANCE = 1e-7


class _Expected(NamedTuple):
    """What the E-step expects of the complete data."""

    counts: Floats  # (order,): the losses in each component
    amounts: Floats  # (order,): their total. It is incomplete under the rule HOLD.
    in_tail: float  # the losses in a splice's tail


@jit
def penalised_em(
    nodes: Nodes,
    components: Components,
    lam: float,
    rule: int,
    limits: Limits,
    tolerance: float,
    history: Floats,
) -> tuple[int, int, bool]:
    """Run the EM in place, for at most `history.size - 1` steps.

    The surviving components end up at the front of `components`, and `history` gets the
    log-likelihood before each step and after the last.

    This is the papers' algorithm, which SciPy does not have. Unlike `newton`, it removes components
    as it goes, and its steps solve no linear system, so it suits a start with hundreds of them.

    Returns
    -------
    order : int
        The number of surviving components.
    steps : int
        The number of steps taken.
    converged : bool
        Whether the penalised log-likelihood has settled to within `tolerance`. ONE_STEP is Yin and
        Lin's own algorithm, which watches the penalised Q of their (3.8) instead.
    """
    first_order = components.stages.size
    counts = row_counts(nodes)
    n = 0.0
    for count in counts:
        n -= min(count, 0.0)  # each loss is in one window
    rows = new_responsibilities(nodes, first_order)
    growth = np.empty(first_order)

    history[0] = log_likelihood(nodes, components, rows)
    objective = history[0] if lam == 0 else -math.inf
    for step in range(1, history.size):
        expected = _e_step(nodes, components, rows, rule)
        weights = _m_step(nodes, components, expected, lam, first_order, rule, limits)
        body_odds = 1.0
        if has_tail(nodes):
            body_odds = expected.counts.sum() / expected.in_tail
        components = _survivors(components, weights, body_odds, growth)
        all_survive = components.stages.size == weights.size
        if rule == HOLD and all_survive:
            history[step] = _reweight(nodes, counts, growth, rows)
        else:
            history[step] = log_likelihood(nodes, components, rows)

        previous = objective
        objective = history[step] - n * _total_penalty(weights, lam, first_order)
        if rule == ONE_STEP:
            objective -= _entropy(counts, rows)
        if all_survive and abs(objective - previous) < tolerance:
            return weights.size, step, True
    return components.stages.size, history.size - 1, False


@inner(allocates=True)
def _e_step(nodes: Nodes, components: Components, rows: Responsibilities, rule: int) -> _Expected:
    """Share the losses out by their responsibilities (Yin and Lin's 3.9).

    Rows with a narrower window than the widest stand for themselves and for the losses that their
    window hid (the missing-data form). With one common window nothing is hidden, and this is the
    E-step of Verbelen et al. (2015, equations 13 to 15).
    """
    log_weights, stages, scales = components
    share, first, stop, logliks, log_window_mass = rows
    counts = np.zeros(stages.size)
    amounts = np.zeros(stages.size)
    for i in range(nodes.points.size):
        point = nodes.points[i]
        for j in range(first[i], stop[i]):
            losses = point.count * share[i, j]
            counts[j] += losses
            amounts[j] += losses * point.amount

    # The losses that a window hid are all that its rows stand for, less those inside it. The spans
    # subtract the latter, since a window's count is negative.
    exposure = 0.0  # all the losses, seen or hidden, for each unit of weight
    for i in range(nodes.points.size, logliks.size):
        span = nodes.spans[i - nodes.points.size]
        if span.count < 0:
            exposure -= span.count * math.exp(-logliks[i])
        for j in range(first[i], stop[i]):
            losses = span.count * share[i, j]
            counts[j] += losses
            if rule != HOLD and share[i, j] > _FAINT:
                # The component's mass in the span follows from its share, with no gamma function.
                log_term = math.log(share[i, j]) + logliks[i]
                log_inside = log_term - log_weights[j] + log_window_mass[j]
                mean, _ = _moments(stages[j], scales[j], span.left, span.width, log_inside)
                amounts[j] += losses * scales[j] * mean

    # Now add the former. The tail's weight is 1, and it takes what the components leave of a row.
    in_tail = exposure
    for j in range(stages.size):
        in_tail -= counts[j]
        losses = exposure * math.exp(log_weights[j])
        counts[j] = max(counts[j] + losses, _LEAST_COUNT)
        if rule != HOLD:
            mean, _ = _window_moments(nodes, stages[j], scales[j])
            amounts[j] += losses * scales[j] * mean
    return _Expected(counts, amounts, in_tail)


@inner(allocates=True)
def _m_step(
    nodes: Nodes,
    components: Components,
    expected: _Expected,
    lam: float,
    first_order: int,
    rule: int,
    limits: Limits,
) -> Floats:
    """Update the scales in place, and return the new truncated weights, some of them 0."""
    if rule != HOLD:
        order = components.stages.size
        sharing_a_scale = 1 if limits.separate else order
        for first in range(0, order, sharing_a_scale):
            stop = first + sharing_a_scale
            scale = _new_scale(nodes, components, expected, first, stop, rule)
            least = least_scale(limits, components.stages[first])
            for j in range(first, stop):
                components.scales[j] = min(max(scale, least), limits.largest_scale)
    return _thresholded(expected.counts, lam, first_order)


@inner(allocates=True)
def _thresholded(counts: Floats, lam: float, first_order: int) -> Floats:
    """Yin and Lin's weights (3.10), renormalised. The largest component always survives."""
    total_count = 0.0
    largest = 0
    for j in range(counts.size):
        total_count += counts[j]
        if counts[j] > counts[largest]:
            largest = j

    knee = first_order / (first_order - lam) * lam  # their a * lambda
    weights = np.empty(counts.size)
    total_weight = 0.0
    for j in range(counts.size):
        share = counts[j] / total_count
        if share > knee:
            weights[j] = share
        else:
            weights[j] = first_order / lam * max(share - lam, 0.0)
        total_weight += weights[j]
    if total_weight == 0:
        weights[largest] = total_weight = 1.0
    for j in range(counts.size):
        weights[j] /= total_weight
    return weights


@inner()
def _new_scale(
    nodes: Nodes, components: Components, expected: _Expected, first: int, stop: int, rule: int
) -> float:
    """The scale at which components first:stop have the total amount that the E-step expects.

    That is Verbelen et al.'s equation 17. Yin and Lin's 3.11 takes one step towards its root, and
    otherwise Newton's method finds it. This loop has one unknown and an exact derivative, so it
    needs nothing of `newton`, and compiled code cannot call SciPy's root finders.
    """
    stages = components.stages
    scale = components.scales[first]
    for _ in range(_MOST_SCALE_STEPS):
        # Totals over the losses. All but the amount are in units of the scale.
        amount = untruncated_mean = mean = variance = 0.0
        for j in range(first, stop):
            one_mean, one_variance = _window_moments(nodes, stages[j], scale)
            amount += expected.amounts[j]
            untruncated_mean += expected.counts[j] * stages[j]
            mean += expected.counts[j] * one_mean
            variance += expected.counts[j] * one_variance
        truncation_correction = scale * (mean - untruncated_mean)  # n times the papers' T
        if rule == ONE_STEP and amount > truncation_correction:
            return (amount - truncation_correction) / untruncated_mean
        if not (variance > 0 and amount > 0):
            break
        step = math.log(amount / (scale * mean)) * mean / variance
        scale *= math.exp(min(max(step, -_LONGEST_SCALE_STEP), _LONGEST_SCALE_STEP))
        if abs(step) < _SCALE_TOLERANCE:
            break
    return scale


@inner()
def _moments(
    stage: float, scale: float, left: float, width: float, log_inside: float
) -> tuple[float, float]:
    """A component's mean and variance, in units of its scale, within a span of this log mass."""
    free = stage < 0  # always False, but the literal would compile `span_slopes` a second time
    slopes = span_slopes(stage, 0.0, left / scale, width / scale, log_inside, free)
    mean = stage + slopes.scale
    return mean, mean + slopes.scale_scale


@inner()
def _window_moments(nodes: Nodes, stage: float, scale: float) -> tuple[float, float]:
    """`_moments` within the widest window."""
    log_inside = log_mass(stage, nodes.lower / scale, nodes.width / scale)
    return _moments(stage, scale, nodes.lower, nodes.width, log_inside)


@inner(allocates=True)
def _survivors(
    components: Components, weights: Floats, body_odds: float, growth: Floats
) -> Components:
    """Move the components that have weight to the front, and return a view of them.

    Their weights then sum to `body_odds`, and `growth` gets each one's new weight over its old.
    """
    log_weights, stages, scales = components
    kept = 0
    for j in range(weights.size):
        if weights[j] > 0:
            weight = weights[j] * body_odds
            growth[kept] = weight * math.exp(-log_weights[j])
            log_weights[kept] = math.log(weight)
            stages[kept] = stages[j]
            scales[kept] = scales[j]
            kept += 1
    return Components(log_weights[:kept], stages[:kept], scales[:kept])


@inner()
def _reweight(nodes: Nodes, counts: Floats, growth: Floats, rows: Responsibilities) -> float:
    """`log_likelihood` after only the weights have changed, by the factors `growth`.

    It is a sum apart because rescaling the old responsibilities spares it every density and mass.
    """
    share, first, stop, logliks, _ = rows
    loglik = 0.0
    for i in range(counts.size):
        total = 0.0  # the row's new likelihood over its old
        if i >= nodes.points.size:
            tail_share = nodes.spans[i - nodes.points.size].tail_share
            if tail_share > 0:
                total = tail_share * math.exp(-logliks[i])
        for j in range(first[i], stop[i]):
            share[i, j] *= growth[j]
            total += share[i, j]
        inverse = 1 / total
        for j in range(first[i], stop[i]):
            share[i, j] *= inverse
        logliks[i] += math.log(total)
        loglik += counts[i] * logliks[i]
    return loglik


@inner()
def _total_penalty(weights: Floats, lam: float, first_order: int) -> float:
    """The iSCAD penalty for each loss. It is 0 if lam is so small that its epsilon underflows."""
    total = 0.0
    if lam**1.5 > 0:
        for j in range(weights.size):
            total += weight_penalty(weights[j], lam, first_order)
    return total


@inner()
def _entropy(counts: Floats, rows: Responsibilities) -> float:
    """Of the observed rows' component labels. The log-likelihood less this is EM's Q."""
    share, first, stop, _, _ = rows
    total = 0.0
    for i in range(counts.size):
        for j in range(first[i], stop[i]):
            if share[i, j] > 0:
                total -= max(counts[i], 0.0) * share[i, j] * math.log(share[i, j])
    return total
