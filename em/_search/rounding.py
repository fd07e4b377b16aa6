"""From real stages to whole ones, by branch and bound.

Rounding each stage on its own can cost hundreds of log-likelihood points in a large sample. So the
smallest stage, where rounding hurts most, is fixed first and the rest are refitted; and so on. Each
refit bounds all that lies below it, so most branches are never followed.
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

_MARGIN = 0.02  # a branch must promise at least this much to be followed


@dataclass(frozen=True, eq=False)
class _Branch:
    """`parent` with one more stage fixed, at `value`. The next to try is `value + onward`."""

    parent: Candidate
    free: Flags
    component: int
    value: float
    onward: int


@dataclass(eq=False)
class Rounding:
    """The best mixture with whole stages of each order found so far."""

    optimiser: Optimiser
    objective: Objective
    found: dict[int, Candidate] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._queue: list[tuple[float, int, _Branch]] = []
        self._ticket = itertools.count()
        self._refits = 0
        self._best = math.inf

    def best(self) -> Candidate | None:
        admitted = [m for m in self.found.values() if self.objective.admits(m)]
        return min(admitted, key=self.objective.score, default=None)

    def run(self, relaxed: list[Candidate], budget: int) -> None:
        """Round the mixtures that could win, then spend up to `budget` refits on other branches."""
        for mixture in sorted(filter(self.objective.admits, relaxed), key=self.objective.score):
            if self.objective.score(mixture) < self._best:
                self.dive(mixture, np.ones(mixture.order, dtype=bool))
        self._refits = 0
        while self._queue and self._refits < budget:
            bound, _, branch = heapq.heappop(self._queue)
            if bound < self._best - _MARGIN:
                child, free = self._fix(branch)
                self.dive(child, free, self._best - _MARGIN)

    def dive(self, mixture: Candidate, free: Flags, limit: float = math.inf) -> None:
        """Fix each free stage at the nearest whole number, unless the score passes `limit`."""
        while self.objective.score(mixture) < limit:
            stages = mixture.stages
            # What rounding all the rest at once would cost, by the complete-data information.
            cost = mixture.members * (stages - np.round(stages)) ** 2 / stages
            if not free.any() or (cost.sum() < _MARGIN and stages[free].min() > 30):
                self.settle(self.optimiser.restaged(mixture, np.round(stages)))
                return
            j = int(np.where(free, stages, np.inf).argmin())
            nearest = float(round(stages[j]))
            while self._taken(nearest, stages[~free]):
                nearest += 1
            away = 1 if nearest >= stages[j] else -1
            self._push(mixture, _Branch(mixture, free, j, nearest - away, -away))
            mixture, free = self._fix(_Branch(mixture, free, j, nearest, away))

    def _taken(self, stage: float, fixed: Floats) -> bool:
        """With a common scale, two components cannot have the same stage."""
        return not self.optimiser.separate and stage in fixed

    def _push(self, bound: Candidate, branch: _Branch) -> None:
        if branch.value >= 1 and not self._taken(branch.value, branch.parent.stages[~branch.free]):
            heapq.heappush(self._queue, (self.objective.score(bound), next(self._ticket), branch))

    def _fix(self, branch: _Branch) -> tuple[Candidate, Flags]:
        parent, free = branch.parent, branch.free.copy()
        stages, start = parent.stages.copy(), parent
        if free.all() and parent.order > 1 and not self.optimiser.separate:
            # Moving the first stage mostly moves along the ridge on which every mean stays put.
            ratio = min(max(branch.value / stages[branch.component], 0.8), 1.25)
            stages, start = (
                np.maximum(stages * ratio, 1.0),
                replace(parent, scales=parent.scales / ratio),
            )
        stages[branch.component], free[branch.component] = branch.value, False
        child = self.optimiser.newton(self.optimiser.restaged(start, stages), free, 0.004, 25)
        self._refits += 1
        if (
            child.merit < parent.merit - _MARGIN
            or abs(branch.value - parent.stages[branch.component]) < 2
        ):
            self._push(child, replace(branch, value=branch.value + branch.onward))
        return child, free

    def settle(self, mixture: Candidate) -> None:
        """Refit at whole stages, less any component that the iSCAD threshold would remove."""
        while True:
            if not self.optimiser.separate:
                stages, which = np.unique(mixture.stages, return_inverse=True)
                log_weights = np.log(np.bincount(which, np.exp(mixture.log_weights)) + 1e-300)
                mixture = Candidate.common(log_weights, stages, mixture.theta)
            mixture = self.optimiser.newton(mixture, False, 1e-3)
            support = self.objective.support(mixture)
            if mixture.order == 1 or support.min() > 1.001:
                break
            mixture = mixture.only(np.arange(mixture.order) != support.argmin())
        if self.found and self.optimiser.spikes(mixture):
            return
        if keep_best(self.found, mixture.in_order()) and self.objective.admits(mixture):
            self._best = min(self._best, self.objective.score(mixture))

    def climb(self, budget: int) -> None:
        """Move single stages while that helps. Bounds prune little under a floor on weights."""
        waiting = sorted(self.found.values(), key=self.objective.score)[:3]
        while waiting and budget > 0:
            mixture = waiting.pop(0)
            for j, sign in itertools.product(range(mixture.order), (-1, 1)):
                for size in sorted({1, round(math.sqrt(mixture.stages[j]))}):
                    stages = mixture.stages.copy()
                    stages[j] = max(stages[j] + sign * size, 1)
                    self.settle(self.optimiser.restaged(mixture, stages))
                    budget -= 1
            if self.found[mixture.order] is not mixture:
                waiting.append(self.found[mixture.order])
