"""Warnings about a fit that its own data do not bear out."""

import math

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.warnings import TailWarning, warn
from erlmix_dist.em._engine.tail import XI_MAX, XI_MIN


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


def check_exposure(model: LossModel, merged: MergedRows) -> None:
    """Warn if the windows leave a gap, or if much of the fit lies where hardly any reaches."""
    windows, few = merged.windows, min(10, merged.n / 10)
    if len(windows) == 1:
        return
    reached = np.maximum.accumulate(windows.right)[:-1]
    if (gaps := np.flatnonzero(windows.left[1:] >= reached)).size:
        low, high = reached[gaps[0]], windows.left[gaps[0] + 1]
        inside = math.exp(model.log_between(low, high).item())
        warn(
            f"No row's window reaches from {low:,.6g} to {high:,.6g}. The {inside:.0%} that the "
            "fit puts between them, and its shares below and above, are little more than a guess. "
            "Price fit.dist.truncate(...) within one window.",
            TailWarning,
        )
        return
    edges, which = np.unique(np.r_[windows.left, windows.right], return_inverse=True)
    thin = np.cumsum(np.bincount(which, np.r_[windows.counts, -windows.counts]))[:-1] < few
    changes = np.flatnonzero(np.diff(np.r_[False, thin, False]))
    starts, ends = edges[changes[::2]], edges[changes[1::2]]
    shares = np.exp(model.log_between(starts, ends)[0])
    if shares.sum() > 0.2:
        most, covered = shares.argmax(), np.flatnonzero(~thin)
        where = f"mostly between {starts[most]:.6g} and {ends[most]:.6g}"
        if covered.size and covered.size == covered[-1] - covered[0] + 1:
            where = f"outside [{edges[covered[0]]:.6g}, {edges[covered[-1] + 1]:.6g}]"
        warn(
            f"{shares.sum():.0%} of the fitted distribution lies {where}, where fewer than "
            f"{few:.0f} rows could have shown a loss, so it is little more than a guess. Price "
            "fit.dist.truncate(...) away from there.",
            TailWarning,
        )
