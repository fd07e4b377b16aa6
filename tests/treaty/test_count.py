import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import shared

import erlmix_dist as ed
from erlmix_dist import em, risk, treaty
from erlmix_dist._support.warnings import silence
from erlmix_dist.treaty import Layer

STEADY = pd.Series([104, 93, 99, 110, 95, 101, 97, 106], range(2017, 2025))


def width(count):
    low, high = count.interval(0.9)
    return high - low


@pytest.mark.filterwarnings("ignore:.*If it is incomplete")
@pytest.mark.parametrize("rate", [3, 40, 800])
def test_poisson_counts_get_nearly_the_exact_predictive(rate):
    rng = np.random.default_rng(rate)
    widths, means = [], []
    for counts in rng.poisson(rate, (25, 15)):
        ours, exact = treaty.fit_count(counts), stats.nbinom(counts.sum() + 0.5, 15 / 16)
        widths.append(width(ours) / width(exact))
        means.append(ours.mean() / exact.mean())
    assert 1 <= np.mean(widths) < 4 / 3
    assert np.mean(means) == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore:.*If it is incomplete")
@pytest.mark.parametrize(
    "rates",
    [
        lambda rng: 100 * rng.gamma(10, 0.1, 13),
        lambda rng: 100 * np.exp(rng.normal(0, 0.15, 13).cumsum()),
        lambda rng: 100 * 1.08 ** np.arange(13),
    ],
    ids=["luck", "drift", "growth"],
)
def test_intervals_hold_where_a_poissons_do_not(rates):
    rng = np.random.default_rng(0)
    held, ratios = [], []
    for _ in range(80):
        *past, actual = rng.poisson(rates(rng))
        count = treaty.fit_count(past)
        held.append(count.ppf(0.05) <= actual <= count.ppf(0.95))
        ratios.append(actual / count.mean())
    assert np.mean(held) > 0.8
    assert np.mean(ratios) == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_years_with_no_entry_had_no_loss():
    sparse = treaty.fit_count({2020: 2, 2015: 1, 2018: 3})
    assert sparse.stats() == treaty.fit_count([1, 0, 0, 3, 0, 2]).stats()
    longer = treaty.fit_count({2015: 1, 2018: 3}, exposure=dict.fromkeys(range(2013, 2020), 1))
    assert longer.stats() == treaty.fit_count([0, 0, 1, 0, 0, 3, 0]).stats()
    periods = STEADY.set_axis(pd.period_range("2017", "2024", freq="Y"))
    assert treaty.fit_count(periods).stats() == treaty.fit_count(STEADY).stats()


def test_exposure_explains_growth_and_scales_next_year():
    exposure = pd.Series(1000 * 1.3 ** np.arange(8), STEADY.index)
    counts = (exposure / 10).round()
    count = treaty.fit_count(counts, exposure=exposure, next_exposure=9000)
    assert count.mean() == pytest.approx(900, rel=0.005)
    assert count.std() < 1.5 * 30
    latest = treaty.fit_count(counts, exposure=exposure)
    assert latest.mean() == pytest.approx(counts.iloc[-1], rel=0.005)
    with pytest.warns(ed.ErlmixWarning, match="same unit"):
        treaty.fit_count(counts, next_exposure=9000)


def test_an_incomplete_year_warns_and_each_remedy_works():
    counts = STEADY.copy()
    counts[2024] = 50
    with pytest.warns(ed.ErlmixWarning, match="2024 has 50 claims.*0 for 2024"):
        assert treaty.fit_count(counts).mean() < 90
    full = dict.fromkeys(counts.index, 1.0)
    assert treaty.fit_count(counts, exposure=full | {2024: 0}).mean() == pytest.approx(100, abs=2)
    half = full | {2024: 0.5}
    given = treaty.fit_count(counts, exposure=half, next_exposure=1)
    assert given.mean() == pytest.approx(100, abs=2)
    with pytest.warns(ed.ErlmixWarning, match="part of a year"):
        assert treaty.fit_count(counts, exposure=half).mean() == given.mean()


def test_securas_last_year_looks_incomplete():
    with pytest.warns(ed.ErlmixWarning, match="2001 has 7 claims"):
        treaty.fit_count(shared("secura.csv").year.value_counts())


def trended_pareto(rate, seed):
    """Ten years of losses in the last one's money, each seen above 100 in its own."""
    rng = np.random.default_rng(seed)
    years = np.repeat(np.arange(2015, 2025), rng.poisson(rate, 10))
    losses = stats.pareto(1.5, scale=100).rvs(years.size, random_state=rng)
    lower = 100 * 1.1 ** (2024 - years)
    seen = losses > lower
    return ed.Observations(losses[seen], lower=lower[seen], years=years[seen])


def test_a_fit_counts_the_losses_that_trended_thresholds_hid():
    claims = trended_pareto(500, seed=0)
    fit = em.fit_splice(claims, threshold=100)
    assert len(claims) / 10 < 300
    count = treaty.fit_count(fit)
    assert count.mean() == pytest.approx(500, rel=0.05)
    assert count.std() < 1.6 * 500**0.5


def test_a_few_rows_with_mixed_deductibles_are_counted_without_bias():
    rng, ratios = np.random.default_rng(0), []
    fit = em.fit_splice(trended_pareto(300, seed=1), threshold=100)
    for _ in range(40):
        years = np.repeat(np.arange(12), rng.poisson(8, 12))
        losses = fit.dist.rvs(size=years.size, random_state=rng)
        lower = rng.choice([100, 400], years.size, p=[0.2, 0.8])
        seen = losses > lower
        data = ed.Observations(losses[seen], lower=lower[seen], years=years[seen])
        exposure = dict.fromkeys(range(12), 1)
        with silence():
            count = treaty.fit_count(replace(fit, data=data), exposure=exposure)
        ratios.append(count.mean() / 8)
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)


@pytest.fixture(scope="module")
def dated():
    rng = np.random.default_rng(0)
    years = np.repeat(np.arange(2020, 2025), [12, 9, 14, 10, 11])
    fit = em.fit_auto(ed.Observations(rng.lognormal(8, 1, years.size), years=years))
    return em.bootstrap(fit, 60, rng=0)


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_intervals_carry_the_rate_and_the_predictive_carries_all_of_the_count(dated):
    count = pickle.loads(pickle.dumps(treaty.fit_count(dated)))
    assert count.stats() == treaty.fit_count(dated.fit).stats()
    # Every loss uses up this layer, so what it pays is the count itself.
    year = treaty.annual(count, dated, Layer(0, 1))
    table = year.table().iloc[0]
    assert table.expected_loss == pytest.approx(count.mean(), rel=1e-3)
    known_rate = stats.gamma(56.5, scale=1 / 5)  # had the rate been sure to stay constant
    assert table.expected_loss_upper - table.expected_loss_lower > width(known_rate)
    halves = np.arange(30) + 0.5
    assert_allclose(year.ceded.predictive.cdf(halves), count.cdf(halves), atol=0.01)


def test_two_portfolios_rates_do_not_move_together(dated):
    first, second = (
        risk.limited_mean(ed.compound(treaty.fit_count(counts), dated), np.inf)
        / risk.limited_mean(dated, np.inf)
        for counts in ([5, 7, 4], [5, 7, 5])
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.4


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_the_estimate_is_the_fits_own_when_each_draw_has_a_rate(tmp_path):
    rng = np.random.default_rng(0)
    losses = rng.lognormal(8, 1.5, 10_000)
    losses = np.append(losses[:30], losses[losses > 20_000][-570:])
    data = ed.Observations(losses, lower=np.repeat([0, 20_000], [30, 570]))
    draws = em.bootstrap(em.fit_auto(data), 40, rng=0)
    layer = Layer(1e5, 1e5)
    rates, rate = treaty.yearly_rate(draws, 10), treaty.yearly_rate(draws.fit, 10)
    assert abs(rates.median() / rate - 1) > 0.02
    for count_of in (stats.poisson, lambda mean: stats.nbinom(5, 5 / (5 + 1.1 * np.array(mean)))):
        table = treaty.annual(count_of(rates), draws, layer).table()
        alone = treaty.annual(count_of(rate), draws.fit, layer).table()
        assert_allclose(table[alone.columns], alone, rtol=1e-9)
        assert (table.premium_lower < table.premium).all()
        assert (table.premium < table.premium_upper).all()
    total = ed.compound(stats.poisson(rates), draws)
    right = risk.table(ed.compound(stats.poisson(rate), draws.fit))
    assert_allclose(risk.table(total)[right.columns], right, rtol=1e-9)
    draws.save(tmp_path / "draws.json")
    with pytest.warns(ed.ErlmixWarning, match="without its data"):
        treaty.annual(stats.poisson(rates), ed.load(tmp_path / "draws.json"), layer)


def test_rows_whose_amount_is_unknown_are_still_losses():
    losses = stats.pareto(2).rvs(1000, random_state=0)
    losses[:300] = 1
    data = ed.Observations(losses, censored=losses == 1, lower=1, years=np.arange(1000) % 10)
    fit = em.fit_auto(data)
    assert treaty.yearly_rate(fit, 10) == pytest.approx(100)
    assert treaty.fit_count(fit).mean() == pytest.approx(100, rel=0.01)
    unknown = ed.Observations([3, 2, 2], censored=[0, 1, 1], lower=[1, 2, 2])
    assert treaty.yearly_rate(stats.pareto(2), 1, data=unknown) == pytest.approx(1 + 4 + 4)


def test_years_stay_with_their_rows():
    dates = pd.Series(pd.to_datetime(["2019-12-31", "2021-01-01", "2020-06-30"]))
    for given in (dates, dates.dt.to_period("Q"), dates.dt.date, dates.dt.tz_localize("UTC")):
        data = ed.Observations([1, 2, 3], years=given)
        assert_array_equal(pickle.loads(pickle.dumps(data)).years, [2019, 2021, 2020])
    assert ed.Observations([1, 2]).years is None
    assert ed.Observations.from_intervals([1, 2], [2, 3], years=2020).years.tolist() == [2020] * 2
    losses = np.append(np.zeros(30), np.random.default_rng(0).gamma(2, 100, 170))
    data = ed.Observations(losses, years=1900 + np.arange(200))
    regression = em.fit_regression(data, {"x": np.arange(200) % 2}, "x")
    assert_array_equal(regression.residuals.years, data.years[30:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: treaty.fit_count({}), "is empty"),
        (lambda: treaty.fit_count({2020: 1.5}), "count in 2020 must be a whole number"),
        (lambda: treaty.fit_count({2020: -1}), "not negative, but is -1 in 2020"),
        (lambda: treaty.fit_count(pd.Series([1, 2], [2020, 2020])), "2020 more than once"),
        (lambda: treaty.fit_count({1: 3, 2020: 1}), "limit is 1,000"),
        (lambda: treaty.fit_count(STEADY, exposure=STEADY.drop(2019)), "lacks 2019"),
        (lambda: treaty.fit_count(STEADY, exposure=0 * STEADY), "0 in every year"),
        (lambda: treaty.fit_count(STEADY, exposure=[1] * 8), "Series or a dict"),
        (lambda: treaty.fit_count(STEADY, next_exposure=0), "next_exposure must be positive"),
        (lambda: treaty.fit_count(em.fit([1, 2, 3, 5])), "date= to read_claims"),
        (lambda: treaty.fit_count(ed.Observations([1], years=2020)), "Pass a fit"),
        (lambda: ed.Observations([1, 2], years=[2020, None]), "years is missing at row 1"),
        (lambda: ed.Observations([1, 2], years=[2020, 20200304]), "whole years or dates"),
        (lambda: ed.Observations([1, 2], years=[2020]), "years has length 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
