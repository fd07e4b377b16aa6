"""What the rows of each segment cost, beside what a regression expects of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from erlmix_dist._data.observations import merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._regression.predictor import Predictor, in_batches
from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._support.warnings import ErlmixWarning, warn

INTERVAL = 0.95
_USUAL_CAP = 0.99  # the quantile at which the fit's own check and the overview cap the losses
_BANDS = 10
_MOST_LEVELS = 15  # a column of numbers with more is put into bands

# A level fails the fit's own check if it is off by this factor, and by this many standard errors.
_BADLY_OFF = 1.2
_BEYOND_CHANCE = 4.0
_LEAST_ROWS = 30


class Costs(NamedTuple):
    """Of one loss in each row, up to a cap."""

    actual: Floats
    expected: Floats


def usual_cap(rows: Rows) -> float:
    """High enough to cover nearly all the losses, and low enough that no one loss decides."""
    data = rows.data
    amounts = np.where(data.right < np.inf, data.right, data.left)
    order = np.argsort(amounts)
    cumulative = np.cumsum(rows.counts[order])
    cap = amounts[order[np.searchsorted(cumulative, _USUAL_CAP * cumulative[-1])]]
    return float(cap if cap > merged_rows(data).lower else amounts.max())


def costs_of(predictor: Predictor, rows: Rows, cap: float) -> Costs:
    """Each is given the row's own window. A censored or banded loss counts at its mean."""
    data = rows.data
    actual = np.minimum(data.left, cap)
    expected = np.empty(len(data))
    is_vague = (data.left < data.right) & (data.left < cap) & (rows.counts > 0)
    for some in in_batches(len(data)):
        model = predictor.models(
            rows.matrix[some], rows.offset[some], data.lower[some], data.upper[some]
        )
        expected[some] = np.exp(model.log_layer(0.0, cap, 1))[:, 0]
        if (vague := np.flatnonzero(is_vague[some])).size:
            left = data.left[some][vague, None]
            right = data.right[some][vague, None]
            actual[some][vague] += _mean_excess(model[vague], left, right, cap)
    return Costs(actual, expected)


def _mean_excess(model: LossModel, left: Floats, right: Floats, cap: float) -> Floats:
    """E[min(X, cap) - left | left < X <= right]."""
    top = np.minimum(right, cap)
    log_inside = model.log_between(left, right)
    layer = np.exp(model.log_layer(left, top, 1) - log_inside)
    odds_beyond = np.exp(model.log_between(right, np.inf) - log_inside)
    paid_by_larger = odds_beyond * np.where(right < np.inf, top - left, 0.0)
    return np.clip(layer - paid_by_larger, 0.0, top - left)[:, 0]


def segments_of(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's segment, and the segments' names: the levels, or else bands of equal size."""
    if values.dtype.kind in "iufM" and values.nunique() > _MOST_LEVELS:
        values = pd.qcut(values, _BANDS, duplicates="drop")
    codes, names = pd.factorize(values, sort=True)
    return codes, pd.Index(list(names), name=values.name)


def by_segment(costs: Costs, counts: Floats, segment_of_row: Ints, segments: int) -> pd.DataFrame:
    """Total costs, their ratio, and the standard error of its logarithm."""

    def totals(values: Floats | float) -> Floats:
        return np.bincount(segment_of_row, counts * values, segments).astype(np.float64)

    actual = totals(costs.actual)
    expected = totals(costs.expected)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = actual / expected
        misses = costs.actual - np.nan_to_num(ratio)[segment_of_row] * costs.expected
        variance = totals(misses**2) / actual**2
        # A segment that happens to lack a large loss would seem steadier than it is.
        usual_variance = np.average((costs.actual / costs.expected - 1) ** 2, weights=counts)
        least_variance = usual_variance * totals(costs.expected**2) / expected**2
    error = np.sqrt(np.fmax(variance, least_variance))
    columns = {"rows": totals(1.0).round().astype(int), "actual": actual, "expected": expected}
    return pd.DataFrame({**columns, "ratio": ratio, "error": error})


def with_interval(table: pd.DataFrame) -> pd.DataFrame:
    """With the ends of the ratio's interval in place of its error."""
    factor = np.exp(stats.norm.ppf((1 + INTERVAL) / 2) * table["error"])
    # Where nothing was paid, the interval is the one around a ratio of 1, moved down to 0.
    upper = (table["ratio"] * factor).where(table["ratio"] > 0, np.log(factor))
    return table.drop(columns="error").assign(lower=table["ratio"] / factor, upper=upper)


def warn_of_misfit(predictor: Predictor, rows: Rows, advice: str) -> None:
    """If some level of a factor in the formula costs far more or less than the fit expects."""
    factors = list(rows.levels())
    if not factors:
        return
    cap = usual_cap(rows)
    costs = costs_of(predictor, rows, cap)
    table = pd.concat(
        by_segment(costs, rows.counts, level_of_row, len(words)).set_axis(words)
        for words, level_of_row in factors
    )
    table = table[(table["rows"] >= _LEAST_ROWS) & (table["ratio"] > 0)]
    distance = np.abs(np.log(table["ratio"].to_numpy()))
    z_scores = np.where(distance > np.log(_BADLY_OFF), distance / table["error"], 0.0)
    if z_scores.max(initial=0.0) > _BEYOND_CHANCE:
        worst = table.iloc[z_scores.argmax()]
        warn(
            f"The fit is at odds with the {worst['rows']:,.0f} losses with {worst.name}. Capped at "
            f"{cap:,.6g}, they cost {worst['actual'] / worst['rows']:,.4g} each, and it expects "
            f"{worst['expected'] / worst['rows']:,.4g}. {advice} See "
            "diagnostics.actual_vs_expected.",
            ErlmixWarning,
        )
