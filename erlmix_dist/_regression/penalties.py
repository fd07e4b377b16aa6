"""Quadratic penalties, whose strengths the data choose by marginal likelihood.

Each is a normal prior. Near a maximum the log-likelihood is quadratic too, so the marginal
likelihood has a closed form, which the update of Wood and Fasiolo (2017) climbs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from erlmix_dist._support.types import Floats

_MOST_UPDATES = 40
_SETTLED = 0.03  # the relative change in every strength at which the updates stop


@dataclass(frozen=True, eq=False)
class Ridge:
    """The cost strength * x' matrix x / 2, on one stretch x of a point."""

    where: slice
    matrix: Floats
    rank: int
    strength: float
    least: float
    most: float
    # Whether the prior's standard deviation has itself a prior in proportion to it (Chung et al.
    # 2013). Its estimate is then never 0, at which every interval would close up.
    avoids_zero: bool = False


Ridges = Mapping[str, Ridge]


def precision_of(ridges: Ridges, size: int) -> Floats:
    """Their sum, as one matrix for a whole point."""
    total = np.zeros((size, size))
    for ridge in ridges.values():
        total[ridge.where, ridge.where] += ridge.strength * ridge.matrix
    return total


def log_prior_scale(ridges: Ridges) -> float:
    """The log determinant of their precision, up to a constant."""
    return sum(
        (ridge.rank - ridge.avoids_zero) * math.log(ridge.strength) for ridge in ridges.values()
    )


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Everything but the ridges, as the log density x' pull - x' information x / 2."""

    information: Floats
    pull: Floats

    def _posterior(self, ridges: Ridges) -> tuple[Floats, Floats, float]:
        """The mean, the covariance, and the log determinant of the precision."""
        size = self.pull.size
        root = cho_factor(self.information + precision_of(ridges, size))
        covariance = cho_solve(root, np.eye(size))
        return covariance @ self.pull, covariance, 2 * float(np.log(np.diag(root[0])).sum())

    def log_evidence(self, ridges: Ridges) -> float:
        """The log marginal likelihood, up to a constant."""
        mean, _, log_determinant = self._posterior(ridges)
        return float(self.pull @ mean + log_prior_scale(ridges) - log_determinant) / 2

    def tuned(self, ridges: Ridges) -> Ridges:
        """With the strengths that make the data most probable."""
        for _ in range(_MOST_UPDATES):
            mean, covariance, _ = self._posterior(ridges)
            before = ridges
            ridges = {name: _updated(ridge, mean, covariance) for name, ridge in before.items()}
            if largest_change(before, ridges) < _SETTLED:
                break
        return ridges


def _updated(ridge: Ridge, mean: Floats, covariance: Floats) -> Ridge:
    where = ridge.where
    freedom = ridge.rank - ridge.strength * np.sum(covariance[where, where] * ridge.matrix)
    squares = float(mean[where] @ ridge.matrix @ mean[where])
    if ridge.avoids_zero:
        squares += 1 / ridge.strength
    strength = freedom / squares if freedom > 0 and squares > 0 else ridge.most
    return replace(ridge, strength=float(np.clip(strength, ridge.least, ridge.most)))


def halfway(before: Ridges, after: Ridges) -> Ridges:
    """With each strength at the geometric mean of its two values."""
    return {
        name: replace(ridge, strength=math.sqrt(ridge.strength * after[name].strength))
        for name, ridge in before.items()
    }


def largest_change(before: Ridges, after: Ridges) -> float:
    """In the logarithm of any strength."""
    changes = (abs(math.log(after[name].strength / before[name].strength)) for name in before)
    return max(changes, default=0.0)
