"""What the compiled kernels take.

A log-likelihood is a sum over exact values and intervals, minus a sum over windows. So a window is
a span with a negative count, and one loop serves every kind of data. "Rows" are the points and then
the spans.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._support.jit import inner, record_type
from erlmix_dist._support.types import Floats, Ints, Records

POINT = record_type("amount", "log_amount", "count")
# `width` stops at a splice's threshold, and `right` does not. `tail_share` is the tail's mass in
# the span, on a scale where the whole tail weighs 1. It is 0 for a plain mixture.
SPAN = record_type("left", "width", "count", "right", "tail_share")


class Nodes(NamedTuple):
    """Compressed data."""

    points: Records
    spans: Records
    lower: float  # the widest window starts here
    width: float
    offset: float  # the constant that their log-likelihood lacks


class Components(NamedTuple):
    """Gammas with real stages, each truncated to the widest window.

    The weights are truncated weights: untruncated ones are barely identified, so never appear.
    """

    log_weights: Floats
    stages: Floats
    scales: Floats


class Limits(NamedTuple):
    """Where the stages and the scales may go."""

    separate: bool  # whether each component has a scale of its own
    least_scale: float
    largest_scale: float
    reach: float  # the largest amount observed
    narrowest: float  # the least width that ties allow a component at the top of the window
    # For separate scales:
    largest_stage: float = math.inf
    free_stage: float = 1.0  # a larger stage is penalised
    bottom: float = 0.0  # at this amount no component's density may fall...
    shortest_fall: float = 0.0  # ...by a factor of e in less than this distance


class Responsibilities(NamedTuple):
    """What `log_likelihood` leaves behind."""

    share: Floats  # each component's responsibility for each row
    first: Ints  # the components with any share of a row are first:stop
    stop: Ints
    loglik: Floats  # of one loss in each row
    window: Floats  # each component's log mass in the widest window


@inner(allocates=True)
def new_responsibilities(nodes: Nodes, order: int) -> Responsibilities:
    """Workspace for `log_likelihood`."""
    rows = nodes.points.size + nodes.spans.size
    first, stop = np.empty(rows, np.int64), np.empty(rows, np.int64)
    return Responsibilities(np.empty((rows, order)), first, stop, np.empty(rows), np.empty(order))


@inner(allocates=True)
def row_counts(nodes: Nodes) -> Floats:
    """The count of each row."""
    points, spans = nodes.points, nodes.spans
    counts = np.empty(points.size + spans.size)
    for i in range(counts.size):
        counts[i] = points[i].count if i < points.size else spans[i - points.size].count
    return counts


@inner()
def has_tail(nodes: Nodes) -> bool:
    """Whether the components are the body of a splice."""
    found = False
    for span in nodes.spans:
        found |= span.tail_share > 0
    return found
