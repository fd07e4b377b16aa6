"""The SciPy distribution of a sum that has no closed form."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from erlmix_dist._distributions.base import ModelDistribution
from erlmix_dist._distributions.expect import Function, Integral
from erlmix_dist._kernels.gamma import unit_gauss
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.tabulation import Band, tabulate
from erlmix_dist._support import checks
from erlmix_dist._support.types import Seed


def layer_of(table: SurvivalTable, attachment: float, limit: float) -> SurvivalTable:
    """The table of min((X - attachment)+, limit)."""
    if attachment == 0 and limit >= table.top:
        return table
    return tabulate(table, [Band(attachment, limit)], max(table.error, 1e-8), 1e-6)


def _raised_moment(table: SurvivalTable, by: float, power: int) -> float:
    return math.exp(table.log_layer(-by, np.inf, power).item())


class Total(ModelDistribution):
    """A sum of losses that was computed numerically. `error` is its relative accuracy."""

    _model: SurvivalTable

    def __init__(self, table: SurvivalTable, *, seed: Seed = None) -> None:
        self._start(table, "total", seed)
        self.error = table.error

    def _arguments(self) -> dict[str, Any]:
        return {"table": self._model}

    def __repr__(self) -> str:
        return (
            f"<Total with mean {self.mean():,.7g} and P(0) = {self.cdf(0):.4g}, "
            f"to a relative error of {self.error:.0e}>"
        )

    def _central_moment(self, mean: float, power: int) -> float:
        return self._model.central_moment(power)

    def _integral(
        self,
        function: Function,
        a: float,
        b: float,
        points: Sequence[float],
        options: Mapping[str, Any],
    ) -> float:
        table, (nodes, weights) = self._model.continuous, unit_gauss(2)
        edges = np.unique(np.clip(np.r_[table.x, points], max(a, 0), min(b, table.x[-1])))
        masses = -np.diff(table.survival(edges))
        at = (edges[:-1, None] + np.diff(edges)[:, None] * nodes)[masses > 0]
        values = np.array([function(x) for x in at.ravel().tolist()]).reshape(at.shape)
        total = float(masses[masses > 0] @ values @ weights)
        if table.beyond is not None:
            far = Integral(table.beyond, function, points=points, options=options)
            total += table.sf[-1] * far.over(a, b)
        return total

    def layer(self, attachment: float, limit: float = np.inf) -> Total:
        """The payment min((X - attachment)+, limit), as under a stop-loss cover."""
        return Total(layer_of(self._model, *checks.layer(attachment, limit)))

    def censor(self, lower: float | None = None, upper: float | None = None) -> Total:
        """X clipped to [lower, upper], with the mass outside moved onto the bounds."""
        low, high = self._window(lower, upper)
        paid = layer_of(self._model, low, high - low)
        x, sf = np.r_[0.0, np.minimum(low + paid.x, high)], np.r_[1.0, paid.sf]
        exact = partial(_raised_moment, paid, low)
        return Total(replace(paid, x=x, sf=sf, top=low + paid.top, exact=exact))
