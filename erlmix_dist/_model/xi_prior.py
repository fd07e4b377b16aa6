"""What is believed about the tail's shape xi before the data are seen."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from erlmix_dist._support import checks

# So few degrees of freedom let the prior give way when the data insist. A normal one cannot.
DEGREES_OF_FREEDOM = 3
_PEAK_DENSITY = 2 / (math.pi * math.sqrt(3))  # of the standard t with those degrees of freedom

XiPenalty = bool | tuple[float, float]  # as users give it
ArrayOrTensor = TypeVar("ArrayOrTensor", bound=Any)


class XiPrior(NamedTuple):
    """A Student t distribution of xi. The fit, its bootstrap and its posterior all use this one."""

    centre: float
    scale: float

    def log_density(self, xi: ArrayOrTensor) -> ArrayOrTensor:
        """The log density in the shape of xi, for NumPy's arrays and PyTensor's alike."""
        distance = (xi - self.centre) / self.scale
        fall = (DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(distance**2 / DEGREES_OF_FREEDOM)
        return math.log(_PEAK_DENSITY / self.scale) - fall

    def slope(self, xi: float) -> float:
        """The derivative of the log density."""
        offset = xi - self.centre
        return -(DEGREES_OF_FREEDOM + 1) * offset / (DEGREES_OF_FREEDOM * self.scale**2 + offset**2)

    def log_share_above(self, xi: ArrayOrTensor) -> ArrayOrTensor:
        """The log probability of a larger xi. The closed form is that for 3 degrees of freedom."""
        distance = (self.centre - xi) / (self.scale * math.sqrt(DEGREES_OF_FREEDOM))
        return np.log(0.5 + (distance / (1 + distance**2) + np.arctan(distance)) / math.pi)

    def describe(self) -> str:
        """A phrase for a summary, which gives the centre, its source and the scale."""
        source = "as losses usually show" if self == USUAL_PRIOR else "your own view"
        return f"{self.centre:g}, {source}, by a Student t prior of scale {self.scale:g}"


# docs/automatic.md gives the evidence for these two numbers.
USUAL_PRIOR = XiPrior(centre=0.4, scale=0.25)

_HIGHEST_CENTRE = 5.0  # far beyond any portfolio, so a higher one is a slip, such as a percentage
_LEAST_SCALE = 1e-3  # the narrowest prior that a user may give


def checked_xi_penalty(xi_penalty: object) -> XiPenalty:
    """The user's `xi_penalty` as it is saved: True, False, or a pair of floats."""
    if isinstance(xi_penalty, bool | np.bool_):
        return bool(xi_penalty)
    if not isinstance(xi_penalty, tuple | list | np.ndarray) or len(xi_penalty) != 2:
        raise TypeError(
            f"xi_penalty must be True or False, or a pair (centre, sd), but is {xi_penalty!r}."
        )
    centre = checks.number("The centre in xi_penalty", xi_penalty[0])
    scale = checks.positive("The sd in xi_penalty", xi_penalty[1])
    if not 0 <= centre <= _HIGHEST_CENTRE:
        raise ValueError(
            f"The centre in xi_penalty must be from 0 to {_HIGHEST_CENTRE:g}, but is {centre:g}. "
            "It is xi, which is 1 over the Pareto alpha."
        )
    if scale < _LEAST_SCALE:
        raise ValueError(
            f"The sd in xi_penalty must be at least {_LEAST_SCALE:g}, but is {scale:g}."
        )
    return centre, scale


def prior_of(xi_penalty: XiPenalty) -> XiPrior | None:
    """The prior that a checked `xi_penalty` stands for, or None if it is False."""
    if xi_penalty is True:
        return USUAL_PRIOR
    if xi_penalty is False:
        return None
    return XiPrior(*xi_penalty)
