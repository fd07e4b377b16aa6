"""Ties in the data: amounts that many losses share, and the grid that rounding leaves.

A heap is an amount with far more losses than its neighbours among the distinct amounts have.
A position is an index into those distinct amounts, which ascend.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammainc

from erlmix_dist._data.merged import MergedRows, Spans, distinct_values, running_totals
from erlmix_dist._support.types import Flags, Floats, Ints

_EACH_SIDE = 10  # neighbours
_NEIGHBOURS = np.concatenate([np.arange(-_EACH_SIDE, 0), np.arange(1, _EACH_SIDE + 1)])
_NEAREST_FOUR = slice(_EACH_SIDE - 2, _EACH_SIDE + 2)  # among the neighbours

_LEAST_SHARE = 0.002  # of all the losses, for a heap
LEAST_ROWS = 5  # for a heap, however small the data
_TOWERING = 5  # a heap has over this many times its neighbours' usual count
_CLIFF = 20  # no smooth histogram falls by this factor in two steps

_FALSE_HEAPS = 0.05  # the number that chance alone may be expected to give, among all the amounts
_LEAST_RATE = 0.2  # of ties by chance, which is assumed even where the neighbours have none
_NEARBY = 1.05  # amounts within this factor of a heap are around it
_NOISE_DEVIATIONS = 2  # standard deviations of the count around a heap, within which it is lost

_LEAST_ROWS_ON_CAP = 2 * LEAST_ROWS
_CAP_ODDS = 4  # over this many losses stop on a cap for each that passes it

_NEGLIGIBLE_STEP = 1e-4  # a grid whose step is under this share of the amount is ignored
_COARSE = 0.04  # a grid whose step is over this share of the amount could pass for spikes
_ROUNDED = 0.02  # an interval no wider than this share of its left end is a rounded amount


def least_heap(n: float) -> float:
    """The fewest losses, among n, that count as a heap."""
    return max(_LEAST_SHARE * n, LEAST_ROWS)


def around(values: Floats, positions: Ints) -> Floats:
    """The entries next to each position, mirrored at the ends, with shape (positions, 20)."""
    last = values.size - 1
    mirrored_at_start = np.abs(positions[:, None] + _NEIGHBOURS)
    mirrored_at_both = last - np.abs(last - mirrored_at_start)
    return values[np.clip(mirrored_at_both, 0, last)]


def towering(counts: Floats, least: float) -> Ints:
    """The positions of counts of at least `least` that are far above their neighbours'."""
    positions = np.flatnonzero(counts >= least)
    if positions.size == 0:
        return positions
    # The nearest four keep the top of a steep but smooth histogram from counting as a heap.
    neighbours = around(counts, positions)
    median_of_all = np.median(neighbours, axis=1)
    median_of_nearest = np.median(neighbours[:, _NEAREST_FOUR], axis=1)
    usual = np.maximum(median_of_all, median_of_nearest)
    return positions[counts[positions] > _TOWERING * usual]


def grid_steps(values: Floats, positions: Ints) -> Floats:
    """The step of the grid at each position among distinct values: the least gap nearby."""
    offsets = np.arange(-_EACH_SIDE, _EACH_SIDE)
    gap_starts = np.clip(positions[:, None] + offsets, 0, values.size - 2)
    return (values[gap_starts + 1] - values[gap_starts]).min(axis=1)


def find_point_masses(merged: MergedRows) -> Floats:
    """Zero if any loss is 0, and each amount that holds more losses than rounding explains."""
    smallest = merged.values[:1]
    zero = smallest[smallest == 0]  # empty if no loss is 0
    values, counts = _with_rounded_amounts(
        merged.values[zero.size :], merged.counts[zero.size :], merged.intervals
    )
    least = least_heap(merged.n)
    if not (counts >= least).any():
        return zero
    heaps = np.union1d(towering(counts, least), _beside_a_cliff(counts, least))
    without_heaps = counts.copy()
    without_heaps[heaps] = around(counts, heaps).min(axis=1)

    significant = _beyond_chance(counts, without_heaps, heaps)
    # A heap that is lost in the sampling noise of the losses around it does no harm to a density.
    # On the lower bound it does, since the fit would put a spike there.
    noise = np.sqrt(_count_nearby(values, without_heaps, heaps))
    harmful = (counts[heaps] > _NOISE_DEVIATIONS * noise) | (values[heaps] == merged.lower)
    found = [_as_recorded(amount, merged) for amount in values[heaps[significant & harmful]]]
    return np.unique(np.concatenate([zero, found]))


def _with_rounded_amounts(
    values: Floats, counts: Floats, intervals: Spans
) -> tuple[Floats, Floats]:
    """The values and their counts, joined by the middles of the intervals that rounding left."""
    rounded = intervals[intervals.right - intervals.left <= _ROUNDED * intervals.left]
    if len(rounded) == 0:
        return values, counts
    middles = (rounded.left + rounded.right) / 2
    return distinct_values(np.append(values, middles), np.append(counts, rounded.counts))


def _beside_a_cliff(counts: Floats, least: float) -> Ints:
    """The positions of large counts that dwarf two of their nearest four.

    Heaps side by side hide each other from `towering`, and this finds them.
    """
    large = np.flatnonzero(counts >= least)
    nearest = around(counts, large)[:, _NEAREST_FOUR]
    second_smallest = np.sort(nearest, axis=1)[:, 1]
    return large[counts[large] > _CLIFF * second_smallest]


def _beyond_chance(counts: Floats, without_heaps: Floats, heaps: Ints) -> Flags:
    """Which heaps are too large for chance, which gives five losses to a few amounts in thousands.

    The neighbours' counts, less the largest two, give the rate of a Poisson count that is known to
    be 1 or more. At a small rate, the mean of such a count is about 1 + rate / 2.
    """
    neighbours = np.sort(around(without_heaps, heaps), axis=1)
    usual = neighbours[:, :-2].mean(axis=1)
    rate = np.clip(2 * (usual - 1), _LEAST_RATE, usual)
    at_least_this_many = gammainc(counts[heaps], rate)
    at_least_one = -np.expm1(-rate)
    chance = at_least_this_many / at_least_one
    return chance * counts.size < _FALSE_HEAPS


def _count_nearby(values: Floats, counts: Floats, positions: Ints) -> Floats:
    """How many losses are within a factor of `_NEARBY` of the value at each position."""
    count_below = running_totals(counts)
    first = np.searchsorted(values, values[positions] / _NEARBY)
    stop = np.searchsorted(values, values[positions] * _NEARBY)
    return count_below[stop] - count_below[first]


def _as_recorded(amount: float, merged: MergedRows) -> float:
    """The middle of a rounded amount's interval is that amount, but for the last digits."""
    if amount in merged.values:
        return amount
    return float(f"{amount:.13g}")


def likely_cap(merged: MergedRows) -> tuple[float, float] | None:
    """An amount on which most losses that reach it stop, and their share of all the losses."""
    values = merged.values
    counts = merged.counts
    intervals = merged.intervals
    heaps = towering(counts, max(_LEAST_SHARE * merged.n, _LEAST_ROWS_ON_CAP))
    for heap in heaps[(heaps > 0) & (values[heaps] < merged.upper)]:
        exact_beyond = counts[heap + 1 :].sum()
        intervals_beyond = intervals.counts[intervals.left >= values[heap]].sum()
        if counts[heap] > _CAP_ODDS * (exact_beyond + intervals_beyond):
            return float(values[heap]), float(counts[heap] / merged.n)
    return None


def as_rounded(merged: MergedRows, cut: float | None = None) -> tuple[MergedRows, float, float]:
    """The data with each tie on a coarse grid read as the interval that was rounded to it.

    Returns
    -------
    rows : MergedRows
        In which no new interval passes `cut`.
    log_widths : float
        What reading them so adds to a log-likelihood: the new intervals' log widths, by count.
    fine_step : float
        The largest step of the grid under the other ties, as a share of their amount.
    """
    values = merged.values
    tied = np.flatnonzero(merged.counts > 1)
    if values.size < 2 or tied.size == 0:
        return merged, 0.0, 0.0
    # The gap to one neighbour overstates the step, so it picks out the values worth a closer look.
    gap_starts = np.minimum(tied, values.size - 2)
    gaps = values[gap_starts + 1] - values[gap_starts]
    tied = tied[gaps > _NEGLIGIBLE_STEP * values[tied]]

    steps = grid_steps(values, tied)
    coarse = steps > _COARSE * values[tied]
    fine_step = float((steps / values[tied])[~coarse].max(initial=0.0))
    if not coarse.any():
        return merged, 0.0, fine_step
    rows, log_widths = _as_intervals(merged, tied[coarse], steps[coarse], cut or np.inf)
    return rows, log_widths, fine_step


def _as_intervals(
    merged: MergedRows, positions: Ints, widths: Floats, cut: float
) -> tuple[MergedRows, float]:
    """The data with these values widened where there is room, and the sum of the log widths."""
    left, right = merged.narrow_bands(merged.values[positions], widths / 2, cut)
    has_room = left < right
    positions = positions[has_room]
    widened = Spans(left[has_room], right[has_room], merged.counts[positions])
    intervals = Spans.joined(merged.intervals, widened)
    rows = replace(
        merged,
        values=np.delete(merged.values, positions),
        counts=np.delete(merged.counts, positions),
        intervals=Spans.merged(intervals.left, intervals.right, intervals.counts),
    )
    return rows, widened.log_widths()
