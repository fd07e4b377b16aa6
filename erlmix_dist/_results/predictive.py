"""The posterior predictive distribution: the average of many draws' distributions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.cautions import Reach
from erlmix_dist._support.types import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(Priceable):
    """The distribution of the next loss. Every `risk` function accepts it."""

    _model: LossModel
    _caution: Callable[[Reach], str | None]

    def __repr__(self) -> str:
        return f"<Posterior predictive distribution of {len(self._model)} draws>"

    def _average(self, logs: Floats) -> Floats:
        return logsumexp(logs, axis=0, keepdims=True) - np.log(len(self._model))

    def logsf(self, x: Floats) -> Floats:
        return self._average(self._model.logsf(x))

    def log_layer(self, attachment: Floats, top: Floats, power: int) -> Floats:
        return self._average(self._model.log_layer(attachment, top, power))

    def infinite_share(self, power: int) -> float:
        return self._model.infinite_share(power)

    def quantile(self, p: Floats, q: Floats) -> Floats:
        each = self._model.quantile(p, q)  # the answer lies between the draws' own quantiles
        out = each.min(axis=0)
        for i, high in enumerate(each.max(axis=0)):

            def miss(log_x: float, level: float = q[i]) -> float:
                return float(np.exp(self.logsf(np.exp([log_x]))).item() / level - 1)

            ends = np.log(out[i]), np.log(min(high, 1e300))
            if miss(ends[0]) > 0:
                out[i] = np.exp(brentq(miss, *ends, xtol=1e-14)) if miss(ends[1]) < 0 else high
        return out[None]
