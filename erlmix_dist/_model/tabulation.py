"""The survival table of what some bands of a loss pay."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from erlmix_dist._model.foreign import Foreign
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats

_ROUNDS = 12
_TRUSTED = 1e-10
_LARGEST = 1e150  # so that an area does not overflow


class Band(NamedTuple):
    """It pays min((X - start)+, width)."""

    start: float
    width: float


WHOLE = (Band(0.0, math.inf),)


def _survival(model: WithMasses, x: Floats, closed: bool = False) -> Floats:
    """As `model.log_between` gives it, but with less overhead for each point mass."""
    if isinstance(model, SurvivalTable):
        return model.survival(x, closed)
    out = np.exp(np.fmax(model.continuous.log_between(x, np.inf)[0], -np.inf) + model.log_rest[0])
    if model.masses is None:
        return out
    above = np.append(np.cumsum(np.exp(model.masses.log_probabilities[0, ::-1]))[::-1], 0.0)
    return out + above[np.searchsorted(model.mass_amounts, x, "left" if closed else "right")]


def _first_knots(model: WithMasses, low: float, high: float, above: float, floor: float) -> Floats:
    """Amounts that put every feature of the model in a panel of its own. If `high` is inf, they
    end where the survival function has fallen from `above` to `floor`."""
    if isinstance(model, SurvivalTable):
        levels = np.geomspace(model.sf[-1], floor, 80) if model.sf[-1] > floor else np.empty(0)
        marks = np.r_[model.x, model.inverse(levels)]
    else:
        rest = np.exp(model.continuous.log_between(np.array([low, high]), np.inf)[0])
        levels = rest[1] + (rest[0] - rest[1]) * expit(np.arange(14.0, math.log(floor / above), -1))
        levels = np.append(levels, max(floor, rest[1]))
        marks = np.r_[model.continuous.quantile(1 - levels, levels)[0], model.mass_amounts]
        cut = model.cut if isinstance(model, LossModel) else ()
        marks = np.r_[onto(np.r_[marks, model.continuous.support(), cut], model.mass_amounts)]
    marks = marks[(marks > low) & (marks < min(high, _LARGEST))]
    last = marks.max(initial=low)
    if 0 < 4 * last < high < math.inf:
        marks = np.r_[marks, np.geomspace(last, high, int(2 * math.log2(high / last)))[1:-1]]
    return np.unique(np.r_[low, marks, high if high < math.inf else last])


def _refined(
    model: WithMasses, knots: Floats, tolerance: float, start: float, floor: float
) -> tuple[Floats, Floats]:
    """Knots that are close enough, with the survival function at each, on both sides of a jump.

    The middle of each panel is moved so that the panel's area is that of Simpson's rule. So the
    mean is far more accurate than the tolerance, which matters once it is multiplied by a count.
    """
    left, right, done, most = knots[:-1], knots[1:], [], knots.size + 50 / math.sqrt(tolerance)
    for turn in range(_ROUNDS + 1):
        middle = (left + right) / 2
        first, half, last = _survival(model, np.concatenate([left, middle, right])).reshape(3, -1)
        if model.mass_amounts.size and (jumps := np.isin(right, model.mass_amounts)).any():
            last[jumps] = _survival(model, right[jumps], closed=True)
        bend = half - (first + last) / 2
        scale = np.minimum(half, np.maximum(start - half, half / 50))
        parts = np.sqrt(np.abs(bend) / (tolerance * np.maximum(scale, 1e-300)))
        settled = (
            (parts <= 1) | (first < floor) | (right - left < 1e-11 * right) | (turn == _ROUNDS)
        )
        settled |= left.size > most  # what is left by then is SciPy's rounding, not shape
        half = np.clip(half + bend / 3, last, first)
        done.append(np.array([left, middle, right, first, half, last])[:, settled])
        if settled.all():
            break
        pieces = np.ceil(np.minimum(1.1 * parts[~settled], 64)).astype(np.intp)
        own = np.repeat(np.flatnonzero(~settled), pieces)
        place = np.arange(own.size) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        count = np.repeat(pieces, pieces)
        low, width = left[own], right[own] - left[own]
        right = np.where(place + 1 == count, right[own], low + width * ((place + 1) / count))
        left = low + width * (place / count)
    panels = np.hstack(done)
    panels = panels[:, panels[0].argsort()]
    x, sf = panels[:3].T.ravel(), panels[3:].T.ravel()
    repeated = np.r_[False, (x[1:] == x[:-1]) & ~np.isin(x[1:], model.mass_amounts)]
    return x[~repeated], sf[~repeated]


def _tail_shape(model: WithMasses, level: float) -> float:
    """xi where the survival function is at this level."""
    if isinstance(model, SurvivalTable):
        return model.xi
    if isinstance(model, LossModel):
        heavy = model.tail is not None and model.tail.tail_prob[0] > 0
        return max(float(model.tail.xi[0]), 0.0) if heavy and model.tail else 0.0
    levels = level * np.array([10.0, 1.0, 0.1])
    near, far = np.diff(model.continuous.quantile(1 - levels, levels)[0])
    xi = max(math.log10(far / near), 0.0) if 0 < near < far < math.inf else 0.0
    # The estimate must not decide whether the mean is finite. That check is slow.
    if xi > 0.7:
        return max(xi, 1.0) if model.infinite_share(1) else min(xi, 0.999)
    return xi


def _continued(model: Foreign, tolerance: float) -> WithMasses:
    """Many SciPy distributions work out P(X > x) as 1 - cdf, which is noise in the far tail. Such
    a one is tabulated as far as it can be trusted, and goes on as a GPD."""
    with np.errstate(all="ignore"):
        far = model.quantile(np.ones(1), np.array([1e-20]))[0]
        if model.support()[1] < math.inf or 0.5 < _survival(model, far)[0] / 1e-20 < 2:
            return model
    knots = _first_knots(model, 0.0, math.inf, 1.0, _TRUSTED)
    x, sf = _refined(model, knots, tolerance, 1.0, _TRUSTED / tolerance / 1e4)
    exact, xi = partial(paid_moment, model, WHOLE), _tail_shape(model, 10 * _TRUSTED)
    return SurvivalTable(x, np.minimum.accumulate(sf), xi, exact=exact)


def paid_moment(model: WithMasses, bands: Sequence[Band], power: int) -> float:
    """The exact raw moment of what the bands pay together."""
    total, before = 0.0, 0.0
    for start, width in bands:  # a loss that reaches a band has paid all those below it
        for i in range(1 if before else power, power + 1):
            moment = math.exp(model.log_layer(start, start + width, i).item())
            total += math.comb(power, i) * before ** (power - i) * moment
        before += width
    return total


def tabulate(
    model: WithMasses, bands: Sequence[Band], tolerance: float, depth: float
) -> SurvivalTable:
    """The table of the sum of ascending bands that do not overlap, for a model of one draw.

    An unlimited band is followed a little beyond the share `depth` of the losses that reach it.
    """
    exact = partial(paid_moment, model, tuple(bands))
    model = _continued(model, tolerance) if isinstance(model, Foreign) else model
    xs, sfs, paid, xi, end = [np.zeros(1)], [np.ones(1)], 0.0, 0.0, model.support()[1]
    for start, width in bands:
        low, high = onto([start, start + width], model.mass_amounts).tolist()
        if not (reached := _survival(model, np.array([low]))[0]) > 1e-280:
            break
        if end < high:
            high, width = end, end - low
        floor = 1e-4 * depth * reached
        knots = _first_knots(model, low, high, reached, floor)
        if isinstance(model, SurvivalTable) and knots[-1] <= model.x[-1]:  # already linear
            x = np.repeat(knots, 2)[1:-1]
            sf = np.array([model.survival(knots, True), model.survival(knots)]).T.ravel()[1:-1]
        else:
            x, sf = _refined(model, knots, tolerance, reached, floor)
        xs.append(np.where(x == high, paid + width, paid + np.minimum(x - low, width)))
        sfs.append(sf)
        if high == math.inf:
            xi = _tail_shape(model, depth * reached)
            if x[-1] in model.mass_amounts:
                xs, sfs = [*xs, xs[-1][-1:]], [*sfs, _survival(model, x[-1:])]
        paid += width
    if paid < math.inf:
        xs, sfs = [*xs, np.array([paid])], [*sfs, np.zeros(1)]
    error = model.error if isinstance(model, SurvivalTable) else 0.0
    x, sf = np.concatenate(xs), np.minimum.accumulate(np.concatenate(sfs))
    return SurvivalTable(x, sf, xi, paid, error, exact)
