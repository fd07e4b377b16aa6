import itertools
import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import mp_moment, shared, splice

import erlmix_dist as ed

BASE = ed.ErlangMixture([0.6, 0.4], [1, 5], 1.0)
FAMILY = {
    "untruncated": BASE,
    "window": BASE.truncate(1, 6),
    "far": BASE.truncate(900),
    "splice": splice(xi=0.2, lower=1),
    "bounded": splice(xi=-0.3),
    "capped": splice(xi=1.5, upper=200),
}
each = pytest.mark.parametrize("dist", FAMILY.values(), ids=FAMILY)


def test_hard_values():
    for case in shared("hard_values.json"):
        dist = ed.ErlangMixture(
            case["weights"], case["stages"], case["theta"], lower=case["lower"], upper=case["upper"]
        )
        value = getattr(dist, case["method"])(*([] if case["at"] is None else [case["at"]]))
        assert value == pytest.approx(case["value"], rel=1e-9), case["why"]


@given(
    stages=st.lists(st.sampled_from([1, 2, 3, 9, 30, 255, 300, 4000]), min_size=1, max_size=3),
    theta=st.sampled_from([1e-6, 0.7, 1e6]),
    start=st.sampled_from([0, 1e-3, 2.5, 28, 290, 2000, 4100]),
    width=st.sampled_from([1e-5, 0.2, 7, 300, np.inf]),
    p=st.sampled_from([1e-4, 0.03, 0.5, 0.99]),
)
def test_any_window_matches_mpmath(stages, theta, start, width, p):
    weights = np.full(len(stages), 1 / len(stages))
    lower = start * theta
    upper = (start + width) * theta
    dist = ed.ErlangMixture(weights, stages, theta, lower=lower, upper=upper)
    x = dist.ppf(p)

    def moment(a, b, power=0):
        return mp_moment(weights, stages, theta, a, b, power)

    with mp.workdps(120):
        mass = moment(lower, upper)
        below = moment(lower, x) / mass
        mean = moment(lower, upper, 1) / mass
        variance = moment(lower, upper, 2) / mass - mean**2
        assert dist.cdf(x) == pytest.approx(float(below), rel=1e-9)
        assert dist.logsf(x) == pytest.approx(float(mp.log(1 - below)), rel=1e-9)
    assert float(below) == pytest.approx(p, rel=1e-9, abs=4 * np.spacing(x) * dist.pdf(x))
    assert dist.mean() == pytest.approx(float(mean), rel=1e-10)
    assert dist.var() == pytest.approx(float(variance), rel=1e-8)


def test_large_stages_match_scipy():
    dist = ed.ErlangMixture([1], [60_000], 2.0)
    gamma = stats.gamma(60_000, scale=2.0)
    x = gamma.ppf([1e-6, 0.2, 0.5, 0.9, 1 - 1e-6])
    for method in ("pdf", "cdf", "sf"):
        assert_allclose(getattr(dist, method)(x), getattr(gamma, method)(x), rtol=1e-9)
    assert_allclose(dist.stats(moments="mvsk"), gamma.stats(moments="mvsk"), rtol=1e-7)


@pytest.mark.parametrize("xi", [-1.5, -1, -0.3, -1e-12, 0, 1e-12, 0.4, 1, 2.5])
def test_tail_is_scipys_gpd(xi):
    dist = splice(xi=xi)
    tail = stats.genpareto(xi, 10, 3)
    q = np.array([0.9, 0.3, 1e-3])
    x = tail.isf(q)
    assert_allclose(dist.sf(x), 0.1 * q, rtol=1e-9)
    assert_allclose(dist.pdf(x), 0.1 * tail.pdf(x), rtol=1e-9)
    assert_allclose(dist.isf(0.1 * q), x, rtol=1e-12)
    assert dist.support()[1] == pytest.approx(tail.support()[1])
    body = ed.ErlangMixture([0.5, 0.5], [2, 7], 1.0, upper=10)
    assert dist.mean() == pytest.approx(0.9 * body.mean() + 0.1 * tail.mean())


def test_missing_moments_are_infinite():
    assert splice(xi=0.4).stats(moments="mvsk")[2:] == (np.inf, np.inf)
    assert splice(xi=0.5).var() == splice(xi=1).std() == splice(xi=1).moment(2, loc=-3) == np.inf
    with pytest.warns(ed.TailWarning):
        assert splice(xi=1).expect() == np.inf
    assert splice(xi=0.99).expect() == pytest.approx(splice(xi=0.99).mean(), rel=1e-8)


@each
def test_methods_agree_with_quadrature(dist):
    edges = np.unique(np.r_[dist.a, dist.ppf([0.3, 0.9, 0.999]), dist.b])

    def integral(f):
        pairs = itertools.pairwise(edges)
        return sum(integrate.quad(lambda x: f(x) * dist.pdf(x), *ends)[0] for ends in pairs)

    mean = integral(lambda x: x)
    assert integral(lambda x: 1) == pytest.approx(1)
    assert dist.mean() == pytest.approx(mean)
    assert dist.moment(3) == pytest.approx(integral(lambda x: x**3))
    skew = integral(lambda x: (x - mean) ** 3) / integral(lambda x: (x - mean) ** 2) ** 1.5
    assert dist.stats(moments="s") == pytest.approx(skew)
    assert dist.expect(np.sqrt) == pytest.approx(integral(np.sqrt))
    assert dist.entropy() == pytest.approx(integral(lambda x: -dist.logpdf(x)))
    s = 1 / mean
    assert dist.laplace(s) == pytest.approx(integral(lambda x: np.exp(-s * x)))
    assert_allclose(dist.hazard(edges[1:-1]), dist.pdf(edges[1:-1]) / dist.sf(edges[1:-1]))


@each
def test_scipy_protocol(dist):
    p = np.array([[0.1], [0.6], [0.95]])
    frozen = dist(loc=[1, 2], scale=3)
    assert_allclose(frozen.ppf(p), [1, 2] + 3 * dist.ppf(p))
    assert_allclose(frozen.cdf(frozen.ppf(p)), np.broadcast_to(p, (3, 2)))
    assert frozen.rvs(size=(4, 2), random_state=0).shape == (4, 2)
    assert np.ndim(dist.rvs()) == 0
    assert dist.rvs(size=0).size == 0
    assert_allclose(pickle.loads(pickle.dumps(frozen)).ppf(p), frozen.ppf(p), rtol=0)
    draws = dist.rvs(size=30_000, random_state=np.random.default_rng(1))
    assert stats.kstest(draws, dist.cdf).pvalue > 1e-3
    assert stats.probplot(draws[:2000], dist=dist)[1][2] > 0.9
    modern = stats.make_distribution(dist)()
    assert_allclose(modern.icdf(p), dist.ppf(p))
    assert modern.variance() == pytest.approx(dist.var())
    assert modern.sample(5, rng=1).shape == (5,)
    assert np.isnan(dist.cdf(np.nan))
    assert list(dist.cdf([-1, np.inf])) == [0, 1]
    assert dist.pdf(np.inf) == 0


def test_long_arrays_give_the_same_quantiles_as_short_ones():
    dist = ed.ErlangMixture([0.7, 0.3], [2, 900], 1.0, lower=1)
    p = np.random.default_rng(0).uniform(size=30_000)
    assert_allclose(dist.ppf(p)[:500], dist.ppf(p[:500]), rtol=1e-12)


def test_long_arrays_give_scipys_density():
    weights = np.array([0.7, 0.3, 0])
    stages = np.array([1, 900, 5])
    x = np.r_[0, np.geomspace(1e-305, 1e305, 500), np.linspace(1, 3000, 500)]
    terms = stats.gamma.logpdf(x[:, None], stages, scale=2)
    expected = special.logsumexp(terms, b=weights, axis=1)
    assert_allclose(ed.ErlangMixture(weights, stages, 2).logpdf(x), expected, rtol=1e-12)


def test_extreme_quantiles():
    q = np.array([1e-300, 1e-50, 1e-12])
    for dist in (BASE, ed.ErlangMixture([0.99, 0.01], [3, 2000], 1e-9)):
        assert_allclose(dist.logsf(dist.isf(q)), np.log(q), rtol=1e-11)
        assert_allclose(dist.logcdf(dist.ppf(q)), np.log(q), rtol=1e-11)


def test_expect_never_fails_silently():
    with pytest.warns(ed.ConvergenceWarning, match="unreliable"):
        BASE.expect(lambda x: x**-2.0)
    assert splice(xi=0.02).expect(lambda x: np.exp(min(0.03 * x, 700))) > 1e100
    step = splice().expect(lambda x: float(50 < x < 51), points=[50, 51])
    assert step == pytest.approx(splice().sf(50) - splice().sf(51))


def test_pickled_copies_share_only_a_seed_that_was_set():
    twins = [pickle.loads(pickle.dumps(BASE)) for _ in range(2)]
    assert twins[0].rvs() != twins[1].rvs()
    seeded = ed.ErlangMixture([1], [2], 1.0, seed=3)
    assert pickle.loads(pickle.dumps(seeded)).rvs() == seeded.rvs()


def test_expect_finds_far_components_at_any_scale():
    dist = ed.ErlangMixture([0.99, 0.01], [1, 2000], 1e6)
    assert dist.expect() == pytest.approx(20.99e6, rel=1e-9)
    assert dist.expect(lb=1e9, conditional=True) == pytest.approx(2e9, rel=1e-9)
    assert BASE(2, 3).expect(lambda x: x**2) == pytest.approx(BASE.moment(2, loc=2, scale=3))


@each
@pytest.mark.parametrize("levels", [(0.2, 0.7), (0.5, 0.97), (0.93, 0.99)])
def test_truncate_conditions_and_censor_clips(dist, levels):
    a, b = dist.ppf(levels)
    x = np.linspace(a, b, 5)
    assert_allclose(
        dist.truncate(a, b).cdf(x), (dist.cdf(x) - levels[0]) / np.ptp(levels), atol=1e-9
    )
    clipped = dist.censor(a, b)
    assert list(clipped.atoms.values()) == pytest.approx([levels[0], 1 - levels[1]])
    assert_allclose(clipped.cdf([a - 1, a, b]), [0, levels[0], 1])
    assert_allclose(clipped.sf([a - 1, a, b]), [1, 1 - levels[0], 0])
    assert list(clipped.ppf([0.1, 0.999])) == [a, b]
    sample = np.clip(dist.ppf((np.arange(100_000) + 0.5) / 100_000), a, b)
    assert clipped.mean() == pytest.approx(sample.mean(), rel=1e-6)
    assert clipped.expect() == pytest.approx(sample.mean(), rel=1e-6)
    assert clipped.var() == pytest.approx(sample.var(), rel=1e-5)


def test_truncated_weights_survive_where_weights_underflow():
    dist = ed.ErlangMixture.from_truncated_weights([0.5, 0.5], [1, 2000], 1.0, lower=1500)
    with pytest.warns(ed.UndefinedWarning, match="from_truncated_weights"):
        assert dist.weights[1] == 0
    printed = eval(repr(dist), {"ErlangMixture": ed.ErlangMixture, "inf": np.inf})
    for copy in (dist, dist().dist, dist.truncate(1500), printed):
        assert copy.sf(1700) == pytest.approx(0.5)


def test_rounded_weights_are_ordinary_and_arrays_are_safe():
    weights = np.full(7, 0.143)
    dist = ed.ErlangMixture(weights, np.arange(1, 8), 1)
    assert_allclose(dist.weights, 1 / 7)
    assert (weights == 0.143).all()
    with pytest.raises(ValueError, match="read-only"):
        dist.weights[0] = 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ed.ErlangMixture([1.2, -0.2], [1, 2], 1), "not negative"),
        (lambda: ed.ErlangMixture([0.5, 0.45], [1, 2], 1), "sum to 1"),
        (lambda: ed.ErlangMixture([1], [1.5], 1), "whole numbers"),
        (lambda: ed.ErlangMixture([1], [0], 1), "whole numbers"),
        (lambda: ed.ErlangMixture([1], [1, 2], 1), "same length"),
        (lambda: ed.ErlangMixture([1], [1], 0), "theta must be positive"),
        (lambda: ed.ErlangMixture([1], [1], 1, lower=2, upper=2), "below upper"),
        (lambda: splice(lower=11), "threshold"),
        (lambda: splice(tail_prob=1.2), "tail_prob"),
        (lambda: splice(sigma=-1), "sigma"),
        (lambda: splice(xi=-0.5).truncate(17), "no mass"),
        (lambda: BASE.truncate(upper=3).truncate(4), "no mass"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_inherited_fit_points_to_the_fitter():
    with pytest.warns(ed.ErlmixWarning, match="em.fit"):
        _, scale = BASE.fit(2 * BASE.rvs(size=500, random_state=0), floc=0)
    assert scale == pytest.approx(2, rel=0.15)


def test_a_positional_size_is_not_silently_taken_as_loc():
    with pytest.warns(ed.ErlmixWarning, match="size="):
        BASE.rvs(1000)


@pytest.mark.parametrize("rate", [0.5, 0.9, 0.99, 0.9999])
def test_expect_follows_a_function_beyond_where_the_density_underflows(rate):
    dist = ed.ErlangMixture([0.6, 0.4], [1, 5], 1)
    rest = 1 - rate
    assert dist.expect(lambda x: np.exp(rate * x)) == pytest.approx(0.6 / rest + 0.4 / rest**5)
    expected = -0.6 / rest**2 - 0.4 * 5 / rest**6
    assert dist.expect(lambda x: -x * np.exp(rate * x)) == pytest.approx(expected)


def test_truncate_says_that_it_cannot_widen_the_window():
    dist = ed.ErlangMixture([1], [2], 1, lower=1, upper=9)
    for window in ({"lower": 0.5}, {"upper": 20}):
        with pytest.warns(ed.TailWarning, match="cannot widen"):
            assert dist.truncate(**window).mean() == pytest.approx(dist.mean())
    assert dist.truncate(lower=0.7 + 0.1 + 0.2, upper=5).support() == (1, 5)
