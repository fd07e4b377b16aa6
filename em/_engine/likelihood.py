"""The compiled log-likelihood of a gamma mixture on compressed data."""

import math

import numpy as np

from erlmix_dist._kernels.gamma import log_mass
from erlmix_dist._support.jit import inner, jit
from erlmix_dist.em._engine.records import Components, Nodes, Responsibilities, new_responsibilities

_NEGLIGIBLE = -32.0  # a log share of a row below this cannot be seen in the sum

# On the axis sqrt(x / scale), a gamma is centred on sqrt(stage), and its mass beyond a distance d
# is at most about exp(-d ** 2). So a span that reaches this far each way holds nearly all of it.
_FAR_BELOW = 4.2
_FAR_ABOVE = 5.0


@inner()
def span_log_mass(stage: float, start: float, width: float) -> float:
    """Return `log_mass`, but at once where the span holds all of the component.

    `start` and `width` are in units of the component's scale.
    """
    centre = math.sqrt(stage)
    starts_far_below = start == 0 or math.sqrt(start) < centre - _FAR_BELOW
    if starts_far_below and math.sqrt(start + width) > centre + _FAR_ABOVE:
        return 0.0
    return log_mass(stage, start, width)


@inner(allocates=True)
def log_likelihood(nodes: Nodes, components: Components, rows: Responsibilities) -> float:
    """Return the log-likelihood, without the nodes' offset, and fill `rows`.

    The mixture's optimisers all climb this sum. `MergedRows.loglik` is the one for a finished
    model: it takes any model and many draws, but it is not compiled and leaves no responsibilities.
    """
    _, stages, scales = components
    for j in range(stages.size):
        start = nodes.lower / scales[j]
        width = nodes.width / scales[j]
        rows.log_window_mass[j] = span_log_mass(stages[j], start, width)
    # These two put the log terms in `rows.share`, and each row's largest in `rows.loglik`.
    _fill_point_terms(nodes, components, rows)
    _fill_span_terms(nodes, components, rows)
    return _sum_terms(nodes, stages.size, rows)


@jit
def loglik_of(nodes: Nodes, components: Components) -> float:
    """Return `log_likelihood`, for Python to call."""
    return log_likelihood(nodes, components, new_responsibilities(nodes, components.stages.size))


@inner(allocates=True)
def _fill_point_terms(nodes: Nodes, components: Components, rows: Responsibilities) -> None:
    """The log terms of the exact losses. Amounts are measured in units of the first scale."""
    log_weights, stages, scales = components
    order = stages.size
    unit = scales[0]
    log_unit = math.log(unit)
    constants = np.empty(order)
    rates = np.empty(order)
    for j in range(order):
        constants[j] = log_weights[j] - rows.log_window_mass[j] - math.lgamma(stages[j]) - log_unit
        rates[j] = unit / scales[j]
        if rates[j] != 1:
            constants[j] += stages[j] * math.log(rates[j])

    log_terms = rows.share
    for i in range(nodes.points.size):
        amount = nodes.points[i].amount / unit
        log_amount = nodes.points[i].log_amount - log_unit
        largest = -math.inf
        for j in range(order):
            log_term = constants[j] + (stages[j] - 1) * log_amount - amount * rates[j]
            log_terms[i, j] = log_term
            if log_term > largest:
                largest = log_term
        rows.loglik[i] = largest


@inner(allocates=True)
def _fill_span_terms(nodes: Nodes, components: Components, rows: Responsibilities) -> None:
    """The log terms of the intervals and the windows.

    Each costs an incomplete gamma function. So the likeliest component goes first, and those whose
    upper bounds are negligible beside it are skipped.
    """
    log_weights, stages, scales = components
    order = stages.size
    log_terms = rows.share
    bounds = np.empty(order)
    for k in range(nodes.spans.size):
        span = nodes.spans[k]
        i = nodes.points.size + k
        likeliest = 0
        for j in range(order):
            distance = _distance_to_span(stages[j], scales[j], span.left, span.width)
            bounds[j] = log_weights[j] - rows.log_window_mass[j] - distance**2
            if bounds[j] > bounds[likeliest]:
                likeliest = j

        is_widest_window = span.left == nodes.lower and span.width == nodes.width
        largest = math.log(span.tail_share)
        for turn in range(order):
            j = _component_in_turn(turn, likeliest)
            if is_widest_window:
                log_term = log_weights[j]
            elif bounds[j] < largest + _NEGLIGIBLE:
                log_term = -math.inf
            else:
                log_inside = span_log_mass(stages[j], span.left / scales[j], span.width / scales[j])
                log_term = log_weights[j] + (log_inside - rows.log_window_mass[j])
            log_terms[i, j] = log_term
            if log_term > largest:
                largest = log_term
        rows.loglik[i] = largest


@inner()
def _distance_to_span(stage: float, scale: float, left: float, width: float) -> float:
    """From a component's centre, in sqrt(x / scale). Its log mass there is below -distance ** 2."""
    centre = math.sqrt(stage)
    low = math.sqrt(left / scale)
    high = math.sqrt((left + width) / scale)
    return max(low - centre, centre - high, 0.0)


@inner()
def _component_in_turn(turn: int, likeliest: int) -> int:
    """The likeliest component on turn 0, and then the others in order."""
    if turn == 0:
        return likeliest
    if turn <= likeliest:
        return turn - 1
    return turn


@inner()
def _sum_terms(nodes: Nodes, order: int, rows: Responsibilities) -> float:
    """Turn each row's log terms into responsibilities, in place. Returns the log-likelihood."""
    share = rows.share
    loglik = 0.0
    for i in range(rows.loglik.size):
        largest = rows.loglik[i]
        first = 0
        while first < order and share[i, first] < largest + _NEGLIGIBLE:
            first += 1
        stop = order
        while first < stop and share[i, stop - 1] < largest + _NEGLIGIBLE:
            stop -= 1
        rows.first[i] = first
        rows.stop[i] = stop

        total = 0.0  # of the terms, over the largest
        if i < nodes.points.size:
            count = nodes.points[i].count
        else:
            span = nodes.spans[i - nodes.points.size]
            count = span.count
            if span.tail_share > 0:
                total = math.exp(math.log(span.tail_share) - largest)
        for j in range(first, stop):
            share[i, j] = math.exp(share[i, j] - largest)
            total += share[i, j]
        inverse = 1 / total
        for j in range(first, stop):
            share[i, j] *= inverse
        rows.loglik[i] = largest + math.log(total)
        loglik += count * rows.loglik[i]
    return loglik
