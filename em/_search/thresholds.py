"""Which amounts may serve as a splice's threshold. Its *exceedances* are the losses above it."""

import math
from typing import Literal

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._support.types import Flags, Floats, Ints

MIN_EXCEEDANCES = 10  # uncensored, above a threshold that the user gives

# A threshold that the fitter chooses must meet stricter limits. It leaves at least this many
# uncensored losses, or sqrt(n) if that is more, and at most this share of all the losses.
_MIN_CHOSEN_EXCEEDANCES = 20
_LARGEST_TAIL_SHARE = 0.25


def count_above(merged: MergedRows, thresholds: Floats) -> tuple[Floats, Floats, Ints]:
    """Count what is known to exceed each threshold.

    Returns
    -------
    exceedances : (thresholds,) array
        The number of losses.
    uncensored : (thresholds,) array
        The number of those that are exact, or in a band.
    distinct_rows : (thresholds,) array of int
        The number of different values and intervals. All the censored ones count as one.
    """
    exact_losses, exact_rows = _count_beyond(merged.values, merged.counts, thresholds, "right")
    intervals = merged.intervals
    if len(intervals) == 0:
        return exact_losses, exact_losses, exact_rows
    interval_losses, interval_rows = _count_beyond(
        intervals.left, intervals.counts, thresholds, "left"
    )
    # If all the data are bands with a finite top, the last one is a band like any other.
    can_be_censored = merged.values.size > 0 or merged.upper == np.inf
    censored = intervals[(intervals.right == merged.upper) & can_be_censored]
    censored_losses, censored_rows = _count_beyond(
        censored.left, censored.counts, thresholds, "left"
    )
    exceedances = exact_losses + interval_losses
    distinct_rows = exact_rows + interval_rows - np.maximum(censored_rows - 1, 0)
    return exceedances, exceedances - censored_losses, distinct_rows


def _count_beyond(
    amounts: Floats, counts: Floats, thresholds: Floats, side: Literal["left", "right"]
) -> tuple[Floats, Ints]:
    """The losses and the rows beyond each threshold, among ascending amounts.

    An amount equal to the threshold counts only if `side` is "left".
    """
    start = np.searchsorted(amounts, thresholds.min(initial=np.inf), side)
    amounts = amounts[start:]
    counts = counts[start:]
    if thresholds.size == 1:
        return counts.sum(keepdims=True), np.array([amounts.size])
    rows = amounts.size - np.searchsorted(amounts, thresholds, side)
    totals = np.zeros(amounts.size + 1)  # of the largest 0, 1, ...
    np.cumsum(counts[::-1], out=totals[1:])
    return totals[rows], rows


def has_body(merged: MergedRows, thresholds: Floats) -> Flags:
    """Return whether two distinct rows lie wholly at or below each threshold, in its shape."""
    padding = [np.inf, np.inf]  # in case there are fewer than two rows
    right_ends = np.sort(np.concatenate([merged.values[:2], merged.intervals.right, padding]))
    return thresholds >= right_ends[1]


def _distinct_rows_needed(pareto: bool) -> int:
    """One more than the tail has parameters."""
    return 2 if pareto else 3


def candidate_thresholds(merged: MergedRows, pareto: bool) -> tuple[Floats, Floats]:
    """Find the exact losses and the ends of bands that may serve as the threshold.

    Returns
    -------
    thresholds : (candidates,) array
        Ascending, in the losses' units.
    exceedances : (candidates,) array
        The number of losses above each.
    """
    most = _LARGEST_TAIL_SHARE * merged.n
    least = max(_MIN_CHOSEN_EXCEEDANCES, math.isqrt(round(merged.n)))
    top_values = merged.values[-(int(most) + 1) :]  # no lower one can qualify
    band_ends = merged.intervals.right[merged.intervals.right < merged.upper]
    thresholds = np.union1d(top_values, band_ends)

    exceedances, uncensored, distinct_rows = count_above(merged, thresholds)
    usable = (exceedances <= most) & (uncensored >= least)
    usable &= distinct_rows >= _distinct_rows_needed(pareto)
    usable &= has_body(merged, thresholds)
    # On a deductible, a loss equal to it would be in the body while its window is all tail.
    usable &= ~np.isin(thresholds, merged.windows.left)
    if not usable.any():
        raise ValueError(
            f"Too few exceedances to choose a threshold: none leaves at most a quarter of the "
            f"{merged.n:,.0f} losses in the tail and at least {least} uncensored ones. "
            "Give a threshold, or use em.fit_auto."
        )
    return thresholds[usable], exceedances[usable]


def check_threshold(merged: MergedRows, threshold: float, pareto: bool) -> Floats:
    """Check a threshold that the user gives, and raise a ValueError if it cannot serve.

    Returns
    -------
    (1,) array
        The number of losses above it.
    """
    if pareto and threshold == 0:
        raise ValueError("A Pareto tail needs a threshold above 0.")
    thresholds = np.array([threshold])
    inside = merged.lower < threshold < merged.reach and has_body(merged, thresholds)[0]
    if not (inside or threshold == merged.lower):
        raise ValueError(
            f"threshold ({threshold:.10g}) is outside the data, which end at {merged.reach:.10g}. "
            "It needs at least two different losses at or below it, and some above; or it may "
            "equal lower, for a tail with no body."
        )
    exceedances, uncensored, distinct_rows = count_above(merged, thresholds)
    rows_needed = _distinct_rows_needed(pareto)
    if uncensored[0] < MIN_EXCEEDANCES or distinct_rows[0] < rows_needed:
        raise ValueError(
            f"Too few exceedances: threshold {threshold:.10g} leaves {uncensored[0]:.0f} "
            f"uncensored losses in {distinct_rows[0]} distinct rows above it, and the tail needs "
            f"{MIN_EXCEEDANCES} in {rows_needed}. Lower the threshold."
        )
    return exceedances
