import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import splice

import erlmix_dist as ed
from erlmix_dist import risk

A = ed.ErlangMixture([0.6, 0.4], [1, 5], 1.0)
B = ed.ErlangMixture([0.3, 0.7], [2, 30], 0.37)


@pytest.mark.parametrize("dist", [A, B.truncate(2, 14), splice(lower=1), splice(xi=-0.2, upper=20)])
@pytest.mark.parametrize("retention", [0, 0.5, 4, 10, 13])
def test_excess_is_the_conditional_law(dist, retention):
    excess, y = dist.excess(retention), np.array([0.1, 0.7, 5, 30])
    assert excess.theta == dist.theta
    assert isinstance(excess, type(dist))
    assert_allclose(excess.sf(y), dist.sf(retention + y) / dist.sf(retention), rtol=1e-10)
    assert excess.mean() == pytest.approx(risk.mean_excess(dist, retention), rel=1e-10)


def test_excess_beyond_underflow():
    assert A.excess(900).mean() == pytest.approx(1.004454309916, rel=1e-9)


def test_excess_of_a_stage_far_outside_the_window():
    for dist, retention in (
        (ed.ErlangMixture([1], [3000], 1, upper=500), 499.8),
        (ed.ErlangMixture([1], [30_000], 1, lower=90_000), 25_000),
    ):
        assert dist.excess(retention).mean() == pytest.approx(
            risk.mean_excess(dist, retention), rel=1e-9
        )


def test_laplace_of_an_exponential_tail():
    tail = ed.ErlangGPD([1], [1], 1, threshold=0, tail_prob=1, xi=0, sigma=1)
    assert_allclose(tail.laplace([-1.1, -0.99, 1e4]), [np.inf, 100, 1 / 10_001])
    assert tail.truncate(upper=5000).laplace(-1) == pytest.approx(5000)


def test_laplace_on_both_sides_of_zero():
    s = np.array([-0.5, 0, 2])
    assert_allclose(A.laplace(s), 0.6 / (1 + s) + 0.4 / (1 + s) ** 5)
    assert A.laplace(-1) == splice().laplace(-1e-9) == np.inf
    capped = A.truncate(upper=3)
    expected = integrate.quad(lambda x: np.exp(2 * x) * capped.pdf(x), 0, 3)[0]
    assert capped.laplace(-2) == pytest.approx(expected)
    assert splice(xi=2).laplace(0) == pytest.approx(1)


def test_tijms_converges():
    target, x = stats.lognorm(0.5), np.linspace(0.2, 4, 30)
    coarse, fine = (ed.ErlangMixture.approximate(target, theta) for theta in (0.1, 0.01))
    assert coarse.weights[coarse.stages == 7] == pytest.approx(target.cdf(0.7) - target.cdf(0.6))
    errors = [np.abs(dist.cdf(x) - target.cdf(x)).max() for dist in (coarse, fine)]
    assert errors[1] < errors[0] / 5
    assert fine.mean() == pytest.approx(target.mean() + 0.005, rel=1e-6)
    modern = ed.ErlangMixture.approximate(stats.Uniform(a=1, b=2), 0.25)
    assert list(modern.stages) == [5, 6, 7, 8]


@pytest.mark.parametrize("other", [A, B])
def test_convolve_matches_quadrature(other):
    total = ed.convolve(A, other)
    for x in (0.5, 6, 25):
        expected = integrate.quad(lambda t, x=x: A.pdf(t) * other.cdf(x - t), 0, x, epsabs=1e-14)[0]
        assert total.cdf(x) == pytest.approx(expected, abs=2e-12)
    assert total.var() == pytest.approx(A.var() + other.var())


COUNTS = [
    stats.poisson(3),
    stats.poisson(1e-9),
    stats.poisson(10_000),
    stats.nbinom(0.4, 0.1),
    stats.nbinom(2500, 0.2),
    stats.binom(12, 0.95),
    stats.binom(3, 1),
    stats.binom(n=20_000, p=0.5),
]


@pytest.mark.parametrize("count", COUNTS)
def test_compound_moments_and_mass_at_zero(count):
    total = ed.compound(count, A)
    assert total.cdf(0) == pytest.approx(count.pmf(0), rel=1e-10)
    assert total.mean() == pytest.approx(count.mean() * A.mean(), rel=1e-9, abs=0)
    variance = count.mean() * A.var() + count.var() * A.mean() ** 2
    assert total.var() == pytest.approx(variance, rel=1e-8, abs=0)


@pytest.mark.parametrize("count", COUNTS)
def test_compound_keeps_its_tolerance(count):
    total = ed.compound(count, ed.ErlangMixture([1], [2], 1.5))
    n = np.arange(1, 30_000)
    x = total.isf(count.sf(0) * np.array([0.9, 0.5, 0.005, 1e-8]))
    expected = count.pmf(n) @ stats.gamma.sf(x, 2 * n[:, None], scale=1.5)
    assert_allclose(total.sf(x), expected, rtol=1e-10, atol=1e-12)


def test_compound_matches_simulation():
    rng, severity = np.random.default_rng(2), B.truncate(3)
    counts = rng.poisson(2, 200_000)
    paid = severity.rvs(size=counts.sum(), random_state=rng) - 3
    years = ed.Observations(
        1 + np.bincount(np.repeat(np.arange(counts.size), counts), paid, counts.size)
    )
    total = ed.compound(stats.poisson(2), severity.excess(3))
    p = [0.1, 0.5, 0.99]
    assert_allclose(risk.table(total, p) + 1, risk.table(years, p), rtol=0.01)


def test_totals_add_up():
    both = ed.convolve(ed.compound(stats.poisson(1), A), ed.compound(stats.poisson(2), A))
    x = [0, 1, 10, 40]
    assert_allclose(both.cdf(x), ed.compound(stats.poisson(3), A).cdf(x), atol=2e-12)
    nothing = ed.compound(stats.poisson(0), A)
    assert (nothing.cdf(0), nothing.sf(0), nothing.mean(), nothing.ppf(0.9)) == (1, 0, 0, 0)


def test_discretize_keeps_the_mean():
    dist = splice().censor(upper=100)
    masses = dist.discretize(0.5, 256)
    assert masses.sum() == pytest.approx(1, abs=1e-12)
    assert masses @ (0.5 * np.arange(256)) == pytest.approx(dist.mean(), rel=1e-10)
    with pytest.warns(ed.TailWarning, match="beyond"):
        splice().discretize(0.5, 256)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ed.convolve(A, splice()), "splice.*discretize"),
        (lambda: ed.compound(stats.poisson(1), A.truncate(upper=4)), "right-truncated.*discretize"),
        (lambda: ed.compound(stats.poisson(1), A.truncate(2)), r"excess\(2\)"),
        (lambda: ed.compound(stats.poisson(1e9), A), "limit is 2,000,000"),
        (lambda: ed.compound(stats.poisson(-1), A), "invalid"),
        (lambda: ed.compound(stats.poisson(1, loc=2), A), "loc=0"),
        (lambda: ed.compound(stats.geom(0.3), A), "poisson, nbinom or binom"),
        (lambda: ed.convolve(A, ed.ErlangMixture([1], [1], 1e-9)), "limit"),
        (lambda: ed.ErlangMixture.approximate(stats.pareto(1), 0.1), "limit"),
        (lambda: ed.ErlangMixture.approximate(stats.norm(), 0.1), "positive"),
        (lambda: A.truncate(upper=3).excess(3), "retention"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_year_of_nothing_adds_nothing():
    nothing, x = ed.compound(stats.poisson(0), A), np.array([0.5, 3, 20])
    other = ed.ErlangMixture([1], [3], 1e4)
    assert_allclose(ed.convolve(nothing, A).sf(x), A.sf(x))
    assert ed.convolve(other, nothing).theta == 1e4
    assert (
        ed.convolve(nothing, nothing).atoms
        == ed.compound(stats.poisson(3), nothing).atoms
        == {0: 1}
    )
