"""What the compiled kernels take.

A *point* is an exact loss. A *span* is a range of amounts: an interval that holds a censored or
banded loss, or a *window*, outside which truncation would have hidden a loss. A log-likelihood is a
sum over points and intervals, minus a sum over windows. So a window is a span with a negative
count, and one loop serves every kind of data. *Rows* are the points and then the spans.

A row's likelihood is a sum with one *term* for each component: its weight, times its density at the
point or its mass in the span.
"""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._support.jit import inner, record_type
from erlmix_dist._support.types import Floats, Ints, Records

POINT = record_type("amount", "log_amount", "count")
# `width` stops at a splice's threshold, and `right` does not. `tail_share` is the tail's mass in
# the span, on a scale where the tail weighs 1. It is 0 for a mixture with no tail.
SPAN = record_type("left", "width", "count", "right", "tail_share")


class Nodes(NamedTuple):
    """Compressed data: a few weighted rows with almost the same likelihood as all of them."""

    points: Records
    spans: Records
    lower: float  # where the widest window starts
    width: float  # of the widest window, up to a splice's threshold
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
    """What `log_likelihood` leaves behind. A responsibility is a term's share of its row's sum."""

    share: (
        Floats  # (rows, order). In row i, only first[i]:stop[i] may be read: the rest count as 0.
    )
    first: Ints  # (rows,)
    stop: Ints  # (rows,)
    loglik: Floats  # (rows,), of one loss in each row
    log_window_mass: Floats  # (order,), of each component in the widest window


@inner(allocates=True)
def new_responsibilities(nodes: Nodes, order: int) -> Responsibilities:
    """Return empty arrays for `log_likelihood` to fill, for up to `order` components."""
    rows = nodes.points.size + nodes.spans.size
    return Responsibilities(
        share=np.empty((rows, order)),
        first=np.empty(rows, np.int64),
        stop=np.empty(rows, np.int64),
        loglik=np.empty(rows),
        log_window_mass=np.empty(order),
    )


@inner(allocates=True)
def row_counts(nodes: Nodes) -> Floats:
    """Return the number of losses in each row, shape (rows,). A window's is negative."""
    points = nodes.points
    spans = nodes.spans
    counts = np.empty(points.size + spans.size)
    for i in range(points.size):
        counts[i] = points[i].count
    for i in range(spans.size):
        counts[points.size + i] = spans[i].count
    return counts


@inner()
def has_tail(nodes: Nodes) -> bool:
    """Whether the components are the body of a splice."""
    found = False
    for span in nodes.spans:
        found |= span.tail_share > 0
    return found
