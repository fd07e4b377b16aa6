"""The number of losses, N: any SciPy distribution on the whole numbers from 0."""

import math
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log1p

from erlmix_dist._model.foreign import is_discrete, is_scipy
from erlmix_dist._support.types import Floats, Ints, SciPyDistribution

MAX_TERMS = 2**21  # of a count whose generating function has to be summed

# Tabulating a count.
_NEGLIGIBLE = 1e-15  # a tail with less probability is not followed
_MEAN_TO_SKIP_LOW_COUNTS = 1000  # with a larger mean, the table starts past the low tail
_FIRST_BLOCK = 64  # counts. Each later block doubles the table.
_NEARLY_ALL = 1 - 1e-7  # of the probability must be found before an empty block ends the table
_MOST_BEYOND_TABLE = 1e-5  # a count that leaves more probability than this is refused
_TRIMMED = 1e-20  # the probability that is cut from each end of the finished table

# A "large" count is this far above the mean, or without a formula is passed with this chance.
_LARGE_STANDARD_DEVIATIONS = 7
_LARGE_MARGIN = 2
_CHANCE_OF_LARGE = 1e-4

_LARGEST_XI_WITH_MEAN = 0.999  # at 1 the mean would be infinite
_SERIES_CHUNK = 1024  # arguments of a power series that are evaluated together
_SERIES_DECAY = 40  # a power series is cut where its powers fall below exp(-this)


class Family(NamedTuple):
    """A count with a generating function in closed form, measured from its least value."""

    name: Literal["poisson", "binom", "nbinom"]
    n: float  # as in SciPy, or a Poisson's mean
    p: float = 1.0  # as in SciPy. A Poisson has none.

    def mean_and_variance(self) -> tuple[float, float]:
        if self.name == "poisson":
            return self.n, self.n
        if self.name == "binom":
            mean = self.n * self.p
            return mean, mean * (1 - self.p)
        odds = (1 - self.p) / self.p
        mean = self.n * odds
        return mean, mean * (1 + odds)

    def log_pgf(self, u: np.ndarray) -> np.ndarray:
        """log E[(1 + u) ** N], in the shape of u."""
        if self.name == "poisson":
            return self.n * u
        if self.name == "nbinom":
            return -self.n * log1p(-(1 - self.p) / self.p * u)
        if self.n == 0:  # where the log may be infinite
            return 0 * u
        return self.n * log1p(self.p * u)


class CountTable(NamedTuple):
    """A count's survival function. If that does not end at 0, the tail was too heavy to follow."""

    first: int  # the least count that matters
    survival: Floats  # P(N > k), from k = first


class Count:
    """A checked count, from `least` to `most`. Most uses need only its generating function."""

    dist: Any  # SciPy's old and new kinds of distribution share no type

    def __init__(self, dist: SciPyDistribution) -> None:
        lacks_parameters = getattr(dist, "numargs", False)
        if not (is_scipy(dist) and is_discrete(dist)) or lacks_parameters:
            raise TypeError(
                "count_dist must be a discrete SciPy distribution with its parameters, like "
                f"stats.poisson(26.5), not {type(dist).__name__}."
            )
        self.dist = dist
        with np.errstate(all="ignore"):
            least, most = self.dist.support()
        if np.ndim(least) or np.ndim(most):
            raise ValueError("count_dist must have single numbers as parameters.")
        self.least = float(least)
        self.most = float(most)
        self.family = _family_of(dist)
        is_finite = self.family is None or math.isfinite(self.family.n)
        if not (self.least <= self.most and is_finite):
            raise ValueError("count_dist has invalid parameters.")
        _require_whole_numbers(dist, self.least)
        self._moments: dict[int, float] = {}

    @cached_property
    def table(self) -> CountTable:
        """The survival function over the counts that matter."""
        first = self._first_likely_count()
        masses, beyond = self._masses_from(first)
        if not beyond <= _MOST_BEYOND_TABLE:
            raise ValueError(
                f"count_dist spreads over more than {MAX_TERMS:,} values, which is the limit."
            )
        survival = np.cumsum(np.append(masses[1:], beyond)[::-1])[::-1]
        start = int(np.argmax(np.cumsum(masses) > _TRIMMED))
        stop = np.count_nonzero(survival > _TRIMMED) + 1
        return CountTable(int(first) + start, survival[start:stop])

    def _first_likely_count(self) -> float:
        """Where tabulating starts: past the low tail, if that is long and can be found."""
        is_family_or_wide = self.family is not None or self.most - self.least > MAX_TERMS
        if not (is_family_or_wide and self.moment(1) > _MEAN_TO_SKIP_LOW_COUNTS):
            return self.least
        quantile = getattr(self.dist, "ppf", None) or self.dist.icdf
        with np.errstate(all="ignore"):
            return np.fmax(self.least, quantile(_NEGLIGIBLE))

    def _masses_from(self, first: float) -> tuple[Floats, float]:
        """P(N = k) from k = first, and the probability that is left if `MAX_TERMS` are too few.

        If they are enough, the probabilities are scaled to sum to 1, and nothing is left.
        """
        masses = np.empty(0)
        while masses.size < MAX_TERMS:
            end = min(first + max(2 * masses.size, _FIRST_BLOCK), self.most + 1)
            block = self.dist.pmf(np.arange(first + masses.size, end))
            masses = np.append(masses, block)
            has_died_out = masses.sum() > _NEARLY_ALL and block.sum() < _NEGLIGIBLE
            if end > self.most or has_died_out:
                return masses / masses.sum(), 0.0
        return masses, max(1 - masses.sum(), 0.0)

    @property
    def beyond_table(self) -> float:
        """The probability of the counts that `log_pgf` leaves out."""
        if self.family is not None:
            return 0.0
        return float(self.table.survival[-1])

    def chance_omitted(self, paying_share: float) -> float:
        """Roughly, the chance of a count beyond the table, with some loss that pays anything."""
        if not self.beyond_table or self.xi >= 1:
            return self.beyond_table
        mean_beyond = (self.table.first + self.table.survival.size) / (1 - self.xi)
        return self.beyond_table * min(paying_share * mean_beyond, 1.0)

    @property
    def xi(self) -> float:
        """The GPD shape of the count's tail, from how far the table's second half falls."""
        if self.beyond_table < _NEGLIGIBLE:
            return 0.0
        survival = self.table.survival
        xi = math.log(2) / math.log(survival[survival.size // 2] / survival[-1])
        # The estimate must not decide whether the mean is finite.
        if self.moment(1) == math.inf:
            return max(xi, 1.0)
        return min(xi, _LARGEST_XI_WITH_MEAN)

    def inverse(self, q: Floats) -> Ints:
        """The least counts k with P(N > k) <= q, in the shape of q."""
        return self.table.first + np.searchsorted(-self.table.survival, -q)

    def draw(self, size: int, rng: np.random.Generator) -> Ints:
        """This many counts, at random."""
        if hasattr(self.dist, "rvs"):
            return np.asarray(self.dist.rvs(size=size, random_state=rng), np.int64)
        return np.asarray(self.dist.sample(size, rng=rng), np.int64)

    def with_mean(self, mean: float) -> "Count":
        """A Poisson or a negative binomial, thinned or thickened to this mean. Others stay."""
        family = self.family
        if family is None or family.name == "binom" or self.least or mean == self.moment(1):
            return self
        if family.name == "poisson":
            return Count(stats.poisson(mean))
        return Count(stats.nbinom(family.n, family.n / (family.n + mean)))

    @cached_property
    def large(self) -> float:
        """Roughly, a count that is seldom passed. It sets the range of a grid."""
        if self.family is None:
            return float(self.inverse(np.array([_CHANCE_OF_LARGE]))[0] + 1)
        mean = self.moment(1)
        spread = math.sqrt(max(self.moment(2) - mean**2, 0.0))
        return min(mean + _LARGE_STANDARD_DEVIATIONS * spread + _LARGE_MARGIN, self.most)

    def moment(self, power: int) -> float:
        """E[N ** power], which is inf where SciPy has no value for it."""
        if power not in self._moments:
            with np.errstate(all="ignore"):
                value = self._compute_moment(power)
            self._moments[power] = math.inf if math.isnan(value) else value
        return self._moments[power]

    def _compute_moment(self, power: int) -> float:
        if self.family is not None and power <= 2:
            mean, variance = self.family.mean_and_variance()
            if power == 1:
                return self.least + mean
            return variance + (self.least + mean) ** 2
        if self.most - self.least < MAX_TERMS:  # SciPy's formulas are not right for every count
            counts = np.arange(self.least, self.most + 1)
            return float(self.dist.pmf(counts) @ counts**power)
        return float(self.dist.moment(power))

    def log_pgf(self, u: np.ndarray) -> np.ndarray:
        """The log of the probability generating function at 1 + u: log E[(1 + u) ** N].

        It has the shape of u, which may be complex, and keeps full precision near u = 0.
        """
        if self.family is not None:
            shift = self.least
            unshifted = self.family.log_pgf(u)
        else:
            shift = self.table.first
            pgf_minus_one = u * _power_series(self.table.survival, 1 + u)
            if not np.iscomplexobj(u):
                pgf_minus_one = np.maximum(pgf_minus_one, -1.0)
            unshifted = log1p(pgf_minus_one)
        if not shift:
            return unshifted
        return unshifted + shift * log1p(u)

    def log_pgf_bound(self, u: Floats) -> Floats:
        """At least `log_pgf`, for real u <= 0, also where that is lost in rounding."""
        if self.family is not None:
            return self.log_pgf(u)
        return self.table.first * log1p(u)


def _family_of(dist: Any) -> Family | None:
    """The parameters of a Poisson, binomial, negative binomial or geometric. None for any other."""
    kind = type(getattr(dist, "dist", None))
    if kind not in map(type, (stats.poisson, stats.binom, stats.nbinom, stats.geom)):
        return None
    shapes, _, _ = dist.dist._parse_args(*dist.args, **dist.kwds)
    if kind is type(stats.poisson):
        return Family("poisson", n=float(shapes[0]))
    if kind is type(stats.geom):
        return Family("nbinom", n=1.0, p=float(shapes[0]))
    n, p = map(float, shapes)
    if kind is type(stats.nbinom):
        return Family("nbinom", n, p)
    if p == 0:  # the same as no trials. Multiplying leaves an infinite n invalid.
        return Family("binom", n=0.0 * n, p=1.0)
    return Family("binom", n, p)


def _require_whole_numbers(dist: SciPyDistribution, least: float) -> None:
    """Refuse a count that can be negative or a fraction, by its `loc` or by its listed values."""
    unshifted = getattr(dist, "dist", dist)
    listed = np.asarray(getattr(unshifted, "xk", [0]))
    least_and_gaps = np.append(least, listed[0] - listed)
    if least < 0 or (least_and_gaps % 1).any():
        found = "fractions" if least >= 0 else f"{least:g}"
        raise ValueError(f"count_dist must be on the whole numbers from 0, but gives {found}.")


def _power_series(coefficients: Floats, w: np.ndarray) -> np.ndarray:
    """The sum of coefficients[k] * w ** k, for each |w| <= 1.

    Arguments of like size are taken together, since the smaller ones need fewer terms.
    """
    sums = np.empty_like(w)
    order = np.abs(w).argsort()
    for chunk in np.array_split(order, 1 + order.size // _SERIES_CHUNK):
        largest = abs(w[chunk[-1]])
        decay_per_term = -math.log(max(largest, 1e-300))
        needed = int(min(_SERIES_DECAY / max(decay_per_term, 1e-300) + 1, coefficients.size))
        sums[chunk] = _polynomial(coefficients[:needed], w[chunk])
    return sums


def _polynomial(coefficients: Floats, w: np.ndarray) -> np.ndarray:
    """Its values at w, as a product of matrices, which needs few powers of w.

    The coefficients are cut into rows of `width`. Row i is a short polynomial in w, which is then
    multiplied by w ** (i * width).
    """
    width = math.isqrt(coefficients.size) + 1
    padding = np.zeros(-coefficients.size % width)
    rows = np.append(coefficients, padding).reshape(-1, width)
    low_powers = np.vander(w, width + 1, increasing=True)
    row_factors = np.vander(low_powers[:, -1], len(rows), increasing=True)
    powers = np.ascontiguousarray(low_powers[:, :-1].T)
    # The rows are real, so complex powers can be multiplied as pairs of reals.
    row_values = (rows @ powers.view(np.float64)).view(w.dtype)
    return (row_values * row_factors.T).sum(axis=0)


ONE = Count(stats.binom(1, 1.0))  # exactly one loss
