"""A loss distribution for a whole batch of parameter draws at once.

The SciPy classes hold a batch of one. Posteriors and bootstraps hold thousands, and the same code
prices them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from erlmix_dist._model.continuous import Continuous
from erlmix_dist._model.logs import log, log_payment, log_product
from erlmix_dist._model.parts import Body, PointMasses, Tail
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._support.types import Floats, Numbers

_SLACK = 1e-14  # a level that equals the top of a jump in the cdf must not be rounded past it


@dataclass(frozen=True, eq=False)
class LossModel(Priceable):
    """An Erlang body and an optional GPD tail on [lower, upper], and optional point masses."""

    body: Body
    lower: Floats
    upper: Floats
    tail: Tail | None = None
    masses: PointMasses | None = None

    @classmethod
    def build(
        cls,
        log_shares: Numbers,
        stages: Numbers,
        scales: Numbers,
        lower: Numbers,
        upper: Numbers,
        tail: Sequence[Numbers] | None = None,
    ) -> LossModel:
        """From the fields of `Body` and `Tail`, each given once or for each draw."""
        shape = np.atleast_2d(log_shares).shape

        def filled(values: Sequence[Numbers], shape: Any) -> list[Floats]:
            return [np.full(shape, value, np.float64) for value in values]

        low, high = filled((lower, upper), shape[0])
        body = Body(*filled((log_shares, stages, scales), shape))
        return cls(body, low, high, None if tail is None else Tail(*filled(tail, shape[0])))

    @classmethod
    def stack(cls, models: Sequence[LossModel]) -> LossModel:
        """One batch from several, whose orders and tails may differ, but not their places."""
        order = max(model.order for model in models)

        def padded(body: Body) -> Body:
            used = np.arange(order) < body.stages.shape[1]
            log_shares, stages, scales = (field[:, np.arange(order) * used] for field in body)
            return Body(np.where(used, log_shares, -np.inf), np.where(used, stages, 1.0), scales)

        def joined(parts: Sequence[Any]) -> Any:
            return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))

        tails = [model.tail or Tail.empty(model.upper) for model in models]
        return cls(
            joined([padded(model.body) for model in models]),
            np.concatenate([model.lower for model in models]),
            np.concatenate([model.upper for model in models]),
            joined(tails) if any(model.tail for model in models) else None,
            joined([model.masses for model in models]) if models[0].masses else None,
        )

    def with_masses(
        self, places: Numbers, log_probabilities: Numbers, log_rest: Numbers
    ) -> LossModel:
        """With these point masses in place of its own. Each is given once or for each draw."""
        shape = (len(self), np.shape(places)[-1])
        masses = PointMasses(
            np.full(shape, places, np.float64),
            np.full(shape, log_probabilities, np.float64),
            np.full((len(self), 1), log_rest, np.float64),
        )
        return replace(self, masses=masses if shape[1] else None)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, draws: Numbers) -> LossModel:
        rows = np.atleast_1d(np.arange(len(self))[draws])

        def some(part: Any) -> Any:
            return part and type(part)(*(field[rows] for field in part))

        window = self.lower[rows], self.upper[rows]
        return LossModel(some(self.body), *window, some(self.tail), some(self.masses))

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the kernels' arrays, which a memory map would hand back read-only.
        return LossModel, (self.body, self.lower, self.upper, self.tail, self.masses)

    @cached_property
    def continuous(self) -> Continuous:
        """The body and the tail alone."""
        return Continuous(self.body, self.tail, self.lower, self.upper)

    @property
    def order(self) -> int:
        """The number of components, padding included."""
        return self.body.stages.shape[1]

    @property
    def cut(self) -> Floats:
        """Where each draw's body ends."""
        return self.upper if self.tail is None else self.tail.threshold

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
        if self.masses is not None:
            out += self.masses.log_rest
        for place, log_probability in self.each_mass():
            out = np.where((x == place) & (log_probability > -np.inf), log_probability, out)
        return out

    def log_between(self, left: Numbers, right: Numbers, closed: bool = False) -> Floats:
        """log P(left < X <= right). A `closed` interval, as a window is, also holds `left`."""
        out = self.continuous.log_between(left, right)
        if self.masses is None:
            return out
        out += self.masses.log_rest
        left, right = self.continuous.grids(left, right)
        for place, log_probability in self.each_mass():
            inside = ((left <= place) if closed else (left < place)) & (place <= right)
            np.logaddexp(out, log_probability, out=out, where=inside)
        return np.minimum(out, 0.0)

    def _log_side(self, x: Numbers, upper_side: bool) -> Floats:
        """logsf or logcdf. A side that is close to 1 is only accurate through the other."""
        (grid,) = self.continuous.grids(x)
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
        p, q = self.continuous.grids(p, q)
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

    def infinite_share(self, power: int) -> float:
        if self.tail is None:
            return 0.0
        unbounded = (self.tail.tail_prob > 0) & (self.upper == np.inf)
        unbounded &= self.log_rest[:, 0] > -np.inf
        return float(np.mean(unbounded & (power * self.tail.xi >= 1)))

    def support(self) -> tuple[float, float]:
        """The ends of the first draw's support."""
        ends = list(self.continuous.support()) if self.log_rest[0, 0] > -np.inf else []
        ends += [float(place[0, 0]) for place, _ in self.each_mass()]
        return min(ends), max(ends)
