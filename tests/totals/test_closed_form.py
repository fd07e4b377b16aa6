import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import erlmix_dist as ed
from erlmix_dist import risk

A = ed.ErlangMixture([0.6, 0.4], [1, 5], 1.0)
B = ed.ErlangMixture([0.3, 0.7], [2, 30], 0.37)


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
    rng = np.random.default_rng(2)
    severity = B.truncate(3)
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


def test_a_year_of_nothing_adds_nothing():
    nothing = ed.compound(stats.poisson(0), A)
    x = np.array([0.5, 3, 20])
    other = ed.ErlangMixture([1], [3], 1e4)
    assert_allclose(ed.convolve(nothing, A).sf(x), A.sf(x))
    assert ed.convolve(other, nothing).theta == 1e4
    assert (
        ed.convolve(nothing, nothing).atoms
        == ed.compound(stats.poisson(3), nothing).atoms
        == {0: 1}
    )


def test_the_closed_form_serves_an_unlimited_layer_and_a_frozen_scale():
    total = ed.compound(stats.poisson(3), A.layer(2)(scale=1.1))
    thinned = ed.compound(stats.poisson(3 * A.sf(2)), A.excess(2))
    assert total.error == 0
    assert_allclose(total.sf(1.1 * np.array([0, 4, 30])), thinned.sf([0, 4, 30]), rtol=1e-9)
