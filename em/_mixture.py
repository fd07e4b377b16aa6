"""`fit` and `refit`."""

from typing import Any

import numpy as np

from erlmix_dist import _checks
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._law import normalise, window_log_masses
from erlmix_dist._observations import Observations, as_observations
from erlmix_dist._tally import Tally
from erlmix_dist._types import Numbers
from erlmix_dist._warnings import ConvergenceWarning, warn
from erlmix_dist.em._compress import FINE
from erlmix_dist.em._engine import Engine, Mixture
from erlmix_dist.em._iscad import check_lam
from erlmix_dist.em._report import check_identified, check_small_losses, make_fit, record
from erlmix_dist.em._result import Fit
from erlmix_dist.em._selection import LIMITS, Floor, finish, make_goal, select, tie_floor

MAX_SPREAD = 1e7  # of the largest loss over the median
_EM_RUN = 200  # EM steps between bursts of Newton steps, in `refit`


def fit(
    data: Any,
    *,
    lower: Numbers = None,
    upper: Numbers = None,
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
    criterion = _checks.choice("criterion", criterion, ("bic", "aic"))
    return fit_mixture(as_observations(data, lower, upper), criterion, order, lam)


def fit_mixture(
    data: Observations,
    criterion: str,
    order: int | None,
    lam: float | None,
    theta_floor: float | None = None,
) -> Fit:
    """`fit`. A bootstrap passes the floor of the original data, because resampling makes ties."""
    tally = data._tally
    check_identified(tally)
    goal = make_goal(tally.n, criterion, order, lam)
    _check_spread(tally)
    floor = tie_floor(tally, criterion) if theta_floor is None else Floor(theta_floor)
    engine = Engine(tally, floor.theta)
    selection = select(engine, goal)
    mixture, history, used = finish(engine, selection.best, None if lam is None else goal.lam)
    floor.report(mixture.theta)
    limited = selection.search.limited and order is None and lam is None
    if limited:
        warn(
            f"The search reached its limit of {LIMITS}, so the fit is too coarse. One common "
            "scale cannot serve data this spread out (or this concentrated). For a heavy tail use "
            "em.fit_splice.",
            ConvergenceWarning,
        )
    settings = {"criterion": criterion, "order": goal.order, "theta_floor": floor.theta}
    result = make_fit(
        "fit",
        data,
        mixture.law(tally.lower, tally.upper),
        converged=mixture.converged,
        limited=limited,
        history=history,
        path=selection.path(mixture, tally.n),
        settings={**settings, "lam": None if lam is None else goal.lam},
        lam=used,
        criterion=criterion,
    )
    if order is None and lam is None:
        check_small_losses(result, tally, "Use em.fit_splice, or fit above a higher lower.")
    return result


def _check_spread(tally: Tally) -> None:
    least, spans = tally.reach / MAX_SPREAD, tally.intervals
    small = tally.counts[: np.searchsorted(tally.values, least)].sum()
    if small + spans.counts[spans.right < least].sum() > tally.n / 2:
        raise ValueError(
            f"The largest loss, {tally.reach:.6g}, is over {MAX_SPREAD:,.0f} times the median, "
            "which is the limit for an Erlang mixture. Check it for an error, or use em.fit_splice."
        )


def refit(
    data: Any, start: Any, *, lam: float = 0.0, tol: float = 1e-8, max_iter: int = 5000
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
    lam, tol = check_lam(lam), _checks.positive("tol", tol)
    remaining = max_iter = _checks.whole("max_iter", max_iter)
    tally = data._tally
    check_identified(tally)
    engine = Engine(tally)
    engine.theta_min = min(engine.theta_min, dist.theta)
    engine.theta_max = max(engine.theta_max, dist.theta)
    mixture, runs = _starting_mixture(dist, tally), []
    while True:
        mixture, history = engine.em(mixture, lam, tol, min(remaining, _EM_RUN), accuracy=FINE)
        runs.append(history)
        remaining -= history.size - 1
        if mixture.converged or remaining == 0:
            break
        mixture = engine.newton(mixture, False, tol / 10, 200, FINE)
    return make_fit(
        "refit",
        data,
        mixture.law(tally.lower, tally.upper),
        converged=mixture.converged,
        history=np.concatenate(runs),
        path=[{**record(mixture, tally.n), "chosen": True}],
        settings={"lam": lam, "tol": tol, "max_iter": max_iter},
        lam=lam,
    )


def _starting_mixture(dist: ErlangMixture, tally: Tally) -> Mixture:
    used = dist._log_weights > -np.inf
    stages, which = np.unique(dist.stages[used], return_inverse=True)
    log_weights = np.full(stages.size, -np.inf)
    np.logaddexp.at(log_weights, which, dist._log_weights[used])
    shares = normalise(
        log_weights + window_log_masses(stages, dist.theta, tally.lower, tally.upper)
    )
    return Mixture(np.maximum(shares, -600), stages.astype(np.float64), dist.theta)
