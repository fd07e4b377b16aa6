"""What a search minimises, and which candidates it admits."""

import math
from dataclasses import dataclass
from typing import Any

from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate

MAX_ORDER = 120
LEAST_MEMBERS = 0.5  # a component must explain half a row, which is the default lam * n


@dataclass(frozen=True)
class Objective:
    """What to minimise: -2 loglik + cost * (2 order + 1), at a given order if there is one."""

    cost: float
    order: int | None = None
    lam: float = 0.0
    max_order: int = MAX_ORDER

    def score(self, mixture: Candidate) -> float:
        return -2 * mixture.loglik + self.cost * (2 * mixture.order + 1)

    def support(self, mixture: Candidate) -> Floats:
        """For each component, how many times over it clears the threshold that would remove it."""
        if not self.lam:
            return mixture.members / LEAST_MEMBERS
        return mixture.shares * (mixture.order - self.lam) / (mixture.order * self.lam)

    def admits(self, mixture: Candidate) -> bool:
        return mixture.order == self.order if self.order else mixture.order <= self.max_order


def keep_best(found: dict[int, Candidate], mixture: Candidate) -> bool:
    """File the mixture under its order if it beats the one there, by more than rounding could."""
    known = found.get(mixture.order)
    better = mixture.loglik > (-math.inf if known is None else known.loglik + 1e-3)
    if better:
        found[mixture.order] = mixture
    return better


def record(mixture: Candidate, n: float, more_parameters: int = 0, **first: Any) -> dict[str, Any]:
    """A row of `Fit.path`."""
    parameters, loglik = 2 * mixture.order + 1 + more_parameters, float(mixture.loglik)
    return {
        **first,
        "order": mixture.order,
        "loglik": loglik,
        "aic": -2 * loglik + 2 * parameters,
        "bic": -2 * loglik + math.log(n) * parameters,
        "theta": float(mixture.theta),
        "stages": tuple(mixture.stages.astype(int).tolist()),
        "truncated_weights": tuple(mixture.shares.tolist()),
    }
