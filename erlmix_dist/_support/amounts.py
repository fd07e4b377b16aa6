"""Amounts that differ only by floating-point rounding, as 2900.2 + 100.1 and 3000.3 do."""

import numpy as np
from numpy.typing import NDArray

from erlmix_dist._support.types import Flags, Floats, Ints, Numbers

SAME = 1e-13  # relative: a few hundred roundings, and under a cent in ten billion
_SAME_DIGITS = 13  # the significant digits that `SAME` leaves
_BLOCK = 1 << 16  # amounts at a time, to keep temporary arrays small


def same(first: Numbers, second: Numbers) -> Flags:
    """Whether amounts are equal but for rounding.

    Returns
    -------
    ndarray of bool
        In the shape that the two broadcast to.
    """
    with np.errstate(invalid="ignore"):
        near = np.abs(first - second) <= SAME * np.minimum(np.abs(first), np.abs(second))
    return near | (first == second)


def onto(values: Numbers, targets: Floats) -> Floats:
    """Replace each value that is the `same` as one of the ascending targets by that target.

    Returns
    -------
    ndarray
        The values in their shape, with the others unchanged.
    """
    values = np.asarray(values, np.float64)
    if targets.size == 0:
        return values
    # Search from just below each value, to find a target on either side of it.
    positions = np.searchsorted(targets, values * (1 - 2 * SAME))
    nearest = targets[np.minimum(positions, targets.size - 1)]
    return np.where(same(values, nearest), nearest, values)


def merge_same(ordered: Floats) -> tuple[Floats, Ints, Ints]:
    """Merge each run of the `same` amounts among ascending ones.

    No other float array of full size is built, because there may be ten million amounts.

    Returns
    -------
    distinct : ndarray
        One amount for each run, ascending: the roundest in its range.
    positions : ndarray of int, shape (merged,)
        Which of those stand for more than one amount.
    sizes : ndarray of int, shape (merged,)
        How many amounts each of these stands for.
    """
    starts_run = _run_starts(ordered)
    # The first and the last position of each run of two or more.
    changes = np.diff(starts_run)
    first = np.flatnonzero(changes < 0)
    last = np.flatnonzero(changes > 0)
    dropped = last - first
    dropped_before = np.cumsum(dropped) - dropped
    positions = first - dropped_before

    distinct = ordered
    if positions.size:
        distinct = ordered[starts_run[:-1].view(np.bool_)]
    unequal = ordered[first] < ordered[last]
    low = ordered[first[unequal]]
    high = ordered[last[unequal]]
    rounded = [float(f"{amount:.{_SAME_DIGITS}g}") for amount in low]
    distinct[positions[unequal]] = np.clip(rounded, low, high)
    return distinct, positions, dropped + 1


def _run_starts(ordered: Floats) -> NDArray[np.int8]:
    """1 for each amount that is not the same as the one before, else 0, and then a closing 1."""
    starts_run = np.ones(ordered.size + 1, np.int8)
    for first in range(0, ordered.size, _BLOCK):
        block = ordered[first : first + _BLOCK + 1]
        starts_run[first + 1 : first + block.size] = block[1:] * (1 - SAME) > block[:-1]
    return starts_run


def unifier(*columns: Floats) -> Floats:
    """The targets for `onto` that make the `same` amounts in these columns equal.

    Returns
    -------
    ndarray
        Ascending amounts: one for each group that differs only by rounding.
    """
    distinct, merged, _ = merge_same(np.unique(np.concatenate(columns)))
    return distinct[merged]
