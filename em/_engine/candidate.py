"""A mixture as the searches pass it around."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.types import Floats, Numbers
from erlmix_dist.em._engine.records import Components


@dataclass(frozen=True, eq=False)
class Candidate:
    """A mixture whose stages may be real numbers while the search goes on.

    The weights are truncated weights. In a splice they sum to the odds of body against tail.
    """

    log_weights: Floats
    stages: Floats
    scales: Floats
    loglik: float = -math.inf
    converged: bool = False
    members: Floats = field(default_factory=lambda: np.empty(0))  # expected rows in each component
    penalty: float = 0.0  # for narrow components, where scales are separate

    @classmethod
    def common(cls, log_weights: Floats, stages: Floats, theta: float) -> Candidate:
        """With one scale for all its components."""
        return cls(log_weights, stages, np.full(stages.size, theta, np.float64))

    @property
    def order(self) -> int:
        return self.stages.size

    @property
    def theta(self) -> float:
        """The scale, where there is only one."""
        return self.scales.item(0)

    @property
    def merit(self) -> float:
        """What the optimisers maximise."""
        return self.loglik - self.penalty

    @property
    def shares(self) -> Floats:
        return np.exp(normalise(self.log_weights))

    def components(self) -> Components:
        """A copy for the kernels, which work in place."""
        return Components(self.log_weights.copy(), self.stages.copy(), self.scales.copy())

    def only(self, kept: Numbers) -> Candidate:
        """Some of the components, not yet refitted."""
        return Candidate(self.log_weights[kept], self.stages[kept], self.scales[kept])

    def replacing(self, run: slice, log_weights: Numbers, stages: Numbers) -> Candidate:
        """With a run of components swapped for others at the common scale, not yet refitted."""

        def spliced(old: Floats, new: Numbers) -> Floats:
            return np.concatenate((old[: run.start], new, old[run.stop :]))

        return Candidate.common(
            spliced(self.log_weights, log_weights), spliced(self.stages, stages), self.theta
        )

    def joined(self, log_weights: Numbers, stages: Numbers, scales: Numbers) -> Candidate:
        """With more components, not yet refitted."""
        pairs = ((self.log_weights, log_weights), (self.stages, stages), (self.scales, scales))
        log_weights, stages, scales = (np.append(*pair) for pair in pairs)
        return Candidate(log_weights, stages, scales)

    def in_order(self) -> Candidate:
        """With the means ascending."""
        means = self.stages * self.scales
        if (means[1:] >= means[:-1]).all():
            return self
        rank = means.argsort()
        fields = ("log_weights", "stages", "scales", "members")
        return replace(self, **{name: getattr(self, name)[rank] for name in fields})

    def model(self, lower: float, upper: float) -> LossModel:
        return LossModel.build(normalise(self.log_weights), self.stages, self.scales, lower, upper)
