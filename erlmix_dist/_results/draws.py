"""What a posterior and a bootstrap share: many parameter draws, priced together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats

if TYPE_CHECKING:
    import xarray as xr


class Draws(ABC):
    """Draws of a distribution's parameters, which every `risk` function accepts.

    A last dimension called "row" is not one of uncertainty: it holds the rows of a regression.
    """

    @abstractmethod
    def _priceable(self) -> Any:
        """All the draws, flattened: a `Priceable` with a length, whose items are single draws."""

    @abstractmethod
    def _coords(self) -> dict[str, np.ndarray]:
        """The dimensions that index the draws, with their labels."""

    def _sizes(self) -> dict[str, int]:
        return {name: len(labels) for name, labels in self._coords().items()}

    def _require_one_row(self, purpose: str) -> None:
        if rows := self._sizes().get("row"):
            raise ValueError(f"{purpose} is for one row, but there are {rows:,}. Choose one: [0].")

    def _estimate(self) -> Any:
        """The model that gives point estimates, or None to use the draws' median."""
        return None

    def _position(self, index: tuple[int, ...]) -> int:
        sizes = self._sizes()
        if len(index) != len(sizes):
            raise TypeError(f"dist() takes an index for each of: {', '.join(sizes)}.")
        return np.arange(len(self._priceable())).reshape(*sizes.values())[index]

    def dist(self, *index: int) -> ErlangFamily:
        """One draw as a SciPy distribution: `dist(draw)`, or `dist(chain, draw)`."""
        return distribution_of(self._priceable()[self._position(index)])

    def _label(self, name: str, values: Floats, arguments: dict[str, Floats]) -> xr.DataArray:
        """Values of shape (draws, points), with the arguments that the points stand for."""
        import xarray as xr

        sizes = self._sizes()
        first, shape = next(((key, array.shape) for key, array in arguments.items()), (name, ()))
        dims = [first] if len(shape) == 1 else [f"{first}_dim_{i}" for i in range(len(shape))]
        coords: dict[str, Any] = {**self._coords()}
        coords |= {key: (dims, np.array(array)) for key, array in arguments.items()}
        shaped = values.reshape((*sizes.values(), *shape))
        return xr.DataArray(shaped, dims=[*sizes, *dims], coords=coords, name=name)


def interval_of(values: Floats, probability: float) -> Floats:
    """The lower end, the median and the upper end of a central interval, along axis 0."""
    probability = checks.probability("interval", probability)
    levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    # Interpolating between infinite draws gives NaN, where the order statistic is right.
    with np.errstate(invalid="ignore"):
        smooth = np.quantile(values, levels, axis=0)
    return np.where(np.isnan(smooth), np.quantile(values, levels, axis=0, method="higher"), smooth)


def with_intervals(
    draws: Mapping[str, Floats], estimates: Mapping[str, Floats], probability: float
) -> dict[str, Floats]:
    """A table's columns: each estimate, or else the draws' median, and its interval's ends."""
    columns: dict[str, Floats] = {}
    for name, values in draws.items():
        low, median, high = interval_of(values, probability)
        columns |= {name: estimates.get(name, median), f"{name}_lower": low, f"{name}_upper": high}
    return columns
