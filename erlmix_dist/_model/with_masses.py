"""A continuous distribution with optional point masses."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from erlmix_dist._model.logs import grids, log, log_payment, log_product
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Flags, Floats, Ints, Numbers

_SLACK = 1e-14  # a level that equals the top of a jump in the cdf must not be rounded past it
# Where the log survival function is above this, the cdf is small and is worked out directly.
_LOG_NEAR_ONE = np.log(0.9)


class Density(Protocol):
    """The losses that are not on a point mass. Shapes are as for `Priceable`."""

    def logpdf(self, x: Numbers) -> Floats:
        """The log density."""

    def log_between(self, left: Numbers, right: Numbers) -> Floats:
        """log P(left < X <= right)."""

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        """The amount with probability p below it and q above."""

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power]."""

    def support(self) -> tuple[float, float]:
        """The least and the greatest amount that the first draw can take."""


class WithMasses(Priceable):
    """What follows from a density and point masses, whether the density is ours or SciPy's.

    Shapes are as for `Priceable`.
    """

    masses: PointMasses | None

    @property
    @abstractmethod
    def continuous(self) -> Density:
        """The distribution without its point masses."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of draws."""

    @property
    def mass_amounts(self) -> Floats:
        """The ascending amounts of the point masses, which every draw shares: shape (amounts,)."""
        if self.masses is None:
            return np.empty(0)
        return self.masses.mass_amounts[0]

    @property
    def log_rest(self) -> Floats:
        """The log probability of the continuous part, with shape (draws, 1)."""
        if self.masses is None:
            return np.zeros((len(self), 1))
        return self.masses.log_rest

    def each_mass(self) -> list[tuple[Floats, Floats]]:
        """The amount and the log probability of each point mass, both with shape (draws, 1)."""
        if self.masses is None:
            return []
        amounts = _columns(self.masses.mass_amounts)
        log_probabilities = _columns(self.masses.log_probabilities)
        return list(zip(amounts, log_probabilities, strict=True))

    def logpdf(self, x: Numbers) -> Floats:
        """The log density, but the log probability at a point mass."""
        log_density = self.continuous.logpdf(x)
        if self.masses is None:
            return log_density
        mass_amounts = self.mass_amounts
        (x,) = grids(len(self), onto(x, mass_amounts))
        nearest = np.minimum(np.searchsorted(mass_amounts, x), mass_amounts.size - 1)
        log_probability = np.take_along_axis(self.masses.log_probabilities, nearest, axis=1)
        on_mass = (mass_amounts[nearest] == x) & (log_probability > -np.inf)
        return np.where(on_mass, log_probability, log_density + self.masses.log_rest)

    def log_between(self, left: Numbers, right: Numbers, closed: bool = False) -> Floats:
        """log P(left < X <= right). A `closed` interval, as a window is, also holds `left`."""
        if self.masses is None:
            return self.continuous.log_between(left, right)
        mass_amounts = self.mass_amounts
        left = onto(left, mass_amounts)
        right = onto(right, mass_amounts)
        log_continuous = self.continuous.log_between(left, right) + self.masses.log_rest

        # Each interval holds the point masses from `start` up to, but not including, `stop`.
        start = np.searchsorted(mass_amounts, left, "left" if closed else "right")
        stop = np.maximum(np.searchsorted(mass_amounts, right, "right"), start)
        log_masses = _log_run_sums(self.masses.log_probabilities, start, stop, log_continuous.shape)
        return np.minimum(np.logaddexp(log_continuous, log_masses), 0.0)

    def logsf(self, x: Numbers) -> Floats:
        """log P(X > x)."""
        (x,) = grids(len(self), x)
        out = self.log_between(x, np.inf)
        near_one = out > _LOG_NEAR_ONE
        if near_one.any():  # these are only accurate through the cdf
            out[near_one] = np.log1p(-np.exp(self._direct_logcdf(x, near_one)))
        return out

    def logcdf(self, x: Numbers) -> Floats:
        """log P(X <= x)."""
        (x,) = grids(len(self), x)
        log_above = self.log_between(x, np.inf)
        near_one = log_above > _LOG_NEAR_ONE
        log_above[near_one] = -1.0  # a placeholder that raises no warning
        out = np.log1p(-np.exp(log_above))
        if near_one.any():
            out[near_one] = self._direct_logcdf(x, near_one)
        return out

    def _direct_logcdf(self, x: Floats, wanted: Flags) -> Floats:
        """log P(X <= x) at `x[wanted]`, summed from below and not taken from 1."""
        if len(self) == 1:
            return self.log_between(-np.inf, x[wanted])[0]
        return self.log_between(-np.inf, np.where(wanted, x, 0.0))[wanted]

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        """The least x with P(X <= x) >= p. The caller also gives q = 1 - p, for its precision."""
        if self.masses is None:
            return self.continuous.quantile(p, q)
        p, q = grids(len(self), p, q)
        passed = self._masses_below_quantile(self.masses, p, q)
        previous_mass = _at_last_passed(self.masses.mass_amounts, passed)
        next_mass = _at_next(self.masses.mass_amounts, passed, if_none=np.inf)

        # A level that falls within a jump gives an amount past that point mass, until the clip.
        below, above = _continuous_levels(self.masses, passed, p, q)
        amounts = np.where(above > 0, self.continuous.quantile(below, above), np.inf)
        if (above == 0).any():
            end = self.continuous.quantile(1.0, 0.0)
            amounts = np.where(next_mass == np.inf, np.minimum(amounts, end), amounts)
        return np.clip(amounts, previous_mass, next_mass)

    def _masses_below_quantile(self, masses: PointMasses, p: Floats, q: Floats) -> Ints:
        """How many point masses lie below each quantile, judged by the smaller of p and q."""
        cdf = np.exp(self.logcdf(masses.mass_amounts))
        sf = np.exp(self.logsf(masses.mass_amounts))
        passed = np.zeros(p.shape, np.intp)
        for cdf_at_mass, sf_at_mass in zip(_columns(cdf), _columns(sf), strict=True):
            passed += np.where(p < q, cdf_at_mass < p * (1 - _SLACK), sf_at_mass > q * (1 + _SLACK))
        return passed

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power]."""
        out = self.continuous.log_layer(attachment, top, power)
        if self.masses is None:
            return out
        out = log_product(out, self.masses.log_rest)
        for amount, log_probability in self.each_mass():
            log_paid = log_payment(attachment, np.minimum(amount, top), power, log_probability)
            out = np.logaddexp(out, log_paid)
        return out

    def support(self) -> tuple[float, float]:
        """The least and the greatest amount that the first draw can take."""
        ends: list[float] = []
        if self.log_rest[0, 0] > -np.inf:
            ends += self.continuous.support()
        ends += self.mass_amounts.tolist()
        return min(ends), max(ends)


def _columns(table: Floats) -> Floats:
    """An array of shape (draws, amounts), arranged to iterate over columns of shape (draws, 1)."""
    return table.T[..., None]


def _log_run_sums(
    log_probabilities: Floats, start: Numbers, stop: Numbers, shape: tuple[int, ...]
) -> Floats:
    """The log sum of each draw's probabilities from each `start` to its `stop`, in this shape.

    Few of these runs are distinct, so each pair is coded as one number and is summed only once.
    """
    draws, amounts = log_probabilities.shape
    codes = start * (amounts + 1) + stop
    distinct_codes, run_index = np.unique(codes, return_inverse=True)
    sums = np.empty((draws, distinct_codes.size))
    for run, code in enumerate(distinct_codes.tolist()):
        run_start, run_stop = divmod(code, amounts + 1)
        sums[:, run] = np.logaddexp.reduce(log_probabilities[:, run_start:run_stop], axis=1)
    run_index = np.broadcast_to(run_index.reshape(np.shape(codes)), shape)
    return np.take_along_axis(sums, run_index, axis=1)


def _continuous_levels(
    masses: PointMasses, passed: Ints, p: Floats, q: Floats
) -> tuple[Floats, Floats]:
    """p and q as levels of the continuous part alone, from whichever has the precision."""
    probabilities = np.exp(masses.log_probabilities)
    up_to_each = probabilities.cumsum(axis=1)
    from_each = probabilities[:, ::-1].cumsum(axis=1)[:, ::-1]
    rest_below = p - _at_last_passed(up_to_each, passed)
    rest_above = q - _at_next(from_each, passed, if_none=0.0)

    from_below = p < q
    with np.errstate(invalid="ignore", over="ignore"):
        rest_on_side = np.maximum(np.where(from_below, rest_below, rest_above), 0)
        share = np.exp(log(rest_on_side) - masses.log_rest)
    # With no continuous part, put the level at its top, so that the next point mass is the answer.
    share = np.where(masses.log_rest > -np.inf, np.minimum(share, 1.0), from_below)
    below = np.where(from_below, share, 1 - share)
    above = np.where(from_below, 1 - share, share)
    return below, above


def _at_last_passed(by_mass: Floats, passed: Ints) -> Floats:
    """The entry for the last of the point masses that are `passed`, or 0 if none is."""
    padded = np.hstack([np.zeros((len(by_mass), 1)), by_mass])
    return np.take_along_axis(padded, passed, axis=1)


def _at_next(by_mass: Floats, passed: Ints, if_none: float) -> Floats:
    """The entry for the first point mass after those that are `passed`."""
    padded = np.hstack([by_mass, np.full((len(by_mass), 1), if_none)])
    return np.take_along_axis(padded, passed, axis=1)
