"""Plots of how a fit chose its threshold and its order."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from erlmix_dist import em
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist.plots._style import (
    BAND_COLOUR,
    DATA_COLOUR,
    FIT_COLOUR,
    draw_dots,
    finished,
    new_axes,
)

_WIDE_THRESHOLDS = 5  # thresholds that span more than this factor go on a log axis
# If a candidate is worse than the best by more than the first, the axis is linear only up to the
# second, so that the close candidates can still be told apart.
_FAR_WORSE = 200
_LINEAR_UP_TO = 10
_PENALTY_POINTS = 400
_PENALTY_RANGE = 3  # the weights that are shown reach this many times lam


def threshold_profile(fit: Fit, ax: Axes | None = None, *, column: str = "criterion") -> Axes:
    """A column of a splice's `profile`, such as "criterion", "xi" or "TVaR", by threshold.

    A stable threshold has no criterion, so xi is shown, with its standard error.

    Returns
    -------
    matplotlib.axes.Axes
        With the threshold on x and the column on y. A criterion is shown less its best value.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> threshold_profile(fit).get_title()
    'Threshold profile'
    """
    if not provenance(fit).profile:
        raise ValueError("Only a fit with a threshold has a threshold profile.")
    profile = fit.profile
    if column == "criterion" and not provenance(fit).threshold_has_criterion:
        column = "xi"
    if column not in profile:
        raise ValueError(f"column must be one of {list(profile.columns)}, not {column!r}.")
    values = profile[column]
    ylabel = column
    if column == "criterion":
        values = values - values.min()
        ylabel = f"{fit.criterion.upper()} above the best"

    thresholds = profile.threshold
    is_wide = thresholds.max() > _WIDE_THRESHOLDS * thresholds.min()
    ax = new_axes(ax, "Threshold profile", "threshold", ylabel, log_x=is_wide)
    if column == "xi" and "xi_se" in profile:
        low = values - profile.xi_se
        high = values + profile.xi_se
        ax.fill_between(
            thresholds, low, high, color=BAND_COLOUR, alpha=0.2, linewidth=0, label="standard error"
        )
    ax.plot(thresholds, values, marker=".", color=DATA_COLOUR, linewidth=0.7)
    chosen = profile.chosen
    ax.plot(thresholds[chosen], values[chosen], "o", color=FIT_COLOUR, label="chosen")
    return finished(ax)


def criterion(fit: Fit, ax: Axes | None = None) -> Axes:
    """The criterion of the candidates in `fit.path`, by order.

    Returns
    -------
    matplotlib.axes.Axes
        With the order on x, and on y each candidate's criterion less the best one's.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> criterion(fit).get_title()
    'AIC by order'
    """
    path = fit.path
    if path.empty:
        raise ValueError("This fit has no Erlang body, so no orders were compared.")
    # A penalty is in units of log-likelihood, which a criterion counts twice.
    scores = path[fit.criterion] + 2 * path.get("penalty", 0.0)
    above_best = scores - scores.min()

    name = fit.criterion.upper()
    ax = new_axes(ax, f"{name} by order", "order", f"{name} above the best")
    best_by_order = above_best.groupby(path.order).min()
    ax.plot(best_by_order.index, best_by_order.to_numpy(), color=DATA_COLOUR, linewidth=0.7)
    draw_dots(ax, path.order, above_best)
    ax.plot(path.order[path.chosen], above_best[path.chosen], "o", color=FIT_COLOUR, label="chosen")
    if above_best.max() > _FAR_WORSE:
        ax.set_yscale("symlog", linthresh=_LINEAR_UP_TO)
        ax.set_ylim(-1, 2 * above_best.max())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finished(ax, amounts_on="neither")


def iscad_penalty(lam: float | Fit = 0.2, order: int = 5, ax: Axes | None = None) -> Axes:
    """The iSCAD penalty of one weight, for a threshold and an order or for a fit's own.

    Returns
    -------
    matplotlib.axes.Axes
        With a component's truncated weight on x, and its `em.iscad_penalty` on y.

    Examples
    --------
    >>> iscad_penalty(0.1, order=5).get_title()
    'iSCAD penalty'
    """
    if isinstance(lam, Fit):
        return iscad_penalty(lam.lam, lam.order, ax)
    largest_weight = min(_PENALTY_RANGE * lam, 1.0)
    if largest_weight == 0:
        largest_weight = 1.0
    weights = np.linspace(0, largest_weight, _PENALTY_POINTS)
    ax = new_axes(ax, "iSCAD penalty", "truncated weight", "penalty")
    ax.plot(weights, em.iscad_penalty(weights, lam, order), color=FIT_COLOUR)
    ax.axvline(lam, color="grey", linestyle=":", label=f"lam = {lam:.3g}")
    return finished(ax, amounts_on="neither")
