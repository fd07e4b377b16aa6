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

_LEAST_SIGMA = 1e-9  # relative to the last knot, so that a table that ends on a jump has a GPD
_LEVEL_SLACK = 1e-12  # a level that equals the foot of a jump must not be rounded past it
_HIGHEST_LEVEL = 1 - 1e-16  # just under 1, so that its quantile is the start of the support
_FEW_LAYERS = 8  # more than this with one top are priced in a single pass over the knots
# An exact moment overrules the GPD's only if power * xi is at least the first of these, and the two
# differ by more than the second times the table's error.
_HEAVY_MOMENT = 0.4
_ERRORS_EXPLAINED = 3
# Where the cdf is tiny, errors are judged against the survival function divided by this.
_MOST_TIGHTENING = 50


def unknown(power: int) -> float:
    """NaN: the `Moments` of a table that has only itself to go by."""
    return math.nan


def _scaled(moments: Moments, factor: float, power: int) -> float:
    return moments(power) * factor**power


def _binomial_term(power: int, i: int, constant: Floats, moment: Floats) -> Floats:
    """Term i of E[(constant + Y) ** power], given E[Y ** i]. Here 0 times inf is 0."""
    factor = math.comb(power, i) * constant ** (power - i)
    return factor * np.where(factor > 0, moment, 0.0)


@dataclass(frozen=True, eq=False)
class SurvivalTable(WithMasses):
    """P(X > x), linear between knots, as a batch of one draw.

    Attributes
    ----------
    x, sf : arrays of shape (knots,)
        Ascending amounts, and the survival function at each. They start at (0, 1), and an amount
        that is repeated is a point mass.
    xi, top : float
        Any probability that is left at the last knot goes on as a GPD of shape `xi`, up to `top`.
    error : float
        The relative error in VaR and in premiums.
    exact : callable
        The raw moments, where they are known without the table.
    """

    x: Floats
    sf: Floats
    xi: float = 0.0
    top: float = math.inf
    error: float = 0.0
    exact: Moments = unknown

    def __len__(self) -> int:
        return 1

    def rescaled(self, factor: float) -> SurvivalTable:
        """The table of `factor` times the loss."""
        exact = partial(_scaled, self.exact, factor)
        return replace(self, x=factor * self.x, top=factor * self.top, exact=exact)

    # The point masses, and the rest.

    @cached_property
    def _jumps(self) -> Floats:
        """The fall from each knot to the next where the two share an amount, and otherwise 0."""
        return np.where(self.x[1:] == self.x[:-1], -np.diff(self.sf), 0.0)

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The ascending amounts of the point masses, and their probabilities."""
        jump_knots = np.flatnonzero(self._jumps > 0)
        mass_amounts, mass_of_jump = np.unique(self.x[jump_knots], return_inverse=True)
        probabilities = np.bincount(mass_of_jump, self._jumps[jump_knots], mass_amounts.size)
        return mass_amounts, probabilities.astype(np.float64)

    @cached_property
    def _sf_without_jumps(self) -> Floats:
        """At each knot, the probability of a larger loss that is not on a point mass."""
        falls = np.append(-np.diff(self.sf) - self._jumps, self.sf[-1])
        return np.cumsum(falls[::-1])[::-1]

    @cached_property
    def masses(self) -> PointMasses | None:  # type: ignore[override]
        """The point masses, or None if there are no jumps."""
        mass_amounts, probabilities = self.atoms
        log_rest = log(self._sf_without_jumps[0])
        return PointMasses.of(1, mass_amounts, np.log(probabilities), log_rest)

    @property
    def mass_amounts(self) -> Floats:
        """The ascending amounts of the point masses."""
        return self.atoms[0]

    @cached_property
    def continuous(self) -> SurvivalTable:
        """The table without its point masses, or itself if it has nothing else."""
        rest = self._sf_without_jumps[0]
        if not rest > 0:
            return self
        return SurvivalTable(self.x, self._sf_without_jumps / rest, self.xi, self.top)

    # The GPD beyond the last knot.

    @property
    def sigma(self) -> float:
        """The GPD's scale, chosen to match the stretch over which sf last fell tenfold."""
        decade_start = np.interp(10 * self.sf[-1], self.sf[::-1], self.x[::-1])
        decade_length = self.x[-1] - decade_start
        if self.xi:
            sigma_per_length = self.xi / -math.expm1(-self.xi * math.log(10))
        else:
            sigma_per_length = 1 / math.log(10)
        return max(decade_length * sigma_per_length, _LEAST_SIGMA * self.x[-1])

    @cached_property
    def beyond(self) -> LossModel | None:
        """The loss given that it is above the last knot, or None if it never is."""
        end = self.x[-1]
        if not (self.sf[-1] > 0 and end < self.top):
            return None
        tail = (end, 1.0, self.xi, self.sigma)
        # The tail has all the probability, so the body's one component is only a placeholder.
        return LossModel.build(
            log_shares=[0.0], stages=[1.0], scales=[1.0], lower=end, upper=self.top, tail=tail
        )

    def _beyond_if_needed(self, x: Floats) -> LossModel | None:
        """`beyond`, which takes time to build, but None if no x is above the last knot."""
        if self.sf[-1] > 0 and (x > self.x[-1]).any():
            return self.beyond
        return None

    # Probabilities and quantiles.

    def survival(self, x: Floats, closed: bool = False) -> Floats:
        """P(X > x), or if `closed` P(X >= x), in the shape of x."""
        x = onto(x, self.mass_amounts)
        if closed:
            # At a repeated knot np.interp takes the later value. Mirrored, it takes the earlier.
            out = np.interp(-x, -self.x[::-1], self.sf[::-1])
        else:
            out = np.interp(x, self.x, self.sf)
        out[x == np.inf] = 0.0
        beyond = self._beyond_if_needed(x[x < np.inf])
        if beyond is not None:
            far = x > self.x[-1]
            out[far] *= np.exp(beyond.logsf(x[far])[0])
        return out

    def logsf(self, x: Numbers) -> Floats:
        """log P(X > x)."""
        (x,) = grids(1, x)
        return log(self.survival(x))

    def log_between(self, left: Numbers, right: Numbers, closed: bool = False) -> Floats:
        """log P(left < X <= right). A `closed` interval also holds `left`."""
        left, right = grids(1, left, right)
        return log(np.maximum(self.survival(left, closed) - self.survival(right), 0.0))

    def logpdf(self, x: Numbers) -> Floats:
        """The log density, but the log probability at a point mass."""
        mass_amounts, probabilities = self.atoms
        (x,) = grids(1, onto(x, mass_amounts))
        # The first knot at or above each x.
        knot = np.clip(np.searchsorted(self.x, x), 1, self.x.size - 1)
        width = self.x[knot] - self.x[knot - 1]
        fall = self.sf[knot - 1] - self.sf[knot]
        density = fall / np.where(width > 0, width, np.inf)
        out = log(np.where((x >= 0) & (x <= self.x[-1]), density, 0.0))

        beyond = self._beyond_if_needed(x)
        if beyond is not None:
            out = np.where(x > self.x[-1], math.log(self.sf[-1]) + beyond.logpdf(x), out)
        on_mass = np.isin(x, mass_amounts)
        out[on_mass] = np.log(probabilities[np.searchsorted(mass_amounts, x[on_mass])])
        return out

    def inverse(self, q: Floats) -> Floats:
        """The least x with P(X > x) <= q, in the shape of q."""
        level = np.minimum(q * (1 + _LEVEL_SLACK), _HIGHEST_LEVEL)
        out = np.interp(level, self.sf[::-1], self.x[::-1])
        far = q < self.sf[-1]
        if far.any() and self.beyond is not None:
            share = q[far] / self.sf[-1]
            out[far] = self.beyond.quantile(1 - share, share)[0]
        return out

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        """The least x with P(X > x) <= q. A table has no use for p = 1 - q."""
        _, q = grids(1, p, q)
        return self.inverse(q)

    def support(self) -> tuple[float, float]:
        """The least and the greatest amount that it can take."""
        start = self.x[np.count_nonzero(self.sf >= 1) - 1]
        if self.sf[-1] > 0:
            return float(start), float(self.top)
        end = self.x[np.count_nonzero(self.sf > 0)]
        return float(start), float(end)

    # Layers and moments.

    def infinite_share(self, power: int) -> float:
        """1 if the moment of this power is infinite, and otherwise 0."""
        exact = self.exact(power)
        if not math.isnan(exact):
            return float(exact == math.inf)
        unbounded = self.sf[-1] > 0 and self.top == math.inf
        return float(unbounded and power * self.xi >= 1)

    def integrals(self, edges: Floats) -> Floats:
        """`cell_integrals` between ascending edges, ignoring the GPD. The shape is (2, cells)."""
        return cell_integrals(kernel_array(self.x), kernel_array(self.sf), kernel_array(edges))

    def areas_above(self, at: Floats, end: float) -> Floats:
        """The area under the knots from each amount to `end`, in the shape of `at`."""
        order = at.argsort()
        cell_areas = self.integrals(np.append(at[order], end))[0]
        out = np.empty(at.size)
        out[order] = np.cumsum(cell_areas[::-1])[::-1]
        return out

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power]."""
        (attachment,), (top,) = grids(1, attachment, top)
        # A layer that attaches at inf becomes one of no width.
        reachable = attachment < np.inf
        attachment = np.where(reachable, attachment, 0.0)
        top = np.where(reachable, top, 0.0)
        if (attachment < 0).any():  # as for a distribution that has been shifted up
            return log(self._layer_from_below_zero(attachment, top, power))[None]

        moments = self._layer_within(attachment, top, power)
        moments += self._layer_beyond(attachment, top, power)
        pays_everything = (attachment == 0) & (top >= self.top)
        if pays_everything.any():
            exact = self.exact(power)
            if not math.isnan(exact):
                moments[pays_everything] = exact
        return log(moments)[None]

    def _layer_from_below_zero(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """Each layer's moment. The part of a layer that lies below 0 is always paid."""
        below_zero = np.maximum(-attachment, 0.0)
        always_paid = np.minimum(below_zero, top - attachment)
        moments = always_paid**power
        for i in range(1, power + 1):
            log_moment = self.log_layer(attachment + below_zero, np.maximum(top, 0.0), i)[0]
            moments += _binomial_term(power, i, always_paid, np.exp(log_moment))
        return moments

    def _layer_within(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """The part of each layer's moment that lies under the knots."""
        top = np.minimum(top, self.x[-1])
        paying = attachment < top
        moments = np.zeros(attachment.shape)
        if power == 1 and paying.sum() > _FEW_LAYERS and np.ptp(top[paying]) == 0:
            moments[paying] = self.areas_above(attachment[paying], top[paying][0])
            return moments
        # The integrand is a polynomial between knots, so this many nodes are exact.
        nodes, weights = unit_gauss(power // 2 + 1)
        for layer in np.flatnonzero(paying):
            low = attachment[layer]
            high = top[layer]
            if power == 1:
                moments[layer] = self.integrals(np.array([low, high]))[0, 0]
                continue
            inner_knots = self.x[(self.x > low) & (self.x < high)]
            edges = np.concatenate([[low], inner_knots, [high]])
            widths = np.diff(edges)
            amounts = edges[:-1, None] + widths[:, None] * nodes
            heights = power * (amounts - low) ** (power - 1) * np.interp(amounts, self.x, self.sf)
            moments[layer] = widths @ heights @ weights
        return moments

    def _layer_beyond(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """The rest of each layer's moment, by the binomial expansion about the last knot."""
        moments = np.zeros(attachment.shape)
        beyond = self._beyond_if_needed(top)
        if beyond is None:
            return moments
        start = np.maximum(attachment, self.x[-1])
        paid_at_start = start - attachment
        covers_gpd = (start == self.x[-1]) & (top >= self.top)
        for i in range(1, power + 1):
            moment = np.exp(beyond.log_layer(start, np.maximum(top, start), i)[0])
            if covers_gpd.any():
                moment[covers_gpd] = self._excess_moment(beyond, i, moment[covers_gpd][0])
            moments += _binomial_term(power, i, paid_at_start, moment)
        return self.sf[-1] * moments

    def _excess_moment(self, beyond: LossModel, power: int, by_gpd: float) -> float:
        """A moment of the excess over the last knot, given that there is one.

        It is the GPD's, unless an exact moment says otherwise by more than the table's error
        explains, as for a wide lognormal.
        """
        if power * self.xi < _HEAVY_MOMENT:
            return by_gpd
        exact = self.exact(power)
        if not 0 < exact < math.inf:
            return by_gpd

        # Take from the exact moment the knots' part, and the terms in the excess's lower moments.
        end = self.x[-1]
        sf_at_end = self.sf[-1]
        remainder = exact - self._layer_within(np.zeros(1), self.x[-1:], power)[0]
        for i in range(1, power):
            lower_by_gpd = np.exp(beyond.log_layer(end, np.inf, i)).item()
            lower_moment = self._excess_moment(beyond, i, lower_by_gpd)
            remainder -= math.comb(power, i) * end ** (power - i) * sf_at_end * lower_moment

        if abs(remainder - sf_at_end * by_gpd) > _ERRORS_EXPLAINED * self.error * exact:
            return max(remainder, 0.0) / sf_at_end
        return by_gpd

    def central_moment(self, power: int) -> float:
        """E[(X - mean) ** power], from the exact raw moments where they are known."""
        powers = range(1, power + 1)
        raw = [1.0, *map(self.exact, powers)]
        if np.isnan(raw).any():
            # Moments about the start of the support, so that less cancels.
            origin, _ = self.support()
            table = replace(self, exact=unknown)
            raw[1:] = [math.exp(table.log_layer(origin, np.inf, i).item()) for i in powers]
        if raw[-1] == math.inf:
            return math.inf
        mean = raw[1]
        moment = math.fsum(
            math.comb(power, i) * raw[i] * (-mean) ** (power - i) for i in range(power + 1)
        )
        if power % 2 == 0:
            return max(moment, 0.0)
        return moment


def error_scale(sf: Floats, sf_at_start: float) -> Floats:
    """What an error in each value of `sf` is relative to, so that both tails stay accurate.

    It is the smaller of the survival function and its fall since the start, within a limit.
    """
    fall = sf_at_start - sf
    return np.minimum(sf, np.maximum(fall, sf / _MOST_TIGHTENING))


def thinned(x: Floats, sf: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """x and sf, without the knots that their neighbours give to this relative tolerance."""
    room = tolerance * error_scale(sf, sf_at_start=np.interp(0.0, x, sf))
    kept = needed_knots(kernel_array(x), kernel_array(sf), room)
    return x[kept], sf[kept]
