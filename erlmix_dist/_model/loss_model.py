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
from erlmix_dist._model.parts import Body, PointMasses, Tail
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats, Numbers


@dataclass(frozen=True, eq=False)
class LossModel(WithMasses):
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
        """One batch from several, whose orders, tails and point masses may differ."""
        order = max(model.order for model in models)

        def padded(body: Body) -> Body:
            used = np.arange(order) < body.stages.shape[1]
            log_shares, stages, scales = (field[:, np.arange(order) * used] for field in body)
            return Body(np.where(used, log_shares, -np.inf), np.where(used, stages, 1.0), scales)

        def joined(parts: Sequence[Any]) -> Any:
            return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))

        tails = [model.tail or Tail.empty(model.upper) for model in models]
        mass_amounts = np.unique(np.concatenate([model.mass_amounts for model in models]))

        def at_every_place(model: LossModel) -> PointMasses:
            logs = np.full((len(model), mass_amounts.size), -np.inf)
            if model.masses is not None:
                logs[:, np.searchsorted(mass_amounts, model.mass_amounts)] = (
                    model.masses.log_probabilities
                )
            return PointMasses(np.broadcast_to(mass_amounts, logs.shape), logs, model.log_rest)

        return cls(
            joined([padded(model.body) for model in models]),
            np.concatenate([model.lower for model in models]),
            np.concatenate([model.upper for model in models]),
            joined(tails) if any(model.tail for model in models) else None,
            joined([at_every_place(model) for model in models]) if mass_amounts.size else None,
        )

    def with_masses(
        self, mass_amounts: Numbers, log_probabilities: Numbers, log_rest: Numbers
    ) -> LossModel:
        """With these point masses in place of its own. Each is given once or for each draw."""
        return replace(
            self, masses=PointMasses.of(len(self), mass_amounts, log_probabilities, log_rest)
        )

    def rescaled(self, factor: Numbers) -> LossModel:
        """The model of `factor` times the loss. Without point masses it may differ by draw."""
        body, tail, masses = self.body, self.tail, self.masses
        return LossModel(
            body._replace(scales=np.reshape(factor, (-1, 1)) * body.scales),
            factor * self.lower,
            factor * self.upper,
            tail and tail._replace(threshold=factor * tail.threshold, sigma=factor * tail.sigma),
            masses and masses._replace(mass_amounts=factor * masses.mass_amounts),
        )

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
    def separate(self) -> bool:
        """Whether some draw has more than one scale."""
        return bool((self.body.scales != self.body.scales[:, :1]).any())

    @property
    def cut(self) -> Floats:
        """Where each draw's body ends."""
        return self.upper if self.tail is None else self.tail.threshold

    def infinite_share(self, power: int) -> float:
        if self.tail is None:
            return 0.0
        unbounded = (self.tail.tail_prob > 0) & (self.upper == np.inf)
        unbounded &= self.log_rest[:, 0] > -np.inf
        return float(np.mean(unbounded & (power * self.tail.xi >= 1)))
