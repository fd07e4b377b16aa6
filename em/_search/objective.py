"""What a search minimises, and which candidates it admits."""

import math
from dataclasses import dataclass

import numpy as np

from erlmix_dist._results.trials import MixtureTrial, TrialBody
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate

MAX_ORDER = 120
LEAST_MEMBERS = 0.5  # a component must explain half a row, which is the default lam * n
_ROUNDING_ERROR = 1e-3  # in log-likelihood, between two climbs to one maximum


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
        """Whether it has an order that may be chosen."""
        if self.order:
            return mixture.order == self.order
        return mixture.order <= self.max_order


def keep_best(found: dict[int, Candidate], mixture: Candidate) -> bool:
    """File the mixture under its order if it beats the one there, by more than rounding could."""
    known = found.get(mixture.order)
    to_beat = -math.inf if known is None else known.merit + _ROUNDING_ERROR
    is_better = mixture.merit > to_beat
    if is_better:
        found[mixture.order] = mixture
    return is_better


def trial_of(
    mixture: Candidate, n: float, *, chosen: bool = False, more_parameters: int = 0
) -> MixtureTrial:
    """As `Fit.path` shows it. `more_parameters` are those of any tail."""
    separate = bool(np.ptp(mixture.scales) > 0)
    body = TrialBody(
        theta=tuple(mixture.scales.tolist()) if separate else mixture.theta,
        stages=tuple(mixture.stages.astype(int).tolist()),
        truncated_weights=tuple(mixture.shares.tolist()),
    )
    unscored = MixtureTrial(body, loglik=math.nan, aic=math.nan, bic=math.nan, chosen=chosen)
    parameters = body_parameters(mixture.order, separate) + more_parameters
    return unscored.with_score(float(mixture.loglik), parameters, n)
