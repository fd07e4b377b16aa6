"""What a fitter has found, before it becomes a `Fit`, and how point masses join it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._data.beside_masses import MassProblem, fit_beside_masses
from erlmix_dist._data.bound_heaps import find_bound_heaps
from erlmix_dist._data.heaps import find_point_masses, likely_cap
from erlmix_dist._data.logliks import refuse_zeros
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.searches import Profile, StableProfile
from erlmix_dist._results.trials import MixtureTrial, Record
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import TiesWarning, warn
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._search.objective import body_parameters

MAX_POINT_MASSES = 500
PointMassChoice = str | ArrayLike | None


class _KnownLoglik(NamedTuple):
    """One that has been worked out, with what it was for."""

    model: LossModel
    rows: MergedRows
    loglik: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted model, and how it was found."""

    model: LossModel
    converged: bool
    history: Floats
    trials: tuple[MixtureTrial, ...] = ()
    lam: float = 0.0
    more_parameters: int = 0  # than the body's
    profile: Profile = field(default_factory=StableProfile)
    hit_limit: bool = False  # whether the search reached a limit, and has warned of it
    theta_floor: float = 0.0
    notes: tuple[str, ...] = ()
    orders: tuple[Candidate, ...] = ()  # the best mixture of each order that the search tried
    known: _KnownLoglik | None = None

    def loglik(self, merged: MergedRows) -> float:
        """The exact one, which takes a while on millions of rows."""
        known = self.known
        if known is not None and known.model is self.model and known.rows is merged:
            return known.loglik
        return float(merged.loglik(self.model)[0])

    @property
    def parameters(self) -> int:
        model = self.model
        body = body_parameters(model.order, model.separate) if model.lower < model.cut else 0
        return body + self.more_parameters + model.mass_amounts.size


def is_separate(scales: str) -> bool:
    """The user's choice, checked."""
    return checks.choice("scales", scales, ("common", "separate")) == "separate"


def new_settings(separate: bool, mass_amounts: Floats) -> Record:
    """The settings for these choices. The defaults have none, as in the first format of a file."""
    settings: dict[str, object] = {}
    if separate:
        settings["separate"] = True
    if mass_amounts.size:
        settings["places"] = tuple(mass_amounts.tolist())
    return settings


def choose_mass_amounts(
    data: Observations, point_masses: PointMassChoice, *, separate: bool = False
) -> Floats:
    """Where the user's choice puts point masses, checked. `separate` is as for `solve_rows`."""
    merged = merged_rows(data)
    if isinstance(point_masses, str):
        checks.choice("point_masses, unless it lists amounts,", point_masses, ("auto",))
        heaps = find_bound_heaps(data) if separate else None
        amounts = find_point_masses(merged) if heaps is None else heaps.point_masses()
    else:
        amounts = _listed_amounts(merged, () if point_masses is None else point_masses)
    refuse_zeros(data, amounts)
    if amounts.size and (cap := likely_cap(merged)) and cap[0] in amounts:
        warn(describe_cap(*cap), TiesWarning)
    return amounts


def _listed_amounts(merged: MergedRows, listed: ArrayLike) -> Floats:
    """Those that the user gave, in order, each of which some loss could be."""
    if hasattr(listed, "keys") and not hasattr(listed, "to_numpy"):
        raise TypeError("point_masses lists amounts. The fitter estimates their probabilities.")
    if isinstance(listed, set | frozenset):
        listed = list(listed)
    amounts = np.unique(onto(checks.floats("point_masses", listed), merged.values))
    if amounts.size > MAX_POINT_MASSES:
        raise ValueError(
            f"There are {amounts.size:,} point masses, but the limit is {MAX_POINT_MASSES}."
        )
    if amounts.size:
        is_usable = np.isfinite(amounts) & MassProblem(merged, amounts).supported()
        if not is_usable.all():
            raise ValueError(
                f"No loss is {amounts[~is_usable][0]:.15g}, so it cannot be a point mass. "
                "Give the amounts exactly as they are in the data."
            )
    return amounts


def describe_cap(amount: float, share: float) -> str:
    """The hint that a point mass may be a policy limit."""
    return (
        f"{share:.0%} of the losses are exactly {amount:,.10g}, and hardly any are larger. The fit "
        "treats that as a fixed amount. If it is a policy limit, these rows are censored: declare "
        "censored= in Observations to model the losses behind them."
    )


def solve_rows(
    data: Observations,
    mass_amounts: Sequence[float] | Floats,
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
        return with_point_masses(merged_rows(data), mass_amounts, solve)
    solution = with_point_masses(merged_rows(heaps.others(mass_amounts)), mass_amounts, solve)
    solution = replace(solution, notes=(*heaps.report(mass_amounts), *solution.notes))
    return with_model(solution, solution.model, merged_rows(data))


def with_point_masses(
    merged: MergedRows,
    mass_amounts: Sequence[float] | Floats,
    solve: Callable[[MergedRows], Solution],
) -> Solution:
    """`solve` for the losses that are not on these amounts, joined by point masses on them."""
    solution, masses, settled = fit_beside_masses(
        merged, np.array(mass_amounts, np.float64), solve, lambda found: found.model.continuous
    )
    if masses is None:
        return solution
    solution = replace(solution, converged=solution.converged and settled)
    return with_model(solution, replace(solution.model, masses=masses), merged)


def with_model(solution: Solution, model: LossModel, merged: MergedRows) -> Solution:
    """The solution with parts added to its model, or with more rows, which the search did not see.

    Its trials and its history are moved to end at the new log-likelihood, and keep their
    differences.
    """
    changed = replace(solution, model=model)
    loglik = changed.loglik(merged)
    shift = loglik - float(solution.history[-1])
    added_parameters = changed.parameters - solution.parameters
    trials = tuple(
        trial.with_score(trial.loglik + shift, trial.parameters + added_parameters, merged.n)
        for trial in solution.trials
    )
    known = _KnownLoglik(model, merged, loglik)
    return replace(changed, history=solution.history + shift, trials=trials, known=known)
