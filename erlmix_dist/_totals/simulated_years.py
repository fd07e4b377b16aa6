"""The simulated years: how many losses each has, and how rare its largest ones are.

A loss is given by its *level*, the probability of a larger one, so the years do not depend on the
model of the losses. The seeds are fixed, so every run and every draw sees the same years.

The count and the largest losses take scrambled Sobol' points. Half of the years are made to have
a rare largest loss, and are weighted down for it, so a heavy tail is followed far out.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._totals.counts import Count

BATCHES = 16  # equal runs of years, each scrambled independently, whose spread gives the error

# What each dimension of the Sobol' points decides. From 2 on, they give the second largest loss,
# the third largest, and so on. Any large losses after that take ordinary random numbers.
_LARGEST_LOSS_DIMENSION = 0
_COUNT_DIMENSION = 1
_DIMENSIONS = 12

_SOBOL_SEED = 0
_LATER_LOSSES_SEED = 1
_LARGE_LOSSES_IN_FULLEST_YEAR = 12  # on average. Only large losses are drawn one by one.
_RAREST = 1e-13  # the chance of the rarest largest loss that is sought out
_JUST_BELOW_ONE = 1 - 1e-16  # keeps log(1 - rarity) finite


@dataclass(frozen=True, eq=False)
class Years:
    """Years with at least one loss. A loss is *large* if its level is at most `cut_level`."""

    weights: Floats  # of each year. They add up to the chance of at least one loss.
    large_levels: Floats  # of the large losses of all the years, from the largest loss down
    year_of_large: Ints  # the year that each of those is in
    small_counts: Ints  # each year's number of other losses
    cut_level: float


@lru_cache(1)
def years_of(count: Count, size: int) -> Years:
    """`size` years, which must be a power of 2, with this count of losses."""
    points = _sobol_points(size)
    chance_of_any = 1.0 if count.table.first else count.table.survival[0]
    counts = np.maximum(count.inverse(chance_of_any * (1 - points[_COUNT_DIMENSION])), 1)
    rarity, weights = _rarity_of_largest_loss(points[_LARGEST_LOSS_DIMENSION])
    cut_level = min(_LARGE_LOSSES_IN_FULLEST_YEAR / counts.max(), 1.0)
    levels, year_of_large = _large_losses(counts, rarity, cut_level, points)
    order = levels.argsort()
    return Years(
        weights=weights * (chance_of_any / weights.sum()),
        large_levels=levels[order],
        year_of_large=year_of_large[order],
        small_counts=counts - np.bincount(year_of_large, minlength=size),
        cut_level=cut_level,
    )


@lru_cache(2)
def _sobol_points(size: int) -> Floats:
    """Uniform numbers of shape (dimensions, years), one batch of years after another."""
    rng = np.random.default_rng(_SOBOL_SEED)
    engines = (qmc.Sobol(_DIMENSIONS, rng=rng, bits=52) for _ in range(BATCHES))
    batches = [engine.random(size // BATCHES) for engine in engines]
    return np.vstack(batches).T.copy()


def _rarity_of_largest_loss(uniform: Floats) -> tuple[Floats, Floats]:
    """The chance that each year's largest loss would be passed, and the year's relative weight.

    That chance, the *rarity*, is uniform in truth. Here it is uniform in half of the years, and
    log-uniform down to `_RAREST` in the others. The weight is the ratio of the two densities.
    """
    is_ordinary = uniform < 0.5
    rarity = np.where(is_ordinary, 1 - 2 * uniform, _RAREST ** (2 * uniform - 1))
    log_uniform_density = 1 / (rarity * -math.log(_RAREST))
    return rarity, 1 / (1 + log_uniform_density)


def _large_losses(
    counts: Ints, rarity: Floats, cut_level: float, points: Floats
) -> tuple[Floats, Ints]:
    """The level and the year of every large loss.

    Each round draws the next largest loss of each year. A year drops out when it has no more
    losses, or when its next is small. `rarity` decides the first round, and `points` the next.
    """
    rng = np.random.default_rng(_LATER_LOSSES_SEED)
    undrawn = counts.copy()
    years = np.arange(counts.size)
    levels = np.zeros(counts.size)
    found_levels = []
    found_years = []
    dimension = _COUNT_DIMENSION
    while years.size:
        # The undrawn levels are uniform above the last one. This is the least of them.
        gap = -np.expm1(np.log1p(-rarity * _JUST_BELOW_ONE) / undrawn[years])
        levels = levels + (1 - levels) * gap

        is_large = levels <= cut_level
        years = years[is_large]
        levels = levels[is_large]
        found_years.append(years)
        found_levels.append(levels)

        undrawn[years] -= 1
        has_more = undrawn[years] > 0
        years = years[has_more]
        levels = levels[has_more]

        dimension += 1
        rarity = points[dimension, years] if dimension < _DIMENSIONS else rng.random(years.size)
    return np.concatenate(found_levels), np.concatenate(found_years)
