import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import full_model, splice

import erlmix_dist as ed
from erlmix_dist import diagnostics, em

X = splice().rvs(size=3000, random_state=0)


@pytest.fixture(scope="module")
def fit():
    return em.fit_splice(X)


def test_distances_match_scipy(fit):
    table = diagnostics.compare({"splice": fit, "mixture": em.fit(X)})
    assert table.ks["splice"] == pytest.approx(stats.kstest(X, fit.dist.cdf).statistic)
    assert table.bic["splice"] == fit.bic
    tied = np.repeat(X[:200], np.arange(200) % 2 + 1)
    small = em.fit(tied)
    u, i = np.sort(small.dist.cdf(tied)), np.arange(1, tied.size + 1)
    textbook = -u.size - np.mean((2 * i - 1) * (np.log(u) + np.log1p(-u[::-1])))
    assert diagnostics.compare(small).ad.item() == pytest.approx(textbook)


def test_distances_where_they_are_not_defined(fit):
    censored = em.fit(ed.Observations(np.minimum(X, 12), censored=X > 12))
    row = diagnostics.compare([censored]).iloc[0]
    assert row.ks < 0.03
    assert np.isnan(row.ad)
    with pytest.raises(ValueError, match="different data"):
        diagnostics.compare([fit, censored])


def test_rivals_reach_scipys_own_maximum_under_censoring():
    x = stats.burr12(2, 1.5, scale=1000).rvs(600, random_state=0)
    data = ed.Observations(np.minimum(x, 2000), censored=x > 2000)
    table = diagnostics.compare(em.fit(data), rivals=True)
    theirs = stats.CensoredData.right_censored(np.minimum(x, 2000), x > 2000)
    for name, family, start in [
        ("lognormal", stats.lognorm, [1]),
        ("gamma", stats.gamma, [2]),
        ("Weibull", stats.weibull_min, [1.5]),
        ("Burr", stats.burr12, [2, 1]),
    ]:
        dist = family(*family.fit(theirs, *start, floc=0, scale=1000))
        expected = dist.logpdf(x[x <= 2000]).sum() + (x > 2000).sum() * dist.logsf(2000)
        assert table.loglik[name] == pytest.approx(expected, abs=0.01)
    assert table.n_parameters.tolist()[1:] == [2, 2, 2, 2, 3]


def test_rivals_allow_for_each_rows_deductible():
    rng = np.random.default_rng(0)
    x, lower = rng.lognormal(7, 1, 1500), rng.choice([300.0, 1500.0], 1500)
    x, lower = x[x > lower], lower[x > lower]

    def cost(p):
        dist = stats.lognorm(p[0], scale=np.exp(p[1]))
        return (dist.logsf(lower) - dist.logpdf(x)).sum()

    table = diagnostics.compare(em.fit_auto(x, lower=lower), rivals=True)
    best = optimize.minimize(cost, [1, 7], method="Nelder-Mead")
    assert table.loglik["lognormal"] == pytest.approx(-best.fun, abs=0.01)
    assert table.ks["lognormal"] < 0.05


def test_held_out_scores_match_leaving_one_out_by_hand():
    x = np.random.default_rng(0).lognormal(0, 0.5, 12)
    table = diagnostics.compare(em.fit(x, order=1), rivals=True, folds=12)
    rests = [np.delete(x, i) for i in range(12)]
    ours = sum(em.fit(rest, order=1).dist.logpdf(at) for at, rest in zip(x, rests, strict=True))
    logs = np.log(rests)
    lognormal = stats.lognorm.logpdf(x, logs.std(axis=1), scale=np.exp(logs.mean(axis=1))).sum()
    assert table.held_out["fit"] == pytest.approx(ours)
    assert table.held_out["lognormal"] == pytest.approx(lognormal, abs=0.1)


@pytest.mark.filterwarnings("ignore::erlmix_dist.TiesWarning")
@pytest.mark.filterwarnings("ignore:The fit is at odds")  # its options force a poor fit
def test_fits_with_and_without_point_masses_compare_in_any_unit():
    x = full_model().truncate(0.1).rvs(size=500, random_state=0)

    def gains(unit):
        fits = [em.fit(x * unit, order=2), em.fit(x * unit, order=2, point_masses=[5 * unit])]
        table = diagnostics.compare(fits, folds=2)[["loglik", "held_out"]]
        return table.iloc[1] - table.iloc[0]

    assert_allclose(gains(1), gains(1024), atol=0.01)
    assert (gains(1) > 50).all()


def test_rivals_get_the_fits_point_masses():
    x = np.r_[np.zeros(100), np.random.default_rng(0).lognormal(0, 1, 300)]
    fit = em.fit_auto(x)
    table, logs = diagnostics.compare(fit, rivals=True), np.log(x[100:])
    expected = stats.lognorm.logpdf(x[100:], logs.std(), scale=np.exp(logs.mean())).sum()
    expected += 100 * np.log(0.25) + 300 * np.log(0.75)
    assert table.loglik["lognormal"] == pytest.approx(expected, abs=0.01)
    assert table.loglik["fit_auto"] == pytest.approx(fit.loglik)
    assert (table.ks < 0.1).all()


@pytest.mark.parametrize("folds", [1, 2.5, 101])
def test_bad_folds(fit, folds):
    with pytest.raises(ValueError, match="folds"):
        diagnostics.compare(fit, folds=folds)
