"""The data as the likelihood reads them: distinct values, intervals and windows, with counts.

The log-likelihood is a sum over exact values, plus one over censoring intervals, minus one over
truncation windows. Sorting and merging each makes every fit independent of the order of the rows,
and makes a count the same as repeated rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import merge_same
from erlmix_dist._support.types import Flags, Floats, Ints

_EVALUATIONS_AT_ONCE = 1 << 18  # rows times draws, which bounds the memory in use
_LEAST_LOG_DEVIATION = 1e-4  # so that losses which are all equal still have a spread
_LEAST_WINDOW_PROBABILITY = 1e-100  # so that dividing by it gives a finite number
_QUARTILES = (0.25, 0.75)


@dataclass(frozen=True, eq=False)
class Spans:
    """Intervals (left, right] with counts, sorted by left and then right."""

    left: Floats
    right: Floats
    counts: Floats

    @classmethod
    def merged(cls, left: Floats, right: Floats, counts: Floats) -> Spans:
        """From rows in any order."""
        distinct_left, distinct_right, span_of_row = distinct_pairs(left, right)
        totals = np.bincount(span_of_row, counts, distinct_left.size).astype(np.float64)
        return cls(distinct_left, distinct_right, totals)

    @classmethod
    def joined(cls, *parts: Spans) -> Spans:
        """One after another, neither sorted nor merged."""
        return cls(
            np.concatenate([part.left for part in parts]),
            np.concatenate([part.right for part in parts]),
            np.concatenate([part.counts for part in parts]),
        )

    def log_widths(self) -> float:
        """The sum of counts * log(width), over the intervals that end."""
        finite = self[self.right < np.inf]
        return float(finite.counts @ np.log(finite.right - finite.left))

    def __len__(self) -> int:
        return self.counts.size

    def __getitem__(self, rows: Flags | slice) -> Spans:
        return Spans(self.left[rows], self.right[rows], self.counts[rows])


@dataclass(frozen=True, eq=False)
class MergedRows:
    """Sorted distinct exact values, censoring intervals and truncation windows."""

    values: Floats
    counts: Floats  # of the exact values
    intervals: Spans
    windows: Spans
    lower: float  # the widest window
    upper: float

    @property
    def n(self) -> float:
        """The number of losses that say anything."""
        return float(self.windows.counts.sum())

    @property
    def reach(self) -> float:
        """The largest amount that the data say anything about."""
        intervals = self.intervals
        # An interval that runs to the top of the window says nothing beyond its left end.
        ends = np.where(intervals.right < self.upper, intervals.right, intervals.left)
        largest_value = self.values[-1:].max(initial=self.lower)
        return float(max(largest_value, ends.max(initial=self.lower)))

    @property
    def highest(self) -> float:
        """The amount that the largest loss is known to reach."""
        largest_value = self.values[-1:].max(initial=0)
        return float(max(largest_value, self.intervals.left.max(initial=0)))

    @property
    def cap(self) -> float:
        """The highest policy limit, if no loss is known beyond it, and otherwise 0."""
        limits = self.intervals.left[self.intervals.right == np.inf]
        highest_limit = float(limits.max(initial=0.0))
        return highest_limit if highest_limit >= self.reach else 0.0

    def signed_spans(self) -> Spans:
        """The intervals, and then the windows with negative counts, as the likelihood adds them."""
        windows = self.windows
        return Spans.joined(self.intervals, Spans(windows.left, windows.right, -windows.counts))

    def rough_amounts(self, cut: float) -> tuple[Floats, Floats]:
        """Ascending amounts up to `cut`, with counts, that show roughly where the losses are.

        Half of an interval's losses are put at each of its quartiles.
        """
        intervals = self.intervals
        if len(intervals) == 0:
            return self.values, self.counts
        # A censored loss is somewhere above its bound: put it below twice that.
        right = np.where(intervals.right < np.inf, intervals.right, 2 * intervals.left)
        width = np.minimum(right, cut) - intervals.left
        quartiles = [intervals.left + share * width for share in _QUARTILES]
        amounts = np.concatenate([self.values, *quartiles])
        counts = np.concatenate([self.counts, intervals.counts / 2, intervals.counts / 2])
        return distinct_values(amounts, counts)

    def log_moments(self, cut: float) -> tuple[float, float]:
        """Roughly, the mean and the standard deviation of the log loss."""
        amounts, counts = self.rough_amounts(cut)
        total = counts.sum()
        logs = np.log(amounts)
        mean = float(np.einsum("i,i", logs, counts) / total)
        logs -= mean
        variance = np.einsum("i,i,i", logs, logs, counts) / total
        return mean, max(math.sqrt(variance), _LEAST_LOG_DEVIATION)

    def narrow_bands(
        self, losses: Floats, half_widths: Floats, cut: float = np.inf
    ) -> tuple[Floats, Floats]:
        """The ends of bands around these losses, inside every window that holds the loss."""
        lowers = self.windows.left
        uppers = np.unique(np.append(self.windows.right, cut))
        nearest_lower = lowers[np.searchsorted(lowers, losses, "right") - 1]
        nearest_upper = uppers[np.searchsorted(uppers, losses)]
        left = np.maximum(losses - half_widths, nearest_lower)
        right = np.minimum(losses + half_widths, nearest_upper)
        return left, right

    def shares_with(self, mass_amounts: Floats) -> bool:
        """Whether point masses on these amounts bear on any row but the exact losses on them."""
        up_to_left = np.searchsorted(mass_amounts, self.intervals.left, "right")
        up_to_right = np.searchsorted(mass_amounts, self.intervals.right, "right")
        in_an_interval = bool((up_to_left < up_to_right).any())
        return len(self.windows) > 1 or in_an_interval

    def without(self, mass_amounts: Floats) -> MergedRows:
        """Less the exact losses on these amounts. The windows stay as they are."""
        if len(mass_amounts) == 0:  # no copy, which is large at millions of rows
            return self
        kept = ~np.isin(self.values, mass_amounts)
        return replace(self, values=self.values[kept], counts=self.counts[kept])

    def complete_size(self, model: WithMasses) -> Floats:
        """The sample size if no row's window had hidden any loss, with shape (draws,)."""
        total = np.zeros(len(model))
        for block in evaluation_blocks(len(self.windows), evaluations_each=len(model)):
            windows = self.windows[block]
            probability = np.exp(model.log_between(windows.left, windows.right, closed=True))
            total += (1 / np.maximum(probability, _LEAST_WINDOW_PROBABILITY)) @ windows.counts
        return total

    def loglik(self, model: WithMasses) -> Floats:
        """The log-likelihood of all the data under each draw, with shape (draws,).

        All rows share the model, so each distinct value, interval and window is evaluated once, and
        no term belongs to one row. For a term for each row, or a model for each, see `logliks.py`.
        """
        draws = len(model)
        total = np.zeros(draws)
        for block in evaluation_blocks(self.values.size, evaluations_each=draws):
            total += (model.logpdf(self.values[block]) * self.counts[block]).sum(axis=1)
        for block in evaluation_blocks(len(self.intervals), evaluations_each=draws):
            intervals = self.intervals[block]
            log_inside = model.log_between(intervals.left, intervals.right)
            total += (log_inside * intervals.counts).sum(axis=1)
        for block in evaluation_blocks(len(self.windows), evaluations_each=draws):
            windows = self.windows[block]
            log_inside = model.log_between(windows.left, windows.right, closed=True)
            # A window of no mass holds an impossible row.
            terms = np.where(log_inside > -np.inf, -log_inside, -np.inf)
            total += (terms * windows.counts).sum(axis=1)
        return total


def merge(left: Floats, right: Floats, lower: Floats, upper: Floats, counts: Floats) -> MergedRows:
    """Sort and merge the rows of `Observations`."""
    used = informative(left, right, lower, upper, counts)
    if not used.any():
        no_spans = Spans(np.empty(0), np.empty(0), np.empty(0))
        return MergedRows(np.empty(0), np.empty(0), no_spans, no_spans, lower.min(), upper.max())
    if not used.all():
        columns = (left, right, lower, upper, counts)
        left, right, lower, upper, counts = (column[used] for column in columns)
    exact = left == right
    if exact.all():  # no copy, which is large at millions of rows
        values, totals = distinct_values(left, counts)
    else:
        values, totals = distinct_values(left[exact], counts[exact])
    intervals = Spans.merged(left[~exact], right[~exact], counts[~exact])
    if lower.min() == lower.max() and upper.min() == upper.max():
        windows = Spans(np.array(lower[:1]), np.array(upper[:1]), np.array([counts.sum()]))
    else:
        windows = Spans.merged(lower, upper, counts)
    return MergedRows(values, totals, intervals, windows, float(lower.min()), float(upper.max()))


def informative(left: Floats, right: Floats, lower: Floats, upper: Floats, counts: Floats) -> Flags:
    """The rows that count, and whose interval does not fill their window."""
    return (counts > 0) & ((left > lower) | (right < upper))


def distinct_pairs(first: Floats | Ints, second: Floats | Ints) -> tuple[Floats, Floats, Ints]:
    """The distinct (first, second) in order, and for each row the index of its pair."""
    order = np.lexsort((second, first))
    first = first[order]
    second = second[order]
    is_new = np.ones(order.size, dtype=bool)
    is_new[1:] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    pair_of_row = np.empty(order.size, dtype=np.int64)
    pair_of_row[order] = np.cumsum(is_new) - 1
    distinct_first = np.asarray(first[is_new], np.float64)
    distinct_second = np.asarray(second[is_new], np.float64)
    return distinct_first, distinct_second, pair_of_row


def distinct_values(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, with their total counts. Rounding makes none distinct."""
    if values.size == 0:
        return np.empty(0), np.empty(0)
    if counts.min() < counts.max():
        order = np.argsort(values)
        distinct, repeats = _with_repeats(values[order])
        first_rows = (np.cumsum(repeats) - repeats).astype(np.int64)
        return distinct, np.add.reduceat(counts[order], first_rows)
    # Equal counts need no sorting index, which matters at millions of rows.
    distinct, totals = _with_repeats(np.sort(values))
    totals *= counts[0]
    return distinct, totals


def _with_repeats(ascending: Floats) -> tuple[Floats, Floats]:
    """The distinct values, and how many times each occurs."""
    distinct, repeated, times = merge_same(ascending)
    del ascending  # frees its memory before the next large array is made
    repeats = np.ones(distinct.size)
    repeats[repeated] = times
    return distinct, repeats


def running_totals(counts: Floats) -> Floats:
    """The sum of the first k counts, for each k from 0 to all of them."""
    return np.concatenate([[0.0], np.cumsum(counts)])


def evaluation_blocks(size: int, evaluations_each: int) -> Iterator[slice]:
    """Slices that cover `size` items, with few enough in each to evaluate at once."""
    step = max(_EVALUATIONS_AT_ONCE // evaluations_each, 1)
    for first in range(0, size, step):
        yield slice(first, first + step)
