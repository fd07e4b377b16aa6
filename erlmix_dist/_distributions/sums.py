"""Sums of independent losses and annual totals, without simulation.

With a common scale, adding Erlangs adds their stages. So a sum is again an Erlang mixture, whose
weights are the distribution of the total number of stages (Willmot and Woo 2007, as cited by
Verbelen et al. 2015).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from erlmix_dist._distributions.base import (
    AtomicDistribution,
    HasDistribution,
    LossDistribution,
    model_of,
    unwrapped,
)
from erlmix_dist._distributions.closure import check_stage_count, check_tolerance
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._model.logs import log, normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._support.amounts import same
from erlmix_dist._support.jit import jit_sums, plain
from erlmix_dist._support.types import Floats, Ints, SciPyDistribution

Summand = LossDistribution | HasDistribution
_DISCRETIZE = "dist.discretize(step, size) gives mean-preserving probabilities for an FFT tool."
_TOO_MANY = f"Refit with a larger theta, or discretise: {_DISCRETIZE}"


@dataclass(frozen=True)
class _Stages:
    """The distribution of a number of stages. Stage 0 is a loss of nothing."""

    counts: Ints
    probabilities: Floats

    @classmethod
    def gather(cls, counts: Ints, probabilities: Floats) -> "_Stages":
        first = counts.min()
        return cls.from_dense(first, plain(np.bincount(counts - first, probabilities)))

    @classmethod
    def from_dense(cls, first: int, probabilities: Floats) -> "_Stages":
        held = np.flatnonzero(probabilities > 0)
        return cls(first + held, probabilities[held])

    def dense(self) -> Floats:
        return np.bincount(self.counts - self.counts[0], self.probabilities).astype(np.float64)

    def plus(self, other: "_Stages") -> "_Stages":
        # Direct sums keep the relative accuracy of small tail weights, which an FFT does not.
        if self.counts.size * other.counts.size <= 1_000_000:
            counts = np.add.outer(self.counts, other.counts).ravel()
            return _Stages.gather(counts, np.outer(self.probabilities, other.probabilities).ravel())
        first = self.counts[0] + other.counts[0]
        return _Stages.from_dense(first, np.convolve(self.dense(), other.dense()))

    def trimmed(self, mass: float) -> "_Stages":
        """Without at most `mass` from each end."""
        p = self.probabilities
        kept = (np.cumsum(p) > mass) & (np.cumsum(p[::-1])[::-1] > mass)
        return _Stages(self.counts[kept], p[kept])

    def distribution(self, theta: float, log_positive: float) -> AtomicDistribution:
        positive = self.counts > 0
        shares = normalise(log(self.probabilities[positive]))
        model = LossModel.build(shares, self.counts[positive], theta, 0.0, np.inf)
        if log_positive < 0:
            model = model.with_masses([0.0], log(-np.expm1(log_positive)), log_positive)
        return AtomicDistribution(model)


def _nothing() -> AtomicDistribution:
    return _Stages(np.ones(1, np.int64), np.ones(1)).distribution(1.0, -np.inf)


def _closed_form(name: str, summand: Summand) -> tuple[_Stages, float, float]:
    """A summand's stages, its scale and log P(X > 0), or a refusal that says what to do."""
    dist = unwrapped(summand)
    if not isinstance(dist, LossDistribution):
        raise TypeError(f"{name} must be an ErlangMixture or a Fit, not {type(dist).__name__}.")
    model = model_of(dist)
    lower, log_positive = model.lower[0], model.log_rest.item()
    if dist.b == 0:  # always nothing, whatever its scale
        return _Stages(np.zeros(1, np.int64), np.ones(1)), np.inf, -np.inf
    if model.tail is not None:
        raise ValueError(f"{name} is a splice, whose sums have no closed form. {_DISCRETIZE}")
    if model.separate:
        raise ValueError(f"{name} has separate scales, so its sums are not built. {_DISCRETIZE}")
    if any(dist.atoms) and isinstance(dist, ErlangMixture):
        raise ValueError(f"{name} has point masses, so its sums have no closed form. {_DISCRETIZE}")
    if model.upper[0] < np.inf or any(dist.atoms) or log_positive == -np.inf:
        raise ValueError(
            f"{name} is right-truncated or censored, so its sums have no closed form. {_DISCRETIZE}"
        )
    if lower > 0:
        raise ValueError(
            f"{name} is left-truncated at {lower:g}, so its sums are not Erlang mixtures. For "
            f"the total paid above that deductible pass dist.excess({lower:.15g}). For the "
            f"total of the whole losses, {_DISCRETIZE}"
        )
    log_shares, stages, scales = (field[0] for field in model.body)
    counts = np.r_[0, stages.astype(np.int64)]
    check_stage_count(counts.max(), _TOO_MANY)
    shares = np.r_[-np.expm1(log_positive), np.exp(log_positive + log_shares)]
    return _Stages.gather(counts, shares), float(scales[0]), log_positive


def _rescaled(stages: _Stages, ratio: float, tol: float, others: int) -> _Stages:
    """The same loss at `ratio` times the scale: each stage becomes a geometric number of them."""
    if same(ratio, 1.0) or stages.counts[-1] == 0:
        return stages
    counts = stages.counts[stages.counts > 0]
    check_stage_count(counts[-1] / ratio + others, _TOO_MANY)
    low = stats.nbinom.ppf(tol / 2, counts, ratio).astype(np.int64)
    high = stats.nbinom.isf(tol / 2, counts, ratio).astype(np.int64)
    dense = np.zeros(check_stage_count((counts + high).max() + others, _TOO_MANY) - others + 1)
    dense[0] = stages.probabilities[stages.counts == 0].sum()
    weights = stages.probabilities[stages.counts > 0]
    for count, weight, first, last in zip(counts, weights, low, high, strict=True):
        extra = np.arange(first, last + 1)
        dense[count + extra] += weight * stats.nbinom.pmf(extra, count, ratio)
    return _Stages.from_dense(0, dense)


def convolve(a: Summand, b: Summand, *, tol: float = 1e-12) -> ErlangMixture | AtomicDistribution:
    """The distribution of the sum of two independent losses.

    Parameters
    ----------
    a, b : ErlangMixture, Fit, or a result of `compound`
        Without truncation: use `dist.excess(deductible)` for the part above a deductible.
    tol : float
        With different scales the series is infinite. At most this much mass is left out of it.

    Returns
    -------
    An `ErlangMixture` at the smaller scale. If both can be 0, a distribution with mass there.
    """
    tol = check_tolerance(tol)
    (fine, theta, log_a), (coarse, other, log_b) = sorted(
        [_closed_form("a", a), _closed_form("b", b)], key=lambda summand: summand[1]
    )
    if theta == np.inf:
        return _nothing()
    coarse = _rescaled(coarse, theta / other, tol, int(fine.counts[-1]))
    check_stage_count(fine.counts[-1] + coarse.counts[-1], _TOO_MANY)
    total = fine.plus(coarse)
    if total.counts[0] > 0:
        return ErlangMixture(total.probabilities, total.counts, theta)
    log_positive = np.logaddexp(log_a, log_b + log(-np.expm1(log_a)))
    return total.distribution(theta, min(float(log_positive), 0.0))


@jit_sums
def _panjer(a: float, b: float, counts: Floats, probabilities: Floats, size: int) -> Floats:
    """Panjer's recursion up to a constant factor, so that it starts where P(N = 0) underflows."""
    out = np.zeros(size)
    out[0] = 1.0
    first = 0
    for k in range(1, size):
        total = 0.0
        for i in range(counts.size):
            if counts[i] > k:
                break
            total += (a + b * counts[i] / k) * probabilities[i] * out[k - int(counts[i])]
        out[k] = total
        if total > 1e150:
            for i in range(first, k + 1):
                out[i] *= 1e-150
            while out[first] == 0:
                first += 1
    return out


def _binomial_total(one: _Stages, n: int, p: float, tol: float) -> _Stages:
    """By repeated squaring, because Panjer's recursion is unstable for a binomial count."""
    power = _Stages.gather(np.r_[0, one.counts], np.r_[1 - p, p * one.probabilities])
    total = _Stages(np.zeros(1, np.int64), np.ones(1))
    crumb = tol / (1000 * n)  # what is cut from a square is doubled by each later one
    while n:
        if n % 2:
            total = total.plus(power).trimmed(crumb)
        n //= 2
        power = power.plus(power).trimmed(crumb) if n else power
    return total


def _count_family(count_dist: Any) -> tuple[str, list[float], Callable[[Floats], Floats]]:
    """The family, its parameters, and log E[(1 + u) ** N] as a function of u."""
    name = getattr(getattr(count_dist, "dist", None), "name", None)
    if name not in ("poisson", "nbinom", "binom"):
        raise TypeError(
            "count_dist must be a frozen scipy.stats.poisson, nbinom or binom, like poisson(26.5)."
        )
    shapes, loc, _ = count_dist.dist._parse_args(*count_dist.args, **count_dist.kwds)
    if any(np.ndim(value) for value in (*shapes, loc)) or loc != 0:
        raise ValueError("count_dist must have single numbers as parameters, and loc=0.")
    with np.errstate(all="ignore"):
        mean = count_dist.mean()
    if not 0 <= mean < np.inf:
        raise ValueError(f"count_dist has invalid parameters: {name}{tuple(shapes)}.")
    n, p = float(shapes[0]), float(shapes[-1])

    def log_pgf(u: Floats) -> Floats:
        if name == "poisson":
            return n * u
        return n * np.log1p(p * u) if name == "binom" else -n * np.log1p(-(1 - p) / p * u)

    return name, [n, p], log_pgf


def compound(
    count_dist: SciPyDistribution, severity: Summand, *, tol: float = 1e-12
) -> AtomicDistribution:
    """The distribution of a year's total loss, with its mass at zero.

    Parameters
    ----------
    count_dist : frozen `scipy.stats.poisson`, `nbinom` or `binom`
        The number of losses.
    severity : ErlangMixture or Fit
        Without truncation. For a left-truncated fit, `fit.dist.excess(deductible)` is the amount
        paid on each loss above the deductible.
    tol : float
        The series is cut where at most this share of P(total > 0) is left out.

    Examples
    --------
    >>> total = compound(stats.poisson(10), ErlangMixture([0.6, 0.4], [1, 5], 1.0))
    >>> print(round(total.mean(), 6))
    26.0
    """
    tol = check_tolerance(tol)
    one, theta, log_nonzero = _closed_form("severity", severity)
    family, (n, p), log_pgf = _count_family(count_dist)
    with np.errstate(all="ignore"):
        log_positive = float(log(-np.expm1(log_pgf(-np.exp(np.float64(log_nonzero))))))
        if not log_positive > -np.inf:
            return _nothing()
        # Chernoff's bound on the total number of stages, at the best of many tilts.
        tilts = np.geomspace(1e-8, 50, 120)
        growth = logsumexp(np.outer(tilts, one.counts), b=one.probabilities, axis=1)
        bounds = (log_pgf(np.expm1(growth)) - math.log(tol / 4) - log_positive) / tilts
    size = check_stage_count(np.min(bounds, initial=np.inf, where=bounds > 0), _TOO_MANY) + 1
    if family == "binom":
        total = _binomial_total(one, int(n), p, tol * math.exp(log_positive))
    else:
        a, b = (0.0, n) if family == "poisson" else (1 - p, (n - 1) * (1 - p))
        positive = one.counts > 0
        scaled = one.probabilities[positive] / (1 + a * math.expm1(log_nonzero))
        total = _Stages.from_dense(0, _panjer(a, b, plain(one.counts[positive]), scaled, size))
    positive = total.counts > 0
    shares = total.probabilities[positive] / total.probabilities[positive].sum()
    return (
        _Stages(total.counts[positive], shares).trimmed(tol / 4).distribution(theta, log_positive)
    )
