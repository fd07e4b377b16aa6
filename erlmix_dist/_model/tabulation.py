"""The survival table of what some bands of a loss pay. Every model here has one draw."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from erlmix_dist._model.foreign import Foreign
from erlmix_dist._model.knots import first_knots, refined_knots, survival_at
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import onto
from erlmix_dist._support.types import Floats

_LEAST_REACH = 1e-280  # a band that a loss reaches with no more probability pays nothing
_DEPTH_MARGIN = 1e-4  # a band is followed until the survival function is this share of `depth`

# A SciPy survival function is sound if it gives this level back from its quantile, within a factor.
_TEST_LEVEL = 1e-20
_TEST_FACTOR = 2
# One that is not sound is trusted down to this level. Its panels are split only where the error
# allowed is at least the level over the margin, since a smaller bend may be noise.
_TRUSTED_LEVEL = 1e-10
_NOISE_MARGIN = 1e4

# An estimate of xi above this must not decide whether the mean is finite. The check is slow.
_XI_NEAR_INFINITE_MEAN = 0.7
_MOST_XI_OF_FINITE_MEAN = 0.999


class Band(NamedTuple):
    """A slice of a loss, which pays min((X - start)+, width)."""

    start: float
    width: float


ENTIRE_LOSS = (Band(0.0, math.inf),)  # the bands that pay all of a loss


def paid_moment(model: WithMasses, bands: Sequence[Band], power: int) -> float:
    """The exact raw moment of what ascending bands pay together, in the losses' unit ** power."""
    total = 0.0
    paid_below = 0.0  # a loss that reaches a band has paid all those below it in full
    for start, width in bands:
        # The binomial expansion of (paid_below + payment) ** power, less paid_below ** power.
        first_power = 1 if paid_below else power
        for i in range(first_power, power + 1):
            moment = math.exp(model.log_layer(start, start + width, i).item())
            total += math.comb(power, i) * paid_below ** (power - i) * moment
        paid_below += width
    return total


def tabulate(
    model: WithMasses, bands: Sequence[Band], tolerance: float, depth: float
) -> SurvivalTable:
    """The table of the sum of what the bands pay.

    Parameters
    ----------
    model : WithMasses
        The loss.
    bands : sequence of Band
        They ascend, and do not overlap.
    tolerance : float
        The relative error allowed in the survival function.
    depth : float
        An unlimited band is followed a little beyond this share of the losses that reach it.

    Returns
    -------
    SurvivalTable
        Of the payment, in the unit of the losses. It knows its exact moments.
    """
    exact = partial(paid_moment, model, tuple(bands))
    if isinstance(model, Foreign):
        model = _with_sound_tail(model, tolerance)
    _, end = model.support()

    payments = [np.zeros(1)]  # the table's knots, a stretch at a time
    survivals = [np.ones(1)]
    paid = 0.0  # by the bands so far, when they pay in full
    xi = 0.0
    for start, width in bands:
        low, high = onto([start, start + width], model.mass_amounts).tolist()
        reached = survival_at(model, np.array([low]))[0]
        if not reached > _LEAST_REACH:
            break
        if end < high:
            high = end
            width = end - low
        x, sf = _knots_of_band(model, low, high, reached, tolerance, depth)
        payments.append(np.where(x == high, paid + width, paid + np.minimum(x - low, width)))
        survivals.append(sf)
        if high == math.inf:
            xi = _tail_shape(model, depth * reached)
            if x[-1] in model.mass_amounts:  # add the foot of that last jump
                payments.append(payments[-1][-1:])
                survivals.append(survival_at(model, x[-1:]))
        paid += width
    if paid < math.inf:
        payments.append(np.array([paid]))
        survivals.append(np.zeros(1))

    error = model.error if isinstance(model, SurvivalTable) else 0.0
    sf = np.minimum.accumulate(np.concatenate(survivals))
    return SurvivalTable(np.concatenate(payments), sf, xi, top=paid, error=error, exact=exact)


def _knots_of_band(
    model: WithMasses, low: float, high: float, reached: float, tolerance: float, depth: float
) -> tuple[Floats, Floats]:
    """Amounts of loss in [low, high], and the survival function there. `reached` is P(X > low)."""
    sf_floor = _DEPTH_MARGIN * depth * reached
    knots = first_knots(model, low, high, reached, sf_floor)
    if isinstance(model, SurvivalTable) and knots[-1] <= model.x[-1]:
        # It is already linear between these knots. Each may be a jump, so take both its sides.
        sides = np.column_stack([model.survival(knots, closed=True), model.survival(knots)])
        return np.repeat(knots, 2)[1:-1], sides.ravel()[1:-1]
    return refined_knots(model, knots, tolerance, reached, sf_floor)


def _with_sound_tail(model: Foreign, tolerance: float) -> WithMasses:
    """The model itself, or a table in its place if its far tail is noise.

    Many SciPy distributions work out P(X > x) as 1 - cdf. Such a one is tabulated as far as it can
    be trusted, and goes on as a GPD.
    """
    if _has_sound_tail(model):
        return model
    knots = first_knots(model, 0.0, math.inf, sf_at_low=1.0, sf_floor=_TRUSTED_LEVEL)
    noise_floor = _TRUSTED_LEVEL / tolerance / _NOISE_MARGIN
    x, sf = refined_knots(model, knots, tolerance, sf_at_low=1.0, sf_floor=noise_floor)
    # The estimate looks a decade further than the level that it is given.
    xi = _tail_shape(model, 10 * _TRUSTED_LEVEL)
    exact = partial(paid_moment, model, ENTIRE_LOSS)
    return SurvivalTable(x, np.minimum.accumulate(sf), xi, exact=exact)


def _has_sound_tail(model: Foreign) -> bool:
    """Whether its support ends, or its survival function and quantiles agree far out."""
    with np.errstate(all="ignore"):
        far_amount = model.quantile(np.ones(1), np.array([_TEST_LEVEL]))[0]
        if model.support()[1] < math.inf:
            return True
        ratio = survival_at(model, far_amount)[0] / _TEST_LEVEL
    return 1 / _TEST_FACTOR < ratio < _TEST_FACTOR


def _tail_shape(model: WithMasses, level: float) -> float:
    """xi of the GPD that continues a table from where the survival function is at this level."""
    if isinstance(model, SurvivalTable):
        return model.xi
    if not isinstance(model, LossModel):
        return _estimated_tail_shape(model, level)
    if model.tail is not None and model.tail.tail_prob[0] > 0:
        return max(float(model.tail.xi[0]), 0.0)
    return 0.0


def _estimated_tail_shape(model: WithMasses, level: float) -> float:
    """In a GPD, each decade of the survival function is 10 ** xi times as long as the last."""
    levels = level * np.array([10.0, 1.0, 0.1])
    nearer_decade, further_decade = np.diff(model.continuous.quantile(1 - levels, levels)[0])
    if not 0 < nearer_decade < further_decade < math.inf:
        return 0.0
    xi = math.log10(further_decade / nearer_decade)
    if xi <= _XI_NEAR_INFINITE_MEAN:
        return xi
    if model.infinite_share(1):
        return max(xi, 1.0)
    return min(xi, _MOST_XI_OF_FINITE_MEAN)
