import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from support import shared, splice

import erlmix_dist as ed
from erlmix_dist import risk

BASE = ed.ErlangMixture([0.6, 0.4], [1, 5], 1.0, lower=0.5)
MODELS = {
    "mixture": BASE,
    "window": BASE.truncate(upper=9),
    "censored": BASE.censor(1, 8),
    "frozen": BASE(loc=1, scale=2),
    "splice": splice(xi=0.3),
    "exponential tail": splice(xi=0),
    "bounded tail": splice(xi=-0.4),
    "truncated tail": splice(xi=1, upper=500),
    "censored splice": splice(xi=2).censor(upper=40),
}


def layer_by_quadrature(dist, low, high, power=1):
    edges = [low, *(x for x in (0.5, 1, 2, 8, 9, 10, 17.5, 40, 500) if low < x < high), high]
    return sum(
        integrate.quad(lambda x: power * (x - low) ** (power - 1) * dist.sf(x), a, b)[0]
        for a, b in itertools.pairwise(edges)
    )


@pytest.mark.parametrize("dist", MODELS.values(), ids=MODELS)
def test_closed_forms_match_quadrature(dist):
    for r in (0.0, 0.7, 6.0, 12.0):
        premium = layer_by_quadrature(dist, r, np.inf)
        assert risk.stop_loss(dist, r) == pytest.approx(premium, rel=1e-7)
        assert risk.limited_mean(dist, r) == pytest.approx(
            layer_by_quadrature(dist, 0, r), rel=1e-7
        )
        for width in (0.1, 7):
            for power in (1, 2):
                expected = layer_by_quadrature(dist, r, r + width, power)
                value = risk.layer_premium(dist, r, width, moment=power)
                assert value == pytest.approx(expected, rel=1e-7)
        if premium:
            assert risk.mean_excess(dist, r) == pytest.approx(premium / dist.sf(r), rel=1e-7)
    for p in (0.05, 0.6, 0.995):
        var = risk.value_at_risk(dist, p)
        assert dist.cdf(var * (1 + 1e-9)) >= p >= dist.cdf(var * (1 - 1e-9))
        tvar = var + layer_by_quadrature(dist, var, np.inf) / (1 - p)
        assert risk.tail_value_at_risk(dist, p) == pytest.approx(tvar, rel=1e-7)


def test_published_figures():
    published = shared("published.json")
    soa, secura, danish = (published[name] for name in ("soa", "secura", "danish_splice"))
    names = ("weights", "stages", "theta", "lower", "threshold", "tail_prob", "xi", "sigma")
    dists = [
        ed.ErlangMixture.from_truncated_weights(
            soa["truncated_weights"], soa["stages"], soa["theta"], lower=soa["lower"]
        ),
        ed.ErlangGPD(**{name: danish[name] for name in names}),
    ]
    for case, dist in zip((soa, danish), dists, strict=True):
        table = risk.table(dist, case["levels"])
        assert_allclose(table.VaR, case["value_at_risk"], rtol=case["rtol"])
        assert_allclose(table.TVaR, case["tail_value_at_risk"], rtol=case["rtol"])
    dist = ed.ErlangMixture(**{name: secura[name] for name in names[:4]})
    premiums = risk.stop_loss(dist, secura["retentions"])
    assert_allclose(premiums, secura["stop_loss"], atol=secura["atol"], rtol=0)


def test_far_and_thin_layers_keep_their_digits():
    exponential = ed.ErlangMixture([1], [1], 2.0)
    assert risk.mean_excess(exponential, 1e5) == pytest.approx(2, rel=1e-9)
    thin = risk.layer_premium(exponential, 64.0, 2.0**-30)
    assert thin == pytest.approx(-2 * np.exp(-32) * np.expm1(-(2.0**-31)), rel=1e-10, abs=0)


@pytest.mark.parametrize("xi", [1, 1.7])
def test_infinite_mean_warns_and_layers_stay_finite(xi):
    dist = splice(xi=xi)
    for measure, at in (
        (risk.tail_value_at_risk, 0.5),
        (risk.stop_loss, 3),
        (risk.mean_excess, 30),
    ):
        with pytest.warns(ed.TailWarning, match="infinite"):
            assert measure(dist, at) == np.inf
    assert risk.layer_premium(dist, 20, 100) == pytest.approx(layer_by_quadrature(dist, 20, 120))


def test_shapes_broadcast():
    assert np.ndim(risk.value_at_risk(BASE, 0.9)) == 0
    assert risk.layer_premium(BASE, [[1], [2]], [1, 2, np.inf]).shape == (2, 3)
    assert risk.stop_loss(BASE, np.inf) == 0
    assert risk.limited_mean(BASE, np.inf) == pytest.approx(BASE.mean())


def test_bad_arguments():
    for p in (0, 1, 99, np.nan):
        with pytest.raises(ValueError, match="confidence level"):
            risk.value_at_risk(BASE, p)
    with pytest.raises(ValueError, match="retention"):
        risk.stop_loss(BASE, -1)
    with pytest.raises(TypeError, match="Observations"):
        risk.value_at_risk([1, 2, 3], 0.5)
    with pytest.warns(ed.UndefinedWarning):
        assert np.isnan(risk.mean_excess(BASE.truncate(upper=3), 4))


def test_return_periods_and_levels_are_inverses():
    dist = ed.ErlangGPD([1], [1], 1, lower=100, threshold=100, tail_prob=1, xi=0.5, sigma=50)
    assert_allclose(risk.return_period(dist, [100, 1000], rate=4), [0.25, 25])
    assert_allclose(risk.return_level(dist, [25, 1e20], rate=4), [1000, 2e12])
    assert risk.return_period(dist.truncate(upper=200), 300, rate=4) == np.inf
    with pytest.raises(ValueError, match="above 1 / rate"):
        risk.return_level(dist, 0.2, rate=4)
    with pytest.raises(ValueError, match="rate must be positive"):
        risk.return_period(dist, 200, rate=0)


def test_limit_factors_of_a_truncated_model_start_from_its_lower():
    # The excess of an exponential is the same exponential.
    dist = ed.ErlangMixture([1], [1], 1000, lower=500)
    table = risk.limit_factors(dist, [1500, 2500, np.inf], [500, 1000], base_limit=2500)
    start, top = (np.exp(-(table.index.get_level_values(i) - 500) / 1000) for i in (0, 1))
    assert_allclose(table.payment, 1000 * (start - top))
    assert_allclose(table.limit_factor, (start - top) / (start - np.exp(-2)))
    assert_allclose(table.deductible_credit, (1 - start) / (1 - top), atol=1e-15)
    assert risk.limit_factors(dist, 1500).index[0] == (500, 1500)
    with pytest.raises(ValueError, match="says nothing below 500"):
        risk.limit_factors(dist, [1500], [0])
    with pytest.raises(ValueError, match="above every deductible"):
        risk.limit_factors(dist, [800], [1000])
