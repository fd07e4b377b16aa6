import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import MASSES, every_kind, full_model, real, shared

import erlmix_dist as ed
from erlmix_dist import em, risk


def words(fit):
    return " ".join(fit.summary().split())


def test_it_finds_masses_scales_and_a_tail_and_says_why():
    truth = full_model(xi=0.4)
    x = truth.rvs(size=20_000, random_state=0)
    fit = em.fit_auto(x)
    assert fit.dist.atoms == pytest.approx({at: np.mean(x == at) for at in MASSES})
    levels = [0.3, 0.7, 0.9, 0.99, 0.999]
    assert_allclose(fit.dist.ppf(levels), truth.ppf(levels), rtol=0.1)
    for phrase in ("Zeros are", "2 amounts are", "A GPD", "its own scale", "xi_penalty=False"):
        assert phrase in words(fit)
    assert fit.path.aic[fit.path.chosen].item() == pytest.approx(fit.aic)


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_row(seed):
    truth = full_model()
    fit = em.fit_auto(every_kind(truth, 4000, np.random.default_rng(seed)))
    at = np.array([0, 1, 4, 5, 10, 30, 60])
    assert_allclose(fit.dist.sf(at), truth.sf(at), atol=0.03)


def test_yin_and_lins_example_keeps_one_scale_and_no_tail():
    truth = ed.ErlangMixture(np.full(7, 1 / 7), [8, 20, 40, 65, 95, 130, 170], 1, lower=1)
    fit = em.fit_auto(truth.rvs(size=2500, random_state=0), lower=1)
    assert (type(fit.dist), fit.order, np.ndim(fit.dist.theta)) == (ed.ErlangMixture, 7, 0)
    assert "no GPD tail" in words(fit)


@pytest.mark.parametrize("truth", [stats.gamma(2.5), stats.weibull_min(2), stats.expon()])
def test_no_heavy_tail_is_forced_on_light_data(truth):
    samples = truth.rvs((7, 2000), random_state=0)
    found = [em.fit_auto(x).dist.ppf(0.999) for x in samples]
    assert np.median(found) == pytest.approx(truth.ppf(0.999), rel=0.1)


def test_the_penalty_on_xi_is_as_stated_and_can_be_turned_off():
    x = stats.lognorm(1.5).rvs(400, random_state=0)
    for penalty in (True, False):
        fit = em.fit_auto(x, xi_penalty=penalty)
        y = x[x > fit.dist.threshold] - fit.dist.threshold

        def cost(p, y=y, penalty=penalty):
            pull = penalty * stats.norm.logpdf(p[0], 0.4, 0.25)
            return -stats.genpareto.logpdf(y, p[0], scale=p[1]).sum() - pull

        best = optimize.minimize(cost, [0.5, 3], method="Nelder-Mead", bounds=[(0, 9), (0, 99)]).x
        assert_allclose([fit.dist.xi, fit.dist.sigma], best, rtol=2e-3, atol=1e-4)
        assert ("Normal(0.4, 0.25)" in words(fit)) == penalty


@pytest.mark.filterwarnings("ignore:The data alone give xi")
def test_pareto_losses_always_get_a_tail_and_often_nothing_else():
    samples = stats.pareto(2, scale=100).rvs((10, 1000), random_state=0)
    fits = [em.fit_auto(x, lower=100) for x in samples]
    assert np.median([fit.dist.xi for fit in fits]) == pytest.approx(0.5, abs=0.1)
    assert {fit.n_parameters for fit in fits if fit.dist.threshold == 100} == {2}


def test_bounded_data_are_followed_without_a_rash_end_point():
    assert em.fit_auto(stats.uniform().rvs(60, random_state=0)).dist.support()[1] == np.inf
    dist = em.fit_auto(stats.uniform().rvs(5000, random_state=0)).dist
    assert dist.ppf(0.999) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("size", [2, 5, 15, 30, 90])
def test_small_samples_get_a_fit(size):
    x = stats.lognorm(1).rvs(size, random_state=0)
    assert x.min() < em.fit_auto(x).dist.median() < x.max()


def test_the_unit_and_the_order_of_rows_do_not_matter():
    x = stats.lognorm(1.2).rvs(1500, random_state=0)
    one, other = em.fit_auto(x), em.fit_auto(x[::-1] * 1e6)
    assert_allclose(risk.table(other.dist), risk.table(one.dist) * 1e6, rtol=1e-4)


def test_the_bootstrap_repeats_the_choices_but_keeps_the_places():
    boot = em.bootstrap(em.fit_auto(full_model().rvs(size=1000, random_state=0)), 6, rng=0)
    dists = [boot.dist(i) for i in range(6)]
    assert all(set(dist.atoms) == set(MASSES) for dist in dists)
    for measure, *at in [(risk.tail_value_at_risk, [0.1, 0.5, 0.99]), (risk.layer_premium, 4, 50)]:
        assert_allclose(measure(boot, *at), [measure(dist, *at) for dist in dists], rtol=1e-9)


def test_trend_moves_securas_price_smoothly():
    table, prices = shared("secura.csv"), []
    for rate in (0, 0.01, 0.03):
        factor = (1 + rate) ** (2001 - table.year)
        dist = em.fit_auto(table["size"] * factor, lower=1_200_000 * factor).dist
        prices.append(risk.layer_premium(dist, 1e7, 1e7))
        assert (np.diff(dist.pdf(np.linspace(0.9, 1, 50) * dist.threshold)) < 0).all()
    assert 1 < prices[1] / prices[0] < 2.5
    assert 1 < prices[2] / prices[1] < 4


@pytest.mark.parametrize("name", ["lossalae", "channing", "bcdeter", "gdental", "unemployment"])
def test_recorded_data_are_followed(name):
    data = real(name)
    median = risk.value_at_risk(data, 0.5)
    assert em.fit_auto(data).dist.median() == pytest.approx(median, rel=0.15)


@pytest.mark.parametrize("limit", [2000, 3000, 4000, 5000])
def test_one_policy_limit_does_not_invent_a_heavy_tail(limit):
    truth = stats.gamma(3, scale=1000)
    samples = truth.rvs((5, 2000), random_state=0)
    fits = [em.fit_auto(ed.Observations(np.minimum(y, limit), censored=y > limit)) for y in samples]
    assert_allclose([fit.dist.ppf(0.99) for fit in fits], truth.ppf(0.99), rtol=0.3)


def test_it_warns_if_only_the_penalty_keeps_the_mean_finite():
    x = stats.pareto(0.8).rvs(200, random_state=0)
    with pytest.warns(ed.TailWarning, match="Only the penalty"):
        fit = em.fit_auto(x, lower=1)
    with pytest.warns(ed.TailWarning, match="infinite"):
        free = em.fit_auto(x, lower=1, xi_penalty=False)
    assert fit.dist.xi < 1 < free.dist.xi


def test_it_warns_if_the_losses_differ_too_little():
    with pytest.warns(ed.ConvergenceWarning, match="Subtract a constant"):
        assert not em.fit_auto(np.random.default_rng(0).normal(1000, 0.01, 200)).converged
