"""Amounts that differ only by floating-point rounding, as 2900.2 + 100.1 and 3000.3 do."""

import numpy as np

from erlmix_dist._support.types import Flags, Floats, Numbers

SAME = 1e-13  # relative: a few hundred roundings, and under a cent in ten billion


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


def starts_of_runs(ordered: Floats) -> Flags:
    """In ascending amounts, which are not the `same` as the one before."""
    starts = np.ones(ordered.size, dtype=bool)
    starts[1:] = ordered[1:] * (1 - SAME) > ordered[:-1]
    return starts


def representatives(ordered: Floats, starts: Flags) -> Floats:
    """One amount for each run of the `same`: the roundest in its range."""
    low, high = ordered[starts], ordered[np.append(starts[1:], True)]
    mixed = np.flatnonzero(low < high)
    low[mixed] = np.clip([float(f"{at:.13g}") for at in low[mixed]], low[mixed], high[mixed])
    return low


def unifier(*columns: Floats) -> Floats:
    """The targets for `onto` that make the `same` amounts in these columns equal."""
    ordered = np.unique(np.concatenate(columns))
    starts = starts_of_runs(ordered)
    mixed = np.diff(np.append(np.flatnonzero(starts), starts.size)) > 1
    return representatives(ordered, starts)[mixed]
