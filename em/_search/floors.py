"""The least theta that a fit may have. Without one, a spike could grow on each tied value."""

from dataclasses import dataclass

import numpy as np

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._results.fit import parameter_cost
from erlmix_dist._support.warnings import TiesWarning, warn
from erlmix_dist.em._engine.optimiser import Optimiser
from erlmix_dist.em._search import ties
from erlmix_dist.em._search.objective import Objective
from erlmix_dist.em._search.selection import select

_ON_THE_FLOOR = 1.1  # a theta within this factor of the floor was held up by it
_LARGE_HEAP = 0.1  # a share of the losses that distorts any fit, wherever its theta is
_LEAST_VALUES = 3  # that a mixture can be fitted to
_LEAST_SIZE = 8  # below which BIC would charge less for a parameter than AIC does


@dataclass(frozen=True)
class Floor:
    """The least theta that ties allow, and what to say if heaps of losses set it."""

    theta: float
    message: str = ""
    always_warns: bool = False

    def report(self, theta: float) -> None:
        """Warn if the heaps have shaped a fit with this theta."""
        if self.message and (self.always_warns or theta < _ON_THE_FLOOR * self.theta):
            warn(self.message, TiesWarning)


def choose_floor(
    merged: MergedRows,
    criterion: str,
    *,
    separate: bool,
    given: float | None,
    below: float = np.inf,
    fixed_order: bool = False,
) -> Floor:
    """The `given` one, or that from rounding, raised if heaps would narrow the components further.

    A splice passes the highest threshold as `below`, because the tail does not bear on theta.
    """
    if given is not None:
        return Floor(given)
    heaps = ties.point_masses(merged)
    if heaps.size == 0:
        return Floor(0.0 if separate else ties.resolution_floor(merged, fixed_order))
    message = ties.describe_masses(merged, heaps, separate=separate)
    if separate:  # such scales have no floor, so the heaps become spikes
        return Floor(0.0, message, always_warns=True)
    is_large = bool(merged.counts[heaps].max() >= _LARGE_HEAP * merged.n)
    return Floor(_floor_without_heaps(merged, criterion, below), message, always_warns=is_large)


def _floor_without_heaps(merged: MergedRows, criterion: str, below: float) -> float:
    """Half the theta that the other losses would choose, and no less than their rounding allows."""
    others = ties.without_heaps(merged)
    floor = ties.resolution_floor(others)
    sample = ties.as_one_sample(others, below)
    if sample.values.size < _LEAST_VALUES:
        return floor
    optimiser = Optimiser(sample, floor)
    objective = Objective(parameter_cost(criterion, max(optimiser.merged.n, _LEAST_SIZE)))
    return max(floor, select(optimiser, objective, thorough=False).best.theta / 2)
