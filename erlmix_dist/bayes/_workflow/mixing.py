"""Whether chains have mixed: in their parameters, or in what they price."""

from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

from erlmix_dist._model.loss_model import LossModel

MAX_R_HAT, LEAST_ESS = 1.01, 400
_ABOVE = np.array(
    [0.5, 0.1, 0.01, 0.005]
)  # the levels of VaR and TVaR, as exceedance probabilities


class Mixing(NamedTuple):
    """The worst R-hat and bulk ESS."""

    r_hat: float
    ess: float

    @classmethod
    def of(cls, draws: xr.Dataset) -> "Mixing":
        """Over every variable."""
        return cls(
            float(np.max([values.max() for values in az.rhat(draws).values()])),
            float(np.min([values.min() for values in az.ess(draws).values()])),
        )

    @classmethod
    def of_prices(cls, model: LossModel, shape: tuple[int, int]) -> "Mixing":
        """Over VaR and TVaR. Both go by ranks, so an infinite TVaR does no harm."""
        var = model.quantile(1 - _ABOVE, _ABOVE)
        tvar = var + np.exp(model.log_layer(var, np.inf, 1)) / _ABOVE
        ranks = stats.rankdata(np.hstack([var, tvar]), axis=0)
        ranks = ranks[:, np.ptp(ranks, axis=0) > 0]  # a VaR on a point mass does not vary
        if not ranks.size or shape[0] < 2 or shape[1] < 4:
            return cls(1.0, np.inf)
        return cls.of(
            xr.Dataset({"ranks": (("chain", "draw", "price"), ranks.reshape(*shape, -1))})
        )

    def could_improve(self, draws: int) -> bool:
        """Whether more steps between this many draws would mend a problem."""
        return self.ess < min(LEAST_ESS, 0.6 * draws) or (
            self.r_hat >= MAX_R_HAT and self.ess < 0.6 * draws
        )

    def problems(self, where: str) -> list[str]:
        """For a warning."""
        found = {
            f"R-hat up to {self.r_hat:.3f}{where} (raise tune and draws)": self.r_hat < MAX_R_HAT,
            f"a bulk ESS of only {self.ess:.0f}{where} (raise draws)": self.ess >= LEAST_ESS,
        }
        return [problem for problem, passed in found.items() if not passed]
