"""Files that a release saved open whole, and give the prices that it gave.

Each `fixtures/<commit>/` is what this file wrote when run as a script on that commit, with that
folder as its argument.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import erlmix_dist as ed
from erlmix_dist import bayes, em, risk

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = sorted(path.parent for path in FIXTURES.glob("*/prices.json"))
FILES = ["fit.json", "regression.json", "posterior.nc", "regression-posterior.nc"]
NEW_ROWS = {"age": [25, 60], "region": ["north", "south"]}
LEVELS = [0.5, 0.9, 0.995]


def simulated_claims():
    """With zeros, a heap and a heavy tail."""
    rng = np.random.default_rng(0)
    size = 600
    claims = pd.DataFrame({"age": rng.integers(18, 80, size)})
    claims["region"] = rng.choice(["north", "south"], size)
    scale = np.exp(0.01 * claims.age + 0.4 * (claims.region == "south"))
    amounts = scale * rng.gamma(3, 300, size) * (1 + rng.pareto(2.5, size))
    kind = rng.choice(3, size, p=[0.1, 0.05, 0.85])
    claims["loss"] = np.choose(kind, [0, 1500, amounts.round(2)])
    return claims


def prices_of(saved):
    """For every draw and row that it has."""
    model = saved.predict(NEW_ROWS) if hasattr(saved, "predict") else saved
    prices = {
        "VaR": risk.value_at_risk(model, LEVELS),
        "layer": risk.layer_premium(model, 5000, 10_000),
    }
    if hasattr(saved, "coefficients"):
        prices["coefficients"] = saved.coefficients[["estimate", "se", "lower", "upper"]]
    if hasattr(saved, "loglik"):
        prices["statistics"] = [saved.loglik, saved.aic, saved.bic, saved.n]
    return {name: np.ravel(values).tolist() for name, values in prices.items()}


def assert_prices_as_released(saved, release, name):
    expected = json.loads((release / "prices.json").read_text())[name]
    found = prices_of(saved)
    for figure, values in expected.items():
        assert_allclose(found[figure], values, rtol=1e-9, err_msg=figure)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.mark.parametrize("name", FILES)
def test_a_saved_file_gives_the_same_prices(release, name):
    assert_prices_as_released(ed.load(release / name), release, name)


@pytest.mark.parametrize("name", FILES)
def test_it_survives_being_saved_again(release, name, tmp_path):
    ed.load(release / name).save(tmp_path / name)
    assert_prices_as_released(ed.load(tmp_path / name), release, name)


def test_a_fit_takes_its_data_back_and_can_be_resampled(release):
    claims = pd.read_csv(release / "claims.csv")
    fit = ed.load(release / "fit.json", data=claims.loss)
    assert list(fit.dist.atoms) == [0, 1500]
    assert "Zeros are a point mass" in fit.summary()
    assert fit.profile.chosen.sum() == fit.path.chosen.sum() == 1
    medians = risk.value_at_risk(em.bootstrap(fit, 5, rng=0), 0.5)
    assert_allclose(medians, claims.loss.median(), rtol=0.2)


def test_a_regression_takes_its_rows_back_and_can_be_resampled(release):
    claims = pd.read_csv(release / "claims.csv")
    regression = ed.load(release / "regression.json").with_data(claims.loss, claims)
    assert list(regression.atoms) == [0, 1500]
    assert regression.residuals.n == (~claims.loss.isin([0, 1500])).sum()
    drawn = em.bootstrap(regression, 3, rng=0).parameters.coefficients.sel(term="age")
    age = regression.coefficients.loc["age"]
    assert_allclose(drawn, age.estimate, atol=4 * age.se)


def write_release(folder):
    warnings.simplefilter("ignore")  # so few draws cannot pass the sampler's checks
    folder.mkdir()
    simulated_claims().to_csv(folder / "claims.csv", index=False)
    claims = pd.read_csv(folder / "claims.csv")
    fit = em.fit_auto(claims.loss)
    regression = em.fit_regression(claims.loss, claims, "age + region")
    sampling = {"draws": 10, "tune": 200, "chains": 2, "random_seed": 0, "progressbar": False}
    made = [fit, regression, bayes.sample(fit, **sampling), bayes.sample(regression, **sampling)]
    prices = {}
    for name, result in zip(FILES, made, strict=True):
        result.save(folder / name)
        prices[name] = prices_of(result)
    (folder / "prices.json").write_text(json.dumps(prices) + "\n")


if __name__ == "__main__":
    write_release(Path(sys.argv[1]))
