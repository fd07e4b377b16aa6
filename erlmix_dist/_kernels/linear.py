"""Integrals of a survival function that is linear between knots, and level after the last."""

import numpy as np

from erlmix_dist._support.jit import jit
from erlmix_dist._support.types import Floats


@jit
def cell_integrals(x: Floats, sf: Floats, edges: Floats) -> Floats:
    """Between each two ascending edges: the integral of sf, and of sf times (1 - 2 t), where t
    runs from 0 to 1 across the cell. The shape is (2, cells)."""
    out, knot = np.zeros((2, edges.size - 1)), 0
    for cell in range(edges.size - 1):
        start, end = edges[cell], edges[cell + 1]
        low = start
        while low < end:
            while knot + 1 < x.size and x[knot + 1] <= low:
                knot += 1
            high, slope = end, 0.0
            if knot + 1 < x.size:
                high = min(end, x[knot + 1])
                slope = (sf[knot + 1] - sf[knot]) / (x[knot + 1] - x[knot])
            width, middle = high - low, low + (high - low) / 2
            area = width * (sf[knot] + slope * (middle - x[knot]))
            lean = area * (start + end - 2 * middle) - slope * width * width * width / 6
            out[0, cell] += area
            out[1, cell] += lean / (end - start)
            low = high
    return out


@jit
def needed_knots(x: Floats, sf: Floats, room: Floats) -> np.ndarray:
    """Which knots to keep, so that the line between them misses no other by more than its room."""
    kept, anchor = np.ones(x.size, np.bool_), 0
    least, most = -np.inf, np.inf  # the slopes from the anchor that pass every knot so far
    for i in range(1, x.size - 1):
        if x[anchor] < x[i] < x[i + 1]:
            least = max(least, (sf[i] - room[i] - sf[anchor]) / (x[i] - x[anchor]))
            most = min(most, (sf[i] + room[i] - sf[anchor]) / (x[i] - x[anchor]))
            kept[i] = not least <= (sf[i + 1] - sf[anchor]) / (x[i + 1] - x[anchor]) <= most
        if kept[i]:
            anchor, least, most = i, -np.inf, np.inf
    return kept
