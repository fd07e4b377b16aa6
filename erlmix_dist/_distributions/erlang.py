"""The Erlang mixture and the Erlang-GPD splice."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._distributions import closure
from erlmix_dist._distributions.base import LossDistribution, RandomState, Size, model_of, pointwise
from erlmix_dist._distributions.laplace import laplace_transform
from erlmix_dist._distributions.tijms import tijms_components
from erlmix_dist._kernels.gpd import cumulative_hazard
from erlmix_dist._model.logs import log, normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Floats, Ints, Numbers, SciPyDistribution, Seed, Values
from erlmix_dist._support.warnings import TailWarning, UndefinedWarning, warn

_NEGLIGIBLE_SHARE = 1e-16  # a component with less of the window is lost in rounding
# `repr` shows an array in full up to this length, and otherwise its first few values and its last.
_LONGEST_SHOWN = 24
_FIRST_SHOWN = 4
# Up to this order, `rvs` picks components by counting, which has no branches to mispredict.
_MOST_COUNTED = 32


@dataclass(frozen=True)
class LogShares:
    """Log truncated weights in place of `weights`, which can underflow under truncation."""

    values: Floats


def _checked_components(
    weights: Numbers, stages: Numbers, theta: Numbers, lower: float, cut: float
) -> tuple[Floats, Ints, Floats]:
    """The log truncated weights, stages and scales of a body on [lower, cut]."""
    scales = checks.floats("theta", theta)
    for scale in scales.ravel():
        checks.positive("theta", scale)
    checks.same_index(weights=weights, stages=stages, theta=theta)
    already_truncated = isinstance(weights, LogShares)
    log_weights = weights.values if already_truncated else log(checks.weights("weights", weights))
    stages = checks.stages(stages)
    if log_weights.ndim != 1 or log_weights.shape != stages.shape:
        raise ValueError(
            "weights and stages must be one-dimensional and of the same length, "
            f"but have shapes {log_weights.shape} and {stages.shape}."
        )
    if scales.shape not in ((), stages.shape):
        raise ValueError(
            f"theta must be a single number or have one for each of the {stages.size} components, "
            f"but has shape {scales.shape}."
        )
    if not already_truncated and lower < cut:
        log_weights = normalise(log_weights + window_log_masses(stages, scales, lower, cut))
    return log_weights, stages, scales


def _checked_masses(
    masses: Mapping[float, float], lower: float, upper: float
) -> dict[float, float]:
    """The point masses that have any probability, by ascending amount."""
    if not hasattr(masses, "items"):
        raise TypeError("Point masses are a dict of probabilities by amount, like {0: 0.3}.")
    checked = {}
    for amount, probability in masses.items():
        amount = checks.number("A point mass's amount", amount)
        probability = checks.number(f"The probability at {amount:.10g}", probability)
        if not (lower <= amount <= upper and amount < np.inf):
            raise ValueError(
                f"The point mass at {amount:.10g} is outside [{lower:.10g}, {upper:.10g}]."
            )
        if probability < 0:
            raise ValueError(f"The probability at {amount:.10g} is negative ({probability:g}).")
        checked[amount] = probability
    total = math.fsum(checked.values())
    if not total < 1:
        raise ValueError(f"The point masses must sum to less than 1, but sum to {total:.6g}.")
    return {amount: checked[amount] for amount in sorted(checked) if checked[amount] > 0}


def _argument_text(value: Numbers | dict[float, float]) -> str:
    """A constructor's argument as `repr` shows it: point masses, a number, or an array."""
    if isinstance(value, dict):
        pairs = [f"{amount:.10g}: {probability:.6g}" for amount, probability in value.items()]
        return "{" + ", ".join(pairs) + "}"
    if np.ndim(value) == 0:
        return format(value, ".7g")
    shown = [f"{entry:.6g}" for entry in value]
    if len(shown) > _LONGEST_SHOWN:
        shown = [*shown[:_FIRST_SHOWN], "...", shown[-1]]
    return "[" + ", ".join(shown) + "]"


class ErlangFamily(LossDistribution):
    """The parameters and operations that the mixture and the splice share."""

    _model: LossModel

    def _build(
        self, model: LossModel, masses: Mapping[float, float] | None, name: str, seed: Seed
    ) -> None:
        """Finish a constructor: check the point masses, and add them to the model."""
        if masses is None:
            masses = {}
        self._atoms = _checked_masses(masses, model.lower[0], model.upper[0])
        if self._atoms:
            mass_amounts, probabilities = np.transpose(list(self._atoms.items()))
            log_rest = math.log1p(-math.fsum(probabilities))
            model = model.with_masses(mass_amounts, np.log(probabilities), log_rest)
        self._start(model, name, seed)

    @classmethod
    def from_truncated_weights(
        cls, truncated_weights: ArrayLike, stages: ArrayLike, theta: ArrayLike, **others: Any
    ) -> Self:
        """Build from each component's share inside the window: the papers' pi or beta.

        Returns
        -------
        ErlangMixture or ErlangGPD
            The distribution with these `truncated_weights`. `others` go to its constructor.
        """
        shares = LogShares(log(checks.weights("truncated_weights", truncated_weights)))
        return cls(shares, stages, theta, **others)

    def _scalar(self, name: str) -> float:
        """A field of `Continuous.scalars`."""
        return float(self._model.continuous.scalars[name][0])

    @property
    def weights(self) -> Floats:
        """The mixing weights before truncation, with shape (order,).

        If a component lies almost wholly outside the window, the others' weights underflow to 0,
        and this warns. `truncated_weights` never do.
        """
        if weights_underflow(self):
            warn(
                "Some weights are too small for floating point, so they do not rebuild this "
                "distribution. Give its truncated_weights to from_truncated_weights.",
                UndefinedWarning,
            )
        return checks.read_only(np.exp(closure.log_weights_of(self._model)))

    @property
    def truncated_weights(self) -> Floats:
        """Each component's share of the Erlang part, inside its window, with shape (order,)."""
        return checks.read_only(np.exp(self._model.body.log_shares[0]))

    @property
    def stages(self) -> Ints:
        """The integer shape parameters, with shape (order,)."""
        return checks.read_only(self._model.body.stages[0].astype(np.int64))

    @property
    def order(self) -> int:
        """The number of Erlang components."""
        return self._model.order

    @property
    def theta(self) -> float | Floats:
        """The scale, in the unit of the losses: one number, or one for each component."""
        scales = self._model.body.scales[0]
        if self._model.separate:
            return checks.read_only(scales)
        return float(scales[0])

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its amount."""
        return dict(self._atoms)

    @property
    def lower(self) -> float:
        """The left truncation point."""
        return self._scalar("lower")

    @property
    def upper(self) -> float:
        """The right truncation point."""
        return self._scalar("upper")

    def _arguments(self) -> dict[str, Any]:
        arguments = {
            "weights": LogShares(self._model.body.log_shares[0]),
            "stages": self.stages,
            "theta": self.theta,
            "lower": self.lower,
            "upper": self.upper,
        }
        if self._atoms:
            arguments["point_masses"] = self.atoms
        return arguments

    def __repr__(self) -> str:
        constructor = type(self).__name__
        arguments = self._arguments()
        if weights_underflow(self):
            constructor += ".from_truncated_weights"
            del arguments["weights"]
            arguments = {"truncated_weights": self.truncated_weights, **arguments}
        else:
            arguments["weights"] = self.weights
        parts = [f"{name}={_argument_text(value)}" for name, value in arguments.items()]
        return f"{constructor}({', '.join(parts)})"

    def with_point_masses(self, masses: Mapping[float, float]) -> Self:
        """The distribution with these probabilities on these amounts, in place of any it has.

        The body and the tail keep their parameters, and share the probability that is left.

        Returns
        -------
        ErlangMixture or ErlangGPD
            A new distribution of the same class.

        Examples
        --------
        >>> dist = ErlangMixture([1], [2], 500.0).with_point_masses({0: 0.3, 1204: 0.1})
        >>> print(round(dist.mean(), 6))
        720.4
        """
        return type(self)(**{**self._updated_ctor_param(), "point_masses": masses})

    def truncate(self, lower: float | None = None, upper: float | None = None) -> ErlangFamily:
        """X given that it lies in [lower, upper].

        A bound outside the present window does nothing, and warns: nothing is known out there.
        A splice cut at or below its threshold becomes an `ErlangMixture`.

        Returns
        -------
        ErlangMixture or ErlangGPD
            The conditional distribution, with the same stages and scales.
        """
        low, high = self._window(lower, upper)
        widens_below = lower is not None and low < self.lower * (1 - SAME)
        widens_above = self.upper * (1 + SAME) < high < np.inf
        if widens_below or widens_above:
            warn(
                f"The distribution says nothing outside [{self.lower:,.10g}, {self.upper:,.10g}], "
                "so truncate cannot widen its window: the result is still for losses within it. A "
                "lower deductible, or a higher bound, needs data that reach there.",
                TailWarning,
            )
        return distribution_of(closure.conditioned(self._model, low, high), padded=True)

    def excess(self, retention: float) -> ErlangFamily:
        """X - retention given X > retention (Verbelen et al. 2015, section 5.3).

        The result has the same scales. Above its threshold a splice gives a GPD alone, which is
        an `ErlangGPD` with `tail_prob` 1.

        Returns
        -------
        ErlangMixture or ErlangGPD
            The distribution of the excess, in the unit of the losses.
        """
        retention = checks.number("retention", retention)
        shift = float(onto(retention, self._model.mass_amounts))
        if not 0 <= shift < self.b:
            raise ValueError(
                f"retention must be at least 0 and below the top of the support ({self.b:g}), "
                f"but is {shift:g}."
            )
        model = closure.conditioned(self._model, shift, np.inf, excess=True)
        return distribution_of(model, padded=True)

    def laplace(self, s: ArrayLike) -> Values:
        """The Laplace transform E[exp(-s X)] for real s. It is inf where that diverges.

        Returns
        -------
        float, or array in the shape of s
            It has no unit, since s is per unit of loss.
        """
        return pointwise(partial(laplace_transform, self._model), checks.floats("s", s))


def weights_underflow(dist: ErlangFamily) -> bool:
    """Whether a component that has a share of the window has a weight that no float can hold."""
    model = model_of(dist)
    too_small = np.exp(closure.log_weights_of(model)) < np.finfo(np.float64).smallest_normal
    return bool((too_small & (dist.truncated_weights > _NEGLIGIBLE_SHARE)).any())


def printable_weights(dist: ErlangFamily) -> Floats:
    """Its weights, with shape (order,), or NaN for all if they would not rebuild it."""
    if weights_underflow(dist):
        return np.full(dist.order, np.nan)
    return dist.weights


class ErlangMixture(ErlangFamily):
    """A mixture of Erlang distributions, optionally truncated and with point masses.

    The density is proportional to sum_j weights[j] * gamma.pdf(x, stages[j], scale=theta) on
    [lower, upper] (Yin and Lin 2016, equations 1.1 and 2.1). An instance is ready to use, like
    `scipy.stats.rv_histogram`. To estimate the parameters use `erlmix_dist.em.fit`: the inherited
    `fit` estimates only `loc` and `scale`.

    Parameters
    ----------
    weights : array of shape (order,)
        Mixing weights before truncation. Weights rounded for print are rescaled to sum to 1.
    stages : array of shape (order,)
        Whole-number shape parameters.
    theta : float, or array of shape (order,)
        The common scale, or one for each component, in the unit of the losses.
    lower, upper : float
        Truncation bounds. A value on a bound is inside.
    point_masses : dict, optional
        Probabilities by amount, as for `with_point_masses`.
    seed : optional
        The default random state, as for any SciPy distribution.

    Examples
    --------
    >>> dist = ErlangMixture([0.6, 0.4], [1, 5], 1.0)
    >>> print(round(dist.mean(), 6))
    2.6
    """

    def __init__(
        self,
        weights: ArrayLike | LogShares,
        stages: ArrayLike,
        theta: ArrayLike,
        *,
        lower: float = 0,
        upper: float = np.inf,
        point_masses: Mapping[float, float] | None = None,
        seed: Seed = None,
    ) -> None:
        lower, upper = checks.window(lower, upper)
        body = _checked_components(weights, stages, theta, lower, upper)
        model = LossModel.build(*body, lower, upper)
        self._build(model, point_masses, "erlang_mixture", seed)

    @classmethod
    def approximate(
        cls, dist: SciPyDistribution, theta: float, *, tol: float = 1e-12
    ) -> ErlangMixture:
        """Tijms's approximation of any SciPy distribution of positive values.

        Stage j gets the probability of ((j - 1) theta, j theta]. The result converges to `dist`
        as `theta` shrinks, and its mean is too high by about theta / 2. The first and last stages
        also take the mass beyond them, which is at most `tol` in all.

        Returns
        -------
        ErlangMixture
            With the common scale `theta`, and a component for each stage that has any probability.
        """
        theta = checks.positive("theta", theta)
        weights, stages = tijms_components(dist, theta, tol)
        return cls(weights, stages, theta)

    def _rvs(self, size: Size, random_state: RandomState) -> Floats:
        """Pick a component and draw from it, which is faster than inverting the cdf."""
        if self.lower > 0 or self.upper < np.inf or self._atoms:
            return super()._rvs(size, random_state)
        component = self._components_at(random_state.random(size))
        _, stages, scales = self._model.body
        theta = scales[0].take(component) if self._model.separate else scales[0, 0]
        return theta * random_state.standard_gamma(stages[0].take(component), size)

    def _components_at(self, uniforms: Numbers) -> Numbers:
        """The index of the component that each uniform number picks."""
        boundaries = np.cumsum(self.truncated_weights)[:-1]
        if self.order > _MOST_COUNTED:
            return np.searchsorted(boundaries, uniforms, side="right")
        component = np.zeros(np.shape(uniforms), np.uint8)
        for boundary in boundaries:
            component += uniforms >= boundary
        return component


class ErlangGPD(ErlangFamily):
    """An Erlang mixture up to a threshold, with a generalised Pareto tail above it.

    [lower, threshold] holds 1 - tail_prob and (threshold, upper] holds tail_prob (Yin, Lin and
    Yuan 2016, equation 2.6). To estimate the parameters use `erlmix_dist.em.fit_splice`: the
    inherited `fit` estimates only `loc` and `scale`.

    Parameters
    ----------
    weights, stages, theta, lower, upper, point_masses, seed
        As for `ErlangMixture`.
    threshold : float
        Where the tail takes over. A value on it belongs to the body.
    tail_prob : float
        The probability above the threshold, given the window and that the loss is not on a point
        mass.
    xi, sigma : float
        The tail's shape and scale. Moments of order 1 / xi and above are infinite.

    Examples
    --------
    >>> dist = ErlangGPD([0.5, 0.5], [2, 7], 1.0, threshold=10, tail_prob=0.1, xi=0.4, sigma=3)
    >>> print(round(dist.sf(10), 6))
    0.1
    """

    def __init__(
        self,
        weights: ArrayLike | LogShares,
        stages: ArrayLike,
        theta: ArrayLike,
        *,
        threshold: float,
        tail_prob: float,
        xi: float,
        sigma: float,
        lower: float = 0,
        upper: float = np.inf,
        point_masses: Mapping[float, float] | None = None,
        seed: Seed = None,
    ) -> None:
        sigma = checks.positive("sigma", sigma)
        lower, upper = checks.window(lower, upper)
        threshold = checks.number("threshold", threshold)
        xi = checks.number("xi", xi)
        tail_prob = checks.number("tail_prob", tail_prob)
        if not 0 <= tail_prob <= 1:
            raise ValueError(f"tail_prob must be between 0 and 1, not {tail_prob:g}.")
        if not np.isfinite(xi):
            raise ValueError(f"xi must be finite, not {xi:g}.")
        if not (lower < threshold < upper or (threshold == lower and tail_prob == 1)):
            raise ValueError(
                f"threshold ({threshold:g}) must lie between lower ({lower:g}) and upper "
                f"({upper:g}). It may equal lower only if tail_prob is 1."
            )
        if not cumulative_hazard(xi, (upper - threshold) / sigma) > 0:
            raise ValueError("The tail has no mass between threshold and upper.")
        body = _checked_components(weights, stages, theta, lower, threshold)
        model = LossModel.build(*body, lower, upper, tail=(threshold, tail_prob, xi, sigma))
        self._build(model, point_masses, "erlang_gpd", seed)

    @property
    def threshold(self) -> float:
        """Where the tail takes over."""
        return self._scalar("cut")

    @property
    def tail_prob(self) -> float:
        """The probability above the threshold, among the losses that are not on a point mass."""
        return self._scalar("tail_prob")

    @property
    def xi(self) -> float:
        """The tail's shape."""
        return self._scalar("xi")

    @property
    def sigma(self) -> float:
        """The tail's scale, in the unit of the losses."""
        return self._scalar("sigma")

    def _arguments(self) -> dict[str, Any]:
        return {
            **super()._arguments(),
            "threshold": self.threshold,
            "tail_prob": self.tail_prob,
            "xi": self.xi,
            "sigma": self.sigma,
        }


def distribution_of(model: LossModel, padded: bool = False) -> ErlangFamily:
    """The SciPy distribution of a batch's first draw. Components of weight 0 stay if `padded`."""
    log_shares, stages, scales = (field[0] for field in model.body)
    used = padded | (log_shares > -np.inf)
    point_masses = {
        amount.item(0): math.exp(log_probability.item(0))
        for amount, log_probability in model.each_mass()
    }
    arguments: dict[str, Any] = {
        "weights": LogShares(log_shares[used]),
        "stages": stages[used],
        "theta": scales[used],
        "lower": model.lower[0],
        "upper": model.upper[0],
        "point_masses": point_masses,
    }
    if model.tail is None or model.cut[0] == model.upper[0]:
        return ErlangMixture(**arguments)
    tail = {name: field[0] for name, field in model.tail._asdict().items()}
    return ErlangGPD(**arguments, **tail)
