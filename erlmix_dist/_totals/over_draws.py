"""A total for each draw of a posterior or a bootstrap."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from erlmix_dist._distributions.base import ModelDistribution, any_model_of
from erlmix_dist._distributions.total import Total
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.logs import grids
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._results.draws import Draws, require_one_row, sizes_of
from erlmix_dist._results.predictive import Predictive
from erlmix_dist._support.types import Floats, Numbers, SciPyDistribution
from erlmix_dist._totals.counts import Count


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


def counts_for(count_dist: SciPyDistribution, draws: Draws) -> tuple[list[Count], Count]:
    """The count of each draw, and of the point estimate.

    Parameters may have the shape of the draws, as `treaty.yearly_rate` gives them. The point
    estimate then takes their medians.
    """
    draws_shape = tuple(sizes_of(draws).values())
    positional = getattr(count_dist, "args", ())
    named = getattr(count_dist, "kwds", {})
    parameters = [*positional, *named.values()]
    array_shapes = {np.shape(value) for value in parameters} - {()}
    if not array_shapes:
        count = Count(count_dist)
        return [count] * math.prod(draws_shape), count
    wrong_shapes = array_shapes - {draws_shape}
    if wrong_shapes:
        raise ValueError(
            "count_dist's parameters must be single numbers, or have the draws' shape "
            f"{draws_shape}, but one has shape {wrong_shapes.pop()}."
        )

    @cache  # draws with equal counts share their tables and their simulated years
    def count_at(*values: float) -> Count:
        keywords = dict(zip(named, values[len(positional) :], strict=True))
        family = count_dist.dist  # type: ignore[attr-defined]
        return Count(family(*values[: len(positional)], **keywords))

    # With shape (draws, parameters).
    by_draw = np.transpose([np.broadcast_to(value, draws_shape).ravel() for value in parameters])
    counts = [count_at(*values) for values in by_draw]
    medians = np.quantile(by_draw, 0.5, axis=0, method="nearest")
    return counts, count_at(*medians)
