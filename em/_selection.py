"""The default fitter's steps put together: search, round, and finish with the iSCAD EM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from erlmix_dist import _checks
from erlmix_dist._tally import Tally
from erlmix_dist._types import Floats
from erlmix_dist._warnings import TiesWarning, warn
from erlmix_dist.em import _ties
from erlmix_dist.em._compress import FINE
from erlmix_dist.em._engine import MAX_FITTED_STAGE, Engine, Mixture
from erlmix_dist.em._iscad import check_lam
from erlmix_dist.em._report import record
from erlmix_dist.em._result import parameter_cost
from erlmix_dist.em._rounding import Rounding
from erlmix_dist.em._search import LEAST_MEMBERS, MAX_ORDER, Goal, Search

_BRANCHES = 150  # refits that the rounding may spend after its first pass
LIMITS = f"about {MAX_ORDER} components and stage {MAX_FITTED_STAGE:,}"


def make_goal(n: float, criterion: str, order: int | None, lam: float | None) -> Goal:
    """The user's choices, checked."""
    lam = 0.0 if lam is None else check_lam(lam)
    if order is not None:
        order = _checks.whole("order", order)
        if order > MAX_ORDER:
            raise ValueError(f"order is {order}, but the limit is {MAX_ORDER}.")
        if order > 1 and order * lam >= 1:
            raise ValueError(f"{order} weights cannot all be above lam={lam:g}.")
    return Goal(parameter_cost(criterion, n), order, lam)


@dataclass(frozen=True, eq=False)
class Selection:
    """The best mixture with whole stages, and what it was chosen from."""

    best: Mixture
    rounding: Rounding
    search: Search

    def path(self, chosen: Mixture, n: float, more_parameters: int = 0) -> list[dict[str, Any]]:
        """The best candidate of each order near the chosen one."""
        found = {**self.rounding.found, chosen.order: chosen}
        return [
            {**record(found[order], n, more_parameters), "chosen": order == chosen.order}
            for order in sorted(found)
        ]


def select(
    engine: Engine, goal: Goal, rivals: bool = True, seeds: Sequence[Mixture] = ()
) -> Selection:
    """Choose the order and the stages. With `rivals`, the neighbouring orders are rounded too."""
    tally = engine.tally
    # A component has two parameters, so it needs about three rows. Tied rows count where the
    # likelihood is bounded: in a band, or above a floor on theta.
    exact = np.minimum(tally.counts[: 3 * MAX_ORDER], 3 if engine.theta_floor else 1).sum()
    rows = exact + np.minimum(tally.intervals.counts, 3).sum()
    goal = replace(goal, max_order=min(max(int(rows) // 3, 1), MAX_ORDER))
    search, rounding = Search(engine, goal), Rounding(engine, goal)
    search.climb_down()
    search.refine()
    unlimited = min(search.found.values(), key=goal.score)
    # So near the limit, the finer rungs that might have done better were out of reach.
    search.limited |= unlimited.order > 0.9 * MAX_ORDER and not goal.order
    if goal.lam or search.best_score() == np.inf:
        search.extend_down(1)
    if goal.lam:
        search.balance()
    for seed in (*seeds, *search.balanced):
        if not engine.spikes(seed):
            rounding.settle(seed)
    relaxed = [*search.found.values(), *search.above_lam.values()]
    rounding.run(relaxed, _BRANCHES if rivals else _BRANCHES // 5)
    if goal.lam:
        rounding.climb(10 * _BRANCHES)
    best = rounding.best()
    if best is None:
        raise ValueError(
            f"The data do not support order {goal.order}: the extra components get no weight"
            f"{' above lam' if goal.lam else ''}. Ask for a lower order, or leave it to the fitter."
        )
    if engine.sharpen_for(best):
        return select(engine, goal, rivals, seeds)
    if rivals:
        search.extend_down(best.order - 3)
        for order, mixture in sorted(search.found.items()):
            wanted = abs(order - best.order) <= 3 and (goal.order or order <= goal.max_order)
            if wanted and order not in rounding.found:
                rounding.dive(mixture, np.ones(order, dtype=bool))
    return Selection(rounding.best() or best, rounding, search)


def finish(engine: Engine, mixture: Mixture, lam: float | None) -> tuple[Mixture, Floats, float]:
    """Make the mixture a fixed point of the iSCAD EM. Returns it, EM's history and the lam used."""
    polished = engine.newton(mixture, False, 1e-9, 200, FINE)
    if lam is None:
        lam = min(LEAST_MEMBERS / engine.complete_size(polished), polished.shares.min() / 2)
    result, history = engine.em(polished, lam, 1e-7, 2000, accuracy=FINE)
    return result, history, lam


@dataclass(frozen=True)
class Floor:
    """The least theta that ties allow, and what to say if point masses set it."""

    theta: float
    message: str = ""
    urgent: bool = False

    def report(self, theta: float) -> None:
        if self.message and (self.urgent or theta < 1.1 * self.theta):
            warn(self.message, TiesWarning)


def tie_floor(tally: Tally, criterion: str, below: float = np.inf) -> Floor:
    """The floor from rounding, raised if point masses would narrow the components further.

    A splice passes the highest threshold as `below`: the tail does not bear on theta.
    """
    masses = _ties.point_masses(tally)
    if masses.size == 0:
        return Floor(_ties.resolution_floor(tally))
    rest = _ties.without_heaps(tally)
    floor = _ties.resolution_floor(rest)
    sample = _ties.as_one_sample(rest, below)
    if sample.values.size >= 3:
        engine = Engine(sample, floor)
        goal = Goal(parameter_cost(criterion, max(engine.tally.n, 8)))
        floor = max(floor, select(engine, goal, rivals=False).best.theta / 2)
    urgent = bool(tally.counts[masses].max() >= 0.1 * tally.n)
    return Floor(floor, _ties.describe_masses(tally, masses), urgent)
