"""Intervals by resampling the rows and repeating the whole fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast, overload

import numpy as np

from erlmix_dist._data.merged import informative
from erlmix_dist._data.observations import Observations, merged_rows, recounted
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.batch_file import batch_as_record
from erlmix_dist._results.cautions import Reach, caution_on
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit, modelled_rows, provenance, require_fit, to_json
from erlmix_dist._results.repeating import recipe_of, repeat
from erlmix_dist._results.trials import Record
from erlmix_dist._results.views import draws_view
from erlmix_dist._support import checks
from erlmix_dist._support.types import Seed
from erlmix_dist.em._fitters.auto_replicates import AutomaticSearch
from erlmix_dist.em._fitters.replicates import Replicate, Replicates, run_replicates
from erlmix_dist.em._search.joining import Gpd

if TYPE_CHECKING:
    from erlmix_dist._regression.result import Regression
    from erlmix_dist.em._fitters.regression_bootstrap import RegressionBootstrap


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Replicates, Draws):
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

    def _repr_html_(self) -> str:
        return draws_view(self)

    def _record(self) -> Record:
        return {"fit": to_json(self.fit), "replicates": batch_as_record(self._model)}

    def _priceable(self) -> LossModel:
        return self._model

    def _estimate(self) -> ErlangFamily:
        return self.fit.dist

    def _caution(self, reach: Reach) -> str | None:
        return caution_on(self.fit, reach)


def _resample(data: Observations, rng: np.random.Generator) -> Observations:
    counts = data.counts * informative(data.left, data.right, data.lower, data.upper, data.counts)
    drawn = rng.multinomial(round(counts.sum()), counts / counts.sum())
    return recounted(data, drawn.astype(np.float64))


def _repeated(fit: Fit, data: Observations, rng: np.random.Generator) -> tuple[LossModel, bool]:
    again = repeat(fit, _resample(data, rng))
    return model_of(again.dist), again.converged


def _continued(
    search: AutomaticSearch, data: Observations, gpd: Gpd | None, rng: np.random.Generator
) -> tuple[LossModel, bool]:
    return search.replicate(merged_rows(_resample(data, rng)), gpd, rng)


def _replicates_of(fit: Fit, draws: int, rng: np.random.Generator) -> list[Replicate[LossModel]]:
    """The work for each draw."""
    data = require_fit(fit, "em.bootstrap")
    if not provenance(fit).procedure.is_automatic:
        return [partial(_repeated, recipe_of(fit), data)] * draws
    rows = modelled_rows(fit)
    search = AutomaticSearch.of(fit, merged_rows(rows))
    return [partial(_continued, search, rows, gpd) for gpd in search.draw_tails(draws, rng)]


@overload
def bootstrap(
    fit: Fit, draws: int = ..., *, rng: Seed = ..., n_jobs: int | None = ..., progress: bool = ...
) -> Bootstrap: ...
@overload
def bootstrap(
    fit: Regression,
    draws: int = ...,
    *,
    rng: Seed = ...,
    n_jobs: int | None = ...,
    progress: bool = ...,
) -> RegressionBootstrap: ...
def bootstrap(
    fit: Fit | Regression,
    draws: int = 200,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Bootstrap | RegressionBootstrap:
    """Resample the rows with their bounds, and repeat the fit on each sample.

    The order, the stages and an automatic threshold are all chosen again, because holding them
    fixed makes intervals too narrow. A replicate of `fit_auto` refits its body from the fit's own
    search, and draws its tail from the posterior of xi and sigma. Half of them start that tail at a
    higher threshold.

    Parameters
    ----------
    fit : Fit or Regression
    draws : int
        The number of replicates.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same replicates whatever `n_jobs` is.
    n_jobs : int, optional
        As in joblib: -1 uses every core. `joblib.parallel_config` selects another backend, such
        as Dask.
    progress : bool
        Show a progress bar on standard error, if that is a terminal or a notebook.

    Returns
    -------
    Bootstrap
        Every `risk` function accepts it. That of a regression has `coefficients` and `predict`.

    Examples
    --------
    >>> from erlmix_dist import em, risk
    >>> fit = em.fit(np.random.default_rng(0).gamma(3, 100, 300))
    >>> risk.table(bootstrap(fit, 10, rng=1), 0.99).columns.tolist()
    ['VaR', 'VaR_lower', 'VaR_upper', 'TVaR', 'TVaR_lower', 'TVaR_upper']
    """
    draws = checks.whole("draws", draws)
    generator = np.random.default_rng(rng)
    run = partial(run_replicates, rng=generator, n_jobs=n_jobs, progress=progress)
    if isinstance(fit, Fit) or not hasattr(fit, "predict"):
        fit = cast(Fit, fit)  # anything else is refused there
        outcome = run(_replicates_of(fit, draws, generator))
        return Bootstrap(fit, outcome.failures, outcome.unconverged, LossModel.stack(outcome.kept))
    from erlmix_dist.em._fitters.regression_bootstrap import bootstrap_of

    return bootstrap_of(fit, draws, run)
