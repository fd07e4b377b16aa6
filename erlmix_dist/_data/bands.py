"""Tables of bands as people print them: 0-10, 11-20, 21 and up.

The unit of such a table is the gap from one band's end to the next one's start, which is 1 here.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import distinct_pairs
from erlmix_dist._support.amounts import same
from erlmix_dist._support.types import Flags, Floats

_MOST_BANDS = 1000  # data with more are not taken for a printed table
_ROWS_TO_PREVIEW = 10 * _MOST_BANDS  # only so many are searched for that, which spares a large sort
_GAP_TOLERANCE = 1e-3  # the relative error within which a gap is one unit
_OVER_ONE_UNIT = 1.5  # in units: halfway between one and two, so that rounding cannot tip it
# A gap is a difference of rounded amounts, so it cannot count over about a million units.
_MOST_UNITS = 1e6
_WHOLE_TOLERANCE = 0.01  # in units: how near to a whole number of them an end must be
_ROUNDEST = 99  # the roundness of 0 and of inf, which no other amount passes


class _Table(NamedTuple):
    """Distinct bands in order. The flags are for the gap after each band but the last."""

    starts: Floats
    ends: Floats
    unit: float
    no_gap: Flags
    one_unit: Flags

    def ends_in_units(self) -> Floats:
        """The starts after gaps of one unit and the ends before them, with shape (2, gaps)."""
        countable = self.one_unit & (self.ends[:-1] < _MOST_UNITS * self.unit)
        return np.array([self.starts[1:], self.ends[:-1]])[:, countable] / self.unit


def close_gaps(left: Floats, right: Floats) -> tuple[Floats, Floats, float]:
    """The ends with gaps of one unit closed, and that unit, which is 0 if this is no such table.

    Read literally, the gaps would say that no loss falls in them, and the fit would be a comb.
    """
    banded = left < right
    if not banded.any() or np.unique(left[banded][:_ROWS_TO_PREVIEW]).size > _MOST_BANDS:
        return left, right, 0.0
    starts, ends, band_of_row = distinct_pairs(left[banded], right[banded])
    table = _printed_table(starts, ends)
    if table is None or _any_in_gaps(left[~banded], table):
        return left, right, 0.0
    # The bands meet at the rounder end: 10 in 0-10, 11-20, but 1,000 in 0-999, 1,000-1,999.
    if _starts_are_rounder(table):
        ends = _raised_ends(table)
    else:
        starts = _lowered_starts(table)
    left = left.copy()
    right = right.copy()
    left[banded] = starts[band_of_row]
    right[banded] = ends[band_of_row]
    return left, right, table.unit


def _printed_table(starts: Floats, ends: Floats) -> _Table | None:
    """These bands with their unit, or None if they do not look like a printed table."""
    gaps = starts[1:] - ends[:-1]
    gaps[same(starts[1:], ends[:-1])] = 0.0
    if gaps.size == 0 or gaps.min() < 0 or not _at_least_half(gaps != 0):
        return None
    unit = float(gaps[gaps > 0].min())
    # An empty band may have been left out, but most gaps are the unit, and far less than a band.
    one_unit = np.abs(gaps / unit - 1) < _GAP_TOLERANCE
    bands_are_wider = (ends - starts).min() > _OVER_ONE_UNIT * unit
    if not (_at_least_half(one_unit) and bands_are_wider):
        return None
    table = _Table(starts, ends, unit, no_gap=gaps == 0, one_unit=one_unit)
    in_units = table.ends_in_units()
    if np.abs(in_units - in_units.round()).max(initial=0.0) > _WHOLE_TOLERANCE:
        return None
    return table


def _at_least_half(flags: Flags) -> bool:
    return bool(2 * np.count_nonzero(flags) >= flags.size)


def _any_in_gaps(exact_losses: Floats, table: _Table) -> bool:
    """Whether a loss falls between two bands, which shows that the gaps are real."""
    next_band = np.minimum(np.searchsorted(table.ends, exact_losses), table.ends.size - 1)
    return bool(((exact_losses < table.starts[next_band]) & (next_band > 0)).any())


def _starts_are_rounder(table: _Table) -> bool:
    """Whether the starts share a larger factor than the ends do."""
    starts, ends = table.ends_in_units().round().astype(np.int64)
    if starts.size >= 2:
        return bool(np.gcd.reduce(starts) > np.gcd.reduce(ends))
    # One pair shares no factor to go by, so their digits decide.
    start = table.starts[1:][table.one_unit][0]
    end = table.ends[:-1][table.one_unit][0]
    return _is_rounder(start, end, table.unit)


def _raised_ends(table: _Table) -> Floats:
    """Each end a unit higher, unless it meets the next band already. The last goes by roundness."""
    ends = table.ends.copy()
    adjacent = table.one_unit | table.no_gap
    ends[:-1] = np.where(adjacent, table.starts[1:], table.ends[:-1] + table.unit)
    raised_last = ends[-1] + table.unit
    if _is_rounder(raised_last, ends[-1], table.unit):
        ends[-1] = raised_last
    return ends


def _lowered_starts(table: _Table) -> Floats:
    """Each start a unit lower, unless it meets the band before. The first goes by roundness."""
    starts = table.starts.copy()
    adjacent = table.one_unit | table.no_gap
    starts[1:] = np.where(adjacent, table.ends[:-1], table.starts[1:] - table.unit)
    lowered_first = starts[0] - table.unit if starts[0] > _OVER_ONE_UNIT * table.unit else 0.0
    if _is_rounder(lowered_first, starts[0], table.unit):
        starts[0] = lowered_first
    return starts


def _is_rounder(amount: float, other: float, unit: float) -> bool:
    return _roundness(amount, unit) > _roundness(other, unit)


def _roundness(amount: float, unit: float) -> int:
    """How many times 5 divides the amount in units: 3 for 1,000, and 0 for 999 and 1,001."""
    if not 0 < amount < np.inf:
        return _ROUNDEST
    # Decimal digits shed the error of floating point, of which the unit, a difference, has more.
    ratio = Fraction(f"{amount:.13g}") / Fraction(f"{unit:.4g}")
    units = ratio.numerator if ratio.denominator == 1 else round(amount / unit)
    for power in range(_ROUNDEST):
        if units % 5 ** (power + 1):
            return power
    return _ROUNDEST
