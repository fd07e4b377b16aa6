"""The gradient and the curvature of the log-likelihood.

The parameters are logarithms: each component's weight and stage in turn, with its scale after them
if scales are separate. A common scale comes last.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._kernels.gamma import log_mass, log_poisson
from erlmix_dist._support.jit import inner, record_type
from erlmix_dist._support.types import Flags, Floats, Records
from erlmix_dist.em._engine.likelihood import span_log_mass
from erlmix_dist.em._engine.records import Components, Nodes, Responsibilities, row_counts

_FAINT = 1e-10  # a responsibility below this does not move a derivative


class Slopes(NamedTuple):
    """First and second derivatives of one component's log term, in log stage and log scale."""

    stage: float
    scale: float
    stage_stage: float
    stage_scale: float
    scale_scale: float


class Derivatives(NamedTuple):
    """What `differentiate` fills in."""

    gradient: Floats
    curvature: Floats  # the lower triangle of minus the Hessian
    members: Floats  # the expected number of rows in each component


# A component's slopes in the widest window, and what its stage alone settles.
_OWN = record_type(*Slopes._fields, "digamma", "information")
# Sums over the rows of a component's first and second derivatives, over the term itself.
_SUMS = record_type("weight", *Slopes._fields)


@inner()
def slots(j: int, order: int, separate: bool) -> tuple[int, int, int]:
    """Where component j's weight, stage and scale stand among the parameters."""
    return (3 * j, 3 * j + 1, 3 * j + 2) if separate else (2 * j, 2 * j + 1, 2 * order)


@inner()
def _digammas(x: float) -> tuple[float, float]:
    """The digamma and trigamma functions. SciPy's cannot be called from cached machine code."""
    psi = psi1 = 0.0
    while x < 12:
        psi, psi1, x = psi - 1 / x, psi1 + 1 / (x * x), x + 1
    v = 1 / (x * x)
    psi += math.log(x) - 0.5 / x - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    return psi, psi1 + 0.5 * v + (1 + v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))) / x


@inner()
def span_slopes(
    stage: float, digamma: float, start: float, width: float, log_inside: float, free: bool
) -> Slopes:
    """The slopes of a span's log mass, `log_inside`.

    Those in the stage are 0 unless it is `free`. They have no closed form, so two of them are
    central differences.
    """
    if abs(log_inside) < 1e-13:
        return Slopes(0.0, 0.0, 0.0, 0.0, 0.0)
    by_stage = by_scale = stage_stage = stage_scale = scale_scale = 0.0
    if free:
        h = 1e-3 * math.sqrt(stage)
        up, down = log_mass(stage + h, start, width), log_mass(stage - h, start, width)
        by_stage = stage * (up - down) / (2 * h)
        stage_stage = by_stage + stage * stage * (up - 2 * log_inside + down) / (h * h)
    for z, sign in ((start, 1.0), (start + width, -1.0)):
        if 0 < z < math.inf:
            edge = sign * stage * math.exp(log_poisson(stage, z) - log_inside)
            by_scale += edge
            scale_scale += edge * (z - stage)
            if free:
                stage_scale += edge * (stage * (math.log(z) - digamma) - by_stage)
    return Slopes(by_stage, by_scale, stage_stage, stage_scale, scale_scale - by_scale * by_scale)


@inner(allocates=True)
def _own_slopes(nodes: Nodes, components: Components, free: Flags, window: Floats) -> Records:
    """What does not depend on the row."""
    stages, scales = components.stages, components.scales
    table = np.empty(stages.size, _OWN)
    for j in range(stages.size):
        own, (digamma, trigamma) = table[j], _digammas(stages[j])
        start, width = nodes.lower / scales[j], nodes.width / scales[j]
        slopes = span_slopes(stages[j], digamma, start, width, window[j], free[j])
        own.stage, own.scale, own.stage_stage, own.stage_scale, own.scale_scale = slopes
        own.digamma, own.information = digamma, stages[j] * stages[j] * trigamma
    return table


@inner()
def _drop_faint(rows: Responsibilities) -> None:
    share, first, stop = rows.share, rows.first, rows.stop
    for i in range(first.size):
        while first[i] < stop[i] and share[i, first[i]] < _FAINT:
            first[i] += 1
        while first[i] < stop[i] and share[i, stop[i] - 1] < _FAINT:
            stop[i] -= 1


@inner(allocates=True, sums=True)
def _row_scores(
    nodes: Nodes,
    components: Components,
    free: Flags,
    separate: bool,
    rows: Responsibilities,
    scores: Floats,
    members: Floats,
) -> Records:
    """Fill in each row's gradient for one loss, and the members. Returns the `_SUMS`."""
    points, spans, (_, stages, scales) = nodes.points, nodes.spans, components
    share, first, stop = rows.share, rows.first, rows.stop
    order, table = stages.size, _own_slopes(nodes, components, free, rows.window)
    sums, rates, log_scales = np.zeros(order, _SUMS), np.empty(order), np.empty(order)
    for j in range(order):
        members[j], rates[j], log_scales[j] = 0.0, 1 / scales[j], math.log(scales[j])
    for i in range(points.size + spans.size):
        exact, common = i < points.size, 0.0
        count = points[i].count if exact else spans[i - points.size].count
        for j in range(first[i], stop[i]):
            own, total, stage, held = table[j], sums[j], stages[j], share[i, j]
            if exact:
                z = points[i].amount * rates[j]
                slope = stage * (points[i].log_amount - log_scales[j] - own.digamma)
                slopes = Slopes(slope, z - stage, slope - own.information, -stage, -z)
            else:
                span = spans[i - points.size]
                slopes = Slopes(
                    own.stage, own.scale, own.stage_stage, own.stage_scale, own.scale_scale
                )
                if held >= _FAINT and not (span.left == nodes.lower and span.width == nodes.width):
                    start, width = span.left / scales[j], span.width / scales[j]
                    log_inside = span_log_mass(stage, start, width)
                    slopes = span_slopes(stage, own.digamma, start, width, log_inside, free[j])
            by_stage, by_scale, rows_held = (
                slopes.stage - own.stage,
                slopes.scale - own.scale,
                count * held,
            )
            weight_slot, stage_slot, scale_slot = slots(j, order, separate)
            scores[i, weight_slot], scores[i, stage_slot] = held, held * by_stage
            common += held * by_scale
            scores[i, scale_slot] = held * by_scale
            members[j] += max(rows_held, 0.0)
            total.weight += rows_held
            total.stage += rows_held * by_stage
            total.scale += rows_held * by_scale
            total.stage_stage += rows_held * (by_stage**2 + slopes.stage_stage - own.stage_stage)
            total.stage_scale += rows_held * (
                by_stage * by_scale + slopes.stage_scale - own.stage_scale
            )
            total.scale_scale += rows_held * (by_scale**2 + slopes.scale_scale - own.scale_scale)
        if not separate:
            scores[i, 2 * order] = common
    return sums


@inner(sums=True)
def _add_score_products(
    counts: Floats, scores: Floats, rows: Responsibilities, separate: bool, curvature: Floats
) -> None:
    """Each row's gradient times itself. Only the components that reach the row take any time.

    Four rows at once are faster. `scores` ends in rows of zeros to fill the last four.
    """
    stride, (_, size), first, stop = 3 if separate else 2, scores.shape, rows.first, rows.stop
    last = counts.size - 1
    for i in range(0, counts.size, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        start = stride * min(first[i], first[j], first[k], first[m])
        end = stride * max(stop[i], stop[j], stop[k], stop[m])
        for place in range(start, end if separate else end + 1):
            p = place if place < end else size - 1  # a common scale reaches every row
            a, b = counts[i] * scores[i, p], counts[j] * scores[i + 1, p]
            c, d = counts[k] * scores[i + 2, p], counts[m] * scores[i + 3, p]
            for q in range(np.uint64(start), np.uint64(min(place + 1, end))):
                pair = a * scores[i, q] + b * scores[i + 1, q]
                curvature[p, q] += pair + c * scores[i + 2, q] + d * scores[i + 3, q]
    for i in range(0 if separate else counts.size):
        curvature[size - 1, size - 1] += counts[i] * scores[i, size - 1] ** 2


@inner()
def _add_sums(sums: Records, separate: bool, gradient: Floats, curvature: Floats) -> None:
    """The gradient, and the part of the curvature that stays within one component."""
    for j in range(sums.size):
        total, (weight, stage, scale) = sums[j], slots(j, sums.size, separate)
        gradient[weight], gradient[stage] = total.weight, total.stage
        gradient[scale] += total.scale
        curvature[weight, weight] -= total.weight
        curvature[stage, weight] -= total.stage
        curvature[scale, weight] -= total.scale
        curvature[stage, stage] -= total.stage_stage
        curvature[scale, stage] -= total.stage_scale
        curvature[scale, scale] -= total.scale_scale


@inner(allocates=True)
def differentiate(
    nodes: Nodes,
    components: Components,
    free: Flags,
    separate: bool,
    rows: Responsibilities,
    out: Derivatives,
) -> None:
    """The derivatives at the point that filled `rows`, in the `free` stages and all the rest."""
    gradient, curvature, members = out
    for p in range(gradient.size):
        gradient[p] = 0.0
        for q in range(gradient.size):
            curvature[p, q] = 0.0
    _drop_faint(rows)
    scores = np.zeros((rows.first.size + 3, gradient.size))
    sums = _row_scores(nodes, components, free, separate, rows, scores, members)
    _add_score_products(row_counts(nodes), scores, rows, separate, curvature)
    _add_sums(sums, separate, gradient, curvature)
