"""A continuous distribution with optional point masses."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from erlmix_dist._model.logs import grids, log, log_payment, log_product
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats, Numbers

_SLACK = 1e-14  # a level that equals the top of a jump in the cdf must not be rounded past it


class Density(Protocol):
    """The losses that are not on a point mass. Shapes are as for `Priceable`."""

    def logpdf(self, x: Numbers) -> Floats: ...

    def log_between(self, left: Numbers, right: Numbers) -> Floats: ...

    def quantile(self, p: Numbers, q: Numbers) -> Floats: ...

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats: ...

    def support(self) -> tuple[float, float]: ...


class WithMasses(Priceable):
    """What follows from a density and point masses, whether the density is ours or SciPy's."""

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
        """Where the point masses are, which is the same in every draw."""
        return np.empty(0) if self.masses is None else self.masses.mass_amounts[0]

    @property
    def log_rest(self) -> Floats:
        """The log probability of the continuous part, with shape (draws, 1)."""
        return np.zeros((len(self), 1)) if self.masses is None else self.masses.log_rest

    def each_mass(self) -> list[tuple[Floats, Floats]]:
        """The place and the log probability of each point mass, with shape (draws, 1)."""
        if self.masses is None:
            return []
        places, log_probabilities, _ = self.masses
        return list(zip(places.T[..., None], log_probabilities.T[..., None], strict=True))

    def logpdf(self, x: Numbers) -> Floats:
        """The log density, but the log probability at a point mass."""
        out = self.continuous.logpdf(x)
        if self.masses is None:
            return out
        places, (x,) = self.mass_amounts, grids(len(self), onto(x, self.mass_amounts))
        nearest = np.minimum(np.searchsorted(places, x), places.size - 1)
        own = np.take_along_axis(self.masses.log_probabilities, nearest, axis=1)
        return np.where((places[nearest] == x) & (own > -np.inf), own, out + self.masses.log_rest)

    def log_between(self, left: Numbers, right: Numbers, closed: bool = False) -> Floats:
        """log P(left < X <= right). A `closed` interval, as a window is, also holds `left`."""
        if self.masses is None:
            return self.continuous.log_between(left, right)
        left, right = onto(left, self.mass_amounts), onto(right, self.mass_amounts)
        out = self.continuous.log_between(left, right) + self.masses.log_rest
        # The run of places that each interval holds. Few runs are distinct, so each is summed once.
        places, log_probabilities = self.mass_amounts, self.masses.log_probabilities
        first = np.searchsorted(places, left, "left" if closed else "right")
        runs = first * (places.size + 1) + np.maximum(
            np.searchsorted(places, right, "right"), first
        )
        distinct, which = np.unique(runs, return_inverse=True)
        sums = np.empty((len(self), distinct.size))
        for i, (start, stop) in enumerate(zip(*np.divmod(distinct, places.size + 1), strict=True)):
            sums[:, i] = np.logaddexp.reduce(log_probabilities[:, start:stop], axis=1)
        held = np.take_along_axis(
            sums, np.broadcast_to(which.reshape(np.shape(runs)), out.shape), axis=1
        )
        return np.minimum(np.logaddexp(out, held), 0.0)

    def _log_side(self, x: Numbers, upper_side: bool) -> Floats:
        """logsf or logcdf. A side that is close to 1 is only accurate through the other."""
        (grid,) = grids(len(self), x)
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
        if self.masses is None:
            return self.continuous.quantile(p, q)
        p, q = grids(len(self), p, q)
        places, log_probabilities, log_rest = self.masses
        cdf, sf = (np.exp(self._log_side(places, side)) for side in (False, True))
        passed = np.zeros(p.shape, np.intp)  # how many point masses lie below the answer
        for at_most, beyond in zip(cdf.T[..., None], sf.T[..., None], strict=True):
            passed += np.where(p < q, at_most < p * (1 - _SLACK), beyond > q * (1 + _SLACK))

        def at(table: Floats, first: Numbers = (), last: Numbers = ()) -> Floats:
            edges = [np.broadcast_to(edge, (len(self), np.size(edge))) for edge in (first, last)]
            return np.take_along_axis(np.hstack([edges[0], table, edges[1]]), passed, axis=1)

        # The level within the continuous part, from whichever side has the precision.
        probabilities = np.exp(log_probabilities)
        from_below = p - at(probabilities.cumsum(axis=1), first=0.0)
        from_above = q - at(probabilities[:, ::-1].cumsum(axis=1)[:, ::-1], last=0.0)
        with np.errstate(invalid="ignore", over="ignore"):
            share = np.exp(log(np.maximum(np.where(p < q, from_below, from_above), 0)) - log_rest)
        share = np.where(log_rest > -np.inf, np.minimum(share, 1.0), p < q)
        below, above = np.where(p < q, share, 1 - share), np.where(p < q, 1 - share, share)
        inner = np.where(above > 0, self.continuous.quantile(below, above), np.inf)
        following = at(places, last=np.inf)
        top = self.continuous.quantile(1.0, 0.0) if (above == 0).any() else np.inf
        inner = np.where(following == np.inf, np.minimum(inner, top), inner)
        return np.clip(inner, at(places, first=0.0), following)

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        out = self.continuous.log_layer(attachment, top, power)
        if self.masses is not None:
            out = log_product(out, self.masses.log_rest)
        for place, log_probability in self.each_mass():
            paid = log_payment(attachment, np.minimum(place, top), power, log_probability)
            out = np.logaddexp(out, paid)
        return out

    def support(self) -> tuple[float, float]:
        """The ends of the first draw's support."""
        ends = list(self.continuous.support()) if self.log_rest[0, 0] > -np.inf else []
        ends += self.mass_amounts.tolist()
        return min(ends), max(ends)
