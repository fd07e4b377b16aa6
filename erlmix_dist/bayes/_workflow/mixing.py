"""Whether chains have mixed: in their parameters, or in what they price."""

from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

from erlmix_dist._model.loss_model import LossModel

# The limits that PyMC and ArviZ recommend for four chains.
MAX_R_HAT = 1.01
LEAST_ESS = 400

_EXCEEDANCES = np.array([0.5, 0.1, 0.01, 0.005])  # 1 less each level of VaR and TVaR to check
# With an ESS of this share of the draws, they count as nearly independent already.
_NEARLY_INDEPENDENT = 0.6


def can_check(shape: tuple[int, int]) -> bool:
    """Whether there are the two chains, of four draws each, that ArviZ needs for an R-hat."""
    chains, draws = shape
    return chains >= 2 and draws >= 4


class Mixing(NamedTuple):
    """The worst R-hat and bulk ESS."""

    r_hat: float
    ess: float

    @classmethod
    def of(cls, draws: xr.Dataset) -> "Mixing":
        """Over every variable."""
        r_hat = np.max([values.max() for values in az.rhat(draws).values()])
        ess = np.min([values.min() for values in az.ess(draws).values()])
        return cls(float(r_hat), float(ess))

    @classmethod
    def of_prices(cls, model: LossModel, shape: tuple[int, int]) -> "Mixing":
        """Over VaR and TVaR. Both go by ranks, so an infinite TVaR does no harm.

        `shape` is (chains, draws). If there is nothing to check, the result is perfect.
        """
        var = model.quantile(1 - _EXCEEDANCES, _EXCEEDANCES)
        tvar = var + np.exp(model.log_layer(var, np.inf, 1)) / _EXCEEDANCES
        ranks = stats.rankdata(np.hstack([var, tvar]), axis=0)
        ranks = ranks[:, np.ptp(ranks, axis=0) > 0]  # a VaR on a point mass does not vary
        if not (ranks.size and can_check(shape)):
            return cls(r_hat=1.0, ess=np.inf)
        by_chain = ranks.reshape(*shape, -1)
        return cls.of(xr.Dataset({"ranks": (("chain", "draw", "price"), by_chain)}))

    def could_improve(self, draws: int) -> bool:
        """Whether more steps between this many draws would mend a problem."""
        has_problem = self.ess < LEAST_ESS or self.r_hat >= MAX_R_HAT
        return has_problem and self.ess < _NEARLY_INDEPENDENT * draws

    def problems(self, where: str = "") -> list[str]:
        """A phrase for each limit that is broken, for a warning. NaN breaks a limit."""
        problems = []
        if not self.r_hat < MAX_R_HAT:
            problems.append(f"R-hat up to {self.r_hat:.3f}{where} (raise tune and draws)")
        if not self.ess >= LEAST_ESS:
            problems.append(f"a bulk ESS of only {self.ess:.0f}{where} (raise draws)")
        return problems
