"""The coordinates in which NUTS samples a regression, and the spreads of its pooled factors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import eigh

from erlmix_dist._regression.fitting import Solution
from erlmix_dist._regression.objective import inverse_root
from erlmix_dist._regression.penalties import precision_of
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._compat import Start
from erlmix_dist.bayes._distributions.ops import Tensor, as_float

FREE = "standardised"
SPREAD = "spread"
_SPREAD_SCALE = 1.0  # of its half-normal prior, on the log scale of the losses


class Coordinates:
    """Under the fit's normal approximation, the free variable is a standard normal.

    That spares NUTS the strong correlations. It holds at any spread, because the axes are stretched
    as the spread changes, which also removes the funnel between a spread and its levels.
    """

    def __init__(self, solution: Solution, centre: Floats, curvature: Floats) -> None:
        ridges = solution.level_ridges
        self._factors = [factor.column for factor in solution.likelihood.rows.design.pooled]
        self._fitted = np.array([ridge.strength for ridge in ridges.values()])
        self._ranks = np.array([ridge.rank for ridge in ridges.values()])
        self._matrices = [
            precision_of({name: ridge}, centre.size) / ridge.strength
            for name, ridge in ridges.items()
        ]
        whitening = inverse_root(curvature)
        _, rotation = eigh(whitening.T @ precision_of(ridges, centre.size) @ whitening)
        self._axes = whitening @ rotation
        self._centre = np.linalg.solve(self._axes, centre)  # along the axes
        along_axes = [np.sum(self._axes * (each @ self._axes), axis=0) for each in self._matrices]
        self._loadings = np.reshape(along_axes, (len(ridges), centre.size))

    @property
    def start(self) -> Start:
        """The fit."""
        start = {FREE: np.zeros(self._centre.size)}
        if self._factors:
            start[SPREAD] = self._fitted**-0.5
        return start

    def add_to_model(self) -> Tensor:
        """Add the free variables, and return the point of the likelihood that they stand for."""
        free = as_float(pm.Flat(FREE, shape=self._centre.size))
        if not self._factors:
            return pt.dot(self._axes, self._centre + free)
        pm.modelcontext(None).add_coord("factor", self._factors)
        spreads = as_float(pm.HalfNormal(SPREAD, _SPREAD_SCALE, dims="factor"))
        extra_strengths = spreads**-2 - self._fitted
        precisions = 1 + pt.dot(extra_strengths, self._loadings)
        point = pt.dot(self._axes, self._centre / precisions + free / pt.sqrt(precisions))
        pm.Potential("stretch", -pt.log(precisions).sum() / 2)

        # The fit's own penalty has the fitted spreads. This turns it into one with these.
        squares = pt.stack([pt.dot(point, pt.dot(matrix, point)) for matrix in self._matrices])
        log_densities = -extra_strengths * squares / 2 - self._ranks * pt.log(spreads)
        pm.Potential("levels", log_densities.sum())
        return point

    def points(self, free: Floats, spreads: Floats) -> Floats:
        """The same points from draws, with shapes (draws, parameters) and (draws, factors)."""
        precisions = 1 + (spreads**-2 - self._fitted) @ self._loadings
        return (self._centre / precisions + free / np.sqrt(precisions)) @ self._axes.T
