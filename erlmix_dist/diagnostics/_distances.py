"""Distances between a model and its data."""

import numpy as np

from erlmix_dist._data.observations import Observations, empirical, merged_rows
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats


def kolmogorov(model: WithMasses, data: Observations) -> float:
    """The largest distance to the data's own estimate."""
    estimate = empirical(data)
    if estimate.mass.size == 0:
        return np.nan

    def above(amounts: Floats, closed: bool = False) -> Floats:
        return np.exp(model.log_between(amounts, np.inf, closed=closed)[0])

    # The estimate is only known at the ends of its steps. A point is still ahead at its start.
    is_point = estimate.left == estimate.right
    before = np.where(is_point, above(estimate.left, closed=True), above(estimate.left))
    gap_before = np.abs(before - estimate.above[:-1]).max()
    gap_after = np.abs(above(estimate.right) - estimate.above[1:]).max()
    return float(max(gap_before, gap_after))


def anderson(model: WithMasses, data: Observations) -> float:
    """Anderson and Darling's statistic, of the losses that are not on a bound or a point mass."""
    if len(merged_rows(data).intervals):
        return np.nan
    rows = (data.left > data.lower) & (data.right < data.upper) & (data.counts > 0)
    rows &= ~np.isin(onto(data.left, model.mass_amounts), model.mass_amounts)
    if not rows.any():
        return np.nan
    log_below = model.continuous.log_between(data.lower[rows], data.left[rows])[0]
    log_above = model.continuous.log_between(data.left[rows], data.upper[rows])[0]
    log_window = np.logaddexp(log_below, log_above)
    ascending = np.argsort(log_below - log_above)
    log_below = (log_below - log_window)[ascending]
    log_above = (log_above - log_window)[ascending]
    counts = data.counts[rows][ascending]
    n = counts.sum()
    # A run of c tied losses takes c consecutive ranks i, over which 2 i - 1 sums to this.
    rank_weights = counts * (2 * np.cumsum(counts) - counts)
    total = rank_weights @ log_below + (2 * n * counts - rank_weights) @ log_above
    return float(-n - total / n)
