"""The threshold from the tail alone, and a tail with no body."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import every_kind

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._data.observations import merged_rows
from erlmix_dist.em._search.stable import stable_threshold

# The tail starts at the 93rd percentile, after a body that is nothing like it.
TRUTH = ed.ErlangGPD([1], [12], 1.0, threshold=18, tail_prob=0.07, xi=0.5, sigma=12)
X = TRUTH.rvs(size=8000, random_state=0)


def test_the_profile_is_scipys_fit_and_the_rule_picks_from_it():
    fit = em.fit_splice(X, threshold="stable")
    profile = fit.profile
    excesses = [X[at < X] - at for at in profile.threshold]
    xi = np.array([stats.genpareto.fit(y, 0.5, floc=0, scale=10)[0] for y in excesses])
    k = np.array([y.size for y in excesses])
    assert_allclose(profile.xi, xi, atol=2e-3)
    assert_allclose(profile.exceedances, k)
    assert k[0] > X.size**0.75 and k[-1] < X.size**0.5
    errors = [
        np.max(abs(xi[i + 1 :] - xi[i]) / (1 + xi[i + 1 :]) / np.sqrt(1 / k[i + 1 :] - 1 / k[i]))
        for i in range(k.size - 1)
    ]
    chosen = profile.chosen.to_numpy().argmax()
    assert errors[0] > 2.25 > errors[chosen]
    assert fit.dist.threshold == profile.threshold[chosen] > 17
    assert fit.dist.xi == pytest.approx(xi[chosen], abs=2e-3)


def test_the_threshold_creeps_as_small_losses_are_deleted():
    losses = np.sort(stats.pareto(2).rvs(800, random_state=0))
    choices = [stable_threshold(merged_rows(ed.Observations(losses[k:]))) for k in range(300)]
    sizes = np.array([choice.chosen.count for choice in choices])
    assert sizes[0] > sizes[-1]
    assert np.abs(np.diff(sizes)).max() <= 1


@pytest.mark.parametrize("kind", ["limits and deductibles", "every kind"])
def test_under_censoring_and_truncation(kind):
    rng = np.random.default_rng(0)
    lower, limit = rng.choice([0, 10, 25], X.size), rng.choice([40, 100, np.inf], X.size)
    seen = lower < X
    data = ed.Observations(
        np.minimum(X, limit)[seen], censored=(limit < X)[seen], lower=lower[seen]
    )
    data = every_kind(TRUTH, 6000, rng) if kind == "every kind" else data
    dist = em.fit_splice(data, threshold="stable").dist
    assert dist.threshold > 16
    assert_allclose(dist.ppf([0.5, 0.99]), TRUTH.ppf([0.5, 0.99]), rtol=0.15)


def test_a_threshold_at_lower_is_a_plain_gpd():
    x = np.r_[10, stats.genpareto(0.3, 10, 4).rvs(1000, random_state=0)]
    fit = em.fit_splice(x, lower=10, threshold=10)
    xi, _, sigma = stats.genpareto.fit(x, 0.3, floc=10, scale=4)
    assert (fit.dist.xi, fit.dist.sigma) == pytest.approx((xi, sigma), rel=1e-3)
    assert fit.loglik == pytest.approx(stats.genpareto.logpdf(x, xi, 10, sigma).sum())
    assert (fit.dist.tail_prob, fit.n_parameters) == (1, 2)
    assert fit.summary().startswith("Generalised Pareto")
    hill = em.fit_splice(x, lower=10, threshold=10, tail="pareto")
    assert hill.dist.xi == pytest.approx(np.log(x / 10).mean(), rel=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match="Too few exceedances"):
        em.fit_splice(X[:15], threshold="stable")
    with pytest.raises(ValueError, match="above 0"):
        em.fit_splice(X, threshold=0, tail="pareto")


def test_under_one_limit_the_thresholds_stay_well_below_it():
    for y in stats.genpareto(0.5, scale=1000).rvs((6, 3000), random_state=0):
        fit = em.fit_splice(
            ed.Observations(np.minimum(y, 3000), censored=y > 3000), threshold="stable"
        )
        assert fit.profile.threshold.max() < 1600
        assert (abs(fit.profile.xi - 0.5) < 4 * np.maximum(fit.profile.xi_se, 0.15)).all()
