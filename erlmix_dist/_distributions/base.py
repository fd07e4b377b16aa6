"""What the SciPy distributions share: every method is a thin call on a `Law`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from erlmix_dist import _checks
from erlmix_dist._distributions.expect import Function, Integral
from erlmix_dist._distributions.moments import central_moment
from erlmix_dist._law import AtomicLaw, Law, as_atomic
from erlmix_dist._types import Floats, Numbers
from erlmix_dist._warnings import ErlmixWarning, TailWarning, warn

if TYPE_CHECKING:
    from erlmix_dist._distributions.atomic import AtomicDistribution

MAX_GRID = 50_000_000


def pointwise(method: Callable[..., Floats], *arguments: Numbers) -> Floats:
    """Call a method of a one-draw law on arrays of any one shape."""
    flat = [np.ravel(np.asarray(argument, dtype=np.float64)) for argument in arguments]
    return method(*flat).reshape(np.shape(arguments[0]))[()]


class LossDistribution(stats.rv_continuous):
    """A distribution of losses whose parameters are fixed when it is built."""

    _law: Law | AtomicLaw

    def _start(self, law: Law | AtomicLaw, name: str, seed: Any) -> None:
        self._law = law
        low, high = law.support()
        super().__init__(a=low, b=high, name=name, seed=seed)

    def _arguments(self) -> dict[str, Any]:
        """Constructor arguments that rebuild this distribution exactly."""
        raise NotImplementedError

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**self._arguments(), "seed": self._ctor_param["seed"]}

    def _construct_doc(self, docdict: Any, shapes_vals: Any = None) -> None:
        """Keep the class's own docstring. SciPy's template is slow to fill in."""

    def _shape_info(self) -> list[Any]:
        return []

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        # A copy of NumPy's global generator would repeat the same draws in every worker.
        if state["_random_state"] is np.random.mtrand._rand:
            state["_random_state"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.random_state = state["_random_state"]

    def _priceable(self) -> Law | AtomicLaw:
        return self._law

    def _logpdf(self, x: Numbers) -> Floats:
        return pointwise(self._law.logpdf, x)

    def _logcdf(self, x: Numbers) -> Floats:
        return pointwise(self._law.logcdf, x)

    def _logsf(self, x: Numbers) -> Floats:
        return pointwise(self._law.logsf, x)

    def _pdf(self, x: Numbers) -> Floats:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Numbers) -> Floats:
        return np.exp(self._logcdf(x))

    def _sf(self, x: Numbers) -> Floats:
        return np.exp(pointwise(lambda at: self._law.log_between(at, np.inf), x))

    def _ppf(self, p: Numbers) -> Floats:
        return pointwise(self._law.quantile, p, 1 - p)

    def _isf(self, q: Numbers) -> Floats:
        return pointwise(self._law.quantile, 1 - q, q)

    def _rvs(self, size: Any = None, random_state: Any = None) -> Floats:
        return self._isf(1 - random_state.uniform(size=size))

    def rvs(self, *args: Any, **kwds: Any) -> Floats:
        """Random draws, with SciPy's arguments: `rvs(size=1000, random_state=rng)`."""
        if args and "size" not in kwds:
            warn(
                "As in SciPy, the first argument of rvs is loc, so this is one shifted draw. "
                "Write rvs(size=...) for many draws, or rvs(loc=...) to shift.",
                ErlmixWarning,
            )
        return super().rvs(*args, **kwds)

    def _munp(self, n: int) -> float:
        return float(np.exp(self._law.log_layer(0.0, np.inf, int(n)).item())) if n else 1.0

    def _stats(self, moments: str = "mv") -> tuple[float | None, ...]:
        mean = self._munp(1)

        def central(power: int) -> float:
            missing = self._law.infinite_share(power)
            return np.inf if missing else central_moment(self._law, mean, power)

        def standardised(power: int) -> float:
            moment = central(power)
            if moment == np.inf:
                return np.inf
            return moment / variance ** (power / 2) if variance > 0 else np.nan

        if moments == "m":
            return mean, None, None, None
        variance = central(2)
        skew = standardised(3) if "s" in moments else None
        return mean, variance, skew, standardised(4) - 3 if "k" in moments else None

    def moment(self, order: int, loc: Numbers = 0, scale: Numbers = 1) -> Floats:
        """The raw moment of a whole-number order. One that does not exist is inf."""
        order = _checks.whole("order", order, least=0)
        shift, stretch = np.broadcast_arrays(np.asarray(loc, float), np.asarray(scale, float))
        raw = [self._munp(i) for i in range(order + 1)]
        total = np.full(shift.shape, np.inf)
        if raw[-1] < np.inf:
            terms = (math.comb(order, i) * raw[i] * stretch**i for i in range(order + 1))
            total = np.sum([term * shift ** (order - i) for i, term in enumerate(terms)], axis=0)
        return np.where(stretch > 0, total, np.nan)[()]

    def _entropy(self) -> float:
        def surprise(x: float) -> float:
            log_density = float(self._logpdf(x))
            return -log_density if log_density > -np.inf else 0.0

        return self.expect(surprise)

    def expect(
        self,
        func: Function | None = None,
        args: tuple[()] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> float:
        """E[func(X); lb <= X <= ub], with SciPy's arguments.

        It is inf where `func` outgrows the tail. Quadrature can step over a narrow feature, so give
        the places where `func` jumps as `points`.
        """
        self._parse_args(*args, loc=loc, scale=scale)
        if not scale > 0:
            return np.nan
        a = -np.inf if lb is None else (lb - loc) / scale
        b = np.inf if ub is None else (ub - loc) / scale
        sign = 1 if a <= b or conditional else -1
        a, b = min(a, b), max(a, b)

        def function(x: float) -> float:
            return loc + scale * x if func is None else func(loc + scale * x)

        law = as_atomic(self._law)
        given = kwds.pop("points", None)
        points = [(x - loc) / scale for x in (() if given is None else given)]
        integral = Integral(law.base, function, points=points, options=kwds)
        spread = integral.over(max(a, law.floor), min(b, law.cap))
        total = math.exp(law.log_positive) * spread
        mass = math.exp(law.log_between(a, b).item())
        for place, log_mass in zip(*law.atoms(), strict=True):
            total += math.exp(log_mass) * function(place) if a <= place <= b else 0.0
            mass += math.exp(log_mass) if place == a else 0.0
        if conditional and mass == 0:
            raise ValueError("[lb, ub] holds no representable mass. Use truncate(lb, ub).expect().")
        return np.float64(total / mass if conditional else sign * total)

    def fit(self, data: Numbers, *args: Any, **kwds: Any) -> tuple[float, float]:
        """SciPy's `fit`, which estimates only `loc` and `scale`. Use `erlmix_dist.em.fit`."""
        warn(
            "This fit() estimates only loc and scale. "
            "Use erlmix_dist.em.fit to estimate the order, stages, weights and theta.",
            ErlmixWarning,
        )
        return super().fit(data, *args, **kwds)

    def hazard(self, x: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> Floats:
        """The hazard rate pdf(x) / sf(x). It is inf at the top of the support and NaN beyond."""
        with np.errstate(invalid="ignore"):
            return np.exp(self.logpdf(x, loc, scale) - self.logsf(x, loc, scale))

    def censor(self, lower: float | None = None, upper: float | None = None) -> AtomicDistribution:
        """X clipped to [lower, upper], with the mass outside moved onto the bounds."""
        from erlmix_dist._distributions.atomic import AtomicDistribution

        floor, cap = _checks.window(lower, upper)
        law = as_atomic(self._law)
        floor, cap = min(max(law.floor, floor), cap), max(min(law.cap, cap), floor)
        return AtomicDistribution(AtomicLaw(law.base, floor, cap, law.log_positive))

    def discretize(self, step: float, size: int) -> Floats:
        """Probabilities on 0, step, ..., (size - 1) step that keep the mean, for FFT tools.

        The mass between two grid points is shared between them so that every limited mean on the
        grid is exact. The last point takes all that lies beyond it, with a warning if that loses
        more than one part in a million of the mean.
        """
        step, size = _checks.positive("step", step), _checks.whole("size", size, least=2)
        if size > MAX_GRID:
            raise ValueError(f"size is {size:,}, but the limit is {MAX_GRID:,}.")
        grid = step * np.arange(size)
        mean_survival = np.exp(self._law.log_layer(grid[:-1], grid[1:], 1)[0]) / step
        lost = math.exp(self._law.log_layer(grid[-1], np.inf, 1).item())
        if lost > 1e-6 * step * mean_survival.sum():
            warn(
                f"The grid ends at {grid[-1]:.6g}, and {lost:.4g} of the mean lies beyond it. "
                "Raise step or size, or censor() the distribution at the policy limit.",
                TailWarning,
            )
        return np.maximum(-np.diff(np.r_[1.0, mean_survival, 0.0]), 0.0)
