"""Intervals by resampling the rows and repeating the whole fit."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from erlmix_dist._data.merged import informative
from erlmix_dist._data.observations import Observations, recounted
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.cautions import Reach
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit, recipe_of, require_fit
from erlmix_dist._support import checks
from erlmix_dist._support.progress import track
from erlmix_dist._support.types import Seed
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._fitters.repeat import repeat


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Draws):
    """The replicates of a fit. Every `risk` function accepts it, and `risk.table` adds intervals.

    Attributes
    ----------
    fit : Fit
        The original, which gives the point estimates.
    failures : tuple of str
        Why each replicate that failed did so. Those are left out.
    unconverged : int
        How many of the replicates that are kept did not converge.
    """

    fit: Fit
    failures: tuple[str, ...]
    unconverged: int
    _model: LossModel

    def __len__(self) -> int:
        return len(self._model)

    def __repr__(self) -> str:
        orders = (self._model.body.log_shares > -np.inf).sum(axis=1)
        return (
            f"<Bootstrap of em.{self.fit.method}: {len(self)} replicates of order {orders.min()} "
            f"to {orders.max()}, {len(self.failures)} failed, {self.unconverged} not converged>"
        )

    def _priceable(self) -> LossModel:
        return self._model

    def _coords(self) -> dict[str, np.ndarray]:
        return {"draw": np.arange(len(self))}

    def _estimate(self) -> ErlangFamily:
        return self.fit.dist

    def _caution(self, reach: Reach) -> str | None:
        return self.fit._caution(reach)


def _replicate(
    fit: Fit, data: Observations, seed: np.random.SeedSequence
) -> tuple[LossModel, bool] | str:
    """One replicate and whether it converged, or why it failed."""
    counts = data.counts * informative(data.left, data.right, data.lower, data.upper, data.counts)
    rng = np.random.default_rng(seed)
    drawn = rng.multinomial(round(counts.sum()), counts / counts.sum())
    sample = recounted(data, drawn.astype(np.float64))
    try:
        again = repeat(fit, sample, rng)
    except (ValueError, ArithmeticError) as error:
        return str(error)
    return model_of(again.dist), again.converged


def bootstrap(
    fit: Fit,
    draws: int = 200,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Bootstrap:
    """Resample the rows with their bounds, and repeat the whole fit on each sample.

    The order, the stages and an automatic threshold are all chosen again, because holding them
    fixed makes intervals too narrow. For `fit_auto`, each replicate also draws the centre of the
    penalty on xi, and half of them start the tail at a higher threshold.

    Parameters
    ----------
    fit : Fit
    draws : int
        The number of replicates.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same replicates whatever `n_jobs` is.
    n_jobs : int, optional
        As in joblib: -1 uses every core. `joblib.parallel_config` selects another backend, such
        as Dask.
    progress : bool
        Show a progress bar on standard error, if that is a terminal or a notebook.
    """
    from joblib import Parallel, delayed

    data, draws = require_fit(fit, "em.bootstrap"), checks.whole("draws", draws)
    seeds = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=4)).spawn(draws)
    recipe = recipe_of(fit)
    tasks = (delayed(_replicate)(recipe, data, seed) for seed in seeds)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that can only return everything at the end
        parallel = Parallel(n_jobs=n_jobs)
    results = list(track(parallel(tasks), draws, "Bootstrap", progress))
    failures = tuple(result for result in results if isinstance(result, str))
    kept = [result for result in results if not isinstance(result, str)]
    commonest = Counter(failures).most_common(1)[0][0] if failures else ""
    if not kept:
        raise ValueError(f"All {draws} bootstrap replicates failed: {commonest}")
    unconverged = sum(not converged for _, converged in kept)
    notes = []
    if failures:
        notes.append(
            f"{len(failures)} of {draws} bootstrap replicates failed and are left out, which may "
            f"bias the intervals (see .failures). For example: {commonest}"
        )
    if unconverged:
        notes.append(
            f"{unconverged} of {draws} bootstrap replicates did not converge, and are kept."
        )
    if notes:
        warn(" ".join(notes), ConvergenceWarning)
    return Bootstrap(fit, failures, unconverged, LossModel.stack([model for model, _ in kept]))
