"""Checking what a user passes as losses, and building the five columns of `Observations` from it.

A row's window is [lower, upper]: a loss outside it would not be in the data at all.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import CensoredData

from erlmix_dist._data.bands import close_gaps
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME, onto, same, unifier
from erlmix_dist._support.by_year import calendar_years
from erlmix_dist._support.checks import refuse_rows
from erlmix_dist._support.types import Flags, Floats, Ints, Numbers


class Columns(NamedTuple):
    """Each has shape (rows,). A loss lies in (left, right], or equals `left` if the two agree."""

    left: Floats
    right: Floats
    lower: Floats
    upper: Floats
    counts: Floats


class FromValues(NamedTuple):
    """The columns of losses that were given as amounts."""

    columns: Columns
    rounded: Flags | None  # which rows are intervals because of `resolution`, if it was given


class FromIntervals(NamedTuple):
    """The columns of losses that were given as intervals."""

    columns: Columns
    gap: float  # the width of the gaps that were closed between printed bands, or 0
    with_gaps_open: Columns


def columns_from_values(
    values: Numbers,
    *,
    censored: Numbers,
    lower: Numbers,
    upper: Numbers,
    counts: Numbers,
    resolution: Numbers,
) -> FromValues:
    """Check the arguments of `Observations`. A rounded or censored value becomes an interval."""
    checks.same_index(
        values=values,
        censored=censored,
        lower=lower,
        upper=upper,
        counts=counts,
        resolution=resolution,
    )
    values = _first_column("values", values)
    _refuse_impossible_amounts("The value", values)
    lower, upper = _windows(lower, upper, values.size)
    _snap_to_bounds(values, lower, upper)
    _refuse_outside(values, values, lower, upper)

    left = right = values
    rounded = None
    if resolution is not None:
        step = _rounding_steps(resolution, values.size)
        left = np.maximum(values - step / 2, lower)
        right = np.minimum(values + step / 2, upper)
        rounded = step > 0
    if censored is not None:
        is_censored = _censoring_flags(censored, values, upper)
        left = np.where(is_censored, values, left)
        right = np.where(is_censored, upper, right)
        if rounded is not None:
            rounded &= ~is_censored
    counts = _counts(counts, values.size)
    return FromValues(_unified(Columns(left, right, lower, upper, counts)), rounded)


def columns_from_intervals(
    left: Numbers, right: Numbers, *, lower: Numbers, upper: Numbers, counts: Numbers
) -> FromIntervals:
    """Check the arguments of `Observations.from_intervals`, and close a printed table's gaps."""
    checks.same_index(left=left, right=right, lower=lower, upper=upper, counts=counts)
    left, right = _interval_ends(left, right)
    lower, upper = _windows(lower, upper, left.size)
    _snap_to_bounds(left, lower, upper)
    _snap_to_bounds(right, lower, upper)
    ends = _within_windows(left, right, lower, upper)
    counts = _counts(counts, left.size)
    as_given = _unified(Columns(*ends, lower, upper, counts))

    closed_left, closed_right, gap = close_gaps(left, right)
    if not gap:
        return FromIntervals(as_given, gap, with_gaps_open=as_given)
    # Closing a gap must not carry an end out of its window.
    left = np.where(left >= lower, np.maximum(closed_left, lower), left)
    right = np.where(right <= upper, np.minimum(closed_right, upper), right)
    ends = _within_windows(left, right, lower, upper)
    closed = _unified(Columns(*ends, lower, upper, counts))
    return FromIntervals(closed, gap, with_gaps_open=as_given)


def intervals_of(data: CensoredData) -> tuple[Floats, Floats]:
    """The left and right ends of each row.

    SciPy keeps the kinds apart, so the rows come as: exact, left-censored, right-censored, and
    interval-censored.
    """
    exact = data._uncensored  # noqa: SLF001
    at_most = data._left  # noqa: SLF001
    at_least = data._right  # noqa: SLF001
    between = data._interval  # noqa: SLF001
    left = np.concatenate([exact, np.zeros(at_most.size), at_least, between[:, 0]])
    right = np.concatenate([exact, at_most, np.full(at_least.size, np.inf), between[:, 1]])
    return left, right


def years_by_row(years: Numbers, rows: int) -> Ints:
    """Each row's checked calendar year, read-only. One year may stand for all."""
    checked = _per_row("years", calendar_years("years", years), rows)
    return checks.read_only(checked.astype(np.int64))


def compact(column: Floats) -> Floats:
    """A single number in place of a column that repeats it."""
    if _is_broadcast(column) or (column == column[0]).all():
        return np.asarray(column[0])
    return column


def _is_broadcast(column: Floats) -> bool:
    """Whether it is one number in memory, which every row shares."""
    return column.strides == (0,)


def _first_column(name: str, values: Numbers) -> Floats:
    """A copy of the column that sets the number of rows."""
    array = checks.floats(name, values)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}. Pass a single column."
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty: there are no observations.")
    return array


def _per_row(name: str, values: Numbers, rows: int, remedy_for_nan: str = "") -> Floats:
    """One value for every row. A single number takes no memory per row."""
    array = checks.floats(name, values)
    if array.ndim and array.shape != (rows,):
        found = f"length {array.size}" if array.ndim == 1 else f"shape {array.shape}"
        raise ValueError(
            f"{name} has {found}, but there are {rows} rows. "
            "Give one value for each row, or a single number."
        )
    if not array.ndim and np.isnan(array):
        raise ValueError(f"{name} must be a number, not NaN.")
    refuse_rows(np.isnan(array), lambda _: f"{name} is NaN (missing)", remedy_for_nan)
    return np.broadcast_to(array, rows)


def _interval_ends(left: Numbers, right: Numbers) -> tuple[Floats, Floats]:
    """Checked copies. Ends that differ only by rounding become one exact value."""
    left = _first_column("left", left)
    left[left == -np.inf] = 0.0
    _refuse_impossible_amounts("left", left)
    right = _per_row("right", right, left.size, "Use inf for a right-censored row.")
    right = np.where(same(left, right), left, right)
    refuse_rows(left > right, lambda i: f"left ({left[i]:.10g}) is above right ({right[i]:.10g})")
    return left, right


def _windows(lower: Numbers, upper: Numbers, rows: int) -> tuple[Floats, Floats]:
    """Each row's checked bounds, where None means no bound."""
    if lower is None:
        lower = 0
    if upper is None:
        upper = np.inf
    lower = _per_row("lower", lower, rows, "Use 0 for no bound.")
    upper = _per_row("upper", upper, rows, "Use inf for no bound.")
    if _is_broadcast(lower) and _is_broadcast(upper):
        checks.window(lower[0], upper[0])
    else:
        _refuse_impossible_amounts("lower", lower)
        refuse_rows(
            lower >= upper,
            lambda i: f"lower ({lower[i]:.10g}) is not below upper ({upper[i]:.10g})",
        )
    return lower, upper


def _rounding_steps(resolution: Numbers, rows: int) -> Floats:
    step = _per_row("resolution", resolution, rows)
    refuse_rows(
        (step < 0) | np.isinf(step),
        lambda i: f"resolution must be finite and not negative, but is {step[i]:g}",
    )
    return step


def _censoring_flags(censored: Numbers, values: Floats, upper: Floats) -> Flags:
    flags = _per_row("censored", censored, values.size)
    refuse_rows(
        (flags != 0) & (flags != 1),
        lambda i: f"censored must be boolean or 0/1, but is {flags[i]:g}",
    )
    is_censored = flags == 1
    refuse_rows(
        is_censored & (values == upper),
        lambda i: f"The value {upper[i]:.10g} is censored on its truncation bound upper",
        "No loss can exceed upper. A policy limit is censoring alone: leave upper out.",
    )
    return is_censored


def _counts(counts: Numbers, rows: int) -> Floats:
    """How many losses each row stands for, where None means one."""
    if counts is None:
        return _per_row("counts", 1, rows)
    counts = checks.nearly_whole(_per_row("counts", counts, rows))
    refuse_rows(counts < 0, lambda i: f"counts is negative ({counts[i]:g})")
    refuse_rows(
        np.isinf(counts) | (counts != np.floor(counts)),
        lambda i: f"counts must be whole numbers, but is {counts[i]:g}",
    )
    if not counts.any():
        raise ValueError("counts are all 0, so the data are empty.")
    return counts


def _snap_to_bounds(amounts: Floats, lower: Floats, upper: Floats) -> None:
    """In place, an amount that is a bound of its window but for rounding becomes that bound."""
    near_lower = amounts < compact(lower) * (1 + SAME)
    near_upper = amounts > compact(upper) * (1 - SAME)
    for bound, near in ((lower, near_lower), (upper, near_upper)):
        rows = np.flatnonzero(near)
        rows = rows[same(amounts[rows], bound[rows])]
        amounts[rows] = bound[rows]


def _within_windows(
    left: Floats, right: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Checked intervals, whose open ends stop at the window."""
    stopped_left = np.where((left == 0) & (right > lower), lower, left)
    stopped_right = np.where((right == np.inf) & (left < upper), upper, right)
    _refuse_outside(stopped_left, stopped_right, lower, upper)
    return stopped_left, stopped_right


def _unified(columns: Columns) -> Columns:
    """With amounts that differ only by rounding made equal, so that different rows' ends meet."""
    left, right, lower, upper, counts = columns
    bounds = [compact(lower), compact(upper)]
    shared_bounds = [bound for bound in bounds if bound.ndim == 0]
    if right is left and len(shared_bounds) == 2:
        return columns  # for exact losses in one window, merging the rows sees to it
    targets = unifier(left, right, *map(np.ravel, bounds))
    targets = onto(targets, np.array(shared_bounds))  # a bound that all rows share does not move
    if targets.size == 0:
        return columns
    lower, upper = (np.broadcast_to(onto(bound, targets), left.size) for bound in bounds)
    return Columns(onto(left, targets), onto(right, targets), lower, upper, counts)


def _refuse_impossible_amounts(name: str, values: Floats) -> None:
    refuse_rows(np.isnan(values), lambda _: f"{name} is NaN (missing)", "Fill in or remove it.")
    refuse_rows(np.isinf(values), lambda i: f"{name} is infinite ({values[i]})")
    refuse_rows(
        values < 0,
        lambda i: f"{name} is negative ({values[i]:.10g})",
        "Losses must be positive: model recoveries separately.",
    )


def _refuse_outside(left: Floats, right: Floats, lower: Floats, upper: Floats) -> None:
    def describe(i: int) -> str:
        if left[i] == right[i]:
            loss = f"value {left[i]:.10g}"
        else:
            loss = f"interval ({left[i]:.10g}, {right[i]:.10g}]"
        side = "below lower" if left[i] < lower[i] else "above upper"
        return f"The {loss} is outside its window [{lower[i]:.10g}, {upper[i]:.10g}], {side},"

    refuse_rows(
        (left < lower) | (right > upper),
        describe,
        "Correct the bound, or add the deductible back if the amounts are net of it, as the "
        "reader's --net does.",
    )
