"""What a search minimises, and which candidates it admits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate

MAX_ORDER = 120
LEAST_MEMBERS = 0.5  # a component must explain half a row, which is the default lam * n


def body_parameters(order: int, separate: bool) -> int:
    """Counted as the papers do: a weight and a stage for each component, and the scales."""
    return 2 * order + (order if separate else 1)


@dataclass(frozen=True)
class Objective:
    """What to minimise: -2 merit + cost * parameters, at a given order if there is one."""

    cost: float
    order: int | None = None
    lam: float = 0.0
    max_order: int = MAX_ORDER
    separate: bool = False

    def score(self, mixture: Candidate) -> float:
        return -2 * mixture.merit + self.cost * body_parameters(mixture.order, self.separate)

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
    better = mixture.merit > (-math.inf if known is None else known.merit + 1e-3)
    if better:
        found[mixture.order] = mixture
    return better


def record(
    mixture: Candidate, n: float, more_parameters: int = 0, penalised: bool = False, **first: Any
) -> dict[str, Any]:
    """A row of `Fit.path`."""
    separate = bool(np.ptp(mixture.scales) > 0)
    parameters = body_parameters(mixture.order, separate) + more_parameters
    loglik = float(mixture.loglik)
    return {
        **first,
        "order": mixture.order,
        "loglik": loglik,
        "aic": -2 * loglik + 2 * parameters,
        "bic": -2 * loglik + math.log(n) * parameters,
        "theta": tuple(mixture.scales.tolist()) if separate else mixture.theta,
        "stages": tuple(mixture.stages.astype(int).tolist()),
        "truncated_weights": tuple(mixture.shares.tolist()),
        **({"penalty": mixture.penalty} if penalised else {}),
    }
