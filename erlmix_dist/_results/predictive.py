"""The posterior predictive distribution: the average of many draws' distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import logsumexp

from erlmix_dist._data.merged import evaluation_blocks
from erlmix_dist._model.priceable import Priceable
from erlmix_dist._results.cautions import Reach
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Floats, Seed, Values

# The search for a quantile is in the logarithm, so its ends must be positive and finite.
_LARGEST = 1e300
_WIDEST_RATIO = 1e-30
_TOLERANCE = 1e-14
_MOST_STEPS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(Priceable):
    """The distribution of the next loss, or total. Every `risk` function accepts it.

    `cdf`, `sf`, `ppf` and `rvs` are as in SciPy, and give results in their argument's shape.
    """

    draws: Any  # as from `Draws._priceable`
    _caution: Callable[[Reach], str | None] | None = None

    def __repr__(self) -> str:
        return f"<Predictive distribution of {len(self.draws)} draws>"

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x).

        Returns
        -------
        float or ndarray
        """
        return np.exp(self._in_blocks(self.logsf, _amounts(x)))

    def cdf(self, x: ArrayLike) -> Values:
        """P(X <= x).

        Returns
        -------
        float or ndarray
        """
        return 0.0 - np.expm1(self._in_blocks(self.logsf, _amounts(x)))

    def ppf(self, p: ArrayLike) -> Values:
        """The least x with P(X <= x) >= p.

        Returns
        -------
        float or ndarray
            In the unit of the losses.
        """
        levels = checks.floats("p", p)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError("p must be between 0 and 1.")
        return self._in_blocks(lambda some: self.quantile(some, 1 - some), levels)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Independent values, each from a draw of its own.

        Returns
        -------
        float or ndarray
            Of this size, in the unit of the losses.
        """
        rng = np.random.default_rng(random_state)
        values = np.array(rng.random(size))
        draws = len(self.draws)
        ends = np.cumsum(rng.multinomial(values.size, np.full(draws, 1 / draws)))
        for draw, levels in enumerate(np.split(values.reshape(-1), ends[:-1])):
            if levels.size:
                levels[:] = self.draws[draw].quantile(levels, 1 - levels)[0]
        return rng.permuted(values)[()] if values.ndim else values[()]

    def _in_blocks(self, method: Callable[[Floats], Floats], points: Floats) -> Values:
        """A method at these points, few enough at a time for every draw's values to fit."""
        results = np.empty(points.size)
        for block in evaluation_blocks(points.size, evaluations_each=len(self.draws)):
            results[block] = method(points.ravel()[block])[0]
        return results.reshape(points.shape)[()]

    def _average(self, logs: Floats) -> Floats:
        return logsumexp(logs, axis=0, keepdims=True) - np.log(len(self.draws))

    def logsf(self, x: Floats) -> Floats:
        return np.minimum(self._average(self.draws.logsf(x)), 0.0)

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
        if above == 0:
            return high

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


def _amounts(x: ArrayLike) -> Floats:
    amounts = checks.floats("x", x)
    if np.isnan(amounts).any():
        raise ValueError("x is NaN (missing).")
    return amounts
