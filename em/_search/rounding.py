"""From real stages to whole ones, by branch and bound.

Rounding each stage on its own can cost hundreds of log-likelihood points in a large sample. So the
smallest stage, where rounding hurts most, is fixed first and the rest are refitted; and so on. That
is a *dive*. Each whole number that it passes over is a *branch*, which waits in a queue. Each refit
bounds all that lies below it, so most branches are never followed.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from erlmix_dist._support.types import Flags, Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._search.objective import Objective, keep_best

_MARGIN = 0.02  # a gain or a loss in score, or in merit, that is too small to act on
_LARGE_STAGE = 30  # stages above it may be rounded all at once, if that costs less than the margin

# For the refit after each stage is fixed. It is one of many, so it is brief, but its tolerance is
# well within the margin.
_BRANCH_TOLERANCE = 0.004
_BRANCH_STEPS = 25
_SETTLED_TOLERANCE = 1e-3  # for the refit once all the stages are whole

# Fixing the first stage rescales the start of that refit, by no more than a quarter either way.
_LEAST_RESCALING = 0.8
_MOST_RESCALING = 1.25
_NEARBY_STAGES = 2  # a value nearer than this to the real stage always queues the next one out

_LEAST_SUPPORT = 1.001  # just over 1, so that a later refit does not tip a component under it
_TINY_WEIGHT = 1e-300  # keeps a log weight finite
_CLIMB_STARTS = 3  # the number of orders, from the best, that `climb` works on


@dataclass(frozen=True, eq=False)
class _Branch:
    """`parent` with one more stage fixed, at `value`. The next to try is `value + direction`."""

    parent: Candidate
    free: Flags  # the parent's stages that are still real
    component: int
    value: float
    direction: int  # 1 or -1, away from the real stage


@dataclass(eq=False)
class Rounding:
    """The best mixture with whole stages of each order found so far."""

    optimiser: Optimiser
    objective: Objective
    found: dict[int, Candidate] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A heap of branches, by the lowest score that each could reach and then by arrival.
        self._queue: list[tuple[float, int, _Branch]] = []
        self._arrivals = itertools.count()
        self._refits = 0
        self._best_score = math.inf

    def best(self) -> Candidate | None:
        """Return the mixture with the lowest score that the objective admits, or None."""
        admitted = filter(self.objective.admits, self.found.values())
        return min(admitted, key=self.objective.score, default=None)

    def run(self, relaxed: list[Candidate], budget: int) -> None:
        """Round the mixtures that could win, then spend up to `budget` refits on other branches."""
        for mixture in sorted(filter(self.objective.admits, relaxed), key=self.objective.score):
            if self.objective.score(mixture) < self._best_score:
                self.dive(mixture, free=np.ones(mixture.order, dtype=bool))
        self._refits = 0
        while self._queue and self._refits < budget:
            bound, _, branch = heapq.heappop(self._queue)
            score_to_beat = self._best_score - _MARGIN
            if bound < score_to_beat:
                child, free = self._follow(branch)
                self.dive(child, free, limit=score_to_beat)

    def dive(self, mixture: Candidate, free: Flags, limit: float = math.inf) -> None:
        """Fix each free stage at the nearest whole number, unless the score passes `limit`."""
        while self.objective.score(mixture) < limit:
            stages = mixture.stages
            if _may_round_at_once(mixture, free):
                self.settle(self.optimiser.restaged(mixture, np.round(stages)))
                return
            smallest = int(np.where(free, stages, np.inf).argmin())
            nearest = float(round(stages[smallest]))
            while self._is_taken(nearest, stages[~free]):
                nearest += 1
            direction = 1 if nearest >= stages[smallest] else -1
            branch = _Branch(mixture, free, smallest, nearest, direction)
            other_side = replace(branch, value=nearest - direction, direction=-direction)
            self._enqueue(other_side, bound=mixture)
            mixture, free = self._follow(branch)

    def _is_taken(self, stage: float, fixed_stages: Floats) -> bool:
        """With a common scale, two components cannot have the same stage."""
        return not self.optimiser.separate and stage in fixed_stages

    def _enqueue(self, branch: _Branch, bound: Candidate) -> None:
        """Keep the branch for later, if its stage is allowed. It cannot do better than `bound`."""
        fixed_stages = branch.parent.stages[~branch.free]
        if branch.value >= 1 and not self._is_taken(branch.value, fixed_stages):
            heapq.heappush(self._queue, (self.objective.score(bound), next(self._arrivals), branch))

    def _follow(self, branch: _Branch) -> tuple[Candidate, Flags]:
        """Fix the branch's stage and refit. Returns the result, and the stages still free."""
        free = branch.free.copy()
        free[branch.component] = False
        child = self.optimiser.newton(self._start(branch), free, _BRANCH_TOLERANCE, _BRANCH_STEPS)
        self._refits += 1
        # Where the merit is flat, stepping on through every whole number would gain nothing.
        merit_fell = child.merit < branch.parent.merit - _MARGIN
        is_nearby = abs(branch.value - branch.parent.stages[branch.component]) < _NEARBY_STAGES
        if merit_fell or is_nearby:
            self._enqueue(replace(branch, value=branch.value + branch.direction), bound=child)
        return child, free

    def _start(self, branch: _Branch) -> Candidate:
        """The branch's parent with the new stage, not yet refitted."""
        start = branch.parent
        stages = start.stages.copy()
        if branch.free.all() and start.order > 1 and not self.optimiser.separate:
            # Moving the first stage mostly moves along the ridge on which every mean stays put.
            ratio = branch.value / stages[branch.component]
            ratio = min(max(ratio, _LEAST_RESCALING), _MOST_RESCALING)
            stages = np.maximum(stages * ratio, 1.0)
            start = replace(start, scales=start.scales / ratio)
        stages[branch.component] = branch.value
        return self.optimiser.restaged(start, stages)

    def settle(self, mixture: Candidate) -> None:
        """Refit at whole stages, and keep the result if it is the best of its order.

        Any component that the iSCAD threshold would remove is dropped first.
        """
        while True:
            if not self.optimiser.separate:
                mixture = _with_distinct_stages(mixture)
            mixture = self.optimiser.newton(mixture, free=False, tolerance=_SETTLED_TOLERANCE)
            support = self.objective.support(mixture)
            if mixture.order == 1 or support.min() > _LEAST_SUPPORT:
                break
            mixture = mixture.only(np.arange(mixture.order) != support.argmin())
        if self.found and self.optimiser.spikes(mixture):
            return
        is_best_of_its_order = keep_best(self.found, mixture.in_order())
        if is_best_of_its_order and self.objective.admits(mixture):
            self._best_score = min(self._best_score, self.objective.score(mixture))

    def climb(self, budget: int) -> None:
        """Move single stages while that helps, for about `budget` refits.

        This is for a floor on the weights, under which the bounds prune little. It searches whole
        numbers, so neither `newton` nor SciPy's minimisers can do it.
        """
        waiting = sorted(self.found.values(), key=self.objective.score)[:_CLIMB_STARTS]
        while waiting and budget > 0:
            mixture = waiting.pop(0)
            for stages in _neighbouring_stages(mixture.stages):
                self.settle(self.optimiser.restaged(mixture, stages))
                budget -= 1
            if self.found[mixture.order] is not mixture:
                waiting.append(self.found[mixture.order])


def _may_round_at_once(mixture: Candidate, free: Flags) -> bool:
    """Whether the free stages, if there are any, need no refits between their roundings."""
    if not free.any():
        return True
    stages = mixture.stages
    # What each rounding would cost, by the complete-data information.
    costs = mixture.members * (stages - np.round(stages)) ** 2 / stages
    return bool(costs.sum() < _MARGIN and stages[free].min() > _LARGE_STAGE)


def _with_distinct_stages(mixture: Candidate) -> Candidate:
    """With a common scale, components that have the same stage are one."""
    stages, positions = np.unique(mixture.stages, return_inverse=True)
    weights = np.bincount(positions, np.exp(mixture.log_weights))
    return Candidate.common(np.log(weights + _TINY_WEIGHT), stages, mixture.theta)


def _neighbouring_stages(stages: Floats) -> list[Floats]:
    """The stages with one of them moved down or up, by 1 or by a standard deviation."""
    neighbours = []
    for j, sign in itertools.product(range(stages.size), (-1, 1)):
        for distance in sorted({1, round(math.sqrt(stages[j]))}):
            moved = stages.copy()
            moved[j] = max(stages[j] + sign * distance, 1)
            neighbours.append(moved)
    return neighbours
