"""The papers' own procedures, step for step, on the same engine as the default fitter.

They have no guard against ties. EM stops when a step changes the log-likelihood, or for Yin and Lin
the penalised Q, by less than `tol`. The papers do not give its value.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from erlmix_dist import _checks
from erlmix_dist._law import normalise, window_log_masses
from erlmix_dist._observations import as_observations
from erlmix_dist._types import Floats, Numbers
from erlmix_dist.em._compress import FINE
from erlmix_dist.em._engine import Engine, Mixture
from erlmix_dist.em._iscad import ONE_STEP, SOLVE
from erlmix_dist.em._report import check_identified, make_fit, record
from erlmix_dist.em._result import Fit, Record, parameter_cost
from erlmix_dist.em._search import Goal

_MAX_STEPS = 20_000
_MAX_CANDIDATES = 100_000


@dataclass(frozen=True, eq=False)
class _Run:
    """The outcome of one run of EM."""

    mixture: Mixture
    history: Floats


class _Procedure:
    """The steps that the three papers share."""

    def __init__(self, data: Any, lower: Numbers, upper: Numbers, tol: float) -> None:
        self.data = as_observations(data, lower, upper)
        self.tally, self.tol = self.data._tally, _checks.positive("tol", tol)
        check_identified(self.tally)
        self.engine = Engine(self.tally)

    def tijms(self, count: int, spread: int = 1) -> Mixture:
        """Verbelen et al.'s equation 10, for the stages spread, 2 spread, ..., count * spread."""
        if count > _MAX_CANDIDATES:
            raise ValueError(
                f"{count:,} candidate stages are over the limit of {_MAX_CANDIDATES:,}."
            )
        tally, spans = self.tally, self.tally.intervals
        stand_in = np.select(
            [spans.right == tally.upper, spans.left == tally.lower],
            [spans.left, spans.right],
            (spans.left + spans.right) / 2,
        )
        points = np.append(tally.values, stand_in)
        theta = points.max() / (count * spread)
        # The slack keeps a value that equals a cell's upper end in that cell, despite rounding.
        cells = np.clip(np.ceil(points / points.max() * count - 1e-9), 1, count).astype(int)
        weights = np.bincount(cells, np.append(tally.counts, spans.counts))
        used = np.flatnonzero(weights)
        stages = (spread * used).astype(np.float64)
        masses = window_log_masses(stages, theta, tally.lower, tally.upper)
        return Mixture(normalise(np.log(weights[used]) + masses), stages, theta)

    def em(self, start: Mixture, lam: float = 0.0, rule: int = SOLVE) -> _Run:
        return _Run(*self.engine.em(start, lam, self.tol, _MAX_STEPS, rule, FINE))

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

    def reduce(self, run: _Run, goal: Goal, adjust: bool) -> tuple[_Run, list[_Run]]:
        """Drop the lightest component while the criterion falls (their section 4.3)."""
        tried = [run]
        while run.mixture.order > 1:
            rest = run.mixture.only(
                np.arange(run.mixture.order) != run.mixture.log_weights.argmin()
            )
            trial = self.em(replace(rest, log_weights=normalise(rest.log_weights)))
            tried.append(self.adjust(trial) if adjust else trial)
            if not goal.score(tried[-1].mixture) < goal.score(run.mixture):
                break
            run = tried[-1]
        return run, tried

    def result(
        self, method: str, run: _Run, path: list[Record], settings: Record, **more: Any
    ) -> Fit:
        return make_fit(
            method,
            self.data,
            run.mixture.law(self.tally.lower, self.tally.upper),
            converged=run.mixture.converged,
            history=run.history,
            path=path,
            settings={**settings, "tol": self.tol},
            **more,
        )


def yin_lin(
    data: Any,
    *,
    max_stage: int,
    c: float,
    power: float = 1.5,
    applications: int,
    lower: Numbers = None,
    upper: Numbers = None,
    tol: float = 1e-3,
) -> Fit:
    """Yin and Lin's (2016) procedure as published: their Method III.

    From Tijms's start on the stages 1 to `max_stage`, the iSCAD EM is applied `applications`
    times. Each uses lam = c (1/m + 1/m ** power) / sqrt(n) and eps = lam ** 1.5, where m is the
    order that it starts from. `path` has a row for each. The result depends strongly on `c` and
    `applications`, which the paper chooses by hand: `fit` needs neither.
    """
    procedure = _Procedure(data, lower, upper, tol)
    settings: dict[str, Any] = {
        "max_stage": _checks.whole("max_stage", max_stage),
        "c": _checks.positive("c", c),
        "power": _checks.positive("power", power),
        "applications": _checks.whole("applications", applications),
    }
    mixture, n = procedure.tijms(settings["max_stage"]), procedure.tally.n
    path: list[Record] = []
    for application in range(1, settings["applications"] + 1):
        m = mixture.order
        lam = settings["c"] * (1 / m + m ** -settings["power"]) / math.sqrt(n)
        # A threshold of 1 or more leaves the heaviest component, as one just below 1 does.
        run = procedure.em(mixture, min(lam, 1 - 1e-12), ONE_STEP)
        mixture = run.mixture
        row = record(mixture, n, application=application, start_order=m, lam=lam)
        path.append({**row, "chosen": application == settings["applications"]})
    return procedure.result("yin_lin", run, path, settings, lam=lam)


def lee_lin(
    data: Any,
    *,
    max_stage: int,
    criterion: str = "bic",
    lower: Numbers = None,
    upper: Numbers = None,
    tol: float = 1e-3,
) -> Fit:
    """Lee and Lin's procedure as Yin and Lin (2016) describe it: their Method I.

    Plain EM runs from Tijms's start on the stages 1 to `max_stage`. The lightest component is then
    dropped for as long as the criterion falls. Stages are never adjusted.
    """
    procedure = _Procedure(data, lower, upper, tol)
    criterion, n = _checks.choice("criterion", criterion, ("bic", "aic")), procedure.tally.n
    max_stage = _checks.whole("max_stage", max_stage)
    first = procedure.em(procedure.tijms(max_stage))
    best, tried = procedure.reduce(first, Goal(parameter_cost(criterion, n)), adjust=False)
    path: list[Record] = [{**record(run.mixture, n), "chosen": run is best} for run in tried]
    settings = {"max_stage": max_stage, "criterion": criterion}
    return procedure.result("lee_lin", best, path, settings, criterion=criterion)


def verbelen(
    data: Any,
    *,
    order: int = 10,
    spreads: Iterable[int] = range(1, 11),
    criterion: str = "aic",
    lower: Numbers = None,
    upper: Numbers = None,
    tol: float = 1e-3,
) -> Fit:
    """Verbelen et al.'s (2015) procedure, section 4: Yin and Lin's Method II.

    For each spread s, EM starts from the stages s, 2s, ..., order * s. The stages are adjusted one
    step at a time, and the lightest component is dropped for as long as the criterion falls.
    `path` has the outcome for each spread, and the best is returned.
    """
    procedure = _Procedure(data, lower, upper, tol)
    criterion, n = _checks.choice("criterion", criterion, ("bic", "aic")), procedure.tally.n
    order, goal = _checks.whole("order", order), Goal(parameter_cost(criterion, n))
    factors = tuple(
        _checks.whole("spreads", s) for s in (spreads if np.iterable(spreads) else [spreads])
    )
    if not factors:
        raise ValueError("spreads is empty: give at least one spread factor.")
    runs = []
    for spread in factors:
        first = procedure.adjust(procedure.em(procedure.tijms(order, spread)))
        runs.append(procedure.reduce(first, goal, adjust=True)[0])
    best = min(runs, key=lambda run: goal.score(run.mixture))
    path: list[Record] = [
        {**record(run.mixture, n, spread=spread), "chosen": run is best}
        for spread, run in zip(factors, runs, strict=True)
    ]
    settings = {"order": order, "spreads": factors, "criterion": criterion}
    return procedure.result("verbelen", best, path, settings, criterion=criterion)
