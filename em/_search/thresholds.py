"""Which amounts may serve as a splice's threshold."""

import math
from typing import Any

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._support.types import Floats, Ints

MIN_EXCEEDANCES = 10  # uncensored, above a threshold that the user gives


def count_above(merged: MergedRows, thresholds: Floats) -> tuple[Floats, Floats, Ints]:
    """For each threshold, the losses known to exceed it: all, uncensored, and distinct rows."""

    def beyond(ends: Floats, counts: Floats, side: Any) -> tuple[Floats, Ints]:
        start = np.searchsorted(ends, thresholds.min(initial=np.inf), side)
        ends, counts = ends[start:], counts[start:]
        if thresholds.size == 1:
            return counts.sum(keepdims=True), np.array([ends.size])
        rows = ends.size - np.searchsorted(ends, thresholds, side)
        totals = np.zeros(ends.size + 1)  # of the largest 0, 1, ...
        np.cumsum(counts[::-1], out=totals[1:])
        return totals[rows], rows

    spans = merged.intervals
    exact, values = beyond(merged.values, merged.counts, "right")
    if len(spans) == 0:
        return exact, exact, values
    banded, bands = beyond(spans.left, spans.counts, "left")
    censored = spans[
        (spans.right == merged.upper) & (merged.values.size > 0 or merged.upper == np.inf)
    ]
    hidden, limits = beyond(censored.left, censored.counts, "left")
    return exact + banded, exact + banded - hidden, values + bands - np.maximum(limits - 1, 0)


def has_body(merged: MergedRows, thresholds: Floats) -> np.ndarray:
    """Whether at least two distinct rows lie wholly at or below each threshold."""
    ends = np.sort(np.r_[merged.values[:2], merged.intervals.right, np.inf, np.inf])
    return thresholds >= ends[1]


def candidate_thresholds(merged: MergedRows, pareto: bool) -> tuple[Floats, Floats]:
    """The order statistics that may serve as threshold, ascending, and their exceedances."""
    ends = merged.intervals.right
    # Only the top quarter of the rows can qualify.
    top = merged.values[-(int(merged.n / 4) + 1) :]
    points = np.union1d(top, ends[ends < merged.upper])
    every, seen, distinct = count_above(merged, points)
    least = max(20, math.isqrt(round(merged.n)))
    usable = (every <= merged.n / 4) & (seen >= least) & (distinct >= 3 - pareto)
    # On a deductible, a loss equal to it would be in the body while its window is all tail.
    usable &= has_body(merged, points) & ~np.isin(points, merged.windows.left)
    if not usable.any():
        raise ValueError(
            f"Too few exceedances to choose a threshold: none leaves at most a quarter of the "
            f"{merged.n:,.0f} losses in the tail and at least {least} uncensored ones. "
            "Give a threshold, or use em.fit_auto."
        )
    return points[usable], every[usable]


def check_threshold(merged: MergedRows, threshold: float, pareto: bool) -> Floats:
    """The exceedances of a threshold that the user gives, or why it cannot serve."""
    if pareto and threshold == 0:
        raise ValueError("A Pareto tail needs a threshold above 0.")
    at = np.array([threshold])
    inside = merged.lower < threshold < merged.reach and has_body(merged, at)[0]
    if not (inside or threshold == merged.lower):
        raise ValueError(
            f"threshold ({threshold:.10g}) is outside the data, which end at {merged.reach:.10g}. "
            "It needs at least two different losses at or below it, and some above; or it may "
            "equal lower, for a tail with no body."
        )
    every, seen, distinct = count_above(merged, at)
    if seen[0] < MIN_EXCEEDANCES or distinct[0] < 3 - pareto:
        raise ValueError(
            f"Too few exceedances: threshold {threshold:.10g} leaves {seen[0]:.0f} uncensored "
            f"losses in {distinct[0]} distinct rows above it, and the tail needs {MIN_EXCEEDANCES} "
            f"in {3 - pareto}. Lower the threshold."
        )
    return every
