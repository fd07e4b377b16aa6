"""The check of a fit against its own largest losses.

Between two amounts, add up the cumulative hazard that the rows have run through. If the fit is
right, that is a gamma variable whose shape is the number of losses that ended there. The test
allows for limits and deductibles. It notices a tail that is too light or too heavy, and also a gap
that the fit cannot explain, as below a far cluster.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammainc, gammaincc, kl_div

from erlmix_dist._data.empirical import Empirical
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import Observations, empirical, merged_rows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._support.html import figure
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import TailWarning, warn

# The ranges that are tested start and end at the losses with this many above them.
_RANKS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30, 50, 150, 500])
_MOST_STEPS = 2  # from rank to rank, in a range that has an end
_LARGEST_SHARE = 0.1  # of the losses, for a rank to be used
_CHANCE = 6e-4  # for each range. Over them all, 2.5% of samples then fail their true model.
_FACTOR = 1.25  # the misfit must also move the cost of the losses above the range's start this much
_AMOUNTS_COUNTED = 12
_LARGEST_HAZARD = 50.0  # beyond a fit's finite end the hazard is infinite


class _Misfit(NamedTuple):
    """A range of amounts where the losses are at odds with the fit."""

    chance: float
    start: float
    underpriced: bool


def check_largest_losses(model: LossModel, data: Observations, remedy: str) -> None:
    """Warn, with both figures, if the largest losses differ from the fit in number and in cost."""
    merged = merged_rows(data)
    rows = merged.without(model.mass_amounts)
    if (rows.windows.right < rows.upper).any():  # the hazard does not allow for such truncation
        return
    for misfit in sorted(_misfits(model, rows)):
        observed = empirical(data)
        top = merged.highest if misfit.underpriced else 2 * merged.highest
        if observed.unknown > 0:
            top = min(top, observed.horizon)
        start = misfit.start
        paid = _layer_price(observed, start, top)
        priced = _layer_price(model, start, top)
        below_layer = start * float(observed.sf(start))
        ratio = (below_layer + paid) / (below_layer + priced)
        if ratio > _FACTOR or ratio < 1 / _FACTOR:
            amount, seen, expected = _oddest_count(model, observed, merged, start)
            effect = "underprices" if ratio > 1 else "overprices"
            warn(
                f"The fit is at odds with the largest losses, and {effect} them. The layer from "
                f"{figure(start)} to {figure(top)} cost {figure(paid)} a loss in the data, and "
                f"{figure(priced)} in the fit. Above {figure(amount)} the data have "
                f"{figure(seen, 3)}, where the fit expects {figure(expected, 3)}. Chance would "
                f"hardly explain that. {remedy}",
                TailWarning,
            )
            return


def _oddest_count(
    model: LossModel, observed: Empirical, merged: MergedRows, start: float
) -> tuple[float, float, float]:
    """The amount above which the numbers of losses differ most: it, the data's and the fit's."""
    amounts = np.geomspace(start, merged.highest, _AMOUNTS_COUNTED)
    seen = merged.n * observed.sf(amounts)
    expected = merged.n * np.exp(model.logsf(amounts)[0])
    oddest = np.nanargmax(kl_div(seen, expected))
    return amounts[oddest], seen[oddest], expected[oddest]


def _layer_price(model: Priceable, start: float, top: float) -> float:
    return math.exp(model.log_layer(np.array([start]), np.array([top]), 1).item())


def _ranked_amounts(rows: MergedRows) -> Floats:
    """The losses at the ranks, ascending. A band stands at its left end, and none is cut."""
    bands = rows.intervals[rows.intervals.right < rows.upper]
    largest = slice(-_RANKS[-1] - 1, None)
    starts = np.append(rows.values[largest], bands.left)
    counts = np.append(rows.counts[largest], bands.counts)
    descending = np.argsort(-starts, kind="stable")
    ranks = _RANKS[_LARGEST_SHARE * rows.n > _RANKS]
    positions = np.searchsorted(np.cumsum(counts[descending]), ranks, "right")
    amounts = np.unique(starts[descending[positions[positions < starts.size]]])
    cuts_a_band = ((bands.left < amounts[:, None]) & (bands.right > amounts[:, None])).any(axis=1)
    return amounts[~cuts_a_band & (amounts > 0)]


def _ended_and_run(model: LossModel, rows: MergedRows, amounts: Floats) -> tuple[Floats, Floats]:
    """Above each amount: how many losses ended, and the hazard that all the rows ran through."""

    def hazard(at: Floats) -> Floats:
        return np.minimum(-model.continuous.log_between(at, np.inf)[0], _LARGEST_HAZARD)

    first = np.searchsorted(rows.values, amounts[0], "right")
    values = rows.values[first:]
    counts = rows.counts[first:]
    spans = rows.intervals[rows.intervals.left >= amounts[0]]
    late = rows.windows[rows.windows.left > amounts[0]]

    # Within a band the hazard run is a truncated exponential. A censored loss stops at its bound.
    is_band = spans.right < rows.upper
    at_left = hazard(spans.left)
    width = np.maximum(hazard(spans.right) - at_left, 1e-9)
    span_exits = at_left + is_band * (1 - width / np.expm1(width))

    # A row that enters late has not run the hazard up to its deductible.
    exits = np.concatenate([hazard(values), span_exits, hazard(late.left)])
    signed_counts = np.concatenate([counts, spans.counts, -late.counts])
    run = np.maximum(exits - hazard(amounts)[:, None], 0.0) @ signed_counts
    ended = (values > amounts[:, None]) @ counts
    ended += (spans.left >= amounts[:, None]) @ (spans.counts * is_band)
    return ended, run


def _misfits(model: LossModel, rows: MergedRows) -> list[_Misfit]:
    """The ranges whose hazard chance would not explain."""
    amounts = _ranked_amounts(rows)
    if amounts.size == 0:
        return []
    ended_above, run_above = _ended_and_run(model, rows, amounts)
    starts, ends = np.triu_indices(amounts.size + 1, k=1)  # the last end is infinity
    wanted = (ends - starts <= _MOST_STEPS) | (ends == amounts.size)
    starts = starts[wanted]
    ends = ends[wanted]
    ended_beyond = np.append(ended_above, 0.0)[ends]
    run_beyond = np.maximum(np.append(run_above, 0.0)[ends], 0.0)
    ended = ended_above[starts] - ended_beyond
    run = np.maximum(run_above[starts] - run_beyond, 0.0)
    underpriced = run > ended
    chance = np.where(underpriced, gammaincc(ended, run), gammainc(ended, run))
    # A gap is stranger still if the losses beyond it crowd together, as a cluster's do.
    below_others = underpriced & (ended > 0) & (ended_beyond > 0)
    share_beyond = run_beyond[below_others] / (run + run_beyond)[below_others]
    crowding = betainc(ended_beyond[below_others], ended[below_others], share_beyond)
    chance[below_others] = np.minimum(chance[below_others], crowding)
    # Losses that crowd into one range, as rounding makes them, say nothing about those beyond it.
    telling = (ended > 0) & (underpriced | (ends == amounts.size))
    return [
        _Misfit(float(chance[i]), float(amounts[starts[i]]), bool(underpriced[i]))
        for i in np.flatnonzero(telling & (chance < _CHANCE))
    ]
