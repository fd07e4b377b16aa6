"""What the plots show of the data: few enough points to stay quick, with the tail kept whole."""

from weakref import WeakKeyDictionary

import numpy as np

from erlmix_dist._data.empirical import Empirical, needs_turnbull
from erlmix_dist._data.observations import Observations, empirical, merged_rows, restore
from erlmix_dist._results.fit import Fit, require_fit
from erlmix_dist._support.types import Floats, Ints

_TURNBULL_ROWS = 20_000
_coarse: WeakKeyDictionary[Observations, Empirical] = WeakKeyDictionary()


def _ranks(size: int, count: int) -> Ints:
    """About 2 * count ranks: evenly spread, and ever closer towards both ends."""
    ends = np.geomspace(1, size, count // 2)
    return np.unique(
        np.r_[np.linspace(0, size - 1, count), ends - 1, size - ends].round().astype(int)
    )


def estimate_of(fit: Fit) -> Empirical:
    """The data's own estimate. For a large Turnbull problem, bounds move out to a grid first."""
    data = require_fit(fit, "This plot")
    merged = merged_rows(data)
    rows = merged.values.size + len(merged.intervals) + len(merged.windows)
    if rows <= _TURNBULL_ROWS or not needs_turnbull(merged):
        estimate = empirical(data)
    elif (estimate := _coarse.get(data)) is None:  # type: ignore[assignment]
        ends = np.sort(np.r_[data.left, data.right[data.right < np.inf]])
        grid = np.unique(np.r_[merged.lower, ends[_ranks(ends.size, 150)], merged.upper])

        def down(x: Floats, side: str = "right") -> Floats:
            return grid[np.maximum(np.searchsorted(grid, x, side) - 1, 0)]  # type: ignore[call-overload]

        def up(x: Floats) -> Floats:
            return grid[np.minimum(np.searchsorted(grid, x), grid.size - 1)]

        left = np.where(data.left == data.right, down(data.left, "left"), down(data.left))
        lower = np.minimum(down(data.lower), left)
        coarse = restore(left, up(data.right), lower, up(data.upper), data.counts)
        estimate = _coarse[data] = empirical(coarse)
    if estimate.mass.size == 0:
        raise ValueError(f"The data have no estimate of their own to plot: {estimate.reason}.")
    return estimate


def is_heavy(fit: Fit) -> bool:
    """Whether a linear axis would squeeze most losses against its left edge."""
    dist = fit.dist
    top = min(
        float(dist.isf(1 / fit.n)), np.inf if fit.data is None else merged_rows(fit.data).reach
    )
    return bool(top - dist.lower > 15 * (dist.median() - dist.lower))


def points_of(estimate: Empirical) -> Ints:
    """The cells to draw."""
    return _ranks(estimate.mass.size, 500)


def span_of(fit: Fit, estimate: Empirical, log: bool) -> tuple[float, float]:
    """The range of amounts to show."""
    high = estimate.horizon if estimate.unknown else estimate.right[-1]
    low = fit.dist.lower
    if log and low == 0:
        low = estimate.left[0] or estimate.right[0] / 10
    return float(low), float(high)


def bins_of(fit: Fit, estimate: Empirical, count: int, log: bool) -> tuple[Floats, Floats]:
    """A histogram's edges and masses. No edge splits a band, or beats against a grid of values."""
    low, high = span_of(fit, estimate, log)
    count = min(count, max(int(2.5 * fit.n**0.4), 5))
    wanted = (np.geomspace if log else np.linspace)(low, high, count + 1)[1:-1]
    between = (estimate.right[:-1] + estimate.left[1:]) / 2
    if between.size:
        after = np.minimum(np.searchsorted(between, wanted), between.size - 1)
        before = np.maximum(after - 1, 0)
        wanted = between[
            np.where(between[after] - wanted < wanted - between[before], after, before)
        ]
    inner = np.unique(wanted[(wanted > low) & (wanted < high)])
    return np.r_[low, inner, high], -np.diff(np.r_[1.0, estimate.sf(inner), estimate.unknown])
