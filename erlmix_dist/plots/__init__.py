"""Plots of a fit against its data.

Each function draws on `ax`, or on a new figure, and returns the axes. The data are shown through
their empirical, Kaplan-Meier or Turnbull estimate, so censoring and truncation are allowed for.
Axes turn logarithmic where the tail is heavy, unless `log` says otherwise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from erlmix_dist import em
from erlmix_dist._data.empirical import Empirical
from erlmix_dist._distributions.base import model_of
from erlmix_dist._results.draws import Draws, interval_of
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support import checks
from erlmix_dist.plots._points import bins_of, estimate_of, is_heavy, points_of, span_of

__all__ = [
    "criterion",
    "density",
    "iscad_penalty",
    "mean_excess",
    "overview",
    "pp",
    "qq",
    "risk_curve",
    "survival",
    "threshold_profile",
]

_FIT, _DATA, _BAND = "#c4391d", "#34495e", "#2e86c1"
_DOTS: dict[str, Any] = {"marker": "o", "linestyle": "none", "markersize": 3, "color": _DATA}


def _axes(ax: Axes | None, title: str, xlabel: str, ylabel: str, logs: str = "") -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.set(**{f"{axis}scale": "log" for axis in logs})
    ax.grid(alpha=0.2)
    return ax


def _amount(value: float, _: Any = None) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e12:
            return f"{value / size:.6g}{suffix}"
    return f"{value:.6g}"


def _finish(ax: Axes, amounts: str = "x") -> Axes:
    """Short labels on the axes that show amounts, and a legend if anything has a label."""
    for axis in (getattr(ax, f"{name}axis") for name in amounts):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            if high < 5 * low:
                axis.set_major_locator(MaxNLocator(5))
            axis.set_minor_formatter(NullFormatter())
        axis.set_major_formatter(FuncFormatter(_amount))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _prepare(fit: Fit, log: bool | None) -> tuple[Empirical, bool]:
    estimate = estimate_of(fit)
    return estimate, is_heavy(fit) if log is None else log


def _grid(fit: Fit, low: float, high: float, log: bool) -> np.ndarray:
    """Points for a smooth curve, with both sides of a splice's jump."""
    grid = (np.geomspace if log else np.linspace)(low, high, 600)
    if low < (cut := model_of(fit.dist).cut[0]) < high:
        return np.sort(np.r_[grid, cut * np.array([1, 1 + 1e-12])])
    return grid


def _mark_threshold(fit: Fit, ax: Axes) -> None:
    if tail := model_of(fit.dist).tail:
        ax.axvline(tail.threshold[0], color="grey", linestyle=":", label="threshold")


def density(fit: Fit, ax: Axes | None = None, *, bins: int = 50, log: bool | None = None) -> Axes:
    """The fitted density over a histogram. On a log axis it is the density of the log loss."""
    estimate, log = _prepare(fit, log)
    ax = _axes(ax, "Density", "loss", "density of log loss" if log else "density", "x" * log)
    edges, mass = bins_of(fit, estimate, checks.whole("bins", bins), log)
    heights = mass / np.diff(np.log(edges) if log else edges)
    ax.stairs(heights, edges, fill=True, color=_DATA, alpha=0.3, label=estimate.method)
    x = _grid(fit, edges[0], edges[-1], log)
    ax.plot(x, fit.dist.pdf(x) * (x if log else 1), color=_FIT, label="fit")
    _mark_threshold(fit, ax)
    return _finish(ax)


def survival(fit: Fit, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """The fitted survival function against the data's, on log-log axes with `log=True`."""
    estimate = estimate_of(fit)
    ax = _axes(ax, "Tail" if log else "Survival", "loss", "P(X > loss)", "xy" * log)
    low, high = span_of(fit, estimate, log)
    if not log and is_heavy(fit):
        high = min(high, float(fit.dist.ppf(0.99)))
    cells = points_of(estimate)
    x = np.r_[low, np.column_stack([estimate.left[cells], estimate.right[cells]]).ravel()]
    y = np.r_[1.0, np.column_stack([estimate.above[cells], estimate.above[cells + 1]]).ravel()]
    if estimate.unknown:
        x, y = np.r_[x, estimate.horizon], np.r_[y, estimate.unknown]
    shown = (y > 0) & (x > 0) if log else slice(None)
    ax.plot(x[shown], y[shown], color=_DATA, label=estimate.method)
    grid = _grid(fit, low, high, log)
    fitted = fit.dist.sf(grid)
    ax.plot(grid, np.where(fitted > y[y > 0].min() / 100, fitted, np.nan), color=_FIT, label="fit")
    _mark_threshold(fit, ax)
    ax.set_xlim(low, high * (1.1 if log else 1))
    return _finish(ax)


def _positions(estimate: Empirical) -> tuple[np.ndarray, np.ndarray]:
    """Amounts, with the data's probability above each. For a point that is the step's middle."""
    cells = points_of(estimate)
    x, point = estimate.right[cells], (estimate.left == estimate.right)[cells]
    above = estimate.above[cells + 1] + point * estimate.mass[cells] / 2
    return x[above > 0], above[above > 0]


def pp(fit: Fit, ax: Axes | None = None) -> Axes:
    """The P-P plot, which shows the fit in the body."""
    x, above = _positions(estimate_of(fit))
    ax = _axes(ax, "P-P", "fitted probability", "observed probability")
    ax.plot(fit.dist.cdf(x), 1 - above, **_DOTS)
    ax.plot([0, 1], [0, 1], color=_FIT, linewidth=1)
    return ax


def qq(fit: Fit, ax: Axes | None = None, *, log: bool | None = None) -> Axes:
    """The Q-Q plot, which shows the fit in the tail."""
    estimate, log = _prepare(fit, log)
    x, above = _positions(estimate)
    fitted = fit.dist.isf(above)
    ax = _axes(ax, "Q-Q", "fitted quantile", "observed quantile", "xy" * log)
    ax.plot(fitted, x, **_DOTS)
    ends = [min(x.min(), fitted.min()), max(x.max(), fitted.max())]
    ax.plot(ends, ends, color=_FIT, linewidth=1)
    return _finish(ax, "xy")


def mean_excess(fit: Fit, ax: Axes | None = None, *, log: bool | None = None) -> Axes:
    """The mean excess over each retention.

    Where censoring hides the tail, or the fitted mean is infinite, both curves are for losses
    capped where the data end.
    """
    estimate, log = _prepare(fit, log)
    model, (low, high) = model_of(fit.dist), span_of(fit, estimate, log)
    cap = min(high, estimate.horizon) if estimate.unknown or model.infinite_share(1) else np.inf
    label = "mean excess" if cap == np.inf else f"mean excess, capped at {_amount(cap)}"
    ax = _axes(ax, "Mean excess", "retention", label, "xy" * log)
    cells = points_of(estimate)
    cells = cells[(estimate.above[cells + 1] > 2.5 / fit.n) & (estimate.right[cells] < cap)]
    # The area under the survival curve, cell by cell and from the top down.
    left, right, above = estimate.left, estimate.right, estimate.above
    following = np.r_[left[1:], cap if estimate.unknown else right[-1]]
    gaps, inside = (following - right) * above[1:], (right - left) * (above[:-1] + above[1:]) / 2
    area = np.cumsum((gaps + np.r_[inside[1:], 0.0])[::-1])[::-1]
    ax.plot(right[cells], area[cells] / above[cells + 1], label=estimate.method, **_DOTS)
    x = _grid(fit, low, right[cells].max(initial=(low + high) / 2), log)
    ax.plot(x, np.exp(model.log_layer(x, cap, 1) - model.logsf(x))[0], color=_FIT, label="fit")
    _mark_threshold(fit, ax)
    return _finish(ax, "xy")


def threshold_profile(fit: Fit, ax: Axes | None = None, *, column: str = "criterion") -> Axes:
    """A column of a splice's `profile`, such as "criterion", "xi" or "TVaR", by threshold."""
    if not provenance(fit).profile:
        raise ValueError("Only a fit from em.fit_splice has a threshold profile.")
    profile = fit.profile
    if column not in profile:
        raise ValueError(f"column must be one of {list(profile.columns)}, not {column!r}.")
    values, label = profile[column], column
    if column == "criterion":
        values, label = values - values.min(), f"{fit.criterion.upper()} above the best"
    wide = profile.threshold.max() > 5 * profile.threshold.min()
    ax = _axes(ax, "Threshold profile", "threshold", label, "x" * int(wide))
    ax.plot(profile.threshold, values, marker=".", color=_DATA, linewidth=0.7)
    ax.plot(
        profile.threshold[profile.chosen], values[profile.chosen], "o", color=_FIT, label="chosen"
    )
    return _finish(ax)


def criterion(fit: Fit, ax: Axes | None = None) -> Axes:
    """The criterion of the candidates in `fit.path`, by order."""
    path, name = fit.path, fit.criterion
    excess = path[name] - path[name].min()
    ax = _axes(ax, f"{name.upper()} by order", "order", f"{name.upper()} above the best")
    best = excess.groupby(path.order).min()
    ax.plot(best.index, best.to_numpy(), color=_DATA, linewidth=0.7)
    ax.plot(path.order, excess, **_DOTS)
    ax.plot(path.order[path.chosen], excess[path.chosen], "o", color=_FIT, label="chosen")
    if excess.max() > 200:
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(-1, 2 * excess.max())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _finish(ax, "")


def iscad_penalty(lam: float | Fit = 0.2, order: int = 5, ax: Axes | None = None) -> Axes:
    """The iSCAD penalty of one weight, for a threshold and an order or for a fit's own."""
    if isinstance(lam, Fit):
        return iscad_penalty(lam.lam, lam.order, ax)
    weights = np.linspace(0, min(3 * lam, 1.0) or 1.0, 400)
    ax = _axes(ax, "iSCAD penalty", "truncated weight", "penalty")
    ax.plot(weights, em.iscad_penalty(weights, lam, order), color=_FIT)
    ax.axvline(lam, color="grey", linestyle=":", label=f"lam = {lam:.3g}")
    return _finish(ax, "")


def risk_curve(
    fit: Fit,
    draws: Draws | None = None,
    ax: Axes | None = None,
    *,
    measure: str = "VaR",
    interval: float = 0.9,
) -> Axes:
    """VaR or TVaR by level: the EM estimate, the data's, and a posterior or bootstrap band.

    The levels run from 50% to where about one loss in the data lies beyond. Infinite values leave
    a gap.
    """
    tail = checks.choice("measure", measure, ("var", "tvar")) == "tvar"
    if not (draws is None or isinstance(draws, Draws)):
        raise TypeError(f"draws must be a Posterior or a Bootstrap, not {type(draws).__name__}.")
    name, q = "TVaR" if tail else "VaR", np.geomspace(0.5, 1 / max(fit.n, 100), 40)

    def curve(model: Any) -> np.ndarray:
        pricer = Pricer(model)
        return (pricer.tail_value_at_risk if tail else pricer.value_at_risk)(1 - q)

    ax = _axes(ax, f"{name} by level", "confidence level", name, "xy" if is_heavy(fit) else "x")
    if draws is not None:
        low, middle, high = interval_of(curve(draws), interval)
        kind = type(draws).__name__.lower()
        label = f"{interval:.0%} {kind} interval" + (
            " (top is infinite)" * bool(np.isinf(high).any())
        )
        ax.fill_between(1 / q, low, high, color=_BAND, alpha=0.25, linewidth=0, label=label)
        ax.plot(1 / q, middle, color=_BAND, linestyle="--", label=f"{kind} median")
    ax.plot(1 / q, curve(fit.dist)[0], color=_FIT, label="EM estimate")
    if fit.data is not None:
        estimate = estimate_of(fit)
        ax.plot(1 / q, curve(estimate)[0], label=estimate.method, **_DOTS)
    periods = [2, *(10**k for k in range(1, int(np.log10(1 / q[-1]) + 1e-9) + 1))]
    ax.set_xticks(periods, [f"{100 - 100 / period:.10g}%" for period in periods])
    ax.xaxis.set_minor_formatter(NullFormatter())
    return _finish(ax, "y")


def overview(
    fit: Fit, draws: Draws | None = None, axes: np.ndarray | Sequence[Axes] | None = None
) -> np.ndarray:
    """Six plots on one page. It returns their 2 by 3 array of axes.

    They are the density, the tail, Q-Q, mean excess, the choice of threshold or order, and VaR.
    """
    estimate_of(fit)
    if axes is None:
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
        figure.suptitle(f"{fit.summary().splitlines()[0]}: {fit.n:,} losses, BIC {fit.bic:,.1f}")
    panels = np.asarray(axes).ravel()
    if panels.size != 6:
        raise ValueError(f"axes must hold 6 axes, not {panels.size}.")
    density(fit, panels[0])
    survival(fit, panels[1], log=is_heavy(fit))
    qq(fit, panels[2])
    mean_excess(fit, panels[3])
    (threshold_profile if len(provenance(fit).profile) > 1 else criterion)(fit, panels[4])
    risk_curve(fit, draws, panels[5])
    return np.asarray(axes)
