import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import assert_same_distribution, full_model, simulated_years, splice

import erlmix_dist as ed
from erlmix_dist import risk

A = ed.ErlangMixture([0.6, 0.4], [1, 5], 1.0)
COUNTS = {
    "rare": stats.poisson(1e-9),
    "few": stats.poisson(0.01),
    "some": stats.poisson(30),
    "many": stats.poisson(100_000),
    "shifted": stats.poisson(2, loc=3),
    "nbinom": stats.nbinom(0.4, 0.01),
    "binom": stats.binom(12, 0.95),
    "fixed": stats.binom(5000, 1),
    "geom": stats.geom(0.2),
    "betabinom": stats.betabinom(40, 2, 3),
    "logser": stats.logser(0.9),
    "uniform": stats.randint(3000, 3200),
    "listed": stats.rv_discrete(values=([0, 2, 50], [0.5, 0.4, 0.1])),
}


@pytest.mark.parametrize("count", COUNTS.values(), ids=COUNTS)
def test_gamma_losses_are_within_the_stated_error_for_any_count(count):
    total = ed.compound(count, stats.gamma(1.5, scale=7))
    n = np.arange(max(count.ppf(1e-14), 1), count.isf(1e-14 if count.sf(0) > 1e-6 else 1e-16) + 2)
    weights = count.pmf(n)
    shapes = 1.5 * n[:, None]

    def sf(x, more=0):
        return stats.gamma.sf(x, shapes + more, scale=7)

    q = count.sf(0) * np.array([0.93, 0.45, 0.005, 1e-4])
    var = total.isf(q)
    error = total.error
    assert 0 < error <= 1e-4
    assert (weights @ sf(var * (1 + error)) < q).all()
    assert (weights @ sf(var * (1 - error)) > q).all()
    premium = weights @ (7 * shapes * sf(var, 1) - var * sf(var))
    assert_allclose(risk.stop_loss(total, var), premium, rtol=error)
    assert total.cdf(0) == pytest.approx(count.pmf(0), abs=1e-12)
    assert total.mean() == pytest.approx(10.5 * count.mean(), rel=1e-9)
    assert total.var() == pytest.approx(73.5 * count.mean() + 10.5**2 * count.var(), rel=1e-7)


@pytest.mark.parametrize("rate", [0.01, 3, 100_000])
def test_a_tail_with_xi_2_matches_the_levy_distributions_own_sums(rate):
    total = ed.compound(stats.poisson(rate), stats.levy())
    n = np.arange(1, 2 * rate + 40)
    q = total.sf(0) * np.array([0.9, 0.5, 0.005, 1e-4, 1e-7])
    found = stats.poisson.pmf(n, rate) @ stats.levy.sf(total.isf(q), scale=n[:, None] ** 2)
    assert_allclose(found, q, rtol=1e-4)
    assert total.mean() == total.var() == np.inf


LOSSES = {
    "xi 1.5": splice(xi=1.5),
    "finite end": splice(xi=-0.3, lower=2),
    "truncated": A.truncate(1, 4),
    "censored": splice().censor(1, 8),
    "everything": full_model(),
    "scaled": full_model()(scale=1.07),
    "shifted": A(loc=3),
    "layer": splice().layer(6, 5),
    "a total": ed.compound(stats.poisson(1), splice()),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize("rate", [0.3, 8])
def test_every_kind_of_loss_matches_simulation(loss, rate):
    size = int(60_000 / rate)
    losses, years = simulated_years(stats.poisson(rate), loss, size)
    total = ed.compound(stats.poisson(rate), loss)
    assert_same_distribution(total, np.bincount(years, losses, size))
    assert total.mean() == pytest.approx(rate * loss.mean(), rel=1e-9)


@pytest.mark.parametrize("xi", [0.2, 0.8, 1.5])
def test_a_hundred_thousand_losses_match_simulation(xi):
    # All but the 200 largest losses are so many that their sum is normal.
    loss = stats.genpareto(xi)
    rng = np.random.default_rng(0)
    cut = loss.isf(2e-3)
    size = 10_000
    mean, square = (1e5 * loss.expect(lambda x, k=k: x**k, ub=cut, limit=200) for k in (1, 2))
    counts = rng.poisson(200, size)
    large = np.bincount(
        np.repeat(np.arange(size), counts), loss.isf(2e-3 * rng.random(counts.sum()))
    )
    total = ed.compound(stats.poisson(1e5), loss)
    assert_same_distribution(total, large + rng.normal(mean, square**0.5, size))


def test_many_claims_do_not_wrap_around():
    loss = ed.ErlangMixture([0.9, 0.1], [2, 12], theta=1000, lower=500).censor(upper=15_000)
    assert ed.compound(stats.poisson(300), loss).ppf(0.995) == pytest.approx(1_171_650, rel=1e-4)


@pytest.mark.parametrize("xi", [0.3, 0.95])
def test_the_far_tail_carries_its_share_of_the_mean(xi):
    total = ed.compound(stats.poisson(5), splice(xi=xi))
    parts = risk.limited_mean(total, 40) + risk.stop_loss(total, 40)
    assert parts == pytest.approx(5 * splice(xi=xi).mean(), rel=1e-4)
    assert total.expect() == pytest.approx(total.mean(), rel=1e-4)


def test_an_infinite_mean_is_infinite_and_warns():
    for total in (ed.compound(stats.poisson(2), x) for x in (splice(xi=1), stats.pareto(1))):
        with pytest.warns(ed.TailWarning, match="infinite"):
            assert risk.tail_value_at_risk(total, 0.99) == total.mean() == np.inf
        assert np.isfinite(risk.layer_premium(total, 100, 1e15))


def test_a_heavy_count_is_followed():
    count = stats.zipf(4.5)
    n = np.arange(1, 3000)
    total = ed.compound(count, stats.expon(), rtol=1e-3)
    x = np.array([0.5, 5, 30])
    assert_allclose(total.sf(x), count.pmf(n) @ stats.gamma.sf(x, n[:, None]), rtol=1e-3)


def test_point_masses_add_up_to_point_masses():
    loss = A.with_point_masses({0: 0.1, 1.5: 0.3, 2.5: 0.2})
    total = ed.compound(stats.poisson(2), loss)
    small = stats.poisson(0.6).pmf
    large = stats.poisson(0.4).pmf
    none = np.exp(-0.8)
    expected = {4: small(1) * large(1), 7.5: small(5) * large(0) + small(0) * large(3)}
    for at, chance in expected.items():
        assert total.pdf(at) == pytest.approx(none * chance, rel=1e-8)
        assert total.cdf(at) - total.cdf(at - 1e-9) == pytest.approx(none * chance, rel=1e-6)
        assert total.ppf(total.cdf(at) - none * chance / 2) == at
    all_at_the_limit = ed.compound(stats.poisson(1000), A.truncate(5).layer(1, 0.1))
    assert_allclose(
        all_at_the_limit.ppf([0.01, 0.995]), 0.1 * stats.poisson.ppf([0.01, 0.995], 1000)
    )


def test_convolve_matches_quadrature():
    first = splice(xi=0.7)
    second = A.censor(upper=3)
    total = ed.convolve(first, second)
    for x in (2, 9, 14, 500):
        inside = integrate.quad(lambda t, x=x: A.pdf(t) * first.sf(x - t), 0, 3, limit=200)[0]
        assert total.sf(x) == pytest.approx(inside + A.sf(3) * first.sf(x - 3), rel=1e-4)
    assert total.mean() == pytest.approx(first.mean() + second.mean())


def test_totals_add_up_and_keep_their_errors():
    one, two, three = (ed.compound(stats.poisson(rate), full_model()) for rate in (1, 2, 3))
    both = ed.convolve(one, two)
    p = [0.3, 0.9, 0.995]
    assert_allclose(risk.table(both, p), risk.table(three, p), rtol=both.error + three.error)
    assert both.error > max(one.error, two.error)
    assert_allclose(both.stats(moments="mvs"), three.stats(moments="mvs"), rtol=1e-9)


def test_a_closed_form_that_is_too_long_gives_way_to_the_grid():
    tiny = ed.ErlangMixture([1], [1], 1e-9)
    assert_allclose(ed.convolve(A, tiny).ppf([0.1, 0.99]), A.ppf([0.1, 0.99]), rtol=1e-4)
    total = ed.compound(stats.poisson(1e6), A)
    assert total.ppf(0.995) == pytest.approx(total.mean() + 2.5758 * total.std(), rel=1e-5)


def test_a_total_is_a_scipy_distribution():
    total = ed.compound(stats.poisson(2), splice().censor(upper=20))
    x = np.array([0, 3, 20, 45.0])
    p = np.array([0.1, 0.5, 0.99])
    for copy in (pickle.loads(pickle.dumps(total)), total()):
        assert_allclose(copy.cdf(x), total.cdf(x))
    assert_allclose(total.cdf(total.ppf(p[1:])), p[1:])
    assert total.pdf(7.3) == pytest.approx((total.cdf(7.31) - total.cdf(7.29)) / 0.02, rel=1e-2)
    assert_same_distribution(total, total.rvs(size=20_000, random_state=0))
    assert_allclose(risk.table(total(loc=5, scale=2), p), 5 + 2 * risk.table(total, p))
    assert risk.limited_mean(total(loc=5), 25) == pytest.approx(5 + risk.limited_mean(total, 20))
    cover = total.layer(10, 30)
    kept = total.censor(10, 40)
    assert_allclose(cover.ppf(p), np.clip(total.ppf(p) - 10, 0, 30))
    assert_allclose(kept.ppf(p), 10 + cover.ppf(p))
    assert_allclose(kept.stats(), [10 + risk.layer_premium(total, 10, 30), cover.var()])
    assert cover.atoms[10] == pytest.approx(total.atoms[20])


@pytest.mark.parametrize("unit", [1e-9, 1.07, 1e12])
def test_no_result_depends_on_the_unit(unit):
    totals = (ed.compound(stats.poisson(4), full_model()(scale=scale)) for scale in (1, unit))
    first, second = (risk.table(total, [0.5, 0.995]) for total in totals)
    assert_allclose(second, unit * first, rtol=1e-5)


def test_a_price_beyond_the_table_warns():
    with pytest.warns(ed.TailWarning, match="extrapolated"):
        var = risk.value_at_risk(ed.compound(stats.poisson(1), splice()), 1 - 1e-13)
    assert var == pytest.approx(splice().isf(1e-13), rel=0.01)


def test_nothing_adds_up_to_nothing():
    for count, loss in [
        (stats.poisson(0), splice(xi=2)),
        (stats.geom(0.1), A.censor(0, 1).layer(2)),
    ]:
        total = ed.compound(count, loss)
        assert (total.cdf(0), total.mean(), total.var(), total.ppf(0.9)) == (1, 0, 0, 0)


def test_a_grid_past_the_limit_is_refused_before_it_is_allocated():
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 4,194,304"):
        ed.compound(stats.poisson(1e12), splice(xi=0.1), rtol=1e-7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32 * 4_194_304  # the two transforms alone of a grid at the limit


@pytest.mark.parametrize(
    ("count", "loss", "message"),
    [
        (stats.poisson(-1), A, "invalid"),
        (stats.poisson(np.inf), A, "invalid"),
        (stats.poisson([1, 2]), A, "single numbers"),
        (stats.poisson(3, loc=-1), A, "from 0, but gives -1"),
        (stats.skellam(1, 2), A, "from 0"),
        (stats.rv_discrete(values=([0, 1.5], [0.5, 0.5])), A, "fractions"),
        (stats.randint(0, 10**8), A, "2,097,152 values"),
        (stats.gamma(2), A, "discrete SciPy"),
        (stats.poisson, A, "with its parameters"),
        (40, A, r"stats.poisson\("),
        (stats.poisson(1), [1.0, 2.0], "severity must be a distribution"),
        (stats.poisson(1), stats.norm(), "cannot be negative"),
    ],
)
def test_refusals(count, loss, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ed.compound(count, loss)


@pytest.mark.parametrize(
    ("count", "loss"),
    [
        (stats.poisson(2), A.with_point_masses({1.23456789: 0.5, 2.718281828: 0.45})),
        (stats.poisson(3), stats.mielke(2, 1.5)),
        (stats.poisson(3), stats.foldnorm(2)),
    ],
    ids=["amounts with no common unit", "a noisy heavy tail", "a noisy light tail"],
)
def test_awkward_losses_match_simulation(count, loss):
    losses, years = simulated_years(count, loss, 50_000)
    assert_same_distribution(ed.compound(count, loss), np.bincount(years, losses, 50_000))


@pytest.mark.parametrize(("rate", "limit"), [(1e4, 0.1), (1e5, 0.01)])
def test_many_losses_in_a_thin_layer(rate, limit):
    total = ed.compound(stats.poisson(rate), splice().layer(0, limit))
    assert total.ppf(0.995) == pytest.approx(limit * stats.poisson.ppf(0.995, rate), rel=2e-3)


def test_a_second_moment_that_lies_far_out_is_right():
    total = ed.compound(stats.poisson(3), stats.lognorm(3.5))
    assert risk.stop_loss(total, 1, moment=2) == pytest.approx(total.moment(2), rel=1e-6)
