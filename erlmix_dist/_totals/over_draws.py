"""A total for each draw of a posterior or a bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from erlmix_dist._distributions.base import ModelDistribution, any_model_of
from erlmix_dist._distributions.total import Total
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.logs import grids
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._results.draws import Draws, require_one_row
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._support.types import Floats, Numbers


@dataclass(frozen=True, eq=False)
class Tables(Priceable):
    """A batch of draws that are tables."""

    tables: Sequence[SurvivalTable]

    def __len__(self) -> int:
        return len(self.tables)

    def __getitem__(self, draw: int) -> SurvivalTable:
        return self.tables[draw]

    def _each(self, method: Callable[..., Floats], *arguments: Numbers, **options: int) -> Floats:
        """A table's method for each draw, at that draw's arguments, with shape (draws, points)."""
        calls = zip(self.tables, *grids(len(self), *arguments), strict=True)
        return np.vstack([method(table, *points, **options) for table, *points in calls])

    def quantile(self, p: Floats, q: Floats) -> Floats:
        return self._each(SurvivalTable.inverse, q)

    def logsf(self, x: Floats) -> Floats:
        return self._each(SurvivalTable.logsf, x)

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        return self._each(SurvivalTable.log_layer, attachment, top, power=power)

    def infinite_share(self, power: int) -> float:
        return float(np.mean([table.infinite_share(power) for table in self.tables]))


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Draws):
    """A total for each draw. Every `risk` function accepts it, and `risk.table` adds intervals."""

    _tables: Tables
    _labels: dict[str, np.ndarray]
    _point_estimate: ModelDistribution | None

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<Totals of {len(self)} draws, each to a relative error of {self.error:.0e}>"

    @property
    def error(self) -> float:
        """The accuracy reached.

        Returns
        -------
        float
            The largest relative error in the VaR or the premiums of any one draw.
        """
        return max(table.error for table in self._tables.tables)

    @cached_property
    def predictive(self) -> Predictive:
        """The next year's total, averaged over the draws. `risk` accepts it.

        All the losses of a year share one draw, so the uncertainty does not average out.

        Returns
        -------
        Predictive
            One distribution, which mixes the draws' totals with equal weights.
        """
        return Predictive(self._tables)

    def dist(self, *index: int) -> Total:
        """One draw as a SciPy distribution: `dist(draw)`, or `dist(chain, draw)`.

        Returns
        -------
        SciPy distribution
            That draw's total, with its accuracy as `error`.
        """
        return Total(self._tables[self._position(index)])

    def _priceable(self) -> Tables:
        return self._tables

    def _coords(self) -> dict[str, np.ndarray]:
        return self._labels

    def _estimate(self) -> ModelDistribution | None:
        return self._point_estimate


def model_in(name: str, thing: object) -> WithMasses:
    """The model of anything but draws, or a refusal that says what to pass."""
    if isinstance(thing, Predictive):
        raise TypeError(
            f"{name} is a predictive distribution, which would give each loss parameters of its "
            "own. Pass the draws themselves, and take .predictive of the result."
        )
    model = any_model_of(thing)
    if model is None:
        raise TypeError(
            f"{name} must be a distribution, a Fit, a Bootstrap or a Posterior, "
            f"not {type(thing).__name__}."
        )
    return model


def models_in(draws: Draws) -> list[WithMasses]:
    """The model of each draw."""
    require_one_row(draws, "A total")
    batch = inner_model(draws)
    return [batch[i] for i in range(len(batch))]
