"""How far a component's stage and scale may go."""

import math

from erlmix_dist._support.jit import inner
from erlmix_dist.em._engine.records import Limits, Nodes


@inner()
def steepest_stage(lower: float, width: float, narrowest: float, scale: float) -> float:
    """The largest stage that rises towards a right truncation point no faster than ties allow."""
    if width == math.inf or narrowest == 0:
        return math.inf
    return 1 + (lower + width) * (1 / scale + 1 / narrowest)


@inner()
def largest_stage(nodes: Nodes, limits: Limits, scale: float) -> float:
    """A component much beyond the data is not identified, and under right truncation it would
    become a spike on the bound."""
    margin = 2.0 if nodes.width == math.inf else 1.5  # in sqrt(stage): 1 is two standard deviations
    steepest = steepest_stage(nodes.lower, nodes.width, limits.narrowest, scale)
    return min((math.sqrt(limits.reach / scale) + margin) ** 2, steepest, limits.largest_stage)


@inner()
def least_scale(limits: Limits, stage: float) -> float:
    """A scale of its own would let a component become a spike on the smallest losses."""
    if not limits.separate:
        return limits.least_scale
    return 1 / (1 / limits.shortest_fall + (stage - 1) / limits.bottom)
