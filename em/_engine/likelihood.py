"""The compiled log-likelihood of a gamma mixture on compressed data."""

import math

import numpy as np

from erlmix_dist._kernels.gamma import log_add, log_mass
from erlmix_dist._support.jit import inner, jit
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.records import (
    Components,
    Nodes,
    Responsibilities,
    has_tail,
    new_responsibilities,
    row_counts,
)

NEGLIGIBLE = -32.0  # a log share of a row below this cannot be seen in the sum


@inner()
def span_log_mass(stage: float, start: float, width: float) -> float:
    """`log_mass`, at once where the span holds the whole component."""
    root = math.sqrt(stage)
    if (start == 0 or math.sqrt(start) < root - 4.2) and math.sqrt(start + width) > root + 5:
        return 0.0
    return log_mass(stage, start, width)


@inner(allocates=True)
def log_likelihood(nodes: Nodes, components: Components, rows: Responsibilities) -> float:
    """The log-likelihood, without the nodes' offset. It fills `rows`."""
    points, spans, (log_weights, stages, scales) = nodes.points, nodes.spans, components
    share, firsts, stops, logliks, window = rows
    order, unit, log_unit = stages.size, scales[0], math.log(scales[0])
    constants, rates, roots, bounds = (
        np.empty(order),
        np.empty(order),
        np.empty(order),
        np.empty(order),
    )
    for j in range(order):
        window[j] = span_log_mass(stages[j], nodes.lower / scales[j], nodes.width / scales[j])
        constants[j] = log_weights[j] - window[j] - math.lgamma(stages[j]) - log_unit
        rates[j], roots[j] = unit / scales[j], math.sqrt(stages[j])
        if rates[j] != 1:
            constants[j] += stages[j] * math.log(rates[j])
    result = 0.0
    for i in range(points.size + spans.size):
        top = log_tail = -math.inf
        if i < points.size:
            point = points[i]
            z, log_z, count = point.amount / unit, point.log_amount - log_unit, point.count
            for j in range(order):
                term = constants[j] + (stages[j] - 1) * log_z - z * rates[j]
                share[i, j] = term
                top = term if term > top else top
        else:
            span = spans[i - points.size]
            count = span.count
            top = log_tail = math.log(span.tail_share)
            widest = span.left == nodes.lower and span.width == nodes.width
            # A tail of a gamma is at most exp(-d ** 2), at a distance d in sqrt(x / scale). So with
            # the likeliest component first, those that are far away need no incomplete gamma.
            near = 0
            for j in range(order):
                low, high = (
                    math.sqrt(span.left / scales[j]),
                    math.sqrt((span.left + span.width) / scales[j]),
                )
                bounds[j] = (
                    log_weights[j] - window[j] - max(low - roots[j], roots[j] - high, 0.0) ** 2
                )
                near = j if bounds[j] > bounds[near] else near
            for k in range(order):
                j = near if k == 0 else (k if k > near else k - 1)
                term = log_weights[j]
                if not widest and bounds[j] < top + NEGLIGIBLE:
                    term = -math.inf
                elif not widest:
                    start, width = span.left / scales[j], span.width / scales[j]
                    term += span_log_mass(stages[j], start, width) - window[j]
                share[i, j] = term
                top = term if term > top else top
        first, stop = 0, order
        while first < stop and share[i, first] < top + NEGLIGIBLE:
            first += 1
        while first < stop and share[i, stop - 1] < top + NEGLIGIBLE:
            stop -= 1
        total = math.exp(log_tail - top) if log_tail > -math.inf else 0.0
        for j in range(first, stop):
            share[i, j] = math.exp(share[i, j] - top)
            total += share[i, j]
        inverse = 1 / total
        for j in range(first, stop):
            share[i, j] *= inverse
        firsts[i], stops[i], logliks[i] = first, stop, top + math.log(total)
        result += count * logliks[i]
    return result


@jit
def loglik_of(nodes: Nodes, components: Components) -> float:
    """`log_likelihood`, for Python to call."""
    return log_likelihood(nodes, components, new_responsibilities(nodes, components.stages.size))


@jit
def merge_losses(nodes: Nodes, components: Components) -> tuple[Floats, Floats, Floats]:
    """For each two neighbours with one scale: the log-likelihood that merging them loses, and the
    log weight and the stage of what they become."""
    points, spans, (log_weights, stages, scales) = nodes.points, nodes.spans, components
    theta, log_theta, pairs = scales[0], math.log(scales[0]), stages.size - 1
    rows = new_responsibilities(nodes, stages.size)
    log_likelihood(nodes, components, rows)
    share, firsts, stops, logliks, _ = rows
    losses, new_log_weights, new_stages = np.zeros(pairs), np.empty(pairs), np.empty(pairs)
    for j in range(pairs):
        log_weight = log_add(log_weights[j], log_weights[j + 1])
        stage = stages[j] + (stages[j + 1] - stages[j]) * math.exp(log_weights[j + 1] - log_weight)
        log_factor = log_weight - log_mass(stage, nodes.lower / theta, nodes.width / theta)
        constant = log_factor - math.lgamma(stage) - log_theta
        new_log_weights[j], new_stages[j] = log_weight, stage
        for i in range(points.size + spans.size):
            held = 0.0
            for k in range(max(j, firsts[i]), min(j + 2, stops[i])):
                held += share[i, k]
            if held < 1e-7:
                continue
            if i < points.size:
                point = points[i]
                count = point.count
                term = (
                    constant + (stage - 1) * (point.log_amount - log_theta) - point.amount / theta
                )
            else:
                span = spans[i - points.size]
                count = span.count
                term = log_factor + span_log_mass(stage, span.left / theta, span.width / theta)
            rest = math.log(1 - held) if held < 1 - 1e-13 else -math.inf
            losses[j] -= count * log_add(rest, term - logliks[i])
    return losses, new_log_weights, new_stages


@jit
def insertion_gains(
    nodes: Nodes, components: Components, new_stages: Floats, new_scales: Floats
) -> tuple[Floats, Floats]:
    """For each new component, about how much log-likelihood it adds, and with what weight."""
    points, spans, counts = nodes.points, nodes.spans, row_counts(nodes)
    rows = new_responsibilities(nodes, components.stages.size)
    log_likelihood(nodes, components, rows)
    logliks, whole, n = rows.loglik, 1.0 if has_tail(nodes) else 0.0, 0.0
    for log_weight in components.log_weights:
        whole += math.exp(log_weight)
    for count in counts:
        n += max(count, 0.0)
    gains, weights = np.zeros(new_stages.size), np.empty(new_stages.size)
    ratio = np.empty(counts.size)  # of the new component to the mixture, in each row
    for k in range(new_stages.size):
        stage, scale = new_stages[k], new_scales[k]
        log_factor = math.log(whole) - span_log_mass(
            stage, nodes.lower / scale, nodes.width / scale
        )
        constant = log_factor - math.lgamma(stage) - stage * math.log(scale)
        slope = curvature = 0.0
        for i in range(counts.size):
            if i < points.size:
                term = constant + (stage - 1) * points[i].log_amount - points[i].amount / scale
            else:
                span = spans[i - points.size]
                term = log_factor + span_log_mass(stage, span.left / scale, span.width / scale)
            ratio[i] = math.exp(min(term - logliks[i], 200.0)) if term > logliks[i] - 20 else 0.0
            slope += counts[i] * ratio[i]
            curvature += max(counts[i], 0.0) * (ratio[i] - 1) ** 2
        share = min(max(slope / curvature, 1 / n), 0.5)  # one Newton step, and a row at least
        weights[k] = share * whole
        for i in range(counts.size):
            if ratio[i] > 0:
                gains[k] += counts[i] * math.log1p(share * ratio[i])
    return gains, weights
