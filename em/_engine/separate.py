"""The same optimisers with a scale for each component.

A scale of its own lets a component be a spike anywhere, so the floor on theta gives way to other
guards: a penalty and a cap on the stage, a limit to the steepness at the window's ends, and reading
ties on a coarse grid as rounding.
"""

import math
from dataclasses import replace

import numpy as np

from erlmix_dist._data.compression import Detail
from erlmix_dist._data.heaps import as_rounded
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.likelihood import insertion_gains
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE, Optimiser
from erlmix_dist.em._engine.penalty import stage_penalty
from erlmix_dist.em._engine.records import Components, Limits

_FIRST_GRADE = 64.0  # the stage that the coarsest nodes are for. Each grade is four times the last.


class SeparateOptimiser(Optimiser):
    """Fits candidates whose components each have their own scale."""

    separate = True

    def __post_init__(self) -> None:
        self.merged, self._log_widths, step = as_rounded(self.merged, self.threshold)
        super().__post_init__()
        lower, self.spread = self.merged.lower, self.merged.log_moments(self.cut)[1]
        # No component is narrower than 1% of its mean, or than a tenth of data that are narrow
        # themselves, or than 0.6 steps of a grid.
        least_width = max(min(0.01, self.spread / 10), 0.6 * step)
        self.max_stage = float(min(math.floor(least_width**-2), MAX_FITTED_STAGE))
        self.free_stage = self.spread**-2  # about as wide as the data
        # Minimum payments do pile up just above a deductible, so the density may be steeper there.
        self._narrowest, fall = 2 * least_width * self.reach, min(0.001, self.spread / 100)
        self.theta_max = 20 * self.reach
        smallest = float(self.merged.rough_amounts(self.cut)[0][0])
        self._bottom = (lower, fall * lower) if lower > fall * smallest else (smallest / 2,) * 2

    def _grade(self, components: Components | Candidate) -> int:
        return max(math.ceil(math.log(components.stages.max() / (1.9 * _FIRST_GRADE), 4)), 0)

    def _detail(self, grade: int) -> Detail:
        return Detail(stage=_FIRST_GRADE * 4.0**grade)

    def _limits(self, grade: int | None) -> Limits:
        served = math.inf if grade is None else 2 * _FIRST_GRADE * 4.0**grade
        most = min(served, self.max_stage)
        return Limits(
            True,
            0.0,
            self.theta_max,
            self.reach,
            self._narrowest,
            most,
            self.free_stage,
            *self._bottom,
        )

    def _outgrown(self, components: Components, limits: Limits) -> bool:
        most = limits.largest_stage
        return most < self.max_stage and components.stages.max() > most * (1 - 1e-6)

    def _clipped(self, start: Candidate) -> Components:
        components = start.components()
        np.minimum(components.scales, self.theta_max, out=components.scales)
        return components

    def _penalty(self, stages: Floats) -> float:
        return float(stage_penalty(stages, self.free_stage).sum())

    @property
    def _constant(self) -> float:
        return self._tail_loglik - self._log_widths

    def restaged(self, candidate: Candidate, stages: Floats) -> Candidate:
        """Each component keeps its mean."""
        scales = candidate.scales * candidate.stages / stages
        return replace(super().restaged(candidate, stages), scales=scales)

    def insertions(
        self, candidate: Candidate, stages: Floats, means: Floats
    ) -> tuple[Floats, Floats]:
        """For each of these new components, about how much merit it adds, and its log weight."""
        finest = Candidate.common(
            np.zeros(1), np.array([max(stages.max(), candidate.stages.max())]), 1
        )
        nodes = self.nodes(finest)
        gains, weights = insertion_gains(nodes, candidate.components(), stages, means / stages)
        return np.nan_to_num(gains - stage_penalty(stages, self.free_stage), nan=-np.inf), np.log(
            weights
        )
