"""`fit_auto`: the choice among point masses, tails and scales."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.heaps import as_rounded, likely_cap
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._model.logs import log, normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, keeps_warnings
from erlmix_dist._results.provenance import USUAL_XI, USUAL_XI_SD, Record
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, TailWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE, Optimiser
from erlmix_dist.em._fitters.misfit import check_largest_losses, report_tail
from erlmix_dist.em._fitters.mixture import solve_mixture
from erlmix_dist.em._fitters.reporting import check_identified, make_fit
from erlmix_dist.em._fitters.solution import (
    Solution,
    choose_places,
    describe_cap,
    new_settings,
    remodelled,
    with_point_masses,
)
from erlmix_dist.em._fitters.splice import solve_tail_alone
from erlmix_dist.em._search.at_threshold import AtThreshold, Form
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.selection import make_optimiser
from erlmix_dist.em._search.stable import AGREEMENT, Ladder, rung_of, stable_ladder
from erlmix_dist.em._search.ties import resolution_floor

_LEAST_ROWS = 0.25  # a component that expects fewer below the threshold served only the tail
_STRONG_EVIDENCE = 10.0  # in log-likelihood, for a finite end
_TAIL_PARAMETERS = 3  # the threshold, xi and sigma


@keeps_warnings
def fit_auto(
    data: Losses, *, lower: Bound = None, upper: Bound = None, xi_penalty: bool = True
) -> Fit:
    """Fit losses for prediction, with nothing to tune. The summary says what was chosen and why.

    Zeros and heaped amounts become point masses. A generalised Pareto tail starts where its shape
    has settled, unless the data show that their tail is light. The body is an Erlang mixture, with
    a scale for each component unless one serves as well. The result is deterministic.

    Parameters
    ----------
    data, lower, upper
        As for `fit`.
    xi_penalty : bool
        Pull xi gently towards what losses usually show, by a Normal(0.4, 0.25) penalty. That
        steadies high quantiles, and weighs about as much as 30 to 60 of the largest losses.

    Examples
    --------
    >>> losses = np.random.default_rng(0).pareto(2.5, 3000) * 1000
    >>> losses[:600] = 0
    >>> fit = fit_auto(losses)
    >>> print(fit.dist.atoms, round(fit.dist.xi, 1))
    {0.0: 0.2} 0.4
    """
    xi_penalty, data = checks.flag("xi_penalty", xi_penalty), as_observations(data, lower, upper)
    return fit_automatically(data, xi_penalty, None, choose_places(data, "auto"))


def fit_automatically(
    data: Observations,
    xi_penalty: bool,
    theta_floor: float | None = None,
    places: Sequence[float] | Floats = (),
    doubt: np.random.Generator | None = None,
) -> Fit:
    """`fit_auto`. A bootstrap passes the original floor and places, as resampling makes ties.

    It also passes `doubt`, to draw what resampling cannot vary: the penalty's centre, and whether
    the tail only starts at a higher threshold.
    """
    merged, drawn = merged_rows(data), Doubt() if doubt is None else Doubt.draw(doubt)
    solution = with_point_masses(
        merged, places, lambda rows: _choose(rows, xi_penalty, theta_floor, drawn)
    )
    solution = remodelled(solution, solution.model, merged)  # the search read ties as rounding
    report_tail(solution.model)
    check_largest_losses(solution.model, merged, "Look at plots.overview(fit).")
    solution = replace(solution, notes=(*notes_on_masses(merged, solution.model), *solution.notes))
    settings = {"xi_penalty": xi_penalty, "theta_floor": solution.theta_floor}
    settings |= new_settings(False, solution.model.places)
    return make_fit("fit_auto", data, solution, settings, "aic")


@dataclass(frozen=True)
class Doubt:
    """A replicate's own assumptions about the tail, spread as a posterior's are."""

    usual_xi: float = USUAL_XI
    higher: float | None = None  # how far up the rungs above the chosen one, from 0 to 1

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Doubt":
        place = rng.uniform(-1, 1)
        return cls(rng.normal(USUAL_XI, USUAL_XI_SD), place if place >= 0 else None)


def _choose(
    exact: MergedRows, xi_penalty: bool, theta_floor: float | None, doubt: Doubt
) -> Solution:
    """The continuous part. A mixture is fitted to all the losses, even if a tail then takes over
    the largest: a body that was fitted only up to the threshold would be unsteady there."""
    check_identified(exact)
    merged = as_rounded(exact)[0]
    floor = resolution_floor(exact) if theta_floor is None else theta_floor
    form = Form(
        False, True, floor, xi_penalty, end_evidence=_STRONG_EVIDENCE, usual_xi=doubt.usual_xi
    )
    chooser = _Chooser(merged, form, doubt.higher)
    solution = chooser.choose(chooser.mixture())
    if solution.limited:
        warn(
            f"The fit reached its limit of stage {MAX_FITTED_STAGE:,}, so it is too wide for "
            "losses that differ so little. Subtract a constant from them.",
            ConvergenceWarning,
        )
    notes = (*solution.notes, *(_report_penalty(solution) if xi_penalty else ()))
    return replace(solution, theta_floor=floor, notes=notes)


def choose_shape(residuals: MergedRows, xi_penalty: bool, doubt: Doubt) -> LossModel:
    """The same choice for a regression's Z, which never has a finite end."""
    check_identified(residuals)
    form = Form(False, True, resolution_floor(residuals), xi_penalty, math.inf, doubt.usual_xi)
    chooser = _Chooser(residuals, form, doubt.higher)
    return chooser.choose(chooser.mixture()).model


def _report_penalty(solution: Solution) -> list[str]:
    """The summary's note on the penalty, and a warning if it alone keeps the mean finite."""
    if (tail := solution.model.tail) is None:
        return []
    own = next((row["xi"] for row in solution.profile if row["chosen"]), None)
    if own is not None and own >= 1 > tail.xi[0] and solution.model.upper[0] == np.inf:
        warn(
            f"The data alone give xi {own:.2f}, and so an infinite mean. Only the penalty on xi, "
            f"which pulls it to {tail.xi[0]:.2f}, keeps the mean and TVaR finite. Price limited "
            "layers, and compare with xi_penalty=False.",
            TailWarning,
        )
    start = "" if own is None else f"from {own:.2f} "
    return [
        f"xi is pulled {start}towards {USUAL_XI}, as losses usually show, by a "
        f"Normal({USUAL_XI}, {USUAL_XI_SD}) penalty. xi_penalty=False turns that off."
    ]


@dataclass(frozen=True, eq=False)
class _Chooser:
    """Fits the few models that could win, and compares them by AIC with their penalties."""

    merged: MergedRows
    form: Form
    higher: float | None = None  # as in `Doubt`

    def _score(self, solution: Solution) -> float:
        tail = solution.model.tail
        merit = solution.history[-1] - sum(
            r.get("penalty", 0) for r in solution.path if r["chosen"]
        )
        if tail and self.form.xi_penalty:
            merit -= ((tail.xi[0] - self.form.usual_xi) / USUAL_XI_SD) ** 2 / 2
        return float(2 * (solution.parameters - merit))

    def mixture(self) -> Solution:
        """Of all the losses, with the better kind of scale."""
        merged = self.merged
        separate = solve_mixture(make_optimiser(merged, True), Objective(2.0))
        if separate.model.order == 1:
            return _noted(separate, "One Erlang component is enough, by AIC.")
        optimiser = make_optimiser(merged, False, self.form.theta_floor)
        if self._one_scale_may_serve(separate, optimiser):
            common = solve_mixture(optimiser, Objective(math.log(merged.n)))
            if not common.limited and self._score(common) < self._score(separate):
                return _noted(
                    common, "One scale serves all the components. BIC chose their number."
                )
        return _noted(
            separate,
            "Each component has its own scale, because one scale for all fits worse. AIC chose "
            "their number, with a small penalty on narrow ones (see .path).",
        )

    def _one_scale_may_serve(self, separate: Solution, optimiser: Optimiser) -> bool:
        """A quick look, because the search with one scale is slow on data that it does not suit."""
        log_shares, stages, scales = (field[0] for field in separate.model.body)
        theta = math.exp(np.exp(log_shares) @ np.log(scales))
        start = Candidate.common(log_shares, np.maximum(stages * scales / theta, 1.0), theta)
        quick = optimiser.newton(start, True)
        score = Objective(2.0).score(quick)
        return score < self._score(separate) + 2 * quick.order

    def choose(self, mixture: Solution) -> Solution:
        """The mixture as it is, or under a tail, or a tail alone."""
        if (ladder := stable_ladder(self.merged, whole=mixture.model)) is None:
            return self._without_threshold(mixture)
        heavy, lowest = self._with_tail(mixture, ladder), ladder.rungs[0]
        # The tail may be light if xi is hardly above 0, and is clearly below the usual. A GPD
        # then has little to add, and has to earn its place as under BIC.
        light = all(rung.xi < AGREEMENT * rung.error for rung in (lowest, ladder.chosen))
        light &= lowest.xi < USUAL_XI - 2 * (1 + USUAL_XI) / math.sqrt(lowest.size)
        margin = _TAIL_PARAMETERS * (math.log(self.merged.n) - 2)
        if not light or self._score(heavy) < self._score(mixture) - margin:
            return heavy
        return _noted(
            mixture,
            f"There is no GPD tail, because the largest {lowest.exceedances:,.0f} losses are "
            f"light-tailed (xi {lowest.xi:.2f}, standard error {lowest.error:.2f}), and the "
            "mixture follows them.",
        )

    def _without_threshold(self, mixture: Solution) -> Solution:
        why, tail = "Too few losses are known well enough to choose a threshold", self._tail_alone()
        if tail is not None and self._score(tail) < self._score(mixture):
            return _noted(tail, f"{why}, and one GPD fits them all better than a mixture.")
        return _noted(mixture, f"{why}, so there is no GPD tail, and high layers are a guess.")

    def _tail_alone(self) -> Solution | None:
        """None if that would have a finite end, which only a tail beside a body may have."""
        solution = solve_tail_alone(self.merged, self.form)
        tail = solution.model.tail
        return solution if tail and tail.xi[0] >= 0 and solution.converged else None

    def _with_tail(self, mixture: Solution, ladder: Ladder) -> Solution:
        merged, rung = self.merged, ladder.chosen
        if self.higher is not None and (above := ladder.rungs[ladder.rungs.index(rung) + 1 :]):
            rung = above[int(self.higher * len(above))]
        problem = AtThreshold(merged, rung.threshold, self.form, None, FINE, mixture.model)
        splice = _spliced(mixture, problem, ladder, merged)
        if splice.model.order == 1 < mixture.model.order:
            splice = replace(splice, notes=("One Erlang component is left below the threshold.",))
        splice = _noted(splice, f"A GPD describes the largest losses. {ladder.reason()}")
        if rung is not ladder.rungs[0]:
            return splice
        whole = rung_of(AtThreshold(merged, merged.lower, Form()), merged)
        alone = self._tail_alone() if all(map(whole.agrees_with, ladder.rungs)) else None
        if alone is None or self._score(splice) < self._score(alone):
            return splice
        reason = (
            "One GPD describes all the losses: its xi agrees with that above each threshold "
            "tried (see .profile), and a body would not improve AIC."
        )
        return replace(_noted(alone, reason), profile=Ladder([whole, *ladder.rungs]).profile())


def _under_tail(whole: LossModel, threshold: float, xi: float, sigma: float, n: float) -> LossModel:
    """A mixture, with its probability above the threshold handed to a tail."""
    (_, stages, scales), lower = (field[0] for field in whole.body), whole.lower[0]
    below = whole.continuous.log_factors[0] + window_log_masses(stages, scales, lower, threshold)
    kept = below >= min(math.log(_LEAST_ROWS / n), below.max())
    tail = (threshold, math.exp(whole.log_between(threshold, np.inf).item()), xi, sigma)
    return LossModel.build(
        normalise(below[kept]), stages[kept], scales[kept], lower, whole.upper, tail
    )


def _body_columns(model: LossModel) -> Record:
    """For a row of `Fit.path` or `Fit.profile`."""
    log_shares, stages, scales = (field[0] for field in model.body)
    return {
        "theta": tuple(scales.tolist()) if model.separate else float(scales[0]),
        "stages": tuple(stages.astype(int).tolist()),
        "truncated_weights": tuple(np.exp(log_shares).tolist()),
    }


def _spliced(
    mixture: Solution, problem: AtThreshold, ladder: Ladder, merged: MergedRows
) -> Solution:
    """The mixture under the problem's tail, with its rivals at other orders and thresholds."""
    tail, path, profile = (problem.threshold, problem.xi, problem.sigma, merged.n), [], []
    splice = remodelled(mixture, _under_tail(mixture.model, *tail), merged, _TAIL_PARAMETERS)
    for row in splice.path:
        body = (log(row["truncated_weights"]), row["stages"], row["theta"])
        model = _under_tail(LossModel.build(*body, merged.lower, merged.upper), *tail)
        path.append({**row, "order": model.order, **_body_columns(model)})
    for row in ladder.profile():
        model = _under_tail(mixture.model, row["threshold"], row["xi"], row["sigma"], merged.n)
        share = float(model.continuous.scalars["tail_prob"][0])
        profile.append({**row, "tail_prob": share, **_body_columns(model)})
    converged = mixture.converged and problem.converged
    return replace(splice, converged=converged, path=path, profile=profile)


def _noted(solution: Solution, note: str) -> Solution:
    return replace(solution, notes=(note, *solution.notes))


def notes_on_masses(merged: MergedRows, model: LossModel) -> list[str]:
    """Why there are point masses, for a summary."""
    places, notes = model.places, []
    if 0 in places:
        notes.append("Zeros are a point mass, because a density gives them no probability.")
    if heaps := np.count_nonzero(places):
        subject = (
            "One amount is a point mass, because it holds"
            if heaps == 1
            else (f"{heaps} amounts are point masses, because each holds")
        )
        notes.append(f"{subject} far more losses than the amounts around it.")
    if (cap := likely_cap(merged)) and cap[0] in places:
        notes.append(describe_cap(*cap))
    return notes
