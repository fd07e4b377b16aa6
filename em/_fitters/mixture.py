"""`fit` and `refit`."""

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.closure import log_weights_of
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._results.fit import Fit
from erlmix_dist._support import checks
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._engine.penalty import check_lam
from erlmix_dist.em._fitters.reporting import check_identified, check_small_losses, make_fit
from erlmix_dist.em._search.objective import record
from erlmix_dist.em._search.selection import (
    LIMITS,
    Floor,
    finish,
    make_objective,
    select,
    tie_floor,
)

MAX_SPREAD = 1e7  # of the largest loss over the median
_EM_RUN = 200  # EM steps between bursts of Newton steps, in `refit`


def fit(
    data: Losses,
    *,
    lower: Bound = None,
    upper: Bound = None,
    criterion: str = "bic",
    order: int | None = None,
    lam: float | None = None,
) -> Fit:
    """Fit an Erlang mixture, choosing its order, stages, weights and scale.

    The result is deterministic, and is a fixed point of Yin and Lin's (2016) iSCAD-penalised EM.

    Parameters
    ----------
    data : Observations, array of shape (rows,), or scipy.stats.CensoredData
    lower, upper : float or array, optional
        Truncation bounds, such as a deductible. `Observations` carry their own.
    criterion : {"bic", "aic"}
    order : int, optional
        The number of components, if you want to fix it.
    lam : float, optional
        A floor for every truncated weight. By default a component need only explain half a row,
        which keeps those that carry the largest losses.

    Examples
    --------
    >>> losses = ErlangMixture([0.6, 0.4], [2, 12], 1.0, lower=1).rvs(size=5000, random_state=0)
    >>> fit(losses, lower=1).dist.stages.tolist()
    [2, 12]
    """
    criterion = checks.choice("criterion", criterion, ("bic", "aic"))
    return fit_mixture(as_observations(data, lower, upper), criterion, order, lam)


def fit_mixture(
    data: Observations,
    criterion: str,
    order: int | None,
    lam: float | None,
    theta_floor: float | None = None,
) -> Fit:
    """`fit`. A bootstrap passes the floor of the original data, because resampling makes ties."""
    merged = merged_rows(data)
    check_identified(merged)
    objective = make_objective(merged.n, criterion, order, lam)
    _check_spread(merged)
    floor = tie_floor(merged, criterion) if theta_floor is None else Floor(theta_floor)
    optimiser = Optimiser(merged, floor.theta)
    selection = select(optimiser, objective)
    mixture, history, used = finish(
        optimiser, selection.best, None if lam is None else objective.lam
    )
    floor.report(mixture.theta)
    limited = selection.search.limited and order is None and lam is None
    if limited:
        warn(
            f"The search reached its limit of {LIMITS}, so the fit is too coarse. One common "
            "scale cannot serve data this spread out (or this concentrated). For a heavy tail use "
            "em.fit_splice.",
            ConvergenceWarning,
        )
    settings = {"criterion": criterion, "order": objective.order, "theta_floor": floor.theta}
    result = make_fit(
        "fit",
        data,
        mixture.model(merged.lower, merged.upper),
        converged=mixture.converged,
        limited=limited,
        history=history,
        path=selection.path(mixture, merged.n),
        settings={**settings, "lam": None if lam is None else objective.lam},
        lam=used,
        criterion=criterion,
    )
    if order is None and lam is None:
        check_small_losses(result, merged, "Use em.fit_splice, or fit above a higher lower.")
    return result


def _check_spread(merged: MergedRows) -> None:
    least, spans = merged.reach / MAX_SPREAD, merged.intervals
    small = merged.counts[: np.searchsorted(merged.values, least)].sum()
    if small + spans.counts[spans.right < least].sum() > merged.n / 2:
        raise ValueError(
            f"The largest loss, {merged.reach:.6g}, is over {MAX_SPREAD:,.0f} times the median, "
            "which is the limit for an Erlang mixture. Check it for an error, or use em.fit_splice."
        )


def refit(
    data: Losses,
    start: ErlangMixture | Fit,
    *,
    lam: float = 0.0,
    tol: float = 1e-8,
    max_iter: int = 5000,
) -> Fit:
    """Run EM from a distribution, with its stages held.

    Parameters
    ----------
    data : Observations, array of shape (rows,), or scipy.stats.CensoredData
        Plain values take the window of `start`.
    start : ErlangMixture or Fit
        Components of weight 0 are left out: EM could never revive them.
    lam : float
        The iSCAD threshold. With 0 this is plain EM, which never lowers the log-likelihood.
    tol, max_iter
        EM stops when a step changes the penalised log-likelihood by less than `tol`, or after
        `max_iter` steps. Newton steps shorten the way after every 200.
    """
    dist = start.dist if isinstance(start, Fit) else start
    if not isinstance(dist, ErlangMixture):
        raise TypeError(
            f"start must be an ErlangMixture or its Fit, not {type(dist).__name__}. "
            "For a splice use em.fit_splice with its threshold."
        )
    if not isinstance(data, Observations):
        data = as_observations(data, dist.lower, dist.upper)
    lam, tol = check_lam(lam), checks.positive("tol", tol)
    remaining = max_iter = checks.whole("max_iter", max_iter)
    merged = merged_rows(data)
    check_identified(merged)
    optimiser = Optimiser(merged)
    optimiser.theta_min = min(optimiser.theta_min, dist.theta)
    optimiser.theta_max = max(optimiser.theta_max, dist.theta)
    mixture, runs = _starting_mixture(dist, merged), []
    while True:
        mixture, history = optimiser.em(mixture, lam, tol, min(remaining, _EM_RUN), accuracy=FINE)
        runs.append(history)
        remaining -= history.size - 1
        if mixture.converged or remaining == 0:
            break
        mixture = optimiser.newton(mixture, False, tol / 10, 200, FINE)
    return make_fit(
        "refit",
        data,
        mixture.model(merged.lower, merged.upper),
        converged=mixture.converged,
        history=np.concatenate(runs),
        path=[{**record(mixture, merged.n), "chosen": True}],
        settings={"lam": lam, "tol": tol, "max_iter": max_iter},
        lam=lam,
    )


def _starting_mixture(dist: ErlangMixture, merged: MergedRows) -> Candidate:
    given = log_weights_of(model_of(dist))
    used = given > -np.inf
    stages, which = np.unique(dist.stages[used], return_inverse=True)
    log_weights = np.full(stages.size, -np.inf)
    np.logaddexp.at(log_weights, which, given[used])
    shares = normalise(
        log_weights + window_log_masses(stages, dist.theta, merged.lower, merged.upper)
    )
    return Candidate.common(np.maximum(shares, -600), stages.astype(np.float64), dist.theta)
