"""What the plots show of the data: few enough points to stay quick, with the tail kept whole."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from erlmix_dist._data.empirical import Empirical, needs_turnbull
from erlmix_dist._data.observations import (
    Losses,
    Observations,
    as_observations,
    empirical,
    merged_rows,
    restore,
)
from erlmix_dist._distributions.base import any_model_of, unwrapped, within
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._regression.result import Regression
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats, Ints, Numbers, SciPyDistribution

_TURNBULL_ROWS = 20_000
_coarse: WeakKeyDictionary[Observations, Empirical] = WeakKeyDictionary()


def _ranks(size: int, count: int) -> Ints:
    """About 2 * count ranks: evenly spread, and ever closer towards both ends."""
    ends = np.geomspace(1, size, count // 2)
    return np.unique(
        np.r_[np.linspace(0, size - 1, count), ends - 1, size - ends].round().astype(int)
    )


@dataclass(frozen=True, eq=False)
class Subject:
    """What is plotted: a model, in the window of its data if it has any."""

    model: WithMasses
    data: Observations | None
    n: int  # without data, the sample size whose range is shown
    label: str

    @classmethod
    def of(cls, fit: Fit | Regression | SciPyDistribution, data: Losses | None) -> "Subject":
        """A fit with its own data or with others, or any distribution."""
        if isinstance(fit, Regression):
            return replace(cls.of(fit.shape, fit.residuals if data is None else data), label="Z")
        if (model := any_model_of(fit)) is None:
            raise TypeError(f"This plot needs a Fit or a distribution, not {type(fit).__name__}.")
        label = "fit" if isinstance(fit, Fit) else "distribution"
        if data is None:
            return (
                cls(model, fit.data, fit.n, label)
                if isinstance(fit, Fit)
                else cls(model, None, 1000, label)
            )
        own = getattr(unwrapped(fit), "lower", None), getattr(unwrapped(fit), "upper", None)
        data = data if isinstance(data, Observations) else as_observations(data, *own)
        merged = merged_rows(data)
        return cls(within(model, merged.lower, merged.upper), data, data.n, label)

    @property
    def threshold(self) -> float | None:
        """Where a tail takes over from a body."""
        model = self.model
        if isinstance(model, LossModel) and model.lower < model.cut < model.upper:
            return float(model.cut[0])
        return None

    @property
    def lower(self) -> float:
        """Where the losses start."""
        return (
            self.model.continuous.support()[0]
            if self.data is None
            else merged_rows(self.data).lower
        )

    def sf(self, x: Numbers) -> Floats:
        return np.exp(self.model.log_between(x, np.inf)[0])

    def isf(self, q: Numbers) -> Floats:
        return self.model.quantile(1 - q, q)[0]

    @cached_property
    def heavy(self) -> bool:
        """Whether a linear axis would squeeze most losses against its left edge."""
        q = np.array([0.5, 1 / max(self.n, 2)])
        median, top = self.model.continuous.quantile(1 - q, q)[0]
        top = min(top, np.inf if self.data is None else merged_rows(self.data).reach)
        return bool(top - self.lower > 15 * (median - self.lower))

    def estimate(self) -> Empirical:
        """The data's own estimate, for a plot that is nothing without it."""
        if self.data is None:
            raise ValueError(
                "This plot needs the data, which a distribution or a saved fit does not hold. Pass "
                "data=..., or use fit.with_data(data) or erlmix_dist.load(path, data=data)."
            )
        return _estimate_of(self.data)

    def span(self, log: bool) -> tuple[float, float]:
        """The range of amounts to show."""
        if self.data is None:
            q = np.array([1 - 1 / self.n, 1 / self.n])
            first, high = self.model.continuous.quantile(1 - q, q)[0]
        else:
            estimate = self.estimate()
            high = estimate.horizon if estimate.unknown else estimate.right[-1]
            cell = np.argmax(estimate.right > 0)
            first = estimate.left[cell] or estimate.right[cell] / 10
        return float(first if log and self.lower == 0 else self.lower), float(high)


def _estimate_of(data: Observations) -> Empirical:
    """The data's own estimate. For a large Turnbull problem, bounds move out to a grid first."""
    merged = merged_rows(data)
    rows = merged.values.size + len(merged.intervals) + len(merged.windows)
    if rows <= _TURNBULL_ROWS or not needs_turnbull(merged):
        estimate = empirical(data)
    elif (estimate := _coarse.get(data)) is None:  # type: ignore[assignment]
        ends = np.sort(np.r_[data.left, data.right[data.right < np.inf]])
        grid = np.unique(np.r_[merged.lower, ends[_ranks(ends.size, 150)], merged.upper])

        def down(x: Floats, side: str = "right") -> Floats:
            return grid[np.maximum(np.searchsorted(grid, x, side) - 1, 0)]  # type: ignore[call-overload]

        def up(x: Floats) -> Floats:
            return grid[np.minimum(np.searchsorted(grid, x), grid.size - 1)]

        left = np.where(data.left == data.right, down(data.left, "left"), down(data.left))
        lower = np.minimum(down(data.lower), left)
        coarse = restore(left, up(data.right), lower, up(data.upper), data.counts)
        estimate = _coarse[data] = empirical(coarse)
    if estimate.mass.size == 0:
        raise ValueError(f"The data have no estimate of their own to plot: {estimate.reason}.")
    return estimate


def points_of(estimate: Empirical) -> Ints:
    """The cells to draw."""
    return _ranks(estimate.mass.size, 500)


def bins_of(subject: Subject, count: int, log: bool) -> tuple[Floats, Floats]:
    """A histogram's edges and masses. No edge splits a band, or beats against a grid of values.

    Losses on the model's point masses are left out.
    """
    estimate, (low, high) = subject.estimate(), subject.span(log)
    count = min(count, max(int(2.5 * subject.n**0.4), 5))
    wanted = (np.geomspace if log else np.linspace)(low, high, count + 1)[1:-1]
    between = (estimate.right[:-1] + estimate.left[1:]) / 2
    if between.size:
        after = np.minimum(np.searchsorted(between, wanted), between.size - 1)
        before = np.maximum(after - 1, 0)
        wanted = between[
            np.where(between[after] - wanted < wanted - between[before], after, before)
        ]
    inner = np.unique(wanted[(wanted > low) & (wanted < high)])
    masses = -np.diff(np.r_[1.0, estimate.sf(inner), estimate.unknown])
    for place in subject.model.mass_amounts:
        cell = np.searchsorted(estimate.right, place)
        if cell < estimate.mass.size and estimate.left[cell] <= place:
            exact = estimate.left[cell] == estimate.right[cell]
            own = estimate.mass[cell] if exact else np.exp(subject.model.logpdf(place).item())
            masses[np.searchsorted(inner, place)] -= own
    return np.r_[low, inner, high], np.maximum(masses, 0.0)
