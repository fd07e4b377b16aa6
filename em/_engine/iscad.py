"""Yin and Lin's (2016) iSCAD-penalised EM: `penalised_em` alternates `_e_step` and `_m_step`."""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._kernels.gamma import log_mass
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.derivatives import span_slopes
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

# How the M-step treats the scales.
HOLD, ONE_STEP, SOLVE = range(3)


class _Expected(NamedTuple):
    """What the E-step expects of the complete data."""

    counts: Floats  # losses in each component
    amounts: Floats  # their total
    tail: float  # losses in a splice's tail


@inner(allocates=True)
def _e_step(nodes: Nodes, components: Components, rows: Responsibilities, rule: int) -> _Expected:
    """Share the losses out by their responsibilities (Yin and Lin's 3.9).

    Rows with a narrower window than the widest stand for themselves and for the losses that their
    window hid (the missing-data form). With one common window nothing is hidden, and this is the
    E-step of Verbelen et al. (2015, equations 13 to 15).
    """
    points, spans, (log_weights, stages, scales) = nodes.points, nodes.spans, components
    share, first, stop, logliks, window = rows
    counts, amounts, exposure = np.zeros(stages.size), np.zeros(stages.size), 0.0
    for i in range(points.size):
        for j in range(first[i], stop[i]):
            counts[j] += points[i].count * share[i, j]
            amounts[j] += points[i].count * share[i, j] * points[i].amount
    for i in range(points.size, points.size + spans.size):
        span = spans[i - points.size]
        if span.count < 0:
            exposure -= span.count * math.exp(-logliks[i])
        for j in range(first[i], stop[i]):
            counts[j] += span.count * share[i, j]
            if rule != HOLD and share[i, j] > 1e-14:
                # The component's mass in the span follows from its share, with no gamma function.
                inside = math.log(share[i, j]) + logliks[i] - log_weights[j] + window[j]
                mean, _ = _mean_and_variance(stages[j], scales[j], span.left, span.width, inside)
                amounts[j] += span.count * share[i, j] * scales[j] * mean
    tail = exposure
    for j in range(stages.size):
        tail -= counts[j]
        counts[j] = max(counts[j] + exposure * math.exp(log_weights[j]), 1e-300)
        if rule != HOLD:
            mean, _ = _mean_and_variance(stages[j], scales[j], nodes.lower, nodes.width, math.nan)
            amounts[j] += exposure * math.exp(log_weights[j]) * scales[j] * mean
    return _Expected(counts, amounts, tail)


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
    order = components.stages.size
    together = 1 if limits.separate else order  # components that share a scale
    for first in range(0, 0 if rule == HOLD else order, together):
        scale = _new_scale(nodes, components, expected, first, first + together, rule)
        least = least_scale(limits, components.stages[first])
        for j in range(first, first + together):
            components.scales[j] = min(max(scale, least), limits.largest_scale)
    return _thresholded(expected.counts, lam, first_order)


@inner(allocates=True)
def _thresholded(counts: Floats, lam: float, order: int) -> Floats:
    """Yin and Lin's weights (3.10), renormalised. The largest component always survives."""
    weights, total, kept, largest = np.empty(counts.size), 0.0, 0.0, 0
    for j in range(counts.size):
        total += counts[j]
        largest = j if counts[j] > counts[largest] else largest
    for j in range(counts.size):
        q = counts[j] / total
        weights[j] = q if q > order / (order - lam) * lam else order / lam * max(q - lam, 0.0)
        kept += weights[j]
    if kept == 0:
        weights[largest] = kept = 1.0
    for j in range(counts.size):
        weights[j] /= kept
    return weights


@inner()
def _new_scale(
    nodes: Nodes, components: Components, expected: _Expected, first: int, stop: int, rule: int
) -> float:
    """Verbelen et al.'s equation 17, solved; or Yin and Lin's 3.11, one step towards its root."""
    stages, scale, counts = components.stages, components.scales[first], expected.counts
    for _ in range(40):
        amount = all_stages = mean = variance = 0.0
        for j in range(first, stop):
            one_mean, one_variance = _mean_and_variance(
                stages[j], scale, nodes.lower, nodes.width, math.nan
            )
            amount += expected.amounts[j]
            all_stages += counts[j] * stages[j]
            mean += counts[j] * one_mean
            variance += counts[j] * one_variance
        if rule == ONE_STEP and amount > scale * (mean - all_stages):
            return (amount - scale * (mean - all_stages)) / all_stages
        if not (variance > 0 and amount > 0):
            break
        step = math.log(amount / (scale * mean)) * mean / variance
        scale *= math.exp(min(max(step, -0.5), 0.5))
        if abs(step) < 1e-7:
            break
    return scale


@inner()
def _mean_and_variance(
    stage: float, scale: float, left: float, width: float, log_inside: float
) -> tuple[float, float]:
    """Of a component within a span, in units of its scale. Its log mass is NaN if not known."""
    start, width, free = left / scale, width / scale, stage < 0  # False itself would compile anew
    if math.isnan(log_inside):
        log_inside = log_mass(stage, start, width)
    slopes = span_slopes(stage, 0.0, start, width, log_inside, free)
    return stage + slopes.scale, stage + slopes.scale + slopes.scale_scale


@inner(allocates=True)
def _survivors(components: Components, weights: Floats, odds: float, ratio: Floats) -> Components:
    """Move the components that have weight to the front. `ratio` gets each one's growth."""
    (log_weights, stages, scales), kept = components, 0
    for j in range(weights.size):
        if weights[j] > 0:
            ratio[kept] = weights[j] * odds * math.exp(-log_weights[j])
            log_weights[kept] = math.log(weights[j] * odds)
            stages[kept], scales[kept] = stages[j], scales[j]
            kept += 1
    return Components(log_weights[:kept], stages[:kept], scales[:kept])


@inner()
def _reweight(nodes: Nodes, counts: Floats, ratio: Floats, rows: Responsibilities) -> float:
    """`log_likelihood` after only the weights changed, by `ratio`: no exp and no gamma function."""
    (share, first, stop, logliks, _), spans, result = rows, nodes.spans, 0.0
    for i in range(counts.size):
        total, k = 0.0, i - nodes.points.size
        if k >= 0 and spans[k].tail_share > 0:
            total = spans[k].tail_share * math.exp(-logliks[i])
        for j in range(first[i], stop[i]):
            share[i, j] *= ratio[j]
            total += share[i, j]
        inverse = 1 / total
        for j in range(first[i], stop[i]):
            share[i, j] *= inverse
        logliks[i] += math.log(total)
        result += counts[i] * logliks[i]
    return result


@inner()
def _entropy(counts: Floats, rows: Responsibilities) -> float:
    """Of the observed rows' component labels. The log-likelihood less this is EM's Q."""
    (share, first, stop, _, _), total = rows, 0.0
    for i in range(counts.size):
        for j in range(first[i], stop[i]):
            if share[i, j] > 0:
                total -= max(counts[i], 0.0) * share[i, j] * math.log(share[i, j])
    return total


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
    """EM with the stages held, for at most `history.size - 1` steps.

    The surviving components end up at the front of `components`, and `history` gets the
    log-likelihood before each step and after the last. Returns the order, the steps taken, and
    whether the penalised log-likelihood has settled to within `tolerance`. ONE_STEP is Yin and
    Lin's own algorithm, which watches the penalised Q of their (3.8) instead.
    """
    first_order, counts, n = components.stages.size, row_counts(nodes), 0.0
    rows, ratio = new_responsibilities(nodes, first_order), np.empty(first_order)
    for count in counts:
        n -= min(count, 0.0)
    history[0] = log_likelihood(nodes, components, rows)
    objective = history[0] if lam == 0 else -math.inf
    for done in range(1, history.size):
        expected = _e_step(nodes, components, rows, rule)
        weights = _m_step(nodes, components, expected, lam, first_order, rule, limits)
        odds = expected.counts.sum() / expected.tail if has_tail(nodes) else 1.0
        components = _survivors(components, weights, odds, ratio)
        all_survive = components.stages.size == weights.size
        if rule == HOLD and all_survive:
            history[done] = _reweight(nodes, counts, ratio, rows)
        else:
            history[done] = log_likelihood(nodes, components, rows)
        previous, penalty = objective, 0.0
        for j in range(weights.size if lam**1.5 > 0 else 0):
            penalty += weight_penalty(weights[j], lam, first_order)
        objective = history[done] - n * penalty
        if rule == ONE_STEP:
            objective -= _entropy(counts, rows)
        if all_survive and abs(objective - previous) < tolerance:
            return weights.size, done, True
    return components.stages.size, history.size - 1, False
