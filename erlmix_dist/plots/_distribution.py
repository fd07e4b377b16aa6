"""Plots of the fitted distribution against the data's: density, survival, P-P and Q-Q."""

import numpy as np
from matplotlib.axes import Axes

from erlmix_dist._data.empirical import Empirical
from erlmix_dist._data.observations import Losses
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist.plots._histogram import histogram
from erlmix_dist.plots._points import cells_to_draw
from erlmix_dist.plots._style import (
    BAND_COLOUR,
    DATA_COLOUR,
    FIT_COLOUR,
    draw_dots,
    finished,
    new_axes,
)
from erlmix_dist.plots._subject import Plotted, Subject

_HIDDEN_TAIL = 0.01  # the probability that a linear survival plot leaves out of a heavy tail
_BELOW_DATA = 100  # a fitted survival curve stops this factor below the data's least probability
_LOG_MARGIN = 1.1  # a log axis runs this factor past the largest loss


def density(
    fit: Plotted,
    ax: Axes | None = None,
    *,
    bins: int = 50,
    log: bool | None = None,
    data: Losses | None = None,
) -> Axes:
    """The fitted density over a histogram. On a log axis it is the density of the log loss.

    Point masses are left out of both, and marked along the bottom.

    Returns
    -------
    matplotlib.axes.Axes
        With the loss on x, and on y the probability per unit of money, or per unit of log loss.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> density(fit).get_title()
    'Density'
    """
    subject = Subject.of(fit, data)
    model = subject.model
    log = subject.uses_log(log)
    ylabel = "density of log loss" if log else "density"
    ax = new_axes(ax, "Density", "loss", ylabel, log_x=log)
    low, high = subject.span(log=log)
    if subject.data is not None:
        _draw_histogram(ax, subject, checks.whole("bins", bins), log=log)

    amounts = subject.curve_amounts(low, high, log=log)
    fitted = np.exp(model.continuous.logpdf(amounts) + model.log_rest)[0]
    if log:
        fitted = fitted * amounts
    ax.plot(amounts, fitted, color=FIT_COLOUR, label=subject.label)
    if model.mass_amounts.size:
        _mark_point_masses(ax, subject, low, high)
    subject.mark_threshold(ax)
    return finished(ax)


def _draw_histogram(ax: Axes, subject: Subject, bins: int, *, log: bool) -> None:
    edges, probabilities = histogram(subject, bins, log=log)
    widths = np.diff(np.log(edges) if log else edges)
    label = subject.estimate().method
    ax.stairs(probabilities / widths, edges, fill=True, color=DATA_COLOUR, alpha=0.3, label=label)


def _mark_point_masses(ax: Axes, subject: Subject, low: float, high: float) -> None:
    """Triangles along the bottom. One beyond the axis, such as 0 on a log one, goes on its end."""
    probability = -np.expm1(subject.model.log_rest.item())
    label = f"point masses, {probability:.1%} in all"
    amounts = np.clip(subject.model.mass_amounts, low, high)
    bottom = np.zeros(amounts.size)
    ax.plot(amounts, bottom, "^", color=BAND_COLOUR, markersize=5, clip_on=False, label=label)


def survival(
    fit: Plotted, ax: Axes | None = None, *, log: bool = False, data: Losses | None = None
) -> Axes:
    """The fitted survival function against the data's, on log-log axes with `log=True`.

    Returns
    -------
    matplotlib.axes.Axes
        With the loss on x, and the probability of a larger one on y.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> survival(fit, log=True).get_title()
    'Tail'
    """
    subject = Subject.of(fit, data)
    title = "Tail" if log else "Survival"
    ax = new_axes(ax, title, "loss", "P(X > loss)", log_x=log, log_y=log)
    low, high = subject.span(log=log)
    if not log and subject.heavy:
        high = min(high, subject.isf(_HIDDEN_TAIL).item())

    least_shown = 0.0
    if subject.data is not None:
        estimate = subject.estimate()
        corners, above = _survival_corners(estimate, low)
        positive = above > 0
        least_shown = above[positive].min() / _BELOW_DATA
        if log:
            corners = corners[positive]
            above = above[positive]
        ax.plot(corners, above, color=DATA_COLOUR, label=estimate.method)

    amounts = subject.curve_amounts(low, high, log=log)
    fitted = subject.sf(amounts)
    fitted = np.where(fitted > least_shown, fitted, np.nan)
    ax.plot(amounts, fitted, color=FIT_COLOUR, label=subject.label)
    subject.mark_threshold(ax)
    if log:
        high *= _LOG_MARGIN
    ax.set_xlim(low, high)
    return finished(ax)


def _survival_corners(estimate: Empirical, low: float) -> tuple[Floats, Floats]:
    """The amounts from `low` at which the data's survival curve turns, and its height at each."""
    cells = cells_to_draw(estimate)
    cell_ends = np.column_stack([estimate.left[cells], estimate.right[cells]])
    above_ends = np.column_stack([estimate.above[cells], estimate.above[cells + 1]])
    amounts = np.append(low, cell_ends.ravel())
    above = np.append(1.0, above_ends.ravel())
    if estimate.unknown:
        amounts = np.append(amounts, estimate.horizon)
        above = np.append(above, estimate.unknown)
    return np.maximum(amounts, low), above


def pp(fit: Plotted, ax: Axes | None = None, *, data: Losses | None = None) -> Axes:
    """The P-P plot, which shows the fit in the body.

    Returns
    -------
    matplotlib.axes.Axes
        With the fitted probability below each loss on x, and the data's on y.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> pp(fit).get_title()
    'P-P'
    """
    subject = Subject.of(fit, data)
    amounts, observed_above = _plotting_positions(subject.estimate())
    ax = new_axes(ax, "P-P", "fitted probability", "observed probability")
    # At a point mass the model too is taken at the middle of its step.
    fitted_at_or_above = np.exp(subject.model.log_between(amounts, np.inf, closed=True)[0])
    fitted_above = (subject.sf(amounts) + fitted_at_or_above) / 2
    draw_dots(ax, 1 - fitted_above, 1 - observed_above)
    ax.plot([0, 1], [0, 1], color=FIT_COLOUR, linewidth=1)
    return ax


def qq(
    fit: Plotted, ax: Axes | None = None, *, log: bool | None = None, data: Losses | None = None
) -> Axes:
    """The Q-Q plot, which shows the fit in the tail.

    Returns
    -------
    matplotlib.axes.Axes
        With the fitted quantiles on x and the data's on y, both in money.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> qq(fit).get_title()
    'Q-Q'
    """
    subject = Subject.of(fit, data)
    observed, above = _plotting_positions(subject.estimate())
    log = subject.uses_log(log)
    fitted = subject.isf(above)
    if log:
        positive = (observed > 0) & (fitted > 0)
        observed = observed[positive]
        fitted = fitted[positive]
    ax = new_axes(ax, "Q-Q", "fitted quantile", "observed quantile", log_x=log, log_y=log)
    draw_dots(ax, fitted, observed)
    diagonal = [min(observed.min(), fitted.min()), max(observed.max(), fitted.max())]
    ax.plot(diagonal, diagonal, color=FIT_COLOUR, linewidth=1)
    return finished(ax, amounts_on="both")


def _plotting_positions(estimate: Empirical) -> tuple[Floats, Floats]:
    """Amounts, with the data's probability above each. For a point that is the step's middle."""
    cells = cells_to_draw(estimate)
    amounts = estimate.right[cells]
    is_point = estimate.left[cells] == amounts
    half_step = np.where(is_point, estimate.mass[cells] / 2, 0.0)
    above = estimate.above[cells + 1] + half_step
    return amounts[above > 0], above[above > 0]
