"""The number of losses: any SciPy distribution on the whole numbers from 0."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log1p

from erlmix_dist._model.foreign import is_discrete, is_scipy
from erlmix_dist._support.types import Floats, Ints

MAX_TERMS = 2**21  # of a count whose generating function has to be summed
_NEGLIGIBLE = 1e-15


class Count:
    """A checked count. Most uses need only its generating function."""

    def __init__(self, dist: Any) -> None:
        if not (is_scipy(dist) and is_discrete(dist)) or getattr(dist, "numargs", False):
            raise TypeError(
                "count_dist must be a discrete SciPy distribution with its parameters, like "
                f"stats.poisson(26.5), not {type(dist).__name__}."
            )
        with np.errstate(all="ignore"):
            least, most = dist.support()
        if np.ndim(least) or np.ndim(most):
            raise ValueError("count_dist must have single numbers as parameters.")
        self.dist, self.least, self.most = dist, float(least), float(most)
        self.family, self.n, self.p = _family(dist)
        if not (self.least <= self.most and math.isfinite(self.n)):
            raise ValueError("count_dist has invalid parameters.")
        unshifted = getattr(dist, "dist", dist)
        values = np.r_[self.least, getattr(unshifted, "xk", [0])[0] - getattr(unshifted, "xk", 0)]
        if self.least < 0 or (values % 1).any():
            found = "fractions" if self.least >= 0 else f"{self.least:g}"
            raise ValueError(f"count_dist must be on the whole numbers from 0, but gives {found}.")

    @cached_property
    def table(self) -> tuple[int, Floats]:
        """The least count that matters, and P(N > k) for each k from there on.

        If the last is not 0, the count's tail is heavy, and is followed no further.
        """
        first = self.least
        if (self.family or self.most - first > MAX_TERMS) and self.moment(1) > 1000:
            with np.errstate(all="ignore"):
                found = (getattr(self.dist, "ppf", None) or self.dist.icdf)(_NEGLIGIBLE)
            first = np.fmax(first, found)
        masses = np.empty(0)
        while masses.size < MAX_TERMS:
            end = min(first + max(2 * masses.size, 64), self.most + 1)
            more = self.dist.pmf(np.arange(first + masses.size, end))
            masses = np.r_[masses, more]
            if end > self.most or (masses.sum() > 1 - 1e-7 and more.sum() < _NEGLIGIBLE):
                masses, left = masses / masses.sum(), 0.0
                break
        else:
            left = max(1 - masses.sum(), 0.0)
        if not left <= 1e-5:
            raise ValueError(
                f"count_dist spreads over more than {MAX_TERMS:,} values, which is the limit."
            )
        above = np.cumsum(np.r_[masses[1:], left][::-1])[::-1]
        start = int(np.argmax(np.cumsum(masses) > 1e-20))
        return int(first) + start, above[start : np.count_nonzero(above > 1e-20) + 1]

    @property
    def unfollowed(self) -> float:
        """The probability of a count beyond the table."""
        return 0.0 if self.family else float(self.table[1][-1])

    @property
    def xi(self) -> float:
        """The shape of the count's own tail."""
        if self.unfollowed < _NEGLIGIBLE:
            return 0.0
        above = self.table[1]
        xi = math.log(2) / math.log(above[above.size // 2] / above[-1])
        return max(xi, 1.0) if self.moment(1) == math.inf else min(xi, 0.999)

    def inverse(self, q: Floats) -> Ints:
        """The least counts k with P(N > k) <= q."""
        first, above = self.table
        return first + np.searchsorted(-above, -q)

    @cached_property
    def large(self) -> float:
        """Roughly, a count that is seldom passed. It sets the range of a grid."""
        if self.family:
            spread = math.sqrt(max(self.moment(2) - self.moment(1) ** 2, 0.0))
            return min(self.moment(1) + 7 * spread + 2, self.most)
        return float(self.inverse(np.array([1e-4]))[0] + 1)

    @cached_property
    def _moments(self) -> dict[int, float]:
        return {}

    def moment(self, power: int) -> float:
        """The raw moment."""
        if power not in self._moments:
            with np.errstate(all="ignore"):
                if self.family and power <= 2:
                    value = self._family_moment(power)
                elif self.most - self.least < MAX_TERMS:  # not every family's own are right
                    counts = np.arange(self.least, self.most + 1)
                    value = float(self.dist.pmf(counts) @ counts**power)
                else:
                    value = float(self.dist.moment(power))
            self._moments[power] = math.inf if math.isnan(value) else value
        return self._moments[power]

    def _family_moment(self, power: int) -> float:
        slope = {"poisson": 0.0, "binom": -self.p, "nbinom": (1 - self.p) / self.p}[self.family]
        mean = self.n * (abs(slope) if self.family != "poisson" else 1.0)
        return self.least + mean if power == 1 else mean * (1 + slope) + (self.least + mean) ** 2

    def log_pgf(self, u: np.ndarray) -> np.ndarray:
        """log E[(1 + u) ** N], to full precision near u = 0. u may be complex."""
        first = self.least
        if self.family == "poisson":
            rest = self.n * u
        elif self.family == "binom":
            rest = self.n * log1p(self.p * u) if self.n else 0 * u
        elif self.family == "nbinom":
            rest = -self.n * log1p(-(1 - self.p) / self.p * u)
        else:
            first, above = self.table
            series = u * _power_series(above, 1 + u)
            rest = log1p(series if np.iscomplexobj(u) else np.maximum(series, -1.0))
        return rest + first * log1p(u) if first else rest

    def log_pgf_bound(self, u: Floats) -> Floats:
        """At least `log_pgf`, for real u <= 0, also where that is lost in rounding."""
        return self.log_pgf(u) if self.family else self.table[0] * log1p(u)


def _family(dist: Any) -> tuple[str, float, float]:
    """The name and parameters of a Poisson, binomial or negative binomial, from its least value."""
    family = getattr(dist, "dist", None)
    for name in ("poisson", "binom", "nbinom", "geom"):
        if type(family) is type(getattr(stats, name)):
            shapes = dist.dist._parse_args(*dist.args, **dist.kwds)[0]
            n, p = float(shapes[0]), float(shapes[-1])
            if name == "geom":
                return "nbinom", 1.0, p
            return name, n * (name == "poisson" or p > 0), p if name != "poisson" and p else 1.0
    return "", 0.0, 1.0


def _power_series(coefficients: Floats, w: np.ndarray) -> np.ndarray:
    """The sum of coefficients[k] * w ** k, for |w| <= 1, as products of matrices."""
    out = np.empty_like(w)
    order = np.abs(w).argsort()
    for chunk in np.array_split(order, 1 + order.size // 1024):
        decay = -math.log(max(abs(w[chunk[-1]]), 1e-300))
        needed = coefficients[: int(min(40 / max(decay, 1e-300) + 1, coefficients.size))]
        width = math.isqrt(needed.size) + 1
        blocks = np.r_[needed, np.zeros(-needed.size % width)].reshape(-1, width)
        near = np.vander(w[chunk], width + 1, increasing=True)
        far = np.vander(near[:, -1], len(blocks), increasing=True)
        powers = np.ascontiguousarray(near[:, :-1].T)
        out[chunk] = ((blocks @ powers.view(np.float64)).view(w.dtype) * far.T).sum(axis=0)
    return out


ONE = Count(stats.binom(1, 1.0))
