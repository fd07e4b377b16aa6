"""How far a component's stage and scale may go."""

import math

from erlmix_dist._support.jit import inner
from erlmix_dist.em._engine.records import Limits, Nodes

# How far a component's mean may lie beyond the largest amount. These are in sqrt(stage), where 1 is
# two standard deviations.
_MARGIN = 2.0
_MARGIN_IF_RIGHT_TRUNCATED = 1.5


@inner()
def steepest_stage(lower: float, width: float, narrowest: float, scale: float) -> float:
    """Return the largest stage that rises to a right truncation point as slowly as ties demand.

    At that point, the slope of its log density is 1 / `narrowest`.
    """
    if width == math.inf or narrowest == 0:
        return math.inf
    upper = lower + width
    return 1 + upper * (1 / scale + 1 / narrowest)


@inner()
def largest_stage(nodes: Nodes, limits: Limits, scale: float) -> float:
    """Return the largest stage that a component with this scale may have.

    A component much beyond the data is not identified, and under right truncation it would become a
    spike on the bound.
    """
    margin = _MARGIN if nodes.width == math.inf else _MARGIN_IF_RIGHT_TRUNCATED
    farthest = (math.sqrt(limits.reach / scale) + margin) ** 2
    steepest = steepest_stage(nodes.lower, nodes.width, limits.narrowest, scale)
    return min(farthest, steepest, limits.largest_stage)


@inner()
def least_scale(limits: Limits, stage: float) -> float:
    """Return the least scale that a component with this stage may have.

    A separate scale could make it a spike on the smallest losses. At the least one, the slope of
    its log density at `limits.bottom` is -1 / `limits.shortest_fall`.
    """
    if not limits.separate:
        return limits.least_scale
    return 1 / (1 / limits.shortest_fall + (stage - 1) / limits.bottom)
