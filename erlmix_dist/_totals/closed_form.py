"""The sums that have a closed form.

With a common scale, adding Erlangs adds their stages. So a sum is again an Erlang mixture, whose
weights are the distribution of the total number of stages (Willmot and Woo 2007, as cited by
Verbelen et al. 2015).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from erlmix_dist._distributions.base import (
    AtomicDistribution,
)
from erlmix_dist._distributions.closure import MAX_SERIES_STAGES
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._model.logs import log, normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import same
from erlmix_dist._support.jit import jit_sums, kernel_array
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._totals.counts import Count


@dataclass(frozen=True)
class _Stages:
    """The distribution of a number of stages. Stage 0 is a loss of nothing."""

    counts: Ints
    probabilities: Floats

    @classmethod
    def gather(cls, counts: Ints, probabilities: Floats) -> "_Stages":
        first = counts.min()
        return cls.from_dense(first, kernel_array(np.bincount(counts - first, probabilities)))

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


def _stages_of(model: WithMasses) -> tuple[_Stages, float, float] | None:
    """A summand's stages, its scale and log P(X > 0). None unless it is a plain mixture, or 0."""
    if not isinstance(model, LossModel):
        return None
    if model.support()[1] == 0:  # always nothing, whatever its scale
        return _Stages(np.zeros(1, np.int64), np.ones(1)), np.inf, -np.inf
    log_shares, stages, scales = (field[0] for field in model.body)
    plain_mixture = model.tail is None and not model.separate and not model.mass_amounts.any()
    whole = model.lower[0] == 0 and model.upper[0] == np.inf
    if not (plain_mixture and whole and stages.max() <= MAX_SERIES_STAGES):
        return None
    log_positive = model.log_rest.item()
    shares = np.r_[-np.expm1(log_positive), np.exp(log_positive + log_shares)]
    return _Stages.gather(np.r_[0, stages.astype(np.int64)], shares), float(scales[0]), log_positive


def _rescaled(stages: _Stages, ratio: float, tol: float, most: int) -> _Stages | None:
    """The same loss at `ratio` times the scale: each stage becomes a geometric number of them.

    None if that takes more than `most` stages.
    """
    if stages.counts[-1] == 0:
        return stages
    if stages.counts[-1] / ratio > most:
        return None
    if same(ratio, 1.0):
        return stages
    counts = stages.counts[stages.counts > 0]
    low = stats.nbinom.ppf(tol / 2, counts, ratio).astype(np.int64)
    high = stats.nbinom.isf(tol / 2, counts, ratio).astype(np.int64)
    if (last := (counts + high).max()) > most:
        return None
    dense = np.zeros(last + 1)
    dense[0] = stages.probabilities[stages.counts == 0].sum()
    weights = stages.probabilities[stages.counts > 0]
    for count, weight, first, last in zip(counts, weights, low, high, strict=True):
        extra = np.arange(first, last + 1)
        dense[count + extra] += weight * stats.nbinom.pmf(extra, count, ratio)
    return _Stages.from_dense(0, dense)


def convolve(*pair: WithMasses, tol: float) -> ErlangMixture | AtomicDistribution | None:
    """The sum of two, at the smaller scale. None if it has no closed form of a usable length."""
    if len(summands := [found for model in pair if (found := _stages_of(model))]) < 2:
        return None
    (fine, theta, log_a), (coarse, other, log_b) = sorted(summands, key=lambda one: one[1])
    if theta == np.inf:
        return _nothing()
    moved = _rescaled(coarse, theta / other, tol, MAX_SERIES_STAGES - int(fine.counts[-1]))
    if moved is None:
        return None
    total = fine.plus(moved)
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


def compound(count: Count, model: WithMasses, tol: float) -> AtomicDistribution | None:
    """A year's total. None if it has no closed form of a usable length."""
    if not count.family or count.least or (found := _stages_of(model)) is None:
        return None
    (one, theta, log_nonzero), log_pgf = found, count.log_pgf
    family, n, p = count.family, count.n, count.p
    with np.errstate(all="ignore"):
        log_positive = float(log(-np.expm1(log_pgf(-np.exp(np.float64(log_nonzero))))))
        if not log_positive > -np.inf:
            return _nothing()
        # Chernoff's bound on the total number of stages, at the best of many tilts.
        tilts = np.geomspace(1e-8, 50, 120)
        growth = logsumexp(np.outer(tilts, one.counts), b=one.probabilities, axis=1)
        bounds = (log_pgf(np.expm1(growth)) - math.log(tol / 4) - log_positive) / tilts
    if not (needed := np.min(bounds, initial=np.inf, where=bounds > 0)) <= MAX_SERIES_STAGES:
        return None
    size = math.ceil(needed) + 1
    if family == "binom":
        total = _binomial_total(one, int(n), p, tol * math.exp(log_positive))
    else:
        a, b = (0.0, n) if family == "poisson" else (1 - p, (n - 1) * (1 - p))
        positive = one.counts > 0
        scaled = one.probabilities[positive] / (1 + a * math.expm1(log_nonzero))
        total = _Stages.from_dense(
            0, _panjer(a, b, kernel_array(one.counts[positive]), scaled, size)
        )
    positive = total.counts > 0
    shares = total.probabilities[positive] / total.probabilities[positive].sum()
    return (
        _Stages(total.counts[positive], shares).trimmed(tol / 4).distribution(theta, log_positive)
    )
