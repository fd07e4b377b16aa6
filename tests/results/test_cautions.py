"""A price that the data cannot support comes with a warning, and other prices do not."""

import numpy as np
import pytest
from scipy import stats
from support import real

import erlmix_dist as ed
from erlmix_dist import em, risk

Y = np.random.default_rng(13).lognormal(8, 1.2, 500)
CAPPED = ed.Observations(np.minimum(Y, 20_000), censored=Y > 20_000)


@pytest.mark.parametrize("fitter", [em.fit, em.fit_splice, em.fit_auto])
def test_above_every_policy_limit(fitter, tmp_path):
    fit = fitter(CAPPED)
    fit.save(tmp_path / "fit.json")
    for model in (fit, ed.load(tmp_path / "fit.json"), em.bootstrap(fit, 2, rng=0)):
        for price, *at in [
            (risk.layer_premium, 50_000, 50_000),
            (risk.limited_mean, 30_000),
            (risk.value_at_risk, 0.999),
            (risk.tail_value_at_risk, 0.5),
        ]:
            with pytest.warns(ed.TailWarning, match="beyond the data"):
                price(model, *at)
    assert risk.layer_premium(fit, 5000, 15_000) == pytest.approx(
        np.clip(Y - 5000, 0, 15_000).mean(), rel=0.1
    )


def test_near_a_fitted_end_point():
    x = stats.beta(2, 4).rvs(2000, random_state=0)
    fit = em.fit_splice(x, threshold=0.4)
    end = fit.dist.support()[1]
    for price, *at in [
        (risk.layer_premium, end, 1),
        (risk.value_at_risk, 0.9999),
        (risk.limited_mean, 2),
    ]:
        with pytest.warns(ed.TailWarning, match="fitted end point"):
            price(fit, *at)
    assert risk.tail_value_at_risk(fit, 0.95) == pytest.approx(np.sort(x)[-100:].mean(), rel=0.02)


def test_a_mixtures_limit_beyond_its_data():
    fit = em.fit(real("lossalae"))
    with pytest.warns(ed.TailWarning, match="exponential"):
        risk.limited_mean(fit, 5e6)
    assert risk.limited_mean(fit, 1e5) == pytest.approx(risk.limited_mean(fit.data, 1e5), rel=0.05)


def test_a_layer_above_the_truncation_point():
    x = np.random.default_rng(0).gamma(3, 100, 400)
    fit = em.fit(x[x < 600], upper=600)
    assert risk.limited_mean(fit, 600) == pytest.approx(risk.stop_loss(fit, 0))
    with pytest.warns(ed.TailWarning, match="never recorded"):
        assert risk.layer_premium(fit, 700, 100) == 0
