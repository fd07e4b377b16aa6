"""The many small losses of simulated years, drawn in blocks from their convolutions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._totals.layers import Layer, ceded_bands
from erlmix_dist._totals.simulated_years import Years

# Seeds 0 and 1 are those of the years themselves.
_SHARING_SEED = 2
_SUMS_SEED = 3

_LEAST_SHARE = 1e-9  # a stretch with less of the remaining probability than this gets no losses
_JUST_BELOW = 1 - 1e-12  # a factor that takes an amount off a point mass
_CELLS = 512  # of the lattice of one loss
_MOST_POINTS = 4 * _CELLS  # a longer lattice has its step doubled
_FFT_NOISE = 1e-14  # smaller probabilities are cut from the ends of a lattice


class Stretch(NamedTuple):
    """The small losses in (low, high], which no layer starts or ends within."""

    low: float
    high: float
    counts: Ints  # how many of them each year has


def stretches_of(years: Years, loss: SurvivalTable, tower: Sequence[Layer]) -> list[Stretch]:
    """Share each year's small losses among the stretches between the layers' ends.

    The highest stretch comes first. Losses of 0 are in none.
    """
    if not years.small_counts.any():
        return []
    largest = loss.inverse(np.array([years.cut_level])).item()
    layer_ends = [end for start, width in ceded_bands(tower) for end in (start, start + width)]
    lows = np.unique([0.0, *(end for end in layer_ends if end < largest), largest])
    # If `largest` is a point mass, those of its losses that did not count as large form a last
    # stretch, of no width. The one before it stops just short of them.
    highs = np.append(lows[1:], largest)
    highs[-2:] = largest * _JUST_BELOW
    level_below_largest = loss.survival(lows[-1:], closed=True)
    levels = np.concatenate([loss.survival(lows[:-1]), level_below_largest, [years.cut_level]])

    rng = np.random.default_rng(_SHARING_SEED)
    remaining_counts = years.small_counts
    remaining_probability = 1 - years.cut_level
    stretches = []
    for i in reversed(range(lows.size)):
        probability = levels[i] - levels[i + 1]
        if probability > _LEAST_SHARE * remaining_probability:
            counts = rng.binomial(remaining_counts, min(probability / remaining_probability, 1.0))
            stretches.append(Stretch(lows[i], highs[i], counts))
            remaining_counts = remaining_counts - counts
            remaining_probability = max(remaining_probability - probability, 1e-300)
    return stretches


def summed_excesses(loss: SurvivalTable, stretch: Stretch, stream: int) -> Floats:
    """For each year, the sum of its losses' excesses over the low end of the stretch.

    A count of 13 is drawn as blocks of 1, 4 and 8 losses, following its binary digits.
    `stream` picks the random numbers, and must differ between the stretches of a simulation.
    """
    rng = np.random.default_rng([_SUMS_SEED, stream])
    sums = np.zeros(stretch.counts.size)
    block = _Lattice.of_one_excess(loss, stretch.low, stretch.high)
    for bit in range(int(stretch.counts.max()).bit_length()):
        if bit:
            block = block.sum_of_two()
        has_block = (stretch.counts >> bit) & 1
        years = rng.permutation(np.flatnonzero(has_block))
        sums[years] += block.stratified_sample(years.size, rng)
    return sums


class _Lattice(NamedTuple):
    """A distribution on the amounts start, start + step, start + 2 step, and so on."""

    masses: Floats
    start: float
    step: float

    @classmethod
    def of_one_excess(cls, loss: SurvivalTable, low: float, high: float) -> "_Lattice":
        """That of X - low, given that X is in (low, high]. It keeps the mean."""
        step = (high - low) / _CELLS
        at_low, at_high = loss.survival(np.array([low, high]))
        mean_in_cells = loss.integrals(np.linspace(low, high, _CELLS + 1))[0] / step
        masses = np.maximum(-np.diff(np.r_[at_low, mean_in_cells, at_high]), 0.0)
        return cls(masses / masses.sum(), 0.0, step)

    def sum_of_two(self) -> "_Lattice":
        """That of the sum of two independent draws, trimmed and coarsened to stay short."""
        length = fft.next_fast_len(2 * self.masses.size, real=True)
        masses = fft.irfft(fft.rfft(self.masses, length) ** 2, length)
        first, last = np.flatnonzero(masses > _FFT_NOISE)[[0, -1]]
        masses = masses[first : last + 1].clip(0)
        start = 2 * self.start + first * self.step
        if masses.size <= _MOST_POINTS:
            return _Lattice(masses / masses.sum(), start, self.step)
        # Keep the even points, and share each odd one between its neighbours.
        padded = np.r_[0.0, masses, 0.0, 0.0]
        from_neighbours = (padded[:-2:2] + padded[2::2]) / 2
        return _Lattice(padded[1:-1:2] + from_neighbours, start, 2 * self.step)

    def stratified_sample(self, size: int, rng: np.random.Generator) -> Floats:
        """One amount from each of `size` equally likely slices, in ascending order."""
        uniform = (np.arange(size) + rng.random(size)) / max(size, 1)
        cdf = np.cumsum(self.masses)[:-1] / self.masses.sum()
        return self.start + self.step * np.searchsorted(cdf, uniform)
