"""Plots of a regression."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from scipy import stats

from erlmix_dist._regression import experience
from erlmix_dist._regression.result import (
    Regression,
    RegressionDraws,
    predictor_of,
    rows_of,
)
from erlmix_dist._support.types import Floats
from erlmix_dist.plots._style import DATA, FIT, finished, literal_text, new_axes

_MOST_DOTS = 4000
_MOST_SEGMENTS = 20


def relativities(
    regression: Regression | RegressionDraws, ax: Axes | None = None, *, interval: float = 0.95
) -> Axes:
    """Each term's relativity with its interval, without the intercept.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> age = np.arange(300) % 60
    >>> losses = 1.01**age * np.random.default_rng(0).gamma(4, 250, 300)
    >>> regression = em.fit_regression(losses, {"age": age}, "age")
    >>> ax = relativities(regression)
    """
    if not isinstance(regression, Regression | RegressionDraws):
        raise TypeError(f"This plot needs a regression, not {type(regression).__name__}.")
    table = regression.table(interval).drop(index="Intercept", errors="ignore")
    if table.empty:
        raise ValueError("The formula has no term but the intercept.")
    ax = new_axes(ax, "Relativities", f"relativity, with {interval:.0%} interval", "", "x")
    places = np.arange(len(table))
    ax.axvline(1, color="grey", linestyle=":")
    has_end = np.isfinite(table.se.to_numpy())
    ax.hlines(places[has_end], table.lower[has_end], table.upper[has_end], color=DATA)
    for place in places[~has_end]:
        ax.axhline(place, color=DATA, linestyle="--")
    ax.plot(table.relativity, places, "o", color=FIT, markersize=4)
    ax.set_yticks(places, list(map(literal_text, table.index)))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return finished(ax)


def quantile_residuals(regression: Regression) -> Floats:
    """One for each row off the point masses: normal if the model is right (Dunn and Smyth 1996).

    Each is the loss's place within its own window. A censored or banded loss gets a random place
    in its interval, the same on every run.
    """
    data, shape = regression.residuals, predictor_of(regression).shapes.continuous
    ends = ((data.lower, data.left), (data.left, data.right), (data.right, data.upper))
    logs = np.vstack([shape.log_between(*pair) for pair in ends])
    below, inside, above = np.exp(logs - logs.max(axis=0))
    place = np.random.default_rng(0).random(len(data))
    below, above = below + place * inside, above + (1 - place) * inside
    smaller = np.maximum(np.minimum(below, above) / (below + above), 0.1 / data.n)
    return np.sign(below - above) * stats.norm.isf(smaller)


def residuals(regression: Regression, ax: Axes | None = None, *, by: Any = None) -> Axes:
    """Quantile residuals, which allow for censoring and truncation, with their mean in each group.

    They are drawn against the fitted scale, or `by` a column of the formula, or `by` any values
    with one for each row. If the model is right, they are standard normal everywhere. For the shape
    of Z, pass the regression to `overview`, `qq` or any other plot of a fit.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> age = np.arange(300) % 60
    >>> losses = 1.01**age * np.random.default_rng(0).gamma(4, 250, 300)
    >>> regression = em.fit_regression(losses, {"age": age}, "age")
    >>> residuals(regression, by="age").get_xlabel()
    'age'
    """
    if not isinstance(regression, Regression):
        raise TypeError(f"This plot needs a regression, not {type(regression).__name__}.")
    rows = rows_of(regression, "plots.residuals")
    if isinstance(by, str) and by not in rows.frame:
        raise ValueError(f"by is {by!r}, but the formula uses {list(rows.frame)}. Pass its values.")
    if by is None:
        values, label = pd.Series(np.exp(predictor_of(regression).log_scales(rows))), "fitted scale"
    else:
        values = rows.frame[by] if isinstance(by, str) else pd.Series(np.asarray(by))
        label = by if isinstance(by, str) else getattr(by, "name", None) or "by"
    if len(values) != len(rows.data) or values.isna().any():
        raise ValueError(f"by must have a value for each of the {len(rows.data):,} rows.")
    values, weights, z = (
        values[rows.continuous],
        rows.counts[rows.continuous],
        quantile_residuals(regression),
    )
    ax = new_axes(ax, "Residuals", literal_text(label), "quantile residual", "x" * (by is None))
    if levelled := values.dtype.kind not in "iuf" or (by is not None and values.nunique() <= 15):
        groups, levels = pd.factorize(values, sort=True)
        x = groups + np.random.default_rng(1).uniform(-0.3, 0.3, groups.size)
        ax.set_xticks(range(len(levels)), list(map(literal_text, levels)))
    else:
        x = values.to_numpy(float)
        edges = np.quantile(x, np.linspace(0, 1, 13)[1:-1])
        groups = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    shown = slice(None, None, 1 + x.size // _MOST_DOTS)
    ax.plot(x[shown], z[shown], ".", color=DATA, alpha=0.25, markersize=3)
    # A row with a count has one residual, so it is rows that set the error.
    total = np.bincount(groups, weights)
    centres = np.arange(total.size) if levelled else np.bincount(groups, weights * x) / total
    errors = 2 * np.sqrt(np.bincount(groups, weights**2)) / total
    means, label = np.bincount(groups, weights * z) / total, "mean, with two standard errors"
    ax.errorbar(centres, means, errors, fmt="o", color=FIT, markersize=4, label=label)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color="grey", linestyle=":" if level else "-", linewidth=0.8)
    return finished(ax, "" if levelled else "x")


def segments(regression: Regression, ax: Axes) -> Axes:
    """Actual over expected cost, for each level or band of each column in the formula.

    If there are too many, it shows those that are furthest from 1 for their errors.
    """
    rows = rows_of(regression, "plots.overview")
    cap = experience.usual_cap(rows)
    costs = experience.costs_of(predictor_of(regression), rows, cap)
    tables = []
    for column in rows.frame:
        segment_of_row, names = experience.segments_of(rows.frame[column])
        table = experience.by_segment(costs, rows.counts, segment_of_row, len(names))
        tables.append(table.set_axis([f"{column} {name}" for name in names]))
    table = pd.concat(tables).query("ratio > 0")
    title = "Actual over expected"
    if len(table) > _MOST_SEGMENTS:
        z_scores = np.abs(np.log(table.ratio) / table.error).to_numpy()
        title += f": the worst {_MOST_SEGMENTS} of {len(table):,}"
        table = table.iloc[np.sort(np.argsort(-z_scores)[:_MOST_SEGMENTS])]
    table = experience.with_interval(table)
    label = f"cost up to {cap:,.6g}, with {experience.INTERVAL:.0%} interval"
    ax = new_axes(ax, title, label, "", "")
    positions = np.arange(len(table))
    ax.axvline(1, color="grey", linestyle=":")
    ax.hlines(positions, table.lower, table.upper, color=DATA)
    ax.plot(table.ratio, positions, "o", color=FIT, markersize=4)
    ax.set_yticks(positions, list(map(literal_text, table.index)), fontsize="x-small")
    ax.set_ylim(len(table) - 0.5, -0.5)
    return finished(ax)
