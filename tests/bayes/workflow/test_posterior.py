import pickle

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import FIXTURES, every_kind, scipy_loglik, splice

import erlmix_dist as ed
from erlmix_dist import bayes, em, plots, risk
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._workflow import model as _model
from erlmix_dist.bayes._workflow.free_variables import start_of
from erlmix_dist.bayes._workflow.mixing import Mixing

QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}
DATA = every_kind(splice(xi=0.2, tail_prob=0.2), 1500, np.random.default_rng(0))
X = np.random.default_rng(1).gamma(3, 1e6, 300)

pytestmark = pytest.mark.xdist_group("posterior")


@pytest.fixture(scope="module")
def fit():
    return em.fit_splice(DATA, threshold=10)


@pytest.fixture(scope="module")
def posterior(fit):
    return bayes.sample(fit, draws=600, tune=400, **QUIET)


def test_the_posterior_surrounds_the_fit(fit, posterior):
    table = bayes.compare(fit, posterior, [0.5, 0.95])
    assert list(table.columns) == ["em", "median", "lower", "upper", "empirical"]
    assert ((table.lower < table.em) & (table.em < table.upper)).all()
    assert table.loc["VaR 0.95", "empirical"] == risk.value_at_risk(DATA, 0.95)
    assert {"theta", "xi", "sigma", "tail_prob"} <= set(az.summary(posterior.idata).index)
    with pytest.raises(ValueError, match="other stages"):
        bayes.compare(em.fit(X), posterior)
    labels = plots.risk_curve(fit, posterior).get_legend_handles_labels()[1]
    assert "90% posterior interval" in labels


def test_risk_on_draws_matches_scipy_instances(fit, posterior):
    values = risk.tail_value_at_risk(posterior.fixed, [0.5, 0.99])
    assert values.dims == ("chain", "draw", "p")
    for chain, draw in ((0, 0), (3, 599)):
        one = posterior.idata["posterior"].isel(chain=chain, draw=draw)
        tail = {name: float(one[name]) for name in ("tail_prob", "xi", "sigma")}
        dist = ed.ErlangGPD(
            one["weights"], fit.dist.stages, float(one["theta"]), threshold=10, **tail
        )
        assert_allclose(values[chain, draw], risk.tail_value_at_risk(dist, [0.5, 0.99]), rtol=1e-9)
        pooled = risk.layer_premium(posterior, 5, 20)[chain, draw]
        assert float(pooled) == pytest.approx(
            risk.layer_premium(posterior.dist(chain, draw), 5, 20)
        )


def test_the_priced_draws_are_chains_with_labels_of_their_own(posterior):
    var = risk.value_at_risk(posterior, 0.999)
    drawn = posterior.parameters
    assert var.dims == drawn.xi.dims == ("chain", "draw")
    exact = drawn.threshold + drawn.sigma / drawn.xi * ((drawn.tail_prob / 0.001) ** drawn.xi - 1)
    assert_allclose(var, exact, rtol=1e-9)
    assert (var * posterior.idata["posterior"]["xi"]).size == 0
    assert_array_equal(posterior.fixed.parameters.xi, posterior.idata["posterior"]["xi"])
    assert float(az.rhat(var.to_dataset())["VaR"]) < 1.01
    # Those with the fit's own stages are NUTS's, in their places.
    is_own = drawn.order.to_numpy() == posterior.fit.order
    assert is_own.mean() > 0.5
    assert_array_equal(
        drawn.xi.to_numpy()[is_own], posterior.fixed.parameters.xi.to_numpy()[is_own]
    )


def test_chains_that_disagree_on_a_price_are_reported():
    scales = np.repeat([1.0, 1.0, 1.0, 1.1], 200) * np.random.default_rng(0).lognormal(0, 0.03, 800)
    found = Mixing.of_prices(
        LossModel.build(np.zeros((800, 1)), 3, scales[:, None], 0, np.inf), (4, 200)
    )
    assert "R-hat up to 1." in found.problems(" in VaR")[0]
    assert found.could_improve(800)


def test_bounds_truncate_a_posteriors_own_draws(posterior):
    above = bayes.Posterior(posterior.idata, lower=12)
    assert_allclose(risk.stop_loss(above, 12), risk.mean_excess(posterior, 12), rtol=1e-9)
    with pytest.raises(ValueError, match="only narrow"):
        bayes.Posterior(above.idata, lower=5)
    with pytest.raises(ValueError, match="needs weights"):
        bayes.Posterior(posterior.idata, point_masses={0: 0.1})


def test_a_posterior_pickles_after_any_use(posterior):
    assert posterior.model and posterior.predictive and posterior.fixed
    copy = pickle.loads(pickle.dumps(posterior))
    assert risk.table(copy).equals(risk.table(posterior))


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
def test_the_users_priors_reach_the_pooled_draws_and_a_file_says_it_lacks_them(tmp_path):
    fit = em.fit_splice(splice().rvs(size=400, random_state=0), threshold="stable")
    priors = {"xi": pm.Uniform.dist(0.8, 0.85)}  # which rules the fit's own xi out
    posterior = bayes.sample(fit, priors=priors, draws=200, tune=200, chains=2, **QUIET)
    drawn = posterior.parameters
    assert posterior.pooled and drawn.threshold.std() > 0
    assert stats.kstest(drawn.xi.to_numpy().ravel(), stats.uniform(0.8, 0.05).cdf).statistic < 0.25
    assert pickle.loads(pickle.dumps(posterior)).model["xi"].owner.op.name == "uniform"
    posterior.save(tmp_path / "own.nc")
    with pytest.warns(ed.ErlmixWarning, match="default priors"):
        assert ed.load(tmp_path / "own.nc", data=fit.data).model


def test_predictive_is_the_average_distribution(posterior):
    var = risk.value_at_risk(posterior.predictive, 0.99)
    assert np.exp(posterior._priceable().logsf(var)).mean() == pytest.approx(0.01)
    expected = var + float(risk.stop_loss(posterior, var).mean()) / 0.01
    assert risk.tail_value_at_risk(posterior.predictive, 0.99) == pytest.approx(expected)


def test_pointwise_likelihood_loo_and_predictive_checks(posterior):
    idata = posterior.compute_log_likelihood()
    ours = idata["log_likelihood"]["loss"]
    assert ours.shape == (4, 600, len(DATA))
    assert float(ours[1, 2].sum()) == pytest.approx(DATA.loglik(posterior.fixed.dist(1, 2)))
    few = _compat.from_groups(
        {"posterior": _compat.groups_of(idata)["posterior"].isel(draw=slice(3))}
    )
    theirs = pm.compute_log_likelihood(few, model=posterior.model, progressbar=False)
    assert_allclose(theirs["log_likelihood"]["loss"], ours[:, :3], rtol=1e-8)
    assert 3 < float(az.loo(idata).get("p_loo") if _compat.PYMC_5 else az.loo(idata).p) < 12
    assert len(az.compare({"a": idata, "b": idata})) == 2
    checks = pm.sample_posterior_predictive(
        few, model=posterior.model, progressbar=False, random_seed=0
    )
    drawn = checks["posterior_predictive"]["loss"].to_numpy()
    assert ((drawn >= DATA.lower) & (drawn <= DATA.upper)).all()
    expanded = posterior.compute_log_likelihood(expand_counts=True)["log_likelihood"]["loss"]
    assert expanded.shape[-1] == DATA.counts.sum()


def test_saving(posterior, tmp_path):
    path = tmp_path / "posterior.nc"
    posterior.save(path)
    for loaded in (ed.load(path, data=DATA), bayes.Posterior(az.from_netcdf(path))):
        assert loaded.fit.bic == posterior.fit.bic
        assert risk.table(loaded).equals(risk.table(posterior))
        assert risk.table(loaded.fixed).equals(risk.table(posterior.fixed))
    damaged = tmp_path / "damaged.nc"
    damaged.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        ed.load(damaged)
    foreign = tmp_path / "foreign.nc"
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(foreign, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by"):
        ed.load(foreign)


def test_format_1_still_opens():
    loaded = ed.load(FIXTURES / "posterior-v1.nc")
    draws = loaded.idata["posterior"]
    assert loaded.pooled
    assert loaded.fixed.dist(1, 3).xi == float(draws["xi"][1, 3])
    assert float(risk.value_at_risk(loaded, 0.9).median()) == pytest.approx(
        splice().ppf(0.9), rel=0.1
    )


PRIORS = {"theta": pm.InverseGamma.dist(50, 1e8)}  # whose centre is not the fit's theta


def test_pymcs_nuts_starts_at_the_fit_and_warns_when_stuck():
    fit, tiny_steps = em.fit(X), {"step_scale": 1e-9, "max_treedepth": 1}
    with pytest.warns(ed.ConvergenceWarning, match="R-hat|ESS"):
        stuck = bayes.sample(
            fit,
            priors=PRIORS,
            pool=False,
            nuts_sampler="pymc",
            nuts=tiny_steps,
            tune=0,
            draws=5,
            **QUIET,
        )
    assert_allclose(stuck.idata["posterior"]["theta"], fit.dist.theta, rtol=1e-6)
    assert not stuck.pooled


def test_nutpie_starts_at_the_fit_and_finds_the_conjugate_posterior(monkeypatch):
    fit, starts, sample = em.fit(X), [], nutpie.sample

    def spy(compiled, **options):
        starts.extend(compiled.initial_point_func(seed) for seed in range(3))
        return sample(compiled, **options)

    monkeypatch.setattr(nutpie, "sample", spy)
    posterior = bayes.sample(fit, priors=PRIORS, pool=False, nuts_sampler="nutpie", **QUIET)
    theta = posterior.idata["posterior"]["theta"]
    assert_allclose(starts, np.full((3, 1), np.log(fit.dist.theta)))
    exact = stats.invgamma(50 + fit.dist.stages[0] * X.size, scale=1e8 + X.sum())
    assert float(theta.mean()) == pytest.approx(exact.mean(), abs=0.15 * exact.std())
    assert float(theta.std()) == pytest.approx(exact.std(), rel=0.1)


def test_priors_do_not_depend_on_the_unit():
    x = splice().rvs(size=400, random_state=3)
    changes = []
    for unit in (1, 1e6):
        fit = em.fit_splice(x * unit, threshold=10 * unit)
        model, start = bayes.model(fit), start_of(fit)
        moved = {**start, "theta": start["theta"] * 1.3, "sigma": start["sigma"] * 0.6}
        logp = pm.model.transform.conditioning.remove_value_transforms(model).compile_logp(
            mode="FAST_COMPILE"
        )
        changes.append(logp(moved) - logp(start))
    assert changes[0] == pytest.approx(changes[1], rel=1e-5)
    with pytest.raises(ValueError, match="no prior on"):
        bayes.model(fit, priors={"mu": pm.Normal.dist()})


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # its options force a poor fit
def test_a_model_that_was_added_to_is_sampled_and_another_fits_is_refused(fit):
    other = em.fit(X)
    with bayes.model(other) as model:
        pm.Deterministic("double", 2 * model["theta"])
        pm.Bernoulli("flag", 0.5)  # which nutpie cannot sample
    options = {"var_names": ["double"], "draws": 400, "tune": 200, **QUIET}
    draws = bayes.sample(other, model=model, **options).idata["posterior"]
    assert_allclose(draws["double"], 2 * draws["theta"])
    _model.check_belongs(bayes.model(fit), fit)
    with pytest.raises(ValueError, match="for this fit"):
        bayes.sample(em.refit(X, ed.ErlangMixture([1], [7], 1e6)), model=model)


def test_a_latent_variable_follows_its_distribution():
    dist = ed.ErlangMixture([0.6, 0.4], [2, 5], 1.0, lower=1, upper=9)
    with pm.Model():
        pm.Truncated("x", bayes.ErlangMixture.dist([0.6, 0.4], [2, 5], 1.0), 1, 9)
        x = pm.sample(1500, tune=300, chains=2, **QUIET)["posterior"]["x"].to_numpy().ravel()
    assert stats.kstest(x, dist.cdf).statistic < 0.06


def user_draws():
    draws = {"theta": [[1.0, 1.1], [0.9, 1.2]], "xi": [[0.5, 1.2], [0.3, 0.4]]}
    group = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})
    return _compat.from_groups({"posterior": group.assign_coords(chain=[0, 1], draw=[10, 11])})


def test_wrapped_draws_keep_and_report_infinite_means():
    idata, tail = user_draws(), {"threshold": 10, "tail_prob": 0.1, "xi": "xi", "sigma": 3}
    posterior = bayes.Posterior(idata, weights=[0.5, 0.5], stages=[2, 7], theta="theta", **tail)
    assert list(_compat.groups_of(idata)) == ["posterior"]
    with pytest.warns(ed.TailWarning, match="25.00% of the draws"):
        values, table = risk.tail_value_at_risk(posterior, 0.99), risk.table(posterior, 0.99)
    assert_array_equal(np.isinf(values), [[False, True], [False, False]])
    assert float(values.sel(chain=0, draw=10)) == pytest.approx(
        risk.tail_value_at_risk(splice(xi=0.5), 0.99)
    )
    assert (table.infinite_share.item(), table.TVaR_upper.item()) == (0.25, np.inf)
    assert np.isfinite(table.TVaR.item())


def test_a_splice_that_was_sampled_under_truncation():
    body = {"weights": [0.7, 0.3], "stages": [2, 9], "theta": 1, "lower": 3}
    given = body | {"threshold": 12, "tail_prob": 0.1, "xi": 0.3, "sigma": 3}
    with pytest.warns(FutureWarning, match="conditional"):
        assumed = bayes.Posterior(user_draws(), **given)
    assert_allclose(risk.layer_premium(assumed, 12, 20), 0.84, atol=0.005)
    conditional = bayes.Posterior(user_draws(), conditional=True, **given)
    assert_allclose(risk.layer_premium(conditional, 12, 20), 0.1 * 3 / 0.7 * (1 - 3 ** (-7 / 3)))
    zeros = bayes.Posterior(user_draws(), point_masses={0: 0.3, 5: 0.1}, conditional=False, **body)
    expected = ed.ErlangMixture([0.7, 0.3], [2, 9], 1, point_masses={0: 0.3, 5: 0.1}).truncate(3)
    assert_allclose(risk.limited_mean(zeros, 8), risk.limited_mean(expected, 8))


def test_many_rows_of_your_own_regression(tmp_path):
    idata, factor = user_draws(), xr.DataArray([1.0, 2.0, 5.0], {"policy": ["a", "b", "c"]})
    theta = idata["posterior"]["theta"] * factor
    posterior = bayes.Posterior(idata, weights=[0.5, 0.5], stages=[2, 7], theta=theta)
    posterior.save(tmp_path / "rows.nc")
    for copy in (posterior, ed.load(tmp_path / "rows.nc")):
        means = risk.limited_mean(copy, np.inf)
        assert means.dims == ("chain", "draw", "policy")
        assert_allclose(means, 4.5 * theta)
    table = risk.table(posterior, 0.9)
    assert_allclose(table.loc["c"], 5 * table.loc["a"])

    with pytest.raises(ValueError, match=r"\.sel\(policy='a'\)"):
        _ = posterior.predictive
    chosen = posterior.sel(policy="b")
    assert risk.limited_mean(chosen.predictive, np.inf) == pytest.approx(9 * 1.05)
    assert_allclose(
        risk.limited_mean(ed.compound(stats.poisson(2), chosen), 1e4), 9 * theta[..., 1], rtol=1e-4
    )
    with pytest.raises(KeyError, match="0 rows have policy='z'"):
        posterior.sel(policy="z")
    with pytest.raises(TypeError, match="as policy="):
        posterior.sel(group="a")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"theta": None}, "needs theta"),
        ({"theta": "scale"}, "not in the posterior"),
        ({"theta": [1, 2, 3]}, "varies by row"),
        ({"xi": "xi"}, "needs threshold"),
        ({"stages": [1, 2]}, "1 weights but 2 stages"),
    ],
)
def test_bad_wrapping(given, message):
    with pytest.raises(ValueError, match=message):
        bayes.Posterior(user_draws(), **{"weights": [1], "stages": [2], "theta": "theta", **given})


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning", "ignore:xi is at least 1")
def test_separate_scales_and_point_masses_from_fit_to_file(tmp_path):
    truth = ed.ErlangGPD(
        [0.5, 0.5], [3, 30], [0.2, 0.5], threshold=25, tail_prob=0.1, xi=0.3, sigma=9
    )
    x = truth.with_point_masses({0: 0.3, 5: 0.1}).rvs(size=800, random_state=0)
    fit = em.fit_splice(x, threshold=25, scales="separate", point_masses="auto")
    posterior = bayes.sample(fit, draws=500, tune=300, chains=2, **QUIET)
    table = bayes.compare(fit, posterior, [0.5, 0.95])
    assert ((table.lower < table.em) & (table.em < table.upper))[:-1].all()
    assert {"theta[1]", "point_masses[5]"} <= set(table.index)

    # With exact rows the masses' posterior is the Dirichlet's conjugate one.
    zeros, exact = np.count_nonzero(x == 0), posterior.idata["posterior"]["point_masses"][..., 0]
    beta = stats.beta(zeros + 1, x.size - zeros + 2)
    assert_allclose([exact.mean(), exact.std()], [beta.mean(), beta.std()], rtol=0.1)

    pointwise = posterior.compute_log_likelihood()["log_likelihood"]["loss"]
    assert float(pointwise[1, 2].sum()) == pytest.approx(
        scipy_loglik(fit.data, posterior.fixed.dist(1, 2))
    )
    posterior.save(tmp_path / "posterior.nc")
    assert risk.table(ed.load(tmp_path / "posterior.nc")).equals(risk.table(posterior))


def test_format_2_still_opens():
    loaded = ed.load(FIXTURES / "posterior-v2.nc")
    one = loaded.idata["posterior"].isel(chain=1, draw=3)
    tail = {name: float(one[name]) for name in ("tail_prob", "xi", "sigma")}
    dist = loaded.fit.dist
    expected = ed.ErlangGPD(
        one["weights"], dist.stages, one["theta"], threshold=dist.threshold, **tail
    )
    expected = expected.with_point_masses(
        dict(zip(dist.atoms, one["point_masses"].values, strict=False))
    )
    assert (loaded.pooled, loaded.idata["erlmix"].attrs["format_version"]) == (True, 2)
    assert_allclose(risk.value_at_risk(loaded.fixed, [0.5, 0.99])[1, 3], expected.ppf([0.5, 0.99]))


def test_your_own_draws_with_scales_and_point_masses():
    idata = ed.load(FIXTURES / "posterior-v2.nc").idata
    draws = idata["posterior"]
    zero, stages = (
        draws["point_masses"].isel(amount=0, drop=True),
        np.arange(draws.sizes["component"]) + 1,
    )
    posterior = bayes.Posterior(
        idata, weights="weights", stages=stages, scales="theta", point_masses={0: zero}
    )
    expected = (1 - zero) * (draws["weights"] * draws["theta"] * stages).sum("component")
    assert_allclose(risk.limited_mean(posterior, np.inf), expected)


def test_a_tail_alone():
    x = np.r_[10, stats.genpareto(0.3, 10, 4).rvs(200, random_state=0)]
    fit = em.fit_splice(x, lower=10, threshold=10)
    assert {rv.name for rv in bayes.model(fit).free_RVs} == {"sigma", "xi"}
    drawn = bayes.sample(fit, draws=500, **QUIET).parameters.xi
    xi, sigma = np.meshgrid(np.linspace(0, 1, 150), np.geomspace(2, 8, 150))
    logs = stats.genpareto.logpdf(x[:, None, None], xi, 10, sigma).sum(axis=0) - xi**2 / 2
    assert float(drawn.mean()) == pytest.approx((special.softmax(logs) * xi).sum(), abs=0.02)


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_dimensions_keep_their_names_under_each_sampler(sampler):
    fit = em.fit(ed.ErlangMixture([0.6, 0.4], [2, 12], 1.0).rvs(size=200, random_state=0))
    with bayes.model(fit, priors={"truncated_weights": pm.Dirichlet.dist([2.0, 2.0])}) as model:
        pm.Normal("r")
    assert set(model.coords) == {"row", "stage"}
    options = {"nuts_sampler": sampler, "draws": 50, "tune": 50, "chains": 1, **QUIET}
    idata = bayes.sample(fit, model=model, **options).idata
    assert idata["posterior"]["truncated_weights"].dims == ("chain", "draw", "stage")
    assert idata["observed_data"]["loss"].dims == ("row",)
