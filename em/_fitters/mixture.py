"""`fit` and `refit`."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.logliks import refuse_zeros
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.closure import log_weights_of
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, keeps_warnings
from erlmix_dist._results.procedures import FIT, REFIT
from erlmix_dist._results.repeating import repeats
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
from erlmix_dist.em._search.floors import choose_floor
from erlmix_dist.em._search.objective import Objective, trial_of
from erlmix_dist.em._search.selection import (
    LIMITS,
    finish,
    make_objective,
    make_optimiser,
    select,
)

MAX_SPREAD = 1e7  # of the largest loss over the median
_EM_RUN = 200  # EM steps between bursts of Newton steps, in `refit`
_NEWTON_RUN = 200
_LEAST_LOG_WEIGHT = -600.0  # so that a start's weight does not underflow to 0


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

    Returns
    -------
    Fit
        Its `dist` is an `ErlangMixture`, in the unit of the losses.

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
    data = as_observations(data, lower, upper)
    separate = is_separate(scales)
    mass_amounts = choose_mass_amounts(data, point_masses, separate=separate)
    return fit_mixture(data, criterion, order, lam, separate=separate, mass_amounts=mass_amounts)


@repeats(FIT)
def fit_mixture(
    data: Observations,
    criterion: str,
    order: int | None,
    lam: float | None,
    theta_floor: float | None = None,
    separate: bool = False,
    mass_amounts: Sequence[float] | Floats = (),
) -> Fit:
    """`fit`, with its arguments checked."""
    fixed_order = order is not None

    def solve(merged: MergedRows) -> Solution:
        check_identified(merged)
        objective = make_objective(merged.n, criterion, order, lam)
        if not separate:
            _check_spread(merged)
        floor = choose_floor(
            merged, criterion, separate=separate, given=theta_floor, fixed_order=fixed_order
        )
        solution = solve_mixture(make_optimiser(merged, separate, floor.theta), objective, lam)
        floor.report(solution.model.body.scales[0, 0])
        if solution.hit_limit:
            warn(
                f"The search reached its limit of {LIMITS}, so the fit is too coarse. One common "
                "scale cannot serve data this spread out (or this concentrated). Use em.fit_auto, "
                "or for a heavy tail em.fit_splice.",
                ConvergenceWarning,
            )
        return solution

    solution = solve_rows(data, mass_amounts, solve, separate=separate)
    settings = {
        "criterion": criterion,
        "order": None if order is None else int(order),
        "theta_floor": solution.theta_floor,
        "lam": None if lam is None else float(lam),
        **new_settings(separate, solution.model.mass_amounts),
    }
    result = make_fit(FIT, data, solution, settings, criterion, fixed_order=fixed_order)
    if order is None and lam is None:
        remedy = "Use em.fit_auto or em.fit_splice, or fit above a higher lower."
        check_small_losses(result, merged_rows(data), remedy)
    return result


def solve_mixture(optimiser: Optimiser, objective: Objective, lam: float | None = None) -> Solution:
    """Search, round and finish. `lam` is the user's, if there is one."""
    merged = optimiser.merged
    selection = select(optimiser, objective)
    checked_lam = None if lam is None else objective.lam
    mixture, history, lam_used = finish(optimiser, selection.best, checked_lam)
    return Solution(
        model=mixture.model(merged.lower, merged.upper),
        converged=mixture.converged,
        history=history,
        trials=selection.trials(mixture, merged.n),
        lam=lam_used,
        hit_limit=selection.search.hit_limit and objective.order is None and lam is None,
        theta_floor=optimiser.theta_floor,
        orders=selection.mixtures(mixture),
    )


def _check_spread(merged: MergedRows) -> None:
    least = merged.reach / MAX_SPREAD
    spans = merged.intervals
    small = merged.counts[: np.searchsorted(merged.values, least)].sum()
    if small + spans.counts[spans.right < least].sum() > merged.n / 2:
        raise ValueError(
            f"The largest loss, {merged.reach:.6g}, is over {MAX_SPREAD:,.0f} times the median, "
            "which is the limit for an Erlang mixture. Check it for an error, or use em.fit_auto "
            "or em.fit_splice."
        )


@repeats(REFIT)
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
        Bare values take the window of `start`.
    start : ErlangMixture or Fit
        Components of weight 0 are left out: EM could never revive them. Its scales stay common
        or separate, and its point masses stay at their amounts.
    lam : float
        The iSCAD threshold. With 0 this is plain EM, which never lowers the log-likelihood.
    tol, max_iter
        EM stops when a step changes the penalised log-likelihood by less than `tol`, or after
        `max_iter` steps. Newton steps shorten the way after every 200.

    Returns
    -------
    Fit
        Its `dist` is an `ErlangMixture` with those of the stages that kept their weight.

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
    lam = check_lam(lam)
    tol = checks.positive("tol", tol)
    max_iter = checks.whole("max_iter", max_iter)
    model = model_of(dist)
    refuse_zeros(data, model.mass_amounts)
    solve = partial(_continued, model, lam=lam, tol=tol, max_iter=max_iter)
    solution = with_point_masses(merged_rows(data), model.mass_amounts, solve)
    return make_fit(REFIT, data, solution, {"lam": lam, "tol": tol, "max_iter": max_iter})


def _continued(
    model: LossModel, merged: MergedRows, *, lam: float, tol: float, max_iter: int
) -> Solution:
    """Runs of EM from the model, with Newton steps between them."""
    check_identified(merged)
    optimiser = make_optimiser(merged, model.separate)
    optimiser.theta_min = min(optimiser.theta_min, model.body.scales.min())
    optimiser.theta_max = max(optimiser.theta_max, model.body.scales.max())
    mixture = _starting_mixture(model, merged)
    histories = []
    steps_left = max_iter
    while True:
        mixture, history = optimiser.em(mixture, lam, tol, min(steps_left, _EM_RUN), accuracy=FINE)
        histories.append(history)
        steps_left -= history.size - 1
        if mixture.converged or steps_left == 0:
            break
        mixture = optimiser.newton(
            mixture, free=False, tolerance=tol / 10, max_steps=_NEWTON_RUN, accuracy=FINE
        )
    return Solution(
        model=mixture.model(merged.lower, merged.upper),
        converged=mixture.converged,
        history=np.concatenate(histories),
        trials=(trial_of(mixture, merged.n, chosen=True),),
        lam=lam,
    )


def _starting_mixture(model: LossModel, merged: MergedRows) -> Candidate:
    """The model's components that have weight, with equal ones merged, in the rows' window."""
    given = log_weights_of(model)
    used = given > -np.inf
    pairs = [model.body.stages[0, used], model.body.scales[0, used]]
    (stages, scales), which = np.unique(pairs, axis=1, return_inverse=True)
    log_weights = np.full(stages.size, -np.inf)
    np.logaddexp.at(log_weights, which.ravel(), given[used])
    shares = normalise(log_weights + window_log_masses(stages, scales, merged.lower, merged.upper))
    return Candidate(np.maximum(shares, _LEAST_LOG_WEIGHT), stages, scales)
