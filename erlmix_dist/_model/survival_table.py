"""A distribution that is known as a table of its survival function, as a numerical sum is."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from erlmix_dist._kernels.gamma import unit_gauss
from erlmix_dist._kernels.linear import cell_integrals, needed_knots
from erlmix_dist._model.logs import grids, log
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.jit import kernel_array
from erlmix_dist._support.types import Floats, Numbers

Moments = Callable[[int], float]  # a raw moment by its power, or NaN if it is not known


def unknown(power: int) -> float:
    """For a table that has only itself to go by."""
    return math.nan


def _scaled(moments: Moments, factor: float, power: int) -> float:
    return moments(power) * factor**power


@dataclass(frozen=True, eq=False)
class SurvivalTable(WithMasses):
    """P(X > x), linear between knots, as a batch of one draw.

    The knots start at (0, 1), and one that is repeated is a point mass. Any probability that is
    left at the last goes on as a GPD of shape `xi`, up to `top`.
    """

    x: Floats
    sf: Floats
    xi: float = 0.0
    top: float = math.inf
    error: float = 0.0  # relative, in VaR and in premiums
    exact: Moments = unknown

    def __len__(self) -> int:
        return 1

    def rescaled(self, factor: float) -> SurvivalTable:
        """The table of `factor` times the loss."""
        exact = partial(_scaled, self.exact, factor)
        return replace(self, x=factor * self.x, top=factor * self.top, exact=exact)

    @cached_property
    def _jumps(self) -> Floats:
        return np.where(self.x[1:] == self.x[:-1], -np.diff(self.sf), 0.0)

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The places of the point masses, and their probabilities."""
        held = np.flatnonzero(self._jumps > 0)
        places, which = np.unique(self.x[held], return_inverse=True)
        return places, np.bincount(which, self._jumps[held], places.size).astype(np.float64)

    @cached_property
    def _rest(self) -> Floats:
        """The survival function without its jumps."""
        return np.cumsum(np.r_[-np.diff(self.sf) - self._jumps, self.sf[-1]][::-1])[::-1]

    @cached_property
    def masses(self) -> PointMasses | None:  # type: ignore[override]
        places, probabilities = self.atoms
        return PointMasses.of(1, places, np.log(probabilities), log(self._rest[0]))

    @property
    def mass_amounts(self) -> Floats:
        return self.atoms[0]

    @cached_property
    def continuous(self) -> SurvivalTable:
        if not self._rest[0] > 0:
            return self
        return SurvivalTable(self.x, self._rest / self._rest[0], self.xi, self.top)

    @property
    def sigma(self) -> float:
        """The scale of the GPD beyond the last knot, which continues the table's last decade."""
        decade = self.x[-1] - np.interp(10 * self.sf[-1], self.sf[::-1], self.x[::-1])
        stretch = self.xi / -math.expm1(-self.xi * math.log(10)) if self.xi else 1 / math.log(10)
        return max(decade * stretch, 1e-9 * self.x[-1])

    @cached_property
    def beyond(self) -> LossModel | None:
        """The loss given that it is above the last knot."""
        if not (self.sf[-1] > 0 and (end := self.x[-1]) < self.top):
            return None
        return LossModel.build([0.0], [1.0], [1.0], end, self.top, (end, 1.0, self.xi, self.sigma))

    def _past_end(self, x: Floats) -> bool:
        return bool(self.sf[-1] > 0 and (x > self.x[-1]).any() and self.beyond is not None)

    def survival(self, x: Floats, closed: bool = False) -> Floats:
        """P(X > x), or if `closed` P(X >= x), in the shape of x."""
        x = onto(x, self.mass_amounts)
        if closed:
            out = np.interp(-x, -self.x[::-1], self.sf[::-1])
        else:
            out = np.interp(x, self.x, self.sf)
        out[x == np.inf] = 0.0
        if self._past_end(np.where(x < np.inf, x, 0.0)) and self.beyond is not None:
            far = x > self.x[-1]
            out[far] *= np.exp(self.beyond.logsf(x[far])[0])
        return out

    def logsf(self, x: Numbers) -> Floats:
        return log(self.survival(grids(1, x)[0]))

    def log_between(self, left: Numbers, right: Numbers, closed: bool = False) -> Floats:
        left, right = grids(1, left, right)
        return log(np.maximum(self.survival(left, closed) - self.survival(right), 0.0))

    def logpdf(self, x: Numbers) -> Floats:
        (x,) = grids(1, onto(x, self.mass_amounts))
        i = np.clip(np.searchsorted(self.x, x), 1, self.x.size - 1)  # on a jump, its first step
        width = self.x[i] - self.x[i - 1]
        slope = (self.sf[i - 1] - self.sf[i]) / np.where(width > 0, width, np.inf)
        out = log(np.where((x >= 0) & (x <= self.x[-1]), slope, 0.0))
        if self._past_end(x) and self.beyond is not None:
            out = np.where(x > self.x[-1], math.log(self.sf[-1]) + self.beyond.logpdf(x), out)
        on = np.isin(x, self.mass_amounts)
        out[on] = np.log(self.atoms[1][np.searchsorted(self.mass_amounts, x[on])])
        return out

    def inverse(self, q: Floats) -> Floats:
        """The least x with P(X > x) <= q, in the shape of q."""
        # A level that equals the foot of a jump must not be rounded past it.
        level = np.minimum(q * (1 + 1e-12), 1 - 1e-16)
        out = np.interp(level, self.sf[::-1], self.x[::-1])
        if (far := q < self.sf[-1]).any() and self.beyond is not None:
            share = q[far] / self.sf[-1]
            out[far] = self.beyond.quantile(1 - share, share)[0]
        return out

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        return self.inverse(grids(1, p, q)[1])

    def support(self) -> tuple[float, float]:
        start = self.x[np.count_nonzero(self.sf >= 1) - 1]
        end = self.top if self.sf[-1] > 0 else self.x[np.count_nonzero(self.sf > 0)]
        return float(start), float(end)

    def infinite_share(self, power: int) -> float:
        known = self.exact(power)
        unbounded = self.sf[-1] > 0 and self.top == math.inf
        return float(unbounded and power * self.xi >= 1 if math.isnan(known) else known == math.inf)

    def integrals(self, edges: Floats) -> Floats:
        """`cell_integrals` of the knots alone."""
        return cell_integrals(kernel_array(self.x), kernel_array(self.sf), kernel_array(edges))

    def areas_above(self, at: Floats, end: float) -> Floats:
        """The integral of the knots from each amount to `end`."""
        order, out = at.argsort(), np.empty(at.size)
        out[order] = np.cumsum(self.integrals(np.append(at[order], end))[0, ::-1])[::-1]
        return out

    def _layer_within(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """The part of each layer's moment that lies under the knots."""
        out, top = np.zeros(attachment.shape), np.minimum(top, self.x[-1])
        paying = attachment < top
        if power == 1 and paying.sum() > 8 and np.ptp(top[paying]) == 0:
            out[paying] = self.areas_above(attachment[paying], top[paying][0])
            return out
        nodes, weights = unit_gauss(power // 2 + 1)
        for i in np.flatnonzero(paying):
            low, high = attachment[i], top[i]
            if power == 1:
                out[i] = self.integrals(np.array([low, high]))[0, 0]
                continue
            edges = np.r_[low, self.x[(self.x > low) & (self.x < high)], high]
            at = edges[:-1, None] + np.diff(edges)[:, None] * nodes
            heights = power * (at - low) ** (power - 1) * np.interp(at, self.x, self.sf)
            out[i] = np.diff(edges) @ heights @ weights
        return out

    def _far_moment(self, power: int, guess: float) -> float:
        """That of the excess over the last knot. It is the GPD's `guess`, unless an exact moment
        says otherwise by more than the table's error explains, as for a wide lognormal."""
        end, left = self.x[-1:], self.sf[-1]
        if power * self.xi < 0.4 or not 0 < (known := self.exact(power)) < math.inf:
            return guess
        rest = known - self._layer_within(np.zeros(1), end, power)[0]
        for i in range(1, power):
            lower = np.exp(self.beyond.log_layer(end, np.inf, i)).item() if self.beyond else 0.0
            rest -= math.comb(power, i) * end[0] ** (power - i) * left * self._far_moment(i, lower)
        return max(rest, 0.0) / left if abs(rest - left * guess) > 3 * self.error * known else guess

    def _layer_beyond(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """The rest, by the binomial expansion about the last knot."""
        if not self._past_end(top) or self.beyond is None:
            return np.zeros(attachment.shape)
        start = np.maximum(attachment, self.x[-1])
        below, out = start - attachment, np.zeros(attachment.shape)
        for i in range(1, power + 1):
            moment = np.exp(self.beyond.log_layer(start, np.maximum(top, start), i)[0])
            if (whole := (start == self.x[-1]) & (top >= self.top)).any():
                moment[whole] = self._far_moment(i, moment[whole][0])
            factor = math.comb(power, i) * below ** (power - i)
            out += factor * np.where(factor > 0, moment, 0.0)
        return self.sf[-1] * out

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        attachment, top = (ends[0] for ends in grids(1, attachment, top))
        possible = attachment < np.inf
        attachment, top = np.where(possible, attachment, 0.0), np.where(possible, top, 0.0)
        shift = np.maximum(-attachment, 0.0)  # only a frozen `loc` attaches below 0
        if shift.any():
            return self._log_layer_from_below(shift, attachment, top, power)
        out = self._layer_within(attachment, top, power)
        out += self._layer_beyond(attachment, top, power)
        whole = (attachment == 0) & (top >= self.top)
        if whole.any() and not math.isnan(known := self.exact(power)):
            out[whole] = known
        return log(out)[None]

    def _log_layer_from_below(
        self, shift: Floats, attachment: Floats, top: Floats, power: int
    ) -> Floats:
        sure = np.minimum(shift, top - attachment)
        out = sure**power
        for i in range(1, power + 1):
            moment = np.exp(self.log_layer(attachment + shift, np.maximum(top, 0.0), i)[0])
            factor = math.comb(power, i) * sure ** (power - i)
            out += factor * np.where(factor > 0, moment, 0.0)
        return log(out)[None]

    def central_moment(self, power: int) -> float:
        """E[(X - mean) ** power], from the exact raw moments where they are known."""
        raw = [1.0, *map(self.exact, range(1, power + 1))]
        origin = 0.0
        if np.isnan(raw).any():  # about the start of the support, so that less cancels
            origin = self.support()[0]
            table = replace(self, exact=unknown)
            raw[1:] = (
                math.exp(table.log_layer(origin, np.inf, i).item()) for i in range(1, power + 1)
            )
        if raw[-1] == math.inf:
            return math.inf
        total = math.fsum(
            math.comb(power, i) * raw[i] * (-raw[1]) ** (power - i) for i in range(power + 1)
        )
        return total if power % 2 else max(total, 0.0)


def thinned(x: Floats, sf: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Without the knots that their neighbours give to this relative tolerance."""
    room = tolerance * np.minimum(sf, np.maximum(np.interp(0.0, x, sf) - sf, sf / 50))
    kept = needed_knots(kernel_array(x), kernel_array(sf), room)
    return x[kept], sf[kept]
