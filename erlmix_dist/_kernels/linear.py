"""A survival function that is linear between knots, and level after the last.

`x` has the knots' amounts, in ascending order, and `sf` the survival function at each.
"""

import numpy as np

from erlmix_dist._support.jit import jit
from erlmix_dist._support.types import Flags, Floats


@jit
def cell_integrals(x: Floats, sf: Floats, edges: Floats) -> Floats:
    """Two integrals over each cell, which lies between two of the ascending `edges`.

    Returns
    -------
    ndarray of shape (2, cells)
        The integral of sf, and that of sf * (1 - 2 t), where t runs from 0 to 1 across the cell.
        Both are in the units of x.
    """
    out = np.zeros((2, edges.size - 1))
    knot = 0
    for cell in range(edges.size - 1):
        start = edges[cell]
        end = edges[cell + 1]
        low = start
        while low < end:  # one straight piece, from low to high
            while knot + 1 < x.size and x[knot + 1] <= low:
                knot += 1
            high = end
            slope = 0.0
            if knot + 1 < x.size:
                high = min(end, x[knot + 1])
                slope = (sf[knot + 1] - sf[knot]) / (x[knot + 1] - x[knot])
            width = high - low
            middle = low + width / 2
            area = width * (sf[knot] + slope * (middle - x[knot]))
            moment = area * (start + end - 2 * middle) - slope * width * width * width / 6
            out[0, cell] += area
            out[1, cell] += moment / (end - start)
            low = high
    return out


@jit
def needed_knots(x: Floats, sf: Floats, tolerance: Floats) -> Flags:
    """Thin the knots, so that the line between those kept misses no other by over its tolerance.

    Returns
    -------
    ndarray of bool, shape (knots,)
        Which to keep. The two ends are always kept.
    """
    kept = np.ones(x.size, np.bool_)
    last_kept = 0
    # Lines from the last kept knot with slopes in this range pass near every knot since.
    min_slope = -np.inf
    max_slope = np.inf
    for i in range(1, x.size - 1):
        if x[last_kept] < x[i] < x[i + 1]:
            distance = x[i] - x[last_kept]
            min_slope = max(min_slope, (sf[i] - tolerance[i] - sf[last_kept]) / distance)
            max_slope = min(max_slope, (sf[i] + tolerance[i] - sf[last_kept]) / distance)
            slope_to_next = (sf[i + 1] - sf[last_kept]) / (x[i + 1] - x[last_kept])
            kept[i] = not min_slope <= slope_to_next <= max_slope
        if kept[i]:
            last_kept = i
            min_slope = -np.inf
            max_slope = np.inf
    return kept
