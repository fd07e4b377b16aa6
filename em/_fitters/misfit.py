"""Warnings about a fit that its own data do not bear out."""

import math

import numpy as np

from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.warnings import TailWarning, warn
from erlmix_dist.em._engine.tail import XI_MAX, XI_MIN

_FAR_BELOW = 10  # theta over this is finer than a mixture with one scale can see
_MISSED_SHARE = 0.1  # of the losses, beyond two standard errors
_ON_LOWEST_XI = 1e-4  # how near each bound the tail's optimiser stops
_ON_HIGHEST_XI = 1e-2
_FEW_ROWS = 10  # or a tenth of the rows, if that is fewer
_GUESSED_SHARE = 0.2  # of the fitted distribution


def check_small_losses(fit: Fit, merged: MergedRows, remedy: str) -> None:
    """Warn if many more losses lie far below theta than the fit allows for."""
    if np.ndim(fit.dist.theta):
        return
    edge = merged.lower + float(fit.dist.theta) / _FAR_BELOW
    exact = merged.counts[: np.searchsorted(merged.values, edge)].sum()
    banded = merged.intervals.counts[merged.intervals.right <= edge].sum()
    share = (exact + banded) / merged.n
    fitted = float(fit.dist.cdf(edge))
    if fit.converged and share - fitted > _MISSED_SHARE + 2 / math.sqrt(merged.n):
        warn(
            f"The fit misses the small losses: it puts {fitted:.0%} below {edge:.4g}, where "
            f"the data have {share:.0%}. One scale cannot serve losses this spread out. {remedy}",
            TailWarning,
        )


def report_tail(model: LossModel) -> None:
    """Warn about an infinite mean, or a shape that is not really estimated."""
    if model.tail is None:
        return
    xi = model.tail.xi[0]
    if xi >= 1 and model.upper[0] == np.inf:
        warn(
            f"xi is {xi:.3g}, so the mean, TVaR and unlimited premiums are infinite. "
            "VaR and limited layers stay finite.",
            TailWarning,
        )
    elif not XI_MIN + _ON_LOWEST_XI < xi < XI_MAX - _ON_HIGHEST_XI:
        warn(
            f"xi is on its bound, {xi:.3g}, so the tail is not really estimated. If losses "
            "are capped, declare them censored or give upper; otherwise try a lower threshold.",
            TailWarning,
        )


def check_exposure(model: LossModel, merged: MergedRows) -> None:
    """Warn if the windows leave a gap, or if much of the fit lies where hardly any reaches."""
    windows = merged.windows
    if len(windows) == 1:
        return
    few = min(_FEW_ROWS, merged.n / 10)
    if message := _about_a_gap(model, windows) or _about_thin_ranges(model, windows, few):
        warn(message, TailWarning)


def _about_a_gap(model: LossModel, windows: Spans) -> str | None:
    """The first range between windows that none of them covers."""
    reached = np.maximum.accumulate(windows.right)[:-1]
    gaps = np.flatnonzero(windows.left[1:] >= reached)
    if not gaps.size:
        return None
    low = reached[gaps[0]]
    high = windows.left[gaps[0] + 1]
    inside = math.exp(model.log_between(low, high).item())
    return (
        f"No row's window reaches from {low:,.6g} to {high:,.6g}. The {inside:.0%} that the "
        "fit puts between them, and its shares below and above, are little more than a guess. "
        "Price fit.dist.truncate(...) within one window."
    )


def _about_thin_ranges(model: LossModel, windows: Spans, few: float) -> str | None:
    """The ranges that fewer than `few` rows' windows cover, if much of the fit lies in them."""
    edges, edge_of_end = np.unique(np.append(windows.left, windows.right), return_inverse=True)
    entering = np.bincount(edge_of_end, np.append(windows.counts, -windows.counts))
    is_thin = np.cumsum(entering)[:-1] < few  # between each edge and the next
    changes = np.flatnonzero(np.diff(is_thin, prepend=False, append=False))
    starts = edges[changes[::2]]
    ends = edges[changes[1::2]]
    shares = np.exp(model.log_between(starts, ends)[0])
    if not shares.sum() > _GUESSED_SHARE:
        return None
    largest = shares.argmax()
    where = f"mostly between {starts[largest]:.6g} and {ends[largest]:.6g}"
    covered = np.flatnonzero(~is_thin)
    is_one_range = covered.size and covered.size == covered[-1] - covered[0] + 1
    if is_one_range:
        where = f"outside [{edges[covered[0]]:.6g}, {edges[covered[-1] + 1]:.6g}]"
    return (
        f"{shares.sum():.0%} of the fitted distribution lies {where}, where fewer than "
        f"{few:.0f} rows could have shown a loss, so it is little more than a guess. Price "
        "fit.dist.truncate(...) away from there."
    )
