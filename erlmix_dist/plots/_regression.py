"""Plots of a regression."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from numpy.typing import ArrayLike
from scipy import stats

from erlmix_dist._regression import experience
from erlmix_dist._regression.result import (
    Regression,
    RegressionDraws,
    predictor_of,
    rows_of,
)
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist.plots._style import DATA_COLOUR, FIT_COLOUR, finished, literal_text, new_axes

_MOST_DOTS = 4000  # more residuals are thinned, though all of them count in the means
_MOST_SEGMENTS = 20
_MOST_LEVELS = 15  # a column of numbers with no more distinct values is drawn level by level
_GROUPS = 12  # any other is cut at its quantiles into so many
_JITTER = 0.3  # how far to each side a level's dots are scattered, where levels are 1 apart
_NORMAL_95 = 1.96  # 95% of standard normal residuals are within this of 0
_LEAST_LOSSES_BEYOND = 0.1  # expected beyond a residual, so that none is infinite


def relativities(
    regression: Regression | RegressionDraws, ax: Axes | None = None, *, interval: float = 0.95
) -> Axes:
    """Each term's relativity with its interval, without the intercept.

    Returns
    -------
    matplotlib.axes.Axes
        With a line for each term, and its relativity, a factor on the scale, on a logarithmic x.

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
    xlabel = f"relativity, with {interval:.0%} interval"
    ax = new_axes(ax, "Relativities", xlabel, "", log_x=True)
    positions = np.arange(len(table))
    ax.axvline(1, color="grey", linestyle=":")
    bounded = np.isfinite(table.se.to_numpy())
    ax.hlines(positions[bounded], table.lower[bounded], table.upper[bounded], color=DATA_COLOUR)
    for position in positions[~bounded]:
        ax.axhline(position, color=DATA_COLOUR, linestyle="--")
    ax.plot(table.relativity, positions, "o", color=FIT_COLOUR, markersize=4)
    ax.set_yticks(positions, list(map(literal_text, table.index)))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return finished(ax)


def quantile_residuals(regression: Regression) -> Floats:
    """One for each row off the point masses: normal if the model is right (Dunn and Smyth 1996).

    Each is the normal score of the loss's probability level within its window. A censored or banded
    loss gets a random level within its interval, the same on every run.
    """
    data = regression.residuals
    shape = predictor_of(regression).shapes.continuous
    log_below = shape.log_between(data.lower, data.left)
    log_inside = shape.log_between(data.left, data.right)
    log_above = shape.log_between(data.right, data.upper)
    logs = np.vstack([log_below, log_inside, log_above])
    below, inside, above = np.exp(logs - logs.max(axis=0))

    share_below = np.random.default_rng(0).random(len(data))
    below = below + share_below * inside
    above = above + (1 - share_below) * inside
    # The smaller tail keeps its digits, where 1 less the larger would lose them.
    smaller_tail = np.minimum(below, above) / (below + above)
    smaller_tail = np.maximum(smaller_tail, _LEAST_LOSSES_BEYOND / data.n)
    return np.sign(below - above) * stats.norm.isf(smaller_tail)


def residuals(
    regression: Regression, ax: Axes | None = None, *, by: str | ArrayLike | None = None
) -> Axes:
    """Quantile residuals, which allow for censoring and truncation, with their mean in each group.

    They are drawn against the fitted scale, or `by` a column of the formula, or `by` any values
    with one for each row. If the model is right, they are standard normal everywhere. For the shape
    of Z, pass the regression to `overview`, `qq` or any other plot of a fit.

    Returns
    -------
    matplotlib.axes.Axes
        With the scale or `by` on x, and on y the residuals, in standard deviations of a normal.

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
    values, xlabel = _values_to_plot_by(regression, rows, by)
    values = values[rows.continuous]
    counts = rows.counts[rows.continuous]
    scores = quantile_residuals(regression)
    ax = new_axes(ax, "Residuals", xlabel, "quantile residual", log_x=by is None)

    is_numeric = values.dtype.kind in "iuf"
    if not is_numeric or (by is not None and values.nunique() <= _MOST_LEVELS):
        _draw_by_level(ax, values, scores, counts)
        return finished(ax, amounts_on="neither")
    _draw_by_number(ax, values.to_numpy(float), scores, counts)
    return finished(ax)


def _values_to_plot_by(
    regression: Regression, rows: Rows, by: str | ArrayLike | None
) -> tuple[pd.Series, str]:
    """A checked value for each row, and the label of their axis."""
    if by is None:
        return pd.Series(np.exp(predictor_of(regression).log_scales(rows))), "fitted scale"
    values = rows.values_for(by)
    return values, literal_text(values.name)


def _draw_by_level(ax: Axes, values: pd.Series, scores: Floats, counts: Floats) -> None:
    """Residuals in a column for each level."""
    level_of_row, levels = pd.factorize(values, sort=True)
    jitter = np.random.default_rng(1).uniform(-_JITTER, _JITTER, level_of_row.size)
    ax.set_xticks(range(len(levels)), list(map(literal_text, levels)))
    _draw_residual_dots(ax, level_of_row + jitter, scores)
    _draw_group_means(ax, np.arange(len(levels)), level_of_row, scores, counts)


def _draw_by_number(ax: Axes, values: Floats, scores: Floats, counts: Floats) -> None:
    """Residuals along a numeric axis, with means in groups of about equally many rows."""
    edges = np.quantile(values, np.linspace(0, 1, _GROUPS + 1)[1:-1])
    _, group_of_row = np.unique(np.searchsorted(edges, values), return_inverse=True)
    centres = np.bincount(group_of_row, counts * values) / np.bincount(group_of_row, counts)
    _draw_residual_dots(ax, values, scores)
    _draw_group_means(ax, centres, group_of_row, scores, counts)


def _draw_residual_dots(ax: Axes, x: Floats, scores: Floats) -> None:
    every = 1 + x.size // _MOST_DOTS
    ax.plot(x[::every], scores[::every], ".", color=DATA_COLOUR, alpha=0.25, markersize=3)


def _draw_group_means(
    ax: Axes, centres: Floats | Ints, group_of_row: Ints, scores: Floats, counts: Floats
) -> None:
    """Each group's mean residual with its error, and the lines to judge residuals by."""
    totals = np.bincount(group_of_row, counts)
    means = np.bincount(group_of_row, counts * scores) / totals
    # A row with a count has one residual, so it is rows that set the error.
    two_errors = 2 * np.sqrt(np.bincount(group_of_row, counts**2)) / totals
    label = "mean, with two standard errors"
    ax.errorbar(centres, means, two_errors, fmt="o", color=FIT_COLOUR, markersize=4, label=label)
    for height, linestyle in ((-_NORMAL_95, ":"), (0, "-"), (_NORMAL_95, ":")):
        ax.axhline(height, color="grey", linestyle=linestyle, linewidth=0.8)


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
        worst = np.argsort(-z_scores)[:_MOST_SEGMENTS]
        table = table.iloc[np.sort(worst)]
    table = experience.with_interval(table)
    label = f"cost up to {cap:,.6g}, with {experience.INTERVAL:.0%} interval"
    ax = new_axes(ax, title, label, "")
    positions = np.arange(len(table))
    ax.axvline(1, color="grey", linestyle=":")
    ax.hlines(positions, table.lower, table.upper, color=DATA_COLOUR)
    ax.plot(table.ratio, positions, "o", color=FIT_COLOUR, markersize=4)
    ax.set_yticks(positions, list(map(literal_text, table.index)), fontsize="x-small")
    ax.set_ylim(len(table) - 0.5, -0.5)
    return finished(ax)
