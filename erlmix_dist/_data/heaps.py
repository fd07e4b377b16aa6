"""Ties in the data: amounts that many losses share, and the grid that rounding leaves."""

from dataclasses import replace

import numpy as np
from scipy.special import gammainc

from erlmix_dist._data.merged import MergedRows, Spans, distinct_values
from erlmix_dist._support.types import Floats, Ints

_NEIGHBOURS = np.r_[-10:0, 1:11]
_LEAST_SHARE = 0.002  # of all the losses, for a point mass that is found
LEAST_ROWS = 5
_NEARBY = 1.05  # amounts within this factor of a heap are around it
_COARSE = 0.04  # a grid whose step is over this share of the amount could pass for spikes
_ROUNDED = 0.02  # an interval no wider than this share of its middle is a rounded amount


def least_heap(n: float) -> float:
    """The fewest losses, among n, that count as a heap."""
    return max(_LEAST_SHARE * n, LEAST_ROWS)


def around(values: Floats, places: Ints) -> Floats:
    """The entries next to each place, mirrored at the ends."""
    last = values.size - 1
    return values[np.clip(last - np.abs(last - np.abs(places[:, None] + _NEIGHBOURS)), 0, last)]


def towering(counts: Floats, least: float) -> Ints:
    """The places of counts of at least `least` that are far above their neighbours'."""
    places = np.flatnonzero(counts >= least)
    if places.size == 0:
        return places
    # The nearest four keep the top of a steep but smooth histogram from counting as a heap.
    near = around(counts, places)
    usual = np.maximum(np.median(near, axis=1), np.median(near[:, 8:12], axis=1))
    return places[counts[places] > 5 * usual]


def grid_steps(values: Floats, places: Ints) -> Floats:
    """The step of the grid at each place among distinct values: the least gap nearby."""
    ends = np.clip(places[:, None] + np.arange(-10, 10), 0, values.size - 2)
    return (values[ends + 1] - values[ends]).min(axis=1)


def find_point_masses(merged: MergedRows) -> Floats:
    """Zero if any loss is 0, and each amount that holds more losses than rounding explains."""
    values, counts, spans = merged.values, merged.counts, merged.intervals
    zero = values[:1][values[:1] == 0]
    values, counts = values[zero.size :], counts[zero.size :]
    rounded = spans[spans.right - spans.left <= _ROUNDED * spans.left]
    if len(rounded):
        middles = (rounded.left + rounded.right) / 2
        values, counts = distinct_values(np.r_[values, middles], np.r_[counts, rounded.counts])
    least = least_heap(merged.n)
    if not (counts >= least).any():
        return zero
    # Heaps side by side hide each other, but no smooth histogram falls twentyfold in two steps.
    large = np.flatnonzero(counts >= least)
    large = large[counts[large] > 20 * np.sort(around(counts, large)[:, 8:12], axis=1)[:, 1]]
    places = np.union1d(towering(counts, least), large)
    # Among thousands of amounts on a fine grid, a few draw five losses by chance. The neighbours'
    # counts, less the largest two, give the rate of a Poisson count that is known to be 1 or more.
    smooth = counts.copy()
    smooth[places] = around(counts, places).min(axis=1)
    usual = np.sort(around(smooth, places), axis=1)[:, :-2].mean(axis=1)
    rate = np.clip(2 * (usual - 1), 0.2, usual)
    chance = gammainc(counts[places], rate) / -np.expm1(-rate)
    # A heap that is lost in the sampling noise of the losses around it does no harm to a density.
    below, at = np.r_[0.0, np.cumsum(smooth)], values[places]
    nearby = np.diff(below[np.searchsorted(values, [at / _NEARBY, at * _NEARBY])], axis=0)[0]
    # On the lower bound it does, since the fit would put a spike there.
    harmful = (counts[places] > 2 * np.sqrt(nearby)) | (at == merged.lower)
    found = at[(chance * values.size < 0.05) & harmful]
    # The middle of a rounded amount's interval is that amount, but for the last digits.
    tidy = [at if at in merged.values else float(f"{at:.13g}") for at in found]
    return np.unique(np.r_[zero, tidy])


def likely_cap(merged: MergedRows) -> tuple[float, float] | None:
    """An amount on which most losses that reach it stop, and their share of all the losses."""
    values, counts = merged.values, merged.counts
    places = towering(counts, max(_LEAST_SHARE * merged.n, 2 * LEAST_ROWS))
    for place in places[(places > 0) & (values[places] < merged.upper)]:
        spans = merged.intervals
        beyond = counts[place + 1 :].sum() + spans.counts[spans.left >= values[place]].sum()
        if counts[place] > 4 * beyond:
            return float(values[place]), float(counts[place] / merged.n)
    return None


def as_rounded(merged: MergedRows, cut: float | None = None) -> tuple[MergedRows, float, float]:
    """The data with each tie on a coarse grid read as the interval that was rounded to it.

    Also returns what that adds to a log-likelihood, which is the log widths, and the largest step
    of the grid under the other ties, as a share of their amount. No interval passes `cut`.
    """
    values, tied = merged.values, np.flatnonzero(merged.counts > 1)
    if values.size < 2 or tied.size == 0:
        return merged, 0.0, 0.0
    # The gap to one neighbour overstates the step, so it picks out the values worth a closer look.
    beside = np.minimum(tied, values.size - 2)
    tied = tied[values[beside + 1] - values[beside] > 1e-4 * values[tied]]
    steps = grid_steps(values, tied)
    coarse = steps > _COARSE * values[tied]
    finest = float((steps / values[tied])[~coarse].max(initial=0.0))
    if not coarse.any():
        return merged, 0.0, finest
    tied = tied[coarse]
    left, right = merged.narrow_bands(values[tied], steps[coarse] / 2, cut or np.inf)
    tied, left, right = tied[left < right], left[left < right], right[left < right]
    counts, spans = merged.counts[tied], merged.intervals
    intervals = Spans.merged(
        np.r_[spans.left, left], np.r_[spans.right, right], np.r_[spans.counts, counts]
    )
    values, others = np.delete(values, tied), np.delete(merged.counts, tied)
    return (
        replace(merged, values=values, counts=others, intervals=intervals),
        float(counts @ np.log(right - left)),
        finest,
    )
