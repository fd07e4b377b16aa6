"""What every fitter does before and after its own work: check the data, and build the `Fit`."""

import math

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.erlang import distribution_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.provenance import Provenance, Record
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._fitters.largest_losses import check_largest_losses
from erlmix_dist.em._fitters.misfit import check_exposure
from erlmix_dist.em._fitters.solution import Solution

# For a fit that is at odds with its largest losses.
_REMEDIES = {
    "fit_auto": "Look at those losses, and at plots.overview(fit), before you price them.",
    "fit_splice": "Use em.fit_auto, or a higher threshold.",
}


def check_identified(merged: MergedRows) -> None:
    """Refuse data that one single amount would explain completely."""
    spans, values = merged.intervals, merged.values
    if values.size == 0 and (spans.right == merged.upper).all():
        raise ValueError(
            "Every row, from row 0 on, is right-censored, so the data cannot identify a fit. "
            "Check that censored is True only where a value is a lower bound."
        )
    if values.size == 0 and (spans.left == merged.lower).all():
        raise ValueError(
            "Every row, from row 0 on, is left-censored, so the data cannot identify a fit."
        )
    on_bounds = (merged.windows.left, merged.windows.counts)
    if (
        len(spans) == 0
        and values.size > 1
        and all(map(np.array_equal, (values, merged.counts), on_bounds))
    ):
        raise ValueError(
            "Every loss, from row 0 on, equals its own lower, so the data cannot identify a fit."
        )
    if merged.highest <= min(values[:1].min(initial=np.inf), spans.right.min(initial=np.inf)):
        if merged.highest in spans.left:  # an interval does not hold its left end
            raise ValueError(
                f"The rows, from row 0 on, only tell losses up to {merged.highest:.10g} from "
                "losses above it. That one share cannot identify a fit: it takes three bands, or "
                "two different values."
            )
        raise ValueError(
            f"The data are constant: every row, from row 0 on, agrees with the one amount "
            f"{merged.highest:.10g}, so they cannot identify a fit. That takes two different "
            "values."
        )


def data_reach(model: LossModel, merged: MergedRows) -> tuple[float, bool, float]:
    """The `horizon`, `open_ended` and `cap` of a `Provenance`."""
    # The data thin out where fewer than one of the rows that could show a loss would.
    exposure, reach, thin = merged.complete_size(model).item(), merged.reach, np.inf
    if merged.upper == np.inf:
        thin = model.quantile(1 - 1 / exposure, 1 / exposure).item()
    hidden = merged.intervals[merged.intervals.right == np.inf].counts.sum()
    open_ended = bool(hidden > 0 and math.exp(model.logsf(reach).item()) * exposure > 5)
    return min(reach, thin * (1 + 1e-9)), open_ended, merged.cap


def make_fit(
    method: str, data: Observations, solution: Solution, settings: Record, criterion: str = "bic"
) -> Fit:
    """The result, with its exact log-likelihood, and the warnings that every fit can give."""
    merged, model = merged_rows(data), solution.model
    dist, loglik = distribution_of(model), solution.loglik(merged)
    if not math.isfinite(loglik):
        raise ValueError(f"em.{method} found no fit that gives every row a positive likelihood.")
    if not solution.converged and not solution.limited:
        remedy = "Continue from it with em.refit(data, fit), or use em.fit_auto."
        warn(
            f"em.{method} did not converge, so the fit may not be the best of its kind. "
            + ("Look at its plots." if method == "fit_auto" else remedy),
            ConvergenceWarning,
        )
    check_exposure(model, merged)
    check_largest_losses(model, data, _REMEDIES.get(method, "Use em.fit_auto."))
    horizon, open_ended, cap = data_reach(model, merged)
    path, profile, notes = solution.path, solution.profile, (*data.notes, *solution.notes)
    return Fit(
        dist=dist,
        data=data,
        loglik=loglik,
        n=data.n,
        n_parameters=solution.parameters,
        lam=float(solution.lam),
        converged=bool(solution.converged and not solution.limited),
        method=method,
        criterion=criterion,
        history=tuple(solution.history.tolist()),
        _provenance=Provenance(
            settings, tuple(path), tuple(profile), horizon, open_ended, cap, notes
        ),
    )
