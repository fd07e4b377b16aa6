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
        each = self.draws.quantile(p, q)  # the answer lies between the draws' own quantiles
        out = each.min(axis=0)
        for i, high in enumerate(each.max(axis=0)):

            def miss(log_x: float, level: float = q[i]) -> float:
                return float(np.exp(self.logsf(np.exp([log_x]))).item() / level - 1)

            if out[i] < high and np.exp(self.logsf(out[i : i + 1])).item() > q[i]:
                ends = np.log(max(out[i], 1e-30 * min(high, 1e300))), np.log(min(high, 1e300))
                between = miss(ends[0]) > 0 > miss(ends[1])
                out[i] = np.exp(brentq(miss, *ends, xtol=1e-14, maxiter=500)) if between else high
                # A jump is found at the edge of what counts as the same amount.
                out[i] = onto(out[i] * (1 + SAME), np.sort(each[:, i]))
        return out[None]
