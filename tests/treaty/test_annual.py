from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import assert_same_distribution, full_model, real, simulated_years, splice

import erlmix_dist as ed
from erlmix_dist import em, risk, treaty
from erlmix_dist.treaty import Layer

PARETO = ed.ErlangGPD(
    [1], [1], 1, lower=100, threshold=100, tail_prob=1, xi=1 / 1.2, sigma=100 / 1.2
)
TOWER = [
    Layer(20, 30, reinstatements=[1]),
    Layer(10, 10, aggregate_deductible=5, reinstatements=[1, 0.5]),
    Layer(60, 100, aggregate_limit=150),
]


@pytest.mark.parametrize("loss", [PARETO, stats.pareto(1.2, scale=100)])
@pytest.mark.parametrize(
    ("deductible", "premiums"),
    [
        (0, [27.8476, 31.9360, 24.9798, 24.5061, 32.3624]),
        (100, [4.0884, 4.4847, 4.3086, 4.3194, 4.5147]),
    ],
)
def test_premiums_match_panjers_recursion(loss, deductible, premiums):
    for rates, expected in zip([[], [0], [1], [1, 1], None], premiums, strict=True):
        layer = Layer(100, 100, aggregate_deductible=deductible, reinstatements=rates)
        premium = treaty.annual(stats.poisson(0.5), loss, layer).table().premium.iloc[0]
        assert premium == pytest.approx(expected, abs=1e-4)


def test_the_chances_count_a_total_loss_exactly():
    def chances(**terms):
        table = treaty.annual(stats.binom(1, 1), PARETO, Layer(100, 100, **terms)).table()
        return table[["p_attach", "p_exhaust"]].to_numpy()[0]

    assert_allclose(chances(reinstatements=[]), [1, 2**-1.2], rtol=1e-4)
    assert_allclose(chances(aggregate_deductible=100), [0, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("count", "loss", "tower"),
    [
        (stats.poisson(0.2), splice(), TOWER),
        (stats.nbinom(3, 0.1), full_model(), TOWER),
        (stats.poisson(20), splice(), [Layer(5, 5), Layer(12, np.inf)]),
        (stats.poisson(20), splice(), TOWER[1:2]),
        (
            stats.randint(0, 90),
            splice(xi=1.5),
            [Layer(0, 2, aggregate_deductible=60), Layer(20, np.inf)],
        ),
    ],
)
def test_a_tower_matches_simulation(count, loss, tower):
    size = int(400_000 / (1 + count.mean()))
    losses, years = simulated_years(count, loss, size)
    with pytest.warns(ed.TailWarning, match="infinite") if loss.xi > 1 else nullcontext():
        year = treaty.annual(count, loss, tower)
    gross = np.bincount(years, losses, size)
    ceded = 0
    for layer, (_, row) in zip(tower, year.table().iterrows(), strict=True):
        total = np.bincount(years, np.clip(losses - layer.attachment, 0, layer.limit), size)
        paid = np.clip(total - layer.aggregate_deductible, 0, layer.annual_limit)
        rates = enumerate(layer.reinstatements or ())
        charged = 1 + sum(rate * np.clip(paid / layer.limit - k, 0, 1) for k, rate in rates)
        samples = {"p_attach": paid > 0, "p_exhaust": paid >= layer.annual_limit}
        if layer.limit < np.inf:
            samples |= {"expected_loss": paid, "square": paid**2}
            row["square"] = row.sd**2 + row.expected_loss**2
            assert row.premium * np.mean(charged) == pytest.approx(row.expected_loss, rel=0.01)
        for name, values in samples.items():
            assert abs(row[name] - values.mean()) <= 4 * values.std() / size**0.5 + 3 / size
        ceded += paid
    for part, sample in [(year.gross, gross), (year.ceded, ceded), (year.net, gross - ceded)]:
        assert_same_distribution(part, sample)
        assert part.error < 0.01
    assert year.ceded.mean() == pytest.approx(year.table().expected_loss.sum(), rel=1e-5)
    assert year.ceded.mean() + year.net.mean() == pytest.approx(year.gross.mean(), rel=1e-5)


@pytest.mark.parametrize(("rate", "xi"), [(0.01, 0.4), (30, 0.8), (30, 1.5), (100_000, 0.6)])
@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_the_simulation_is_within_its_stated_error(rate, xi):
    # An aggregate limit that is never reached changes nothing, but forces the simulation.
    def year(**terms):
        tower = [Layer(4, 4, **terms), Layer(12, 20, **terms)]
        return treaty.annual(stats.poisson(rate), splice(xi=xi), tower)

    simulated = year(aggregate_limit=1e9)
    exact = year()
    for part in ("net", "ceded"):
        found = getattr(simulated, part)
        right = getattr(exact, part)
        p = 1 - right.sf(0) * np.array([0.5, 0.01, 0.005])
        assert found.error < 0.01
        assert_allclose(risk.table(found, p), risk.table(right, p), rtol=1.5 * found.error + 1e-5)
        assert found.mean() == pytest.approx(right.mean(), rel=1e-5)


def test_every_run_gives_the_same():
    first, second = (treaty.annual(stats.poisson(1), splice(), TOWER).net for _ in range(2))
    assert_array_equal(risk.table(first), risk.table(second))


def test_an_aggregate_limit_also_limits_what_is_reinstated():
    def premium(**terms):
        return treaty.annual(stats.poisson(2), PARETO, Layer(100, 100, **terms)).table().premium

    assert_allclose(
        premium(reinstatements=[1, 1], aggregate_limit=200), premium(reinstatements=[1])
    )
    assert_allclose(premium(reinstatements=[1], aggregate_limit=50), premium(aggregate_limit=50))


@pytest.fixture(scope="module")
def boot():
    return em.bootstrap(
        em.fit_splice(splice().rvs(size=800, random_state=0), threshold=10), 12, rng=0
    )


def test_draws_give_intervals(boot):
    count = stats.poisson(10)
    year = treaty.annual(count, boot, TOWER)
    of_fit = treaty.annual(count, boot.fit, TOWER)
    table = year.table(interval=0.8)
    assert_allclose(table[of_fit.table().columns], of_fit.table())
    each = [treaty.annual(count, boot.dist(i), TOWER).table().premium for i in range(len(boot))]
    assert_allclose(table.premium_upper, np.quantile(each, 0.9, axis=0), rtol=2e-3)
    for part in ("gross", "ceded", "net"):
        totals = getattr(year, part)
        assert_allclose(risk.table(totals)[["VaR", "TVaR"]], risk.table(getattr(of_fit, part)))
        right = getattr(treaty.annual(count, boot.dist(3), TOWER), part).ppf(0.99)
        assert risk.value_at_risk(totals, 0.99)[3] == pytest.approx(right, rel=1.5 * totals.error)


def test_the_predictive_year_shares_one_draw_among_its_losses(boot):
    totals = ed.compound(stats.poisson(5000), boot)
    each = [ed.compound(stats.poisson(5000), boot.dist(i)) for i in range(len(boot))]
    var = risk.value_at_risk(totals.predictive, 0.9)
    assert np.mean([one.cdf(var) for one in each]) == pytest.approx(0.9, abs=1e-3)
    assert var > 1.01 * risk.table(totals, 0.9).VaR.iloc[0]
    assert totals.dist(2).mean() == pytest.approx(each[2].mean())
    with pytest.raises(TypeError, match="Pass the draws themselves"):
        ed.compound(stats.poisson(1), totals.predictive)


def test_the_predictive_of_a_rare_layer_is_often_zero(boot):
    ceded = treaty.annual(stats.poisson(3), boot, Layer(20, 5, reinstatements=[])).ceded
    inside = np.mean([ceded.dist(i).cdf(2) for i in range(12)])
    on_top = np.mean([ceded.dist(i).cdf(4.999) for i in range(12)]) + 1e-3
    var = risk.value_at_risk(ceded.predictive, [0.5, inside, on_top])
    assert (var[0], var[1], var[2]) == (0, pytest.approx(2), 5)


def test_draws_can_be_added_and_can_have_their_own_rates(boot):
    rates = boot._label("rate", np.arange(1.0, 13)[:, None], {})
    total = ed.convolve(ed.compound(stats.poisson(rates), boot), stats.expon(scale=2))
    means = risk.limited_mean(boot, np.inf)
    assert_allclose(risk.limited_mean(total, np.inf), rates * means + 2)
    assert_allclose(risk.return_period(boot, 0, rate=rates), 1 / rates)
    with pytest.raises(ValueError, match=r"draws' shape \(12,\)"):
        ed.compound(stats.poisson([1, 2]), boot)


def test_the_yearly_rate_counts_the_losses_that_thresholds_hid():
    rng = np.random.default_rng(0)
    losses = PARETO.rvs(size=20_000, random_state=rng)
    lower = rng.choice([100, 150, 400], 20_000)
    fit = em.fit_splice(losses[losses > lower], lower=lower[losses > lower], threshold=100)
    assert treaty.yearly_rate(fit, 10) == pytest.approx(2000, rel=0.03)
    assert treaty.yearly_rate(fit, 10, above=400) == pytest.approx(2000 * 4**-1.2, rel=0.05)
    rates = treaty.yearly_rate(em.bootstrap(fit, 3, rng=0), 10)
    assert rates.dims == ("draw",)
    assert_allclose(rates, 2000, rtol=0.05)
    with pytest.raises(ValueError, match="says nothing below 100"):
        treaty.yearly_rate(fit, 10, above=50)


def test_the_naive_count_underprices_trended_danish_losses():
    losses = np.array(real("danish").left)
    trend = 1.05 ** (10 - np.arange(losses.size) * 11 // losses.size)  # they are in order of date
    fit = em.fit_auto(losses * trend, lower=trend)
    observed = np.sum(losses * trend > 2) / 11  # above every threshold
    assert treaty.yearly_rate(fit, 11, above=2) == pytest.approx(observed, rel=0.03)
    assert losses.size / 11 < 0.75 * treaty.yearly_rate(fit, 11)


def test_a_price_that_the_fit_cannot_support_warns():
    fit = em.fit(stats.pareto(1.2).rvs(size=300, random_state=0), lower=1)
    with pytest.warns(ed.TailWarning, match="beyond the data"):
        treaty.annual(stats.poisson(3), fit, Layer(1e5, 1e5))
    with pytest.warns(ed.TailWarning, match="only describe losses from 1 up"):
        treaty.annual(stats.poisson(3), fit, Layer(0.5, 2))
    with pytest.warns(ed.TailWarning, match="mostly one loss"):
        ed.compound(stats.poisson(5), fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Layer(-1, 5), "attachment must be finite and not negative"),
        (lambda: Layer(1, -5), "limit is the layer's width"),
        (lambda: Layer(1, 5, aggregate_deductible=-1), "aggregate_deductible"),
        (lambda: Layer(1, 5, aggregate_limit=-1), "aggregate_limit"),
        (lambda: Layer(1, 5, reinstatements=[1, -1]), "rate in reinstatements"),
        (lambda: Layer(1, 5, reinstatements=[100]), "Did you mean 100%. That is 1."),
        (lambda: Layer(1, 5, reinstatements=2), "list with a premium rate"),
        (lambda: Layer(1, np.inf, reinstatements=[1]), "unlimited layer"),
        (lambda: Layer("1", 5), "numeric"),
        (lambda: treaty.annual(stats.poisson(1), PARETO, [Layer(5, 5), Layer(1, 5)]), "overlap"),
        (lambda: treaty.annual(stats.poisson(1), PARETO, []), "from 1 to 50"),
        (lambda: treaty.annual(stats.poisson(1), PARETO, [(1, 2)]), "treaty.Layer"),
        (lambda: treaty.yearly_rate(PARETO, 10), "without data="),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_layers_that_touch_but_for_rounding_do_not_overlap():
    year = treaty.annual(stats.poisson(2), stats.expon(), [Layer(0.1, 0.2), Layer(0.3, np.inf)])
    assert year.net.mean() == pytest.approx(2 * (1 - np.exp(-0.1)))


def test_an_odd_point_mass_in_a_layer_leaves_its_chances_right():
    loss = ed.ErlangMixture([0.6, 0.4], [1, 5], 1e5).with_point_masses({223_457: 0.3})
    losses, years = simulated_years(stats.poisson(0.5), loss, 400_000)
    total = np.bincount(years, np.clip(losses - 1e5, 0, 2.5e5), 400_000)
    for terms, name, right in [
        ({"reinstatements": []}, "p_exhaust", np.mean(total >= 2.5e5)),
        ({"aggregate_deductible": 2.5e5}, "p_attach", np.mean(total > 2.5e5)),
    ]:
        table = treaty.annual(stats.poisson(0.5), loss, Layer(1e5, 2.5e5, **terms)).table()
        assert table[name].iloc[0] == pytest.approx(right, abs=0.002)


def test_totals_can_be_priced_again_and_again(boot):
    totals = ed.compound(stats.poisson(5), boot)
    assert_array_equal(risk.value_at_risk(totals, [0.9]), risk.value_at_risk(totals, [0.9]))


def test_sampled_years_follow_the_computed_distributions():
    year = treaty.annual(stats.nbinom(3, 0.2), full_model(), TOWER)
    years = year.sample(100_000, rng=0)
    assert list(years) == ["gross", *map(str, TOWER), "net"]
    assert years.equals(year.sample(100_000, 0))
    paid = years.iloc[:, 1:-1]
    assert (abs(paid.mean() - year.table().expected_loss) < 4 * paid.sem()).all()
    for part, sample in [(year.gross, years.gross), (year.net, years.net)]:
        assert_same_distribution(part, sample.to_numpy())
    with pytest.raises(ValueError, match="limits are"):
        year.sample(10**9)


def test_the_predictive_is_a_distribution_and_sampled_years_follow_it(boot):
    year = treaty.annual(stats.poisson(2000), boot, Layer(12, 10))
    predictive = year.ceded.predictive
    levels = np.array([[0.05, 0.5], [0.8, 0.99]])
    amounts = predictive.ppf(levels)
    each = [year.ceded.dist(i).cdf(amounts) for i in range(len(boot))]
    assert_allclose(np.mean(each, axis=0), levels)
    assert_allclose(predictive.cdf(amounts), levels)
    assert_allclose(predictive.sf(amounts), 1 - levels)
    assert (predictive.cdf(-1), predictive.sf(np.inf), predictive.ppf(1)) == (0, 0, np.inf)
    assert np.ndim(predictive.rvs(random_state=0)) == 0
    drawn = predictive.rvs((20, 30), random_state=0)
    for sample in (drawn.ravel(), year.sample(600, 0).iloc[:, 1].to_numpy()):
        assert stats.kstest(sample, predictive.cdf).pvalue > 0.01
        assert abs(np.corrcoef(sample[1:], sample[:-1])[0, 1]) < 0.15


def test_a_remote_layer_under_a_count_with_a_long_tail():
    count, loss = stats.betanbinom(3, 9, 14), ed.ErlangMixture([1.0], [2], 1000.0)
    table = treaty.annual(count, loss, Layer(1e5, 1e5)).table()
    one_loss = 1000 * (100 + 2) * np.exp(-100)  # the integral of (1 + z) exp(-z) from 100
    assert table.expected_loss.item() == pytest.approx(count.mean() * one_loss, rel=1e-4)


def test_a_hopeless_sum_is_refused_before_any_grid(monkeypatch):
    monkeypatch.delattr("erlmix_dist._totals.nested_grids.NestedGrids.table")
    with pytest.raises(ValueError, match="limit is 4,194,304"):
        ed.compound(stats.poisson(1e12), splice())
