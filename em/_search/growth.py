"""The search for the order when scales are separate.

Few components are needed, so it starts from one and adds one at a time: by splitting one that is
there, or by putting a new one where it would add most. Each order is fitted with real stages, and
then rounded.
"""

import math
from dataclasses import dataclass

import numpy as np

from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE
from erlmix_dist.em._engine.separate import SeparateOptimiser
from erlmix_dist.em._search.ladder import Search
from erlmix_dist.em._search.rounding import Rounding

_PATIENCE = 2  # orders in a row that may bring nothing
_STAGES = np.array([1.0, 2.0, 5.0, 16.0, 80.0])  # of new components, in data of ordinary spread
_SPLITS = 12  # the most components to try splitting


@dataclass(eq=False)
class Growth:
    """Fills `search` with the best mixtures with real stages, and `rounding` with whole ones."""

    optimiser: SeparateOptimiser
    search: Search
    rounding: Rounding

    def __post_init__(self) -> None:
        optimiser = self.optimiser
        self._amounts, counts = optimiser.merged.rough_amounts(optimiser.cut)
        self._below = np.cumsum(counts)
        self._below /= (total := counts.sum())
        in_tail = max(optimiser.merged.n - total, 1.0)
        self._log_total = 0.0 if optimiser.threshold is None else math.log(total / in_tail)
        self._stages, self._means = self._dictionary()

    def _quantiles(self, levels: Floats) -> Floats:
        return self._amounts[np.minimum(np.searchsorted(self._below, levels), self._below.size - 1)]

    def _dictionary(self) -> tuple[Floats, Floats]:
        """The stages and means to try new components at: about a standard deviation apart."""
        optimiser, stages, means = self.optimiser, [], []
        ends = np.geomspace(0.3 / optimiser.merged.n, 0.02, 6)
        logs = np.log(self._quantiles(np.r_[ends, np.linspace(0.03, 0.97, 48), 1 - ends]))
        narrowing = max(0.5 / optimiser.spread, 1.0) ** 2
        for stage in np.unique(np.minimum(np.round(_STAGES * narrowing), optimiser.max_stage)):
            cells = np.round((logs - logs[0]) * math.sqrt(stage + 1))
            means.append(np.exp(logs[np.unique(cells, return_index=True)[1]]))
            stages.append(np.full(means[-1].size, stage))
        return np.concatenate(stages), np.concatenate(means)

    def _spread_evenly(self, order: int) -> Candidate:
        """Equal weights, at evenly spaced quantiles."""
        means = self._quantiles((np.arange(order) + 0.5) / order)
        stage = np.clip(order**1.4 / self.optimiser.spread**2, 1, self.optimiser.max_stage)
        log_weights = np.full(order, self._log_total - math.log(order))
        return Candidate(log_weights, np.full(order, stage), means / stage)

    def _insertions(self, mixture: Candidate, most: int) -> list[Candidate]:
        """The best new components, each of another stage."""
        gains, log_weights = self.optimiser.insertions(mixture, self._stages, self._means)
        rank = np.argsort(-gains, kind="stable")
        best = rank[np.sort(np.unique(self._stages[rank], return_index=True)[1])[:most]]
        return [
            mixture.joined(log_weights[k], self._stages[k], self._means[k] / self._stages[k])
            for k in best
        ]

    def _split(self, mixture: Candidate, j: int, stages: Floats, apart: float) -> Candidate:
        """Component j as two, with their log means this many of its standard deviations away."""
        shifts = np.exp(apart / math.sqrt(mixture.stages[j]) * np.array([-1, 1]))
        scales = mixture.stages[j] * mixture.scales[j] * shifts / stages
        rest = mixture.only(np.arange(mixture.order) != j)
        return rest.joined(np.full(2, mixture.log_weights[j] - math.log(2)), stages, scales)

    def _grow(self, order: int) -> None:
        search, rounding = self.search, self.rounding
        starts, whole_starts = [self._spread_evenly(order)], []
        if real := search.found.get(order - 1):
            starts += self._insertions(real, 3)
            for j in np.argsort(-real.members, kind="stable")[:_SPLITS]:
                starts.append(self._split(real, j, np.full(2, 1.6 * real.stages[j]), 0.6))
            # Two whole stages can stand for a real one between them, which rounding would spoil.
            j = int(
                (real.members * (real.stages - real.stages.round()) ** 2 / real.stages**2).argmax()
            )
            pair = self._split(real, j, np.floor(real.stages[j]) + np.array([0, 1]), 0.1)
            whole_starts.append(self.optimiser.restaged(pair, pair.stages.round()))
        if whole := rounding.found.get(order - 1):
            whole_starts += self._insertions(whole, 2)
        for start in starts:
            search.relax(start, max_steps=30)
        for start in whole_starts:
            rounding.settle(start)
        if whole := rounding.found.get(order):
            search.relax(whole, max_steps=30)
        if real := search.found.get(order):
            rounding.dive(real, np.ones(order, dtype=bool))

    def run(self) -> None:
        """Grow until more components stop paying, or to the order that is wanted."""
        objective = self.search.objective
        for order in range(1, (objective.order or objective.max_order) + 1):
            self._grow(order)
            best = self.rounding.best()
            if not objective.order and best is not None and order >= best.order + _PATIENCE:
                break
        best = self.rounding.best()
        self.search.limited = best is not None and bool(best.stages.max() >= MAX_FITTED_STAGE)
