"""How narrow a component may be, given the ties in the data.

With ties the likelihood is unbounded: it keeps rising as a spike grows on every tied value. A
component's standard deviation at x is sqrt(x * theta), so a floor on theta prevents that.
"""

import math
from dataclasses import replace

import numpy as np

from erlmix_dist._data.heaps import around, grid_steps, towering
from erlmix_dist._data.merged import MergedRows, Spans, distinct_values
from erlmix_dist._support.types import Floats, Ints

_FEW_ROWS = 10  # so few tied rows cannot pay for a spike
_MOST_TIES = 2000  # only so many tied values, where the grid looks coarsest, are examined closely
_OVERLAP = 0.36  # 0.6 squared: neighbours overlap if their standard deviation is 0.6 of a step
_STEP_NEIGHBOURS = 10  # the values above a truncation point that show the grid's step there

_MASS_SHARE = 0.01  # of the rows: ties that hold so much are more than rounding
# `without_heaps` cuts down a value with at least this many rows, and over this multiple of the
# median count around it.
_LEAST_HEAP = 5
_HEAP_FACTOR = 5

_MOST_PARTS = 8  # that one tied value is spread into, which keeps the sample small
_MOST_NAMED = 6  # point masses in a warning


def resolution_floor(merged: MergedRows, fixed_order: bool = False) -> float:
    """Return the least theta that the data's rounding or bands can support, in the losses' units.

    It is 0 if they set no floor. Bands bound the likelihood, and only a comb of many components
    would exploit them. So at a fixed order they set none.
    """
    floor = _grid_floor(merged.values, merged.counts, merged.lower)
    bands = merged.intervals[merged.intervals.right < merged.upper]
    if bands.counts.sum() > merged.counts.sum() and not fixed_order:
        # The bands' ends are the grid, and each end gets half of its band's losses.
        every_end = np.concatenate([bands.left, bands.right])
        ends, counts = distinct_values(every_end, np.tile(bands.counts, 2))
        positive = ends > 0
        floor = max(floor, _grid_floor(ends[positive], counts[positive] / 2, lower=None))
    return floor


def _grid_floor(values: Floats, counts: Floats, lower: float | None) -> float:
    """The floor for values on a grid whose step may vary, above the truncation point `lower`."""
    tied = np.flatnonzero(counts > 1)
    if values.size < 2 or tied.size == 0:
        return 0.0
    tied = _coarsest_ties(values, tied)
    steps = grid_steps(values, tied)
    thetas = steps * (steps / np.maximum(values[tied], steps))  # at which sd = step, at each value
    coarsest_first = np.argsort(-thetas, kind="stable")
    thetas = thetas[coarsest_first]
    repeats = counts[tied][coarsest_first] - 1
    first = int(np.searchsorted(np.cumsum(repeats), _FEW_ROWS))  # the ones before it are too few
    if first == tied.size:
        return 0.0
    # No peak may exceed 1 / step, the density of a value that is certain. A comb of such peaks
    # would still gain a little, so from the third value on neighbours must overlap.
    third = min(first + 2, tied.size - 1)
    floor = max(thetas[first] / (2 * math.pi), _OVERLAP * thetas[third])
    if values[0] == lower and counts[0] > max(_FEW_ROWS, _MASS_SHARE * counts.sum()):
        # On a truncation point the peak of stage 1 is 1 / theta.
        step_at_lower = float(np.diff(values[: _STEP_NEIGHBOURS + 1]).min())
        floor = max(floor, step_at_lower)
    return float(floor)


def _coarsest_ties(values: Floats, tied: Ints) -> Ints:
    """Of these positions, those worth a closer look.

    They are judged by the gap to one neighbour, which can only overstate the step.
    """
    if tied.size <= _MOST_TIES:
        return tied
    gap_starts = np.minimum(tied, values.size - 2)
    rough_thetas = (values[gap_starts + 1] - values[gap_starts]) ** 2 / values[tied]
    return tied[np.argpartition(rough_thetas, -_MOST_TIES)[-_MOST_TIES:]]


def point_masses(merged: MergedRows) -> Ints:
    """Find the values that hold 1% of the rows or more, and far more than their neighbours.

    Returns
    -------
    (point masses,) array of int
        Their positions in `merged.values`, ascending.
    """
    return towering(merged.counts, max(_MASS_SHARE * merged.n, _FEW_ROWS))


def without_heaps(merged: MergedRows) -> MergedRows:
    """Return the data with every heaped value cut down to the count of its neighbours.

    Heaps that stand side by side hide each other from `point_masses`, so this looks further out,
    and looks again after each cut.
    """
    counts = merged.counts.copy()
    positions = np.flatnonzero(counts >= _LEAST_HEAP)
    while positions.size:
        usual = np.median(around(counts, positions), axis=1)
        heaped = counts[positions] > _HEAP_FACTOR * usual
        if not heaped.any():
            break
        counts[positions[heaped]] = usual[heaped]
        positions = positions[~heaped]
    return replace(merged, counts=counts)


def as_one_sample(merged: MergedRows, below: float) -> MergedRows:
    """Return the exact values up to `below`, untied, and as if they shared one window.

    Only their shape matters.
    """
    kept = merged.values <= below
    values = merged.values[kept]
    counts = merged.counts[kept]
    if values.size >= 3:
        values, counts = _spread_ties(values, counts)
    upper = min(below, merged.upper)
    window = Spans(np.array([merged.lower]), np.array([upper]), np.array([counts.sum()]))
    no_intervals = Spans(np.empty(0), np.empty(0), np.empty(0))
    return MergedRows(values, counts, no_intervals, window, merged.lower, upper)


def _spread_ties(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Spread each tied value evenly, half way to its neighbours, so that none can draw a spike."""
    midpoints = (values[1:] + values[:-1]) / 2
    edges = np.concatenate([values[:1], midpoints, values[-1:]])
    parts = np.minimum(np.ceil(counts), _MOST_PARTS).astype(np.int64)
    first_part = np.cumsum(parts) - parts
    source = np.repeat(np.arange(values.size), parts)  # the value that each part comes from
    part_number = np.arange(source.size) - first_part[source]
    share_across = (part_number + 0.5) / parts[source]
    spread = edges[source] + share_across * np.diff(edges)[source]
    return np.where(parts[source] > 1, spread, values[source]), (counts / parts)[source]


def describe_masses(merged: MergedRows, positions: Ints, separate: bool = False) -> str:
    """Return the warning for data with point masses at these positions in `merged.values`."""
    largest_first = positions[np.argsort(-merged.counts[positions], kind="stable")]
    named = ", ".join(
        f"{merged.values[i]:.10g} ({merged.counts[i] / merged.n:.1%})"
        for i in largest_first[:_MOST_NAMED]
    )
    if positions.size > _MOST_NAMED:
        named += f" and {positions.size - _MOST_NAMED} more"
    if separate:
        effect = "may put a narrow spike on each"
    else:
        effect = "smooths them over and keeps its components as wide as the other data support"
    return (
        f"The data have point masses (tied values) at {named}. A density cannot "
        f"describe them, so the fit {effect}. "
        "Model them separately as fixed amounts, as em.fit_auto and point_masses='auto' do. If "
        "they are rounded amounts or policy limits, declare resolution= or censored= in "
        "Observations."
    )
