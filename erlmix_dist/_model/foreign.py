"""Any continuous SciPy distribution of losses, with the methods of our own model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp

from erlmix_dist._kernels.gamma import unit_gauss
from erlmix_dist._model.logs import grids, log
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats, Numbers

_NODES, _WEIGHTS = unit_gauss(16)
_LOGITS = np.arange(-30, 14.1, 0.5)  # of the levels at which panels end
# SciPy's newer distributions have other names.
_ALIASES = {"logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}


def is_scipy(dist: Any) -> bool:
    """Whether this is a SciPy distribution, of either generation."""
    return hasattr(dist, "cdf") and hasattr(dist, "support")


def is_discrete(dist: Any) -> bool:
    """Whether a SciPy distribution is."""
    return isinstance(getattr(dist, "dist", dist), stats.rv_discrete) or any(
        kind.__name__ == "DiscreteDistribution" for kind in type(dist).__mro__
    )


def check_continuous(dist: Any) -> None:
    """Refuse a SciPy distribution that cannot describe a loss."""
    if is_discrete(dist) or getattr(dist, "numargs", False):
        raise TypeError(
            "A SciPy distribution must be continuous and have its parameters, like lognorm(1.2)."
        )
    low, _ = dist.support()
    if np.ndim(low) or np.isnan(low):
        raise ValueError("The SciPy distribution must have valid, single numbers as parameters.")
    if low < 0:
        raise ValueError(
            f"The SciPy distribution starts at {low:g}, but losses cannot be negative. "
            "Truncate it at 0 first."
        )


@dataclass(frozen=True, eq=False)
class SciPyDensity:
    """A SciPy distribution given that it is in [lower, upper], as a batch of one draw."""

    dist: Any
    lower: float = 0.0
    upper: float = np.inf
    arguments: tuple[float, ...] = ()  # for a family that is not frozen, since freezing is slow

    def _call(self, name: str, x: Numbers) -> Floats:
        method = getattr(self.dist, name if hasattr(self.dist, name) else _ALIASES[name])
        with np.errstate(all="ignore"):
            return np.asarray(method(x, *self.arguments), dtype=np.float64)

    def _log_mass(self, left: Floats, right: Floats) -> Floats:
        """Before truncation, as a difference of whichever tails are the smaller."""
        if (right == np.inf).all():
            return np.where(left < right, self._call("logsf", left), -np.inf)
        larger, smaller = self._call("logsf", np.array([left, right]))
        if (low := (larger > -0.7) & (right < np.inf)).any():
            larger[low], smaller[low] = self._call("logcdf", np.array([right[low], left[low]]))
        with np.errstate(invalid="ignore"):
            mass = larger + log(-np.expm1(np.minimum(smaller - larger, 0.0)))
        return np.where((left < right) & (larger > -np.inf), mass, -np.inf)

    @cached_property
    def _log_window(self) -> float:
        whole = self.lower == 0 and self.upper == np.inf
        return 0.0 if whole else self._log_mass(*grids(1, self.lower, self.upper)).item()

    def logpdf(self, x: Numbers) -> Floats:
        (x,) = grids(1, x)
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, self._call("logpdf", x) - self._log_window, -np.inf)

    def log_between(self, left: Numbers, right: Numbers) -> Floats:
        ends = grids(1, np.maximum(left, self.lower), np.minimum(right, self.upper))
        return np.minimum(self._log_mass(*ends) - self._log_window, 0.0)

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        p, q = (level * math.exp(self._log_window) for level in grids(1, p, q))
        p += np.exp(self._call("logcdf", self.lower))
        q += np.exp(self._call("logsf", self.upper))
        amounts = np.where(p < q, self._call("ppf", p), self._call("isf", q))
        return np.clip(amounts, self.lower, self.upper)

    def support(self) -> tuple[float, float]:
        low, high = self.dist.support(*self.arguments)
        return max(float(low), self.lower), min(float(high), self.upper)

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        lows, highs = (ends[0].tolist() for ends in grids(1, attachment, top))
        return np.array([[self._log_layer(*ends, power) for ends in zip(lows, highs, strict=True)]])

    @cached_property
    def _landmarks(self) -> Floats:
        return self.quantile(expit(_LOGITS), expit(-_LOGITS))[0]

    def _log_layer(self, low: float, high: float, power: int) -> float:
        """By quadrature: of the survival function, and far out of the density, which SciPy keeps
        accurate where its survival function may be no more than 1 - cdf."""
        start, end = self.support()
        high = min(high, end)
        if not low < high:
            return -np.inf
        middle = min(high, max(low, self._landmarks[-1])) if end == np.inf else high
        edges = np.r_[start, self._landmarks, low + (middle - low) * 2.0 ** np.arange(-60, 0)]
        edges = np.unique(np.r_[low, edges[(edges > low) & (edges < middle)], middle])

        def near(x: Floats) -> Floats:
            growth = (power - 1) * log(x - low) if power > 1 else 0.0
            return math.log(power) + growth + self.log_between(x, np.inf)[0]

        def paid_beyond(x: Numbers) -> Floats:
            """log((x - low) ** power - (middle - low) ** power)."""
            ratio = np.log1p(-(x - middle) / (x - low)) if middle > low else -np.inf
            return power * log(x - low) + log(-np.expm1(power * ratio))

        parts = [_panels(near, edges)]
        if middle < high:
            edges = np.unique(np.minimum(middle * np.r_[1, 1 + 2.0 ** np.arange(-40, 300)], high))
            # Beyond where the density is a normal float, the panels are a geometric series.
            densities = self.logpdf(edges)[0]
            edges = edges[np.logical_and.accumulate(densities > min(-650, densities[0] - 100))]
            with np.errstate(all="ignore"):
                far = _panels(lambda x: paid_beyond(x) + self.logpdf(x)[0], edges)
                if high < np.inf:
                    parts += [
                        far,
                        paid_beyond(np.float64(high)) + self.log_between(high, np.inf)[0],
                    ]
                else:
                    parts += [far, _rest_of_series(far)]
        terms = np.concatenate(parts)
        return float(logsumexp(terms)) if terms.size else -np.inf


def _panels(log_integrand: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """The log integral between each two edges."""
    widths = np.diff(edges)[:, None]
    if widths.size == 0:
        return np.empty(0)
    values = log_integrand((edges[:-1, None] + widths * _NODES).ravel()).reshape(-1, _NODES.size)
    return logsumexp(
        np.where(np.isnan(values), -np.inf, values) + np.log(widths * _WEIGHTS), axis=1
    )


def _rest_of_series(logs: Floats) -> Floats:
    """The log sum of the terms that would follow these. Under 45 panels they have not yet begun
    to double, so the density has died out."""
    if logs.size < 45:
        return np.empty(0)
    step = logs[-1] - logs[-2]
    return np.array([np.inf if step > -1e-9 else logs[-1] + step - np.log(-np.expm1(step))])


@dataclass(frozen=True, eq=False)
class Foreign(WithMasses):
    """A SciPy distribution. A rival curve may have the point masses of the fit it competes with."""

    density: SciPyDensity
    masses: PointMasses | None = None

    @property
    def continuous(self) -> SciPyDensity:
        return self.density

    def __len__(self) -> int:
        return 1

    def infinite_share(self, power: int) -> float:
        return float(self.density.log_layer(0.0, np.inf, power).item() == np.inf)
