"""The derivatives of one gamma's log mass in a span."""

import math
from typing import NamedTuple

from erlmix_dist._kernels.gamma import log_mass, log_poisson
from erlmix_dist._support.jit import inner

_SERIES_FROM = 12  # the asymptotic series of `digammas` are used from this argument up
_ROUNDING = 1e-13  # a log mass this near 0 means that the span holds all of the component
_DIFFERENCE = 1e-3  # the step in the stage, in standard deviations of the component


class Slopes(NamedTuple):
    """First and second derivatives of a log density or a log mass, in log stage and log scale."""

    stage: float
    scale: float
    stage_stage: float
    stage_scale: float
    scale_scale: float


@inner()
def digammas(x: float) -> tuple[float, float]:
    """Return digamma(x) and trigamma(x). SciPy's cannot be called from cached machine code."""
    digamma = trigamma = 0.0
    while x < _SERIES_FROM:
        digamma -= 1 / x
        trigamma += 1 / (x * x)
        x += 1
    v = 1 / (x * x)
    digamma += math.log(x) - 0.5 / x - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    trigamma += 0.5 * v
    trigamma += (1 + v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))) / x
    return digamma, trigamma


@inner()
def span_slopes(
    stage: float, digamma: float, start: float, width: float, log_inside: float, free: bool
) -> Slopes:
    """Return the slopes of a span's log mass, whose value is `log_inside`.

    `start` and `width` are in units of the component's scale, and `digamma` is that of its stage.
    The slopes in the stage are 0 unless it is `free`. They have no closed form, so two of them are
    central differences.
    """
    if abs(log_inside) < _ROUNDING:
        return Slopes(0.0, 0.0, 0.0, 0.0, 0.0)
    by_stage = by_scale = stage_stage = stage_scale = scale_scale = 0.0
    if free:
        step = _DIFFERENCE * math.sqrt(stage)
        above = log_mass(stage + step, start, width)
        below = log_mass(stage - step, start, width)
        by_stage = stage * (above - below) / (2 * step)
        stage_stage = by_stage + stage * stage * (above - 2 * log_inside + below) / (step * step)
    # A growing scale carries mass in through the span's left end, and out through its right.
    for end, sign in ((start, 1.0), (start + width, -1.0)):
        if 0 < end < math.inf:
            inflow = sign * stage * math.exp(log_poisson(stage, end) - log_inside)
            by_scale += inflow
            scale_scale += inflow * (end - stage)
            if free:
                stage_scale += inflow * (stage * (math.log(end) - digamma) - by_stage)
    scale_scale -= by_scale * by_scale
    return Slopes(by_stage, by_scale, stage_stage, stage_scale, scale_scale)
