import json
import pickle

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import FIXTURES, scipy_loglik, splice

import erlmix_dist as ed
from erlmix_dist import bayes, diagnostics, em, plots, risk, treaty
from erlmix_dist._regression.result import solution_of
from erlmix_dist._results import fit_file
from erlmix_dist.bayes._workflow.regression import RegressionModel
from erlmix_dist.plots._regression import quantile_residuals

pytestmark = [
    pytest.mark.filterwarnings("ignore:This rests on"),
    pytest.mark.xdist_group("regression"),
]
TRUTH = {"year": np.log(1.05), "C(region)[T.north]": 0.5, "C(region)[T.south]": -0.3}
FORMULA = "year + C(region)"


def portfolio(size=1500, seed=0):
    """Every kind of row, with a point mass and an offset."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "year": rng.integers(2010, 2025, size),
            "region": rng.choice(["east", "north", "south"], size),
            "insured": rng.lognormal(5, 0.4, size),
            "noise": rng.normal(size=size),
        }
    )
    effect = rows.region.map({"east": 0, "north": 0.5, "south": -0.3})
    x = rows.insured * 1.05 ** (rows.year - 2017) * np.exp(effect)
    x = np.where(rng.random(size) < 0.08, 750, x * splice().rvs(size=size, random_state=rng))
    lower, upper = rng.choice([100, 300], size), rng.choice([np.inf, 20_000], size)
    banded, seen = rng.random(size) < 0.2, (x >= lower) & (x <= upper)
    left = np.where(x > 4000, 4000, np.where(banded, np.floor(x / 100) * 100, x))
    right = np.where(x > 4000, upper, np.where(banded, left + 100, x))
    counts = rng.choice([1, 1, 1, 2], size)
    bounds = {"lower": lower[seen], "upper": upper[seen], "counts": counts[seen]}
    return ed.Observations.from_intervals(left[seen], right[seen], **bounds), rows[seen]


DATA, ROWS = portfolio()


def varied_portfolio():
    """The same, but with two heaps, and most of the second in one region."""
    is_moved = (ROWS.region == "north").to_numpy() & (np.arange(len(ROWS)) % 4 == 0)
    left, right = (np.where(is_moved, 2500, end) for end in (DATA.left, DATA.right))
    return ed.Observations.from_intervals(left, right, lower=DATA.lower, upper=DATA.upper), ROWS


@pytest.fixture(scope="module")
def regression():
    return em.fit_regression(DATA, ROWS, FORMULA, offset="log(insured)")


def test_it_finds_the_coefficients_the_point_mass_and_a_continuous_tail(regression):
    table = regression.coefficients
    assert list(table.columns) == ["estimate", "se", "relativity", "lower", "upper"]
    for term, true in TRUTH.items():
        assert abs(table.estimate[term] - true) < 3 * table.se[term] < 0.25
    assert_allclose(np.log(table.upper / table.relativity)[1:], 1.96 * table.se[1:], rtol=1e-3)
    assert list(regression.atoms) == [750]
    shape = regression.shape
    assert shape.pdf(shape.threshold * (1 + 1e-9)) == pytest.approx(shape.pdf(shape.threshold))
    assert all(word in regression.summary() for word in ("std err", "P>|z|", "log(insured)", "750"))


def test_the_likelihood_is_scipys_row_by_row(regression):
    prediction, total = regression.predict(ROWS), 0.0
    for i in range(60):
        own = {name: getattr(DATA, name)[i : i + 1] for name in ("lower", "upper", "counts")}
        row = ed.Observations.from_intervals(DATA.left[i : i + 1], DATA.right[i], **own)
        total += scipy_loglik(row, prediction[i])
    columns = {
        name: getattr(DATA, name)[:60] for name in ("left", "right", "lower", "upper", "counts")
    }
    assert ed.Observations.from_intervals(**columns).loglik(
        regression.predict(ROWS[:60])
    ) == pytest.approx(total)
    assert DATA.loglik(prediction) == pytest.approx(regression.loglik)


def test_the_optimiser_sees_that_likelihood_and_its_gradient(regression):
    for fitted in (regression, em.fit_regression(*varied_portfolio(), FORMULA, spread=True)):
        solution = solution_of(fitted, "")
        point, cost = solution.point, solution.objective.cost
        assert solution.likelihood.loglik(point)[0] == pytest.approx(fitted.loglik)
        at, steps = point + 0.02, 1e-6 * np.eye(point.size)
        differences = [(cost(at + h)[0] - cost(at - h)[0]) / 2e-6 for h in steps]
        assert_allclose(cost(at)[1], differences, atol=1e-3)
    assert solution.likelihood.channels == 5
    on_heap = fitted.predict({"year": 2017, "region": ["east", "north"]}).pdf(2500)
    assert_allclose(on_heap, [0, 0.25], atol=0.02)


def test_exponential_losses_match_lifelines_weibull_regression():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=3000)})
    lower, loss = rng.choice([0.1, 0.5], 3000), np.exp(0.3 * rows.x) * rng.exponential(size=3000)
    rows = rows.assign(loss=loss.clip(upper=2.5), seen=loss < 2.5, lower=lower)[loss > lower]
    data = ed.Observations(rows.loss, censored=~rows.seen, lower=rows.lower)
    ours = em.fit_regression(data, rows, "x").coefficients.loc["x"]
    theirs = lifelines.WeibullAFTFitter().fit(rows, "loss", "seen", entry_col="lower", formula="x")
    # For an exponential, the effect on the scale is that on the hazard. Our shape is freer than a
    # Weibull, so the two estimates differ by a part of their error.
    estimate, rho = theirs.params_["lambda_", "x"], np.exp(theirs.params_["rho_", "Intercept"])
    assert ours.estimate == pytest.approx(rho * estimate, abs=ours.se / 2)
    error_if_shape_known = rows.seen.sum() ** -0.5 / rows.x[rows.seen].std()
    assert 1 < ours.se / error_if_shape_known < 1.2


def test_units_codings_and_frames_do_not_matter():
    rng = np.random.default_rng(2)
    rows = ROWS[:400].reset_index(drop=True)
    loss = 1.05 ** (rows.year.to_numpy() - 2017) * rng.gamma(3, 100, 400)
    first = em.fit_regression(loss, rows, FORMULA)
    second = em.fit_regression(
        1e6 * loss, pl.DataFrame(rows.to_dict("list")), "0 + region + I(year - 2000)"
    )
    assert_allclose(second.predict(rows).mean(), 1e6 * first.predict(rows).mean(), rtol=1e-3)
    assert first.shape.median() == pytest.approx(1)


def test_each_row_is_priced_as_its_own_distribution(regression):
    new = ROWS[:5]
    prediction, each = (
        regression.predict(new),
        [regression.predict(new[i : i + 1]) for i in range(5)],
    )
    assert isinstance(each[0], ed.ErlangGPD) and each[0].lower == 100
    for measure, *at in [
        (risk.value_at_risk, [0.5, 0.99]),
        (risk.tail_value_at_risk, 0.9),
        (risk.layer_premium, 500, 1000),
        (risk.stop_loss, 800),
        (risk.mean_excess, 800),
        (risk.limited_mean, 2000),
    ]:
        assert_allclose(measure(prediction, *at), [measure(one, *at) for one in each], rtol=1e-9)
    by_row = risk.layer_premium(prediction, 3 * new.insured, 1000)
    assert_array_equal(by_row.row, new.index)
    assert float(by_row[2]) == pytest.approx(
        risk.layer_premium(each[2], 3 * new.insured.iloc[2], 1000)
    )
    assert_allclose(risk.table(prediction).loc[new.index[1]], risk.table(each[1]))
    assert_allclose(prediction.cdf(prediction.ppf(0.95)), 0.95)
    above = regression.predict(new, lower=np.arange(5) * 900 + 100)
    assert_allclose(
        above.mean(), [one.truncate(900 * i + 100).mean() for i, one in enumerate(each)]
    )
    year = treaty.annual(stats.poisson(3), prediction[1], treaty.Layer(500, 1000))
    assert year.ceded.mean() == pytest.approx(3 * risk.layer_premium(each[1], 500, 1000))
    with pytest.raises(ValueError, match="for one row"):
        ed.compound(stats.poisson(3), prediction)
    with pytest.raises(TypeError, match="predict"):
        risk.table(regression)


def test_zeros_keep_their_probability():
    rng = np.random.default_rng(3)
    x = rng.normal(size=600)
    loss = np.exp(x) * rng.gamma(2, 50, 600) * (rng.random(600) < 0.7)
    prediction = em.fit_regression(loss, {"x": x}, "x").predict({"x": [-1.0, 1.0]})
    assert_allclose(prediction.cdf(0), np.mean(loss == 0), rtol=0.01)


def test_saving_keeps_the_formula_its_levels_and_its_transforms(tmp_path):
    rows = ROWS.assign(
        **{"odd name": ROWS.region.map({"east": "inf", "north": "nan", "south": "$x$"})}
    )
    formula = (
        "poly(year, 2) + C(`odd name`, contr.treatment('nan')) + bs(noise, df=3) + center(insured)"
    )
    fitted = em.fit_regression(DATA, rows, formula)
    fitted.save(tmp_path / "regression.json")
    for copy in (ed.load(tmp_path / "regression.json"), pickle.loads(pickle.dumps(fitted))):
        assert copy.coefficients.equals(fitted.coefficients)
        assert_allclose(copy.predict(rows[:2]).mean(), fitted.predict(rows).mean()[:2], rtol=1e-12)
    loaded = ed.load(tmp_path / "regression.json")
    assert loaded.with_data(DATA, rows).summary() == fitted.summary()
    with pytest.raises(ValueError, match="not the data"):
        loaded.with_data(DATA, rows.assign(year=2015))


def test_format_1_still_opens():
    loaded = ed.load(FIXTURES / "regression-v1.json")
    b, row = loaded.coefficients.estimate, {"year": 2020, "region": "north", "insured": 150}
    scale = 150 * np.exp(b["Intercept"] + 2020 * b["year"] + b["C(region)[T.north]"])
    expected = (
        (1 - loaded.atoms[750]) * loaded.shape.sf(2000 / scale) / loaded.shape.sf(100 / scale)
    )
    assert loaded.predict(row).sf(2000) == pytest.approx(expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w').write('x') + year)",
        "I(np.savetxt('ran', year))",
        "I(year.to_csv('ran'))",
        "I([open('ran', 'w') for _ in year])",
        """center(year + (region == "') + open('ran', 'w') + ('"))""",
    ],
)
def test_a_file_cannot_run_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key in ("formula", "offset"):
        document = json.loads((FIXTURES / "regression-v1.json").read_text())
        design = json.loads(document["fit"]["design"])
        document["fit"]["design"] = json.dumps(design | {key: term})
        document["sha256"] = fit_file._checksum(document["fit"])
        (tmp_path / "edited.json").write_text(json.dumps(document))
        with pytest.raises(ValueError, match="may use columns"):
            ed.load("edited.json").predict(ROWS)
    assert not (tmp_path / "ran").exists()


def test_the_likelihood_ratio(regression):
    def fitted(formula):
        return em.fit_regression(DATA, ROWS, formula, offset="log(insured)")

    larger = fitted(f"{FORMULA} + noise")
    test, (estimate, se) = (
        diagnostics.likelihood_ratio(larger, regression),
        larger.coefficients.iloc[-1, :2],
    )
    assert (test.df, test.statistic) == (1, pytest.approx((estimate / se) ** 2, abs=0.7))
    assert test.p_value == stats.chi2.sf(test.statistic, 1)
    assert diagnostics.likelihood_ratio(fitted("year"), regression).p_value < 1e-10
    with pytest.raises(ValueError, match="not nested"):
        diagnostics.likelihood_ratio(fitted("noise"), regression)


def test_compare_with_a_plain_fit_and_the_usual_curves():
    rng = np.random.default_rng(4)
    x = rng.normal(size=400)
    loss = np.exp(x + 0.5 * rng.normal(size=400))
    table = diagnostics.compare(
        [em.fit_regression(loss, {"x": x}, "x"), em.fit_auto(loss)], True, 2
    )
    missed = np.log(loss) - np.polyval(np.polyfit(x, np.log(loss), 1), x)
    exact = stats.norm.logpdf(missed, scale=missed.std()).sum() - np.log(loss).sum()
    assert table.loglik["lognormal"] == pytest.approx(exact, abs=0.05)
    assert table.held_out["fit_auto"] + 200 < table.held_out["x"] < table.loglik["x"]
    assert table.ks["x"] < 0.05


def test_residuals_allow_for_censoring_and_truncation(regression):
    assert stats.kstest(quantile_residuals(regression), "norm").pvalue > 0.01
    labels = [
        tick.get_text() for tick in plots.residuals(regression, by="region").get_xticklabels()
    ]
    assert labels == ["east", "north", "south"]
    assert len(plots.residuals(regression).containers[0][0].get_xdata()) == 12
    assert_allclose(
        plots.relativities(regression).lines[1].get_xdata(), regression.coefficients.relativity[1:]
    )
    assert plots.qq(regression).lines


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(5)
    rows = pd.DataFrame({"x": rng.normal(size=400), "rare": ["a"] * 398 + ["b"] * 2})
    loss = np.exp(0.4 * rows.x) * splice().rvs(size=400, random_state=rng) * (rng.random(400) < 0.9)
    return em.fit_regression(
        ed.Observations(loss.clip(upper=30), censored=loss > 30), rows, "x + rare"
    )


def check_draws(draws, regression):
    ours, own = draws.coefficients.loc["x"], regression.coefficients.loc["x"]
    assert ours.estimate == pytest.approx(own.estimate, abs=own.se)
    assert ours.se == pytest.approx(own.se, rel=0.4)
    new = {"x": [0.0, 1.0], "rare": "a"}
    var = risk.value_at_risk(draws.predict(new), 0.9)
    slope = draws.parameters.coefficients.sel(term="x")
    assert_allclose(np.log(var.isel(row=1) / var.isel(row=0)), slope, atol=1e-9)
    table = risk.table(draws.predict(new), 0.9)
    assert ((table.VaR_lower < table.VaR) & (table.VaR < table.VaR_upper)).all()
    assert risk.value_at_risk(draws.predict(new)[1].predictive, 0.9) == pytest.approx(
        table.VaR.iloc[1], rel=0.1
    )


def test_the_bootstrap_keeps_a_rare_level(small):
    boot = em.bootstrap(small, 25, rng=0)
    assert (len(boot), boot.failures) == (25, ())
    check_draws(boot, small)


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
def test_the_posterior(small, tmp_path):
    priors = {"rare[T.b]": pm.Normal.dist(1, 0.01)}
    options = {"draws": 150, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}
    posterior = bayes.sample(small, priors=priors, random_seed=0, **options)
    check_draws(posterior, small)
    assert posterior.coefficients.estimate["rare[T.b]"] == pytest.approx(1, abs=0.01)
    posterior.save(tmp_path / "draws.nc")
    assert ed.load(tmp_path / "draws.nc").coefficients.equals(posterior.coefficients)


def test_the_posteriors_likelihood_is_the_fits(regression):
    built = RegressionModel(regression, None)
    (likelihood,) = built.model.replace_rvs_by_values([built.model["penalised_likelihood"]])
    value = likelihood.eval(
        {built.model.value_vars[0]: built.start["standardised"]}, mode="FAST_COMPILE"
    )
    solution = solution_of(regression, "")
    assert value == pytest.approx(-solution.objective.cost(solution.point)[0])


X = pd.Series(np.random.default_rng(6).gamma(2, 100, 60), index=np.arange(60) + 100)
FRAME = pd.DataFrame({"a": np.arange(60.0), "kind": ["p", "q", "r"] * 20}, index=X.index)


@pytest.mark.parametrize(
    ("data", "frame", "formula", "message"),
    [
        (
            X,
            FRAME.assign(a=FRAME.a.where(FRAME.a != 7)),
            "a",
            "'a' is missing .index 107. at row 7",
        ),
        (X, FRAME.assign(kind=FRAME.kind.where(FRAME.a != 3)), "kind", "'kind' is missing.*row 3"),
        (X, FRAME.assign(b=2 * FRAME.a + 1), "a + b", "collinear: b is a combination of a"),
        (X, FRAME.assign(b=5.0), "a + b", "collinear: b is the same in every row"),
        (ed.Observations(X, censored=FRAME.kind == "q"), FRAME, "kind", "kind = 'q' is censored"),
        (X.where(FRAME.kind != "r", 0), FRAME, "kind", "kind = 'r' is on a point mass"),
        (X, FRAME[1:], "a", "59 rows, but the data have 60"),
        (ed.Observations(X), FRAME[::-1], "a", "index .* row 0 is 159 in one and 100"),
        (X, FRAME, "log(a)", r"log\(a\) is -inf at row 0"),
        (X, FRAME, "age", "no column 'age'"),
        (X, FRAME, "loss ~ a", "right-hand side"),
        (X, FRAME, "a +* (", "cannot be read"),
        (X, FRAME, "0 + a", "intercept"),
        (X, FRAME.assign(gap=pd.Timedelta("1D")), "gap", "all numbers, all text or all dates"),
        (X, FRAME.to_numpy(), "a", "pandas or polars"),
    ],
)
def test_refusals_name_the_column_and_the_row_or_level(data, frame, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        em.fit_regression(data, frame, formula)


def test_refusals_at_prediction():
    fitted = em.fit_regression(
        X, FRAME.assign(zone=[1, 2] * 30), "kind + C(zone)", offset=FRAME.a / 99
    )
    for rows, offset, message in [
        ({"kind": ["p", "s"], "zone": 1}, 0, "'kind' has the unseen level 's' at row 1"),
        ({"kind": "p", "zone": 3}, 0, "'zone' has the unseen level 3"),
        ({"kind": "p", "zone": 1}, None, "give offset="),
        ({"kind": "p", "zone": 1}, 250_000, "logarithm of a sum insured"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.predict(rows, offset=offset)


def test_a_row_far_outside_the_data_warns(small):
    with pytest.warns(ed.TailWarning, match="row 1 give a scale"):
        small.predict({"x": [0.0, 26.0], "rare": "a"})
