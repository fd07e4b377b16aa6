"""Years under a tower whose annual terms tie its layers together, by quasi-Monte Carlo.

The count and the largest losses take scrambled Sobol' points. Half of the years are made to have
a rare largest loss, and are weighted down for it, so a heavy tail is followed far out. The many
small losses are drawn in blocks from their convolutions. The seed is fixed, and does not depend on
the model, so every run and every draw sees the same years.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import fft
from scipy.stats import qmc

from erlmix_dist._model.survival_table import SurvivalTable, thinned
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._totals.counts import Count
from erlmix_dist._totals.grid import DEPTH
from erlmix_dist._totals.layers import Layer, ceded_bands, kept_bands, recovery

_BATCHES = 16  # independent scrambles, whose spread gives the error
_SOBOL = 12  # dimensions
_SINGLY = 12  # about how many losses of the fullest year are drawn one by one
_RAREST = 1e-13
_POINTS = 512  # of the lattice for small losses
_CHECKED = np.array([0.503, 0.097, 0.0097, 0.0049])


@lru_cache(2)
def _sobol(years: int) -> Floats:
    rng = np.random.default_rng(0)
    engines = (qmc.Sobol(_SOBOL, rng=rng, bits=52) for _ in range(_BATCHES))
    return np.vstack([engine.random(years // _BATCHES) for engine in engines]).T.copy()


@dataclass(frozen=True, eq=False)
class Years:
    """Years with at least one loss. A loss is given by its level, the probability of a larger."""

    weights: Floats
    levels: Floats  # of the large losses, in order
    owners: Ints  # the year of each
    small: Ints  # each year's number of other losses
    cut: float  # the level between the two


@lru_cache(1)
def years_of(count: Count, size: int) -> Years:
    """`size` of them, a power of 2."""
    points, rng = _sobol(size), np.random.default_rng(1)
    first, above = count.table
    any_loss = 1.0 if first else above[0]
    left = np.maximum(count.inverse(any_loss * (1 - points[1])), 1)
    ordinary = points[0] < 0.5
    rarity = np.where(ordinary, 1 - 2 * points[0], _RAREST ** (2 * points[0] - 1))
    weights = 1 / (1 + 1 / (rarity * -math.log(_RAREST)))
    cut = min(_SINGLY / left.max(), 1.0)
    year, level, found = np.arange(size), np.zeros(size), []
    while year.size:  # each year's losses, from the largest down
        level = level - (1 - level) * np.expm1(np.log1p(-rarity * (1 - 1e-16)) / left[year])
        year, level = year[level <= cut], level[level <= cut]
        found.append((year, level))
        left[year] -= 1
        year, level = year[left[year] > 0], level[left[year] > 0]
        rarity = points[len(found) + 1, year] if len(found) + 1 < _SOBOL else rng.random(year.size)
    owners, levels = map(np.concatenate, zip(*found, strict=True))
    order = levels.argsort()
    return Years(weights * (any_loss / weights.sum()), levels[order], owners[order], left, cut)


def _doubled(masses: Floats, start: float, step: float) -> tuple[Floats, float, float]:
    """The lattice of the sum of two, thinned so that it stays short."""
    length = fft.next_fast_len(2 * masses.size, real=True)
    masses = fft.irfft(fft.rfft(masses, length) ** 2, length)
    held = np.flatnonzero(masses > 1e-14)
    masses, start = masses[held[0] : held[-1] + 1].clip(0), 2 * start + held[0] * step
    if masses.size > 4 * _POINTS:  # odd points are shared between their neighbours
        padded = np.r_[0.0, masses, 0.0, 0.0]
        return padded[1:-1:2] + (padded[:-2:2] + padded[2::2]) / 2, start, 2 * step
    return masses / masses.sum(), start, step


def _sums(
    loss: SurvivalTable, low: float, high: float, counts: Ints, rng: np.random.Generator
) -> Floats:
    """For each count, the sum of that many excesses over `low` of losses in (low, high]."""
    step, start, out = (high - low) / _POINTS, 0.0, np.zeros(counts.size)
    ends = loss.survival(np.array([low, high]))
    cells = loss.integrals(np.linspace(low, high, _POINTS + 1))[0] / step
    masses = np.maximum(-np.diff(np.r_[ends[0], cells, ends[1]]), 0.0)
    masses /= masses.sum()
    for bit in range(int(counts.max()).bit_length()):
        if bit:
            masses, start, step = _doubled(masses, start, step)
        which = rng.permutation(np.flatnonzero(counts >> bit & 1))
        strata = (np.arange(which.size) + rng.random(which.size)) / max(which.size, 1)
        out[which] += start + step * np.searchsorted(np.cumsum(masses)[:-1] / masses.sum(), strata)
    return out


@dataclass(frozen=True, eq=False)
class Simulation:
    """What each year cedes and keeps."""

    years: Years
    loss: SurvivalTable
    tower: Sequence[Layer]

    @cached_property
    def _large(self) -> Floats:
        return self.loss.inverse(self.years.levels)

    @cached_property
    def _small(self) -> list[tuple[float, float, Ints]]:
        """The stretches between the layers' ends, with each year's number of small losses."""
        years, loss, rng = self.years, self.loss, np.random.default_rng(2)
        if not years.small.any():
            return []
        top = loss.inverse(np.array([years.cut])).item()
        ends = [end for start, width in ceded_bands(self.tower) for end in (start, start + width)]
        edges = np.unique([0.0, *(end for end in ends if end < top), top])
        # The losses on `top` itself that did not count as large form a stretch of no width.
        above = np.r_[loss.survival(edges[:-1]), loss.survival(edges[-1:], closed=True), years.cut]
        left, room, found = years.small.copy(), 1 - years.cut, []
        for i in reversed(range(edges.size)):
            if (share := above[i] - above[i + 1]) > 1e-9 * room:
                counts = rng.binomial(left, min(share / room, 1.0))
                left, room = left - counts, max(room - share, 1e-300)
                high = top * (1 - 1e-12) if i + 2 >= edges.size else edges[i + 1]
                found.append((edges[i], high, counts))
        return found

    def _in_band(self, start: float, width: float) -> Floats:
        reach = self._large.size - np.searchsorted(self._large[::-1], start, "right")
        paid = np.minimum(self._large[:reach] - start, width)
        total = np.bincount(self.years.owners[:reach], paid, self.years.weights.size).astype(float)
        for i, (low, high, counts) in enumerate(self._small):
            total += counts * min(max(low - start, 0.0), width)
            if start <= (low + high) / 2 < start + width and low < high:
                total += _sums(self.loss, low, high, counts, np.random.default_rng([3, i]))
        return total

    @cached_property
    def _in_layers(self) -> list[Floats]:
        return [self._in_band(layer.attachment, layer.limit) for layer in self.tower]

    def ceded(self, mean: float, xi: float, top: float) -> SurvivalTable:
        """Its table, given what is known exactly."""
        amounts = sum(map(recovery, self.tower, self._in_layers), np.zeros(1))
        return _table(amounts, self.years.weights, mean, xi, top)

    def net(self, mean: float, xi: float, top: float) -> SurvivalTable:
        """The same for what is kept. It is added up in parts, so a huge loss cancels nothing."""
        amounts = sum((self._in_band(*band) for band in kept_bands(self.tower)), np.zeros(1))
        for layer, total in zip(self.tower, self._in_layers, strict=True):
            beyond = np.maximum(total - layer.aggregate_deductible - layer.annual_limit, 0.0)
            amounts = amounts + np.minimum(total, layer.aggregate_deductible) + beyond
        return _table(amounts, self.years.weights, mean, xi, top)


def _only_mean(mean: float, power: int) -> float:
    return mean if power == 1 or mean == math.inf else math.nan


def _table(amounts: Floats, weights: Floats, mean: float, xi: float, top: float) -> SurvivalTable:
    order = amounts.argsort()
    order = order[amounts[order] > 0]
    exact = partial(_only_mean, mean)
    if order.size == 0:  # too rare for any year to show: all of the mean is unaccounted for
        return SurvivalTable(np.zeros(2), np.r_[1.0, 0.0], 0.0, 0.0, float(mean > 0), exact)
    x, own = np.minimum(amounts[order], top), weights[order]
    above, squares = (np.r_[np.cumsum(w[::-1])[::-1], 0.0] for w in (own, own**2))
    above[0] = 1.0 if above[0] > 1 - 1e-11 else above[0]  # but for the sum's rounding
    first = np.flatnonzero(np.r_[True, x[1:] > x[:-1] * (1 + 1e-12)])
    after = np.r_[first[1:], x.size]
    # The table ends where it would rest on fewer than 10 years.
    solid = (above[first] ** 2 >= 10 * squares[first]) & (above[first] > DEPTH * above[0])
    last = np.flatnonzero(solid).max(initial=0)
    # Keep the point masses, and a knot for each small step in the log odds.
    odds = np.floor(200 * np.log(above[first] / (above[0] * (1 + 1e-6) - above[first])))
    atom = after - first > 1
    kept = np.r_[True, odds[1:] != odds[:-1]] | atom | np.r_[atom[1:], False] | np.roll(atom, 1)
    kept[last], kept[last + 1 :] = True, False
    first, after, atom = first[kept], after[kept], atom[kept]
    middle = (above[first] + above[after]) / 2
    sides = np.where(atom, [above[first], above[after]], middle)
    used = np.array([np.ones(atom.size, bool), atom]).T
    knots = np.r_[0.0, 0.0, np.repeat(x[first], 1 + atom)]
    table = SurvivalTable(*thinned(knots, np.r_[1.0, above[0], sides.T[used]], 1e-4), xi, top)
    error = _error(table, x, own, order * _BATCHES // amounts.size)
    return SurvivalTable(table.x, table.sf, xi, top, error, exact)


def _error(table: SurvivalTable, x: Floats, weights: Floats, batch: Ints) -> float:
    """Two standard errors, relative to VaR or to TVaR, at the worst of the checked levels."""
    levels, worst = weights.sum() * _CHECKED, 0.0
    for level, var in zip(levels, table.inverse(levels), strict=True):
        top = slice(np.searchsorted(x, var, "right"), None)
        shares, premiums = (
            _BATCHES * np.bincount(batch[top], weights[top] * paid, _BATCHES)
            for paid in (1.0, x[top] - var)
        )
        in_level, in_premium = 2 * np.std([shares, premiums], axis=1, ddof=1) / math.sqrt(_BATCHES)
        low, high = table.inverse(level + np.array([in_level, -min(in_level, level / 2)]))
        in_tvar = in_premium / (level * var + premiums.mean()) if table.xi < 1 else 0.0
        worst = max(worst, (high - low) / 2 / var, in_tvar)
    return float(worst)
