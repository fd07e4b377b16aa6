"""What a posterior and a bootstrap share: many parameter draws, priced together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from erlmix_dist._distributions.erlang import ErlangFamily, distribution_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support import checks
from erlmix_dist._support.types import Floats

if TYPE_CHECKING:
    import xarray as xr


class Draws(ABC):
    """Draws of a distribution's parameters, which every `risk` function accepts."""

    @abstractmethod
    def _priceable(self) -> LossModel:
        """All the draws, flattened."""

    @abstractmethod
    def _coords(self) -> dict[str, np.ndarray]:
        """The dimensions that index the draws, with their labels."""

    def _sizes(self) -> dict[str, int]:
        return {name: len(labels) for name, labels in self._coords().items()}

    def _estimate(self) -> ErlangFamily | None:
        """The model that gives point estimates, or None to use the draws' median."""
        return None

    def dist(self, *index: int) -> ErlangFamily:
        """One draw as a SciPy distribution: `dist(draw)`, or `dist(chain, draw)`."""
        sizes = self._sizes()
        if len(index) != len(sizes):
            raise TypeError(f"dist() takes an index for each of: {', '.join(sizes)}.")
        flat = np.arange(len(self._priceable())).reshape(*sizes.values())[index]
        return distribution_of(self._priceable()[flat])

    def _label(self, name: str, values: Floats, arguments: dict[str, Floats]) -> xr.DataArray:
        import xarray as xr

        sizes = self._sizes()
        first, shape = next((key, array.shape) for key, array in arguments.items())
        dims = [first] if len(shape) == 1 else [f"{first}_dim_{i}" for i in range(len(shape))]
        coords: dict[str, Any] = self._coords()
        coords |= {key: (dims, np.array(array)) for key, array in arguments.items()}
        shaped = values.reshape((*sizes.values(), *shape))
        return xr.DataArray(shaped, dims=[*sizes, *dims], coords=coords, name=name)


def interval_of(values: Floats, probability: float) -> Floats:
    """The lower end, the median and the upper end of a central interval, along axis 0."""
    probability = checks.number("interval", probability)
    if not 0 < probability < 1:
        raise ValueError(f"interval must be between 0 and 1, such as 0.9, not {probability:g}.")
    levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    # Interpolating between infinite draws gives NaN, where the order statistic is right.
    with np.errstate(invalid="ignore"):
        smooth = np.quantile(values, levels, axis=0)
    return np.where(np.isnan(smooth), np.quantile(values, levels, axis=0, method="higher"), smooth)
