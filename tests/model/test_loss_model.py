"""Separate scales and point masses, through the SciPy classes."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate
from support import MASSES, every_kind, full_model, mp_moment, scipy_functions, scipy_loglik

import erlmix_dist as ed
from erlmix_dist import risk

SEPARATE = ed.ErlangMixture([0.5, 0.3, 0.2], [2, 9, 2], [0.4, 0.8, 9.0])
DISTS = {
    "separate": SEPARATE,
    "window": SEPARATE.truncate(1, 40),
    "masses": SEPARATE.with_point_masses(MASSES),
    "everything": full_model(),
    "truncated": full_model(lower=5, upper=200),
}
every_dist = pytest.mark.parametrize("dist", DISTS.values(), ids=DISTS)


def expectation(dist, function):
    pdf, _ = scipy_functions(dist)
    edges = np.unique(np.clip([0, 3, 8, 12, 30, 32, 62, 200, 2000, np.inf], dist.lower, dist.upper))
    parts = [integrate.quad(lambda x: function(x) * pdf(x), *ends)[0] for ends in pairwise(edges)]
    return sum(parts) + sum(p * function(at) for at, p in dist.atoms.items())


@every_dist
def test_functions_match_scipy(dist):
    pdf, sf = scipy_functions(dist)
    x = np.r_[np.linspace(dist.lower + 0.013, 39.9, 300), dist.lower, list(dist.atoms)]
    assert_allclose(dist.sf(x), sf(x), rtol=1e-10)
    assert_allclose(dist.cdf(x), 1 - sf(x), atol=1e-14)
    assert_allclose(dist.pdf(x[:300]), pdf(x[:300]), rtol=1e-10)
    assert_allclose(dist.pdf(x[:3]), pdf(x[:3]), rtol=1e-10)
    assert_allclose(dist.pdf(list(dist.atoms)), list(dist.atoms.values()))


@every_dist
def test_quantiles_are_the_least_amount_that_reaches_the_level(dist):
    _, sf = scipy_functions(dist)
    p = np.r_[np.linspace(0.001, 0.999, 500), dist.cdf(list(dist.atoms))]
    x = dist.ppf(p)
    assert (1 - sf(x) > p - 1e-12).all()
    assert (1 - sf(x - 1e-6) < p).all()
    assert_allclose(x[500:], list(dist.atoms))


@every_dist
def test_moments_and_prices_match_quadrature(dist):
    mean = expectation(dist, lambda x: x)
    assert dist.stats() == pytest.approx((mean, expectation(dist, lambda x: (x - mean) ** 2)))
    assert dist.expect(np.sqrt) == pytest.approx(expectation(dist, np.sqrt))
    assert dist.laplace(0.3) == pytest.approx(expectation(dist, lambda x: np.exp(-0.3 * x)))
    for low, width, power in [(3, 9, 1), (12, 50, 2)]:
        expected = expectation(dist, lambda x: np.clip(x - low, 0, width) ** power)  # noqa: B023
        assert risk.layer_premium(dist, low, width, moment=power) == pytest.approx(expected)
    levels = (np.arange(40_000) + 0.5) / 40_000
    capped = dist.censor(upper=100)
    assert risk.tail_value_at_risk(capped, 0.6) == pytest.approx(
        capped.ppf(0.6 + 0.4 * levels).mean(), rel=1e-4
    )


@every_dist
def test_draws_follow_the_distribution(dist):
    x = dist.rvs(size=40_000, random_state=0)
    at = np.array([0, 1, 4.9, 5, 10, 35, 50])
    assert_allclose((x[:, None] > at).mean(axis=0), scipy_functions(dist)[1](at), atol=0.01)


@every_dist
def test_truncate_excess_and_censor_keep_the_masses(dist):
    _, sf = scipy_functions(dist)
    x = np.array([5, 7, 29, 35.0])
    on_5 = dist.atoms.get(5, 0)
    window = sf(5) + on_5 - sf(38)
    assert_allclose(dist.truncate(5, 38).sf(x), (sf(x) - sf(38)) / window)
    assert_allclose(dist.excess(5).sf(x), sf(x + 5) / sf(5), atol=1e-14)
    assert_allclose(dist.censor(6, 33).sf(x), [1, *sf(x[1:3]), 0])
    for copy in (pickle.loads(pickle.dumps(dist)), dist().dist):
        assert (copy.atoms, copy.sf(7)) == (dist.atoms, dist.sf(7))


@given(
    st.lists(st.tuples(st.integers(1, 20_000), st.floats(-4, 4)), min_size=2, max_size=4),
    st.floats(-3, 7),
    st.floats(-5, 2),
)
def test_any_window_matches_mpmath(components, log_start, log_width):
    stages = np.transpose(components)[0]
    scales = 10 ** np.transpose(components)[1]
    start = min(10**log_start, 3000 * scales.max())
    end = start * (1 + 10**log_width)
    weights = np.full(len(stages), 1 / len(stages))
    dist = ed.ErlangMixture(weights, stages, scales, lower=start, upper=end)

    def moment(high, power=0):
        parts = zip(stages, scales, strict=True)
        return sum(mp_moment([1], [stage], scale, start, high, power) for stage, scale in parts)

    assert dist.mean() == pytest.approx(float(moment(end, 1) / moment(end)), rel=1e-9)
    assert float(moment(dist.ppf(0.3)) / moment(end)) == pytest.approx(0.3, abs=1e-6)


def test_the_likelihood_of_every_kind_matches_scipy():
    data = every_kind(full_model(), 600, np.random.default_rng(0))
    assert data.loglik(full_model()) == pytest.approx(scipy_loglik(data, full_model()))


def test_parameters_read_back():
    dist = full_model()
    assert (dist.atoms, dist.tail_prob, list(dist.theta)) == (MASSES, 0.12, [0.4, 0.8, 9.0])
    assert dist.with_point_masses({}).atoms == SEPARATE.atoms == {}
    assert ed.ErlangMixture([0.5, 0.5], [1, 2], [3, 3]).theta == 3
    assert "point_masses={0: 0.15, 5: 0.1, 50: 0.02}" in repr(dist)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ed.ErlangMixture([0.5, 0.5], [1, 2], [1, 2, 3]), "one for each of the 2"),
        (lambda: ed.ErlangMixture([0.5, 0.5], [1, 2], [1, -2]), "theta must be positive"),
        (lambda: SEPARATE.with_point_masses({0: 0.6, 1: 0.4}), "less than 1"),
        (lambda: SEPARATE.with_point_masses({0: -0.1}), "negative"),
        (lambda: SEPARATE.with_point_masses({np.nan: 0.1}), "NaN"),
        (lambda: SEPARATE.truncate(1).with_point_masses({0: 0.1}), "outside"),
        (lambda: SEPARATE.with_point_masses([0, 1]), "dict"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
