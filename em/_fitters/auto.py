"""`fit_auto`: point masses, a mixture and a tail, with the reasons for each."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from erlmix_dist._data.heaps import as_rounded, likely_cap
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Bound, Losses, Observations, as_observations, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.xi_prior import XiPenalty, XiPrior, checked_xi_penalty, prior_of
from erlmix_dist._results.fit import Fit, keeps_warnings
from erlmix_dist._results.procedures import FIT_AUTO
from erlmix_dist._results.repeating import repeats
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import ConvergenceWarning, TailWarning, warn
from erlmix_dist.em._engine.optimiser import MAX_FITTED_STAGE
from erlmix_dist.em._fitters.auto_mixture import choose_mixture
from erlmix_dist.em._fitters.auto_tail import TailChoice, choose_tail, price_alike
from erlmix_dist.em._fitters.close_calls import close_calls
from erlmix_dist.em._fitters.misfit import report_tail
from erlmix_dist.em._fitters.reporting import check_identified, make_fit
from erlmix_dist.em._fitters.solution import (
    Solution,
    choose_mass_amounts,
    describe_cap,
    new_settings,
    solve_rows,
    with_model,
)
from erlmix_dist.em._search.ties import resolution_floor

_OVERRULED = 3.0  # xi is this many of the prior's scales from its centre when the data insist


@keeps_warnings
def fit_auto(
    data: Losses, *, lower: Bound = None, upper: Bound = None, xi_penalty: XiPenalty = True
) -> Fit:
    """Fit losses for prediction, with nothing to tune. The summary says what was chosen and why.

    Zeros and heaped amounts become point masses. A generalised Pareto tail starts where its shape
    has settled, unless the data clearly show that their tail is light. The body is an Erlang
    mixture, with a scale for each component unless one serves as well.

    Parameters
    ----------
    data, lower, upper
        As for `fit`.
    xi_penalty : bool or (centre, sd)
        A prior on the tail's shape xi, which steadies high quantiles. It is a Student t with 3
        degrees of freedom, so it gives way when the data insist. True is what losses usually show:
        a centre of 0.4 and a scale of 0.25. A pair is your own centre and scale. With False, xi is
        the data's own estimate.

    Returns
    -------
    Fit
        The same data always give the same fit.

    Examples
    --------
    >>> losses = np.random.default_rng(0).pareto(2.5, 3000) * 1000
    >>> losses[:600] = 0
    >>> fit = fit_auto(losses)
    >>> print(fit.dist.atoms, round(fit.dist.xi, 1))
    {0.0: 0.2} 0.4
    """
    xi_penalty = checked_xi_penalty(xi_penalty)
    data = as_observations(data, lower, upper)
    mass_amounts = choose_mass_amounts(data, "auto", separate=True)
    return fit_automatically(data, xi_penalty, mass_amounts=mass_amounts)


@repeats(FIT_AUTO)
def fit_automatically(
    data: Observations,
    xi_penalty: XiPenalty,
    theta_floor: float | None = None,
    mass_amounts: Sequence[float] | Floats = (),
) -> Fit:
    """`fit_auto`, with its arguments checked."""
    prior = prior_of(xi_penalty)
    merged = merged_rows(data)

    def solve(rows: MergedRows) -> Solution:
        check_identified(rows)
        floor = resolution_floor(rows) if theta_floor is None else theta_floor
        choice = search_automatically(rows, prior, floor)
        solution = choice.chosen
        _warn_if_limited(solution)
        notes = (
            *solution.notes,
            *_report_prior(choice, prior),
            *close_calls(choice, rows, continuous_share=rows.n / merged.n),
        )
        return replace(solution, theta_floor=floor, notes=notes)

    solution = solve_rows(data, mass_amounts, solve, separate=True)
    solution = with_model(solution, solution.model, merged)  # the search read ties as rounding
    report_tail(solution.model)
    solution = replace(solution, notes=(*notes_on_masses(merged, solution.model), *solution.notes))
    settings = {
        "xi_penalty": xi_penalty,
        "theta_floor": solution.theta_floor,
        **new_settings(separate=False, mass_amounts=solution.model.mass_amounts),
    }
    return make_fit(FIT_AUTO, data, solution, settings, "aic")


def search_automatically(rows: MergedRows, prior: XiPrior | None, theta_floor: float) -> TailChoice:
    """Model the losses that are on no point mass.

    A mixture is fitted to them all, even if a tail then takes over the largest: a body that was
    fitted only up to the threshold would be unsteady there.
    """
    rounded = as_rounded(rows)[0]
    choice = choose_tail(rounded, choose_mixture(rounded, theta_floor), prior)
    if choice.chosen.model.tail is not None or not choice.mixture.model.separate:
        return choice
    # With no GPD, the widest component prices all that lies beyond the data. AIC adds components
    # too readily for that, so its mixture stays only if it prices as BIC's does.
    frugal = choose_mixture(rounded, theta_floor, criterion="bic")
    if price_alike(frugal.model, choice.mixture.model, rounded):
        return choice
    return replace(choice, mixture=frugal)


def _warn_if_limited(solution: Solution) -> None:
    if solution.hit_limit:
        warn(
            f"The fit reached its limit of stage {MAX_FITTED_STAGE:,}, so it is too wide for "
            "losses that differ so little. Subtract a constant from them.",
            ConvergenceWarning,
        )


def _report_prior(choice: TailChoice, prior: XiPrior | None) -> list[str]:
    """The summary's note on the prior, and a warning if it alone keeps the mean finite."""
    model = choice.chosen.model
    if prior is None or model.tail is None:
        return []
    xi = model.tail.xi[0]
    from_data = next(iter(choice.threshold_weights)).xi
    if from_data >= 1 > xi and model.upper[0] == math.inf:
        warn(
            f"The data alone give xi {from_data:.2f}, and so an infinite mean. Only the penalty on "
            f"xi, which pulls it to {xi:.2f}, keeps the mean and TVaR finite. Price limited "
            "layers, and compare with xi_penalty=False.",
            TailWarning,
        )
    note = f"The data alone give xi {from_data:.2f}. It is pulled towards {prior.describe()}."
    if abs(xi - prior.centre) > _OVERRULED * prior.scale:
        note += " The data are far from that, and have overruled it."
    return [f"{note} xi_penalty=False turns that off."]


def notes_on_masses(merged: MergedRows, model: LossModel) -> list[str]:
    """Why there are point masses, for a summary."""
    mass_amounts = model.mass_amounts
    notes = []
    if 0 in mass_amounts:
        notes.append("Zeros are a point mass, because a density gives them no probability.")
    heaps = np.count_nonzero(mass_amounts)
    reason = "far more losses than the amounts around it."
    if heaps == 1:
        notes.append(f"One amount is a point mass, because it holds {reason}")
    elif heaps:
        notes.append(f"{heaps} amounts are point masses, because each holds {reason}")
    if (cap := likely_cap(merged)) and cap[0] in mass_amounts:
        notes.append(describe_cap(*cap))
    return notes
