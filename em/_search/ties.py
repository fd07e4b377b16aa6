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


def _grid_floor(values: Floats, counts: Floats, lower: float) -> float:
    """The floor for values on a grid, whose step may differ from place to place."""
    tied = np.flatnonzero(counts > 1)
    if values.size < 2 or tied.size == 0:
        return 0.0
    # The gap to one neighbour overstates the step, so it picks out the values worth a closer look.
    beside = np.minimum(tied, values.size - 2)
    rough = (values[beside + 1] - values[beside]) ** 2 / values[tied]
    if tied.size > 2000:
        tied = tied[np.argpartition(rough, -2000)[-2000:]]
    step = grid_steps(values, tied)
    need = step * (step / np.maximum(values[tied], step))  # the theta at which sd = step
    rank = np.argsort(-need, kind="stable")
    first = int(np.searchsorted(np.cumsum(counts[tied][rank] - 1), _FEW_ROWS))
    if first == tied.size:
        return 0.0
    # No peak may exceed 1 / step, the density of a value that is certain. A comb of such peaks
    # would still gain a little, so from the third value on neighbours must overlap (sd 0.6 step).
    floor = max(need[rank[first]] / (2 * math.pi), 0.36 * need[rank[min(first + 2, tied.size - 1)]])
    if values[0] == lower and counts[0] > max(_FEW_ROWS, 0.01 * counts.sum()):
        # On a truncation point the peak of stage 1 is 1 / theta.
        floor = max(floor, float(np.diff(values[:11]).min()))
    return float(floor)


def resolution_floor(merged: MergedRows, fixed_order: bool = False) -> float:
    """The least theta that the data's rounding or bands can support.

    Bands bound the likelihood, and only a comb of many components would exploit them. So at a
    fixed order they set no floor.
    """
    floor = _grid_floor(merged.values, merged.counts, merged.lower)
    bands = merged.intervals[merged.intervals.right < merged.upper]
    if bands.counts.sum() > merged.counts.sum() and not fixed_order:
        ends, counts = distinct_values(np.r_[bands.left, bands.right], np.tile(bands.counts, 2))
        floor = max(floor, _grid_floor(ends[ends > 0], counts[ends > 0] / 2, -1.0))
    return floor


def point_masses(merged: MergedRows, share: float = 0.01) -> Ints:
    """The places of values that hold this share of the rows, and far more than their neighbours."""
    return towering(merged.counts, max(share * merged.n, _FEW_ROWS if share else 5))


def without_heaps(merged: MergedRows) -> MergedRows:
    """The data with every heaped value cut down to the count of its neighbours.

    Heaps that stand side by side hide each other from `point_masses`, so this looks further out,
    and looks again after each cut.
    """
    counts, places = merged.counts.copy(), np.flatnonzero(merged.counts >= 5)
    while places.size:
        usual = np.median(around(counts, places), axis=1)
        if not (heaped := counts[places] > 5 * usual).any():
            break
        counts[places[heaped]], places = usual[heaped], places[~heaped]
    return replace(merged, counts=counts)


def as_one_sample(merged: MergedRows, below: float) -> MergedRows:
    """The exact values up to `below`, as if they shared one window. Only their shape matters."""
    kept, upper = merged.values <= below, min(below, merged.upper)
    values, counts = merged.values[kept], merged.counts[kept]
    if values.size >= 3:
        # What ties are left are spread half way to their neighbours, so that none can draw a spike.
        parts = np.minimum(np.ceil(counts), 8).astype(np.int64)
        edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
        cell = np.repeat(np.arange(values.size), parts)
        share = (np.arange(cell.size) - (np.cumsum(parts) - parts)[cell] + 0.5) / parts[cell]
        spread = edges[cell] + share * np.diff(edges)[cell]
        values, counts = np.where(parts[cell] > 1, spread, values[cell]), (counts / parts)[cell]
    window = Spans(np.array([merged.lower]), np.array([upper]), np.array([counts.sum()]))
    none = Spans(np.empty(0), np.empty(0), np.empty(0))
    return MergedRows(values, counts, none, window, merged.lower, upper)


def describe_masses(merged: MergedRows, places: Ints, separate: bool = False) -> str:
    """The warning for data with point masses."""
    largest = places[np.argsort(-merged.counts[places], kind="stable")]
    named = [f"{merged.values[i]:.10g} ({merged.counts[i] / merged.n:.1%})" for i in largest[:6]]
    more = f" and {places.size - 6} more" if places.size > 6 else ""
    effect = "smooths them over and keeps its components as wide as the other data support"
    effect = "may put a narrow spike on each" if separate else effect
    return (
        f"The data have point masses (tied values) at {', '.join(named)}{more}. A density cannot "
        f"describe them, so the fit {effect}. "
        "Model them separately as fixed amounts, as em.fit_auto and point_masses='auto' do. If "
        "they are rounded amounts or policy limits, declare resolution= or censored= in "
        "Observations."
    )
