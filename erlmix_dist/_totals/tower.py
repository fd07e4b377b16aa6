"""One model's year under a tower of layers. Each part is computed when it is first needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from erlmix_dist._distributions.total import layer_of
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.tabulation import WHOLE, Band, paid_moment
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.grid import Adder, term_of
from erlmix_dist._totals.layers import (
    Layer,
    ceded_bands,
    figures_of,
    has_annual_terms,
    kept_bands,
    mean_kept_back,
)
from erlmix_dist._totals.simulation import Simulation, years_of


def _has_small_terms(layer: Layer) -> bool:
    """Whether a figure can rest on totals that are small beside the largest loss in the layer."""
    return min(layer.aggregate_deductible or math.inf, layer.annual_limit) < layer.limit / 4


@dataclass(frozen=True, eq=False)
class Effort:
    """`rtol` is for the grids, and `years` for any simulation. The draws of a model share one."""

    rtol: float
    years: int
    adders: dict[tuple[bool, tuple[Band, ...]], Adder] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class TowerYear:
    """A count of one model's losses, under the layers."""

    count: Count
    model: WithMasses
    tower: Sequence[Layer]
    effort: Effort

    def _total(self, bands: Sequence[Band], low_levels: bool = True) -> SurvivalTable:
        fresh = Adder(self.effort.rtol, low_levels)
        adder = self.effort.adders.setdefault((low_levels, tuple(bands)), fresh)
        return adder.total([(self.count, self.model)], bands)

    @cached_property
    def in_layers(self) -> list[SurvivalTable]:
        """The year's total in each layer, before its annual terms, for premiums."""
        return [self._total(ceded_bands([layer]), _has_small_terms(layer)) for layer in self.tower]

    @cached_property
    def figures(self) -> Floats:
        """With shape (layers, figures)."""
        return np.array(list(map(figures_of, self.tower, self.in_layers)))

    def gross(self) -> SurvivalTable:
        return self._total(WHOLE)

    def ceded(self) -> SurvivalTable:
        if len(self.tower) == 1:
            layer, total = self.tower[0], self._total(ceded_bands(self.tower))
            return layer_of(total, layer.aggregate_deductible, layer.annual_limit)
        if self._is_linear:
            return self._total(ceded_bands(self.tower))
        tops = (
            min(max(total.top - layer.aggregate_deductible, 0.0), layer.annual_limit)
            for layer, total in zip(self.tower, self.in_layers, strict=True)
        )
        simulation, top = self._simulation(), sum(tops)
        xi = simulation.loss.xi if self._cedes_the_tail else 0.0
        return simulation.ceded(self.figures[:, 0].sum(), max(xi, self.count.xi), top)

    def net(self) -> SurvivalTable:
        bands = kept_bands(self.tower)
        if self._is_linear:
            return self._total(bands)
        mean = sum(map(mean_kept_back, self.tower, self.in_layers))
        mean += self.count.moment(1) * paid_moment(self.model, bands, 1) if bands else 0.0
        simulation = self._simulation()
        xi = 0.0 if self._cedes_the_tail else simulation.loss.xi
        top = self.count.most * simulation.loss.top
        return simulation.net(mean, max(xi, self.count.xi), top)

    @property
    def _is_linear(self) -> bool:
        """Whether each loss can be split without regard to the others."""
        idle = self.count.moment(1) == 0 or self.model.support()[1] == 0
        return idle or not any(map(has_annual_terms, self.tower))

    @property
    def _cedes_the_tail(self) -> bool:
        return any(min(layer.limit, layer.annual_limit) == math.inf for layer in self.tower)

    def _simulation(self) -> Simulation:
        loss = term_of(self.count, self.model, self.effort.rtol).loss
        return Simulation(years_of(self.count, self.effort.years), loss, self.tower)
