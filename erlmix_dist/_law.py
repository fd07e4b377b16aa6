"""A loss distribution for a whole batch of parameter draws at once.

The SciPy classes hold a batch of one. Posteriors and bootstraps hold thousands, and the same code
prices them. Methods take arguments of shape (points,) or (draws, points), and return the latter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from erlmix_dist._jit import plain
from erlmix_dist._kernels import spliced
from erlmix_dist._kernels.gamma import log_masses
from erlmix_dist._kernels.spliced import CUT, LOWER, SIGMA, TAIL_PROB, THETA, UPPER, XI
from erlmix_dist._types import Floats, Numbers


def log(x: Numbers) -> Floats:
    """The logarithm, with log(0) = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(x)


def normalise(log_weights: Floats) -> Floats:
    """Shift log weights so that the weights sum to 1 along the last axis."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def window_log_masses(stages: Numbers, theta: Numbers, lower: Numbers, upper: Numbers) -> Floats:
    """Each component's log mass in a window. `stages` has shape (order,) or (draws, order)."""
    batch = plain(np.atleast_2d(stages))
    start, width = np.empty((2, len(batch)))
    start[:], width[:] = lower / theta, (upper - lower) / theta
    return log_masses(batch, start, width).reshape(np.shape(stages))


class Priceable(ABC):
    """What the risk measures need from a model of losses."""

    @abstractmethod
    def quantile(self, p: Floats, q: Floats) -> Floats:
        """The least x with P(X <= x) >= p. The caller also gives q = 1 - p, for its precision."""

    @abstractmethod
    def logsf(self, x: Floats) -> Floats:
        """log P(X > x)."""

    @abstractmethod
    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power]."""

    def infinite_share(self, power: int) -> float:
        """The share of draws whose moment of this power is infinite."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Law(Priceable):
    """An Erlang body with an optional GPD tail, in the form that the kernels take."""

    log_shares: Floats  # log truncated weights, (draws, order); -inf pads a shorter mixture
    log_c: Floats  # log coefficients of the untruncated Erlang densities
    stages: Floats
    par: Floats

    @classmethod
    def build(
        cls,
        log_shares: Numbers,
        stages: Numbers,
        theta: Numbers,
        lower: Numbers,
        upper: Numbers,
        threshold: Numbers = None,
        tail_prob: Numbers = 0.0,
        xi: Numbers = 0.0,
        sigma: Numbers = 1.0,
    ) -> Law:
        """From log truncated weights, and other parameters given once or for each draw."""
        shares = plain(np.atleast_2d(log_shares))
        all_stages = np.empty(shares.shape)
        all_stages[:] = stages
        par = np.empty((len(shares), 8))
        cut = upper if threshold is None else threshold
        for column, value in enumerate((theta, lower, cut, upper, tail_prob, xi, sigma)):
            par[:, column] = value
        spliced.tail_coefficients(par)
        masses = window_log_masses(all_stages, par[:, THETA], par[:, LOWER], par[:, CUT])
        masses[masses == -np.inf] = 0.0  # an empty body, whose probability is 0
        log_c = shares - masses + log(1 - par[:, TAIL_PROB, None])
        return cls(shares, log_c, all_stages, par)

    @classmethod
    def stack(cls, laws: Sequence[Law]) -> Law:
        """One batch from several, whose orders may differ."""
        order = max(law.stages.shape[1] for law in laws)

        def padded(name: str, fill: float) -> Floats:
            arrays = [getattr(law, name) for law in laws]
            pads = [np.full((len(array), order - array.shape[1]), fill) for array in arrays]
            return np.vstack([np.hstack(pair) for pair in zip(arrays, pads, strict=True)])

        par = np.vstack([law.par for law in laws])
        return cls(
            padded("log_shares", -np.inf), padded("log_c", -np.inf), padded("stages", 1.0), par
        )

    def __len__(self) -> int:
        return len(self.par)

    def __getitem__(self, draws: Numbers) -> Law:
        fields = (self.log_shares, self.log_c, self.stages, self.par)
        return Law(*(plain(np.atleast_2d(field[draws])) for field in fields))

    def _grids(self, *arguments: Numbers) -> list[Floats]:
        shape = np.broadcast_shapes((len(self), 1), *map(np.shape, arguments))
        grids = np.empty((len(arguments), *shape))
        for grid, argument in zip(grids, arguments, strict=True):
            grid[:] = argument
        return list(grids)

    @property
    def _parameters(self) -> tuple[Floats, Floats, Floats]:
        # Arrays come back read-only from a memory map, as joblib's workers use.
        return plain(self.log_c), plain(self.stages), plain(self.par)

    def logpdf(self, x: Numbers) -> Floats:
        """The log density."""
        return spliced.log_density(*self._parameters, *self._grids(x))

    def log_between(self, a: Numbers, b: Numbers) -> Floats:
        """log P(a < X <= b)."""
        return spliced.log_probability(*self._parameters, *self._grids(a, b))

    def _log_side(self, x: Numbers, upper_side: bool) -> Floats:
        """logsf or logcdf. A side that is close to 1 is only accurate through the other."""
        (grid,) = self._grids(x)
        above = self.log_between(grid, np.inf)
        small_below = above > np.log(0.9)
        out = above if upper_side else np.log1p(-np.exp(np.where(small_below, -1.0, above)))
        if small_below.any():
            if len(self) == 1:
                below = self.log_between(-np.inf, grid[small_below])[0]
            else:
                below = self.log_between(-np.inf, np.where(small_below, grid, 0.0))[small_below]
            out[small_below] = np.log1p(-np.exp(below)) if upper_side else below
        return out

    def logsf(self, x: Numbers) -> Floats:
        return self._log_side(x, upper_side=True)

    def logcdf(self, x: Numbers) -> Floats:
        """log P(X <= x)."""
        return self._log_side(x, upper_side=False)

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        below, above, guess = self._grids(p, q, np.nan)
        if len(self) == 1 and below.size > 20_000:
            # Starting from a table saves most of the Newton steps.
            logits = np.linspace(-12, 12, 2049)
            table = self.quantile(expit(logits), expit(-logits))[0]
            place = np.clip((log(below) - log(above) + 12) * (2048 / 24), 0, 2047.999)
            cell = place.astype(np.intp)
            with np.errstate(invalid="ignore"):
                guess = table[cell] + (place - cell) * np.diff(table)[cell]
        return spliced.quantile(*self._parameters, below, above, guess)

    def log_moment_between(self, origin: Numbers, a: Numbers, b: Numbers, power: int) -> Floats:
        """log E[(X - origin) ** power; a < X <= b], for origin <= a."""
        origin, a, b = self._grids(origin, a, b)
        return spliced.log_moment_between(*self._parameters, origin, a, b, power)

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        inside = self.log_moment_between(attachment, attachment, top, power)
        return np.logaddexp(inside, log_payment(attachment, top, power, self.logsf(top)))

    def infinite_share(self, power: int) -> float:
        par = self.par
        unbounded = (par[:, TAIL_PROB] > 0) & (par[:, UPPER] == np.inf)
        return float(np.mean(unbounded & (power * par[:, XI] >= 1)))

    def support(self) -> tuple[float, float]:
        """The ends of the first draw's support."""
        par = self.par[0]
        end = par[CUT] - par[SIGMA] / par[XI] if par[XI] < 0 else np.inf
        low = par[CUT] if par[TAIL_PROB] == 1 else par[LOWER]
        return float(low), float(par[CUT] if par[TAIL_PROB] == 0 else min(end, par[UPPER]))


def log_payment(attachment: Numbers, at: Numbers, power: int, log_probability: Floats) -> Floats:
    """log((at - attachment)+ ** power * probability), where inf times 0 is 0."""
    with np.errstate(invalid="ignore"):
        term = power * log(np.maximum(at - attachment, 0.0)) + log_probability
    return np.where(log_probability == -np.inf, -np.inf, term)


@dataclass(frozen=True, eq=False)
class AtomicLaw(Priceable):
    """A law with point masses: X is 0 or else drawn from `base`, then clipped to [floor, cap]."""

    base: Law
    floor: float = 0.0
    cap: float = np.inf
    log_positive: float = 0.0  # log P(X is drawn from base)

    def _log_at_most(self, x: Numbers) -> Floats:
        zero = log(-np.expm1(self.log_positive))
        return np.minimum(np.logaddexp(zero, self.log_positive + self.base.logcdf(x)), 0.0)

    def atoms(self) -> tuple[Floats, Floats]:
        """The places of the point masses, and their log probabilities."""
        at_cap = self.log_positive + self.base.logsf(self.cap)
        log_masses = np.array([self._log_at_most(self.floor).item(), at_cap.item()])
        held = log_masses > -np.inf
        return np.array([self.floor, self.cap])[held], log_masses[held]

    def logpdf(self, x: Numbers) -> Floats:
        """The log density, but the log probability at a point mass."""
        inside = (x >= self.floor) & (x <= self.cap)
        out = np.where(inside, self.log_positive + self.base.logpdf(x), -np.inf)
        for place, log_mass in zip(*self.atoms(), strict=True):
            out = np.where(x == place, log_mass, out)
        return out

    def log_between(self, a: Numbers, b: Numbers) -> Floats:
        """log P(a < X <= b)."""
        inner = self.base.log_between(np.maximum(a, self.floor), np.minimum(b, self.cap))
        out = self.log_positive + inner
        for place, log_mass in zip(*self.atoms(), strict=True):
            out = np.logaddexp(out, np.where((a < place) & (place <= b), log_mass, -np.inf))
        return out

    def logcdf(self, x: Numbers) -> Floats:
        """log P(X <= x)."""
        return np.where(x < self.floor, -np.inf, np.where(x >= self.cap, 0.0, self._log_at_most(x)))

    def logsf(self, x: Numbers) -> Floats:
        inner = self.log_positive + self.base.logsf(x)
        return np.where(x < self.floor, 0.0, np.where(x >= self.cap, -np.inf, inner))

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        positive, zero = np.exp(self.log_positive), -np.expm1(self.log_positive)
        below = np.where(p < q, p - zero, positive - q) / positive
        inner = self.base.quantile(np.maximum(below, 0.0), np.minimum(q / positive, 1.0))
        return np.clip(np.where((below <= 0) & (zero > 0), 0.0, inner), self.floor, self.cap)

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        low, high = np.maximum(attachment, self.floor), np.minimum(top, self.cap)
        out = self.log_positive + self.base.log_moment_between(attachment, low, high, power)
        at_floor = log_payment(attachment, np.minimum(low, top), power, self._log_at_most(low))
        beyond = self.log_positive + self.base.logsf(np.maximum(low, high))
        return np.logaddexp(
            np.logaddexp(out, at_floor), log_payment(attachment, high, power, beyond)
        )

    def infinite_share(self, power: int) -> float:
        return self.base.infinite_share(power) if self.cap == np.inf else 0.0

    def support(self) -> tuple[float, float]:
        """The ends of the support."""
        low, high = self.base.support()
        low = 0.0 if self.log_positive < 0 else low
        return min(max(low, self.floor), self.cap), max(min(high, self.cap), self.floor)


def as_atomic(law: Law | AtomicLaw) -> AtomicLaw:
    """The same law, in the form that can carry point masses."""
    return law if isinstance(law, AtomicLaw) else AtomicLaw(law)
