"""A regression's replicates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from erlmix_dist._regression.estimates import predictor_at
from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.predictor import Predictor
from erlmix_dist._regression.regression_file import draws_as_record
from erlmix_dist._regression.result import (
    Regression,
    RegressionDraws,
    predictor_of,
    solution_of,
    to_json,
)
from erlmix_dist._results.trials import Record
from erlmix_dist._support.types import Floats
from erlmix_dist.em._fitters.replicates import Outcome, Replicate, Replicates


@dataclass(frozen=True, eq=False, repr=False)
class RegressionBootstrap(Replicates, RegressionDraws):
    """What `em.bootstrap` returns for a regression. `predict` gives what `risk` prices.

    `regression`, `failures` and `unconverged` are as for a `Bootstrap`.
    """

    regression: Regression
    failures: tuple[str, ...]
    unconverged: int
    _replicates: Predictor

    def __len__(self) -> int:
        return len(self._replicates.coefficients)

    def __repr__(self) -> str:
        return f"<Bootstrap of the regression {self.regression.formula}: {len(self)} replicates>"

    def _record(self) -> Record:
        replicates = draws_as_record(self._replicates)
        return {"regression": to_json(self.regression), "replicates": replicates}

    def _draws(self) -> Predictor:
        return self._replicates

    def _estimate(self) -> Regression:
        return self.regression


def _replicate(solution: Solution, rng: np.random.Generator) -> tuple[Floats, bool]:
    """One point, and whether it converged.

    Rows get random weights (Rubin 1981) and are not resampled, so that no replicate loses a rare
    level. Weights cannot vary what rests on a penalty, so each penalty's centre is drawn too. Nor
    can they vary a level of one row, so each level also gets the noise of one average row.
    """
    likelihood = solution.likelihood
    at = solution.at
    rows = likelihood.rows
    weights = rng.gamma(rows.counts)
    weights *= rows.counts.sum() / weights.sum()
    jolt = _normal(solution.objective.penalty_curvature(at.point), rng)
    reweighted = replace(likelihood, counts=weights)
    objective = replace(solution.objective, likelihood=reweighted, jolt=jolt)
    found = objective.maximum(objective.scoring_step(reweighted.expansion(solution.point)))
    unseen_score = _normal(at.information - at.outer, rng)
    unseen_step = np.linalg.solve(solution.objective.curvature(at), unseen_score)
    return found.at.point + unseen_step, found.converged


def _normal(covariance: Floats, rng: np.random.Generator) -> Floats:
    """One draw. The covariance may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return axes @ rng.normal(0, np.sqrt(np.maximum(variances, 0)))


def bootstrap_of(
    regression: Regression, draws: int, run: Callable[[list[Replicate[Floats]]], Outcome[Floats]]
) -> RegressionBootstrap:
    """`run` makes the replicates, as it does for a `Fit`."""
    solution = solution_of(regression, "em.bootstrap")
    outcome = run([partial(_replicate, solution)] * draws)
    replicates = predictor_at(solution, np.array(outcome.kept), predictor_of(regression).origin)
    return RegressionBootstrap(regression, outcome.failures, outcome.unconverged, replicates)
