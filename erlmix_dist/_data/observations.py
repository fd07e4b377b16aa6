"""Losses as they were recorded: exact, censored, rounded, banded and truncated.

The functions after the class are how the rest of the package reaches inside it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import CensoredData

from erlmix_dist._data.columns import (
    Columns,
    columns_from_intervals,
    columns_from_values,
    compact,
    intervals_of,
    years_by_row,
)
from erlmix_dist._data.description import in_words
from erlmix_dist._data.empirical import Empirical, estimate
from erlmix_dist._data.logliks import refuse_zeros, rowwise_loglik
from erlmix_dist._data.merged import MergedRows, merge
from erlmix_dist._data.reading import Reading
from erlmix_dist._distributions.base import (
    AtomicDistribution,
    HasDistribution,
    any_model_of,
    unwrapped,
)
from erlmix_dist._model.interfaces import row_models_of
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support import checks
from erlmix_dist._support.types import Flags, Floats, Ints, Numbers, SciPyDistribution

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("left", "right", "lower", "upper", "counts")
# The attributes that say when and where the rows came from. Copies and pickles keep them.
_ORIGIN = ("years", "_printed", "_index", "_rounded", "_reading")


class _Printed(NamedTuple):
    """A table of bands whose gaps were closed."""

    gap: float
    with_gaps_open: Observations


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
    years : array of whole numbers, dates or pandas periods, optional
        When each loss occurred, for `treaty.fit_count` and `treaty.experience`.

    Attributes
    ----------
    left, right, lower, upper, counts : read-only arrays of shape (rows,)
        A loss lies in (left, right], or equals `left` where the two are the same.
    years : read-only array of shape (rows,), or None
        Each row's calendar year.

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
    years: Ints | None = None
    _printed: _Printed | None = None
    _index: pd.Index | None = None  # of the pandas column that the amounts came from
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
        years: ArrayLike | None = None,
    ) -> None:
        if isinstance(values, CensoredData):
            if censored is not None or resolution is not None:
                raise ValueError("CensoredData cannot be combined with censored= or resolution=.")
            if any(np.asarray(column).ndim for column in (lower, upper, counts, years)):
                raise ValueError(
                    "CensoredData reorders its rows, so bounds, counts and years cannot be given "
                    "for each row. Use Observations(values, censored=..., lower=..., upper=...)."
                )
            left, right = intervals_of(values)
            self._set_intervals(left, right, lower, upper, counts)
            self._set_years(years, beside=left)
            return
        columns, rounded = columns_from_values(
            values,
            censored=censored,
            lower=lower,
            upper=upper,
            counts=counts,
            resolution=resolution,
        )
        self._set_columns(columns)
        self._keep_index(values)
        self._set_years(years, beside=values)
        object.__setattr__(self, "_rounded", rounded)

    @classmethod
    def from_intervals(
        cls,
        left: ArrayLike,
        right: ArrayLike,
        *,
        lower: ArrayLike | None = 0,
        upper: ArrayLike | None = np.inf,
        counts: ArrayLike | None = None,
        years: ArrayLike | None = None,
    ) -> Observations:
        """Losses known to lie in (left, right], such as a banded table with `counts`.

        Equal ends are an exact value. `left` of 0 is left-censored and `right` of inf is
        right-censored: such an open end stops at the row's window. In a table as people print
        it, such as 0-10, 11-20, the gaps of one unit are closed, and a fit's summary says so.

        Returns
        -------
        Observations
            One row for each interval, in the order given.
        """
        data = cls.__new__(cls)
        data._set_intervals(left, right, lower, upper, counts)
        data._set_years(years, beside=left)
        return data

    def _set_intervals(
        self, left: Numbers, right: Numbers, lower: Numbers, upper: Numbers, counts: Numbers
    ) -> None:
        built = columns_from_intervals(left, right, lower=lower, upper=upper, counts=counts)
        self._set_columns(built.columns)
        self._keep_index(left)
        if built.gap:
            printed = _Printed(built.gap, restore(*built.with_gaps_open))
            object.__setattr__(self, "_printed", printed)

    def _set_columns(self, columns: Columns) -> None:
        for name, column in zip(COLUMNS, columns, strict=True):
            object.__setattr__(self, name, checks.read_only(column))

    def _set_years(self, years: Numbers, beside: Numbers) -> None:
        """`beside` is the column of amounts as it was given, whose order they must share."""
        if years is None:
            return
        checks.same_index(values=beside, years=years)
        object.__setattr__(self, "years", years_by_row(years, len(self)))

    def _keep_index(self, column: object) -> None:
        """Remember a pandas column's index. A list has an `index` too, but one without `equals`."""
        index = getattr(column, "index", None)
        if hasattr(index, "equals"):
            object.__setattr__(self, "_index", index)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Observations cannot be changed. Build new ones.")

    def __reduce__(
        self,
    ) -> tuple[Callable[..., Observations], tuple[Floats, ...], dict[str, object]]:
        # `left` keeps its full length, so that `restore` knows the number of rows.
        left, *others = self._columns
        return restore, (left, *map(compact, others)), self._origin

    def __len__(self) -> int:
        return self.left.size

    def __repr__(self) -> str:
        notes = " ".join(self.notes)
        text = f"{describe(self)}. {notes}".rstrip(". ")
        return f"<Observations: {text}>"

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out or changed when they were read. A fit's summary repeats them."""
        notes: list[str] = []
        if self._reading is not None:
            notes += self._reading.notes
        if self._printed is not None:
            gap = self._printed.gap
            notes.append(f"Gaps of {gap:,.6g} between the bands were closed, so that they meet.")
        return tuple(notes)

    @property
    def covariates(self) -> pd.DataFrame | None:
        """The pandas frame that `read_claims` was asked for, or None."""
        if self._reading is None:
            return None
        return self._reading.covariates

    @property
    def n(self) -> int:
        """The sample size that BIC uses: the counts of all rows that say anything."""
        return round(self._merged.n)

    @property
    def _columns(self) -> Columns:
        return Columns(self.left, self.right, self.lower, self.upper, self.counts)

    @property
    def _origin(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in _ORIGIN}

    @cached_property
    def _merged(self) -> MergedRows:
        return merge(*self._columns)

    @cached_property
    def _empirical(self) -> Empirical:
        return estimate(self._merged, self._columns)

    def _priceable(self) -> Empirical:
        return self._empirical

    def loglik(self, dist: SciPyDistribution | HasDistribution) -> float:
        """The exact log-likelihood, given each row's own window.

        `dist` is a `Fit`, or any continuous SciPy distribution of positive values. A loss on one
        of its point masses counts by that probability, and any other by the density. It may also
        be a regression's prediction with one row for each of the data's.

        Returns
        -------
        float
            The natural log, summed over the rows by their counts. Densities are per unit of money.
            It is -inf if `dist` rules out any of the losses.
        """
        row_models = row_models_of(dist)
        if row_models is not None:
            if len(row_models) != len(self):
                raise ValueError(
                    f"There are {len(self):,} rows, but {len(row_models):,} predictions."
                )
            refuse_zeros(self, row_models.mass_amounts)
            return rowwise_loglik(self, row_models)
        model = _checked_model(dist)
        refuse_zeros(self, model.mass_amounts)
        _refuse_underflowing_windows(self._merged, model)
        return float(self._merged.loglik(model)[0])


def _checked_model(dist: SciPyDistribution | HasDistribution) -> WithMasses:
    """The model behind what `loglik` was given, or an error that says why it cannot be used."""
    given = unwrapped(dist)
    family = getattr(given, "dist", None)  # of a frozen distribution
    if isinstance(given, AtomicDistribution) or isinstance(family, AtomicDistribution):
        raise ValueError("Pass the distribution before censor(): the data say what is censored.")
    model = any_model_of(given)
    if model is None:
        raise TypeError(f"dist must be a Fit or a SciPy distribution, not {type(dist).__name__}.")
    return model


def _refuse_underflowing_windows(merged: MergedRows, model: WithMasses) -> None:
    """A window that overlaps the support has some probability, so a 0 there is only underflow."""
    windows = merged.windows
    support_start, support_end = model.support()
    log_window = model.log_between(windows.left, windows.right, closed=True)[0]
    overlaps_support = (windows.left < support_end) & (windows.right > support_start)
    underflows = (log_window == -np.inf) & overlaps_support
    if underflows.any():
        raise ValueError(
            f"The window from {windows.left[underflows][0]:.10g} is so far out that its "
            "probability underflows to 0, so the likelihood cannot be worked out."
        )


# What a fitter takes, and its truncation bounds.
Losses: TypeAlias = Observations | ArrayLike | CensoredData
Bound = ArrayLike | None


def merged_rows(data: Observations) -> MergedRows:
    """The rows sorted and merged, which is what the likelihood reads."""
    return data._merged


def empirical(data: Observations) -> Empirical:
    """The distribution that the data give with no model."""
    return data._empirical


def index_of(data: Observations) -> pd.Index | None:
    """The pandas index of its amounts, or None."""
    return data._index


def reading_of(data: Observations) -> Reading | None:
    """What `read_claims` did, if they came from there."""
    return data._reading


def describe(data: Observations) -> str:
    """One line on the size of the data and their kind."""
    return in_words(data._columns, data._merged, data._rounded)


def as_printed(data: Observations) -> Observations | None:
    """If gaps between bands were closed, the data with those left open."""
    if data._printed is None:
        return None
    return with_years(data._printed.with_gaps_open, data.years)


def with_years(data: Observations, years: Ints | None) -> Observations:
    """A copy whose rows are in these years, which were checked before."""
    copy = restore(*data._columns)
    vars(copy).update(data._origin, years=None if years is None else checks.read_only(years))
    return copy


def as_read(data: Observations, reading: Reading, factors: Floats | None) -> Observations:
    """A copy that knows how it was read, with each row's amounts and bounds times its factor."""
    amounts = [data.left, data.right, data.lower, data.upper]
    if factors is not None:
        amounts = [column * factors for column in amounts]
    copy = restore(*amounts, data.counts)
    vars(copy).update(data._origin, _reading=reading)
    return copy


def recounted(data: Observations, counts: Floats) -> Observations:
    """The same rows with other counts. The widest window stays, even if its rows now count 0."""
    copy = restore(data.left, data.right, data.lower, data.upper, counts)
    vars(copy)["years"] = data.years
    original = data._merged
    vars(copy)["_merged"] = replace(copy._merged, lower=original.lower, upper=original.upper)
    return copy


def restore(*columns: Numbers) -> Observations:
    """Observations from the five `COLUMNS`, checked before. One number may stand for a column."""
    arrays = [np.asarray(column, dtype=np.float64) for column in columns]
    shape = np.broadcast_shapes((1,), *(array.shape for array in arrays))
    data = Observations.__new__(Observations)
    data._set_columns(Columns(*(np.broadcast_to(array, shape) for array in arrays)))
    return data


def as_observations(data: Losses, lower: Numbers = None, upper: Numbers = None) -> Observations:
    """What a fitter was given, as `Observations`."""
    if isinstance(data, Observations):
        if lower is not None or upper is not None:
            raise ValueError(
                "Observations carry their own bounds. Give lower and upper when you build them."
            )
        return data
    return Observations(data, lower=lower, upper=upper)
