"""The likelihood's own view of the data: distinct values, intervals and windows, with counts.

The log-likelihood is a sum over exact values, plus one over censoring intervals, minus one over
truncation windows. Sorting and merging each makes every fit independent of the order of the rows,
and makes a count the same as repeated rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import merge_same
from erlmix_dist._support.types import Flags, Floats, Ints

_BLOCK = 1 << 18


@dataclass(frozen=True, eq=False)
class Spans:
    """Intervals (left, right] with counts, sorted by left and then right."""

    left: Floats
    right: Floats
    counts: Floats

    @classmethod
    def merged(cls, left: Floats, right: Floats, counts: Floats) -> Spans:
        """From rows in any order."""
        distinct_left, distinct_right, which = distinct_pairs(left, right)
        totals = np.bincount(which, counts, distinct_left.size).astype(np.float64)
        return cls(distinct_left, distinct_right, totals)

    def __len__(self) -> int:
        return self.counts.size

    def __getitem__(self, rows: Flags | slice) -> Spans:
        return Spans(self.left[rows], self.right[rows], self.counts[rows])


@dataclass(frozen=True, eq=False)
class MergedRows:
    """Sorted distinct exact values, censoring intervals and truncation windows."""

    values: Floats
    counts: Floats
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
        spans = self.intervals
        ends = np.where(spans.right < self.upper, spans.right, spans.left)
        return float(max(self.values[-1:].max(initial=self.lower), ends.max(initial=self.lower)))

    @property
    def highest(self) -> float:
        """The amount that the largest loss is known to reach."""
        return float(max(self.values[-1:].max(initial=0), self.intervals.left.max(initial=0)))

    @property
    def cap(self) -> float:
        """The highest policy limit, if no loss is known beyond it, and otherwise 0."""
        limit = float(self.intervals.left[self.intervals.right == np.inf].max(initial=0.0))
        return limit if limit >= self.reach else 0.0

    def signed_spans(self) -> Spans:
        """The intervals, and then the windows with negative counts, as the likelihood adds them."""
        seen, windows = self.intervals, self.windows
        return Spans(
            np.append(seen.left, windows.left),
            np.append(seen.right, windows.right),
            np.append(seen.counts, -windows.counts),
        )

    def rough_amounts(self, cut: float) -> tuple[Floats, Floats]:
        """Ascending amounts up to `cut`, with counts, that show roughly where the losses are."""
        spans = self.intervals
        if len(spans) == 0:
            return self.values, self.counts
        # A censored loss is somewhere above its bound: put it not far above.
        right = np.minimum(np.where(spans.right < np.inf, spans.right, 2 * spans.left), cut)
        inside = [spans.left + share * (right - spans.left) for share in (0.25, 0.75)]
        counts = np.concatenate([self.counts, spans.counts / 2, spans.counts / 2])
        return distinct_values(np.concatenate([self.values, *inside]), counts)

    def log_moments(self, cut: float) -> tuple[float, float]:
        """Roughly, the mean and the standard deviation of the log loss."""
        amounts, counts = self.rough_amounts(cut)
        logs, total = np.log(amounts), counts.sum()
        centre = float(np.einsum("i,i", logs, counts) / total)
        logs -= centre
        return centre, max(math.sqrt(np.einsum("i,i,i", logs, logs, counts) / total), 1e-4)

    def narrow_bands(self, at: Floats, half: Floats, cut: float = np.inf) -> tuple[Floats, Floats]:
        """The ends of bands around these losses, inside every window that holds the loss."""
        lowers, tops = self.windows.left, np.unique(np.r_[self.windows.right, cut])
        left = np.maximum(at - half, lowers[np.searchsorted(lowers, at, "right") - 1])
        return left, np.minimum(at + half, tops[np.searchsorted(tops, at)])

    def shares_with(self, places: Floats) -> bool:
        """Whether point masses on these places bear on any row but the exact losses on them."""
        first, stop = np.searchsorted(places, [self.intervals.left, self.intervals.right], "right")
        return len(self.windows) > 1 or bool((first < stop).any())

    def without(self, places: Floats) -> MergedRows:
        """Less the exact losses on these places. The windows stay as they are."""
        if len(places) == 0:  # no copy, which is large at millions of rows
            return self
        kept = ~np.isin(self.values, places)
        return replace(self, values=self.values[kept], counts=self.counts[kept])

    def complete_size(self, model: WithMasses) -> Floats:
        """For each draw, the sample size if no row's own window had hidden any loss."""
        total, step = np.zeros(len(model)), max(_BLOCK // len(model), 1)
        for first in range(0, len(self.windows), step):
            windows = self.windows[first : first + step]
            seen = np.exp(model.log_between(windows.left, windows.right, closed=True))
            total += (1 / np.maximum(seen, 1e-100)) @ windows.counts
        return total

    def loglik(self, model: WithMasses) -> Floats:
        """The log-likelihood of each draw."""
        total = np.zeros(len(model))
        step = max(_BLOCK // len(model), 1)
        for first in range(0, self.values.size, step):
            block = slice(first, first + step)
            total += (model.logpdf(self.values[block]) * self.counts[block]).sum(axis=1)
        for sign, spans in ((1, self.intervals), (-1, self.windows)):
            for first in range(0, len(spans), step):
                block = slice(first, first + step)
                terms = model.log_between(spans.left[block], spans.right[block], closed=sign < 0)
                # A window of no mass holds an impossible row.
                terms = terms if sign > 0 else np.where(terms > -np.inf, -terms, -np.inf)
                total += (terms * spans.counts[block]).sum(axis=1)
        return total


def distinct_pairs(first: Floats | Ints, second: Floats | Ints) -> tuple[Floats, Floats, Ints]:
    """The distinct (first, second) in order, and for each row the index of its pair."""
    order = np.lexsort((second, first))
    first, second = first[order], second[order]
    new = np.ones(order.size, dtype=bool)
    new[1:] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    which = np.empty(order.size, dtype=np.int64)
    which[order] = np.cumsum(new) - 1
    return np.asarray(first[new], np.float64), np.asarray(second[new], np.float64), which


def distinct_values(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, with their total counts. Rounding makes none distinct."""
    if values.size == 0:
        return np.empty(0), np.empty(0)
    # Equal counts need no sorting index, which matters at millions of rows.
    rank = np.argsort(values) if counts.min() < counts.max() else None
    ordered = np.sort(values) if rank is None else values[rank]
    distinct, runs, sizes = merge_same(ordered)
    del ordered
    totals = np.ones(distinct.size)
    totals[runs] = sizes
    if rank is None:
        totals *= counts[0]
        return distinct, totals
    return distinct, np.add.reduceat(counts[rank], (np.cumsum(totals) - totals).astype(np.int64))


def informative(left: Floats, right: Floats, lower: Floats, upper: Floats, counts: Floats) -> Flags:
    """The rows that count, and whose interval is less than their whole window."""
    return (counts > 0) & ((left > lower) | (right < upper))


def merge(left: Floats, right: Floats, lower: Floats, upper: Floats, counts: Floats) -> MergedRows:
    """Sort and merge the rows of `Observations`."""
    used = informative(left, right, lower, upper, counts)
    if not used.any():
        none = Spans(np.empty(0), np.empty(0), np.empty(0))
        return MergedRows(np.empty(0), np.empty(0), none, none, lower.min(), upper.max())
    if not used.all():
        left, right, lower, upper, counts = (c[used] for c in (left, right, lower, upper, counts))
    exact = left == right
    rows = slice(None) if exact.all() else exact
    values, totals = distinct_values(left[rows], counts[rows])
    intervals = Spans.merged(left[~exact], right[~exact], counts[~exact])
    if lower.min() == lower.max() and upper.min() == upper.max():
        windows = Spans(np.array(lower[:1]), np.array(upper[:1]), np.array([counts.sum()]))
    else:
        windows = Spans.merged(lower, upper, counts)
    return MergedRows(values, totals, intervals, windows, float(lower.min()), float(upper.max()))
