"""The gradient and the curvature of the log-likelihood.

The parameters are logarithms: each component's weight and stage in turn, with its scale after them
if scales are separate. A common scale comes last.

A row's likelihood is a sum of terms. So the gradient of its log, the row's *score*, is the sum of
the terms' gradients over that likelihood. The Hessian is the same sum of the terms' Hessians, each
of which stays within one component, less the score times itself.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._support.jit import inner, record_type
from erlmix_dist._support.types import Flags, Floats, Record, Records
from erlmix_dist.em._engine.likelihood import span_log_mass
from erlmix_dist.em._engine.records import Components, Nodes, Responsibilities, row_counts
from erlmix_dist.em._engine.slopes import Slopes, digammas, span_slopes

_FAINT = 1e-10  # a responsibility below this does not move a derivative
_ROWS_AT_ONCE = 4  # as `_add_score_products` is written out

# What is the same in every row, for one component: the slopes of its log mass in the widest window,
# digamma(stage), stage ** 2 * trigamma(stage), 1 / scale and log(scale).
_CONSTANTS = record_type(*Slopes._fields, "digamma", "information", "rate", "log_scale")
# For one component: the first and second derivatives of its term, over the row's likelihood, summed
# over the losses.
_SUMS = record_type("weight", *Slopes._fields)


class Derivatives(NamedTuple):
    """What `differentiate` fills in."""

    gradient: Floats  # (parameters,)
    curvature: Floats  # (parameters, parameters): the lower triangle of minus the Hessian
    members: Floats  # (order,): the expected number of losses in each component


@inner(allocates=True)
def differentiate(
    nodes: Nodes,
    components: Components,
    free: Flags,
    separate: bool,
    rows: Responsibilities,
    out: Derivatives,
) -> None:
    """Fill `out` with the derivatives at the point that filled `rows`.

    Those in a stage that is not `free` must not be used.
    """
    gradient, curvature, members = out
    for p in range(gradient.size):
        gradient[p] = 0.0
        for q in range(gradient.size):
            curvature[p, q] = 0.0
    for j in range(components.stages.size):
        members[j] = 0.0
    _drop_faint(rows)
    counts = row_counts(nodes)
    scores = np.zeros((counts.size + _ROWS_AT_ONCE - 1, gradient.size))
    sums = _fill_scores(nodes, counts, components, free, separate, rows, scores, members)
    _add_score_products(counts, scores, rows, separate, curvature)
    _add_sums(sums, separate, gradient, curvature)


@inner()
def slots(j: int, order: int, separate: bool) -> tuple[int, int, int]:
    """Return where component j's weight, stage and scale stand among the parameters."""
    if separate:
        return 3 * j, 3 * j + 1, 3 * j + 2
    return 2 * j, 2 * j + 1, 2 * order


@inner()
def _drop_faint(rows: Responsibilities) -> None:
    """Narrow each row's range of components to those that move a derivative."""
    share, first, stop, _, _ = rows
    for i in range(first.size):
        while first[i] < stop[i] and share[i, first[i]] < _FAINT:
            first[i] += 1
        while first[i] < stop[i] and share[i, stop[i] - 1] < _FAINT:
            stop[i] -= 1


@inner(allocates=True)
def _constants(
    nodes: Nodes, components: Components, free: Flags, log_window_mass: Floats
) -> Records:
    """The `_CONSTANTS` of each component."""
    _, stages, scales = components
    table = np.empty(stages.size, _CONSTANTS)
    for j in range(stages.size):
        digamma, trigamma = digammas(stages[j])
        start = nodes.lower / scales[j]
        width = nodes.width / scales[j]
        window = span_slopes(stages[j], digamma, start, width, log_window_mass[j], free[j])
        entry = table[j]
        entry.stage, entry.scale, entry.stage_stage, entry.stage_scale, entry.scale_scale = window
        entry.digamma = digamma
        entry.information = stages[j] * stages[j] * trigamma
        entry.rate = 1 / scales[j]
        entry.log_scale = math.log(scales[j])
    return table


@inner(allocates=True, sums=True)
def _fill_scores(
    nodes: Nodes,
    counts: Floats,
    components: Components,
    free: Flags,
    separate: bool,
    rows: Responsibilities,
    scores: Floats,
    members: Floats,
) -> Records:
    """Fill in the score of one loss in each row, and add up the members. Returns the `_SUMS`."""
    _, stages, scales = components
    order = stages.size
    constants = _constants(nodes, components, free, rows.log_window_mass)
    sums = np.zeros(order, _SUMS)
    for i in range(counts.size):
        count = counts[i]
        common_scale_score = 0.0
        for j in range(rows.first[i], rows.stop[i]):
            share = rows.share[i, j]
            window = _window_slopes(constants[j])
            if i < nodes.points.size:
                slopes = _point_slopes(nodes.points[i], stages[j], constants[j])
            else:
                span = nodes.spans[i - nodes.points.size]
                is_widest_window = span.left == nodes.lower and span.width == nodes.width
                slopes = window
                if share >= _FAINT and not is_widest_window:
                    start = span.left / scales[j]
                    width = span.width / scales[j]
                    log_inside = span_log_mass(stages[j], start, width)
                    digamma = constants[j].digamma
                    slopes = span_slopes(stages[j], digamma, start, width, log_inside, free[j])

            # The term is truncated: it is divided by the component's mass in the widest window.
            by_stage = slopes.stage - window.stage
            by_scale = slopes.scale - window.scale
            weight_slot, stage_slot, scale_slot = slots(j, order, separate)
            scores[i, weight_slot] = share
            scores[i, stage_slot] = share * by_stage
            scores[i, scale_slot] = share * by_scale
            common_scale_score += share * by_scale

            losses = count * share
            members[j] += max(losses, 0.0)
            _add_term(sums[j], losses, slopes, window)
        if not separate:
            scores[i, 2 * order] = common_scale_score
    return sums


@inner()
def _window_slopes(constants: Record) -> Slopes:
    """Of a component's log mass in the widest window."""
    return Slopes(
        constants.stage,
        constants.scale,
        constants.stage_stage,
        constants.stage_scale,
        constants.scale_scale,
    )


@inner(sums=True)
def _point_slopes(point: Record, stage: float, constants: Record) -> Slopes:
    """Of a component's log density at an exact loss."""
    scaled_amount = point.amount * constants.rate
    by_stage = stage * (point.log_amount - constants.log_scale - constants.digamma)
    return Slopes(
        stage=by_stage,
        scale=scaled_amount - stage,
        stage_stage=by_stage - constants.information,
        stage_scale=-stage,
        scale_scale=-scaled_amount,
    )


@inner(sums=True)
def _add_term(total: Record, losses: float, slopes: Slopes, window: Slopes) -> None:
    """Add to a component's `_SUMS` one row, of which it explains this many losses."""
    by_stage = slopes.stage - window.stage
    by_scale = slopes.scale - window.scale
    total.weight += losses
    total.stage += losses * by_stage
    total.scale += losses * by_scale
    total.stage_stage += losses * (by_stage**2 + slopes.stage_stage - window.stage_stage)
    total.stage_scale += losses * (by_stage * by_scale + slopes.stage_scale - window.stage_scale)
    total.scale_scale += losses * (by_scale**2 + slopes.scale_scale - window.scale_scale)


@inner(sums=True)
def _add_score_products(
    counts: Floats, scores: Floats, rows: Responsibilities, separate: bool, curvature: Floats
) -> None:
    """Add each loss's score times itself. Only the components that reach its row take any time.

    Four rows at once are faster. `scores` ends in rows of zeros to fill the last four.
    """
    _, first, stop, _, _ = rows
    slots_each = 3 if separate else 2
    common_scale_slot = scores.shape[1] - 1
    last_row = counts.size - 1
    for i in range(0, counts.size, _ROWS_AT_ONCE):
        i1 = min(i + 1, last_row)
        i2 = min(i + 2, last_row)
        i3 = min(i + 3, last_row)
        start = slots_each * min(first[i], first[i1], first[i2], first[i3])
        end = slots_each * max(stop[i], stop[i1], stop[i2], stop[i3])
        # A common scale reaches every row, so it takes one more turn after the slots start:end.
        for turn in range(start, end if separate else end + 1):
            p = turn if turn < end else common_scale_slot
            factor0 = counts[i] * scores[i, p]
            factor1 = counts[i1] * scores[i + 1, p]
            factor2 = counts[i2] * scores[i + 2, p]
            factor3 = counts[i3] * scores[i + 3, p]
            # An unsigned index needs no check for a negative one, so the loop can be vectorised.
            for q in range(np.uint64(start), np.uint64(min(turn + 1, end))):
                pair = factor0 * scores[i, q] + factor1 * scores[i + 1, q]
                curvature[p, q] += pair + factor2 * scores[i + 2, q] + factor3 * scores[i + 3, q]
    if not separate:
        p = common_scale_slot
        for i in range(counts.size):
            curvature[p, p] += counts[i] * scores[i, p] ** 2


@inner()
def _add_sums(sums: Records, separate: bool, gradient: Floats, curvature: Floats) -> None:
    """Add the gradient, and the part of the curvature that stays within one component."""
    for j in range(sums.size):
        total = sums[j]
        weight, stage, scale = slots(j, sums.size, separate)
        gradient[weight] = total.weight
        gradient[stage] = total.stage
        gradient[scale] += total.scale
        curvature[weight, weight] -= total.weight
        curvature[stage, weight] -= total.stage
        curvature[scale, weight] -= total.scale
        curvature[stage, stage] -= total.stage_stage
        curvature[scale, stage] -= total.stage_scale
        curvature[scale, scale] -= total.scale_scale
