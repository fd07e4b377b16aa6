"""The posterior predictive distribution: the average of many draws' distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.cautions import Reach
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Floats

# The search for a quantile is in the logarithm, so its ends must be positive and finite.
_LARGEST = 1e300
_WIDEST_RATIO = 1e-30
_TOLERANCE = 1e-14
_MOST_STEPS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(Priceable):
    """The distribution of the next loss, or total. Every `risk` function accepts it."""

    draws: Any  # as from `Draws._priceable`
    _caution: Callable[[Reach], str | None] | None = None

    def __repr__(self) -> str:
        return f"<Predictive distribution of {len(self.draws)} draws>"

    def _average(self, logs: Floats) -> Floats:
        return logsumexp(logs, axis=0, keepdims=True) - np.log(len(self.draws))

    def logsf(self, x: Floats) -> Floats:
        return self._average(self.draws.logsf(x))

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        return self._average(self.draws.log_layer(attachment, top, power))

    def infinite_share(self, power: int) -> float:
        return self.draws.infinite_share(power)

    def quantile(self, p: Floats, q: Floats) -> Floats:
        of_draws = self.draws.quantile(p, q)
        return np.array([[self._quantile(of_draws[:, i], q[i]) for i in range(of_draws.shape[1])]])

    def _survival(self, amount: float) -> float:
        return np.exp(self.logsf(np.array([amount]))).item()

    def _quantile(self, of_draws: Floats, above: float) -> float:
        """The amount with this probability above it. It lies between the draws' own quantiles."""
        low = of_draws.min()
        high = of_draws.max()
        if not (low < high and self._survival(low) > above):
            return low

        def miss(log_amount: float) -> float:
            return self._survival(np.exp(log_amount)) / above - 1

        finite_high = min(high, _LARGEST)
        log_high = np.log(finite_high)
        log_low = np.log(max(low, _WIDEST_RATIO * finite_high))
        amount = high
        if miss(log_low) > 0 > miss(log_high):
            amount = np.exp(brentq(miss, log_low, log_high, xtol=_TOLERANCE, maxiter=_MOST_STEPS))
        # A jump is found at the edge of what counts as the same amount.
        return float(onto(amount * (1 + SAME), np.sort(of_draws)))
