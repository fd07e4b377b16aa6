"""A regression against the experience of its segments, and the honesty of its intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FIXTURES, shared

import erlmix_dist as ed
from erlmix_dist import bayes, diagnostics, em, plots, risk
from erlmix_dist._regression.estimates import predictor_at, shape_of
from erlmix_dist._regression.mean_logs import MeanLogs
from erlmix_dist._regression.result import solution_of

pytestmark = pytest.mark.xdist_group("segments")
BOTH = {"a": [0, 1]}


def two_segments():
    rng = np.random.default_rng(0)
    return rng, rng.integers(0, 2, 4000)


def two_spreads():
    rng, a = two_segments()
    return rng.lognormal(np.where(a, 7.8, 8), np.where(a, 1.5, 0.7)), a


def differing_claims():
    """The segments differ in their spread and in their zeros. The fixtures were fitted to these."""
    losses, a = two_spreads()
    is_paid = np.random.default_rng(1).random(4000) > np.where(a, 0.4, 0.1)
    return (losses * is_paid)[:800], {"a": a[:800]}


@pytest.fixture(scope="module")
def tilted():
    losses, a = two_spreads()
    return em.fit_regression(losses, {"a": a}, "a")


def test_segments_that_differ_in_spread(tilted):
    losses, a = two_spreads()
    paid = [np.clip(losses[a == level] - 20_000, 0, 80_000) for level in (0, 1)]
    priced = risk.layer_premium(tilted.predict(BOTH), 20_000, 80_000).to_numpy()
    for price, payments in zip(priced, paid, strict=True):
        assert price == pytest.approx(payments.mean(), abs=2 * stats.sem(payments))
    assert "also change the shape" in tilted.summary()


def test_with_tilts_a_coefficient_is_the_effect_on_the_mean_log(tilted):
    losses, a = two_spreads()
    logs = [np.log(losses[a == level]) for level in (0, 1)]
    error = np.hypot(*map(stats.sem, logs))
    term = tilted.coefficients.loc["a"]
    assert term.estimate == pytest.approx(logs[1].mean() - logs[0].mean(), abs=error / 3)
    assert term.se == pytest.approx(error, rel=0.15)
    mean_logs = [tilted.predict({"a": level}).expect(np.log) for level in (0, 1)]
    assert term.estimate == pytest.approx(mean_logs[1] - mean_logs[0], abs=2e-3)


def test_the_derivatives_of_that_effect(tilted):
    solution = solution_of(tilted, "")
    mean_logs = MeanLogs(solution, shape_of(solution))
    added, point = mean_logs.added_by_tilts, solution.point
    differences = [(added(point + h) - added(point - h)) / 2e-5 for h in 1e-5 * np.eye(point.size)]
    assert_allclose(mean_logs.derivatives(point), np.transpose(differences), atol=1e-6)
    assert_allclose(predictor_at(solution).coefficients[0], tilted.coefficients.estimate)


def test_residuals_of_every_segment_follow_the_one_shape(tilted):
    a = two_spreads()[1]
    for level in (0, 1):
        assert stats.kstest(tilted.residuals.left[a == level], tilted.shape.cdf).pvalue > 0.01


def test_without_spread_the_fit_warns_and_the_table_shows_why():
    losses, a = two_spreads()
    with pytest.warns(ed.ErlmixWarning, match="at odds with the .* losses with a = "):
        rigid = em.fit_regression(losses, {"a": a}, "a", spread=False)
    table = diagnostics.actual_vs_expected(rigid, "a", cap=50_000)
    assert list(table.columns) == ["rows", "actual", "expected", "ratio", "lower", "upper"]
    assert_allclose(table.actual, pd.Series(losses).clip(upper=50_000).groupby(a).sum())
    assert_allclose(table.expected / table.rows, risk.limited_mean(rigid.predict(BOTH), 50_000))
    assert table.upper[0] < 1 < table.lower[1]


def test_held_out_experience_and_its_plot(tilted):
    table = diagnostics.actual_vs_expected(tilted, "a", folds=3)
    assert table.rows.sum() == 4000
    assert ((table.lower < 1) & (table.upper > 1)).all()
    assert not np.allclose(table.expected, diagnostics.actual_vs_expected(tilted, "a").expected)
    assert len(diagnostics.actual_vs_expected(tilted, np.arange(4000.0))) == 10
    labels = [tick.get_text() for tick in plots.overview(tilted)[1, 1].get_yticklabels()]
    assert labels == ["a 0", "a 1"]


def test_experience_allows_for_deductibles_and_limits():
    rng, a = two_segments()
    losses = rng.lognormal(7 + a, 1)
    lower, limit = rng.choice([0, 1500], 4000), rng.choice([4000, 30_000], 4000)
    seen = losses > lower
    data = ed.Observations(
        np.minimum(losses, limit)[seen], censored=(losses > limit)[seen], lower=lower[seen]
    )
    regression = em.fit_regression(data, {"a": a[seen]}, "a")
    for by in (lower[seen], limit[seen]):
        table = diagnostics.actual_vs_expected(regression, by)
        uncensored = pd.Series(losses[seen]).clip(upper=30_000).groupby(by).sum()
        assert_allclose(table.actual, uncensored, rtol=0.08)
        assert_allclose(table.ratio, 1, atol=0.06)


def test_segments_that_differ_in_their_zeros():
    rng, a = two_segments()
    losses = rng.lognormal(8, 1, 4000) * (rng.random(4000) > np.where(a, 0.7, 0.1))
    regression = em.fit_regression(losses, {"a": a}, "a")
    by_segment = pd.Series(losses).groupby(a)
    shares = by_segment.apply(lambda some: np.mean(some == 0))
    assert_allclose(regression.predict(BOTH).cdf(0), shares, rtol=0.01)
    assert_allclose(regression.predict(BOTH).mean(), by_segment.mean(), rtol=0.05)
    odds = shares / (1 - shares)
    printed = regression.summary().split("at 0\n")[-1].split()[1]
    assert float(printed) == pytest.approx(odds[1] / odds[0], rel=0.01)
    test = diagnostics.likelihood_ratio(em.fit_regression(losses, {"a": a}, "1"), regression)
    assert test.df == 2 and test.p_value < 1e-100


def test_a_point_mass_under_a_deductible():
    rng, a = two_segments()
    losses = np.where(rng.random(4000) < 0.1, 2000, rng.lognormal(7 + 1.5 * a, 1))
    seen = losses > 1500
    regression = em.fit_regression(ed.Observations(losses[seen], lower=1500), {"a": a[seen]}, "a")
    shares = pd.Series(losses[seen] == 2000).groupby(a[seen]).mean()
    assert_allclose(regression.predict(BOTH).pdf(2000), shares, rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_total_losses_are_said_to_be_censored(seed):
    rng = np.random.default_rng(seed)
    insured = rng.lognormal(11, 1, 1000)
    losses = np.minimum(insured * rng.lognormal(-2, 1.3, 1000), insured)
    with pytest.raises(ValueError, match=r"equal their own row's upper.*censored"):
        em.fit_regression(ed.Observations(losses, upper=insured), {"si": insured}, "log(si)")
    remedied = ed.Observations(losses, censored=losses >= insured)
    term = em.fit_regression(remedied, {"si": insured}, "log(si)").coefficients.loc["log(si)"]
    assert term.estimate == pytest.approx(1, abs=3 * term.se)


def test_a_row_warns_alone_as_it_does_among_others():
    rng, a = two_segments()
    regression = em.fit_regression(rng.gamma(4, 250 * 100.0**a), {"a": a}, "a")
    among_others = regression.predict({"a": [1, 1, 0]})
    for small in (regression.predict({"a": 0}), among_others[2], among_others):
        with pytest.warns(ed.TailWarning, match="beyond the data"):
            risk.layer_premium(small, 20_000, 10_000)
    for quiet in (among_others[0], regression.predict({"a": 1})):
        assert risk.layer_premium(quiet, 20_000, 10_000) > 9000
    assert risk.value_at_risk(among_others, 0.99).shape == (3,)


def test_losses_with_two_humps():
    rng, a = two_segments()
    shape = rng.lognormal(np.where(rng.random(4000) < 0.7, 5, 9), 0.5)
    prediction = em.fit_regression(shape * 1.5**a, {"a": a}, "a").predict({"a": 0})
    assert prediction.mean() == pytest.approx(shape.mean(), rel=0.05)
    assert prediction.ppf(0.99) == pytest.approx(np.quantile(shape, 0.99), rel=0.15)


@pytest.mark.filterwarnings("ignore:xi is")
def test_a_far_cluster_warns():
    rng, a = two_segments()
    shape = np.where(np.arange(4000) < 15, rng.normal(2e5, 1e4, 4000), rng.lognormal(7, 1, 4000))
    with pytest.warns(ed.TailWarning, match="at odds with the largest losses"):
        em.fit_regression(shape * 1.5**a, {"a": a}, "a")


def test_levels_of_one_and_two_rows():
    rows = pd.DataFrame({"kind": ["one", "two", "two"] + ["many"] * 500})
    regression = em.fit_regression(np.random.default_rng(0).lognormal(7, 1, 503), rows, "kind")
    for source in (regression, em.bootstrap(regression, 40, rng=0)):
        assert_allclose(source.coefficients.se[1:], [1, 0.5**0.5], rtol=0.4)
    with pytest.raises(ValueError, match=r"fails on a fold.*is held out.*Merge it"):
        diagnostics.actual_vs_expected(regression, "kind", folds=3)
    for function in (diagnostics.actual_vs_expected, plots.residuals):
        with pytest.raises(ValueError, match="index of by does not match"):
            function(regression, by=rows.kind.sort_values())


def trended(draw, size, lower=0, seed=0):
    rng = np.random.default_rng(seed)
    year = rng.integers(0, 10, size)
    losses = draw(rng, np.exp(0.05 * (year - 5)))
    seen = losses > lower
    return em.fit_regression(
        ed.Observations(losses[seen], lower=lower), {"year": year[seen]}, "year"
    )


def test_a_narrow_cluster_does_not_pin_the_trend():
    def with_cluster(rng, growth):
        settled = rng.uniform(990, 1010, growth.size)
        is_settled = rng.random(growth.size) < 0.1
        return np.where(is_settled, settled, growth * rng.lognormal(8, 1, growth.size))

    terms = pd.DataFrame(
        [trended(with_cluster, 1500, seed=seed).coefficients.loc["year"] for seed in range(10)]
    )
    assert (abs(terms.estimate - 0.045) < 3 * terms.se).all()
    assert_allclose(terms.se, 1 / np.sqrt(1500 * 8.25), rtol=0.25)


def test_pareto_losses_cannot_tell_their_trend(tmp_path):
    with pytest.warns(ed.UndefinedWarning, match="cannot identify.*year.*shows in the counts"):
        regression = trended(lambda rng, growth: growth * (1 + rng.pareto(1.5, 12_000)), 12_000, 4)
    regression.save(tmp_path / "regression.json")
    for source in (regression, ed.load(tmp_path / "regression.json"), em.bootstrap(regression, 3)):
        term = source.coefficients.loc["year"]
        assert (term.se, term.lower, term.upper) == (np.inf, 0, np.inf)
    assert regression.predict({"year": 5}).sf(40) == pytest.approx(10**-1.5, rel=0.25)
    assert plots.relativities(regression).lines[1].get_linestyle() == "--"


def test_lognormal_losses_can():
    regression = trended(lambda rng, growth: growth * rng.lognormal(0, 1.5, 20_000), 20_000, 8)
    term = regression.coefficients.loc["year"]
    assert abs(term.estimate - 0.05) < 3 * term.se < 0.2


def test_only_a_level_that_lies_wholly_in_the_tail_is_unidentified():
    rng = np.random.default_rng(0)
    kind = rng.choice(["a", "b", "excess"], 3000, p=[0.47, 0.47, 0.06])
    lower = np.where(kind == "excess", 200, 0)
    losses = lower + (1 + lower) * rng.pareto(2, 3000)
    with pytest.warns(ed.UndefinedWarning, match="kind = 'excess'"):
        regression = em.fit_regression(ed.Observations(losses, lower=lower), {"kind": kind}, "kind")
    assert np.isinf(regression.coefficients.se).tolist() == [False, False, True]


def assert_follows_the_segments(source):
    losses, rows = differing_claims()
    prediction = source.predict(BOTH)
    for level in (0, 1):
        some = losses[rows["a"] == level]
        assert np.median(prediction[level].cdf(0)) == pytest.approx(np.mean(some == 0), abs=0.03)
        assert np.median(prediction[level].sf(10_000)) == pytest.approx(
            np.mean(some > 10_000), abs=0.02
        )


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
def test_files_and_draws_keep_the_effects_on_shape_and_zeros(tmp_path):
    regression = em.fit_regression(*differing_claims(), "a")
    options = {"draws": 50, "tune": 100, "chains": 1, "progressbar": False, "random_seed": 0}
    posterior = bayes.sample(regression, **options)
    assert_follows_the_segments(em.bootstrap(regression, 20, rng=0))
    for name, source in (("fit.json", regression), ("draws.nc", posterior)):
        assert_follows_the_segments(source)
        source.save(tmp_path / name)
        loaded = ed.load(tmp_path / name)
        assert_allclose(loaded.predict(BOTH).ppf(0.99), source.predict(BOTH).ppf(0.99), rtol=1e-12)
    loaded = ed.load(tmp_path / "fit.json").with_data(*differing_claims())
    assert loaded.summary() == regression.summary()


@pytest.mark.parametrize("name", ["regression-v2.json", "regression-posterior-v3.nc"])
def test_the_formats_with_those_effects_still_open(name):
    assert_follows_the_segments(ed.load(FIXTURES / name))


def test_real_standard_errors_agree_with_the_bootstrap():
    rows = shared("portfolios/usautoBI.csv").dropna()
    regression = em.fit_regression(rows.loss, rows, "C(ATTORNEY) + CLMSEX + CLMAGE")
    ratios = regression.coefficients.se / em.bootstrap(regression, 60, rng=0).coefficients.se
    assert ratios.between(1 / 1.5, 1.5).all()
