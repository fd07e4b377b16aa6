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
from erlmix_dist.em._search.rounding import Rounding
from erlmix_dist.em._search.scale_halving import Search

_PATIENCE = 2  # orders in a row that may bring nothing

# These bound the work at each order.
_NEWTON_STEPS = 30  # from each start
_REAL_INSERTIONS = 3  # the most new components to try in the best mixture with real stages
_WHOLE_INSERTIONS = 2  # and in the best with whole stages
_SPLITS = 12  # the most components to try splitting

# New components are tried with these stages, from an exponential to a narrow bump. If the log
# losses have less than the ordinary standard deviation, they narrow in proportion.
_NEW_STAGES = np.array([1.0, 2.0, 5.0, 16.0, 80.0])
_ORDINARY_SPREAD = 0.5
# Their means are quantiles: at even levels in the middle, and at levels that crowd towards each
# end, where a few losses may need a component. The outermost reaches the most extreme loss.
_MIDDLE_LEVELS = np.linspace(0.03, 0.97, 48)
_END_LEVELS = 6  # at each end
_INNERMOST_END_LEVEL = 0.02
_OUTERMOST_LOSSES = 0.3  # the outermost level, times n

# Evenly spread components start with the data's own stage times order ** this, so that they narrow
# as they grow in number, but more slowly than their gaps do.
_NARROWING_POWER = 1.4

# A split's halves lie this many of their parent's standard deviations to each side. With this
# multiple of its stage, they keep about its variance, since 0.6 ** 2 + 1 / 1.6 is about 1.
_SPLIT_DISTANCE = 0.6
_SPLIT_STAGE_FACTOR = 1.6
_WHOLE_PAIR_DISTANCE = 0.1  # the same for two whole stages, which should stay almost together


@dataclass(eq=False)
class Growth:
    """Fills `search` with the best mixtures with real stages, and `rounding` with whole ones."""

    optimiser: SeparateOptimiser
    search: Search
    rounding: Rounding

    def __post_init__(self) -> None:
        optimiser = self.optimiser
        self._amounts, counts = optimiser.merged.rough_amounts(optimiser.cut)
        in_body = counts.sum()
        self._share_below = np.cumsum(counts)
        self._share_below /= in_body
        # The weights sum to 1, or in a splice to the odds of body against tail.
        self._log_total_weight = 0.0
        if optimiser.threshold is not None:
            in_tail = max(optimiser.merged.n - in_body, 1.0)
            self._log_total_weight = math.log(in_body / in_tail)
        self._new_stages, self._new_means = self._new_components()

    def run(self) -> None:
        """Grow until more components stop paying, or to the order that is wanted."""
        objective = self.search.objective
        highest_order = objective.order or objective.max_order
        for order in range(1, highest_order + 1):
            self._grow(order)
            best = self.rounding.best()
            if not objective.order and best is not None and order >= best.order + _PATIENCE:
                break
        best = self.rounding.best()
        self.search.hit_limit = best is not None and bool(best.stages.max() >= MAX_FITTED_STAGE)

    def _grow(self, order: int) -> None:
        """Find mixtures of this order, from the best of the order below."""
        search = self.search
        rounding = self.rounding
        real_starts = [self._spread_evenly(order)]
        whole_starts = []
        if order - 1 in search.found:
            smaller = search.found[order - 1]
            real_starts += self._insertions(smaller, most=_REAL_INSERTIONS)
            real_starts += _splits(smaller)
            whole_starts.append(self._with_whole_pair(smaller))
        if order - 1 in rounding.found:
            whole_starts += self._insertions(rounding.found[order - 1], most=_WHOLE_INSERTIONS)

        for start in real_starts:
            search.relax(start, max_steps=_NEWTON_STEPS)
        for start in whole_starts:
            rounding.settle(start)

        # The best of each kind is then a start for the other.
        if order in rounding.found:
            search.relax(rounding.found[order], max_steps=_NEWTON_STEPS)
        if order in search.found:
            rounding.dive(search.found[order], free=np.ones(order, dtype=bool))

    def _quantiles(self, levels: Floats) -> Floats:
        positions = np.searchsorted(self._share_below, levels)
        return self._amounts[np.minimum(positions, self._amounts.size - 1)]

    def _new_components(self) -> tuple[Floats, Floats]:
        """The stages and means to try new components at: about a standard deviation apart."""
        optimiser = self.optimiser
        outermost = _OUTERMOST_LOSSES / optimiser.merged.n
        end_levels = np.geomspace(outermost, _INNERMOST_END_LEVEL, _END_LEVELS)
        levels = np.concatenate([end_levels, _MIDDLE_LEVELS, 1 - end_levels])
        log_means = np.log(self._quantiles(levels))
        narrowing = max(_ORDINARY_SPREAD / optimiser.spread, 1.0) ** 2
        distinct_stages = np.unique(
            np.minimum(np.round(_NEW_STAGES * narrowing), optimiser.max_stage)
        )
        stages = []
        means = []
        for stage in distinct_stages:
            cells = np.round((log_means - log_means[0]) * math.sqrt(stage + 1))
            _, one_per_cell = np.unique(cells, return_index=True)
            means.append(np.exp(log_means[one_per_cell]))
            stages.append(np.full(one_per_cell.size, stage))
        return np.concatenate(stages), np.concatenate(means)

    def _spread_evenly(self, order: int) -> Candidate:
        """Equal weights, at evenly spaced quantiles."""
        means = self._quantiles((np.arange(order) + 0.5) / order)
        stage = order**_NARROWING_POWER / self.optimiser.spread**2
        stage = np.clip(stage, 1, self.optimiser.max_stage)
        log_weights = np.full(order, self._log_total_weight - math.log(order))
        return Candidate(log_weights, np.full(order, stage), means / stage)

    def _insertions(self, mixture: Candidate, most: int) -> list[Candidate]:
        """The mixture with each of the best new components, no two of which have the same stage."""
        stages = self._new_stages
        means = self._new_means
        gains, log_weights = self.optimiser.insertions(mixture, stages, means)
        best_first = np.argsort(-gains, kind="stable")
        _, first_of_each_stage = np.unique(stages[best_first], return_index=True)
        chosen = best_first[np.sort(first_of_each_stage)[:most]]
        return [mixture.joined(log_weights[k], stages[k], means[k] / stages[k]) for k in chosen]

    def _with_whole_pair(self, mixture: Candidate) -> Candidate:
        """Round the stages, but replace the one that it would spoil most by two whole stages.

        Together they can stand for the real stage between them.
        """
        stages = mixture.stages
        rounding_costs = mixture.members * (stages - stages.round()) ** 2 / stages**2
        j = int(rounding_costs.argmax())
        below_and_above = np.floor(stages[j]) + np.array([0, 1])
        with_pair = _split(mixture, j, below_and_above, _WHOLE_PAIR_DISTANCE)
        return self.optimiser.restaged(with_pair, with_pair.stages.round())


def _splits(mixture: Candidate) -> list[Candidate]:
    """The mixture with one component split in two, for each of those with the most members."""
    moves = []
    for j in np.argsort(-mixture.members, kind="stable")[:_SPLITS]:
        stages = np.full(2, _SPLIT_STAGE_FACTOR * mixture.stages[j])
        moves.append(_split(mixture, j, stages, _SPLIT_DISTANCE))
    return moves


def _split(mixture: Candidate, j: int, stages: Floats, distance: float) -> Candidate:
    """Component j as two with these stages, and log means this many standard deviations away."""
    mean = mixture.stages[j] * mixture.scales[j]
    shifts = np.exp(distance / math.sqrt(mixture.stages[j]) * np.array([-1, 1]))
    log_weights = np.full(2, mixture.log_weights[j] - math.log(2))
    others = mixture.only(np.arange(mixture.order) != j)
    return others.joined(log_weights, stages, mean * shifts / stages)
