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

# A layer is tabulated as accurately as the table that it comes from, but no finer than this.
_FINEST_TOLERANCE = 1e-8
_LAYER_DEPTH = 1e-6  # an unlimited layer is followed to this share of the totals that reach it
_NODES_PER_PANEL = 2  # for an expectation. The density is constant between knots.


def layer_of(table: SurvivalTable, attachment: float, limit: float) -> SurvivalTable:
    """The table of min((X - attachment)+, limit)."""
    if attachment == 0 and limit >= table.top:
        return table
    tolerance = max(table.error, _FINEST_TOLERANCE)
    return tabulate(table, [Band(attachment, limit)], tolerance, _LAYER_DEPTH)


def _shifted_moment(table: SurvivalTable, shift: float, power: int) -> float:
    """E[(X + shift) ** power]."""
    return math.exp(table.log_layer(-shift, np.inf, power).item())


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
        low: float,
        high: float,
        points: Sequence[float],
        options: Mapping[str, object],
    ) -> float:
        """By a Gauss-Legendre rule between each two knots, and adaptively beyond the last."""
        table = self._model.continuous
        edges = np.append(table.x, points)
        edges = np.unique(np.clip(edges, max(low, 0), min(high, table.x[-1])))
        probabilities = -np.diff(table.survival(edges))
        possible = probabilities > 0

        nodes, weights = unit_gauss(_NODES_PER_PANEL)
        amounts = (edges[:-1, None] + np.diff(edges)[:, None] * nodes)[possible]
        values = np.array([function(x) for x in amounts.ravel().tolist()]).reshape(amounts.shape)
        total = float(probabilities[possible] @ values @ weights)
        if table.beyond is not None:
            beyond = Integral(table.beyond, function, points=points, options=options)
            total += table.sf[-1] * beyond.over(low, high)
        return total

    def layer(self, attachment: float, limit: float = np.inf) -> Total:
        """The payment min((X - attachment)+, limit), as under a stop-loss cover.

        Returns
        -------
        Total
            The distribution of the payment, in the unit of the losses.
        """
        attachment, limit = checks.layer(attachment, limit)
        return Total(layer_of(self._model, attachment, limit))

    def censor(self, lower: float | None = None, upper: float | None = None) -> Total:
        """X clipped to [lower, upper], with the mass outside moved onto the bounds.

        Returns
        -------
        Total
            The distribution of the clipped total, in the unit of the losses.
        """
        low, high = self._window(lower, upper)
        # That is `low` plus what the layer between the bounds pays.
        paid = layer_of(self._model, low, high - low)
        x = np.append(0.0, np.minimum(low + paid.x, high))
        sf = np.append(1.0, paid.sf)
        exact = partial(_shifted_moment, paid, low)
        return Total(replace(paid, x=x, sf=sf, top=low + paid.top, exact=exact))
