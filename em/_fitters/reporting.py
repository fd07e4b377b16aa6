"""What every fitter does before and after its own work: check the data, and build the `Fit`."""

import math

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, merged_rows
from erlmix_dist._distributions.erlang import distribution_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.provenance import Provenance, Record
from erlmix_dist._support.warnings import ConvergenceWarning, TailWarning, warn
from erlmix_dist.em._engine.tail import XI_MAX, XI_MIN
from erlmix_dist.em._fitters.solution import Solution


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
        raise ValueError(
            f"The data are constant: every row, from row 0 on, agrees with the one amount "
            f"{merged.highest:.10g}, so they cannot identify a fit. That takes two different "
            "values."
        )


def check_small_losses(fit: Fit, merged: MergedRows, remedy: str) -> None:
    """Warn if many more losses lie far below theta than the fit allows for."""
    if np.ndim(fit.dist.theta):
        return
    edge = merged.lower + float(fit.dist.theta) / 10
    seen = merged.counts[: np.searchsorted(merged.values, edge)].sum()
    share = (seen + merged.intervals.counts[merged.intervals.right <= edge].sum()) / merged.n
    fitted = float(fit.dist.cdf(edge))
    if fit.converged and share - fitted > 0.1 + 2 / math.sqrt(merged.n):
        warn(
            f"The fit misses the small losses: it puts {fitted:.0%} below {edge:.4g}, where "
            f"the data have {share:.0%}. One scale cannot serve losses this spread out. {remedy}",
            TailWarning,
        )


def _check_exposure(model: LossModel, merged: MergedRows) -> None:
    """Warn if much of the fit lies where hardly any row's window reaches."""
    windows, few = merged.windows, min(10, merged.n / 10)
    if len(windows) == 1:
        return
    rank = np.argsort(-windows.right)
    low = windows.left[np.searchsorted(np.cumsum(windows.counts), few)]
    high = windows.right[rank[np.searchsorted(np.cumsum(windows.counts[rank]), few)]]
    share = -math.expm1(model.log_between(low, high).item())
    if share > 0.2:
        warn(
            f"{share:.0%} of the fitted distribution lies outside [{low:.6g}, {high:.6g}], "
            f"where fewer than {few:.0f} rows could have shown a loss, so it is little more than "
            "a guess. Price fit.dist.truncate(...) within those bounds.",
            TailWarning,
        )


def make_fit(
    method: str, data: Observations, solution: Solution, settings: Record, criterion: str = "bic"
) -> Fit:
    """The result, with its exact log-likelihood, and a warning if it did not converge."""
    merged, model = merged_rows(data), solution.model
    dist, loglik = distribution_of(model), float(merged.loglik(model)[0])
    if not math.isfinite(loglik):
        raise ValueError(f"em.{method} found no fit that gives every row a positive likelihood.")
    if not solution.converged and not solution.limited:
        remedy = "Continue from it with em.refit(data, fit), or use em.fit_auto."
        warn(
            f"em.{method} did not converge, so the fit may not be the best of its kind. "
            + ("Look at its plots." if method == "fit_auto" else remedy),
            ConvergenceWarning,
        )
    _check_exposure(model, merged)
    # The data thin out where fewer than one of the rows that could show a loss would.
    exposure, reach = merged.complete_size(model), merged.reach
    thin = model.quantile(1 - 1 / exposure, 1 / exposure).item() if dist.upper == np.inf else np.inf
    hidden = merged.intervals[merged.intervals.right == np.inf].counts.sum()
    open_ended = bool(hidden > 0 and math.exp(model.logsf(reach).item()) * exposure > 5)
    horizon, path, profile = min(reach, thin * (1 + 1e-9)), solution.path, solution.profile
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
            settings, tuple(path), tuple(profile), horizon, open_ended, solution.notes
        ),
    )


def report_tail(model: LossModel) -> None:
    """Warn about an infinite mean, or a shape that is not really estimated."""
    if model.tail is None:
        return
    xi, upper = model.tail.xi[0], model.upper[0]
    if xi >= 1 and upper == np.inf:
        warn(
            f"xi is {xi:.3g}, so the mean, TVaR and unlimited premiums are infinite. "
            "VaR and limited layers stay finite.",
            TailWarning,
        )
    elif not XI_MIN + 1e-4 < xi < XI_MAX - 1e-2:
        warn(
            f"xi is on its bound, {xi:.3g}, so the tail is not really estimated. If losses "
            "are capped, declare them censored or give upper; otherwise try a lower threshold.",
            TailWarning,
        )
