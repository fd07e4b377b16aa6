"""The papers' own procedures, step for step, on the same engine as the default fitter.

They have no guard against ties. EM stops when a step changes the log-likelihood, or for Yin and Lin
the penalised Q, by less than `tol`. The papers do not give its value.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.logliks import refuse_zeros
from erlmix_dist._data.observations import Bound, Losses, as_observations, merged_rows
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._results.fit import Fit, keeps_warnings, parameter_cost
from erlmix_dist._results.procedures import LEE_LIN, VERBELEN, YIN_LIN, Procedure
from erlmix_dist._results.repeating import repeats
from erlmix_dist._results.trials import MixtureTrial, Record
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import ONE_STEP, SOLVE
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._fitters.reporting import check_identified, make_fit
from erlmix_dist.em._fitters.solution import Solution
from erlmix_dist.em._search.objective import Objective, trial_of

_MAX_STEPS = 20_000
_MAX_CANDIDATES = 100_000
_NEWTON_STEPS = 200
_CELL_SLACK = 1e-9  # keeps a value that equals a cell's upper end in that cell, despite rounding
_EMPTY = 0.01  # the expected number of rows below which a component is empty
_MOST_LAM = 1 - 1e-12  # a lam of 1 or more leaves the heaviest component, as this one does
# In units of BIC's cost of one parameter: the fall in log-likelihood that calls for a second look,
# and the gap in BIC that then shows a lost mode.
_SUSPECT_FALL = 2
_LOST_MODE = 4


@dataclass(frozen=True, eq=False)
class _Run:
    """The outcome of one run of EM."""

    mixture: Candidate
    history: Floats


class _Steps:
    """The steps that the three papers share."""

    def __init__(self, data: Losses, lower: Bound, upper: Bound, tol: float) -> None:
        self.data = as_observations(data, lower, upper)
        self.merged = merged_rows(self.data)
        self.tol = checks.positive("tol", tol)
        refuse_zeros(self.data)
        check_identified(self.merged)
        self.optimiser = Optimiser(self.merged)

    def tijms(self, count: int, spread: int = 1) -> Candidate:
        """Verbelen et al.'s equation 10, for the stages spread, 2 spread, ..., count * spread."""
        if count > _MAX_CANDIDATES:
            raise ValueError(
                f"{count:,} candidate stages are over the limit of {_MAX_CANDIDATES:,}."
            )
        merged = self.merged
        spans = merged.intervals
        stand_in = np.select(
            [spans.right == merged.upper, spans.left == merged.lower],
            [spans.left, spans.right],
            (spans.left + spans.right) / 2,
        )
        points = np.append(merged.values, stand_in)
        theta = points.max() / (count * spread)
        cells = np.clip(np.ceil(points / points.max() * count - _CELL_SLACK), 1, count).astype(int)
        weights = np.bincount(cells, np.append(merged.counts, spans.counts))
        used = np.flatnonzero(weights)
        stages = (spread * used).astype(np.float64)
        masses = window_log_masses(stages, theta, merged.lower, merged.upper)
        return Candidate.common(normalise(np.log(weights[used]) + masses), stages, theta)

    def em(self, start: Candidate, lam: float = 0.0, rule: int = SOLVE) -> _Run:
        return _Run(*self.optimiser.em(start, lam, self.tol, _MAX_STEPS, rule, FINE))

    def adjust(self, run: _Run) -> _Run:
        """Move single stages by 1 while the log-likelihood improves (their section 4.2)."""
        components = range(run.mixture.order)
        while True:
            before = run
            for component in reversed(components):
                run = self._moved(run, component, step=1)
            for component in components:
                run = self._moved(run, component, step=-1)
            if run is before:
                return run

    def _moved(self, run: _Run, component: int, step: int) -> _Run:
        """With one stage moved for as long as that gains, and it meets no other."""
        while True:
            stages = run.mixture.stages.copy()
            stages[component] += step
            if stages[component] < 1 or stages[component] in run.mixture.stages:
                return run
            trial = self.em(replace(run.mixture, stages=stages))
            if not trial.mixture.loglik > run.mixture.loglik + self.tol:
                return run
            run = trial

    def reduce(self, run: _Run, objective: Objective, adjust: bool) -> tuple[_Run, list[_Run]]:
        """Drop the lightest component while the criterion falls (their section 4.3).

        Returns the best run, and all that were tried.
        """
        tried = [run]
        while run.mixture.order > 1:
            lightest = run.mixture.log_weights.argmin()
            others = run.mixture.only(np.arange(run.mixture.order) != lightest)
            trial = self.em(replace(others, log_weights=normalise(others.log_weights)))
            if adjust:
                trial = self.adjust(trial)
            tried.append(trial)
            if not objective.score(trial.mixture) < objective.score(run.mixture):
                break
            run = trial
        return run, tried

    def remove_lightest(self, mixture: Candidate, lam: float) -> _Run:
        """Maximise, and remove the lightest component if it is below `lam`, until none is."""
        while True:
            mixture = self.optimiser.newton(
                mixture, free=False, tolerance=self.tol, max_steps=_NEWTON_STEPS
            )
            shares = mixture.shares
            order = mixture.order
            if order == 1 or shares.min() > order / (order - lam) * lam:
                return self.em(replace(mixture, log_weights=np.log(shares)), lam, ONE_STEP)
            # Those that the maximum leaves empty would go one by one with nothing else changing.
            is_empty = shares < min(_EMPTY / self.merged.n, lam)
            is_lightest = np.arange(order) == shares.argmin()
            mixture = mixture.only(~(is_empty | is_lightest))

    def trial(self, run: _Run, chosen: bool, **labels: float) -> MixtureTrial:
        """A row of `Fit.path`."""
        return replace(trial_of(run.mixture, self.merged.n, chosen=chosen), labels=labels)

    def result(
        self,
        procedure: Procedure,
        run: _Run,
        trials: list[MixtureTrial],
        settings: Record,
        lam: float = 0.0,
        criterion: str = "bic",
    ) -> Fit:
        model = run.mixture.model(self.merged.lower, self.merged.upper)
        solution = Solution(model, run.mixture.converged, run.history, tuple(trials), lam)
        return make_fit(procedure, self.data, solution, {**settings, "tol": self.tol}, criterion)


@repeats(YIN_LIN)
@keeps_warnings
def yin_lin(
    data: Losses,
    *,
    max_stage: int,
    c: float,
    power: float = 1.5,
    applications: int | None = None,
    removal: str = "together",
    lower: Bound = None,
    upper: Bound = None,
    tol: float = 1e-3,
) -> Fit:
    """Yin and Lin's (2016) procedure as published: their Method III.

    From Tijms's start on the stages 1 to `max_stage`, the iSCAD EM is applied again and again.
    Each application uses lam = c (1/m + 1/m ** power) / sqrt(n) and eps = lam ** 1.5, where m is
    the order that it starts from. `path` has a row for each. The result depends strongly on `c`,
    which the paper chooses by hand: `fit` does not need it.

    Parameters
    ----------
    applications : int, optional
        By default they go on until one leaves the order as it was.
    removal : {"together", "lightest"}
        As printed, every component below lam dies in the same step, so neighbours that share a
        mode take it with them. It warns when that has happened. "lightest" maximises the
        likelihood before each removal, and removes one component at a time.

    Returns
    -------
    Fit
        Its `dist` is an `ErlangMixture` with one scale, in the unit of the losses.

    Examples
    --------
    >>> from erlmix_dist import ErlangMixture
    >>> losses = ErlangMixture([0.6, 0.4], [2, 30], 1.0).rvs(size=1000, random_state=0)
    >>> fit = yin_lin(losses, max_stage=50, c=20, removal="lightest")
    >>> print(round(fit.dist.mean()), fit.order < 5)
    13 True
    """
    steps = _Steps(data, lower, upper, tol)
    max_stage = checks.whole("max_stage", max_stage)
    c = checks.positive("c", c)
    power = checks.positive("power", power)
    if applications is not None:
        applications = checks.whole("applications", applications)
    together = checks.choice("removal", removal, ("together", "lightest")) == "together"
    settings: Record = {
        "max_stage": max_stage,
        "c": c,
        "power": power,
        "applications": applications,
    }
    if not together:
        settings = {**settings, "removal": "lightest"}

    start = steps.tijms(max_stage)
    trials = []
    lost_mode = ""
    for application in itertools.count(1):
        order = start.order
        lam = c * (1 / order + order**-power) / math.sqrt(steps.merged.n)
        usable_lam = min(lam, _MOST_LAM)
        if together:
            run = steps.em(start, usable_lam, ONE_STEP)
            lost_mode = lost_mode or _lost_mode(steps, start, usable_lam, run, application)
        else:
            run = steps.remove_lightest(start, usable_lam)
        has_settled = applications is None and run.mixture.order == order
        is_last = has_settled or application == applications
        trials.append(
            steps.trial(run, is_last, application=application, start_order=order, lam=lam)
        )
        if is_last:
            break
        start = run.mixture
    if lost_mode:
        warn(lost_mode, ConvergenceWarning)
    return steps.result(YIN_LIN, run, trials, settings, lam=lam)


def _lost_mode(steps: _Steps, start: Candidate, lam: float, run: _Run, application: int) -> str:
    """A warning's text if removing components together did harm that one at a time avoids."""
    bic = Objective(cost=math.log(steps.merged.n))
    together = run.mixture
    fall = run.history.max() - together.loglik
    if start.order - together.order < 2 or fall < _SUSPECT_FALL * bic.cost:
        return ""
    singly = steps.remove_lightest(start, lam).mixture
    if bic.score(together) - bic.score(singly) < _LOST_MODE * bic.cost:
        return ""
    return (
        f"Application {application} removed neighbouring components together, and lost a mode that "
        f"they shared: its log-likelihood is {singly.loglik - together.loglik:,.0f} below what "
        "removing one at a time gives. Use removal='lightest', or em.fit."
    )


@repeats(LEE_LIN)
@keeps_warnings
def lee_lin(
    data: Losses,
    *,
    max_stage: int,
    criterion: str = "bic",
    lower: Bound = None,
    upper: Bound = None,
    tol: float = 1e-3,
) -> Fit:
    """Lee and Lin's procedure as Yin and Lin (2016) describe it: their Method I.

    Plain EM runs from Tijms's start on the stages 1 to `max_stage`. The lightest component is then
    dropped for as long as the criterion falls. Stages are never adjusted.

    Returns
    -------
    Fit
        Its `dist` is an `ErlangMixture` with one scale, in the unit of the losses.

    Examples
    --------
    >>> from erlmix_dist import ErlangMixture
    >>> losses = ErlangMixture([0.6, 0.4], [2, 30], 1.0).rvs(size=1000, random_state=0)
    >>> lee_lin(losses, max_stage=40).order
    2
    """
    steps = _Steps(data, lower, upper, tol)
    criterion = checks.choice("criterion", criterion, ("bic", "aic"))
    max_stage = checks.whole("max_stage", max_stage)
    objective = Objective(parameter_cost(criterion, steps.merged.n))
    best, tried = steps.reduce(steps.em(steps.tijms(max_stage)), objective, adjust=False)
    trials = [steps.trial(run, chosen=run is best) for run in tried]
    settings = {"max_stage": max_stage, "criterion": criterion}
    return steps.result(LEE_LIN, best, trials, settings, criterion=criterion)


@repeats(VERBELEN)
@keeps_warnings
def verbelen(
    data: Losses,
    *,
    order: int = 10,
    spreads: Iterable[int] = range(1, 11),
    criterion: str = "aic",
    lower: Bound = None,
    upper: Bound = None,
    tol: float = 1e-3,
) -> Fit:
    """Verbelen et al.'s (2015) procedure, section 4: Yin and Lin's Method II.

    For each spread s, EM starts from the stages s, 2s, ..., order * s. The stages are adjusted one
    step at a time, and the lightest component is dropped for as long as the criterion falls.
    `path` has the outcome for each spread, and the best is returned.

    Returns
    -------
    Fit
        Its `dist` is an `ErlangMixture` with one scale, in the unit of the losses.

    Examples
    --------
    >>> from erlmix_dist import ErlangMixture
    >>> losses = ErlangMixture([0.6, 0.4], [2, 30], 1.0).rvs(size=1000, random_state=0)
    >>> verbelen(losses, order=3, spreads=[2, 8], criterion="bic").order
    2
    """
    steps = _Steps(data, lower, upper, tol)
    criterion = checks.choice("criterion", criterion, ("bic", "aic"))
    order = checks.whole("order", order)
    objective = Objective(parameter_cost(criterion, steps.merged.n))
    listed = spreads if np.iterable(spreads) else [spreads]
    factors = tuple(checks.whole("spreads", spread) for spread in listed)
    if not factors:
        raise ValueError("spreads is empty: give at least one spread factor.")
    runs = []
    for spread in factors:
        adjusted = steps.adjust(steps.em(steps.tijms(order, spread)))
        reduced, _ = steps.reduce(adjusted, objective, adjust=True)
        runs.append(reduced)
    best = min(runs, key=lambda run: objective.score(run.mixture))
    trials = [
        steps.trial(run, chosen=run is best, spread=spread)
        for spread, run in zip(factors, runs, strict=True)
    ]
    settings = {"order": order, "spreads": factors, "criterion": criterion}
    return steps.result(VERBELEN, best, trials, settings, criterion=criterion)
