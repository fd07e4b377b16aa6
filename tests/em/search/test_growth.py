"""A scale for each component."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import every_kind, scipy_loglik

import erlmix_dist as ed
from erlmix_dist import em

TRUTH = ed.ErlangMixture([0.5, 0.5], [5, 10], [1.0, 2.0])


@pytest.mark.parametrize("kind", ["exact", "every kind"])
def test_it_recovers_the_truth_at_the_likelihoods_maximum(kind):
    rng = np.random.default_rng(0)
    data = every_kind(TRUTH, 4000, rng)
    if kind == "exact":
        data = ed.Observations(TRUTH.truncate(1).rvs(size=4000, random_state=rng), lower=1)
    fit = em.fit(data, scales="separate")
    assert (fit.order, fit.n_parameters) == (2, 6)
    assert_allclose(fit.dist.stages, [5, 10], atol=1)
    assert_allclose(fit.dist.stages * fit.dist.theta, [5, 20], rtol=0.04)

    def cost(p):
        weight = special.expit(p[0])
        dist = ed.ErlangMixture([weight, 1 - weight], fit.dist.stages, np.exp(p[1:]))
        return -scipy_loglik(data, dist)

    best = optimize.minimize(cost, [0, 0, 0.7])
    assert fit.loglik == pytest.approx(-best.fun, abs=2e-3)
    again = em.refit(data, fit, lam=fit.lam)
    assert_allclose(again.dist.theta, fit.dist.theta, rtol=1e-3)


def test_em_never_lowers_the_likelihood():
    data = every_kind(TRUTH, 800, np.random.default_rng(1))
    fit = em.refit(data, ed.ErlangMixture([0.9, 0.1], [5, 10], [0.3, 5.0]))
    assert (np.diff(fit.history) > -1e-6).all()
    assert fit.loglik >= data.loglik(TRUTH)


def test_a_mixed_exponential_and_a_narrow_mode_far_apart():
    truth = ed.ErlangMixture([0.5, 0.3, 0.2], [1, 1, 900], [1.0, 300.0, 10.0])
    x = truth.rvs(size=5000, random_state=0)
    dist = em.fit(x, scales="separate").dist
    assert_allclose(dist.stages, truth.stages, rtol=0.15)
    assert_allclose(dist.stages * dist.theta, truth.stages * truth.theta, rtol=0.08)


def test_two_whole_stages_stand_for_a_real_one():
    x = stats.gamma(1.5).rvs(20_000, random_state=0)
    assert stats.kstest(x, em.fit(x, scales="separate").dist.cdf).statistic < 0.008


@pytest.mark.parametrize("step", [1, 0.1, 0.02])
def test_a_grid_does_not_become_a_comb(step):
    x = np.round(stats.gamma(6).rvs(20_000, random_state=0) / step + 0.01) * step
    at = np.linspace(3, 10, 200)
    dist = em.fit(x[x > 0], scales="separate").dist
    assert_allclose(dist.pdf(at), stats.gamma(6).pdf(at), rtol=0.06)


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # its options force a poor fit
def test_order_lam_and_the_unit():
    x = TRUTH.rvs(size=1000, random_state=2)
    assert em.fit(x, scales="separate", order=3).order == 3
    rare = np.r_[x, 400, 410, 420]
    assert em.fit(rare, scales="separate", lam=0.05).dist.truncated_weights.min() > 0.05
    one, other = (em.fit(x * unit, scales="separate").dist for unit in (1, 1e6))
    assert_allclose(other.theta, one.theta * 1e6, rtol=1e-5)
    with pytest.raises(ValueError, match="scales must be"):
        em.fit(x, scales="own")


@pytest.mark.parametrize("threshold", [25, "auto"])
def test_in_a_splice(threshold):
    truth = ed.ErlangGPD(
        [0.5, 0.5], [2, 30], [0.3, 0.5], threshold=25, tail_prob=0.1, xi=0.3, sigma=9
    )
    data = every_kind(truth, 3000, np.random.default_rng(0))
    if threshold == "auto":
        data = ed.Observations(truth.rvs(size=3000, random_state=0))
    fit = em.fit_splice(data, threshold=threshold, scales="separate")
    levels = [0.2, 0.7, 0.95]
    assert_allclose(fit.dist.ppf(levels), truth.ppf(levels), rtol=0.06)
    assert threshold == "auto" or fit.loglik > data.loglik(truth)
