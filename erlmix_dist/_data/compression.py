"""Replacing many rows by a few weighted nodes with almost the same likelihood.

For every mixture within a given `Detail`, each term of the log-likelihood is smooth on the axis
of `Detail.warp`. So a two-point Gauss rule in each narrow bin can stand for
the bin's rows, with an error of the order of rows * width ** 4.

A break is an amount at which the density may jump, so rows on its two sides never share a node.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import MergedRows, Spans, distinct_pairs, running_totals
from erlmix_dist._support.jit import jit, kernel_array
from erlmix_dist._support.types import Flags, Floats, Ints

# Tolerances: what rows * width ** 4 may reach in a bin.
SEARCH = 1.0
FINE = 1e-3

# Widths on the warped axis at a tolerance of 1. They shrink with this power of the tolerance.
_WIDTH_POWER = 0.125
_BIN_WIDTH = 0.8
_CELL_WIDTH = 0.3
_WIDEST_BIN = 0.5  # at any tolerance

# Intervals' widths at a tolerance of 1, in standard deviations of the narrowest component.
_SLIM_WIDTH = 1.2  # below it, intervals are binned by their middles. It shrinks as the above do.
_POINT_WIDTH = 0.02  # below it, an interval counts as an exact value. It shrinks as the next says.
_POINT_WIDTH_POWER = 0.25

_FEW_SPANS = 200  # so few intervals with two free ends are kept as they are
_NODES_PER_CELL = 4
_CELL_BUDGET = 150  # at a tolerance of 1, and in inverse proportion to its square root
# An interval's size class is the log2 of its width in steps, rounded down.
_LEAST_SIZE_CLASS = -10
_SIZE_CLASSES = 100  # more than can occur, so that a class and a step's number pack into one key
_SIZE_MARGIN = 2  # a step that has grown stays this many doublings below its intervals' width
_LEAST_STEPS = 1e-9  # keeps the log of a width finite
_LEAST_SQUARED_WIDTH = 1e-20  # of a node, relative to its middle: it keeps the two ends apart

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
        scale = np.minimum(x / max(self.stage, 1.0), self.theta)
        return np.sqrt(x * scale)


GPD_DETAIL = Detail()


def compress(
    merged: MergedRows, detail: Detail, tolerance: float = SEARCH, breaks: Floats = _NO_BREAKS
) -> tuple[MergedRows, float]:
    """A few rows that serve this much detail, and a constant to add to their log-likelihood.

    `breaks` are the sorted amounts at which the density may jump.
    """
    compressor = _Compressor(detail, tolerance, breaks)
    values, counts = compressor.nodes(merged.values, merged.counts)
    intervals = merged.intervals
    offset = 0.0
    if len(intervals):
        is_point = compressor.are_points(intervals)
        if is_point.any():
            # The mass of so narrow an interval is its width times the density in its middle.
            points = intervals[is_point]
            middles, middle_counts = compressor.nodes_of_middles(points)
            values = np.append(values, middles)
            counts = np.append(counts, middle_counts)
            offset = points.log_widths()
            intervals = intervals[~is_point]
    intervals, interval_offset = compressor.spans(intervals, merged.lower, merged.upper)
    windows, window_offset = compressor.spans(merged.windows, merged.lower, merged.upper)
    compressed = replace(merged, values=values, counts=counts, intervals=intervals, windows=windows)
    return compressed, offset + interval_offset - window_offset


def gauss_nodes(
    x: Floats, counts: Floats, detail: Detail, tolerance: float, breaks: Floats = _NO_BREAKS
) -> tuple[Floats, Floats]:
    """Nodes and weights that stand for sorted values with counts."""
    nodes = np.empty(x.size)
    weights = np.empty(x.size)
    filled = _gauss_nodes(
        kernel_array(x),
        kernel_array(counts),
        float(detail.theta),
        float(detail.stage),
        tolerance,
        kernel_array(breaks),
        nodes,
        weights,
    )
    return nodes[:filled].copy(), weights[:filled].copy()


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
    widest = min(_WIDEST_BIN, _BIN_WIDTH * tolerance**_WIDTH_POWER)
    is_for_gpd = theta == math.inf and stage == 0
    filled = first = next_break = 0
    while first < x.size:
        # How far the bin that starts here may reach.
        start = x[first]
        while next_break < breaks.size and breaks[next_break] < start:
            next_break += 1
        end = breaks[next_break] if next_break < breaks.size else math.inf
        room = (x[-1] - start) * widest / 4 if is_for_gpd else math.inf
        warp_slope = (math.sqrt(start / theta) + math.sqrt(stage) + 1) / (2 * start)

        # Take in rows while the tolerance allows, and sum the powers of their warped distances.
        total = counts[first]
        sum_of_distances = sum_of_squares = sum_of_cubes = 0.0
        stop = first + 1
        while stop < x.size and x[stop] <= end and x[stop] - start < room:
            distance = (x[stop] - start) * warp_slope
            count = counts[stop]
            if not (distance < widest and (total + count) * distance**4 < tolerance):
                break
            total += count
            sum_of_distances += count * distance
            sum_of_squares += count * distance * distance
            sum_of_cubes += count * distance**3
            stop += 1

        mean = sum_of_distances / total
        variance = sum_of_squares / total - mean * mean
        if stop - first <= 2 or not variance > 0:
            for row in range(first, stop):
                nodes[filled] = x[row]
                weights[filled] = counts[row]
                filled += 1
        else:
            # Two nodes with the bin's count, mean, variance and third moment.
            third_moment = sum_of_cubes / total - 3 * mean * variance - mean**3
            shift = third_moment / (2 * variance)  # of their midpoint, from the mean
            half_gap = math.sqrt(shift * shift + variance)
            for side in (-1.0, 1.0):
                node = start + (mean + shift + side * half_gap) / warp_slope
                nodes[filled] = min(max(node, start), x[stop - 1])
                weights[filled] = total * (half_gap - side * shift) / (2 * half_gap)
                filled += 1
        first = stop
    return filled


@dataclass(frozen=True, eq=False)
class _Compressor:
    """Finds nodes for each kind of row, to one accuracy."""

    detail: Detail
    tolerance: float
    breaks: Floats

    def nodes(self, ascending: Floats, counts: Floats) -> tuple[Floats, Floats]:
        return gauss_nodes(ascending, counts, self.detail, self.tolerance, self.breaks)

    def are_points(self, spans: Spans) -> Flags:
        """Which intervals are so narrow that they can stand as exact values."""
        deviation = self.detail.deviation(spans.left)
        widest = _POINT_WIDTH * self.tolerance**_POINT_WIDTH_POWER * deviation
        return (spans.right - spans.left < widest) & self._cross_no_break(spans)

    def nodes_of_middles(self, spans: Spans) -> tuple[Floats, Floats]:
        middles = spans.left + (spans.right - spans.left) / 2
        order = np.argsort(middles)
        return self.nodes(middles[order], spans.counts[order])

    def spans(self, spans: Spans, lower: float, upper: float) -> tuple[Spans, float]:
        """Nodes for intervals or windows within [lower, upper], and the constant that they omit.

        One that runs to `lower` or to `upper` has one free end, which is compressed as a value is.
        """
        if len(spans) <= _NODES_PER_CELL:
            return spans, 0.0
        reaches_upper = spans.right == upper
        reaches_lower = (spans.left == lower) & ~reaches_upper

        left, counts = self.nodes(spans.left[reaches_upper], spans.counts[reaches_upper])
        to_upper = Spans(left, np.full(left.size, upper), counts)
        right, counts = self.nodes(spans.right[reaches_lower], spans.counts[reaches_lower])
        from_lower = Spans(np.full(right.size, lower), right, counts)
        slim_nodes, wide = self._slim_nodes(spans[~reaches_upper & ~reaches_lower])

        nodes = Spans.joined(to_upper, from_lower, slim_nodes, self._wide_nodes(wide))
        # A log mass is the log width, which no parameter affects, plus something smooth.
        return nodes, spans.log_widths() - nodes.log_widths()

    def _cross_no_break(self, spans: Spans) -> Flags:
        return np.searchsorted(self.breaks, spans.left) == np.searchsorted(self.breaks, spans.right)

    def _slim_nodes(self, spans: Spans) -> tuple[Spans, Spans]:
        """Nodes for the intervals that are no wider than a component, and the other intervals.

        The log mass of such an interval is its log width, plus a smooth function of its middle,
        plus one in proportion to its squared width. So each node takes the mean of those squares.
        """
        middle = (spans.left + spans.right) / 2
        width = spans.right - spans.left
        in_deviations = width / self.detail.deviation(spans.left)
        slim = in_deviations < _SLIM_WIDTH * self.tolerance**_WIDTH_POWER
        slim &= self._cross_no_break(spans)
        if np.count_nonzero(slim) <= _FEW_SPANS:
            return spans[:0], spans
        rows = np.flatnonzero(slim)[np.argsort(middle[slim], kind="stable")]
        counts = spans.counts[rows]
        nodes, weights = self.nodes(middle[rows], counts)

        # In order, each node takes as many of the losses as its weight, and their squared widths.
        squares = counts * (width / middle)[rows] ** 2
        squares_so_far = np.interp(
            running_totals(weights), running_totals(counts), running_totals(squares)
        )
        mean_square = np.maximum(np.diff(squares_so_far) / weights, _LEAST_SQUARED_WIDTH)
        half_width = nodes * np.sqrt(mean_square) / 2
        half_width = np.minimum(half_width, self._room_around(nodes, spans))
        return Spans(nodes - half_width, nodes + half_width, weights), spans[~slim]

    def _room_around(self, nodes: Floats, spans: Spans) -> Floats:
        """How far each node may extend before it meets a break, or leaves the intervals' range."""
        lowest = spans.left.min()
        highest = spans.right.max()
        walls = np.concatenate([[lowest], self.breaks, [highest]])
        breaks_below = np.searchsorted(self.breaks, nodes)
        wall_below = np.maximum(walls[breaks_below], lowest)
        wall_above = np.minimum(walls[breaks_below + 1], highest)
        return np.minimum(nodes - wall_below, wall_above - nodes)

    def _wide_nodes(self, spans: Spans) -> Spans:
        """Intervals with two free ends: four in each cell, with the cell's mean and covariance."""
        if len(spans) <= _FEW_SPANS:
            return spans
        coordinates = np.log([spans.left, spans.right - spans.left])
        cell_of_span = self._cells(spans)
        crowded = np.bincount(cell_of_span)[cell_of_span] > _NODES_PER_CELL
        if not crowded.any():
            return spans
        _, cell_of_point = np.unique(cell_of_span[crowded], return_inverse=True)
        points, counts = _sigma_points(
            coordinates[:, crowded], spans.counts[crowded], cell_of_point
        )
        left, width = np.exp(points)
        left = np.clip(left, spans.left.min(), spans.left.max())
        right = np.minimum(left + width, spans.right.max())
        return Spans.joined(spans[~crowded], Spans(left, right, counts))

    def _cells(self, spans: Spans) -> Ints:
        """A number for each interval, shared by those with both ends within a step of each other.

        If that leaves too many cells the step grows, but only for intervals far wider than it. A
        cell wider than its intervals would clump them, and a fit could put a spike on each clump.
        """
        ends = np.array([spans.left, spans.right])
        warped = self.detail.warp(ends)
        left_stretch, right_stretch = np.searchsorted(self.breaks, ends)  # between which breaks
        stretches = self.breaks.size + 1
        finest_step = _CELL_WIDTH * self.tolerance**_WIDTH_POWER
        budget = _CELL_BUDGET / math.sqrt(self.tolerance)
        width_in_steps = (warped[1] - warped[0]) / finest_step + _LEAST_STEPS
        size_class = np.floor(np.maximum(np.log2(width_in_steps), _LEAST_SIZE_CLASS))

        useful_doublings = max(int(size_class.max()) - _SIZE_MARGIN, 0)
        for most_doublings in range(useful_doublings + 1):
            doublings = np.maximum(np.minimum(size_class - _SIZE_MARGIN, most_doublings), 0)
            left_step, right_step = np.floor(warped / (finest_step * 2.0**doublings))
            # Very narrow intervals differ in the log width far more than in their ends.
            kind = np.where(size_class < 0, size_class, doublings) - _LEAST_SIZE_CLASS
            # Intervals share a cell if they agree in all five numbers, packed here into two.
            left_key = left_step * stretches + left_stretch
            right_key = right_step * _SIZE_CLASSES * stretches + (kind * stretches + right_stretch)
            _, _, cell_of_span = distinct_pairs(left_key, right_key)
            if cell_of_span.max() < budget:
                break
        return cell_of_span


def _sigma_points(points: Floats, counts: Floats, cell_of_point: Ints) -> tuple[Floats, Floats]:
    """Four points for each cell that have its mean and covariance, and their equal counts.

    They lie on both sides of the mean, along the two principal axes. `points` has shape (2, n), and
    the points that are returned have shape (2, 4 * cells).
    """

    def cell_sums(weights: Floats) -> Floats:
        return np.asarray(np.bincount(cell_of_point, weights), np.float64)

    totals = cell_sums(counts)
    mean = np.array([cell_sums(counts * coordinate) for coordinate in points]) / totals
    centred = points - mean[:, cell_of_point]
    covariance = [
        [cell_sums(counts * one * other) / totals for one in centred] for other in centred
    ]
    variances, axes = np.linalg.eigh(np.transpose(covariance))
    arm_lengths = np.sqrt(2 * np.maximum(variances, 0))
    arms = np.transpose(axes * arm_lengths[:, None, :], (1, 2, 0))  # coordinate, axis, cell
    sigma_points = mean[:, None, :] + np.concatenate([arms, -arms], axis=1)
    return sigma_points.reshape(2, -1), np.tile(totals / _NODES_PER_CELL, _NODES_PER_CELL)
