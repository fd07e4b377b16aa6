"""Distributions with point masses: censored losses and annual totals."""

from typing import Any

import numpy as np

from erlmix_dist._distributions.base import LossDistribution
from erlmix_dist._law import AtomicLaw
from erlmix_dist._types import Flags, Floats, Numbers


class AtomicDistribution(LossDistribution):
    """A loss distribution with point masses, as `dist.censor` and `compound` return.

    `cdf`, `sf`, the quantiles, the moments and the risk measures all count the point masses. At
    one of them `pdf` gives its probability, as `pm.Censored` does, so that it is the likelihood.
    """

    _law: AtomicLaw

    def __init__(self, law: AtomicLaw, *, seed: Any = None) -> None:
        self._start(law, "erlang_atomic", seed)

    def _arguments(self) -> dict[str, Any]:
        return {"law": self._law}

    def _open_support_mask(self, x: Numbers) -> Flags:
        # SciPy takes the cdf to be 0 at the bottom of the support, where there may be mass.
        return (self.a <= x) & (x < self.b)

    def _entropy(self) -> float:
        return -np.inf if self.atoms else super()._entropy()

    def sf(self, x: Numbers, *args: Any, **kwds: Any) -> Floats:
        """P(X > x)."""
        return np.exp(self.logsf(x, *args, **kwds))

    def logsf(self, x: Numbers, *args: Any, **kwds: Any) -> Floats:
        """log P(X > x)."""
        # With all the mass on one point, SciPy would count that point as below the support.
        inherited = super().logsf(x, *args, **kwds)
        return np.where(x >= self.support(*args, **kwds)[1], -np.inf, inherited)[()]

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its place."""
        places, log_masses = self._law.atoms()
        return {float(place): float(np.exp(log_masses[places == place]).sum()) for place in places}

    def __repr__(self) -> str:
        masses = ", ".join(f"{mass:.4g} at {place:g}" for place, mass in self.atoms.items())
        return f"<Erlang distribution on [{self.a:g}, {self.b:g}] with mass {masses or 'nowhere'}>"
