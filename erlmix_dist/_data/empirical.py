"""The distribution that the data give on their own, with no model.

It is the empirical distribution for exact values, Kaplan and Meier's estimate under right
censoring and left truncation, and Turnbull's in general.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from erlmix_dist._data.merged import MergedRows, informative
from erlmix_dist._data.turnbull import turnbull
from erlmix_dist._model.logs import log
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Floats, Numbers


@dataclass(frozen=True, eq=False)
class Empirical(Priceable):
    """Mass on points and on cells (left, right], spread evenly within each cell.

    The mass `unknown` lies somewhere above `horizon`. What depends on where is NaN.
    """

    left: Floats
    right: Floats
    mass: Floats
    method: str
    unknown: float = 0.0
    horizon: float = np.inf
    reason: str = ""

    def why_undefined(self) -> str:
        return f"Some empirical values are NaN: {self.reason}."

    @cached_property
    def above(self) -> Floats:
        """The mass of each cell and all later ones, with one more entry for the unknown."""
        return np.cumsum(np.r_[self.mass, self.unknown][::-1])[::-1]

    def quantile(self, p: Floats, q: Floats) -> Floats:
        # A level that equals a step must not be rounded past it, and each cell adds a rounding.
        slack = 1e-12 + 4e-16 * self.mass.size
        cell = np.searchsorted(-self.above[1:], -q * (1 + slack) - 1e-16)
        known = cell < self.mass.size
        out = np.full(np.shape(q), np.nan)
        cell = cell[known]
        share = np.clip((self.above[cell] - q[known]) / self.mass[cell], 0, 1)
        out[known] = self.left[cell] + share * (self.right - self.left)[cell]
        return out[None]

    def sf(self, x: Numbers) -> Floats:
        """P(X > x)."""
        x = onto(onto(x, self.right), np.array([self.horizon]))
        cell = np.searchsorted(self.right, x, side="right")
        left, right = np.append(self.left, np.inf)[cell], np.append(self.right, np.inf)[cell]
        with np.errstate(invalid="ignore", divide="ignore"):
            passed = np.where(x > left, (x - left) / (right - left), 0.0)
        out = np.minimum(self.above[cell] - passed * np.append(self.mass, 0.0)[cell], 1.0)
        return np.where((x > self.horizon) & (self.unknown > 0), np.nan, out)

    def logsf(self, x: Floats) -> Floats:
        return log(self.sf(x))[None]

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        pairs = np.broadcast_arrays(np.ravel(attachment), np.ravel(top))
        return log([[self._layer(low, high, power) for low, high in zip(*pairs, strict=True)]])

    def _layer(self, low: float, high: float, power: int) -> float:
        if np.isnan(low) or (self.unknown > 0 and high > max(self.horizon, low) * (1 + SAME)):
            return np.nan
        if not low < high:
            return 0.0
        cells = slice(np.searchsorted(self.right, low), np.searchsorted(self.left, high))
        left, right = self.left[cells], self.right[cells]
        start, end = np.clip(left, low, high), np.clip(right, low, high)
        # The mean of (x - low) ** power over the part of a cell that is inside the layer.
        a, b = start - low, end - low
        paid = sum(a**i * b ** (power - i) for i in range(power + 1)) / (power + 1)
        wide = right > left
        through = np.maximum(right - high, 0.0) * b**power
        paid = np.where(wide, (paid * (end - start) + through) / (right - left + ~wide), paid)
        beyond = self.above[cells.stop]
        return float(self.mass[cells] @ paid + (beyond * (high - low) ** power if beyond else 0.0))


def needs_turnbull(merged: MergedRows) -> bool:
    """Whether the data have more than right censoring and left truncation."""
    return any((spans.right < merged.upper).any() for spans in (merged.intervals, merged.windows))


def estimate(
    merged: MergedRows, left: Floats, right: Floats, lower: Floats, upper: Floats, counts: Floats
) -> Empirical:
    """The non-parametric maximum-likelihood estimate, given the widest window."""
    if len(merged.intervals) == 0 and len(merged.windows) == 1:
        return Empirical(merged.values, merged.values, merged.counts / merged.n, "empirical")
    if not needs_turnbull(merged):
        inclusive = bool(((left == right) & (left == lower) & (counts > 0)).any())
        return _kaplan_meier(merged, inclusive)
    used = informative(left, right, lower, upper, counts)
    start, end, mass, horizon = turnbull(merged, left[used], right[used], lower[used], upper[used])
    reason = _GAP
    if horizon == np.inf and end[-1] == np.inf:
        horizon, reason = start[-1], _CENSORED
    known = (start < horizon) | ((end == horizon) & (reason == _CENSORED))
    held, unknown = known & (mass > 0), float(mass[~known].sum())
    if reason == _GAP and horizon < np.inf:
        held, unknown = np.zeros_like(known), 1.0
    return Empirical(
        start[held], end[held], mass[held], "Turnbull", unknown, horizon, reason.format(horizon)
    )


_CENSORED = "the largest losses are censored, so the data say nothing beyond {:,.10g}"
_GAP = "the truncation windows do not overlap enough to share out the mass from {:,.10g} on"


def _kaplan_meier(merged: MergedRows, inclusive: bool) -> Empirical:
    """The product-limit estimate with delayed entry.

    A row is at risk above its `lower`. It is also at risk on it if `inclusive`, which is when
    the data show that a loss can equal its own bound.
    """
    times, events, entries, exits = merged.values, merged.counts, merged.windows, merged.intervals
    entered, censored, dead = (
        np.r_[0, np.cumsum(c)] for c in (entries.counts, exits.counts, events)
    )
    at_risk = entered[np.searchsorted(entries.left, times, "right" if inclusive else "left")]
    at_risk = at_risk - dead[:-1] - censored[np.searchsorted(exits.left, times)]
    survival = np.r_[1.0, np.cumprod(1 - events / at_risk)]
    mass = survival[:-1] * events / at_risk

    # Where every row has left before the next one enters, nothing links the two stretches.
    later = entries.left[1:]
    died = np.searchsorted(times, later, "left" if inclusive else "right")
    left_before = np.searchsorted(exits.left, later)
    gaps = np.flatnonzero(entered[1:-1] - dead[died] - censored[left_before] == 0)
    kept, horizon, reason = times.size, merged.reach, _CENSORED
    if gaps.size:
        kept, reason = int(died[gaps[0]]), _GAP
        horizon = exits.left[: left_before[gaps[0]]].max(initial=times[:kept].max(initial=0.0))
        kept -= int(survival[kept] == 0)
    times, unknown = times[:kept], float(survival[kept])
    return Empirical(
        times, times, mass[:kept], "Kaplan-Meier", unknown, horizon, reason.format(horizon)
    )
