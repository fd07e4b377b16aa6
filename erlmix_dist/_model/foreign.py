"""Any continuous SciPy distribution of losses, with the methods of our own model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import stats

from erlmix_dist._model.logs import grids, log
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._model.quadrature import edge_quantiles, log_layer_moment
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.types import Floats, Numbers

# SciPy's newer distributions have other names for these methods.
_NEWER_NAMES = {"logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}
_ABOUT_LOG_HALF = -0.7  # where the log survival function is higher, the cdf is the smaller tail


class HasSupport(Protocol):
    """The one method that has the same name and meaning in every SciPy distribution we call."""

    def support(self, *arguments: float) -> tuple[float, float]: ...


def is_scipy(dist: object) -> bool:
    """Whether this is a SciPy distribution, of either generation."""
    return hasattr(dist, "cdf") and hasattr(dist, "support")


def is_discrete(dist: object) -> bool:
    """Whether a SciPy distribution, of either generation, is discrete."""
    family = getattr(dist, "dist", dist)
    if isinstance(family, stats.rv_discrete):
        return True
    return any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)


def check_continuous(dist: HasSupport) -> None:
    """Refuse a SciPy distribution that cannot describe a loss."""
    lacks_parameters = getattr(dist, "numargs", False)
    if is_discrete(dist) or lacks_parameters:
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
    """A SciPy distribution given that it is in [lower, upper], as a `Density` of one draw."""

    dist: HasSupport
    lower: float = 0.0
    upper: float = np.inf
    arguments: tuple[float, ...] = ()  # for a family that is not frozen, since freezing is slow

    def _call(self, name: str, x: Numbers) -> Floats:
        """Call the untruncated distribution's method, which is given by its older name."""
        if not hasattr(self.dist, name):
            name = _NEWER_NAMES[name]
        method = getattr(self.dist, name)
        with np.errstate(all="ignore"):
            return np.asarray(method(x, *self.arguments), dtype=np.float64)

    def _log_mass(self, left: Floats, right: Floats) -> Floats:
        """log P(left < X <= right) before truncation, as a difference of the smaller tails."""
        if (right == np.inf).all():
            return np.where(left < right, self._call("logsf", left), -np.inf)
        larger, smaller = self._call("logsf", np.array([left, right]))
        by_cdf = (larger > _ABOUT_LOG_HALF) & (right < np.inf)
        if by_cdf.any():
            ends = np.array([right[by_cdf], left[by_cdf]])
            larger[by_cdf], smaller[by_cdf] = self._call("logcdf", ends)
        with np.errstate(invalid="ignore"):
            log_ratio = np.minimum(smaller - larger, 0.0)
            log_mass = larger + log(-np.expm1(log_ratio))
        return np.where((left < right) & (larger > -np.inf), log_mass, -np.inf)

    @cached_property
    def _log_window(self) -> float:
        """The log probability of [lower, upper] before truncation."""
        if self.lower == 0 and self.upper == np.inf:
            return 0.0
        return self._log_mass(*grids(1, self.lower, self.upper)).item()

    def logpdf(self, x: Numbers) -> Floats:
        """The log density."""
        (x,) = grids(1, x)
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, self._call("logpdf", x) - self._log_window, -np.inf)

    def log_between(self, left: Numbers, right: Numbers) -> Floats:
        """log P(left < X <= right)."""
        left, right = grids(1, np.maximum(left, self.lower), np.minimum(right, self.upper))
        return np.minimum(self._log_mass(left, right) - self._log_window, 0.0)

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        """The amount with probability p below it and q above."""
        p, q = grids(1, p, q)
        in_window = math.exp(self._log_window)
        # The same levels in the untruncated distribution.
        below = p * in_window + np.exp(self._call("logcdf", self.lower))
        above = q * in_window + np.exp(self._call("logsf", self.upper))
        amounts = np.where(below < above, self._call("ppf", below), self._call("isf", above))
        return np.clip(amounts, self.lower, self.upper)

    def support(self) -> tuple[float, float]:
        """The least and the greatest amount that it can take."""
        low, high = self.dist.support(*self.arguments)
        return max(float(low), self.lower), min(float(high), self.upper)

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power], by quadrature."""
        attachments, tops = grids(1, attachment, top)
        log_moments = [
            log_layer_moment(self, self._edge_quantiles, low, high, power)
            for low, high in zip(attachments[0].tolist(), tops[0].tolist(), strict=True)
        ]
        return np.array([log_moments])

    @cached_property
    def _edge_quantiles(self) -> Floats:
        return edge_quantiles(self)


@dataclass(frozen=True, eq=False)
class Foreign(WithMasses):
    """A SciPy distribution as a model of one draw.

    A curve that is compared with a fit may be given that fit's point masses.
    """

    density: SciPyDensity
    masses: PointMasses | None = None

    @property
    def continuous(self) -> SciPyDensity:
        """The distribution without its point masses."""
        return self.density

    def __len__(self) -> int:
        return 1

    def infinite_share(self, power: int) -> float:
        """1 if the moment of this power is infinite, and otherwise 0."""
        return float(self.density.log_layer(0.0, np.inf, power).item() == np.inf)
