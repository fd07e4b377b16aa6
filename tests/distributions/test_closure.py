import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import full_model, splice

import erlmix_dist as ed
from erlmix_dist import risk

A = ed.ErlangMixture([0.6, 0.4], [1, 5], 1.0)
B = ed.ErlangMixture([0.3, 0.7], [2, 30], 0.37)


@pytest.mark.parametrize("dist", [A, B.truncate(2, 14), splice(lower=1), splice(xi=-0.2, upper=20)])
@pytest.mark.parametrize("retention", [0, 0.5, 4, 10, 13])
def test_excess_is_the_conditional_law(dist, retention):
    excess = dist.excess(retention)
    y = np.array([0.1, 0.7, 5, 30])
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
    target = stats.lognorm(0.5)
    x = np.linspace(0.2, 4, 30)
    coarse, fine = (ed.ErlangMixture.approximate(target, theta) for theta in (0.1, 0.01))
    assert coarse.weights[coarse.stages == 7] == pytest.approx(target.cdf(0.7) - target.cdf(0.6))
    errors = [np.abs(dist.cdf(x) - target.cdf(x)).max() for dist in (coarse, fine)]
    assert errors[1] < errors[0] / 5
    assert fine.mean() == pytest.approx(target.mean() + 0.005, rel=1e-6)
    modern = ed.ErlangMixture.approximate(stats.Uniform(a=1, b=2), 0.25)
    assert list(modern.stages) == [5, 6, 7, 8]


def test_discretize_keeps_the_mean():
    dist = splice().censor(upper=100)
    masses = dist.discretize(0.5, 256)
    assert masses.sum() == pytest.approx(1, abs=1e-12)
    assert masses @ (0.5 * np.arange(256)) == pytest.approx(dist.mean(), rel=1e-10)
    with pytest.warns(ed.TailWarning, match="beyond"):
        splice().discretize(0.5, 256)


@pytest.mark.parametrize(
    "dist", [A, splice(lower=1), splice(xi=-0.2), full_model(), A.censor(1, 6)]
)
@pytest.mark.parametrize(
    ("attachment", "limit"), [(0, 3), (0.3, np.inf), (0.1, 4.9), (5, 45), (12, 0.7), (400, 1)]
)
def test_a_layer_is_what_it_pays(dist, attachment, limit):
    layer = dist.layer(attachment, limit)
    y = np.array([0, 0.2, 0.6, 2, 40])
    assert_allclose(layer.sf(y), dist.sf(attachment + y) * (y < limit), rtol=1e-9)
    assert layer.cdf(0) == pytest.approx(dist.cdf(attachment))
    assert layer.mean() == pytest.approx(risk.layer_premium(dist, attachment, limit), rel=1e-9)
    p = np.array([0.05, 0.5, 0.97, 0.9999])
    assert_allclose(layer.ppf(p), np.clip(dist.ppf(p) - attachment, 0, limit), rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ed.ErlangMixture.approximate(stats.pareto(1), 0.1), "limit"),
        (lambda: ed.ErlangMixture.approximate(stats.norm(), 0.1), "positive"),
        (lambda: A.truncate(upper=3).excess(3), "retention"),
        (lambda: A.layer(-1, 3), "attachment must be finite and not negative"),
        (lambda: A.layer(1, 0), "width"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
