"""The Erlang mixture and the Erlang-GPD splice."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist._distributions import closure
from erlmix_dist._distributions.base import LossDistribution, model_of, pointwise
from erlmix_dist._kernels.gpd import cumulative_hazard
from erlmix_dist._model.logs import log, normalise, window_log_masses
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support import checks
from erlmix_dist._support.amounts import SAME, onto
from erlmix_dist._support.types import Floats, Ints, Numbers, SciPyDistribution, Seed, Values
from erlmix_dist._support.warnings import TailWarning, UndefinedWarning, warn

_NEGLIGIBLE_SHARE = 1e-16


@dataclass(frozen=True)
class LogShares:
    """Log truncated weights in place of `weights`, which can underflow under truncation."""

    values: Floats


def _components(
    weights: Numbers, stages: Numbers, theta: Numbers, lower: float, cut: float
) -> tuple[Floats, Ints, Floats]:
    """Checked log truncated weights, stages and scales."""
    scales = checks.floats("theta", theta)
    for scale in scales.ravel():
        checks.positive("theta", scale)
    checks.same_index(weights=weights, stages=stages, theta=theta)
    exact = isinstance(weights, LogShares)
    values = weights.values if exact else log(checks.weights("weights", weights))
    whole = checks.stages(stages)
    if values.ndim != 1 or values.shape != whole.shape:
        raise ValueError(
            "weights and stages must be one-dimensional and of the same length, "
            f"but have shapes {values.shape} and {whole.shape}."
        )
    if scales.shape not in ((), whole.shape):
        raise ValueError(
            f"theta must be a single number or have one for each of the {whole.size} components, "
            f"but has shape {scales.shape}."
        )
    if not exact and lower < cut:
        values = normalise(values + window_log_masses(whole, scales, lower, cut))
    return values, whole, scales


def _checked_masses(
    masses: Mapping[float, float], lower: float, upper: float
) -> dict[float, float]:
    """The point masses that have any probability, by ascending place."""
    if not hasattr(masses, "items"):
        raise TypeError("Point masses are a dict of probabilities by amount, like {0: 0.3}.")
    checked = {}
    for place, probability in masses.items():
        place = checks.number("A point mass's amount", place)
        probability = checks.number(f"The probability at {place:.10g}", probability)
        if not (lower <= place <= upper and place < np.inf):
            raise ValueError(
                f"The point mass at {place:.10g} is outside [{lower:.10g}, {upper:.10g}]."
            )
        if probability < 0:
            raise ValueError(f"The probability at {place:.10g} is negative ({probability:g}).")
        checked[place] = probability
    if not (total := math.fsum(checked.values())) < 1:
        raise ValueError(f"The point masses must sum to less than 1, but sum to {total:.6g}.")
    return {place: checked[place] for place in sorted(checked) if checked[place] > 0}


class ErlangFamily(LossDistribution):
    """The parameters and operations that the mixture and the splice share."""

    _model: LossModel

    def _build(
        self, model: LossModel, masses: Mapping[float, float] | None, name: str, seed: Seed
    ) -> None:
        given = {} if masses is None else masses
        self._atoms = _checked_masses(given, model.lower[0], model.upper[0])
        if self._atoms:
            places, probabilities = np.transpose(list(self._atoms.items()))
            log_rest = math.log1p(-math.fsum(probabilities))
            model = model.with_masses(places, np.log(probabilities), log_rest)
        self._start(model, name, seed)

    @classmethod
    def from_truncated_weights(
        cls, truncated_weights: ArrayLike, stages: ArrayLike, theta: ArrayLike, **others: Any
    ) -> Self:
        """Build from each component's share inside the window: the papers' pi or beta."""
        shares = LogShares(log(checks.weights("truncated_weights", truncated_weights)))
        return cls(shares, stages, theta, **others)

    def _scalar(self, name: str) -> float:
        return float(self._model.continuous.scalars[name][0])

    @property
    def weights(self) -> Floats:
        """The mixing weights before truncation.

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
        """Each component's share of the Erlang part, inside its window."""
        return checks.read_only(np.exp(self._model.body.log_shares[0]))

    @property
    def stages(self) -> Ints:
        """The integer shape parameters."""
        return checks.read_only(self._model.body.stages[0].astype(np.int64))

    @property
    def order(self) -> int:
        """The number of Erlang components."""
        return self._model.order

    @property
    def theta(self) -> float | Floats:
        """The scale, in the unit of the losses: one number, or one for each component."""
        scales = self._model.body.scales[0]
        return checks.read_only(scales) if self._model.separate else float(scales[0])

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each point mass, by its place."""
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
        shares = LogShares(self._model.body.log_shares[0])
        names = ("stages", "theta", "lower", "upper")
        masses = {"point_masses": self.atoms} if self._atoms else {}
        return {"weights": shares, **{name: getattr(self, name) for name in names}, **masses}

    def __repr__(self) -> str:
        def short(values: Numbers) -> str:
            shown = [f"{value:.6g}" for value in values]
            return f"[{', '.join(shown if len(shown) <= 24 else [*shown[:4], '...', shown[-1]])}]"

        def text(value: Any) -> str:
            if isinstance(value, dict):
                return f"{{{', '.join(f'{at:.10g}: {mass:.6g}' for at, mass in value.items())}}}"
            return short(value) if np.ndim(value) else format(value, ".7g")

        constructor = type(self).__name__
        arguments = self._arguments()
        if weights_underflow(self):
            constructor += ".from_truncated_weights"
            del arguments["weights"]
            arguments = {"truncated_weights": self.truncated_weights, **arguments}
        else:
            arguments["weights"] = self.weights
        parts = [f"{name}={text(value)}" for name, value in arguments.items()]
        return f"{constructor}({', '.join(parts)})"

    def with_point_masses(self, masses: Mapping[float, float]) -> Self:
        """The distribution with these probabilities on these amounts, in place of any it has.

        The body and the tail keep their parameters, and share the probability that is left.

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
        """
        low, high = self._window(lower, upper)
        if (lower is not None and low < self.lower * (1 - SAME)) or self.upper * (
            1 + SAME
        ) < high < np.inf:
            warn(
                f"The distribution says nothing outside [{self.lower:,.10g}, {self.upper:,.10g}], "
                "so truncate cannot widen its window: the result is still for losses within it. A "
                "lower deductible, or a higher bound, needs data that reach there.",
                TailWarning,
            )
        return distribution_of(closure.conditioned(self._model, low, high), padded=True)

    def excess(self, retention: float) -> ErlangFamily:
        """X - retention given X > retention (Verbelen et al. 2015, section 5.3).

        The result has the same scales. Above its threshold a splice gives a plain GPD, which is
        an `ErlangGPD` with `tail_prob` 1.
        """
        shift = float(onto(checks.number("retention", retention), self._model.mass_amounts))
        if not 0 <= shift < self.b:
            raise ValueError(
                f"retention must be at least 0 and below the top of the support ({self.b:g}), "
                f"but is {shift:g}."
            )
        return distribution_of(closure.conditioned(self._model, shift, np.inf, True), padded=True)

    def laplace(self, s: ArrayLike) -> Values:
        """The Laplace transform E[exp(-s X)] for real s. It is inf where that diverges."""
        return pointwise(lambda at: closure.laplace(self._model, at), checks.floats("s", s))


def weights_underflow(dist: ErlangFamily) -> bool:
    """Whether a component that has a share of the window has a weight that no float can hold."""
    model = model_of(dist)
    too_small = np.exp(closure.log_weights_of(model)) < np.finfo(np.float64).smallest_normal
    return bool((too_small & (dist.truncated_weights > _NEGLIGIBLE_SHARE)).any())


def printable_weights(dist: ErlangFamily) -> Floats:
    """Its weights, or NaN for all if they would not rebuild it."""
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
        body = _components(weights, stages, theta, lower, upper)
        self._build(LossModel.build(*body, lower, upper), point_masses, "erlang_mixture", seed)

    @classmethod
    def approximate(
        cls, dist: SciPyDistribution, theta: float, *, tol: float = 1e-12
    ) -> ErlangMixture:
        """Tijms's approximation of any SciPy distribution of positive values.

        Stage j gets the probability of ((j - 1) theta, j theta]. The result converges to `dist`
        as `theta` shrinks, and its mean is too high by about theta / 2. The first and last stages
        also take the mass beyond them, which is at most `tol` in all.
        """
        theta = checks.positive("theta", theta)
        return cls(*closure.tijms(dist, theta, tol), theta)

    def _rvs(self, size: Any = None, random_state: Any = None) -> Floats:
        if self.lower > 0 or self.upper < np.inf or self._atoms:
            return super()._rvs(size, random_state)
        steps = np.cumsum(self.truncated_weights)[:-1]
        u = random_state.random(size)
        if self.order > 32:
            component: Any = np.searchsorted(steps, u, side="right")
        else:  # counting has no branches to mispredict, unlike a search
            component = np.zeros(np.shape(u), np.uint8)
            for step in steps:
                component += u >= step
        _, stages, scales = self._model.body
        theta = scales[0].take(component) if self._model.separate else scales[0, 0]
        return theta * random_state.standard_gamma(stages[0].take(component), size)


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
        threshold, xi = checks.number("threshold", threshold), checks.number("xi", xi)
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
        body = _components(weights, stages, theta, lower, threshold)
        tail = (threshold, tail_prob, xi, sigma)
        self._build(LossModel.build(*body, lower, upper, tail), point_masses, "erlang_gpd", seed)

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
        names = ("threshold", "tail_prob", "xi", "sigma")
        return {**super()._arguments(), **{name: getattr(self, name) for name in names}}


def distribution_of(model: LossModel, padded: bool = False) -> ErlangFamily:
    """The SciPy distribution of a batch's first draw. Components of weight 0 stay if `padded`."""
    log_shares, stages, scales = (field[0] for field in model.body)
    used = padded | (log_shares > -np.inf)
    body = {"weights": LogShares(log_shares[used]), "stages": stages[used], "theta": scales[used]}
    body["point_masses"] = {at.item(0): math.exp(log.item(0)) for at, log in model.each_mass()}
    window = {"lower": model.lower[0], "upper": model.upper[0]}
    if model.tail is None or model.cut[0] == model.upper[0]:
        return ErlangMixture(**body, **window)
    tail = {name: field[0] for name, field in model.tail._asdict().items()}
    return ErlangGPD(**body, **window, **tail)
