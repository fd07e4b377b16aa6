"""One model's year under a tower of layers. Each part is computed when it is first needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from erlmix_dist._distributions.total import layer_of
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.tabulation import ENTIRE_LOSS, Band, paid_moment
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.grid import Adder, term_of
from erlmix_dist._totals.layers import (
    FIGURES,
    Layer,
    ceded_bands,
    figures_of,
    has_annual_terms,
    kept_bands,
    mean_kept_back,
)
from erlmix_dist._totals.sample_table import KnownExactly
from erlmix_dist._totals.simulated_years import years_of
from erlmix_dist._totals.simulation import Simulation

_SMALL_TERM = 0.25  # of a layer's limit. A smaller annual term needs accurate low quantiles.


@dataclass(frozen=True, eq=False)
class Effort:
    """`rtol` is for the grids, and `years` for any simulation. The draws of a model share one."""

    rtol: float
    years: int
    _adders: dict[tuple[bool, tuple[Band, ...]], Adder] = field(default_factory=dict)

    def adder_for(self, bands: Sequence[Band], *, low_quantiles: bool) -> Adder:
        """The same adder for the same sum, so that each draw starts from the last one's grid."""
        key = (low_quantiles, tuple(bands))
        if key not in self._adders:
            self._adders[key] = Adder(self.rtol, low_quantiles=low_quantiles)
        return self._adders[key]


@dataclass(frozen=True, eq=False)
class TowerYear:
    """A count of one model's losses, under the layers."""

    count: Count
    model: WithMasses
    tower: Sequence[Layer]
    effort: Effort

    @cached_property
    def in_layers(self) -> list[SurvivalTable]:
        """The year's total in each layer, before its annual terms, for premiums."""
        return [
            self._total(ceded_bands([layer]), low_quantiles=_has_small_terms(layer))
            for layer in self.tower
        ]

    @cached_property
    def figures(self) -> Floats:
        """Each layer's `FIGURES`, with shape (layers, figures)."""
        return np.array(list(map(figures_of, self.tower, self.in_layers)))

    def gross(self) -> SurvivalTable:
        """The distribution of the year's losses before the treaty."""
        return self._total(ENTIRE_LOSS)

    def paid_by(self, layer: Layer) -> SurvivalTable:
        """The distribution of what one layer pays in the year, after its annual terms."""
        in_layer = self._total(ceded_bands([layer]))
        return layer_of(in_layer, layer.aggregate_deductible, layer.annual_limit)

    def ceded(self) -> SurvivalTable:
        """The distribution of what all the layers pay in the year."""
        if len(self.tower) == 1:
            return self.paid_by(self.tower[0])
        if self._splits_loss_by_loss:
            return self._total(ceded_bands(self.tower))
        top = sum(map(_most_paid, self.tower, self.in_layers))
        mean = self.figures[:, FIGURES.index("expected_loss")].sum()
        simulation = self._simulation()
        loss_xi = simulation.loss.xi if self._cedes_the_tail else 0.0
        return simulation.ceded(KnownExactly(mean, max(loss_xi, self.count.xi), top))

    def net(self) -> SurvivalTable:
        """The distribution of what the cedant keeps in the year."""
        bands = kept_bands(self.tower)
        if self._splits_loss_by_loss:
            return self._total(bands)
        mean = sum(map(mean_kept_back, self.tower, self.in_layers))
        if bands:
            mean += self.count.moment(1) * paid_moment(self.model, bands, 1)
        simulation = self._simulation()
        loss_xi = 0.0 if self._cedes_the_tail else simulation.loss.xi
        top = self.count.most * simulation.loss.top
        return simulation.net(KnownExactly(mean, max(loss_xi, self.count.xi), top))

    def _total(self, bands: Sequence[Band], *, low_quantiles: bool = True) -> SurvivalTable:
        """The year's sum of what these bands of each loss pay, on grids."""
        adder = self.effort.adder_for(bands, low_quantiles=low_quantiles)
        return adder.total([(self.count, self.model)], bands)

    @property
    def _splits_loss_by_loss(self) -> bool:
        """Whether what is ceded of each loss does not depend on the others."""
        has_no_losses = self.count.moment(1) == 0 or self.model.support()[1] == 0
        return has_no_losses or not any(map(has_annual_terms, self.tower))

    @property
    def _cedes_the_tail(self) -> bool:
        """Whether some layer has no limit, either on a loss or on the year."""
        return any(min(layer.limit, layer.annual_limit) == math.inf for layer in self.tower)

    def _simulation(self) -> Simulation:
        loss = term_of(self.count, self.model, self.effort.rtol).loss
        return Simulation(years_of(self.count, self.effort.years), loss, self.tower)


def _has_small_terms(layer: Layer) -> bool:
    """Whether a figure can rest on totals that are small beside the largest loss in the layer."""
    small = _SMALL_TERM * layer.limit
    return 0 < layer.aggregate_deductible < small or layer.annual_limit < small


def _most_paid(layer: Layer, in_layer: SurvivalTable) -> float:
    """The most that the layer can pay in a year, given the distribution of the total in it."""
    return min(max(in_layer.top - layer.aggregate_deductible, 0.0), layer.annual_limit)
