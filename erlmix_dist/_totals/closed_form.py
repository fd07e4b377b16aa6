"""The sums that have a closed form.

With a common scale, adding Erlangs adds their stages. So a sum is again an Erlang mixture, whose
weights are the distribution of the total number of stages (Willmot and Woo 2007, as cited by
Verbelen et al. 2015).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from erlmix_dist._distributions.base import AtomicDistribution
from erlmix_dist._distributions.closure import MAX_SERIES_STAGES
from erlmix_dist._distributions.erlang import ErlangMixture
from erlmix_dist._model.logs import log, normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.with_masses import WithMasses
from erlmix_dist._support.amounts import same
from erlmix_dist._support.jit import jit_sums, kernel_array
from erlmix_dist._support.types import Floats, Ints
from erlmix_dist._totals.counts import Count, Family

_MOST_PAIRS = 1_000_000  # of stages that are added as a table. More are convolved as dense arrays.
_CHERNOFF_TILTS = np.geomspace(1e-8, 50, 120)  # each gives a bound on the stages, and the best wins
_CUT_MARGIN = 1000  # repeated squaring makes many cuts, so each gets this much less than `tol`
# Panjer's recursion is scaled down whenever a value gets this large, so that none overflows.
_RESCALE_ABOVE = 1e150
_RESCALE_BY = 1e-150


@dataclass(frozen=True)
class _StageDistribution:
    """The distribution of a number of stages. Stage 0 is a loss of nothing."""

    stages: Ints  # ascending
    probabilities: Floats

    @classmethod
    def certain(cls, stage: int) -> "_StageDistribution":
        return cls(np.array([stage], np.int64), np.ones(1))

    @classmethod
    def gather(cls, stages: Ints, probabilities: Floats) -> "_StageDistribution":
        """From stages in any order, which may repeat."""
        first = stages.min()
        return cls.from_dense(first, kernel_array(np.bincount(stages - first, probabilities)))

    @classmethod
    def from_dense(cls, first: int, probabilities: Floats) -> "_StageDistribution":
        """From a probability for every stage from `first` on."""
        possible = np.flatnonzero(probabilities > 0)
        return cls(first + possible, probabilities[possible])

    def dense(self) -> Floats:
        """A probability for every stage from the first to the last."""
        return np.bincount(self.stages - self.stages[0], self.probabilities).astype(np.float64)

    def plus(self, other: "_StageDistribution") -> "_StageDistribution":
        """That of the sum of two independent numbers of stages."""
        # Direct sums keep the relative accuracy of small tail weights, which an FFT does not.
        if self.stages.size * other.stages.size <= _MOST_PAIRS:
            stages = np.add.outer(self.stages, other.stages).ravel()
            return self.gather(stages, np.outer(self.probabilities, other.probabilities).ravel())
        first = self.stages[0] + other.stages[0]
        return self.from_dense(first, np.convolve(self.dense(), other.dense()))

    def given_positive(self) -> "_StageDistribution":
        """Given that there is at least one stage."""
        positive = self.stages > 0
        probabilities = self.probabilities[positive]
        return _StageDistribution(self.stages[positive], probabilities / probabilities.sum())

    def trimmed(self, mass: float) -> "_StageDistribution":
        """Without at most `mass` from each end."""
        at_most = np.cumsum(self.probabilities)
        at_least = np.cumsum(self.probabilities[::-1])[::-1]
        kept = (at_most > mass) & (at_least > mass)
        return _StageDistribution(self.stages[kept], self.probabilities[kept])

    def as_loss(self, theta: float, log_positive: float) -> AtomicDistribution:
        """The loss at the scale `theta`, with log P(X > 0) as given and the rest at 0."""
        positive = self.stages > 0
        log_shares = normalise(log(self.probabilities[positive]))
        model = LossModel.build(log_shares, self.stages[positive], theta, 0.0, np.inf)
        if log_positive < 0:
            model = model.with_masses([0.0], log(-np.expm1(log_positive)), log_positive)
        return AtomicDistribution(model)


class _Summand(NamedTuple):
    """An Erlang mixture with one scale, and perhaps a point mass at 0."""

    mixing: _StageDistribution  # the weight of each number of stages
    theta: float  # inf if the loss is always 0
    log_positive: float  # log P(X > 0)


def convolve(a: WithMasses, b: WithMasses, tol: float) -> ErlangMixture | AtomicDistribution | None:
    """The sum of two, at the smaller scale. None if it has no closed form of a usable length."""
    summands = [summand for summand in map(_as_summand, (a, b)) if summand is not None]
    if len(summands) < 2:
        return None
    fine, coarse = sorted(summands, key=lambda summand: summand.theta)
    if fine.theta == np.inf:
        return _always_zero()
    most_stages = MAX_SERIES_STAGES - int(fine.mixing.stages[-1])
    rescaled = _rescaled(coarse.mixing, fine.theta / coarse.theta, tol, most_stages)
    if rescaled is None:
        return None
    total = fine.mixing.plus(rescaled)
    if total.stages[0] > 0:
        return ErlangMixture(total.probabilities, total.stages, fine.theta)
    log_only_coarse = coarse.log_positive + log(-np.expm1(fine.log_positive))
    log_positive = np.logaddexp(fine.log_positive, log_only_coarse)
    return total.as_loss(fine.theta, min(float(log_positive), 0.0))


def compound(count: Count, model: WithMasses, tol: float) -> AtomicDistribution | None:
    """A year's total. None if it has no closed form of a usable length."""
    family = count.family
    if family is None or count.least > 0:
        return None
    loss = _as_summand(model)
    if loss is None:
        return None
    with np.errstate(all="ignore"):
        log_zero = count.log_pgf(-np.exp(np.float64(loss.log_positive)))
        log_positive = float(log(-np.expm1(log_zero)))
    if not log_positive > -np.inf:
        return _always_zero()

    # A quarter of `tol` is for the stages that are never computed, and one for each end's trim.
    cut = tol / 4
    needed = _stages_needed(count, loss.mixing, cut, log_positive)
    if not needed <= MAX_SERIES_STAGES:
        return None
    if family.name == "binom":
        total = _binomial_total(family, loss.mixing, tol * math.exp(log_positive))
    else:
        total = _panjer_total(family, loss, size=math.ceil(needed) + 1)
    return total.given_positive().trimmed(cut).as_loss(loss.theta, log_positive)


def _always_zero() -> AtomicDistribution:
    return _StageDistribution.certain(1).as_loss(theta=1.0, log_positive=-np.inf)


def _as_summand(model: WithMasses) -> _Summand | None:
    """None if it has a tail, a window, several scales, a point mass above 0, or too many stages."""
    if not isinstance(model, LossModel):
        return None
    if model.support()[1] == 0:  # always 0, whatever its scale
        return _Summand(_StageDistribution.certain(0), theta=np.inf, log_positive=-np.inf)
    log_shares, stages, scales = (field[0] for field in model.body)
    is_mixture = model.tail is None and not model.separate and not model.mass_amounts.any()
    is_untruncated = model.lower[0] == 0 and model.upper[0] == np.inf
    if not (is_mixture and is_untruncated and stages.max() <= MAX_SERIES_STAGES):
        return None
    log_positive = model.log_rest.item()
    probabilities = np.r_[-np.expm1(log_positive), np.exp(log_positive + log_shares)]
    distribution = _StageDistribution.gather(np.r_[0, stages.astype(np.int64)], probabilities)
    return _Summand(distribution, float(scales[0]), log_positive)


def _rescaled(
    loss: _StageDistribution, ratio: float, tol: float, most_stages: int
) -> _StageDistribution | None:
    """The same loss at `ratio` times the scale: each stage becomes a geometric number of them.

    None if that takes more than `most_stages`.
    """
    if loss.stages[-1] == 0:
        return loss
    if loss.stages[-1] / ratio > most_stages:
        return None
    if same(ratio, 1.0):
        return loss
    positive = loss.stages > 0
    stages = loss.stages[positive]
    fewest_extra = stats.nbinom.ppf(tol / 2, stages, ratio).astype(np.int64)
    most_extra = stats.nbinom.isf(tol / 2, stages, ratio).astype(np.int64)
    last_stage = (stages + most_extra).max()
    if last_stage > most_stages:
        return None
    dense = np.zeros(last_stage + 1)
    dense[0] = loss.probabilities[~positive].sum()
    components = zip(stages, loss.probabilities[positive], fewest_extra, most_extra, strict=True)
    for stage, weight, fewest, most in components:
        extra = np.arange(fewest, most + 1)
        dense[stage + extra] += weight * stats.nbinom.pmf(extra, stage, ratio)
    return _StageDistribution.from_dense(0, dense)


def _stages_needed(
    count: Count, loss: _StageDistribution, share: float, log_positive: float
) -> float:
    """A number of stages that at most this share of the years with a loss pass (Chernoff)."""
    tilts = _CHERNOFF_TILTS
    with np.errstate(all="ignore"):
        log_mgf = logsumexp(np.outer(tilts, loss.stages), b=loss.probabilities, axis=1)
        bounds = (count.log_pgf(np.expm1(log_mgf)) - math.log(share) - log_positive) / tilts
    return np.min(bounds, initial=np.inf, where=bounds > 0)


def _binomial_total(count: Family, loss: _StageDistribution, tol: float) -> _StageDistribution:
    """By repeated squaring, because Panjer's recursion is unstable for a binomial count."""
    trials = int(count.n)
    cut = tol / (_CUT_MARGIN * trials)  # what is cut from a square is doubled by each later one
    # The stages of 1 trial, then of 2, of 4, and so on.
    block = _StageDistribution.gather(
        np.r_[0, loss.stages], np.r_[1 - count.p, count.p * loss.probabilities]
    )
    total = _StageDistribution.certain(0)
    while trials:
        if trials % 2:
            total = total.plus(block).trimmed(cut)
        trials //= 2
        if trials:
            block = block.plus(block).trimmed(cut)
    return total


def _panjer_total(count: Family, loss: _Summand, size: int) -> _StageDistribution:
    """The first `size` stages of a Poisson or negative binomial total, up to a constant factor."""
    # Panjer's a and b, with which P(N = k) = (a + b / k) P(N = k - 1).
    if count.name == "poisson":
        a = 0.0
        b = count.n
    else:
        a = 1 - count.p
        b = (count.n - 1) * (1 - count.p)
    positive = loss.mixing.stages > 0
    stages = kernel_array(loss.mixing.stages[positive])
    # The divisor is 1 - a P(X = 0).
    weights = loss.mixing.probabilities[positive] / (1 + a * math.expm1(loss.log_positive))
    return _StageDistribution.from_dense(0, _panjer(a, b, stages, weights, size))


@jit_sums
def _panjer(a: float, b: float, stages: Floats, weights: Floats, size: int) -> Floats:
    """Panjer's recursion up to a constant factor, so that it starts where P(N = 0) underflows."""
    out = np.zeros(size)
    out[0] = 1.0
    first_nonzero = 0
    for k in range(1, size):
        total = 0.0
        for i in range(stages.size):
            if stages[i] > k:
                break
            total += (a + b * stages[i] / k) * weights[i] * out[k - int(stages[i])]
        out[k] = total
        if total > _RESCALE_ABOVE:
            for i in range(first_nonzero, k + 1):
                out[i] *= _RESCALE_BY
            while out[first_nonzero] == 0:
                first_nonzero += 1
    return out
