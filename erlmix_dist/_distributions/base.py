"""What the SciPy distributions share: every method is a thin call on a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from erlmix_dist._distributions import closure
from erlmix_dist._distributions.expect import Function, Integral
from erlmix_dist._distributions.moments import central_moment
from erlmix_dist._model.foreign import Foreign, SciPyDensity, check_continuous, is_scipy
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.survival_table import SurvivalTable
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Flags, Floats, Numbers, Seed, Values
from erlmix_dist._support.warnings import ErlmixWarning, TailWarning, warn

MAX_GRID = 50_000_000  # limits the memory that `discretize` takes
_TOLERATED_LOST_MEAN = 1e-6  # the share of the mean that may lie beyond its grid, without a warning

# Given how far some prices reach, a warning's text or None. The argument is a `Reach`, which is
# defined in a layer that this one may not import.
Caution = Callable[[Any], str | None]
Size = int | tuple[int, ...] | None
RandomState = np.random.Generator | np.random.RandomState
Distribution = TypeVar("Distribution", bound="ModelDistribution")


def pointwise(method: Callable[..., Floats], *arguments: Numbers) -> Floats:
    """A one-draw model's method, called on arrays of any one shape, with a result of that shape."""
    flat = [np.ravel(np.asarray(argument, dtype=np.float64)) for argument in arguments]
    result = method(*flat).reshape(np.shape(arguments[0]))
    return result[()]  # a scalar, if it has no dimensions


class ModelDistribution(stats.rv_continuous):
    """A distribution of losses whose parameters are fixed when it is built.

    `cdf`, `sf`, the quantiles, the moments and the risk measures all count any point masses. At
    one of them `pdf` gives its probability, as `pm.Censored` does, so that it is the likelihood.

    Most methods that start with an underscore are SciPy's hooks, and SciPy keeps the ends of the
    support in `a` and `b`. A subclass calls `_start`, and gives `_arguments`, `_central_moment` and
    `_integral`.
    """

    _model: LossModel | SurvivalTable
    _caution: Caution | None = None
    error = 0.0  # the relative error of a sum that has no closed form

    def _start(self, model: LossModel | SurvivalTable, name: str, seed: Seed) -> None:
        """Finish a subclass's constructor, once it has built its model."""
        self._model = model
        low, high = model.support()
        super().__init__(a=low, b=high, name=name, seed=seed)

    def _arguments(self) -> dict[str, Any]:
        """Constructor arguments that rebuild this distribution exactly."""
        raise NotImplementedError

    def _central_moment(self, mean: float, power: int) -> float:
        """E[(X - mean) ** power], which is known to be finite."""
        raise NotImplementedError

    def _integral(
        self,
        function: Function,
        low: float,
        high: float,
        points: Sequence[float],
        options: Mapping[str, object],
    ) -> float:
        """E[function(X); low <= X <= high] for the continuous part alone. See `Integral`."""
        raise NotImplementedError

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**self._arguments(), "seed": self._ctor_param["seed"]}

    def _construct_doc(self, docdict: object, shapes_vals: object = None) -> None:
        """Keep the class's own docstring. SciPy's template is slow to fill in."""

    def _shape_info(self) -> list[object]:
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

    def _priceable(self) -> LossModel | SurvivalTable:
        return self._model

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its amount."""
        return {
            amount.item(): math.exp(log_probability.item())
            for amount, log_probability in self._model.each_mass()
        }

    # SciPy undoes loc and scale before it calls us, so an amount arrives a rounding away.

    def _support_mask(self, x: Numbers) -> Flags:
        return (self.a * (1 - SAME) <= x) & (x <= self.b * (1 + SAME))

    def _open_support_mask(self, x: Numbers) -> Flags:
        # SciPy takes the cdf to be 0 at the bottom of the support, where there may be mass.
        if self._model.masses:
            return (self.a * (1 - SAME) <= x) & (x < self.b)
        return (self.a < x) & (x < self.b)

    def _nothing_above(self, x: ArrayLike, *args: Any, **kwds: Any) -> Flags:
        """With all the mass on one point, SciPy would count that point as below the support."""
        return np.greater_equal(x, self.support(*args, **kwds)[1])

    def _scale_on_masses(self, x: ArrayLike, *args: Any, **kwds: Any) -> Floats:
        """SciPy divides a density by `scale`. This undoes that where it is a probability."""
        _, loc, scale = self._parse_args(*args, **kwds)
        with np.errstate(invalid="ignore", divide="ignore"):
            unscaled = onto((np.asarray(x) - loc) / scale, self._model.mass_amounts)
        return np.where(np.isin(unscaled, self._model.mass_amounts), np.abs(scale), 1.0)

    def pdf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """The density, but the probability at a point mass.

        Returns
        -------
        float, or array in the shape of x
            Probability per unit of loss, except at a point mass.
        """
        out = super().pdf(x, *args, **kwds)
        if not self._model.masses:
            return out
        return out * self._scale_on_masses(x, *args, **kwds)

    def logpdf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """The logarithm of `pdf`.

        Returns
        -------
        float, or array in the shape of x
            It is -inf outside the support.
        """
        out = super().logpdf(x, *args, **kwds)
        if not self._model.masses:
            return out
        return out + np.log(self._scale_on_masses(x, *args, **kwds))

    def sf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """The survival function.

        Returns
        -------
        float, or array in the shape of x
            P(X > x).
        """
        out = super().sf(x, *args, **kwds)
        if self.a < self.b:
            return out
        return np.where(self._nothing_above(x, *args, **kwds), 0, out)[()]

    def logsf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """The logarithm of `sf`.

        Returns
        -------
        float, or array in the shape of x
            log P(X > x), which stays accurate where `sf` underflows.
        """
        out = super().logsf(x, *args, **kwds)
        if self.a < self.b:
            return out
        return np.where(self._nothing_above(x, *args, **kwds), -np.inf, out)[()]

    def _logpdf(self, x: Numbers) -> Floats:
        return pointwise(self._model.logpdf, np.clip(x, self.a, self.b))

    def _logcdf(self, x: Numbers) -> Floats:
        return pointwise(self._model.logcdf, x)

    def _logsf(self, x: Numbers) -> Floats:
        return pointwise(self._model.logsf, x)

    def _pdf(self, x: Numbers) -> Floats:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Numbers) -> Floats:
        return np.exp(self._logcdf(x))

    def _sf(self, x: Numbers) -> Floats:
        return np.exp(pointwise(lambda flat: self._model.log_between(flat, np.inf), x))

    def _ppf(self, p: Numbers) -> Floats:
        return pointwise(self._model.quantile, p, 1 - p)

    def _isf(self, q: Numbers) -> Floats:
        return pointwise(self._model.quantile, 1 - q, q)

    def _rvs(self, size: Size, random_state: RandomState) -> Floats:
        return self._isf(1 - random_state.uniform(size=size))

    def rvs(self, *args: Any, **kwds: Any) -> Values:
        """Random draws, with SciPy's arguments: `rvs(size=1000, random_state=rng)`.

        Returns
        -------
        float, or array of shape `size`
            Amounts, in the unit of the losses.
        """
        if args and "size" not in kwds:
            warn(
                "As in SciPy, the first argument of rvs is loc, so this is one shifted draw. "
                "Write rvs(size=...) for many draws, or rvs(loc=...) to shift.",
                ErlmixWarning,
            )
        return super().rvs(*args, **kwds)

    def _munp(self, n: int) -> float:
        """The raw moment of order n."""
        if n == 0:
            return 1.0
        return float(np.exp(self._model.log_layer(0.0, np.inf, int(n)).item()))

    def _stats(self, moments: str = "mv") -> tuple[float | None, ...]:
        """The mean, variance, skewness and excess kurtosis. Those not asked for may be None."""
        mean = self._munp(1)
        if moments == "m":
            return mean, None, None, None

        def central(power: int) -> float:
            if self._model.infinite_share(power):
                return np.inf
            return self._central_moment(mean, power)

        variance = central(2)

        def standardised(power: int) -> float:
            moment = central(power)
            if moment == np.inf:
                return np.inf
            if not variance > 0:
                return np.nan
            return moment / variance ** (power / 2)

        skewness = standardised(3) if "s" in moments else None
        kurtosis = standardised(4) - 3 if "k" in moments else None
        return mean, variance, skewness, kurtosis

    def moment(self, order: int, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Values:
        """The raw moment of a whole-number order. One that does not exist is inf.

        Returns
        -------
        float, or array in the shape of `loc` and `scale`
            E[(loc + scale * X) ** order], in the unit of the losses to that power.
        """
        order = checks.whole("order", order, least=0)
        shift, stretch = np.broadcast_arrays(np.asarray(loc, float), np.asarray(scale, float))
        raw = [self._munp(i) for i in range(order + 1)]
        if raw[-1] < np.inf:
            # The binomial expansion of (shift + stretch * X) ** order.
            terms = [
                math.comb(order, i) * raw[i] * stretch**i * shift ** (order - i)
                for i in range(order + 1)
            ]
            moment = np.sum(terms, axis=0)
        else:
            moment = np.full(shift.shape, np.inf)
        return np.where(stretch > 0, moment, np.nan)[()]

    def _entropy(self) -> float:
        if self._model.masses:
            return -np.inf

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
        the amounts at which `func` jumps as `points`.

        Returns
        -------
        float
            In the unit of `func`. If `conditional`, it is divided by P(lb <= X <= ub).
        """
        self._parse_args(*args, loc=loc, scale=scale)
        if not scale > 0:
            return np.nan

        def unscaled(amount: float) -> float:
            return (amount - loc) / scale

        def function(x: float) -> float:
            amount = loc + scale * x
            return amount if func is None else func(amount)

        start = -np.inf if lb is None else unscaled(lb)
        end = np.inf if ub is None else unscaled(ub)
        low, high = onto(sorted((start, end)), self._model.mass_amounts).tolist()
        jumps = kwds.pop("points", None)
        points = [] if jumps is None else [unscaled(amount) for amount in jumps]
        total = self._partial_expectation(function, low, high, points, kwds)

        if conditional:
            mass = math.exp(self._model.log_between(low, high, closed=True).item())
            if mass == 0:
                raise ValueError(
                    "[lb, ub] holds no representable mass. Use truncate(lb, ub).expect()."
                )
            return np.float64(total / mass)
        sign = 1 if start <= end else -1  # as for any integral whose limits are reversed
        return np.float64(sign * total)

    def _partial_expectation(
        self,
        function: Function,
        low: float,
        high: float,
        points: Sequence[float],
        options: Mapping[str, object],
    ) -> float:
        """E[function(X); low <= X <= high], over the point masses and the continuous part."""
        total = sum(
            probability * function(amount)
            for amount, probability in self.atoms.items()
            if low <= amount <= high
        )
        rest = math.exp(self._model.log_rest.item())
        if rest:
            total += rest * self._integral(function, low, high, points, options)
        return total

    def fit(self, data: ArrayLike, *args: Any, **kwds: Any) -> tuple[float, float]:
        """SciPy's `fit`, which estimates only `loc` and `scale`. Use `erlmix_dist.em.fit`.

        Returns
        -------
        loc, scale : float
            The shift, in the unit of the data, and the factor that fit them best.
        """
        warn(
            "This fit() estimates only loc and scale. "
            "Use erlmix_dist.em.fit to estimate the order, stages, weights and theta.",
            ErlmixWarning,
        )
        return super().fit(data, *args, **kwds)

    def hazard(self, x: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Values:
        """The hazard rate pdf(x) / sf(x). It is inf at the top of the support and NaN beyond.

        Returns
        -------
        float, or array in the shape of x
            A rate per unit of loss.
        """
        with np.errstate(invalid="ignore"):
            return np.exp(self.logpdf(x, loc, scale) - self.logsf(x, loc, scale))

    def _window(self, lower: float | None, upper: float | None) -> list[float]:
        """Checked bounds. One that is a point mass or an end but for rounding becomes that."""
        landmarks = np.union1d(self._model.mass_amounts, [self.a, self.b])
        return onto(checks.window(lower, upper), landmarks).tolist()

    def discretize(self, step: float, size: int) -> Floats:
        """Probabilities on 0, step, ..., (size - 1) step that keep the mean, for FFT tools.

        The mass between two grid points is shared between them so that every limited mean on the
        grid is exact. The last point takes all that lies beyond it, with a warning if that loses
        more than one part in a million of the mean.

        Returns
        -------
        array of shape (size,)
            The probability of each grid point. They sum to 1.
        """
        step = checks.positive("step", step)
        size = checks.whole("size", size, least=2)
        if size > MAX_GRID:
            raise ValueError(f"size is {size:,}, but the limit is {MAX_GRID:,}.")
        grid = step * np.arange(size)
        # The average of the survival function over each step.
        mean_survival = np.exp(self._model.log_layer(grid[:-1], grid[1:], 1)[0]) / step
        lost = math.exp(self._model.log_layer(grid[-1], np.inf, 1).item())
        if lost > _TOLERATED_LOST_MEAN * step * mean_survival.sum():
            warn(
                f"The grid ends at {grid[-1]:.6g}, and {lost:.4g} of the mean lies beyond it. "
                "Raise step or size, or censor() the distribution at the policy limit.",
                TailWarning,
            )
        falls = -np.diff(mean_survival, prepend=1.0, append=0.0)
        return np.maximum(falls, 0.0)


class LossDistribution(ModelDistribution):
    """A distribution whose model is an Erlang body, with any tail and point masses."""

    _model: LossModel

    def _central_moment(self, mean: float, power: int) -> float:
        return central_moment(self._model, mean, power)

    def _integral(
        self,
        function: Function,
        low: float,
        high: float,
        points: Sequence[float],
        options: Mapping[str, object],
    ) -> float:
        return Integral(self._model, function, points=points, options=options).over(low, high)

    def censor(self, lower: float | None = None, upper: float | None = None) -> AtomicDistribution:
        """X clipped to [lower, upper], with the mass outside moved onto the bounds.

        Returns
        -------
        AtomicDistribution
            The distribution of the clipped loss. Its `atoms` give the mass on each bound.
        """
        low, high = self._window(lower, upper)
        return AtomicDistribution(closure.censored(self._model, low, high))

    def layer(self, attachment: float, limit: float = np.inf) -> AtomicDistribution:
        """The payment min((X - attachment)+, limit), which is 0 for a loss below the layer.

        Returns
        -------
        AtomicDistribution
            The distribution of the payment per loss, from 0 to `limit`.
        """
        start, width = checks.layer(attachment, limit)
        low, high = self._window(start, start + width)
        return AtomicDistribution(closure.layer_payment(self._model, low, high, width))


class AtomicDistribution(LossDistribution):
    """What `dist.censor`, `dist.layer` and a sum in closed form return."""

    def __init__(self, model: LossModel, *, seed: Seed = None) -> None:
        self._start(model, "erlang_atomic", seed)

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._model}

    def __repr__(self) -> str:
        masses = ", ".join(f"{mass:.4g} at {amount:g}" for amount, mass in self.atoms.items())
        return f"<Erlang distribution on [{self.a:g}, {self.b:g}] with mass {masses or 'nowhere'}>"


class HasDistribution(Protocol):
    """A `Fit`, to the code beneath it."""

    @property
    def dist(self) -> LossDistribution: ...

    @property
    def loglik(self) -> float: ...


def unwrapped(model: object) -> Any:
    """A `Fit`'s distribution. Anything else is returned as it is."""
    if hasattr(model, "loglik") and hasattr(model, "dist"):
        return model.dist
    return model


def model_of(dist: LossDistribution) -> LossModel:
    """The internal model of a distribution."""
    return dist._model


def with_caution(dist: Distribution, caution: Caution) -> Distribution:
    """The distribution, whose prices now warn as those of the fit behind it do."""
    dist._caution = caution
    return dist


def arguments_of(dist: LossDistribution) -> dict[str, Any]:
    """Constructor arguments that rebuild a distribution exactly."""
    return dist._arguments()


def any_model_of(thing: object) -> WithMasses | None:
    """The model of a `Fit` or of any distribution, ours or SciPy's. None for anything else."""
    dist = unwrapped(thing)
    if isinstance(dist, ModelDistribution):
        return dist._model
    # One of ours that SciPy has frozen, as in `dist(scale=2)`, keeps the original as `dist`.
    original = getattr(dist, "dist", None)
    if isinstance(original, ModelDistribution):
        _, loc, scale = original._parse_args(*dist.args, **dist.kwds)
        if checks.number("loc", loc) == 0:
            return original._model.rescaled(checks.positive("scale", scale))
        if original.atoms:
            raise ValueError("A distribution with point masses cannot be shifted by loc here.")
    if not is_scipy(dist):
        return None
    check_continuous(dist)
    return Foreign(SciPyDensity(dist))


def within(model: WithMasses, lower: float, upper: float) -> WithMasses:
    """The model given that the loss is in the window."""
    if isinstance(model, Foreign):
        return Foreign(replace(model.density, lower=lower, upper=upper), model.masses)
    low, high = model.support()
    if lower <= low and high <= upper:
        return model
    if not isinstance(model, LossModel):
        raise ValueError("A numerical sum cannot be compared with truncated data.")
    return closure.conditioned(model, lower, upper)
