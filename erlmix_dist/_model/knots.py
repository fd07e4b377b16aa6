"""Choosing the knots of a survival table: amounts between which P(X > x) is nearly linear.

The stretch between two knots is a panel. `first_knots` gives each feature of a model a panel, and
`refined_knots` splits the panels until they are straight enough. Every model here has one draw.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.survival_table import SurvivalTable, error_scale
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Flags, Floats, Ints

_LARGEST_KNOT = 1e150  # so that an area does not overflow
_FIRST_LOGIT = 14.0  # the first knots are at levels whose logits fall from this in steps of 1
_KNOTS_BEYOND_TABLE = 80  # for the GPD that continues a table
# If the top is more than this many times the last knot, knots in a geometric series fill the gap.
_WIDEST_GAP = 4
_KNOTS_PER_DOUBLING = 2

_ROUNDS = 12  # of splitting, at most
_MOST_PIECES = 64  # that one round splits a panel into
_PIECES_MARGIN = 1.1  # a factor on the pieces needed, so that they seldom need splitting again
_NARROWEST_PANEL = 1e-11  # relative to its amount
# Splitting stops when the unsettled panels outnumber the first knots by this over the root of the
# tolerance. What is left by then is SciPy's rounding, not shape.
_PANEL_ALLOWANCE = 50
_LEAST_SCALE = 1e-300  # to divide by, where the survival function is 0


class _Panels(NamedTuple):
    """Arrays of shape (3, panels), for the left end, the middle and the right end of each."""

    x: Floats
    sf: Floats


def survival_at(model: WithMasses, x: Floats, closed: bool = False) -> Floats:
    """P(X > x), or if `closed` P(X >= x), with shape (points,).

    `model.log_between` gives the same, but with more overhead for each point mass.
    """
    if isinstance(model, SurvivalTable):
        return model.survival(x, closed)
    log_continuous = np.fmax(model.continuous.log_between(x, np.inf)[0], -np.inf)  # not NaN
    continuous = np.exp(log_continuous + model.log_rest[0])
    if model.masses is None:
        return continuous
    from_the_top = np.cumsum(np.exp(model.masses.log_probabilities[0, ::-1]))
    from_each_mass = np.append(from_the_top[::-1], 0.0)
    first_counted = np.searchsorted(model.mass_amounts, x, "left" if closed else "right")
    return continuous + from_each_mass[first_counted]


def first_knots(
    model: WithMasses, low: float, high: float, sf_at_low: float, sf_floor: float
) -> Floats:
    """Ascending amounts from `low` to `high` that give every feature of the model a panel.

    If `high` is inf, they end where the survival function has fallen to `sf_floor`.
    """
    if isinstance(model, SurvivalTable):
        inner = _landmarks_of_table(model, sf_floor)
    else:
        inner = _landmarks_of_density(model, low, high, sf_at_low, sf_floor)
    inner = inner[(inner > low) & (inner < min(high, _LARGEST_KNOT))]
    if high == math.inf:
        return np.unique(np.append(inner, low))

    last = inner.max(initial=low)
    if 0 < _WIDEST_GAP * last < high:
        count = int(_KNOTS_PER_DOUBLING * math.log2(high / last))
        inner = np.append(inner, np.geomspace(last, high, count)[1:-1])
    return np.unique(np.append(inner, [low, high]))


def _landmarks_of_table(table: SurvivalTable, sf_floor: float) -> Floats:
    """Its knots, and quantiles of the GPD that continues it down to `sf_floor`."""
    levels = np.empty(0)
    if table.sf[-1] > sf_floor:
        levels = np.geomspace(table.sf[-1], sf_floor, _KNOTS_BEYOND_TABLE)
    return np.concatenate([table.x, table.inverse(levels)])


def _landmarks_of_density(
    model: WithMasses, low: float, high: float, sf_at_low: float, sf_floor: float
) -> Floats:
    """Quantiles between `low` and `high`, and the amounts at which the model jumps or kinks."""
    density = model.continuous
    above_low, above_high = np.exp(density.log_between(np.array([low, high]), np.inf)[0])
    logits = np.arange(_FIRST_LOGIT, math.log(sf_floor / sf_at_low), -1)
    levels = above_high + (above_low - above_high) * expit(logits)
    levels = np.append(levels, max(sf_floor, above_high))
    quantiles = density.quantile(1 - levels, levels)[0]

    landmarks = np.concatenate([quantiles, model.mass_amounts, density.support()])
    if isinstance(model, LossModel):
        landmarks = np.append(landmarks, model.cut)
    return onto(landmarks, model.mass_amounts)


def refined_knots(
    model: WithMasses, knots: Floats, tolerance: float, sf_at_low: float, sf_floor: float
) -> tuple[Floats, Floats]:
    """Split the panels between `knots` until each is linear to this relative tolerance.

    The middle of each panel is moved so that the panel's area is that of Simpson's rule. So the
    mean is far more accurate than the tolerance, which matters once it is multiplied by a count.
    Panels where the survival function is below `sf_floor` are not split.

    Returns
    -------
    x, sf : arrays of shape (knots,)
        Ascending amounts and the survival function there. The amount of a point mass appears
        twice, for the two sides of its jump.
    """
    most_panels = knots.size + _PANEL_ALLOWANCE / math.sqrt(tolerance)
    left = knots[:-1]
    right = knots[1:]
    finished = []
    for round_number in range(_ROUNDS + 1):
        panels = _evaluated(model, left, right)
        sf_left, sf_middle, sf_right = panels.sf
        bend = sf_middle - (sf_left + sf_right) / 2
        allowed = tolerance * np.maximum(error_scale(sf_middle, sf_at_low), _LEAST_SCALE)
        pieces_needed = np.sqrt(np.abs(bend) / allowed)  # a bend goes as the width squared

        settled = (pieces_needed <= 1) | (sf_left < sf_floor)
        settled |= right - left < _NARROWEST_PANEL * right
        if round_number == _ROUNDS or left.size > most_panels:
            settled[:] = True

        panels.sf[1] = np.clip(sf_middle + bend / 3, sf_right, sf_left)  # Simpson's rule
        finished.append(_Panels(panels.x[:, settled], panels.sf[:, settled]))
        if settled.all():
            break
        pieces = np.minimum(_PIECES_MARGIN * pieces_needed[~settled], _MOST_PIECES)
        left, right = _split(left[~settled], right[~settled], np.ceil(pieces).astype(np.intp))
    return _joined(finished, model.mass_amounts)


def _evaluated(model: WithMasses, left: Floats, right: Floats) -> _Panels:
    """The panels with these ends. A jump at a panel's right end is not part of that panel."""
    x = np.array([left, (left + right) / 2, right])
    sf = survival_at(model, x.ravel()).reshape(x.shape)
    if model.mass_amounts.size:
        ends_on_mass = np.isin(right, model.mass_amounts)
        if ends_on_mass.any():
            sf[2, ends_on_mass] = survival_at(model, right[ends_on_mass], closed=True)
    return _Panels(x, sf)


def _split(left: Floats, right: Floats, pieces: Ints) -> tuple[Floats, Floats]:
    """The left and right ends that result from cutting each panel into so many equal pieces."""
    # Each of these has an entry for each new panel.
    parent = np.repeat(np.arange(pieces.size), pieces)
    position = np.arange(parent.size) - (np.cumsum(pieces) - pieces)[parent]
    count = pieces[parent]
    start = left[parent]
    width = right[parent] - start

    new_left = start + width * (position / count)
    new_right = start + width * ((position + 1) / count)
    # The last piece must end exactly where its parent did, which may be on a point mass.
    return new_left, np.where(position + 1 == count, right[parent], new_right)


def _joined(finished: list[_Panels], mass_amounts: Floats) -> tuple[Floats, Floats]:
    """The panels' knots in order. An end that two share appears once, unless it is a jump."""
    x = np.hstack([panels.x for panels in finished])
    sf = np.hstack([panels.sf for panels in finished])
    order = x[0].argsort()
    x = x[:, order].T.ravel()
    sf = sf[:, order].T.ravel()
    kept: Flags = np.ones(x.size, np.bool_)
    kept[1:] = (x[1:] != x[:-1]) | np.isin(x[1:], mass_amounts)
    return x[kept], sf[kept]
