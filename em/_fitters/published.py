"""The papers' own procedures, step for step, on the same engine as the default fitter.

They have no guard against ties. EM stops when a step changes the log-likelihood, or for Yin and Lin
the penalised Q, by less than `tol`. The papers do not give its value.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.observations import Bound, Losses, as_observations, merged_rows, refuse_zeros
from erlmix_dist._model.logs import normalise, window_log_masses
from erlmix_dist._results.fit import Fit, keeps_warnings, parameter_cost
from erlmix_dist._results.provenance import Record
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats, Numbers
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.iscad import ONE_STEP, SOLVE
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._fitters.reporting import check_identified, make_fit
from erlmix_dist.em._fitters.solution import Solution
from erlmix_dist.em._search.objective import Objective, record

_MAX_STEPS = 20_000
_MAX_CANDIDATES = 100_000


@dataclass(frozen=True, eq=False)
class _Run:
    """The outcome of one run of EM."""

    mixture: Candidate
    history: Floats


class _Procedure:
    """The steps that the three papers share."""

    def __init__(self, data: Any, lower: Numbers, upper: Numbers, tol: float) -> None:
        self.data = as_observations(data, lower, upper)
        self.merged, self.tol = merged_rows(self.data), checks.positive("tol", tol)
        refuse_zeros(self.data)
        check_identified(self.merged)
        self.optimiser = Optimiser(self.merged)

    def tijms(self, count: int, spread: int = 1) -> Candidate:
        """Verbelen et al.'s equation 10, for the stages spread, 2 spread, ..., count * spread."""
        if count > _MAX_CANDIDATES:
            raise ValueError(
                f"{count:,} candidate stages are over the limit of {_MAX_CANDIDATES:,}."
            )
        merged, spans = self.merged, self.merged.intervals
        stand_in = np.select(
            [spans.right == merged.upper, spans.left == merged.lower],
            [spans.left, spans.right],
            (spans.left + spans.right) / 2,
        )
        points = np.append(merged.values, stand_in)
        theta = points.max() / (count * spread)
        # The slack keeps a value that equals a cell's upper end in that cell, despite rounding.
        cells = np.clip(np.ceil(points / points.max() * count - 1e-9), 1, count).astype(int)
        weights = np.bincount(cells, np.append(merged.counts, spans.counts))
        used = np.flatnonzero(weights)
        stages = (spread * used).astype(np.float64)
        masses = window_log_masses(stages, theta, merged.lower, merged.upper)
        return Candidate.common(normalise(np.log(weights[used]) + masses), stages, theta)

    def em(self, start: Candidate, lam: float = 0.0, rule: int = SOLVE) -> _Run:
        return _Run(*self.optimiser.em(start, lam, self.tol, _MAX_STEPS, rule, FINE))

    def adjust(self, run: _Run) -> _Run:
        """Move single stages by 1 while the log-likelihood improves (their section 4.2)."""
        order = run.mixture.order
        moves = [(j, 1) for j in reversed(range(order))] + [(j, -1) for j in range(order)]
        while True:
            before = run
            for j, step in moves:
                while True:
                    stages = run.mixture.stages.copy()
                    stages[j] += step
                    if stages[j] < 1 or stages[j] in run.mixture.stages:
                        break
                    trial = self.em(replace(run.mixture, stages=stages))
                    if not trial.mixture.loglik > run.mixture.loglik + self.tol:
                        break
                    run = trial
            if run is before:
                return run

    def reduce(self, run: _Run, objective: Objective, adjust: bool) -> tuple[_Run, list[_Run]]:
        """Drop the lightest component while the criterion falls (their section 4.3)."""
        tried = [run]
        while run.mixture.order > 1:
            rest = run.mixture.only(
                np.arange(run.mixture.order) != run.mixture.log_weights.argmin()
            )
            trial = self.em(replace(rest, log_weights=normalise(rest.log_weights)))
            tried.append(self.adjust(trial) if adjust else trial)
            if not objective.score(tried[-1].mixture) < objective.score(run.mixture):
                break
            run = tried[-1]
        return run, tried

    def remove_lightest(self, start: Candidate, lam: float) -> _Run:
        """Maximise, and remove the lightest component if it is below `lam`, until none is."""
        mixture, n = start, self.merged.n
        while True:
            mixture = self.optimiser.newton(mixture, False, self.tol, 200)
            shares, order = mixture.shares, mixture.order
            if order == 1 or shares.min() > order / (order - lam) * lam:
                return self.em(replace(mixture, log_weights=np.log(shares)), lam, ONE_STEP)
            # Those that the maximum leaves empty would go one by one with nothing else changing.
            doomed = (shares < min(0.01 / n, lam)) | (np.arange(order) == shares.argmin())
            mixture = mixture.only(~doomed)

    def result(
        self,
        method: str,
        run: _Run,
        path: list[Record],
        settings: Record,
        lam: float = 0.0,
        criterion: str = "bic",
    ) -> Fit:
        model = run.mixture.model(self.merged.lower, self.merged.upper)
        solution = Solution(model, run.mixture.converged, run.history, path, lam)
        return make_fit(method, self.data, solution, {**settings, "tol": self.tol}, criterion)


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

    Examples
    --------
    >>> from erlmix_dist import ErlangMixture
    >>> losses = ErlangMixture([0.6, 0.4], [2, 30], 1.0).rvs(size=1000, random_state=0)
    >>> fit = yin_lin(losses, max_stage=50, c=20, removal="lightest")
    >>> print(round(fit.dist.mean()), fit.order < 5)
    13 True
    """
    procedure = _Procedure(data, lower, upper, tol)
    settings: dict[str, Any] = {
        "max_stage": checks.whole("max_stage", max_stage),
        "c": checks.positive("c", c),
        "power": checks.positive("power", power),
        "applications": None
        if applications is None
        else checks.whole("applications", applications),
    }
    together = checks.choice("removal", removal, ("together", "lightest")) == "together"
    settings |= {} if together else {"removal": "lightest"}
    mixture, n = procedure.tijms(settings["max_stage"]), procedure.merged.n
    rows: list[Record] = []
    lost = ""
    for application in itertools.count(1):
        start, m = mixture, mixture.order
        lam = settings["c"] * (1 / m + m ** -settings["power"]) / math.sqrt(n)
        # A threshold of 1 or more leaves the heaviest component, as one just below 1 does.
        usable = min(lam, 1 - 1e-12)
        if together:
            run = procedure.em(start, usable, ONE_STEP)
            lost = lost or _lost_mode(procedure, start, usable, run, application)
        else:
            run = procedure.remove_lightest(start, usable)
        mixture = run.mixture
        rows.append(record(mixture, n, application=application, start_order=m, lam=lam))
        if application == applications or (applications is None and mixture.order == m):
            break
    if lost:
        warn(lost, ConvergenceWarning)
    path: list[Record] = [{**row, "chosen": row is rows[-1]} for row in rows]
    return procedure.result("yin_lin", run, path, settings, lam=lam)


def _lost_mode(
    procedure: _Procedure, start: Candidate, lam: float, run: _Run, application: int
) -> str:
    """A warning's text if removing components together did harm that one at a time avoids."""
    cost, ours = math.log(procedure.merged.n), run.mixture
    if start.order - ours.order < 2 or run.history.max() - ours.loglik < 2 * cost:
        return ""
    objective, other = Objective(cost), procedure.remove_lightest(start, lam).mixture
    if objective.score(ours) - objective.score(other) < 4 * cost:
        return ""
    return (
        f"Application {application} removed neighbouring components together, and lost a mode that "
        f"they shared: its log-likelihood is {other.loglik - ours.loglik:,.0f} below what removing "
        "one at a time gives. Use removal='lightest', or em.fit."
    )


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

    Examples
    --------
    >>> from erlmix_dist import ErlangMixture
    >>> losses = ErlangMixture([0.6, 0.4], [2, 30], 1.0).rvs(size=1000, random_state=0)
    >>> lee_lin(losses, max_stage=40).order
    2
    """
    procedure = _Procedure(data, lower, upper, tol)
    criterion, n = checks.choice("criterion", criterion, ("bic", "aic")), procedure.merged.n
    max_stage = checks.whole("max_stage", max_stage)
    first = procedure.em(procedure.tijms(max_stage))
    best, tried = procedure.reduce(first, Objective(parameter_cost(criterion, n)), adjust=False)
    path: list[Record] = [{**record(run.mixture, n), "chosen": run is best} for run in tried]
    settings = {"max_stage": max_stage, "criterion": criterion}
    return procedure.result("lee_lin", best, path, settings, criterion=criterion)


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

    Examples
    --------
    >>> from erlmix_dist import ErlangMixture
    >>> losses = ErlangMixture([0.6, 0.4], [2, 30], 1.0).rvs(size=1000, random_state=0)
    >>> verbelen(losses, order=3, spreads=[2, 8], criterion="bic").order
    2
    """
    procedure = _Procedure(data, lower, upper, tol)
    criterion, n = checks.choice("criterion", criterion, ("bic", "aic")), procedure.merged.n
    order, objective = checks.whole("order", order), Objective(parameter_cost(criterion, n))
    factors = tuple(
        checks.whole("spreads", s) for s in (spreads if np.iterable(spreads) else [spreads])
    )
    if not factors:
        raise ValueError("spreads is empty: give at least one spread factor.")
    runs = []
    for spread in factors:
        first = procedure.adjust(procedure.em(procedure.tijms(order, spread)))
        runs.append(procedure.reduce(first, objective, adjust=True)[0])
    best = min(runs, key=lambda run: objective.score(run.mixture))
    path: list[Record] = [
        {**record(run.mixture, n, spread=spread), "chosen": run is best}
        for spread, run in zip(factors, runs, strict=True)
    ]
    settings = {"order": order, "spreads": factors, "criterion": criterion}
    return procedure.result("verbelen", best, path, settings, criterion=criterion)
