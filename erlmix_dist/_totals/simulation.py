"""Years under a tower whose annual terms tie its layers together, by quasi-Monte Carlo.

`simulated_years` draws the years, and `small_losses` adds up their many small losses. This file
applies the layers to each year, and `sample_table` turns the results into a distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats
from erlmix_dist._totals.layers import Layer, kept_bands, recovery
from erlmix_dist._totals.sample_table import KnownExactly, table_of_sample
from erlmix_dist._totals.simulated_years import Years
from erlmix_dist._totals.small_losses import Stretch, stretches_of, summed_excesses


@dataclass(frozen=True, eq=False)
class Simulation:
    """What each year cedes and keeps."""

    years: Years
    loss: SurvivalTable
    tower: Sequence[Layer]

    def ceded(self, known: KnownExactly) -> SurvivalTable:
        """The distribution of what all the layers pay in a year."""
        amounts = np.zeros(1)
        for layer, in_layer in zip(self.tower, self._in_layers, strict=True):
            amounts = amounts + recovery(layer, in_layer)
        return table_of_sample(amounts, self.years.weights, known)

    def net(self, known: KnownExactly) -> SurvivalTable:
        """The distribution of what the cedant keeps in a year.

        It is added up from its parts. Gross less ceded would lose its digits to a huge loss.
        """
        amounts = np.zeros(1)
        for band in kept_bands(self.tower):
            amounts = amounts + self._in_band(band.start, band.width)
        for layer, in_layer in zip(self.tower, self._in_layers, strict=True):
            in_deductible = np.minimum(in_layer, layer.aggregate_deductible)
            over_limit = np.maximum(in_layer - layer.aggregate_deductible - layer.annual_limit, 0.0)
            amounts = amounts + in_deductible + over_limit
        return table_of_sample(amounts, self.years.weights, known)

    @cached_property
    def _large_amounts(self) -> Floats:
        """The large losses of all the years, from the largest down."""
        return self.loss.inverse(self.years.large_levels)

    @cached_property
    def _stretches(self) -> list[Stretch]:
        return stretches_of(self.years, self.loss, self.tower)

    @cached_property
    def _in_layers(self) -> list[Floats]:
        """For each layer, each year's total in it, before the annual terms."""
        return [self._in_band(layer.attachment, layer.limit) for layer in self.tower]

    def _in_band(self, start: float, width: float) -> Floats:
        """Each year's sum of min((X - start)+, width) over its losses X."""
        totals = self._large_in_band(start, width)
        for index, stretch in enumerate(self._stretches):
            low, high, counts = stretch
            paid_by_low = min(max(low - start, 0.0), width)
            totals += counts * paid_by_low
            is_inside_band = start <= (low + high) / 2 < start + width
            if is_inside_band and low < high:
                totals += summed_excesses(self.loss, stretch, stream=index)
        return totals

    def _large_in_band(self, start: float, width: float) -> Floats:
        amounts = self._large_amounts
        reaching = amounts.size - np.searchsorted(amounts[::-1], start, "right")
        paid = np.minimum(amounts[:reaching] - start, width)
        years = self.years.year_of_large[:reaching]
        return np.bincount(years, paid, minlength=self.years.weights.size).astype(float)
