"""Levels that borrow strength, against the normal model's closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import FIXTURES

import erlmix_dist as ed
from erlmix_dist import bayes, diagnostics, em, risk
from erlmix_dist.cli import main

RNG = np.random.default_rng(0)
SIZES = np.geomspace(2, 200, 20).round().astype(int)
NAMES = np.array([f"r{number:02}" for number in range(20)])
GROUP = np.repeat(np.arange(20), SIZES)
LOSSES = np.exp(RNG.normal(0, 0.4, 20))[GROUP] * RNG.lognormal(8, 1, GROUP.size)
ROWS = pd.DataFrame({"region": NAMES[GROUP], "year": RNG.integers(9, size=GROUP.size)})
MEAN_LOGS = np.bincount(GROUP, np.log(LOSSES)) / SIZES
NEW = {"region": ["r00", "r19", "elsewhere"]}


@pytest.fixture(scope="module")
def regression():
    return em.fit_regression(LOSSES, ROWS, "1", credibility="region")


def test_it_is_buhlmanns_credibility(regression):
    table = regression.credibility.loc["region"]
    sd = table.spread.iloc[0]
    weights = SIZES / (SIZES + 1 / sd**2)
    effects = weights * (MEAN_LOGS - np.average(MEAN_LOGS, weights=weights))
    assert 0.25 < sd < 0.55
    assert list(table.losses) == list(SIZES)
    assert_allclose(table.credibility, weights, atol=0.12)
    assert_allclose(np.log(table.relativity), effects, atol=0.1)
    assert table.upper.iloc[0] / table.lower.iloc[0] > 2.5
    assert "Credibility of region" in regression.summary()
    assert "Credibility of region" in regression._repr_html_()


def test_the_coding_does_not_matter(regression):
    other = em.fit_regression(LOSSES, ROWS, "C(region, contr.sum)", credibility=["region"])
    assert_allclose(other.predict(NEW).ppf(0.5), regression.predict(NEW).ppf(0.5), rtol=0.01)


def test_an_unseen_level_is_the_typical_one(regression):
    medians = regression.predict({"region": NAMES}).ppf(0.5)
    typical = regression.predict({"region": "elsewhere"}).median()
    assert typical == pytest.approx(np.exp(np.log(medians).mean()))
    with pytest.raises(ValueError, match="unseen level 'R00 '"):
        regression.predict({"region": "R00 "})


def test_numbered_levels_and_two_factors():
    rows = {"region": GROUP, "year": ROWS.year}
    fitted = em.fit_regression(LOSSES, rows, "1", credibility=["region", "year"])
    spreads = fitted.credibility.spread.groupby("factor").first()
    assert 0 < spreads["year"] < 0.15 < spreads["region"]
    assert fitted.predict({"region": [3, 99], "year": [50, 2]}).ppf(0.5).shape == (2,)


def test_a_level_with_no_exact_loss_borrows():
    data = ed.Observations(np.where(GROUP == 1, 0, LOSSES), censored=GROUP == 0)
    table = em.fit_regression(data, ROWS, "1", credibility="region").credibility.loc["region"]
    assert table.relativity["r01"] == pytest.approx(1, abs=0.02)
    assert table.credibility["r01"] < 0.05


def test_folds_may_lose_a_level(regression):
    table = diagnostics.actual_vs_expected(regression, "region", folds=2)
    assert table.actual.sum() / table.expected.sum() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "credibility", "message"),
    [
        ("year", "year", "as numbers"),
        ("region * year", "region", "interaction"),
        ("year", "county", "no column 'county'"),
        ("year", 3, "a column's name"),
    ],
)
def test_refusals(formula, credibility, message):
    with pytest.raises((ValueError, TypeError), match=message):
        em.fit_regression(LOSSES, ROWS, formula, credibility=credibility)


def test_it_is_saved(regression, tmp_path):
    regression.save(tmp_path / "saved.json")
    loaded = ed.load(tmp_path / "saved.json")
    assert loaded.credibility.equals(regression.credibility)
    assert_allclose(loaded.predict(NEW).mean(), regression.predict(NEW).mean())
    assert loaded.with_data(LOSSES, ROWS).n == GROUP.size
    fixture = ed.load(FIXTURES / "regression-v2-credibility.json")
    assert_allclose(fixture.credibility.relativity, regression.credibility.relativity, rtol=0.02)


def test_draws_are_wider_the_less_a_level_has(regression):
    widths = np.log(em.bootstrap(regression, 100, rng=0).predict(NEW).ppf(0.5)).std(axis=0)
    sd = regression.credibility.spread.iloc[0]
    assert_allclose(widths, [(sd**-2 + 2) ** -0.5, 200**-0.5, sd], rtol=0.3)


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
def test_the_posterior_of_the_spread_is_the_normal_models(regression, tmp_path):
    options = {"draws": 400, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}
    posterior = bayes.sample(regression, random_seed=0, **options)
    sds = np.linspace(0.05, 1.5, 300)
    precisions = 1 / (sds[:, None] ** 2 + 1 / SIZES)
    centres = precisions @ MEAN_LOGS / precisions.sum(axis=1)
    squares = (precisions * (MEAN_LOGS - centres[:, None]) ** 2).sum(axis=1)
    logs = np.log(precisions).sum(axis=1) - np.log(precisions.sum(axis=1)) - squares - sds**2
    exact = special.softmax(logs / 2)
    drawn = posterior.parameters.spread.sel(factor="region")
    assert float(drawn.mean()) == pytest.approx(exact @ sds, rel=0.1)
    assert float(drawn.std()) == pytest.approx(np.sqrt(np.cov(sds, aweights=exact)), rel=0.25)
    posterior.save(tmp_path / "saved.nc")
    prices = [risk.table(each.predict(NEW)) for each in (posterior, ed.load(tmp_path / "saved.nc"))]
    assert prices[0].equals(prices[1])
    assert posterior.predict(NEW).sel(row=2).predictive.sf(3e4) > 0


def test_the_flag(regression, tmp_path, capsys):
    ROWS.assign(paid=LOSSES).to_csv(tmp_path / "claims.csv", index=False)
    command = ["fit", str(tmp_path / "claims.csv"), "--column", "paid", "--credibility", "region"]
    assert main([*command, "--formula", "1", "--at", "region=elsewhere", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["credibility"][0]["spread"] == pytest.approx(
        regression.credibility.spread.iloc[0]
    )
    assert main(command) == 1
