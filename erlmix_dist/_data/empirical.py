"""The distribution that the data give on their own, with no model.

It is the empirical distribution for exact values, Kaplan and Meier's estimate under right
censoring and left truncation, and Turnbull's in general.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from erlmix_dist._data.columns import Columns
from erlmix_dist._data.merged import MergedRows, informative, running_totals
from erlmix_dist._data.turnbull import turnbull
from erlmix_dist._model.logs import log
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Floats, Numbers

# A quantile's level that equals a step must not be rounded past it. It is allowed this relative
# error, more for each cell because each adds a rounding, and this absolute error.
_RELATIVE_SLACK = 1e-12
_SLACK_PER_CELL = 4e-16
_ABSOLUTE_SLACK = 1e-16

# Why some of the mass has no known position. Each takes the horizon.
_CENSORED = "the largest losses are censored, so the data say nothing beyond {:,.10g}"
_GAP = "the truncation windows do not overlap enough to share out the mass from {:,.10g} on"


@dataclass(frozen=True, eq=False)
class Empirical(Priceable):
    """Mass on points and on cells (left, right], spread evenly within each cell.

    The mass `unknown` lies somewhere above `horizon`. What depends on where is NaN.
    """

    left: Floats
    right: Floats
    mass: Floats
    method: str  # the estimator's name
    unknown: float = 0.0
    horizon: float = np.inf
    reason: str = ""  # why there is a horizon

    def why_undefined(self) -> str:
        return f"Some empirical values are NaN: {self.reason}."

    @cached_property
    def above(self) -> Floats:
        """The mass of each cell and all later ones, with one more entry for the unknown."""
        masses = np.append(self.mass, self.unknown)
        return np.cumsum(masses[::-1])[::-1]

    def quantile(self, p: Floats, q: Floats) -> Floats:
        """The amounts with probability q above them, with shape (1, levels). p is 1 - q."""
        slack = _RELATIVE_SLACK + _SLACK_PER_CELL * self.mass.size
        generous_q = q * (1 + slack) + _ABSOLUTE_SLACK
        cell = np.searchsorted(-self.above[1:], -generous_q)  # negated, so that they ascend
        known = cell < self.mass.size
        cell = cell[known]
        share_of_cell = np.clip((self.above[cell] - q[known]) / self.mass[cell], 0, 1)
        amounts = np.full(np.shape(q), np.nan)
        amounts[known] = self.left[cell] + share_of_cell * (self.right - self.left)[cell]
        return amounts[None]

    def sf(self, x: Numbers) -> Floats:
        """P(X > x), with the shape of x."""
        x = onto(x, self.right)
        x = onto(x, np.array([self.horizon]))
        # The first cell that ends above x. Past the last, it is an empty one at infinity.
        cell = np.searchsorted(self.right, x, side="right")
        left = np.append(self.left, np.inf)[cell]
        right = np.append(self.right, np.inf)[cell]
        mass = np.append(self.mass, 0.0)[cell]
        with np.errstate(invalid="ignore", divide="ignore"):
            share_passed = np.where(x > left, (x - left) / (right - left), 0.0)
        survival = np.minimum(self.above[cell] - share_passed * mass, 1.0)
        return np.where((x > self.horizon) & (self.unknown > 0), np.nan, survival)

    def logsf(self, x: Floats) -> Floats:
        return log(self.sf(x))[None]

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """The log of this moment of what each layer pays, with shape (1, layers)."""
        attachments, tops = np.broadcast_arrays(np.ravel(attachment), np.ravel(top))
        layers = zip(attachments, tops, strict=True)
        return log([[self._layer_moment(*layer, power) for layer in layers]])

    def _layer_moment(self, attachment: float, top: float, power: int) -> float:
        """The mean of (what the layer pays) ** power."""
        passes_horizon = self.unknown > 0 and top > max(self.horizon, attachment) * (1 + SAME)
        if np.isnan(attachment) or passes_horizon:
            return np.nan
        if not attachment < top:
            return 0.0
        cells = slice(np.searchsorted(self.right, attachment), np.searchsorted(self.left, top))
        in_cells = _cell_moments(self.left[cells], self.right[cells], attachment, top, power)
        moment = self.mass[cells] @ in_cells
        mass_above_top = self.above[cells.stop]
        if mass_above_top:  # the top may be inf, and 0 * inf is NaN
            moment += mass_above_top * (top - attachment) ** power
        return float(moment)


def _cell_moments(left: Floats, right: Floats, attachment: float, top: float, power: int) -> Floats:
    """The mean of (what the layer pays) ** power, for a loss spread evenly over each cell."""
    start = np.clip(left, attachment, top)
    end = np.clip(right, attachment, top)
    least_paid = start - attachment
    most_paid = end - attachment
    # Over the part of the cell that is inside the layer. For a point, that is the answer.
    products = (least_paid**i * most_paid ** (power - i) for i in range(power + 1))
    mean_inside = sum(products) / (power + 1)

    area_inside = mean_inside * (end - start)
    area_above_top = np.maximum(right - top, 0.0) * most_paid**power
    has_width = right > left
    width = np.where(has_width, right - left, 1.0)
    return np.where(has_width, (area_inside + area_above_top) / width, mean_inside)


def needs_turnbull(merged: MergedRows) -> bool:
    """Whether the data have more than right censoring and left truncation."""
    return any((spans.right < merged.upper).any() for spans in (merged.intervals, merged.windows))


def estimate(merged: MergedRows, columns: Columns) -> Empirical:
    """The non-parametric maximum-likelihood estimate, given the widest window."""
    if len(merged.intervals) == 0 and len(merged.windows) == 1:
        return Empirical(merged.values, merged.values, merged.counts / merged.n, "empirical")
    # A window includes its lower end only if the data show that a loss can equal that bound.
    on_lower = (columns.left == columns.right) & (columns.left == columns.lower)
    lower_included = bool((on_lower & (columns.counts > 0)).any())
    if needs_turnbull(merged):
        return _turnbull(merged, columns, lower_included=lower_included)
    return _kaplan_meier(merged, lower_included=lower_included)


def _turnbull(merged: MergedRows, columns: Columns, *, lower_included: bool) -> Empirical:
    """Turnbull's cells that hold mass. The mass of a last cell with no end is unknown."""
    used = informative(*columns)
    rows = Columns(*(column[used] for column in columns))
    left, right, mass, identified = turnbull(merged, rows, lower_included=lower_included)
    if not identified:
        known = np.zeros(mass.size, dtype=bool)
        unknown = 1.0
        horizon = float(left[0])
        reason = _GAP
    elif right[-1] == np.inf:
        horizon = left[-1]
        known = (left < horizon) | (right == horizon)
        unknown = float(mass[~known].sum())
        reason = _CENSORED
    else:
        known = np.ones(mass.size, dtype=bool)
        unknown = 0.0
        horizon = np.inf
        reason = _GAP
    kept = known & (mass > 0)
    return Empirical(
        left[kept], right[kept], mass[kept], "Turnbull", unknown, horizon, reason.format(horizon)
    )


def _kaplan_meier(merged: MergedRows, *, lower_included: bool) -> Empirical:
    """The product-limit estimate with delayed entry.

    A row enters the risk set at its `lower`, and leaves it at its exact value or where it is
    censored. It is at risk on its `lower` itself only if `lower_included`.
    """
    values = merged.values
    entries = merged.windows.left
    limits = merged.intervals.left
    # Entry k of each is the count of the losses on the first k entries, limits or values.
    entered = running_totals(merged.windows.counts)
    censored = running_totals(merged.intervals.counts)
    observed = running_totals(merged.counts)
    if lower_included:
        entries_before_value = np.searchsorted(entries, values, "right")
        values_before_entry = np.searchsorted(values, entries[1:], "left")
    else:
        entries_before_value = np.searchsorted(entries, values, "left")
        values_before_entry = np.searchsorted(values, entries[1:], "right")

    limits_before_value = np.searchsorted(limits, values)
    at_risk = entered[entries_before_value] - observed[:-1] - censored[limits_before_value]
    survival = np.concatenate([[1.0], np.cumprod(1 - merged.counts / at_risk)])
    mass = survival[:-1] * merged.counts / at_risk

    # Where every row has left before the next one enters, nothing links the two stretches.
    limits_before_entry = np.searchsorted(limits, entries[1:])
    at_risk_on_entry = entered[1:-1] - observed[values_before_entry] - censored[limits_before_entry]
    gaps = np.flatnonzero(at_risk_on_entry == 0)
    if gaps.size:
        known_count = int(values_before_entry[gaps[0]])
        last_value = values[:known_count].max(initial=0.0)
        horizon = limits[: limits_before_entry[gaps[0]]].max(initial=last_value)
        reason = _GAP
        if survival[known_count] == 0:  # the last value took the mass that lies beyond the gap too
            known_count -= 1
    else:
        known_count = values.size
        horizon = merged.reach
        reason = _CENSORED
    points = values[:known_count]
    unknown = float(survival[known_count])
    return Empirical(
        points, points, mass[:known_count], "Kaplan-Meier", unknown, horizon, reason.format(horizon)
    )
