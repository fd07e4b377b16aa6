"""A loss distribution for a whole batch of parameter draws at once.

The SciPy classes hold a batch of one. Posteriors and bootstraps hold thousands, and the same code
prices them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from erlmix_dist._model.continuous import Continuous
from erlmix_dist._model.parts import Body, PointMasses, Tail
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats, Ints, Numbers

Part = TypeVar("Part", Body, Tail, PointMasses)


@dataclass(frozen=True, eq=False)
class LossModel(WithMasses):
    """An Erlang body and an optional GPD tail on [lower, upper], and optional point masses.

    `lower` and `upper` have shape (draws,).
    """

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
        """A model from the fields of `Body` and `Tail`, each given once or for each draw.

        The shape of `log_shares`, (order,) or (draws, order), sets the number of draws.
        """
        draws, order = np.atleast_2d(log_shares).shape

        def by_component(values: Numbers) -> Floats:
            return np.full((draws, order), values, np.float64)

        def by_draw(values: Numbers) -> Floats:
            return np.full(draws, values, np.float64)

        body = Body(by_component(log_shares), by_component(stages), by_component(scales))
        if tail is None:
            return cls(body, by_draw(lower), by_draw(upper))
        return cls(body, by_draw(lower), by_draw(upper), Tail(*map(by_draw, tail)))

    @classmethod
    def stack(cls, models: Sequence[LossModel]) -> LossModel:
        """One batch from several, whose orders, tails and point masses may differ."""
        order = max(model.order for model in models)
        body = _concatenated([_padded(model.body, order) for model in models])
        lower = np.concatenate([model.lower for model in models])
        upper = np.concatenate([model.upper for model in models])

        tail = None
        if any(model.tail is not None for model in models):
            tail = _concatenated([model.tail or Tail.empty(model.upper) for model in models])

        masses = None
        mass_amounts = np.unique(np.concatenate([model.mass_amounts for model in models]))
        if mass_amounts.size:
            masses = _concatenated([_masses_on(mass_amounts, model) for model in models])
        return cls(body, lower, upper, tail, masses)

    def with_masses(
        self, mass_amounts: Numbers, log_probabilities: Numbers, log_rest: Numbers
    ) -> LossModel:
        """The model with these point masses and no others. Each is given once or for each draw."""
        masses = PointMasses.of(len(self), mass_amounts, log_probabilities, log_rest)
        return replace(self, masses=masses)

    def rescaled(self, factor: Numbers) -> LossModel:
        """The model of `factor` times the loss. Without point masses it may differ by draw."""
        body = self.body._replace(scales=np.reshape(factor, (-1, 1)) * self.body.scales)
        tail = self.tail
        if tail is not None:
            tail = tail._replace(threshold=factor * tail.threshold, sigma=factor * tail.sigma)
        masses = self.masses
        if masses is not None:
            masses = masses._replace(mass_amounts=factor * masses.mass_amounts)
        return LossModel(body, factor * self.lower, factor * self.upper, tail, masses)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, draws: Numbers) -> LossModel:
        """The batch of the draws that this index selects. One number gives a batch of one."""
        rows = np.atleast_1d(np.arange(len(self))[draws])
        body = _rows_of(self.body, rows)
        tail = None if self.tail is None else _rows_of(self.tail, rows)
        masses = None if self.masses is None else _rows_of(self.masses, rows)
        return LossModel(body, self.lower[rows], self.upper[rows], tail, masses)

    def __reduce__(self) -> tuple[type[LossModel], tuple[object, ...]]:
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
    def separate(self) -> bool:
        """Whether some draw has more than one scale."""
        return bool((self.body.scales != self.body.scales[:, :1]).any())

    @property
    def cut(self) -> Floats:
        """Where each draw's body ends, with shape (draws,): its threshold, or else `upper`."""
        if self.tail is None:
            return self.upper
        return self.tail.threshold

    def infinite_share(self, power: int) -> float:
        """The share of draws whose moment of this power is infinite."""
        if self.tail is None:
            return 0.0
        unbounded = (self.tail.tail_prob > 0) & (self.upper == np.inf)
        unbounded &= self.log_rest[:, 0] > -np.inf
        return float(np.mean(unbounded & (power * self.tail.xi >= 1)))


def _rows_of(part: Part, rows: Ints) -> Part:
    return type(part)(*(field[rows] for field in part))


def _concatenated(parts: Sequence[Part]) -> Part:
    """One part with the draws of all these, in order."""
    fields = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    return type(parts[0])(*fields)


def _padded(body: Body, order: int) -> Body:
    """The body with components of share 0 added, up to this order.

    They take the first component's scale, so that a common scale stays common.
    """
    is_real = np.arange(order) < body.stages.shape[1]
    columns = np.where(is_real, np.arange(order), 0)
    return Body(
        log_shares=np.where(is_real, body.log_shares[:, columns], -np.inf),
        stages=np.where(is_real, body.stages[:, columns], 1.0),
        scales=body.scales[:, columns],
    )


def _masses_on(mass_amounts: Floats, model: LossModel) -> PointMasses:
    """The model's point masses on a longer list of amounts. The added ones have probability 0."""
    shape = (len(model), mass_amounts.size)
    log_probabilities = np.full(shape, -np.inf)
    if model.masses is not None:
        columns = np.searchsorted(mass_amounts, model.mass_amounts)
        log_probabilities[:, columns] = model.masses.log_probabilities
    return PointMasses(np.broadcast_to(mass_amounts, shape), log_probabilities, model.log_rest)
