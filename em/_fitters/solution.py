"""What a fitter has found, before it becomes a `Fit`, and how point masses join it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.bound_heaps import find_bound_heaps
from erlmix_dist._data.heaps import find_point_masses, likely_cap
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows, refuse_zeros
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.provenance import Record
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import TiesWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._search.masses import MassProblem, fit_beside_masses
from erlmix_dist.em._search.objective import body_parameters

MAX_POINT_MASSES = 500
PointMassChoice = str | ArrayLike | None


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted model, and how it was found."""

    model: LossModel
    converged: bool
    history: Floats
    path: Sequence[Record] = ()
    lam: float = 0.0
    more_parameters: int = 0  # than the body's
    profile: Sequence[Record] = ()
    limited: bool = False  # whether the search reached a limit, and has warned of it
    theta_floor: float = 0.0
    notes: tuple[str, ...] = ()
    orders: tuple[Candidate, ...] = ()  # the best mixture of each order that the search tried
    known: tuple[LossModel, MergedRows, float] | None = None  # the last result of `loglik`

    def loglik(self, merged: MergedRows) -> float:
        """The exact one, which takes a while on millions of rows."""
        if self.known and self.known[0] is self.model and self.known[1] is merged:
            return self.known[2]
        return float(merged.loglik(self.model)[0])

    @property
    def parameters(self) -> int:
        model = self.model
        body = body_parameters(model.order, model.separate) if model.lower < model.cut else 0
        return body + self.more_parameters + model.mass_amounts.size


def is_separate(scales: str) -> bool:
    """The user's choice, checked."""
    return checks.choice("scales", scales, ("common", "separate")) == "separate"


def new_settings(separate: bool, places: Floats) -> Record:
    """The settings for these choices. The defaults have none, as in the first format of a file."""
    scales = {"separate": True} if separate else {}
    return scales | ({"places": tuple(places.tolist())} if places.size else {})


def choose_mass_amounts(
    data: Observations, point_masses: PointMassChoice, *, separate: bool = False
) -> Floats:
    """Where the user's choice puts point masses, checked. `separate` is as for `solve_rows`."""
    merged = merged_rows(data)
    if isinstance(point_masses, str):
        checks.choice("point_masses, unless it lists amounts,", point_masses, ("auto",))
        heaps = find_bound_heaps(data) if separate else None
        places = find_point_masses(merged) if heaps is None else heaps.point_masses()
    else:
        if hasattr(point_masses, "keys") and not hasattr(point_masses, "to_numpy"):
            raise TypeError("point_masses lists amounts. The fitter estimates their probabilities.")
        given = list(point_masses) if isinstance(point_masses, set | frozenset) else point_masses
        places = np.unique(
            onto(checks.floats("point_masses", () if given is None else given), merged.values)
        )
        if places.size > MAX_POINT_MASSES:
            raise ValueError(
                f"There are {places.size:,} point masses, but the limit is {MAX_POINT_MASSES}."
            )
        usable = (
            np.isfinite(places) & MassProblem(merged, places).supported() if places.size else True
        )
        if not np.all(usable):
            raise ValueError(
                f"No loss is {places[~np.asarray(usable)][0]:.15g}, so it cannot be a point mass. "
                "Give the amounts exactly as they are in the data."
            )
    refuse_zeros(data, places)
    if places.size and (cap := likely_cap(merged)) and cap[0] in places:
        warn(describe_cap(*cap), TiesWarning)
    return places


def describe_cap(amount: float, share: float) -> str:
    """The hint that a point mass may be a policy limit."""
    return (
        f"{share:.0%} of the losses are exactly {amount:,.10g}, and hardly any are larger. The fit "
        "treats that as a fixed amount. If it is a policy limit, these rows are censored: declare "
        "censored= in Observations to model the losses behind them."
    )


def solve_rows(
    data: Observations,
    places: Sequence[float] | Floats,
    solve: Callable[[MergedRows], Solution],
    *,
    separate: bool,
) -> Solution:
    """`with_point_masses` for all the rows of the data.

    With `separate` scales a component could shrink onto a heap of losses that equal their own
    bounds. So the search does not see those rows, though the log-likelihood counts them.
    """
    heaps = find_bound_heaps(data) if separate else None
    if heaps is None:
        return with_point_masses(merged_rows(data), places, solve)
    solution = with_point_masses(merged_rows(heaps.others(places)), places, solve)
    solution = replace(solution, notes=(*heaps.report(places), *solution.notes))
    return with_model(solution, solution.model, merged_rows(data))


def with_point_masses(
    merged: MergedRows, places: Sequence[float] | Floats, solve: Callable[[MergedRows], Solution]
) -> Solution:
    """`solve` for the losses that are not on these places, joined by point masses on them."""
    solution, masses, settled = fit_beside_masses(
        merged, np.array(places, np.float64), solve, lambda found: found.model.continuous
    )
    if masses is None:
        return solution
    solution = replace(solution, converged=solution.converged and settled)
    return with_model(solution, replace(solution.model, masses=masses), merged)


def with_model(
    solution: Solution, model: LossModel, merged: MergedRows, more_parameters: int = 0
) -> Solution:
    """The solution with parts added to its model. The search did not see them, so its path and
    history are moved to end at the new log-likelihood, and keep their differences."""
    new = replace(solution, model=model, more_parameters=solution.more_parameters + more_parameters)
    exact = new.loglik(merged)
    shift, more = exact - float(solution.history[-1]), new.parameters - solution.parameters
    new = replace(new, known=(model, merged, exact))

    def moved(row: Record) -> Record:
        loglik, parameters = row["loglik"] + shift, row["aic"] / 2 + row["loglik"] + more
        bic = math.log(merged.n) * parameters - 2 * loglik
        return {**row, "loglik": loglik, "aic": 2 * (parameters - loglik), "bic": bic}

    return replace(new, history=solution.history + shift, path=[*map(moved, solution.path)])
