"""Plots of what large losses cost: the mean excess, and VaR or TVaR."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from erlmix_dist._data.empirical import Empirical
from erlmix_dist._data.observations import Losses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.draws import Draws, interval_of
from erlmix_dist._results.fit import Fit
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats
from erlmix_dist.plots._points import cells_to_draw
from erlmix_dist.plots._style import (
    BAND_COLOUR,
    FIT_COLOUR,
    draw_dots,
    finished,
    new_axes,
    short_amount,
)
from erlmix_dist.plots._subject import Plotted, Subject

_LEAST_EXCEEDANCES = 2.5  # the data's mean excess is drawn only where three or more losses give it
_QUADRATURE_THINNING = 8  # other models' layers need quadrature, which is slow, so get fewer points

_LEVELS = 40
_LEAST_LAST_PERIOD = 100  # the levels reach 99%, however few the losses
_LOG_SLACK = 1e-9  # so that rounding cannot lose the tick on an exact power of 10


def mean_excess(
    fit: Plotted, ax: Axes | None = None, *, log: bool | None = None, data: Losses | None = None
) -> Axes:
    """The mean excess over each retention.

    Where censoring hides the tail, or the fitted mean is infinite, both curves are for losses
    capped where the data end.

    Returns
    -------
    matplotlib.axes.Axes
        With the retention on x, and on y the mean amount by which a larger loss passes it.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> mean_excess(fit).get_title()
    'Mean excess'
    """
    subject = Subject.of(fit, data)
    log = subject.uses_log(log)
    low, high = subject.span(log=log)
    tail_is_hidden = subject.data is not None and subject.estimate().unknown
    cap = np.inf
    ylabel = "mean excess"
    if tail_is_hidden or subject.model.infinite_share(1):
        cap = high
    if cap != np.inf:
        ylabel += f", capped at {short_amount(cap)}"
    ax = new_axes(ax, "Mean excess", "retention", ylabel, log_x=log, log_y=log)

    last_retention = (low + high) / 2
    if subject.data is not None:
        estimate = subject.estimate()
        retentions, excesses = _observed_mean_excess(estimate, subject.n, low, cap)
        draw_dots(ax, retentions, excesses, label=estimate.method)
        last_retention = retentions.max(initial=last_retention)

    model = subject.model
    retentions = subject.curve_amounts(low, last_retention, log=log)
    if not isinstance(model, LossModel):
        retentions = retentions[::_QUADRATURE_THINNING]
    with np.errstate(invalid="ignore"):
        excesses = np.exp(model.log_layer(retentions, cap, 1) - model.logsf(retentions))[0]
        ax.plot(retentions, excesses, color=FIT_COLOUR, label=subject.label)
    subject.mark_threshold(ax)
    return finished(ax, amounts_on="both")


def _observed_mean_excess(
    estimate: Empirical, n: int, low: float, cap: float
) -> tuple[Floats, Floats]:
    """Retentions in [low, cap) on the ends of cells, and the data's mean excess over each."""
    left = estimate.left
    right = estimate.right
    above_left = estimate.above[:-1]
    above_right = estimate.above[1:]

    # The area under the survival curve, cell by cell and from the top down.
    curve_end = cap if estimate.unknown else right[-1]
    next_left = np.append(left[1:], curve_end)
    area_of_gap = (next_left - right) * above_right
    area_of_cell = (right - left) * (above_left + above_right) / 2
    area_to_next_right = area_of_gap + np.append(area_of_cell[1:], 0.0)
    area_beyond = np.cumsum(area_to_next_right[::-1])[::-1]

    cells = cells_to_draw(estimate)
    enough_above = above_right[cells] > _LEAST_EXCEEDANCES / n
    cells = cells[enough_above & (low <= right[cells]) & (right[cells] < cap)]
    return right[cells], area_beyond[cells] / above_right[cells]


def risk_curve(
    fit: Plotted,
    draws: Draws | None = None,
    ax: Axes | None = None,
    *,
    measure: str = "VaR",
    interval: float = 0.9,
    data: Losses | None = None,
) -> Axes:
    """VaR or TVaR by level: the EM estimate, the data's, and a posterior or bootstrap band.

    The levels run from 50% to where about one loss in the data lies beyond. Infinite values leave
    a gap.

    Returns
    -------
    matplotlib.axes.Axes
        With the measure on y, in money. x is 1 / (1 - level), and its ticks name the levels.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> risk_curve(fit, measure="TVaR").get_title()
    'TVaR by level'
    """
    is_tvar = checks.choice("measure", measure, ("var", "tvar")) == "tvar"
    if not (draws is None or isinstance(draws, Draws)):
        raise TypeError(f"draws must be a Posterior or a Bootstrap, not {type(draws).__name__}.")
    subject = Subject.of(fit, data)
    tail_probabilities = np.geomspace(0.5, 1 / max(subject.n, _LEAST_LAST_PERIOD), _LEVELS)
    levels = 1 - tail_probabilities
    periods = 1 / tail_probabilities  # one loss in so many lies beyond the level

    def measured(model: Priceable | Draws) -> Floats:
        """With shape (draws, levels)."""
        if is_tvar:
            return Pricer(model).tail_value_at_risk(levels)
        return Pricer(model).value_at_risk(levels)

    name = "TVaR" if is_tvar else "VaR"
    ax = new_axes(ax, f"{name} by level", "confidence level", name, log_x=True, log_y=subject.heavy)
    if draws is not None:
        _draw_band(ax, periods, measured(draws), interval, kind=type(draws).__name__.lower())
    label = "EM estimate" if isinstance(fit, Fit) else subject.label
    ax.plot(periods, measured(subject.model)[0], color=FIT_COLOUR, label=label)
    if subject.data is not None:
        estimate = subject.estimate()
        draw_dots(ax, periods, measured(estimate)[0], label=estimate.method)
    _label_levels(ax, last_period=periods[-1])
    return finished(ax, amounts_on="y")


def _draw_band(ax: Axes, periods: Floats, drawn: Floats, interval: float, kind: str) -> None:
    """The interval and the median of a measure's draws, which have shape (draws, periods)."""
    low, median, high = interval_of(drawn, interval)
    label = f"{interval:.0%} {kind} interval"
    if np.isinf(high).any():
        label += " (top is infinite)"
    ax.fill_between(periods, low, high, color=BAND_COLOUR, alpha=0.25, linewidth=0, label=label)
    ax.plot(periods, median, color=BAND_COLOUR, linestyle="--", label=f"{kind} median")


def _label_levels(ax: Axes, last_period: float) -> None:
    """Ticks at 50%, 90%, 99% and so on, along an axis of periods."""
    last_power = int(np.log10(last_period) + _LOG_SLACK)
    periods = [2] + [10**power for power in range(1, last_power + 1)]
    ax.set_xticks(periods, [f"{100 - 100 / period:.10g}%" for period in periods])
    ax.xaxis.set_minor_formatter(NullFormatter())
