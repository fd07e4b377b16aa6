"""`fit_splice`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, keeps_warnings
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
from erlmix_dist.em._search.at_threshold import AtThreshold, Splice, SpliceKind
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.scan import Scan
from erlmix_dist.em._search.selection import LIMITS, choose_floor, finish, make_objective
from erlmix_dist.em._search.stable import stable_threshold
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
    data, separate = as_observations(data, lower, upper), is_separate(scales)
    places = choose_mass_amounts(data, point_masses, separate=separate)
    merged = merged_rows(data)
    if not isinstance(threshold, str):  # a loss or a bound that it equals but for rounding is on it
        for amounts in (merged.values, merged.windows.left, np.unique(merged.intervals.right)):
            threshold = float(onto(threshold, amounts))
    return fit_spliced(data, threshold, tail, criterion, None, separate, places)


def fit_spliced(
    data: Observations,
    threshold: float | str,
    tail: str,
    criterion: str,
    theta_floor: float | None = None,
    separate: bool = False,
    places: Sequence[float] | Floats = (),
) -> Fit:
    """`fit_splice`. A bootstrap passes the original floor and places, as resampling makes ties."""
    form = SpliceKind(tail == "pareto", separate)
    solution = solve_rows(
        data,
        places,
        lambda rows: _solve(rows, threshold, form, criterion, theta_floor),
        separate=separate,
    )
    report_tail(solution.model)
    settings = {"threshold": threshold, "tail": tail, "criterion": criterion}
    settings |= {
        "theta_floor": solution.theta_floor,
        **new_settings(separate, solution.model.mass_amounts),
    }
    result = make_fit("fit_splice", data, solution, settings, criterion)
    if threshold != result.dist.lower:
        remedy = "Use em.fit_auto, give a lower threshold, or fit above a higher lower."
        check_small_losses(result, merged_rows(data), remedy)
    return result


def _solve(
    merged: MergedRows,
    threshold: float | str,
    form: SpliceKind,
    criterion: str,
    theta_floor: float | None,
) -> Solution:
    check_identified(merged)
    objective = replace(make_objective(merged.n, criterion, None, None), separate=form.separate)
    more, stable = (2 if form.pareto else 3) + isinstance(threshold, str), None
    if threshold == "stable":
        if (stable := stable_threshold(merged, form.pareto)) is None:
            raise ValueError(
                f"Too few exceedances to choose a threshold: the tail and the body each need "
                f"{MIN_EXCEEDANCES} uncensored losses, and many more under heavy censoring. "
                "Use em.fit_auto."
            )
        threshold = stable.chosen.threshold
    if isinstance(threshold, str):
        thresholds, exceedances = candidate_thresholds(merged, form.pareto)
    else:
        thresholds, exceedances = (
            np.array([threshold]),
            check_threshold(merged, threshold, form.pareto),
        )
    if threshold == merged.lower:
        return solve_tail_alone(merged, form)
    floor = choose_floor(merged, criterion, form.separate, theta_floor, thresholds[0])
    form = replace(form, theta_floor=floor.theta)
    scan = Scan(merged, objective, form, thresholds)
    best = scan.run(exceedances) if thresholds.size > 1 else 0
    problem = AtThreshold(merged, float(thresholds[best]), form, scan.tried.get(best), FINE)
    solution, scan.tried[best] = _solve_at(merged, problem, objective, more, scan.tried.get(best))
    floor.report(solution.model.body.scales[0, 0])
    if solution.limited:
        warn(
            f"The body reached its limit of {LIMITS}, so it is too coarse. Use em.fit_auto, or "
            "give a lower threshold.",
            ConvergenceWarning,
        )
    if stable is not None:
        return replace(solution, profile=stable.profile(), notes=(stable.reason(),))
    return replace(solution, profile=scan.profile(exceedances, criterion, more, best))


def _solve_at(
    merged: MergedRows,
    problem: AtThreshold,
    objective: Objective,
    more_parameters: int,
    near: Splice | None = None,
) -> tuple[Solution, Splice]:
    """The most likely splice at the problem's threshold."""
    selection = problem.search(objective, [near.body] if near else [], rivals=True)
    splice = problem.couple(selection.best)
    body, history, lam = finish(problem.optimiser, splice.body, None)
    splice = replace(splice, body=body)
    solution = Solution(
        splice.model(merged.lower, merged.upper),
        splice.converged and body.converged,
        history,
        selection.path(body, merged.n, more_parameters),
        lam,
        more_parameters,
        limited=selection.search.limited,
        theta_floor=problem.form.theta_floor,
    )
    return solution, splice


def solve_tail_alone(merged: MergedRows, form: SpliceKind) -> Solution:
    """A plain GPD or Pareto from `lower` up. Its one Erlang component holds no probability."""
    problem = AtThreshold(merged, merged.lower, form, accuracy=FINE)
    tail = (merged.lower, 1.0, problem.xi, problem.sigma)
    model = LossModel.build([0.0], [1], problem.sigma, merged.lower, merged.upper, tail)
    history = np.array([problem.tail_loglik])
    return Solution(model, problem.converged, history, more_parameters=2 - form.pareto)
