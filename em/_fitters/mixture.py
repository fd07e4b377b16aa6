"""`fit` and `refit`."""

from collections.abc import Sequence

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import (
    Bound,
    Losses,
    Observations,
    as_observations,
    merged_rows,
    refuse_zeros,
)
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.closure import log_weights_of
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, keeps_warnings
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._engine.penalty import check_lam
from erlmix_dist.em._fitters.misfit import check_small_losses
from erlmix_dist.em._fitters.reporting import check_identified, make_fit
from erlmix_dist.em._fitters.solution import (
    PointMassChoice,
    Solution,
    choose_mass_amounts,
    is_separate,
    new_settings,
    solve_rows,
    with_point_masses,
)
from erlmix_dist.em._search.objective import Objective, record
from erlmix_dist.em._search.selection import (
    LIMITS,
    choose_floor,
    finish,
    make_objective,
    make_optimiser,
    select,
)

MAX_SPREAD = 1e7  # of the largest loss over the median
_EM_RUN = 200  # EM steps between bursts of Newton steps, in `refit`


@keeps_warnings
def fit(
    data: Losses,
    *,
    lower: Bound = None,
    upper: Bound = None,
    criterion: str = "bic",
    order: int | None = None,
    lam: float | None = None,
    scales: str = "common",
    point_masses: PointMassChoice = None,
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
    scales : {"common", "separate"}
        One `theta` for all components, as in the papers, or one for each.
    point_masses : "auto" or amounts, optional
        Amounts that get a probability of their own. "auto" finds zeros and heaps.

    See Also
    --------
    fit_auto : makes these choices for you, and adds a heavy tail where the data have one.

    Examples
    --------
    >>> losses = ErlangMixture([0.6, 0.4], [2, 12], 1.0, lower=1).rvs(size=5000, random_state=0)
    >>> fit(losses, lower=1).dist.stages.tolist()
    [2, 12]
    """
    criterion = checks.choice("criterion", criterion, ("bic", "aic"))
    data, separate = as_observations(data, lower, upper), is_separate(scales)
    places = choose_mass_amounts(data, point_masses, separate=separate)
    return fit_mixture(data, criterion, order, lam, None, separate, places)


def fit_mixture(
    data: Observations,
    criterion: str,
    order: int | None,
    lam: float | None,
    theta_floor: float | None = None,
    separate: bool = False,
    places: Sequence[float] | Floats = (),
) -> Fit:
    """`fit`. A bootstrap passes the original floor and places, because resampling makes ties."""

    def solve(merged: MergedRows) -> Solution:
        check_identified(merged)
        objective = make_objective(merged.n, criterion, order, lam)
        if not separate:
            _check_spread(merged)
        floor = choose_floor(
            merged, criterion, separate, theta_floor, fixed_order=order is not None
        )
        solution = solve_mixture(make_optimiser(merged, separate, floor.theta), objective, lam)
        floor.report(solution.model.body.scales[0, 0])
        if solution.limited:
            warn(
                f"The search reached its limit of {LIMITS}, so the fit is too coarse. One common "
                "scale cannot serve data this spread out (or this concentrated). Use em.fit_auto, "
                "or for a heavy tail em.fit_splice.",
                ConvergenceWarning,
            )
        return solution

    solution = solve_rows(data, places, solve, separate=separate)
    settings = {
        "criterion": criterion,
        "order": None if order is None else int(order),
        "theta_floor": solution.theta_floor,
        "lam": None if lam is None else float(lam),
        **new_settings(separate, solution.model.mass_amounts),
    }
    result = make_fit("fit", data, solution, settings, criterion)
    if order is None and lam is None:
        check_small_losses(
            result,
            merged_rows(data),
            "Use em.fit_auto or em.fit_splice, or fit above a higher lower.",
        )
    return result


def solve_mixture(optimiser: Optimiser, objective: Objective, lam: float | None = None) -> Solution:
    """Search, round and finish."""
    merged, selection = optimiser.merged, select(optimiser, objective)
    mixture, history, used = finish(
        optimiser, selection.best, None if lam is None else objective.lam
    )
    return Solution(
        mixture.model(merged.lower, merged.upper),
        mixture.converged,
        history,
        selection.path(mixture, merged.n),
        used,
        limited=selection.search.limited and objective.order is None and lam is None,
        theta_floor=optimiser.theta_floor,
        orders=tuple({**selection.rounding.found, mixture.order: mixture}.values()),
    )


def _check_spread(merged: MergedRows) -> None:
    least, spans = merged.reach / MAX_SPREAD, merged.intervals
    small = merged.counts[: np.searchsorted(merged.values, least)].sum()
    if small + spans.counts[spans.right < least].sum() > merged.n / 2:
        raise ValueError(
            f"The largest loss, {merged.reach:.6g}, is over {MAX_SPREAD:,.0f} times the median, "
            "which is the limit for an Erlang mixture. Check it for an error, or use em.fit_auto "
            "or em.fit_splice."
        )


@keeps_warnings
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
        Components of weight 0 are left out: EM could never revive them. Its scales stay common
        or separate, and its point masses stay in their places.
    lam : float
        The iSCAD threshold. With 0 this is plain EM, which never lowers the log-likelihood.
    tol, max_iter
        EM stops when a step changes the penalised log-likelihood by less than `tol`, or after
        `max_iter` steps. Newton steps shorten the way after every 200.

    Examples
    --------
    >>> last_year = ErlangMixture([0.6, 0.4], [2, 12], 1.0)
    >>> losses = 1.1 * last_year.rvs(size=5000, random_state=0)
    >>> print(round(refit(losses, last_year).dist.theta, 1))
    1.1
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
    max_iter, model = checks.whole("max_iter", max_iter), model_of(dist)
    refuse_zeros(data, model.mass_amounts)

    def solve(merged: MergedRows) -> Solution:
        check_identified(merged)
        optimiser = make_optimiser(merged, model.separate)
        optimiser.theta_min = min(optimiser.theta_min, model.body.scales.min())
        optimiser.theta_max = max(optimiser.theta_max, model.body.scales.max())
        mixture, runs, remaining = _starting_mixture(model, merged), [], max_iter
        while True:
            mixture, history = optimiser.em(
                mixture, lam, tol, min(remaining, _EM_RUN), accuracy=FINE
            )
            runs.append(history)
            remaining -= history.size - 1
            if mixture.converged or remaining == 0:
                break
            mixture = optimiser.newton(mixture, False, tol / 10, 200, FINE)
        path = [{**record(mixture, merged.n), "chosen": True}]
        fitted = mixture.model(merged.lower, merged.upper)
        return Solution(fitted, mixture.converged, np.concatenate(runs), path, lam)

    solution = with_point_masses(merged_rows(data), model.mass_amounts, solve)
    return make_fit("refit", data, solution, {"lam": lam, "tol": tol, "max_iter": max_iter})


def _starting_mixture(model: LossModel, merged: MergedRows) -> Candidate:
    given = log_weights_of(model)
    used = given > -np.inf
    pairs = [model.body.stages[0, used], model.body.scales[0, used]]
    (stages, scales), which = np.unique(pairs, axis=1, return_inverse=True)
    log_weights = np.full(stages.size, -np.inf)
    np.logaddexp.at(log_weights, which.ravel(), given[used])
    shares = normalise(log_weights + window_log_masses(stages, scales, merged.lower, merged.upper))
    return Candidate(np.maximum(shares, -600), stages, scales)
