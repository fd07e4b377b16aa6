import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import MASSES, every_kind, full_model, real, scipy_loglik, shared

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
    assert f"Pareto alpha {1 / fit.dist.xi:.3g}" in words(fit)


def test_each_row_of_the_path_has_the_aic_of_its_own_parameters():
    data = ed.Observations(full_model(xi=0.4).rvs(size=5000, random_state=0))
    fit = em.fit_auto(data)
    tail = {name: getattr(fit.dist, name) for name in ("threshold", "tail_prob", "xi", "sigma")}
    assert len(fit.path) > 2
    for row in fit.path.itertuples():
        dist = ed.ErlangGPD.from_truncated_weights(
            row.truncated_weights, row.stages, row.theta, **tail, point_masses=fit.dist.atoms
        )
        parameters = 2 * row.order + np.size(row.theta) + 3 + len(MASSES)
        assert row.aic == pytest.approx(2 * parameters - 2 * scipy_loglik(data, dist), abs=0.1)
    assert fit.path.aic[fit.path.chosen].item() == pytest.approx(fit.aic)


def test_every_kind_of_row():
    truth = full_model()
    at = np.array([0, 1, 4, 5, 10, 30, 60])
    samples = [every_kind(truth, 4000, np.random.default_rng(seed)) for seed in range(8)]
    errors = np.array([em.fit_auto(data).dist.sf(at) - truth.sf(at) for data in samples])
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 0.02
    assert np.abs(errors.mean(axis=0)).max() < 0.01


def test_the_tails_probability_is_the_share_above_the_threshold():
    losses = stats.lognorm(1.2).rvs(2000, random_state=0)
    dist = em.fit_auto(losses).dist
    assert dist.tail_prob == pytest.approx(np.mean(losses > dist.threshold))
    lower = np.random.default_rng(0).choice([0, 1, 3], losses.size)
    data = ed.Observations(losses[losses > lower], lower=lower[losses > lower])
    dist = em.fit_auto(data).dist

    def cost(tail_prob):
        tail = {"threshold": dist.threshold, "xi": dist.xi, "sigma": dist.sigma}
        other = ed.ErlangGPD(dist.weights, dist.stages, dist.theta, **tail, tail_prob=tail_prob)
        return -scipy_loglik(data, other)

    likeliest = optimize.minimize_scalar(cost, bounds=(0.01, 0.5), options={"xatol": 1e-7}).x
    assert dist.tail_prob == pytest.approx(likeliest, rel=1e-3)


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


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # as it is with a view so far off
@pytest.mark.parametrize("penalty", [True, (0.8, 0.1), (0.1, 0.005)])
def test_xi_is_its_posterior_mean_under_the_stated_prior(penalty):
    x = stats.lognorm(1.5).rvs(400, random_state=0)
    fit = em.fit_auto(x, xi_penalty=penalty)
    excess = x[x > fit.dist.threshold] - fit.dist.threshold
    centre, scale = (0.4, 0.25) if penalty is True else penalty
    xi = np.linspace(1e-3, 2, 1000)
    sigma = fit.dist.sigma * np.exp(np.linspace(-1, 1, 61))
    loglik = stats.genpareto.logpdf(excess, xi[:, None, None], scale=sigma[:, None]).sum(axis=-1)
    posterior = special.softmax(loglik + stats.t.logpdf(xi, 3, centre, scale)[:, None])
    assert fit.dist.xi == pytest.approx(posterior.sum(axis=1) @ xi, abs=0.005)
    likeliest = stats.genpareto.fit(excess, fc=fit.dist.xi, floc=0)[2]
    assert fit.dist.sigma == pytest.approx(likeliest, rel=0.005)
    assert f"towards {centre}" in words(fit)


def test_without_the_penalty_xi_is_the_likeliest():
    x = stats.lognorm(1.5).rvs(400, random_state=1)
    fit = em.fit_auto(x, xi_penalty=False)
    xi, _, sigma = stats.genpareto.fit(x[x > fit.dist.threshold], 0.5, floc=fit.dist.threshold)
    assert_allclose([fit.dist.xi, fit.dist.sigma], [xi, sigma], rtol=2e-3)
    assert "pulled" not in words(fit)


def test_the_default_is_one_view_among_others():
    x = stats.gamma(2).rvs(2000, random_state=0)
    assert repr(em.fit_auto(x, xi_penalty=[0.4, 0.25]).dist) == repr(em.fit_auto(x).dist)
    own = em.fit_auto(x, xi_penalty=(0.6, 0.05))
    assert own.dist.xi < 0.2
    assert "overruled" in words(own)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (0.5, "True or False, or a pair"),
        ("no", "True or False, or a pair"),
        ((0.5, 0.1, 3), "True or False, or a pair"),
        ((40, 25), "from 0 to 5"),
        ((np.nan, 0.1), "centre"),
        ((0.5, 0), "sd"),
        ((0.5, np.inf), "sd"),
    ],
)
def test_bad_views(penalty, message):
    with pytest.raises((TypeError, ValueError), match=message):
        em.fit_auto([1, 2, 3], xi_penalty=penalty)


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_the_prior_gives_way_to_a_very_heavy_tail():
    samples = stats.genpareto(1.5).rvs((9, 500), random_state=0)
    assert np.median([em.fit_auto(x).dist.xi for x in samples]) > 1.2


def top_layer(losses, largest):
    return risk.layer_premium(em.fit_auto(losses), largest, largest)


@pytest.mark.filterwarnings("ignore:This rests on losses beyond")
def test_one_row_does_not_move_the_price_of_a_light_tail():
    x = np.sort(np.random.default_rng(14).gamma(2, 1000, 600))
    assert top_layer(np.delete(x, 300), x[-1]) == pytest.approx(top_layer(x, x[-1]), rel=0.05)


@pytest.mark.filterwarnings("ignore:This rests on losses beyond")
def test_one_row_does_not_move_the_price_of_swedish_motorcycles():
    x = shared("portfolios/swmotorcycle.csv").loss.to_numpy()
    assert top_layer(np.delete(x, 636), x.max()) == pytest.approx(top_layer(x, x.max()), rel=0.2)


@pytest.mark.filterwarnings("ignore:This rests on losses beyond")
def test_a_close_choice_gives_both_prices():
    x = np.random.default_rng(14).gamma(2, 1000, 600)
    found = re.search(
        r"costs ([\d.]+) a loss. It would cost ([\d.]+) with a GPD", words(em.fit_auto(x))
    )
    with_gpd = em.fit_auto(x, xi_penalty=(0.4, 0.2501))
    assert float(found[1]) == pytest.approx(top_layer(x, x.max()), rel=1e-3)
    assert float(found[2]) == pytest.approx(
        risk.layer_premium(with_gpd, x.max(), x.max()), rel=0.01
    )


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # as one sample in a hundred is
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
    x = stats.pareto(0.85).ppf((np.arange(60) + 0.5) / 60)
    with pytest.warns(ed.TailWarning, match="Only the penalty"):
        fit = em.fit_auto(x, lower=1)
    with pytest.warns(ed.TailWarning, match="infinite"):
        free = em.fit_auto(x, lower=1, xi_penalty=False)
    assert fit.dist.xi < 1 < free.dist.xi


def test_it_warns_if_the_losses_differ_too_little():
    with pytest.warns(ed.ConvergenceWarning, match="Subtract a constant"):
        assert not em.fit_auto(np.random.default_rng(0).normal(1000, 0.01, 200)).converged
