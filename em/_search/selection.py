"""The default fitter's steps put together: search, round, and finish with the iSCAD EM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from erlmix_dist._data.compression import FINE
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._results.fit import parameter_cost
from erlmix_dist._results.trials import MixtureTrial
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE, Optimiser
from erlmix_dist.em._engine.penalty import check_lam
from erlmix_dist.em._engine.separate import SeparateOptimiser
from erlmix_dist.em._search.growth import Growth
from erlmix_dist.em._search.objective import LEAST_MEMBERS, MAX_ORDER, Objective, trial_of
from erlmix_dist.em._search.rounding import Rounding
from erlmix_dist.em._search.scale_halving import Search

# The refits that the rounding may spend after its first pass.
_BRANCHES = 150
_FEW_BRANCHES = 30
_MOVES_UNDER_LAM = 1500  # bounds prune little under a floor on the weights, so it needs more
_NEIGHBOURS = 3  # orders each side of the best
_ROWS_PER_COMPONENT = 3  # with one scale, where it has a weight and a stage

# In log-likelihood. Newton's method does the work, so that EM only has to confirm the fixed point.
_NEWTON_TOLERANCE = 1e-9
_NEWTON_STEPS = 200
_EM_TOLERANCE = 1e-7
_EM_STEPS = 2000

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

    def mixtures(self, chosen: Candidate) -> tuple[Candidate, ...]:
        """The best of each order near the chosen one, which stands for its own order."""
        return tuple({**self.rounding.found, chosen.order: chosen}.values())

    def trials(
        self, chosen: Candidate, n: float, more_parameters: int = 0
    ) -> tuple[MixtureTrial, ...]:
        """The same by ascending order, for `Fit.path`."""
        trials = []
        for mixture in sorted(self.mixtures(chosen), key=lambda mixture: mixture.order):
            trial = trial_of(mixture, n, chosen=mixture is chosen, more_parameters=more_parameters)
            if self.search.objective.separate:
                trial = replace(trial, penalty=mixture.penalty)
            trials.append(trial)
        return tuple(trials)


def select(
    optimiser: Optimiser,
    objective: Objective,
    *,
    thorough: bool = True,
    seeds: Sequence[Candidate] = (),
) -> Selection:
    """Choose the order and the stages: first with real stages, and then by rounding those.

    A `thorough` search with one scale tries more ways to round, and rounds the neighbouring orders
    too. `seeds` are mixtures with whole stages to start from.
    """
    objective = replace(objective, max_order=_most_order(optimiser), separate=optimiser.separate)
    search = Search(optimiser, objective)
    rounding = Rounding(optimiser, objective)
    if isinstance(optimiser, SeparateOptimiser):
        Growth(optimiser, search, rounding).run()
    else:
        search.run()
    for seed in (*seeds, *search.balanced):
        if not optimiser.spikes(seed):
            rounding.settle(seed)

    looks_further = thorough and not optimiser.separate
    with_real_stages = [*search.found.values(), *search.above_lam.values()]
    rounding.run(with_real_stages, _BRANCHES if looks_further else _FEW_BRANCHES)
    if objective.lam:
        rounding.climb(_MOVES_UNDER_LAM)
    best = rounding.best()
    if best is None:
        floor = " above lam" if objective.lam else ""
        raise ValueError(
            f"The data do not support order {objective.order}: the extra components get no weight"
            f"{floor}. Ask for a lower order, or leave it to the fitter."
        )
    if optimiser.sharpen_for(best):  # the compressed rows were too coarse for that mixture
        return select(optimiser, objective, thorough=thorough, seeds=seeds)
    if looks_further:
        _round_neighbours(search, rounding, best.order)
    return Selection(rounding.best() or best, rounding, search)


def _most_order(optimiser: Optimiser) -> int:
    """As many components as the rows can identify.

    A component needs one row more than it has parameters. Tied rows count where the likelihood is
    bounded, which is in a band or above a floor on theta.
    """
    merged = optimiser.merged
    most_for_a_tie = _ROWS_PER_COMPONENT if optimiser.theta_floor else 1
    exact = np.minimum(merged.counts[: _ROWS_PER_COMPONENT * MAX_ORDER], most_for_a_tie).sum()
    banded = np.minimum(merged.intervals.counts, _ROWS_PER_COMPONENT).sum()
    rows_needed = _ROWS_PER_COMPONENT + 1 if optimiser.separate else _ROWS_PER_COMPONENT
    return min(max(int(exact + banded) // rows_needed, 1), MAX_ORDER)


def _round_neighbours(search: Search, rounding: Rounding, best_order: int) -> None:
    """Give whole stages to the orders near the best, so that `Fit.path` can compare them."""
    objective = search.objective
    search.extend_down(best_order - _NEIGHBOURS)
    for order, mixture in sorted(search.found.items()):
        is_near = abs(order - best_order) <= _NEIGHBOURS
        is_allowed = objective.order or order <= objective.max_order
        if is_near and is_allowed and order not in rounding.found:
            rounding.dive(mixture, free=np.ones(order, dtype=bool))


def finish(
    optimiser: Optimiser, mixture: Candidate, lam: float | None
) -> tuple[Candidate, Floats, float]:
    """Make the mixture a fixed point of the iSCAD EM. Returns it, EM's history and the lam used."""
    polish = partial(
        optimiser.newton, free=False, tolerance=_NEWTON_TOLERANCE, max_steps=_NEWTON_STEPS
    )
    polished = polish(mixture, accuracy=FINE)
    while optimiser.sharpen_for(polished, FINE):
        polished = polish(polished, accuracy=FINE)
    if lam is None:  # low enough to remove no component that the search kept
        lam = min(LEAST_MEMBERS / optimiser.complete_size(polished), polished.shares.min() / 2)
    result, history = optimiser.em(polished, lam, _EM_TOLERANCE, _EM_STEPS, accuracy=FINE)
    return result, history, lam
