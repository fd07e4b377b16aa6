"""The default fitter's steps put together: search, round, and finish with the iSCAD EM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._results.fit import parameter_cost
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import TiesWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE, Optimiser
from erlmix_dist.em._engine.penalty import check_lam
from erlmix_dist.em._engine.separate import SeparateOptimiser
from erlmix_dist.em._search import ties
from erlmix_dist.em._search.growth import Growth
from erlmix_dist.em._search.ladder import Search
from erlmix_dist.em._search.objective import LEAST_MEMBERS, MAX_ORDER, Objective, record
from erlmix_dist.em._search.rounding import Rounding

_BRANCHES = 150  # refits that the rounding may spend after its first pass
LIMITS = f"about {MAX_ORDER} components and stage {MAX_FITTED_STAGE:,}"


def make_optimiser(
    merged: MergedRows, separate: bool, theta_floor: float = 0.0, threshold: float | None = None
) -> Optimiser:
    """For separate scales or a common one. Only the latter has a floor."""
    if separate:
        return SeparateOptimiser(merged, threshold=threshold)
    return Optimiser(merged, theta_floor, threshold)


def make_objective(n: float, criterion: str, order: int | None, lam: float | None) -> Objective:
    """The user's choices, checked."""
    lam = 0.0 if lam is None else check_lam(lam)
    if order is not None:
        order = checks.whole("order", order)
        if order > MAX_ORDER:
            raise ValueError(f"order is {order}, but the limit is {MAX_ORDER}.")
        if order > 1 and order * lam >= 1:
            raise ValueError(f"{order} weights cannot all be above lam={lam:g}.")
    return Objective(parameter_cost(criterion, n), order, lam)


@dataclass(frozen=True, eq=False)
class Selection:
    """The best mixture with whole stages, and what it was chosen from."""

    best: Candidate
    rounding: Rounding
    search: Search

    def path(self, chosen: Candidate, n: float, more_parameters: int = 0) -> list[dict[str, Any]]:
        """The best candidate of each order near the chosen one."""
        found = {**self.rounding.found, chosen.order: chosen}
        return [
            {
                **record(found[order], n, more_parameters, self.search.objective.separate),
                "chosen": order == chosen.order,
            }
            for order in sorted(found)
        ]


def select(
    optimiser: Optimiser, objective: Objective, rivals: bool = True, seeds: Sequence[Candidate] = ()
) -> Selection:
    """Choose the order and the stages. With `rivals`, the neighbouring orders are rounded too."""
    merged = optimiser.merged
    # A component has two parameters, so it needs about three rows. Tied rows count where the
    # likelihood is bounded: in a band, or above a floor on theta.
    exact = np.minimum(merged.counts[: 3 * MAX_ORDER], 3 if optimiser.theta_floor else 1).sum()
    rows = exact + np.minimum(merged.intervals.counts, 3).sum()
    most = min(max(int(rows) // (4 if optimiser.separate else 3), 1), MAX_ORDER)
    objective = replace(objective, max_order=most, separate=optimiser.separate)
    search, rounding = Search(optimiser, objective), Rounding(optimiser, objective)
    if isinstance(optimiser, SeparateOptimiser):
        Growth(optimiser, search, rounding).run()
    else:
        search.run()
    for seed in (*seeds, *search.balanced):
        if not optimiser.spikes(seed):
            rounding.settle(seed)
    relaxed = [*search.found.values(), *search.above_lam.values()]
    rounding.run(relaxed, _BRANCHES if rivals and not optimiser.separate else _BRANCHES // 5)
    if objective.lam:
        rounding.climb(10 * _BRANCHES)
    best = rounding.best()
    if best is None:
        raise ValueError(
            f"The data do not support order {objective.order}: the extra components get no weight"
            f"{' above lam' if objective.lam else ''}. "
            "Ask for a lower order, or leave it to the fitter."
        )
    if optimiser.sharpen_for(best):
        return select(optimiser, objective, rivals, seeds)
    if rivals and not optimiser.separate:
        search.extend_down(best.order - 3)
        for order, mixture in sorted(search.found.items()):
            wanted = abs(order - best.order) <= 3 and (
                objective.order or order <= objective.max_order
            )
            if wanted and order not in rounding.found:
                rounding.dive(mixture, np.ones(order, dtype=bool))
    return Selection(rounding.best() or best, rounding, search)


def finish(
    optimiser: Optimiser, mixture: Candidate, lam: float | None
) -> tuple[Candidate, Floats, float]:
    """Make the mixture a fixed point of the iSCAD EM. Returns it, EM's history and the lam used."""
    polished = optimiser.newton(mixture, False, 1e-9, 200, FINE)
    while optimiser.sharpen_for(polished, FINE):
        polished = optimiser.newton(polished, False, 1e-9, 200, FINE)
    if lam is None:
        lam = min(LEAST_MEMBERS / optimiser.complete_size(polished), polished.shares.min() / 2)
    result, history = optimiser.em(polished, lam, 1e-7, 2000, accuracy=FINE)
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


def choose_floor(
    merged: MergedRows,
    criterion: str,
    separate: bool,
    given: float | None,
    below: float = np.inf,
    fixed_order: bool = False,
) -> Floor:
    """`tie_floor`, unless a floor is given. Separate scales have none, so heaps become spikes."""
    if given is not None:
        return Floor(given)
    if not separate:
        return tie_floor(merged, criterion, below, fixed_order)
    masses = ties.point_masses(merged)
    return (
        Floor(0.0, ties.describe_masses(merged, masses, True), True) if masses.size else Floor(0.0)
    )


def tie_floor(
    merged: MergedRows, criterion: str, below: float = np.inf, fixed_order: bool = False
) -> Floor:
    """The floor from rounding, raised if point masses would narrow the components further.

    A splice passes the highest threshold as `below`: the tail does not bear on theta.
    """
    masses = ties.point_masses(merged)
    if masses.size == 0:
        return Floor(ties.resolution_floor(merged, fixed_order))
    rest = ties.without_heaps(merged)
    floor = ties.resolution_floor(rest)
    sample = ties.as_one_sample(rest, below)
    if sample.values.size >= 3:
        optimiser = Optimiser(sample, floor)
        objective = Objective(parameter_cost(criterion, max(optimiser.merged.n, 8)))
        floor = max(floor, select(optimiser, objective, rivals=False).best.theta / 2)
    urgent = bool(merged.counts[masses].max() >= 0.1 * merged.n)
    return Floor(floor, ties.describe_masses(merged, masses), urgent)
