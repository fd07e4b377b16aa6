"""SciPy's own distributions in `risk` and `loglik`, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import every_kind, full_model, splice

import erlmix_dist as ed
from erlmix_dist import risk

AT = np.array([0, 0.3, 5, 80, 1e4])


@pytest.mark.parametrize("sigma", [0.01, 1, 4])
def test_lognormal_limited_means(sigma):
    x = AT[1:]
    dist = stats.lognorm(sigma, scale=5)
    z = np.log(x / 5) / sigma
    expected = dist.mean() * special.ndtr(z - sigma) + x * special.ndtr(-z)
    assert_allclose(risk.limited_mean(dist, x), expected, rtol=1e-9)
    assert risk.stop_loss(dist, 0, moment=2) == pytest.approx(dist.moment(2), rel=1e-9)


@pytest.mark.parametrize("index", [1.01, 1.5, 40])
@pytest.mark.parametrize("family", [stats.lomax, lambda index: stats.burr12(1, index)])
def test_heavy_tails_keep_all_their_mean(family, index):
    assert_allclose(risk.mean_excess(family(index), AT), (1 + AT) / (index - 1), rtol=1e-7)


@pytest.mark.parametrize("dist", [stats.lomax(1), stats.fisk(0.7), stats.burr12(8, 0.1)])
def test_an_infinite_mean_is_infinite(dist):
    with pytest.warns(ed.TailWarning, match="too heavy"):
        assert risk.tail_value_at_risk(dist, 0.9) == np.inf
    assert 0 < risk.layer_premium(dist, 1, 10) < 10


def test_light_bounded_and_singular_ones():
    assert_allclose(risk.mean_excess(stats.expon(scale=20), AT), 20, rtol=1e-9)
    assert risk.tail_value_at_risk(stats.uniform(2, 8), 0.5) == pytest.approx(8)
    for dist in (stats.gamma(0.1), stats.beta(0.5, 0.5), stats.pareto(3), stats.weibull_min(0.3)):
        assert risk.limited_mean(dist, np.inf) == pytest.approx(dist.mean(), rel=1e-7)
    newer = stats.exp(stats.Normal())
    assert risk.table(newer, 0.99).to_numpy() == pytest.approx(
        risk.table(stats.lognorm(1), 0.99).to_numpy()
    )


def test_the_likelihood_of_every_kind():
    data = every_kind(splice(), 300, np.random.default_rng(0))
    ours = data.loglik(ed.ErlangMixture([1], [2], 3.0))
    assert data.loglik(stats.gamma(2, scale=3)) == pytest.approx(ours)
    assert data.loglik(ed.ErlangMixture([1], [2], 1.0)(scale=3)) == pytest.approx(ours)
    assert ed.Observations([0, 10]).loglik(full_model()(scale=2)) == pytest.approx(np.log(0.015))


@pytest.mark.parametrize(
    ("dist", "message"),
    [
        (stats.norm(5), "negative"),
        (stats.poisson(3), "continuous"),
        (stats.gamma, "parameters"),
        (stats.gamma(-1), "valid"),
        (stats.gamma([1, 2]), "single"),
    ],
)
def test_refusals(dist, message):
    for call in (risk.table, ed.Observations([1, 2]).loglik):
        with pytest.raises((ValueError, TypeError), match=message):
            call(dist)


def test_a_window_beyond_scipys_reach_is_refused():
    with pytest.raises(ValueError, match="underflows"):
        ed.Observations([751.0, 752.0], lower=750).loglik(stats.gamma(2))
