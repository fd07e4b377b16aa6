"""What every fitter does before and after its own work: check the data, and build the `Fit`."""

import math
from typing import NamedTuple

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.erlang import distribution_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.procedures import Procedure
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._results.searches import Path
from erlmix_dist._results.trials import Record
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist.em._fitters.largest_losses import check_largest_losses
from erlmix_dist.em._fitters.misfit import check_exposure
from erlmix_dist.em._fitters.solution import Solution

_MANY_HIDDEN = 5  # losses that censoring hides above the data, at which the tail counts as open
_SLACK = 1 + 1e-9  # so that a VaR at exactly one in n is not beyond the data


class DataReach(NamedTuple):
    """How far up the data go. The fields are those of `Provenance`."""

    horizon: float
    open_ended: bool


def check_identified(merged: MergedRows) -> None:
    """Refuse data that one single amount would explain completely."""
    spans = merged.intervals
    values = merged.values
    if values.size == 0 and (spans.right == merged.upper).all():
        raise ValueError(
            "Every row, from row 0 on, is right-censored, so the data cannot identify a fit. "
            "Check that censored is True only where a value is a lower bound."
        )
    if values.size == 0 and (spans.left == merged.lower).all():
        raise ValueError(
            "Every row, from row 0 on, is left-censored, so the data cannot identify a fit."
        )
    windows = merged.windows
    on_lower = np.array_equal(values, windows.left) and np.array_equal(
        merged.counts, windows.counts
    )
    if len(spans) == 0 and values.size > 1 and on_lower:
        raise ValueError(
            "Every loss, from row 0 on, equals its own lower, so the data cannot identify a fit."
        )
    lowest_end = min(values[:1].min(initial=np.inf), spans.right.min(initial=np.inf))
    if merged.highest <= lowest_end:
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


def data_reach(model: LossModel, merged: MergedRows) -> DataReach:
    """The data end at their largest loss, or sooner where the model expects under one loss."""
    exposure = merged.complete_size(model).item()
    thins_out = np.inf
    if merged.upper == np.inf:
        thins_out = model.quantile(1 - 1 / exposure, 1 / exposure).item()
    censored = merged.intervals[merged.intervals.right == np.inf].counts.sum()
    expected_beyond = math.exp(model.logsf(merged.reach).item()) * exposure
    open_ended = bool(censored > 0 and expected_beyond > _MANY_HIDDEN)
    return DataReach(min(merged.reach, thins_out * _SLACK), open_ended)


def make_fit(
    procedure: Procedure,
    data: Observations,
    solution: Solution,
    settings: Record,
    criterion: str = "bic",
    *,
    fixed_order: bool = False,
) -> Fit:
    """The result, with its exact log-likelihood, and the warnings that every fit can give."""
    merged = merged_rows(data)
    model = solution.model
    dist = distribution_of(model)
    loglik = solution.loglik(merged)
    name = f"em.{procedure.name}"
    if not math.isfinite(loglik):
        raise ValueError(f"{name} found no fit that gives every row a positive likelihood.")
    if not solution.converged and not solution.hit_limit:
        warn(
            f"{name} did not converge, so the fit may not be the best of its kind. "
            + procedure.if_unconverged,
            ConvergenceWarning,
        )
    check_exposure(model, merged)
    check_largest_losses(model, data, procedure.if_tail_misfits)
    reach = data_reach(model, merged)
    chose_order = procedure.searches_orders and not fixed_order
    origin = Provenance(
        procedure=procedure,
        settings=settings,
        horizon=reach.horizon,
        open_ended=reach.open_ended,
        cap=merged.cap,
        path=Path(solution.trials, criterion if chose_order else None),
        profile=solution.profile,
        notes=(*data.notes, *solution.notes),
    )
    return Fit(
        dist=dist,
        data=data,
        loglik=loglik,
        n=data.n,
        n_parameters=solution.parameters,
        lam=float(solution.lam),
        converged=bool(solution.converged and not solution.hit_limit),
        method=procedure.name,
        criterion=criterion,
        history=tuple(solution.history.tolist()),
        _provenance=origin,
    )
