"""The usual severity curves, fitted under the data's own truncation and censoring."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from erlmix_dist._data.compression import FINE, Detail, compress
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.foreign import Foreign, SciPyDensity
from erlmix_dist._support.types import Floats
from erlmix_dist.em._search.masses import fit_beside_masses

# Under truncation the best curve is often a limit that no finite parameters reach.
_SHAPE_RANGE, _SCALE_RANGE = 14.0, 200.0  # in the logarithm, around the start


@dataclass(frozen=True)
class Curve:
    """A SciPy family, and shapes to start from given the standard deviation of the log loss."""

    family: Any
    starts: Callable[[float], list[tuple[float, ...]]]

    @property
    def parameters(self) -> int:
        return self.family.numargs + 1

    def fit(self, merged: MergedRows, places: Floats) -> Foreign:
        """The most likely curve, with point masses on these places."""
        density, masses, _ = fit_beside_masses(merged, places, self._density, lambda found: found)
        return Foreign(density, masses)

    def _density(self, merged: MergedRows) -> SciPyDensity:
        centre, spread = merged.log_moments(merged.upper)
        nodes, _ = compress(merged, Detail(stage=4 + 4 / spread**2), FINE)

        def density(logs: Floats) -> SciPyDensity:
            *shapes, scale = np.exp(logs)
            return SciPyDensity(self.family, merged.lower, merged.upper, (*shapes, 0.0, scale))

        def cost(logs: Floats) -> float:
            with np.errstate(all="ignore"):
                loglik = nodes.loglik(Foreign(density(logs)))[0]
            return -loglik / merged.n if np.isfinite(loglik) else 1e100

        found = []
        for shapes in self.starts(spread):
            start = np.r_[np.log(shapes), centre - math.log(self.family.median(*shapes))]
            room = np.r_[np.full(len(shapes), _SHAPE_RANGE), _SCALE_RANGE]
            simplex = start + min(spread, 0.5) * np.eye(start.size + 1, start.size, -1)
            options = {
                "xatol": np.inf,
                "fatol": 1e-4 / merged.n,
                "maxfev": 1500,
                "initial_simplex": simplex,
            }
            bounds = np.transpose([start - room, start + room])
            found.append(
                minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)
            )
        return density(min(found, key=lambda result: result.fun).x)


CURVES = {
    "lognormal": Curve(stats.lognorm, lambda spread: [(spread,)]),
    "gamma": Curve(stats.gamma, lambda spread: [(max(spread**-2, 0.3),)]),
    "Weibull": Curve(stats.weibull_min, lambda spread: [(1 / spread,)]),
    "Lomax": Curve(stats.lomax, lambda spread: [(2.0,)]),
    "Burr": Curve(stats.burr12, lambda spread: [(1.8 / spread, 1.0), (1.3 / spread, 5.0)]),
}
