"""Amounts that differ only by floating-point rounding, as 2900.2 + 100.1 and 3000.3 do."""

import numpy as np

from erlmix_dist._support.types import Flags, Floats, Ints, Numbers

SAME = 1e-13  # relative: a few hundred roundings, and under a cent in ten billion
_BLOCK = 1 << 16


def same(first: Numbers, second: Numbers) -> Flags:
    """Whether amounts are equal but for rounding."""
    with np.errstate(invalid="ignore"):
        near = np.abs(first - second) <= SAME * np.minimum(np.abs(first), np.abs(second))
    return near | (first == second)


def onto(values: Numbers, targets: Floats) -> Floats:
    """The values, with each that is the `same` as one of the ascending targets replaced by it."""
    values = np.asarray(values, np.float64)
    if targets.size == 0:
        return values
    nearest = targets[
        np.minimum(np.searchsorted(targets, values * (1 - 2 * SAME)), targets.size - 1)
    ]
    return np.where(same(values, nearest), nearest, values)


def merge_same(ordered: Floats) -> tuple[Floats, Ints, Ints]:
    """One amount for each run of the `same` among ascending ones: the roundest in its range.

    Also returns which of the results stand for more than one amount, and for how many. Nothing else
    of full size is built, because there may be ten million amounts.
    """
    starts = np.ones(ordered.size + 1, np.int8)
    for at in range(0, ordered.size, _BLOCK):
        block = ordered[at : at + _BLOCK + 1]
        starts[at + 1 : at + block.size] = block[1:] * (1 - SAME) > block[:-1]
    changes = np.diff(starts)
    first, last = np.flatnonzero(changes < 0), np.flatnonzero(changes > 0)
    extra = last - first
    runs = first - (np.cumsum(extra) - extra)
    distinct = ordered[starts[:-1].view(np.bool_)] if runs.size else ordered
    mixed = ordered[first] < ordered[last]
    low, high = ordered[first[mixed]], ordered[last[mixed]]
    distinct[runs[mixed]] = np.clip([float(f"{at:.13g}") for at in low], low, high)
    return distinct, runs, extra + 1


def unifier(*columns: Floats) -> Floats:
    """The targets for `onto` that make the `same` amounts in these columns equal."""
    distinct, runs, _ = merge_same(np.unique(np.concatenate(columns)))
    return distinct[runs]
