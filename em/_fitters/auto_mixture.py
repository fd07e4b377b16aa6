"""The mixture that `fit_auto` fits to all the losses, with the better kind of scale."""

import math
from dataclasses import replace

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._results.fit import parameter_cost
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._fitters.mixture import solve_mixture
from erlmix_dist.em._fitters.solution import Solution
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.selection import make_optimiser

AIC = Objective(cost=2.0)

# In a larger sample a parameter must still gain as much per row as in one of this size. A smaller
# gain would move no probability by as much as 0.1%, and the search for it is slow.
_ROWS_THAT_COUNT = 500_000


def penalised_aic(solution: Solution) -> float:
    """AIC, with the search's penalty on narrow components."""
    penalty = sum(trial.penalty or 0.0 for trial in solution.trials if trial.chosen)
    return float(2 * (solution.parameters - solution.history[-1] + penalty))


def choose_mixture(merged: MergedRows, theta_floor: float, criterion: str = "aic") -> Solution:
    """The mixture for all the losses, which is the whole model, or else the body under a tail.

    Each component has a scale, unless one scale for all, of at least `theta_floor`, scores better.
    With one scale the order is always chosen by BIC.
    """
    least_cost = AIC.cost * merged.n / _ROWS_THAT_COUNT
    objective = Objective(cost=max(parameter_cost(criterion, merged.n), least_cost))
    name = criterion.upper()
    separate = solve_mixture(make_optimiser(merged, separate=True), objective)
    if separate.model.order == 1:
        return replace(separate, notes=(f"One Erlang component is enough, by {name}.",))
    optimiser = make_optimiser(merged, separate=False, theta_floor=theta_floor)
    if _one_scale_may_serve(separate, optimiser):
        common = solve_mixture(optimiser, Objective(cost=math.log(merged.n)))
        cost_beyond_aic = (objective.cost - AIC.cost) * (separate.parameters - common.parameters)
        scores_better = penalised_aic(common) < penalised_aic(separate) + cost_beyond_aic
        if scores_better and not common.hit_limit:
            note = "One scale serves all the components. BIC chose their number."
            return replace(common, notes=(note,))
    note = (
        f"Each component has its own scale, because one scale for all fits worse. {name} chose "
        "their number, with a small penalty on narrow ones (see .path)."
    )
    return replace(separate, notes=(note,))


def _one_scale_may_serve(separate: Solution, optimiser: Optimiser) -> bool:
    """A quick look, because the search with one scale is slow on data that it does not suit."""
    log_shares, stages, scales = (field[0] for field in separate.model.body)
    theta = math.exp(np.exp(log_shares) @ np.log(scales))
    start = Candidate.common(log_shares, np.maximum(stages * scales / theta, 1.0), theta)
    quick = optimiser.newton(start, free=True)
    return AIC.score(quick) < penalised_aic(separate) + AIC.cost * quick.order
