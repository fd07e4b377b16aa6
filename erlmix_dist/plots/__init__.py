"""Plots of a fit against its data.

Each function draws on `ax`, or on a new figure, and returns the axes. The data are shown through
their empirical, Kaplan-Meier or Turnbull estimate, so censoring and truncation are allowed for.
Axes turn logarithmic where the tail is heavy, unless `log` says otherwise.

`fit` may also be any SciPy distribution of positive values. `data` gives it, or a fit, losses to be
drawn against, and it is then conditioned on their window. A regression is drawn as its Z, against
its residuals.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from erlmix_dist import em
from erlmix_dist._data.empirical import Empirical
from erlmix_dist._data.observations import Losses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._regression.result import Regression, predictor_of
from erlmix_dist._results.draws import Draws, interval_of
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._results.pricing import Pricer
from erlmix_dist._support import checks
from erlmix_dist._support.types import SciPyDistribution
from erlmix_dist.plots import _regression
from erlmix_dist.plots._points import Subject, bins_of, points_of
from erlmix_dist.plots._regression import relativities, residuals
from erlmix_dist.plots._style import BAND, DATA, DOTS, FIT, finished, new_axes, short_amount

__all__ = [
    "criterion",
    "density",
    "iscad_penalty",
    "mean_excess",
    "overview",
    "pp",
    "qq",
    "relativities",
    "residuals",
    "risk_curve",
    "survival",
    "threshold_profile",
]

Plotted = Fit | Regression | SciPyDistribution


def _grid(subject: Subject, low: float, high: float, log: bool) -> np.ndarray:
    """Points for a smooth curve, with both sides of each jump."""
    jumps = np.r_[subject.model.mass_amounts, subject.threshold or 0.0]
    jumps = jumps[(jumps > low) & (jumps < high)]
    grid = (np.geomspace if log else np.linspace)(low, high, 600)
    return np.sort(np.r_[grid, jumps * (1 - 1e-12), jumps * (1 + 1e-12)])


def _mark_threshold(subject: Subject, ax: Axes) -> None:
    if subject.threshold is not None:
        ax.axvline(subject.threshold, color="grey", linestyle=":", label="threshold")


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

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> density(fit).get_title()
    'Density'
    """
    subject = Subject.of(fit, data)
    model, log = subject.model, subject.heavy if log is None else log
    ax = new_axes(ax, "Density", "loss", "density of log loss" if log else "density", "x" * log)
    low, high = subject.span(log)
    if subject.data is not None:
        edges, mass = bins_of(subject, checks.whole("bins", bins), log)
        heights = mass / np.diff(np.log(edges) if log else edges)
        ax.stairs(heights, edges, fill=True, color=DATA, alpha=0.3, label=subject.estimate().method)
    x = _grid(subject, low, high, log)
    curve = np.exp(model.continuous.logpdf(x) + model.log_rest)[0] * (x if log else 1)
    ax.plot(x, curve, color=FIT, label=subject.label)
    if model.mass_amounts.size:
        label = f"point masses, {-np.expm1(model.log_rest.item()):.1%} in all"
        at = np.clip(model.mass_amounts, low, high)
        ax.plot(at, 0 * at, "^", color=BAND, markersize=5, clip_on=False, label=label)
    _mark_threshold(subject, ax)
    return finished(ax)


def survival(
    fit: Plotted, ax: Axes | None = None, *, log: bool = False, data: Losses | None = None
) -> Axes:
    """The fitted survival function against the data's, on log-log axes with `log=True`.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> survival(fit, log=True).get_title()
    'Tail'
    """
    subject = Subject.of(fit, data)
    ax = new_axes(ax, "Tail" if log else "Survival", "loss", "P(X > loss)", "xy" * log)
    (low, high), least = subject.span(log), 0.0
    if not log and subject.heavy:
        high = min(high, subject.isf(0.01).item())
    if subject.data is not None:
        estimate = subject.estimate()
        cells = points_of(estimate)
        x = np.r_[low, np.column_stack([estimate.left[cells], estimate.right[cells]]).ravel()]
        y = np.r_[1.0, np.column_stack([estimate.above[cells], estimate.above[cells + 1]]).ravel()]
        if estimate.unknown:
            x, y = np.r_[x, estimate.horizon], np.r_[y, estimate.unknown]
        x, least = np.maximum(x, low), y[y > 0].min() / 100
        shown = y > 0 if log else slice(None)
        ax.plot(x[shown], y[shown], color=DATA, label=estimate.method)
    grid = _grid(subject, low, high, log)
    fitted = subject.sf(grid)
    ax.plot(grid, np.where(fitted > least, fitted, np.nan), color=FIT, label=subject.label)
    _mark_threshold(subject, ax)
    ax.set_xlim(low, high * (1.1 if log else 1))
    return finished(ax)


def _positions(estimate: Empirical) -> tuple[np.ndarray, np.ndarray]:
    """Amounts, with the data's probability above each. For a point that is the step's middle."""
    cells = points_of(estimate)
    x, point = estimate.right[cells], (estimate.left == estimate.right)[cells]
    above = estimate.above[cells + 1] + point * estimate.mass[cells] / 2
    return x[above > 0], above[above > 0]


def pp(fit: Plotted, ax: Axes | None = None, *, data: Losses | None = None) -> Axes:
    """The P-P plot, which shows the fit in the body.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> pp(fit).get_title()
    'P-P'
    """
    subject = Subject.of(fit, data)
    x, above = _positions(subject.estimate())
    ax = new_axes(ax, "P-P", "fitted probability", "observed probability")
    reaching = np.exp(subject.model.log_between(x, np.inf, closed=True)[0])
    ax.plot(1 - (subject.sf(x) + reaching) / 2, 1 - above, **DOTS)
    ax.plot([0, 1], [0, 1], color=FIT, linewidth=1)
    return ax


def qq(
    fit: Plotted, ax: Axes | None = None, *, log: bool | None = None, data: Losses | None = None
) -> Axes:
    """The Q-Q plot, which shows the fit in the tail.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> qq(fit).get_title()
    'Q-Q'
    """
    subject = Subject.of(fit, data)
    (x, above), log = _positions(subject.estimate()), subject.heavy if log is None else log
    fitted = subject.isf(above)
    if log:
        x, fitted = (values[(x > 0) & (fitted > 0)] for values in (x, fitted))
    ax = new_axes(ax, "Q-Q", "fitted quantile", "observed quantile", "xy" * log)
    ax.plot(fitted, x, **DOTS)
    ends = [min(x.min(), fitted.min()), max(x.max(), fitted.max())]
    ax.plot(ends, ends, color=FIT, linewidth=1)
    return finished(ax, "xy")


def mean_excess(
    fit: Plotted, ax: Axes | None = None, *, log: bool | None = None, data: Losses | None = None
) -> Axes:
    """The mean excess over each retention.

    Where censoring hides the tail, or the fitted mean is infinite, both curves are for losses
    capped where the data end.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> mean_excess(fit).get_title()
    'Mean excess'
    """
    subject = Subject.of(fit, data)
    model, log = subject.model, subject.heavy if log is None else log
    (low, high), estimate = subject.span(log), None if subject.data is None else subject.estimate()
    cap = high if (estimate is not None and estimate.unknown) or model.infinite_share(1) else np.inf
    label = "mean excess" if cap == np.inf else f"mean excess, capped at {short_amount(cap)}"
    ax, last = new_axes(ax, "Mean excess", "retention", label, "xy" * log), (low + high) / 2
    if estimate is not None:
        left, right, above, cells = (
            estimate.left,
            estimate.right,
            estimate.above,
            points_of(estimate),
        )
        cells = cells[
            (above[cells + 1] > 2.5 / subject.n) & (low <= right[cells]) & (right[cells] < cap)
        ]
        # The area under the survival curve, cell by cell and from the top down.
        following = np.r_[left[1:], cap if estimate.unknown else right[-1]]
        gaps, inside = (
            (following - right) * above[1:],
            (right - left) * (above[:-1] + above[1:]) / 2,
        )
        area = np.cumsum((gaps + np.r_[inside[1:], 0.0])[::-1])[::-1]
        ax.plot(right[cells], area[cells] / above[cells + 1], label=estimate.method, **DOTS)
        last = right[cells].max(initial=last)
    x = _grid(subject, low, last, log)[
        :: 1 if isinstance(model, LossModel) else 8
    ]  # quadrature is slow
    with np.errstate(invalid="ignore"):
        ax.plot(
            x,
            np.exp(model.log_layer(x, cap, 1) - model.logsf(x))[0],
            color=FIT,
            label=subject.label,
        )
    _mark_threshold(subject, ax)
    return finished(ax, "xy")


def threshold_profile(fit: Fit, ax: Axes | None = None, *, column: str = "criterion") -> Axes:
    """A column of a splice's `profile`, such as "criterion", "xi" or "TVaR", by threshold.

    A stable threshold has no criterion, so xi is shown, with its standard error.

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
    values, label = profile[column], column
    if column == "criterion":
        values, label = values - values.min(), f"{fit.criterion.upper()} above the best"
    wide = profile.threshold.max() > 5 * profile.threshold.min()
    ax = new_axes(ax, "Threshold profile", "threshold", label, "x" * int(wide))
    if column == "xi" and "xi_se" in profile:
        ends = (values - profile.xi_se, values + profile.xi_se)
        ax.fill_between(
            profile.threshold, *ends, color=BAND, alpha=0.2, linewidth=0, label="standard error"
        )
    ax.plot(profile.threshold, values, marker=".", color=DATA, linewidth=0.7)
    ax.plot(
        profile.threshold[profile.chosen], values[profile.chosen], "o", color=FIT, label="chosen"
    )
    return finished(ax)


def criterion(fit: Fit, ax: Axes | None = None) -> Axes:
    """The criterion of the candidates in `fit.path`, by order.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> criterion(fit).get_title()
    'AIC by order'
    """
    path, name = fit.path, fit.criterion
    if path.empty:
        raise ValueError("This fit has no Erlang body, so no orders were compared.")
    scores = path[name] + 2 * path.get("penalty", 0.0)
    excess = scores - scores.min()
    ax = new_axes(ax, f"{name.upper()} by order", "order", f"{name.upper()} above the best")
    best = excess.groupby(path.order).min()
    ax.plot(best.index, best.to_numpy(), color=DATA, linewidth=0.7)
    ax.plot(path.order, excess, **DOTS)
    ax.plot(path.order[path.chosen], excess[path.chosen], "o", color=FIT, label="chosen")
    if excess.max() > 200:
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(-1, 2 * excess.max())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finished(ax, "")


def iscad_penalty(lam: float | Fit = 0.2, order: int = 5, ax: Axes | None = None) -> Axes:
    """The iSCAD penalty of one weight, for a threshold and an order or for a fit's own.

    Examples
    --------
    >>> iscad_penalty(0.1, order=5).get_title()
    'iSCAD penalty'
    """
    if isinstance(lam, Fit):
        return iscad_penalty(lam.lam, lam.order, ax)
    weights = np.linspace(0, min(3 * lam, 1.0) or 1.0, 400)
    ax = new_axes(ax, "iSCAD penalty", "truncated weight", "penalty")
    ax.plot(weights, em.iscad_penalty(weights, lam, order), color=FIT)
    ax.axvline(lam, color="grey", linestyle=":", label=f"lam = {lam:.3g}")
    return finished(ax, "")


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

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> risk_curve(fit, measure="TVaR").get_title()
    'TVaR by level'
    """
    tail = checks.choice("measure", measure, ("var", "tvar")) == "tvar"
    if not (draws is None or isinstance(draws, Draws)):
        raise TypeError(f"draws must be a Posterior or a Bootstrap, not {type(draws).__name__}.")
    subject = Subject.of(fit, data)
    name, q = "TVaR" if tail else "VaR", np.geomspace(0.5, 1 / max(subject.n, 100), 40)

    def curve(model: Any) -> np.ndarray:
        pricer = Pricer(model)
        return (pricer.tail_value_at_risk if tail else pricer.value_at_risk)(1 - q)

    ax = new_axes(ax, f"{name} by level", "confidence level", name, "xy" if subject.heavy else "x")
    if draws is not None:
        low, middle, high = interval_of(curve(draws), interval)
        kind = type(draws).__name__.lower()
        label = f"{interval:.0%} {kind} interval" + (
            " (top is infinite)" * bool(np.isinf(high).any())
        )
        ax.fill_between(1 / q, low, high, color=BAND, alpha=0.25, linewidth=0, label=label)
        ax.plot(1 / q, middle, color=BAND, linestyle="--", label=f"{kind} median")
    ax.plot(
        1 / q,
        curve(subject.model)[0],
        color=FIT,
        label="EM estimate" if isinstance(fit, Fit) else subject.label,
    )
    if subject.data is not None:
        estimate = subject.estimate()
        ax.plot(1 / q, curve(estimate)[0], label=estimate.method, **DOTS)
    periods = [2, *(10**k for k in range(1, int(np.log10(1 / q[-1]) + 1e-9) + 1))]
    ax.set_xticks(periods, [f"{100 - 100 / period:.10g}%" for period in periods])
    ax.xaxis.set_minor_formatter(NullFormatter())
    return finished(ax, "y")


def overview(
    fit: Plotted,
    draws: Draws | None = None,
    axes: np.ndarray | Sequence[Axes] | None = None,
    *,
    data: Losses | None = None,
) -> np.ndarray:
    """Six plots on one page. It returns their 2 by 3 array of axes.

    They are the density, the tail, Q-Q, mean excess, the choice of threshold or order (or else
    P-P), and VaR. In place of that choice, a regression has actual over expected cost by segment.

    Examples
    --------
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> overview(fit).shape
    (2, 3)
    """
    subject = Subject.of(fit, data)
    subject.estimate()
    if axes is None:
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
        if isinstance(fit, Fit):
            figure.suptitle(
                f"{fit.summary().splitlines()[0]}: {fit.n:,} losses, BIC {fit.bic:,.1f}"
            )
    panels = np.asarray(axes).ravel()
    if panels.size != 6:
        raise ValueError(f"axes must hold 6 axes, not {panels.size}.")
    density(fit, panels[0], data=subject.data)
    survival(fit, panels[1], log=subject.heavy, data=subject.data)
    qq(fit, panels[2], data=subject.data)
    mean_excess(fit, panels[3], data=subject.data)
    if isinstance(fit, Fit) and len(provenance(fit).profile) > 1:
        threshold_profile(fit, panels[4])
    elif isinstance(fit, Fit) and provenance(fit).path:
        criterion(fit, panels[4])
    elif isinstance(fit, Regression) and fit.data and predictor_of(fit).design.columns():
        _regression.segments(fit, panels[4])
    else:
        pp(fit, panels[4], data=subject.data)
    risk_curve(fit, draws, panels[5], data=subject.data)
    return np.asarray(axes)
