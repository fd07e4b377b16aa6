"""Losses as they were recorded: exact, censored, rounded, banded and truncated."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import CensoredData

from erlmix_dist._data.bands import close_gaps
from erlmix_dist._data.empirical import Empirical, estimate
from erlmix_dist._data.merged import MergedRows, distinct_pairs, informative, merge
from erlmix_dist._data.reading import Reading
from erlmix_dist._distributions.base import (
    AtomicDistribution,
    HasDistribution,
    any_model_of,
    unwrapped,
)
from erlmix_dist._model.interfaces import row_models_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME, onto, same, unifier
from erlmix_dist._support.checks import refuse_rows
from erlmix_dist._support.types import Flags, Floats, Numbers, SciPyDistribution

_BLOCK = 1 << 18


def _column(name: str, values: Numbers) -> Floats:
    array = checks.floats(name, values)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}. Pass a single column."
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty: there are no observations.")
    return array


def _per_row(name: str, values: Numbers, rows: int, missing: str = "") -> Floats:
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
    refuse_rows(np.isnan(array), lambda _: f"{name} is NaN (missing)", missing)
    return np.broadcast_to(array, rows)


def _refuse_impossible_amounts(name: str, values: Floats) -> None:
    refuse_rows(np.isnan(values), lambda _: f"{name} is NaN (missing)", "Fill in or remove it.")
    refuse_rows(np.isinf(values), lambda i: f"{name} is infinite ({values[i]})")
    refuse_rows(
        values < 0,
        lambda i: f"{name} is negative ({values[i]:.10g})",
        "Losses must be positive: model recoveries separately.",
    )


class _Printed(NamedTuple):
    """A table of bands whose gaps were closed."""

    gap: float
    literal: Observations  # with the gaps left open


class Observations:
    """Losses, each with what is known about it and the window in which it could be seen.

    Parameters
    ----------
    values : array of shape (rows,)
        The amounts, from the ground up: before any deductible is taken off. Zeros are allowed,
        and need a fit with point masses.
    censored : array of booleans or 0/1, optional
        True where the value is only a lower bound, as at a policy limit.
    lower, upper : float or array
        Truncation: a loss outside [lower, upper] would not be in the data at all.
    counts : whole number or array, optional
        How many losses each row stands for.
    resolution : float or array, optional
        The step to which values were rounded. An uncensored value then means the interval of that
        width around it, within its window. 0 means exact.

    Attributes
    ----------
    left, right, lower, upper, counts : read-only arrays of shape (rows,)
        A loss lies in (left, right], or equals `left` where the two are the same.

    Notes
    -----
    Errors count rows from 0. The caller's arrays are copied and never changed.

    Examples
    --------
    >>> claims = Observations([700, 1500, 5000], censored=[False, False, True], lower=500)
    >>> print(claims.left, claims.right)
    [ 700. 1500. 5000.] [ 700. 1500.   inf]
    """

    left: Floats
    right: Floats
    lower: Floats
    upper: Floats
    counts: Floats
    _printed: _Printed | None = None
    _index: Any = None  # of the pandas column that the amounts came from
    _rounded: Flags | None = None  # which rows are intervals because of `resolution`
    _reading: Reading | None = None

    def __init__(
        self,
        values: ArrayLike | CensoredData,
        *,
        censored: ArrayLike | None = None,
        lower: ArrayLike | None = 0,
        upper: ArrayLike | None = np.inf,
        counts: ArrayLike | None = None,
        resolution: ArrayLike | None = None,
    ) -> None:
        if isinstance(values, CensoredData):
            if censored is not None or resolution is not None:
                raise ValueError("CensoredData cannot be combined with censored= or resolution=.")
            if any(np.asarray(column).ndim for column in (lower, upper, counts)):
                raise ValueError(
                    "CensoredData reorders its rows, so bounds and counts cannot be given for each "
                    "row. Use Observations(values, censored=..., lower=..., upper=...)."
                )
            self._set_intervals(*_intervals_of(values), lower, upper, counts)
            return
        checks.same_index(
            values=values,
            censored=censored,
            lower=lower,
            upper=upper,
            counts=counts,
            resolution=resolution,
        )
        left = _column("values", values)
        self._keep_index(values)
        _refuse_impossible_amounts("The value", left)
        low, high = self._windows(lower, upper, left.size)
        left = right = _onto_bounds(left, low, high)
        _refuse_outside(left, left, low, high)
        if resolution is not None:
            step = _per_row("resolution", resolution, left.size)
            refuse_rows(
                (step < 0) | np.isinf(step),
                lambda i: f"resolution must be finite and not negative, but is {step[i]:g}",
            )
            rounded = np.maximum(left - step / 2, low), np.minimum(left + step / 2, high)
        else:
            rounded = left, right
        if censored is not None:
            flags = _flags(censored, left.size)
            refuse_rows(
                flags & (left == high),
                lambda i: f"The value {high[i]:.10g} is censored on its truncation bound upper",
                "No loss can exceed upper. A policy limit is censoring alone: leave upper out.",
            )
            rounded = np.where(flags, left, rounded[0]), np.where(flags, high, rounded[1])
        self._finish(*rounded, low, high, counts)
        if resolution is not None:
            object.__setattr__(self, "_rounded", (step > 0) & (censored is None or ~flags))

    @classmethod
    def from_intervals(
        cls,
        left: ArrayLike,
        right: ArrayLike,
        *,
        lower: ArrayLike | None = 0,
        upper: ArrayLike | None = np.inf,
        counts: ArrayLike | None = None,
    ) -> Observations:
        """Losses known to lie in (left, right], such as a banded table with `counts`.

        Equal ends are an exact value. `left` of 0 is left-censored and `right` of inf is
        right-censored: such an open end stops at the row's window. In a table as people print
        it, such as 0-10, 11-20, the gaps of one unit are closed, and a fit's summary says so.
        """
        self = cls.__new__(cls)
        self._set_intervals(left, right, lower, upper, counts)
        return self

    def _set_intervals(
        self, left: Numbers, right: Numbers, lower: Numbers, upper: Numbers, counts: Numbers
    ) -> None:
        checks.same_index(left=left, right=right, lower=lower, upper=upper, counts=counts)
        start = _column("left", left)
        self._keep_index(left)
        start[start == -np.inf] = 0.0
        _refuse_impossible_amounts("left", start)
        end = _per_row("right", right, start.size, "Use inf for a right-censored row.")
        end = np.where(same(start, end), start, end)
        refuse_rows(start > end, lambda i: f"left ({start[i]:.10g}) is above right ({end[i]:.10g})")
        low, high = self._windows(lower, upper, start.size)
        start, end = _onto_bounds(start, low, high), _onto_bounds(end, low, high)
        self._finish(*_within_windows(start, end, low, high), low, high, counts)
        wider, longer, gap = close_gaps(start, end)
        if gap:
            printed = _Printed(gap, restore(*(getattr(self, name) for name in COLUMNS)))
            object.__setattr__(self, "_printed", printed)
            start = np.where(start >= low, np.maximum(wider, low), start)
            end = np.where(end <= high, np.minimum(longer, high), end)
            self._finish(*_within_windows(start, end, low, high), low, high, counts)

    def _keep_index(self, column: Any) -> None:
        if hasattr(getattr(column, "index", None), "equals"):
            object.__setattr__(self, "_index", column.index)

    @staticmethod
    def _windows(lower: Numbers, upper: Numbers, rows: int) -> tuple[Floats, Floats]:
        low = _per_row("lower", 0 if lower is None else lower, rows, "Use 0 for no bound.")
        high = _per_row("upper", np.inf if upper is None else upper, rows, "Use inf for no bound.")
        if low.strides == high.strides == (0,):
            checks.window(low[0], high[0])
        else:
            _refuse_impossible_amounts("lower", low)
            refuse_rows(
                low >= high, lambda i: f"lower ({low[i]:.10g}) is not below upper ({high[i]:.10g})"
            )
        return low, high

    def _finish(
        self, left: Floats, right: Floats, lower: Floats, upper: Floats, counts: Numbers
    ) -> None:
        times = _per_row("counts", 1 if counts is None else counts, left.size)
        if counts is not None:
            times = checks.nearly_whole(times)
            refuse_rows(times < 0, lambda i: f"counts is negative ({times[i]:g})")
            refuse_rows(
                np.isinf(times) | (times != np.floor(times)),
                lambda i: f"counts must be whole numbers, but is {times[i]:g}",
            )
            if not times.any():
                raise ValueError("counts are all 0, so the data are empty.")
        bounds = [compact(lower), compact(upper)]
        if right is not left or any(bound.ndim for bound in bounds):
            # Ends of different rows must meet exactly. For exact losses alone, merging sees to it.
            targets = unifier(left, right, *map(np.ravel, bounds))
            targets = onto(targets, np.array([bound for bound in bounds if not bound.ndim]))
            if targets.size:
                left, right = onto(left, targets), onto(right, targets)
                lower, upper = (
                    np.broadcast_to(onto(bound, targets), left.size) for bound in bounds
                )
        self._store(left, right, lower, upper, times)

    def _store(self, *columns: Floats) -> None:
        for name, column in zip(COLUMNS, columns, strict=True):
            object.__setattr__(self, name, checks.read_only(column))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Observations cannot be changed. Build new ones.")

    def __reduce__(self) -> tuple[Any, ...]:
        columns = (self.left, *(compact(getattr(self, name)) for name in COLUMNS[1:]))
        return restore, columns, {name: getattr(self, name) for name in _ORIGIN}

    def __len__(self) -> int:
        return self.left.size

    def __repr__(self) -> str:
        return f"<Observations: {'. '.join([describe(self), ' '.join(self.notes)]).rstrip('. ')}>"

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out or changed when they were read. A fit's summary repeats them."""
        notes = () if self._reading is None else self._reading.notes
        if self._printed is None:
            return notes
        gap = f"Gaps of {self._printed.gap:,.6g} between the bands were closed, so that they meet."
        return (*notes, gap)

    @property
    def covariates(self) -> Any:
        """The pandas frame that `read_claims` was asked for, or None."""
        return self._reading and self._reading.covariates

    @property
    def n(self) -> int:
        """The sample size that BIC uses: the counts of all rows that say anything."""
        return round(self._merged.n)

    @cached_property
    def _merged(self) -> MergedRows:
        return merge(self.left, self.right, self.lower, self.upper, self.counts)

    @cached_property
    def _empirical(self) -> Empirical:
        return estimate(self._merged, self.left, self.right, self.lower, self.upper, self.counts)

    def _priceable(self) -> Empirical:
        return self._empirical

    def loglik(self, dist: SciPyDistribution | HasDistribution) -> float:
        """The exact log-likelihood, given each row's own window.

        `dist` is a `Fit`, or any continuous SciPy distribution of positive values. A loss on one
        of its point masses counts by that probability, and any other by the density. It may also
        be a regression's prediction with a row for each of these.
        """
        if (batch := row_models_of(dist)) is not None:
            if len(batch) != len(self):
                raise ValueError(f"There are {len(self):,} rows, but {len(batch):,} predictions.")
            refuse_zeros(self, batch.mass_amounts)
            return rowwise_loglik(self, batch)
        given = unwrapped(dist)
        if any(isinstance(d, AtomicDistribution) for d in (given, getattr(given, "dist", None))):
            raise ValueError(
                "Pass the distribution before censor(): the data say what is censored."
            )
        if (model := any_model_of(given)) is None:
            raise TypeError(
                f"dist must be a Fit or a SciPy distribution, not {type(dist).__name__}."
            )
        refuse_zeros(self, model.mass_amounts)
        windows, (low, high) = self._merged.windows, model.support()
        lost = model.log_between(windows.left, windows.right, closed=True)[0] == -np.inf
        if (lost := lost & (windows.left < high) & (windows.right > low)).any():
            raise ValueError(
                f"The window from {windows.left[lost][0]:.10g} is so far out that its "
                "probability underflows to 0, so the likelihood cannot be worked out."
            )
        return float(self._merged.loglik(model)[0])


# What a fitter takes, and its truncation bounds.
Losses: TypeAlias = Observations | ArrayLike | CensoredData
Bound = ArrayLike | None
_ORIGIN = ("_printed", "_index", "_rounded", "_reading")
COLUMNS = ("left", "right", "lower", "upper", "counts")


def merged_rows(data: Observations) -> MergedRows:
    """The rows sorted and merged, which is what the likelihood reads."""
    return data._merged


def empirical(data: Observations) -> Empirical:
    """The data's own estimate of the distribution."""
    return data._empirical


def index_of(data: Observations) -> Any:
    """The pandas index of its amounts, or None."""
    return data._index


def refuse_zeros(data: Observations, places: Floats | tuple[()] = ()) -> None:
    """Zeros need a point mass among these places: a density gives them no probability."""
    if 0 not in places and data.right.min() == 0:
        zeros = (data.right == 0) & (data.counts > 0)
        refuse_rows(
            zeros,
            lambda _: f"The data hold {np.count_nonzero(zeros):,} zero value(s), starting",
            "Zeros need a model of their own: em.fit_auto and point_masses=[0] give them a "
            "probability. If they are small amounts rounded down, declare the resolution.",
        )


def describe(data: Observations) -> str:
    """One line on the size of the data and their kind."""
    merged, parts = data._merged, [f"{data._merged.n:,.0f} losses"]
    if len(merged.intervals):
        columns = [getattr(data, name) for name in COLUMNS]
        counts = data.counts * (informative(*columns) & (data.left < data.right))
        rounded = np.zeros(len(data), bool) if data._rounded is None else data._rounded
        censored = (data.right == data.upper) & ~rounded
        kinds = {"censored": censored, "rounded": rounded, "banded": ~(censored | rounded)}
        parts += [f"{total:,.0f} {kind}" for kind in kinds if (total := counts @ kinds[kind])]
    if len(merged.windows) > 1:
        parts.append(f"{len(merged.windows):,} truncation windows")
    if merged.lower > 0 or merged.upper < np.inf:
        parts.append(f"within [{merged.lower:,.10g}, {merged.upper:,.10g}]")
    return ", ".join(parts)


def reading_of(data: Observations) -> Reading | None:
    """What `read_claims` did, if they came from there."""
    return data._reading


def as_read(data: Observations, reading: Reading, factors: Floats | None) -> Observations:
    """With how they were read, and with each row's amounts and bounds times its factor."""
    amounts = [getattr(data, name) for name in COLUMNS[:4]]
    copy = restore(*(amounts if factors is None else [a * factors for a in amounts]), data.counts)
    vars(copy).update({name: getattr(data, name) for name in _ORIGIN}, _reading=reading)
    return copy


def as_printed(data: Observations) -> Observations | None:
    """If gaps between bands were closed, the data with those left open."""
    return data._printed and data._printed.literal


def recounted(data: Observations, counts: Floats) -> Observations:
    """The same rows with other counts. The widest window stays, even if its rows now count 0."""
    sample, whole = restore(data.left, data.right, data.lower, data.upper, counts), data._merged
    vars(sample)["_merged"] = replace(sample._merged, lower=whole.lower, upper=whole.upper)
    return sample


def pointwise_loglik(data: Observations, model: LossModel) -> Floats:
    """The log-likelihood of one loss in each row, with shape (draws, rows)."""
    out = np.empty((len(model), len(data)))
    exact = data.left == data.right
    lower, upper, which = distinct_pairs(data.lower, data.upper)
    step = max(_BLOCK // len(data), 1)
    for first in range(0, len(model), step):
        some, block = model[first : first + step], out[first : first + step]
        block[:, exact] = some.logpdf(data.left[exact])
        block[:, ~exact] = some.log_between(data.left[~exact], data.right[~exact])
        block -= some.log_between(lower, upper, closed=True)[:, which]
    return out


def rowwise_logliks(data: Observations, model: LossModel, block: slice = slice(None)) -> Floats:
    """The log-likelihood of one loss in each of these rows, for a batch with a draw for each."""
    left, right, lower, upper = (getattr(data, name)[block, None] for name in COLUMNS[:4])
    seen = model.logpdf(left)[:, 0]
    if (vague := np.flatnonzero(left != right)).size:
        seen[vague] = model[vague].log_between(left[vague], right[vague])[:, 0]
    if not lower.any() and np.isinf(upper).all():
        return seen
    window = model.log_between(lower, upper, closed=True)[:, 0]
    with np.errstate(invalid="ignore"):
        return np.where(window > -np.inf, seen - window, -np.inf)


def rowwise_loglik(data: Observations, model: LossModel, block: slice = slice(None)) -> float:
    """Their total, by the rows' counts."""
    columns = [getattr(data, name)[block] for name in COLUMNS]
    used = informative(*columns)
    return float(data.counts[block][used] @ rowwise_logliks(data, model, block)[used])


def compact(column: Floats) -> Floats:
    """A single number in place of a column that repeats it."""
    repeats = column.strides == (0,) or (column == column[0]).all()
    return np.asarray(column[0]) if repeats else column


def restore(*columns: Numbers) -> Observations:
    """Observations from columns that were checked before."""
    self = Observations.__new__(Observations)
    arrays = [np.asarray(column, dtype=np.float64) for column in columns]
    shape = np.broadcast_shapes((1,), *(array.shape for array in arrays))
    self._store(*(np.broadcast_to(array, shape) for array in arrays))
    return self


def _flags(censored: Numbers, rows: int) -> Flags:
    flags = _per_row("censored", censored, rows)
    refuse_rows(
        (flags != 0) & (flags != 1),
        lambda i: f"censored must be boolean or 0/1, but is {flags[i]:g}",
    )
    return flags == 1


def _onto_bounds(amounts: Floats, lower: Floats, upper: Floats) -> Floats:
    """An amount that is a bound of its window but for rounding becomes that bound."""
    for bound, near in (
        (lower, amounts < compact(lower) * (1 + SAME)),
        (upper, amounts > compact(upper) * (1 - SAME)),
    ):
        rows = np.flatnonzero(near)
        rows = rows[same(amounts[rows], bound[rows])]
        amounts[rows] = bound[rows]
    return amounts


def _within_windows(
    left: Floats, right: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Checked intervals, whose open ends stop at the window."""
    inner = np.where((left == 0) & (right > lower), lower, left)
    outer = np.where((right == np.inf) & (left < upper), upper, right)
    _refuse_outside(inner, outer, lower, upper)
    return inner, outer


def _refuse_outside(left: Floats, right: Floats, lower: Floats, upper: Floats) -> None:
    def describe(i: int) -> str:
        exact = left[i] == right[i]
        what = f"value {left[i]:.10g}" if exact else f"interval ({left[i]:.10g}, {right[i]:.10g}]"
        side = "below lower" if left[i] < lower[i] else "above upper"
        return f"The {what} is outside its window [{lower[i]:.10g}, {upper[i]:.10g}], {side},"

    refuse_rows(
        (left < lower) | (right > upper),
        describe,
        "Correct the bound, or add the deductible back if the amounts are net of it.",
    )


def _intervals_of(data: CensoredData) -> tuple[Floats, Floats]:
    """SciPy keeps the kinds apart, so the rows come as: exact, left, right, interval."""
    exact, below, above, between = data._uncensored, data._left, data._right, data._interval
    left = np.r_[exact, np.zeros(below.size), above, between[:, 0]]
    return left, np.r_[exact, below, np.full(above.size, np.inf), between[:, 1]]


def as_observations(data: Losses, lower: Numbers = None, upper: Numbers = None) -> Observations:
    """What a fitter was given, as `Observations`."""
    if isinstance(data, Observations):
        if lower is not None or upper is not None:
            raise ValueError(
                "Observations carry their own bounds. Give lower and upper when you build them."
            )
        return data
    return Observations(data, lower=lower, upper=upper)
