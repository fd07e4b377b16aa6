"""Tables of bands as people print them: 0-10, 11-20, 21 and up."""

from fractions import Fraction

import numpy as np

from erlmix_dist._data.merged import distinct_pairs
from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Floats

_MOST_BANDS = 1000


def close_gaps(left: Floats, right: Floats) -> tuple[Floats, Floats, float]:
    """The ends with gaps of one unit closed, and that unit, which is 0 if this is no such table.

    Read literally, the gaps would say that no loss falls in them, and the fit would be a comb.
    """
    unchanged, banded = (left, right, 0.0), left < right
    if not banded.any() or np.unique(left[banded][: 10 * _MOST_BANDS]).size > _MOST_BANDS:
        return unchanged
    starts, ends, which = distinct_pairs(left[banded], right[banded])
    gaps = starts[1:] - ends[:-1]
    gaps[same(starts[1:], ends[:-1])] = 0.0
    if gaps.size == 0 or gaps.min() < 0 or 2 * np.count_nonzero(gaps) < gaps.size:
        return unchanged
    unit = float(gaps[gaps > 0].min())
    # An empty band may have been left out, but most gaps are the unit, and far less than a band.
    single = np.abs(gaps / unit - 1) < 1e-3
    if 2 * np.count_nonzero(single) < gaps.size or not (ends - starts).min() > 1.5 * unit:
        return unchanged
    # A gap is a difference of rounded amounts, so it cannot count over about a million units.
    counted = single & (ends[:-1] < 1e6 * unit)
    in_units = np.array([starts[1:], ends[:-1]])[:, counted] / unit
    if np.abs(in_units - in_units.round()).max(initial=0.0) > 0.01:
        return unchanged
    exact = left[~banded]
    band = np.minimum(np.searchsorted(ends, exact), ends.size - 1)
    if ((exact < starts[band]) & (band > 0)).any():  # then losses do fall in the gaps
        return unchanged
    # The bands meet at the rounder end: 10 in 0-10, 11-20, but 1,000 in 0-999, 1,000-1,999.
    adjacent, new_starts, new_ends = single | (gaps == 0), starts.copy(), ends.copy()
    lefts, rights = np.gcd.reduce(in_units.round().astype(np.int64), axis=1)
    if counted.sum() < 2:  # one pair shares no factor to go by, so their digits decide
        lefts, rights = (_roundness(x[single][0], unit) for x in (starts[1:], ends[:-1]))
    if lefts > rights:
        new_ends[:-1] = np.where(adjacent, starts[1:], ends[:-1] + unit)
        new_ends[-1] += unit * (_roundness(ends[-1] + unit, unit) > _roundness(ends[-1], unit))
    else:
        new_starts[1:] = np.where(adjacent, ends[:-1], starts[1:] - unit)
        first = starts[0] - unit if starts[0] > 1.5 * unit else 0.0
        new_starts[0] = (
            first if _roundness(first, unit) > _roundness(starts[0], unit) else starts[0]
        )
    left, right = left.copy(), right.copy()
    left[banded], right[banded] = new_starts[which], new_ends[which]
    return left, right, unit


def _roundness(amount: float, unit: float) -> int:
    """How many times 5 divides the amount in units: 3 for 1,000, and 0 for 999 and 1,001."""
    if not 0 < amount < np.inf:
        return 99
    exact = Fraction(f"{amount:.13g}") / Fraction(f"{unit:.4g}")
    whole = exact.numerator if exact.denominator == 1 else round(amount / unit)
    return next((power for power in range(99) if whole % 5 ** (power + 1)), 99)
