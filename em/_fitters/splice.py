"""`fit_splice`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, keeps_warnings
from erlmix_dist._results.procedures import FIT_SPLICE
from erlmix_dist._results.repeating import repeats
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._fitters.misfit import check_small_losses, report_tail
from erlmix_dist.em._fitters.reporting import check_identified, make_fit
from erlmix_dist.em._fitters.solution import (
    PointMassChoice,
    Solution,
    choose_mass_amounts,
    is_separate,
    new_settings,
    solve_rows,
)
from erlmix_dist.em._search.at_threshold import AtThreshold, SpliceKind
from erlmix_dist.em._search.floors import choose_floor
from erlmix_dist.em._search.scan import Scan
from erlmix_dist.em._search.selection import LIMITS, finish, make_objective
from erlmix_dist.em._search.stable import StableThreshold, stable_threshold
from erlmix_dist.em._search.thresholds import MIN_EXCEEDANCES, candidate_thresholds, check_threshold


@keeps_warnings
def fit_splice(
    data: Losses,
    *,
    lower: Bound = None,
    upper: Bound = None,
    threshold: float | str = "auto",
    tail: str = "gpd",
    criterion: str = "bic",
    scales: str = "common",
    point_masses: PointMassChoice = None,
) -> Fit:
    """Fit an Erlang body up to a threshold and a generalised Pareto tail above it.

    The model is Yin, Lin and Yuan's (2016). A loss equal to the threshold belongs to the body.

    Parameters
    ----------
    data, lower, upper, criterion, scales, point_masses
        As for `fit`.
    threshold : float, "auto" or "stable"
        "auto" minimises the criterion over order statistics that leave at most n / 4 rows in the
        tail, and at least 20 and sqrt(n) uncensored ones. `Fit.profile` shows each one tried. The
        profile is usually flat, so take intervals from `bootstrap`, which repeats the choice.
        "stable" looks at the tail alone: it is where xi comes to agree with that above every
        higher threshold. A threshold equal to `lower` fits a tail with no body.
    tail : {"gpd", "pareto"}
        "pareto" is the one-parameter tail (x / threshold) ** (-1 / xi).

    Returns
    -------
    Fit
        Its `dist` is an `ErlangGPD`, in the unit of the losses.

    Examples
    --------
    >>> from erlmix_dist import ErlangGPD
    >>> truth = ErlangGPD([0.5, 0.5], [2, 7], 1.0, threshold=10, tail_prob=0.1, xi=0.4, sigma=3)
    >>> dist = fit_splice(truth.rvs(size=20_000, random_state=0), threshold=10).dist
    >>> print(dist.stages, round(dist.xi, 1))
    [2 7] 0.4
    """
    criterion = checks.choice("criterion", criterion, ("bic", "aic"))
    tail = checks.choice("tail", tail, ("gpd", "pareto"))
    if isinstance(threshold, str):
        threshold = checks.choice(
            "threshold, unless it is a number,", threshold, ("auto", "stable")
        )
    else:
        threshold = checks.number("threshold", threshold)
    data = as_observations(data, lower, upper)
    separate = is_separate(scales)
    mass_amounts = choose_mass_amounts(data, point_masses, separate=separate)
    merged = merged_rows(data)
    if not isinstance(threshold, str):  # a loss or a bound that it equals but for rounding is on it
        for amounts in (merged.values, merged.windows.left, np.unique(merged.intervals.right)):
            threshold = float(onto(threshold, amounts))
    return fit_spliced(
        data, threshold, tail, criterion, separate=separate, mass_amounts=mass_amounts
    )


@repeats(FIT_SPLICE)
def fit_spliced(
    data: Observations,
    threshold: float | str,
    tail: str,
    criterion: str,
    theta_floor: float | None = None,
    separate: bool = False,
    mass_amounts: Sequence[float] | Floats = (),
) -> Fit:
    """`fit_splice`, with its arguments checked."""
    kind = SpliceKind(pareto=tail == "pareto", separate=separate)
    solve = partial(
        _solve, threshold=threshold, kind=kind, criterion=criterion, theta_floor=theta_floor
    )
    solution = solve_rows(data, mass_amounts, solve, separate=separate)
    report_tail(solution.model)
    settings = {
        "threshold": threshold,
        "tail": tail,
        "criterion": criterion,
        "theta_floor": solution.theta_floor,
        **new_settings(separate, solution.model.mass_amounts),
    }
    result = make_fit(FIT_SPLICE, data, solution, settings, criterion)
    if threshold != result.dist.lower:
        remedy = "Use em.fit_auto, give a lower threshold, or fit above a higher lower."
        check_small_losses(result, merged_rows(data), remedy)
    return result


def _solve(
    merged: MergedRows,
    threshold: float | str,
    kind: SpliceKind,
    criterion: str,
    theta_floor: float | None,
) -> Solution:
    """The splice of the losses that are on no point mass."""
    check_identified(merged)
    objective = make_objective(merged.n, criterion, order=None, lam=None)
    objective = replace(objective, separate=kind.separate)
    tail_parameters = _gpd_parameters(kind) + 1  # and tail_prob
    if isinstance(threshold, str):  # a threshold that the data choose is one too
        tail_parameters += 1
    stable = None
    if threshold == "stable":
        stable = _required_stable_threshold(merged, kind)
        threshold = stable.chosen.threshold
    if isinstance(threshold, str):
        thresholds, exceedances = candidate_thresholds(merged, kind.pareto)
    else:
        thresholds = np.array([threshold])
        exceedances = check_threshold(merged, threshold, kind.pareto)
    if threshold == merged.lower:
        return _tail_alone(merged, kind)

    floor = choose_floor(
        merged, criterion, separate=kind.separate, given=theta_floor, below=thresholds[0]
    )
    scan = Scan(merged, objective, replace(kind, theta_floor=floor.theta), thresholds, exceedances)
    best = scan.run() if thresholds.size > 1 else 0
    solution = _finished(scan, best, tail_parameters)
    floor.report(solution.model.body.scales[0, 0])
    if solution.hit_limit:
        warn(
            f"The body reached its limit of {LIMITS}, so it is too coarse. Use em.fit_auto, or "
            "give a lower threshold.",
            ConvergenceWarning,
        )
    if stable is not None:
        return replace(solution, profile=stable.profile(), notes=(stable.reason(),))
    return replace(solution, profile=scan.profile(criterion, tail_parameters, best))


def _gpd_parameters(kind: SpliceKind) -> int:
    """xi and sigma, which a Pareto tail ties together."""
    return 1 if kind.pareto else 2


def _required_stable_threshold(merged: MergedRows, kind: SpliceKind) -> StableThreshold:
    stable = stable_threshold(merged, kind.pareto)
    if stable is None:
        raise ValueError(
            f"Too few exceedances to choose a threshold: the tail and the body each need "
            f"{MIN_EXCEEDANCES} uncensored losses, and many more under heavy censoring. "
            "Use em.fit_auto."
        )
    return stable


def _finished(scan: Scan, index: int, tail_parameters: int) -> Solution:
    """The most likely splice at one threshold, searched in full. It replaces the scan's own."""
    merged = scan.merged
    rough = scan.tried.get(index)
    threshold = float(scan.thresholds[index])
    problem = AtThreshold(merged, threshold, scan.kind, near=rough, accuracy=FINE)
    seeds = [] if rough is None else [rough.body]
    selection = problem.search(scan.objective, seeds, thorough=True)
    splice = problem.couple(selection.best)
    body, history, lam = finish(problem.optimiser, splice.body, lam=None)
    splice = replace(splice, body=body)
    scan.tried[index] = splice
    return Solution(
        model=splice.model(merged.lower, merged.upper),
        converged=splice.converged and body.converged,
        history=history,
        trials=selection.trials(body, merged.n, tail_parameters),
        lam=lam,
        more_parameters=tail_parameters,
        hit_limit=selection.search.hit_limit,
        theta_floor=scan.kind.theta_floor,
    )


def _tail_alone(merged: MergedRows, kind: SpliceKind) -> Solution:
    """A GPD or a Pareto from `lower` up. Its one Erlang component holds no probability."""
    problem = AtThreshold(merged, merged.lower, kind, accuracy=FINE)
    tail = (merged.lower, 1.0, problem.xi, problem.sigma)
    model = LossModel.build([0.0], [1], problem.sigma, merged.lower, merged.upper, tail)
    history = np.array([problem.tail_loglik])
    return Solution(model, problem.converged, history, more_parameters=_gpd_parameters(kind))
