import numpy as np
import pytest
from scipy import optimize, special, stats
from support import every_kind, real, scipy_loglik, splice

import erlmix_dist as ed
from erlmix_dist import em, risk

X = splice().rvs(size=2500, random_state=0)


def test_danish_at_the_papers_threshold():
    fit = em.fit_splice(real("danish"), threshold=4.1744)
    dist = fit.dist
    assert (dist.xi, dist.sigma, dist.tail_prob) == pytest.approx((0.661, 3.067, 0.152), abs=5e-4)
    assert fit.loglik >= -3327.1
    assert fit.n_parameters == 2 * fit.order + 4


def test_danish_automatic_threshold():
    data = real("danish")
    fit = em.fit_splice(data)
    profile = fit.profile
    assert fit.bic <= 6716
    assert fit.n_parameters == 2 * fit.order + 5
    assert profile.threshold.isin(data.left).all()
    assert profile.exceedances.max() <= len(data) / 4
    best = profile.loc[profile.criterion.idxmin()]
    assert best.chosen
    assert best.criterion == pytest.approx(fit.bic, abs=0.01)
    assert (best.VaR, best.TVaR) == pytest.approx(tuple(risk.table(fit, 0.995).iloc[0]))


def test_the_papers_simulation():
    fits = [
        em.fit_splice(x, threshold=10).dist for x in splice().rvs(size=(100, 2500), random_state=1)
    ]
    assert np.mean([dist.xi for dist in fits]) == pytest.approx(0.4, rel=0.1)
    assert np.mean([dist.sigma for dist in fits]) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("xi", [-0.7, -0.2, 0, 0.4, 1.5])
@pytest.mark.filterwarnings("ignore:xi is 1")
def test_the_tail_matches_scipys_fit(xi):
    x = splice(xi=xi, tail_prob=0.2).rvs(size=4000, random_state=2)
    dist, excess = em.fit_splice(x, threshold=10).dist, x[x > 10] - 10
    shape, _, scale = stats.genpareto.fit(excess, xi, floc=0, scale=3)
    assert (dist.xi, dist.sigma) == pytest.approx((shape, scale), abs=2e-3)
    assert dist.tail_prob == pytest.approx(excess.size / x.size)


def test_pareto_tail_is_hills_estimate():
    fit = em.fit_splice(X, threshold=10, tail="pareto")
    assert fit.dist.xi == pytest.approx(np.log(X[X > 10] / 10).mean())
    assert fit.dist.sigma == pytest.approx(10 * fit.dist.xi)
    assert fit.n_parameters == 2 * fit.order + 3
    limited = ed.Observations(np.minimum(X, 20), censored=X > 20)
    hill = np.log(np.minimum(X[X > 10], 20) / 10).sum() / ((X > 10) & (X <= 20)).sum()
    assert em.fit_splice(limited, threshold=10, tail="pareto").dist.xi == pytest.approx(hill)


def test_verbelens_heavy_tail():
    x = stats.genpareto(1, 10, 2).rvs(1000, random_state=3)
    assert em.fit(x, lower=10).converged
    heavier = stats.genpareto(1.5, 10, 2).rvs(1000, random_state=3)
    with pytest.warns(ed.TailWarning, match="infinite"):
        fit = em.fit_splice(heavier, lower=10)
    assert fit.dist.xi == pytest.approx(1.5, abs=0.5)
    assert np.isfinite(risk.layer_premium(fit, 100, 1000))


def recorded(kind):
    rng = np.random.default_rng(4)
    if kind == "every kind":
        return every_kind(splice(), 2000, rng)
    if kind == "limits":
        limit = rng.choice([6, 15, 30, np.inf], X.size)
        return ed.Observations(np.minimum(X, limit), censored=limit < X)
    if kind == "deductibles":
        lower = rng.choice([0, 2, 12], X.size)
        return ed.Observations(X[lower < X], lower=lower[lower < X])
    if kind == "upper":
        return ed.Observations(X[X < 30], upper=30)
    return ed.Observations(X // 3 * 3 + 1.5, resolution=3)


@pytest.mark.parametrize("kind", ["every kind", "limits", "deductibles", "upper", "straddling"])
def test_the_joint_likelihood_is_maximised(kind):
    data = recorded(kind)
    fit = em.fit_splice(data, threshold=10)
    dist = fit.dist

    def cost(v):
        tail = {"tail_prob": special.expit(v[1]), "xi": v[2], "sigma": np.exp(v[3])}
        body = (special.softmax(v[4:]), dist.stages, np.exp(v[0]))
        return -scipy_loglik(data, ed.ErlangGPD(*body, threshold=10, upper=dist.upper, **tail))

    start = np.r_[np.log(dist.theta), -2, 0.3, 1, np.log(dist.weights)]
    assert fit.converged
    assert fit.loglik == pytest.approx(-optimize.minimize(cost, start).fun, abs=1e-3)
    assert fit.loglik >= data.loglik(splice()) - 3


@pytest.mark.parametrize("kind", ["limits", "deductibles", "straddling"])
def test_automatic_threshold_on_recorded_data(kind):
    fit = em.fit_splice(recorded(kind))
    assert risk.value_at_risk(fit, 0.99) == pytest.approx(splice().ppf(0.99), rel=0.2)


def test_ties_at_the_threshold_are_in_the_body():
    x = np.r_[X, [10.0] * 5]
    assert em.fit_splice(x, threshold=10).dist.tail_prob == pytest.approx(np.mean(x > 10))


def test_a_heap_on_the_threshold_does_not_become_a_spike():
    dist = em.fit_splice(np.r_[X, [10.0] * 75], threshold=10).dist
    assert dist.pdf(10) < 2 * dist.pdf(9.5)


def test_the_unit_changes_nothing():
    base, scaled = em.fit_splice(X).dist, em.fit_splice(X * 1e6).dist
    assert list(scaled.stages) == list(base.stages)
    assert (scaled.threshold / 1e6, scaled.xi) == pytest.approx((base.threshold, base.xi))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1e6}, "outside the data"),
        ({"threshold": 1e-9}, "outside the data"),
        ({"threshold": np.sort(X)[-5]}, "Too few exceedances"),
        ({"threshold": "best"}, "auto"),
        ({"tail": "frechet"}, "pareto"),
        ({"data": X[:50]}, "Too few exceedances"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        em.fit_splice(**{"data": X, **options})
