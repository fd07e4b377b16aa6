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

MAX_GRID = 50_000_000
Distribution = TypeVar("Distribution", bound="ModelDistribution")


def pointwise(method: Callable[..., Floats], *arguments: Numbers) -> Floats:
    """Call a method of a one-draw model on arrays of any one shape."""
    flat = [np.ravel(np.asarray(argument, dtype=np.float64)) for argument in arguments]
    return method(*flat).reshape(np.shape(arguments[0]))[()]


class ModelDistribution(stats.rv_continuous):
    """A distribution of losses whose parameters are fixed when it is built.

    `cdf`, `sf`, the quantiles, the moments and the risk measures all count any point masses. At
    one of them `pdf` gives its probability, as `pm.Censored` does, so that it is the likelihood.
    """

    _model: LossModel | SurvivalTable
    _caution: Callable[[Any], str | None] | None = None
    error = 0.0  # the relative error of a sum that has no closed form

    def _start(self, model: LossModel | SurvivalTable, name: str, seed: Seed) -> None:
        self._model = model
        low, high = model.support()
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

    def _priceable(self) -> LossModel | SurvivalTable:
        return self._model

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its place."""
        return {at.item(): math.exp(log_mass.item()) for at, log_mass in self._model.each_mass()}

    # SciPy undoes loc and scale before it calls us, so an amount arrives a rounding away.

    def _support_mask(self, x: Numbers) -> Flags:
        return (self.a * (1 - SAME) <= x) & (x <= self.b * (1 + SAME))

    def _open_support_mask(self, x: Numbers) -> Flags:
        # SciPy takes the cdf to be 0 at the bottom of the support, where there may be mass.
        return (self.a * (1 - SAME) <= x if self._model.masses else self.a < x) & (x < self.b)

    def _nothing_above(self, x: ArrayLike, *args: Any, **kwds: Any) -> Flags:
        """With all the mass on one point, SciPy would count that point as below the support."""
        return np.greater_equal(x, self.support(*args, **kwds)[1])

    def _scale_on_masses(self, x: ArrayLike, *args: Any, **kwds: Any) -> Floats:
        """SciPy divides a density by `scale`. This undoes that where it is a probability."""
        _, loc, scale = self._parse_args(*args, **kwds)
        with np.errstate(invalid="ignore", divide="ignore"):
            at = onto((np.asarray(x) - loc) / scale, self._model.mass_amounts)
        return np.where(np.isin(at, self._model.mass_amounts), np.abs(scale), 1.0)

    def pdf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """The density, but the probability at a point mass."""
        out = super().pdf(x, *args, **kwds)
        return out * self._scale_on_masses(x, *args, **kwds) if self._model.masses else out

    def logpdf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """The logarithm of `pdf`."""
        out = super().logpdf(x, *args, **kwds)
        return out + np.log(self._scale_on_masses(x, *args, **kwds)) if self._model.masses else out

    def sf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """P(X > x)."""
        out = super().sf(x, *args, **kwds)
        return (
            out if self.a < self.b else np.where(self._nothing_above(x, *args, **kwds), 0, out)[()]
        )

    def logsf(self, x: ArrayLike, *args: Any, **kwds: Any) -> Values:
        """log P(X > x)."""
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
        return np.exp(pointwise(lambda at: self._model.log_between(at, np.inf), x))

    def _ppf(self, p: Numbers) -> Floats:
        return pointwise(self._model.quantile, p, 1 - p)

    def _isf(self, q: Numbers) -> Floats:
        return pointwise(self._model.quantile, 1 - q, q)

    def _rvs(self, size: Any = None, random_state: Any = None) -> Floats:
        return self._isf(1 - random_state.uniform(size=size))

    def rvs(self, *args: Any, **kwds: Any) -> Values:
        """Random draws, with SciPy's arguments: `rvs(size=1000, random_state=rng)`."""
        if args and "size" not in kwds:
            warn(
                "As in SciPy, the first argument of rvs is loc, so this is one shifted draw. "
                "Write rvs(size=...) for many draws, or rvs(loc=...) to shift.",
                ErlmixWarning,
            )
        return super().rvs(*args, **kwds)

    def _munp(self, n: int) -> float:
        return float(np.exp(self._model.log_layer(0.0, np.inf, int(n)).item())) if n else 1.0

    def _stats(self, moments: str = "mv") -> tuple[float | None, ...]:
        mean = self._munp(1)

        def central(power: int) -> float:
            missing = self._model.infinite_share(power)
            return np.inf if missing else self._central_moment(mean, power)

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

    def moment(self, order: int, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Values:
        """The raw moment of a whole-number order. One that does not exist is inf."""
        order = checks.whole("order", order, least=0)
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

        return -np.inf if self._model.masses else self.expect(surprise)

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
        a, b = onto(sorted((a, b)), self._model.mass_amounts).tolist()

        def function(x: float) -> float:
            return loc + scale * x if func is None else func(loc + scale * x)

        model, given = self._model, kwds.pop("points", None)
        points = [(x - loc) / scale for x in (() if given is None else given)]
        total = sum(mass * function(at) for at, mass in self.atoms.items() if a <= at <= b)
        if rest := math.exp(model.log_rest.item()):
            total += rest * self._integral(function, a, b, points, kwds)
        mass = math.exp(model.log_between(a, b, closed=True).item())
        if conditional and mass == 0:
            raise ValueError("[lb, ub] holds no representable mass. Use truncate(lb, ub).expect().")
        return np.float64(total / mass if conditional else sign * total)

    def fit(self, data: ArrayLike, *args: Any, **kwds: Any) -> tuple[float, float]:
        """SciPy's `fit`, which estimates only `loc` and `scale`. Use `erlmix_dist.em.fit`."""
        warn(
            "This fit() estimates only loc and scale. "
            "Use erlmix_dist.em.fit to estimate the order, stages, weights and theta.",
            ErlmixWarning,
        )
        return super().fit(data, *args, **kwds)

    def hazard(self, x: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Values:
        """The hazard rate pdf(x) / sf(x). It is inf at the top of the support and NaN beyond."""
        with np.errstate(invalid="ignore"):
            return np.exp(self.logpdf(x, loc, scale) - self.logsf(x, loc, scale))

    def _window(self, lower: float | None, upper: float | None) -> list[float]:
        """Checked bounds. One that is a point mass or an end but for rounding becomes that."""
        return onto(
            checks.window(lower, upper), np.union1d(self._model.mass_amounts, [self.a, self.b])
        ).tolist()

    def discretize(self, step: float, size: int) -> Floats:
        """Probabilities on 0, step, ..., (size - 1) step that keep the mean, for FFT tools.

        The mass between two grid points is shared between them so that every limited mean on the
        grid is exact. The last point takes all that lies beyond it, with a warning if that loses
        more than one part in a million of the mean.
        """
        step, size = checks.positive("step", step), checks.whole("size", size, least=2)
        if size > MAX_GRID:
            raise ValueError(f"size is {size:,}, but the limit is {MAX_GRID:,}.")
        grid = step * np.arange(size)
        mean_survival = np.exp(self._model.log_layer(grid[:-1], grid[1:], 1)[0]) / step
        lost = math.exp(self._model.log_layer(grid[-1], np.inf, 1).item())
        if lost > 1e-6 * step * mean_survival.sum():
            warn(
                f"The grid ends at {grid[-1]:.6g}, and {lost:.4g} of the mean lies beyond it. "
                "Raise step or size, or censor() the distribution at the policy limit.",
                TailWarning,
            )
        return np.maximum(-np.diff(np.r_[1.0, mean_survival, 0.0]), 0.0)


class LossDistribution(ModelDistribution):
    """One whose model is an Erlang body, with any tail and point masses."""

    _model: LossModel

    def _central_moment(self, mean: float, power: int) -> float:
        return central_moment(self._model, mean, power)

    def _integral(
        self,
        function: Function,
        a: float,
        b: float,
        points: Sequence[float],
        options: Mapping[str, Any],
    ) -> float:
        return Integral(self._model, function, points=points, options=options).over(a, b)

    def censor(self, lower: float | None = None, upper: float | None = None) -> AtomicDistribution:
        """X clipped to [lower, upper], with the mass outside moved onto the bounds."""
        low, high = self._window(lower, upper)
        return AtomicDistribution(closure.clipped(self._model, low, high))

    def layer(self, attachment: float, limit: float = np.inf) -> AtomicDistribution:
        """The payment min((X - attachment)+, limit), which is 0 for a loss below the layer."""
        start, width = checks.layer(attachment, limit)
        low, high = self._window(start, start + width)
        return AtomicDistribution(closure.clipped(self._model, low, high, width))


class AtomicDistribution(LossDistribution):
    """What `dist.censor`, `dist.layer` and a sum in closed form return."""

    def __init__(self, model: LossModel, *, seed: Seed = None) -> None:
        self._start(model, "erlang_atomic", seed)

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._model}

    def __repr__(self) -> str:
        masses = ", ".join(f"{mass:.4g} at {place:g}" for place, mass in self.atoms.items())
        return f"<Erlang distribution on [{self.a:g}, {self.b:g}] with mass {masses or 'nowhere'}>"


class HasDistribution(Protocol):
    """A `Fit`, to the code beneath it."""

    @property
    def dist(self) -> LossDistribution: ...

    @property
    def loglik(self) -> float: ...


def unwrapped(model: Any) -> Any:
    """A `Fit`'s distribution. Anything else is returned as it is."""
    return model.dist if hasattr(model, "loglik") and hasattr(model, "dist") else model


def model_of(dist: LossDistribution) -> LossModel:
    """The internal model of a distribution."""
    return dist._model


def with_caution(dist: Distribution, caution: Callable[[Any], str | None]) -> Distribution:
    """The distribution, whose prices now warn as those of the fit behind it do."""
    dist._caution = caution
    return dist


def arguments_of(dist: LossDistribution) -> dict[str, Any]:
    """Constructor arguments that rebuild a distribution exactly."""
    return dist._arguments()


def any_model_of(thing: Any) -> WithMasses | None:
    """The model of a `Fit` or of any distribution, ours or SciPy's. None for anything else."""
    dist = unwrapped(thing)
    if isinstance(dist, ModelDistribution):
        return dist._model
    if isinstance(frozen := getattr(dist, "dist", None), ModelDistribution):
        _, loc, scale = frozen._parse_args(*dist.args, **dist.kwds)
        if checks.number("loc", loc) == 0:
            return frozen._model.rescaled(checks.positive("scale", scale))
        if frozen.atoms:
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
