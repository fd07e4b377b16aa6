"""The usual severity curves, fitted under the data's own truncation and censoring."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from erlmix_dist._data.beside_masses import fit_beside_masses
from erlmix_dist._data.compression import FINE, Detail, compress
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.foreign import Foreign, SciPyDensity
from erlmix_dist._support.types import Floats

# Under truncation the best curve is often a limit that no finite parameters reach.
_SHAPE_RANGE = 14.0  # in the logarithm, around the start
_SCALE_RANGE = 200.0
_WIDEST_SIMPLEX = 0.5  # in the logarithm
_TOLERANCE = 1e-4  # in log-likelihood
_MOST_EVALUATIONS = 1500
_IMPOSSIBLE = 1e100  # the cost where the likelihood fails. The simplex needs a finite one.


@dataclass(frozen=True)
class Curve:
    """A SciPy family, and shapes to start from given the standard deviation of the log loss."""

    family: stats.rv_continuous
    starts: Callable[[float], list[tuple[float, ...]]]

    @property
    def parameters(self) -> int:
        return self.family.numargs + 1

    def fit(self, merged: MergedRows, mass_amounts: Floats) -> Foreign:
        """The most likely curve, with point masses on these amounts."""
        density, masses, _ = fit_beside_masses(
            merged, mass_amounts, self._density, lambda found: found
        )
        return Foreign(density, masses)

    def _density(self, merged: MergedRows) -> SciPyDensity:
        centre, spread = merged.log_moments(merged.upper)
        # The nodes must follow a curve that is twice as narrow as the losses are.
        nodes, _ = compress(merged, Detail(stage=4 + 4 / spread**2), FINE)

        def density(logs: Floats) -> SciPyDensity:
            *shapes, scale = np.exp(logs)
            return SciPyDensity(self.family, merged.lower, merged.upper, (*shapes, 0.0, scale))

        def cost(logs: Floats) -> float:
            with np.errstate(all="ignore"):
                loglik = nodes.loglik(Foreign(density(logs)))[0]
            return -loglik / merged.n if np.isfinite(loglik) else _IMPOSSIBLE

        found = []
        for shapes in self.starts(spread):
            start = np.append(np.log(shapes), centre - math.log(self.family.median(*shapes)))
            room = np.append(np.full(len(shapes), _SHAPE_RANGE), _SCALE_RANGE)
            simplex = start + min(spread, _WIDEST_SIMPLEX) * np.eye(start.size + 1, start.size, -1)
            options = {
                "xatol": np.inf,
                "fatol": _TOLERANCE / merged.n,
                "maxfev": _MOST_EVALUATIONS,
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
