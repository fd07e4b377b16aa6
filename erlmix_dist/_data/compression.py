"""Replacing many rows by a few weighted nodes with almost the same likelihood.

For every mixture within a given `Detail`, each term of the log-likelihood is smooth on the axis
of `Detail.warp`. So a two-point Gauss rule in each narrow bin can stand for
the bin's rows, with an error of the order of rows * width ** 4.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import MergedRows, Spans, distinct_pairs
from erlmix_dist._support.jit import jit, kernel_array
from erlmix_dist._support.types import Floats, Ints

SEARCH, FINE = 1.0, 1e-3  # what rows * width ** 4 may reach in a bin
_FEW_SPANS = 200  # so few are kept as they are
_NO_BREAKS = np.empty(0)


class Detail(NamedTuple):
    """The narrowest components that nodes must serve: by their common scale, or by their stage."""

    theta: float = math.inf
    stage: float = 0.0

    def warp(self, x: Floats) -> Floats:
        """An axis on which the narrowest component is about equally wide everywhere."""
        return np.sqrt(x / self.theta) + (1 + math.sqrt(self.stage)) * np.log(x) / 2

    def deviation(self, x: Floats) -> Floats:
        """The standard deviation of the narrowest component at each amount."""
        return np.sqrt(x * np.minimum(x / max(self.stage, 1.0), self.theta))


GPD_DETAIL = Detail()


@jit
def _gauss_nodes(
    x: Floats,
    counts: Floats,
    theta: float,
    stage: float,
    tolerance: float,
    breaks: Floats,
    nodes: Floats,
    weights: Floats,
) -> int:
    """Fill in nodes and weights for sorted x, and count them. No bin has a break inside it.

    The bins for `GPD_DETAIL` also shrink towards the largest value, near which
    a tail with negative xi ends.
    """
    widest = min(0.5, 0.8 * tolerance**0.125)
    size = first = wall = 0
    while first < x.size:
        start = x[first]
        while wall < breaks.size and breaks[wall] < start:
            wall += 1
        end = breaks[wall] if wall < breaks.size else math.inf
        stretch = (math.sqrt(start / theta) + math.sqrt(stage) + 1) / (2 * start)
        room = (x[-1] - start) * widest / 4 if theta == math.inf and stage == 0 else math.inf
        m0, m1, m2, m3 = counts[first], 0.0, 0.0, 0.0
        stop = first + 1
        while stop < x.size and x[stop] <= end and x[stop] - start < room:
            u, count = (x[stop] - start) * stretch, counts[stop]
            if not (u < widest and (m0 + count) * u**4 < tolerance):
                break
            m0, m1, m2, m3 = m0 + count, m1 + count * u, m2 + count * u * u, m3 + count * u**3
            stop += 1
        mean = m1 / m0
        variance = m2 / m0 - mean * mean
        if stop - first <= 2 or not variance > 0:
            for i in range(first, stop):
                nodes[size], weights[size] = x[i], counts[i]
                size += 1
        else:
            lean = (m3 / m0 - 3 * mean * variance - mean**3) / (2 * variance)
            half = math.sqrt(lean * lean + variance)
            for side in (-1.0, 1.0):
                node = start + (mean + lean + side * half) / stretch
                nodes[size] = min(max(node, start), x[stop - 1])
                weights[size] = m0 * (half - side * lean) / (2 * half)
                size += 1
        first = stop
    return size


def gauss_nodes(
    x: Floats, counts: Floats, detail: Detail, tolerance: float, breaks: Floats = _NO_BREAKS
) -> tuple[Floats, Floats]:
    """Nodes and weights that stand for sorted values with counts."""
    nodes, weights = np.empty(x.size), np.empty(x.size)
    form = (float(detail.theta), float(detail.stage), tolerance, kernel_array(breaks))
    size = _gauss_nodes(kernel_array(x), kernel_array(counts), *form, nodes, weights)
    return nodes[:size].copy(), weights[:size].copy()


def _cells(spans: Spans, detail: Detail, tolerance: float, breaks: Floats) -> Ints:
    """Which intervals are alike, in having both ends within a step of each other.

    If that leaves too many cells the step grows, but only for intervals that are far wider than it.
    A cell wider than its intervals would clump them, and a fit could put a spike on each clump.
    """
    ends = np.array([spans.left, spans.right])
    warped, (below, above) = detail.warp(ends), np.searchsorted(breaks, ends)
    finest, budget = 0.3 * tolerance**0.125, 150 / math.sqrt(tolerance)
    # Very narrow intervals differ in the log width far more than in their ends.
    size = np.floor(np.maximum(np.log2((warped[1] - warped[0]) / finest + 1e-9), -10))
    for doublings in range(max(int(size.max()) - 1, 1)):
        grade = np.minimum(size - 2, doublings)
        first, second = np.floor(warped / (finest * 2.0 ** np.maximum(grade, 0)))
        kind = (np.where(size < 0, size, np.maximum(grade, 0)) + 10) * (breaks.size + 1) + above
        cell = distinct_pairs(
            first * (breaks.size + 1) + below, second * 100 * (breaks.size + 1) + kind
        )[2]
        if cell.max() < budget:
            break
    return cell


def _sigma_points(spans: Spans, detail: Detail, tolerance: float, breaks: Floats) -> Spans:
    """Intervals with two free ends: four in each cell, with the cell's mean and covariance."""
    if len(spans) <= _FEW_SPANS:
        return spans
    coordinates = np.log([spans.left, spans.right - spans.left])
    cell = _cells(spans, detail, tolerance, breaks)
    crowded = np.bincount(cell)[cell] > 4
    if not crowded.any():
        return spans
    cell = np.unique(cell[crowded], return_inverse=True)[1]
    counts, points = spans.counts[crowded], coordinates[:, crowded]
    total = np.bincount(cell, counts)
    mean = np.array([np.bincount(cell, counts * row) for row in points]) / total
    apart = points - mean[:, cell]
    moments = [[np.bincount(cell, counts * a * b) / total for a in apart] for b in apart]
    variances, axes = np.linalg.eigh(np.transpose(moments))
    arms = np.transpose(axes * np.sqrt(2 * np.maximum(variances, 0))[:, None, :], (1, 2, 0))
    left, width = np.exp(mean[:, None, :] + np.concatenate([arms, -arms], axis=1)).reshape(2, -1)
    left = np.clip(left, spans.left.min(), spans.left.max())
    right = np.minimum(left + width, spans.right.max())
    return _joined([spans[~crowded], Spans(left, right, np.tile(total / 4, 4))])


def _slim_nodes(
    spans: Spans, detail: Detail, tolerance: float, breaks: Floats
) -> tuple[Spans, Spans]:
    """Nodes for the intervals that are no wider than a component, and the other intervals.

    The log mass of such an interval is its log width, plus a smooth function of its middle, plus
    one that is in proportion to its squared width. So each node takes the mean of those squares.
    """
    middle, width = (spans.left + spans.right) / 2, spans.right - spans.left
    relative = width / detail.deviation(spans.left)
    sides = np.searchsorted(breaks, [spans.left, spans.right])
    slim = (relative < 1.2 * tolerance**0.125) & (sides[0] == sides[1])
    if np.count_nonzero(slim) <= _FEW_SPANS:
        return spans[:0], spans
    rows = np.flatnonzero(slim)[np.argsort(middle[slim], kind="stable")]
    counts = spans.counts[rows]
    nodes, weights = gauss_nodes(middle[rows], counts, detail, tolerance, breaks)
    running = [
        np.r_[0.0, np.cumsum(c)] for c in (weights, counts, counts * (width / middle)[rows] ** 2)
    ]
    half = nodes * np.sqrt(np.maximum(np.diff(np.interp(*running)) / weights, 1e-20)) / 2
    # A node stays between the same breaks as its intervals, and within their range.
    walls = np.r_[spans.left.min(), breaks, spans.right.max()]
    side = np.searchsorted(breaks, nodes)
    room = np.minimum(
        nodes - np.maximum(walls[side], walls[0]), np.minimum(walls[side + 1], walls[-1]) - nodes
    )
    half = np.minimum(half, room)
    return Spans(nodes - half, nodes + half, weights), spans[~slim]


def _joined(parts: list[Spans]) -> Spans:
    columns = ("left", "right", "counts")
    return Spans(*(np.concatenate([getattr(part, name) for part in parts]) for name in columns))


def _log_widths(spans: Spans) -> float:
    finite = spans[spans.right < np.inf]
    return float(finite.counts @ np.log(finite.right - finite.left))


def _compress_spans(
    spans: Spans, merged: MergedRows, detail: Detail, tolerance: float, breaks: Floats
) -> tuple[Spans, float]:
    if len(spans) <= 4:
        return spans, 0.0
    open_above = spans.right == merged.upper
    open_below = (spans.left == merged.lower) & ~open_above
    above, below = spans[open_above], spans[open_below]
    left, above_counts = gauss_nodes(above.left, above.counts, detail, tolerance, breaks)
    right, below_counts = gauss_nodes(below.right, below.counts, detail, tolerance, breaks)
    slim, wide = _slim_nodes(spans[~open_above & ~open_below], detail, tolerance, breaks)
    nodes = _joined(
        [
            Spans(left, np.full(left.size, merged.upper), above_counts),
            Spans(np.full(right.size, merged.lower), right, below_counts),
            slim,
            _sigma_points(wide, detail, tolerance, breaks),
        ]
    )
    # A log mass is the log width, which no parameter affects, plus something smooth.
    return nodes, _log_widths(spans) - _log_widths(nodes)


def compress(
    merged: MergedRows, detail: Detail, tolerance: float = SEARCH, breaks: Floats = _NO_BREAKS
) -> tuple[MergedRows, float]:
    """A few rows that serve this much detail, and a constant to add to its loglik.

    `breaks` are the sorted amounts at which the density may jump.
    """
    values, counts = gauss_nodes(merged.values, merged.counts, detail, tolerance, breaks)
    intervals, offset = merged.intervals, 0.0
    if len(intervals):
        width = intervals.right - intervals.left
        scale = detail.deviation(intervals.left)
        narrow = width < 0.02 * tolerance**0.25 * scale
        narrow &= np.searchsorted(breaks, intervals.left) == np.searchsorted(
            breaks, intervals.right
        )
        if narrow.any():
            # The mass of so narrow an interval is its width times the density in its middle.
            middle = (intervals.left + width / 2)[narrow]
            order = np.argsort(middle)
            more = gauss_nodes(
                middle[order], intervals.counts[narrow][order], detail, tolerance, breaks
            )
            values, counts = np.append(values, more[0]), np.append(counts, more[1])
            intervals, offset = intervals[~narrow], _log_widths(intervals[narrow])
    intervals, gained = _compress_spans(intervals, merged, detail, tolerance, breaks)
    windows, lost = _compress_spans(merged.windows, merged, detail, tolerance, breaks)
    small = replace(merged, values=values, counts=counts, intervals=intervals, windows=windows)
    return small, offset + gained - lost
