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
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE, ON_LIMIT, Optimiser
from erlmix_dist.em._engine.penalty import stage_penalty
from erlmix_dist.em._engine.records import Components, Limits
from erlmix_dist.em._engine.trials import insertion_gains

_FIRST_GRADE = 64.0  # the stage that the coarsest nodes are made for
_GRADE_FACTOR = 4.0  # each grade is made for this multiple of the last one's stage
_SERVED = 2.0  # nodes serve up to this multiple of the stage that they are made for
_NEXT_GRADE_AT = 1.9  # a little less, so that a stage on that limit gets the next grade

# A component's width is its standard deviation over its mean, which is stage ** -0.5. None is
# narrower than 1%, or than a tenth of data that are narrow themselves, or than 0.6 steps of a grid.
_LEAST_WIDTH = 0.01
_WIDTHS_IN_SPREAD = 10
_LEAST_GRID_STEPS = 0.6

# Minimum payments do pile up just above a deductible, so a density may fall ten times as steeply
# there: by a factor of e in 0.1% of the deductible, or in a hundredth of narrow data's spread.
_SHORTEST_FALL = 0.001
_FALLS_IN_SPREAD = 100

_LARGEST_SCALE = 20  # as a multiple of the largest amount


class SeparateOptimiser(Optimiser):
    """Fits candidates whose components each have their own scale.

    Attributes
    ----------
    spread : float
        Roughly the standard deviation of the log loss.
    max_stage : float
        The cap on every stage.
    free_stage : float
        The stage of a component about as wide as the data. A larger one is penalised.
    """

    separate = True

    def __post_init__(self) -> None:
        self.merged, self._log_widths, grid_step = as_rounded(self.merged, self.threshold)
        super().__post_init__()
        _, self.spread = self.merged.log_moments(self.cut)
        least_width = min(_LEAST_WIDTH, self.spread / _WIDTHS_IN_SPREAD)
        least_width = max(least_width, _LEAST_GRID_STEPS * grid_step)
        self.max_stage = float(min(math.floor(least_width**-2), MAX_FITTED_STAGE))
        self.free_stage = self.spread**-2
        self.theta_max = _LARGEST_SCALE * self.reach
        self._narrowest = 2 * least_width * self.reach
        self._bottom, self._shortest_fall = self._steepest_fall()

    def _steepest_fall(self) -> tuple[float, float]:
        """The amount where a density's fall is limited, and its least distance for a factor e."""
        lower = self.merged.lower
        fall = min(_SHORTEST_FALL, self.spread / _FALLS_IN_SPREAD)
        amounts, _ = self.merged.rough_amounts(self.cut)
        smallest = float(amounts[0])
        if lower > fall * smallest:
            return lower, fall * lower
        # There is no deductible to speak of.
        return smallest / 2, smallest / 2

    def restaged(self, candidate: Candidate, stages: Floats) -> Candidate:
        """Return the candidate with other stages but the same means, not yet refitted."""
        scales = candidate.scales * candidate.stages / stages
        return replace(super().restaged(candidate, stages), scales=scales)

    def insertions(
        self, candidate: Candidate, stages: Floats, means: Floats
    ) -> tuple[Floats, Floats]:
        """Try adding a component with each of these stages and means.

        Returns
        -------
        gains : (new components,) array
            About how much merit each one adds, or -inf if that cannot be told.
        log_weights : (new components,) array
            The log weight with which it does so.
        """
        largest_stage = max(stages.max(), candidate.stages.max())
        narrowest = Candidate.common(np.zeros(1), np.array([largest_stage]), theta=1)
        nodes = self.nodes(narrowest)
        gains, weights = insertion_gains(nodes, candidate.components(), stages, means / stages)
        gains = gains - stage_penalty(stages, self.free_stage)
        return np.nan_to_num(gains, nan=-np.inf), np.log(weights)

    @property
    def _constant(self) -> float:
        return self._tail_loglik - self._log_widths

    def _grade(self, components: Components | Candidate) -> int:
        """The coarsest grade that serves the largest stage."""
        excess = components.stages.max() / (_NEXT_GRADE_AT * _FIRST_GRADE)
        return max(math.ceil(math.log(excess, _GRADE_FACTOR)), 0)

    def _detail(self, grade: int) -> Detail:
        return Detail(stage=_FIRST_GRADE * _GRADE_FACTOR**grade)

    def _limits(self, grade: int | None) -> Limits:
        largest_stage = self.max_stage
        if grade is not None:
            largest_stage = min(_SERVED * self._detail(grade).stage, self.max_stage)
        return Limits(
            separate=True,
            least_scale=0.0,
            largest_scale=self.theta_max,
            reach=self.reach,
            narrowest=self._narrowest,
            largest_stage=largest_stage,
            free_stage=self.free_stage,
            bottom=self._bottom,
            shortest_fall=self._shortest_fall,
        )

    def _outgrown(self, components: Components, limits: Limits) -> bool:
        is_on_limit = components.stages.max() > limits.largest_stage * (1 - ON_LIMIT)
        return limits.largest_stage < self.max_stage and is_on_limit

    def _clipped(self, start: Candidate) -> Components:
        components = start.components()
        np.minimum(components.scales, self.theta_max, out=components.scales)
        return components

    def _penalty(self, stages: Floats) -> float:
        return float(stage_penalty(stages, self.free_stage).sum())
