"""A regression's replicates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from erlmix_dist._model.xi_prior import DEGREES_OF_FREEDOM, XiPrior
from erlmix_dist._regression.prediction import Predictor
from erlmix_dist._regression.result import Regression, RegressionDraws, predictor_of, rows_of
from erlmix_dist._regression.rows import Rows
from erlmix_dist.em._fitters.regression import maximised, predictor_at


@dataclass(frozen=True, eq=False, repr=False)
class RegressionBootstrap(RegressionDraws):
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

    def _draws(self) -> Predictor:
        return self._replicates

    def _coords(self) -> dict[str, np.ndarray]:
        return {"draw": np.arange(len(self))}

    def _estimate(self) -> Regression:
        return self.regression


def _replicate(
    rows: Rows, prior: XiPrior | None, rng: np.random.Generator
) -> tuple[Predictor, bool]:
    """One, and whether it converged. Rows get random weights (Rubin 1981) and are not resampled,
    so that no replicate loses a rare level."""
    weights = rng.gamma(rows.counts)
    again = rows.recounted(weights * (rows.counts.sum() / weights.sum()))
    if prior is not None:  # resampling cannot vary the prior, so each replicate draws its centre
        shift = prior.scale * rng.standard_t(DEGREES_OF_FREEDOM)
        prior = prior._replace(centre=prior.centre + shift)
    estimates, found = maximised(again, prior)
    return predictor_at(estimates, found.point), found.converged


def bootstrap_of(regression: Regression, run: Callable[[Any], Any]) -> RegressionBootstrap:
    """`run` makes the replicates, as it does for a `Fit`."""
    rows, origin = rows_of(regression, "em.bootstrap"), predictor_of(regression).origin
    replicates, failures, unconverged = run(partial(_replicate, rows, origin.xi_prior))
    stacked = replace(Predictor.stack(replicates), origin=origin)
    return RegressionBootstrap(regression, failures, unconverged, stacked)
