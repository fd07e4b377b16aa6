"""Point masses, given and found."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import every_kind, real, scipy_loglik, shared

import erlmix_dist as ed
from erlmix_dist import em, risk

SMOOTH = ed.ErlangMixture([1], [3], 2.0)
TRUTH = SMOOTH.with_point_masses({0: 0.2, 4: 0.1, 11: 0.05})
X = TRUTH.rvs(size=3000, random_state=0)


def test_exact_rows_give_their_shares_and_the_fit_of_the_rest():
    fit, on = em.fit(X, point_masses="auto"), np.isin(X, [0, 4, 11])
    assert fit.dist.atoms == pytest.approx({at: np.mean(at == X) for at in (0, 4, 11)})
    assert fit.dist.theta == pytest.approx(em.fit(X[~on]).dist.theta)
    assert fit.n_parameters == 3 + 3
    assert fit.path.bic[fit.path.chosen].item() == pytest.approx(fit.bic)
    assert em.fit(X, point_masses=[11, 0, 4]).loglik == fit.loglik
    assert em.refit(X, fit).dist.atoms == pytest.approx(fit.dist.atoms)


def test_every_kind_of_row_reaches_the_joint_maximum():
    data = every_kind(TRUTH, 3000, np.random.default_rng(0))
    fit = em.fit(data, point_masses=[0, 4, 11], order=1)

    def cost(p):
        masses = dict(zip((0, 4, 11), special.softmax([*p[:3], 0]), strict=False))
        return -scipy_loglik(data, ed.ErlangMixture([1], [3], np.exp(p[3]), point_masses=masses))

    assert fit.loglik == pytest.approx(-optimize.minimize(cost, [-1, -2, -2, 0.7]).fun, abs=0.01)
    assert_allclose(list(fit.dist.atoms.values()), [0.2, 0.1, 0.05], atol=0.025)


def test_a_heap_is_found_among_rounded_amounts():
    x = SMOOTH.with_point_masses({4.27: 0.1}).rvs(size=5000, random_state=0).round(2)
    fit = em.fit(ed.Observations(x, resolution=0.01), point_masses="auto")
    assert fit.dist.atoms == pytest.approx({4.27: 0.1}, abs=0.01)
    assert list(fit.dist.stages) == [3]


@pytest.mark.parametrize("step", [1, 0.1, 0.01, 0.001])
def test_rounding_is_not_a_heap(step):
    x = np.ceil(SMOOTH.rvs(size=2500, random_state=1) / step) * step
    assert em.fit(x, point_masses="auto").dist.atoms == {}


def test_heaps_side_by_side_are_all_found():
    x = np.r_[SMOOTH.rvs(size=1500, random_state=0), np.repeat([4.999, 5, 5.001], 100)]
    assert set(em.fit(x, point_masses="auto").dist.atoms) == {4.999, 5, 5.001}


def test_the_french_fixed_amounts_are_found():
    assert {1204, 1128.12, 1172, 1128} <= set(em.fit_auto(real("fremtpl2sev")).dist.atoms)


@pytest.mark.filterwarnings("ignore:This is near a fitted end point")
def test_a_cap_gets_a_fit_and_a_hint():
    x = np.minimum(np.random.default_rng(0).lognormal(5, 1, 2000), 250)
    for losses in (x, shared("portfolios/euhealth_dent.csv").loss):
        with pytest.warns(ed.TiesWarning, match="exactly 250.*censored"):
            fit = em.fit_auto(losses)
        assert risk.value_at_risk(fit, 0.95) == 250
        assert "policy limit" in " ".join(fit.summary().split())


def test_a_resample_may_lack_a_point_mass():
    x = np.r_[0, SMOOTH.rvs(size=200, random_state=0)]
    boot = em.bootstrap(em.fit(x, point_masses=[0]), 12, rng=0)
    zeros = np.array([boot.dist(i).cdf(0) for i in range(12)]) * x.size
    assert_allclose(zeros, zeros.round(), atol=1e-9)
    assert zeros.min() == 0 < zeros.max()
    assert_allclose(risk.value_at_risk(boot, 0.004), [boot.dist(i).ppf(0.004) for i in range(12)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: em.fit(X), "zero value.*model of their own"),
        (lambda: em.fit_splice(X, point_masses=[4]), "zero value"),
        (lambda: em.verbelen(X), "zero value"),
        (lambda: em.refit(X, SMOOTH), "zero value"),
        (lambda: em.fit(X, point_masses=[0, 4.5]), "No loss is 4.5"),
        (lambda: em.fit(X, point_masses={0: 0.2}), "lists amounts"),
        (lambda: em.fit(X, point_masses="yes"), "point_masses"),
        (lambda: em.fit(X, point_masses=X), "limit is 500"),
        (lambda: em.fit([0, 0, 4, 4], point_masses=[0, 4]), "Every loss is on a point mass"),
        (lambda: em.fit_auto([0, 0, 0]), "Every loss is on a point mass"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
