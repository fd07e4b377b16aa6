"""Rougher copies of a regression's rows, which are quick to choose a tail or a start from."""

import math

import numpy as np

from erlmix_dist._data.heaps import as_rounded, grid_steps
from erlmix_dist._data.merged import MergedRows, merge
from erlmix_dist._data.observations import COLUMNS, Observations, merged_rows, restore
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Floats

# As shares of the standard deviation of the log residuals.
_NARROW_BAND = 1 / 10
_FINE_STEP = 1 / 64
_COARSE_STEP = 1 / 16
_MANY_BANDS = 500


def untied(rows: Rows) -> Observations:
    """The data with ties on a coarse grid read as rounding, as `fit_auto` reads them."""
    data = rows.data
    merged = merged_rows(data).without(rows.mass_amounts)
    tied = np.setdiff1d(merged.values, as_rounded(merged)[0].values)
    is_tied = (data.left == data.right) & np.isin(data.left, tied)
    if not is_tied.any():
        return data
    half_steps = np.zeros(len(data))
    positions = np.searchsorted(merged.values, data.left[is_tied])
    half_steps[is_tied] = grid_steps(merged.values, positions) / 2
    left = np.maximum(data.left - half_steps, data.lower)
    right = np.minimum(data.right + half_steps, data.upper)
    return restore(left, right, data.lower, data.upper, data.counts)


def _snapped(amounts: Floats, rounding: np.ufunc, step: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.exp(rounding(np.log(amounts) / step) * step)


def coarsened(residuals: Observations) -> MergedRows:
    """Scaling makes every bound distinct, which would be slow.

    So narrow intervals become points, and bounds move to a grid that is fine beside the spread.
    """
    left, right, lower, upper, counts = (getattr(residuals, name) for name in COLUMNS)
    if (left == right).all() and lower.max() == 0 and upper.min() == np.inf:
        return merged_rows(residuals)
    sd = merged_rows(residuals).log_moments(np.inf)[1]
    start = _snapped(left, np.floor, _FINE_STEP * sd)
    end = _snapped(right, np.ceil, _FINE_STEP * sd)

    is_narrow = right <= left * math.exp(_NARROW_BAND * sd)
    is_band = (left > lower) & (right < upper) & ~is_narrow
    if np.unique(left[is_band]).size > _MANY_BANDS:
        start[is_band] = _snapped(left[is_band], np.rint, _COARSE_STEP * sd)
        end[is_band] = _snapped(right[is_band], np.rint, _COARSE_STEP * sd)

    low = np.minimum(_snapped(lower, np.floor, _FINE_STEP * sd), start)
    high = np.maximum(_snapped(upper, np.ceil, _FINE_STEP * sd), end)
    start[is_narrow] = end[is_narrow] = (left[is_narrow] + right[is_narrow]) / 2
    return merge(start, end, low, high, counts)
