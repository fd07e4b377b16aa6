"""Distances between a model and its data."""

import numpy as np

from erlmix_dist._data.observations import COLUMNS, Observations, empirical, merged_rows
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import onto


def kolmogorov(model: WithMasses, data: Observations) -> float:
    """The largest distance to the data's own estimate."""
    estimate = empirical(data)
    if estimate.mass.size == 0:
        return np.nan
    after, before, reaching = (
        np.exp(model.log_between(at, np.inf, closed)[0])
        for at, closed in ((estimate.right, False), (estimate.left, False), (estimate.left, True))
    )
    before = np.where(estimate.left == estimate.right, reaching, before)
    return float(
        max(np.abs(before - estimate.above[:-1]).max(), np.abs(after - estimate.above[1:]).max())
    )


def anderson(model: WithMasses, data: Observations) -> float:
    """Anderson and Darling's statistic, of the losses that are not on a bound or a point mass."""
    if len(merged_rows(data).intervals):
        return np.nan
    rows = (data.left > data.lower) & (data.right < data.upper) & (data.counts > 0)
    rows &= ~np.isin(onto(data.left, model.mass_amounts), model.mass_amounts)
    x, _, lower, upper, counts = (getattr(data, name)[rows] for name in COLUMNS)
    if not rows.any():
        return np.nan
    below, above = (model.continuous.log_between(*ends)[0] for ends in ((lower, x), (x, upper)))
    rank, window = np.argsort(below - above), np.logaddexp(below, above)
    below, above, counts = (below - window)[rank], (above - window)[rank], counts[rank]
    # A run of c tied losses takes c consecutive ranks i, over which 2 i - 1 sums to this.
    n, odd = counts.sum(), counts * (2 * np.cumsum(counts) - counts)
    return float(-n - (odd @ below + (2 * n * counts - odd) @ above) / n)
