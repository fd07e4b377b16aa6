"""What a plot is of: a model with its data, and the range of amounts that shows them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from erlmix_dist._data.empirical import Empirical
from erlmix_dist._data.observations import Losses, Observations, as_observations, merged_rows
from erlmix_dist._distributions.base import any_model_of, unwrapped, within
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._regression.result import Regression
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.types import Floats, Numbers, SciPyDistribution
from erlmix_dist.plots._points import estimate_to_plot

Plotted = Fit | Regression | SciPyDistribution

_NOMINAL_SIZE = 1000  # a distribution without data is shown over the range of so many losses
_HEAVY = 15  # a tail is heavy if the largest loss is this many times as far out as the median
_FIRST_CELL_FACTOR = 10  # a log axis cannot show a cell from 0, so it starts this far below its end
_CURVE_POINTS = 600
_BESIDE_JUMP = 1e-12  # the relative distance from a jump at which each side of it is drawn


@dataclass(frozen=True, eq=False)
class Subject:
    """What is plotted: a model, in the window of its data if it has any."""

    model: WithMasses
    data: Observations | None
    n: int  # without data, the sample size whose range is shown
    label: str

    @classmethod
    def of(cls, fit: Plotted, data: Losses | None) -> Subject:
        """A fit with the data that it was fitted to or with others, or any distribution."""
        if isinstance(fit, Regression):
            if data is None:
                data = fit.residuals
            return replace(cls.of(fit.shape, data), label="Z")
        model = any_model_of(fit)
        if model is None:
            raise TypeError(f"This plot needs a Fit or a distribution, not {type(fit).__name__}.")
        label = "fit" if isinstance(fit, Fit) else "distribution"
        if data is None:
            if isinstance(fit, Fit):
                return cls(model, fit.data, fit.n, label)
            return cls(model, None, _NOMINAL_SIZE, label)
        if not isinstance(data, Observations):
            # Bare amounts take the distribution's window, if it has one.
            dist = unwrapped(fit)
            data = as_observations(data, getattr(dist, "lower", None), getattr(dist, "upper", None))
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
        if self.data is None:
            return self.model.continuous.support()[0]
        return merged_rows(self.data).lower

    def sf(self, x: Numbers) -> Floats:
        """The model's probability above each amount."""
        return np.exp(self.model.log_between(x, np.inf)[0])

    def isf(self, q: Numbers) -> Floats:
        """The amounts above which the model has probability q."""
        return self.model.quantile(1 - q, q)[0]

    @cached_property
    def heavy(self) -> bool:
        """Whether a linear axis would squeeze most losses against its left edge."""
        q = np.array([0.5, 1 / max(self.n, 2)])
        median, largest = self.model.continuous.quantile(1 - q, q)[0]
        if self.data is not None:
            largest = min(largest, merged_rows(self.data).reach)
        return bool(largest - self.lower > _HEAVY * (median - self.lower))

    def uses_log(self, requested: bool | None) -> bool:
        """Whether amounts go on a log axis: as the user asked, or else if the tail is heavy."""
        return self.heavy if requested is None else requested

    def estimate(self) -> Empirical:
        """The data's estimate with no model, for a plot that is nothing without it."""
        if self.data is None:
            raise ValueError(
                "This plot needs the data, which a distribution or a saved fit does not hold. Pass "
                "data=..., or use fit.with_data(data) or erlmix_dist.load(path, data=data)."
            )
        return estimate_to_plot(self.data)

    def span(self, *, log: bool) -> tuple[float, float]:
        """The range of amounts to show. A log axis starts at the smallest loss in place of 0."""
        if self.data is None:
            q = np.array([1 - 1 / self.n, 1 / self.n])
            smallest, largest = self.model.continuous.quantile(1 - q, q)[0]
        else:
            estimate = self.estimate()
            largest = estimate.horizon if estimate.unknown else estimate.right[-1]
            first_positive = np.argmax(estimate.right > 0)
            smallest = estimate.left[first_positive]
            if smallest == 0:
                smallest = estimate.right[first_positive] / _FIRST_CELL_FACTOR
        if log and self.lower == 0:
            return float(smallest), float(largest)
        return float(self.lower), float(largest)

    def curve_amounts(self, low: float, high: float, *, log: bool) -> Floats:
        """Amounts for a smooth curve, with both sides of each jump."""
        jumps = np.append(self.model.mass_amounts, self.threshold or 0.0)
        jumps = jumps[(jumps > low) & (jumps < high)]
        even = evenly_spaced(low, high, _CURVE_POINTS, log=log)
        below_jumps = jumps * (1 - _BESIDE_JUMP)
        above_jumps = jumps * (1 + _BESIDE_JUMP)
        return np.sort(np.concatenate([even, below_jumps, above_jumps]))

    def mark_threshold(self, ax: Axes) -> None:
        """Draw a dotted line at the threshold, if there is one."""
        if self.threshold is not None:
            ax.axvline(self.threshold, color="grey", linestyle=":", label="threshold")


def evenly_spaced(low: float, high: float, count: int, *, log: bool) -> Floats:
    """Amounts that look evenly spaced on a log axis, or on a linear one."""
    if log:
        return np.geomspace(low, high, count)
    return np.linspace(low, high, count)
