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

    log_weights: Floats  # (order,), as are the other arrays
    stages: Floats
    scales: Floats  # in the losses' units
    # The optimisers fill in the rest.
    loglik: float = -math.inf
    converged: bool = False
    members: Floats = field(default_factory=lambda: np.empty(0))  # the expected losses in each
    penalty: float = 0.0  # for narrow components, where scales are separate

    @classmethod
    def common(cls, log_weights: Floats, stages: Floats, theta: float) -> Candidate:
        """Return a candidate with one scale for all its components."""
        return cls(log_weights, stages, np.full(stages.size, theta, np.float64))

    @property
    def order(self) -> int:
        """The number of components."""
        return self.stages.size

    @property
    def theta(self) -> float:
        """The scale, where there is only one."""
        return self.scales.item(0)

    @property
    def merit(self) -> float:
        """What the optimisers maximise: the log-likelihood, less the penalty."""
        return self.loglik - self.penalty

    @property
    def shares(self) -> Floats:
        """The weights, scaled to sum to 1. Shape (order,)."""
        return np.exp(normalise(self.log_weights))

    def components(self) -> Components:
        """Return a copy for the kernels, which work in place."""
        return Components(self.log_weights.copy(), self.stages.copy(), self.scales.copy())

    def only(self, kept: Numbers) -> Candidate:
        """Return the components that `kept` indexes, not yet refitted."""
        return Candidate(self.log_weights[kept], self.stages[kept], self.scales[kept])

    def replacing(self, run: slice, log_weights: Numbers, stages: Numbers) -> Candidate:
        """Return a candidate with a run of components swapped for others, not yet refitted.

        The scale must be common.
        """

        def swapped(old: Floats, new: Numbers) -> Floats:
            return np.concatenate((old[: run.start], new, old[run.stop :]))

        return Candidate.common(
            swapped(self.log_weights, log_weights), swapped(self.stages, stages), self.theta
        )

    def joined(self, log_weights: Numbers, stages: Numbers, scales: Numbers) -> Candidate:
        """Return a candidate with these components added at the end, not yet refitted."""
        return Candidate(
            np.append(self.log_weights, log_weights),
            np.append(self.stages, stages),
            np.append(self.scales, scales),
        )

    def in_order(self) -> Candidate:
        """Return the same fitted candidate, with its components' means ascending."""
        means = self.stages * self.scales
        if (means[1:] >= means[:-1]).all():
            return self
        ascending = means.argsort()
        return replace(
            self,
            log_weights=self.log_weights[ascending],
            stages=self.stages[ascending],
            scales=self.scales[ascending],
            members=self.members[ascending],
        )

    def model(self, lower: float, upper: float) -> LossModel:
        """Return the mixture as a model of one draw, truncated to these amounts."""
        return LossModel.build(normalise(self.log_weights), self.stages, self.scales, lower, upper)
