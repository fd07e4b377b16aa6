"""What the plots show of the data: few enough points to stay quick, with all of the far tail."""

from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from erlmix_dist._data.empirical import Empirical, needs_turnbull
from erlmix_dist._data.observations import Observations, empirical, merged_rows, restore
from erlmix_dist._support.types import Floats, Ints

_TURNBULL_ROWS = 20_000  # with more, Turnbull's estimate is made on a grid, to save time
# About twice as many ranks as these are picked: see `_spread_ranks`.
_GRID_RANKS = 150
_DRAWN_RANKS = 500

_estimates_on_grids: WeakKeyDictionary[Observations, Empirical] = WeakKeyDictionary()


def estimate_to_plot(data: Observations) -> Empirical:
    """The estimate with no model. For a large Turnbull problem, ends move out to a grid first."""
    merged = merged_rows(data)
    rows = merged.values.size + len(merged.intervals) + len(merged.windows)
    if rows <= _TURNBULL_ROWS or not needs_turnbull(merged):
        estimate = empirical(data)
    else:
        if data not in _estimates_on_grids:
            _estimates_on_grids[data] = empirical(_widened_to_grid(data))
        estimate = _estimates_on_grids[data]
    if estimate.mass.size == 0:
        raise ValueError(f"The data have no estimate of their own to plot: {estimate.reason}.")
    return estimate


def cells_to_draw(estimate: Empirical) -> Ints:
    """The ascending indexes of up to about a thousand of its cells."""
    return _spread_ranks(estimate.mass.size, _DRAWN_RANKS)


def _spread_ranks(size: int, count: int) -> Ints:
    """About 2 * count ranks below `size`: evenly spread, and ever closer towards both ends."""
    even = np.linspace(0, size - 1, count)
    from_an_end = np.geomspace(1, size, count // 2)
    ranks = np.concatenate([even, from_an_end - 1, size - from_an_end])
    return np.unique(ranks.round().astype(int))


def _widened_to_grid(data: Observations) -> Observations:
    """The rows with each loss and each window widened to the nearest of a few hundred amounts."""
    merged = merged_rows(data)
    ends = np.sort(np.append(data.left, data.right[data.right < np.inf]))
    some_ends = ends[_spread_ranks(ends.size, _GRID_RANKS)]
    grid = np.unique(np.concatenate([[merged.lower], some_ends, [merged.upper]]))

    def down(amounts: Floats, side: Literal["left", "right"] = "right") -> Floats:
        return grid[np.maximum(np.searchsorted(grid, amounts, side) - 1, 0)]

    def up(amounts: Floats) -> Floats:
        return grid[np.minimum(np.searchsorted(grid, amounts), grid.size - 1)]

    # An interval leaves out its left end, so that of an exact loss must be strictly below it.
    strictly_below = down(data.left, side="left")
    left = np.where(data.left == data.right, strictly_below, down(data.left))
    lower = np.minimum(down(data.lower), left)
    return restore(left, up(data.right), lower, up(data.upper), data.counts)
