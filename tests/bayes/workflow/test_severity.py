"""`bayes.severity` in a model of the user's, and the pricing of that model's draws."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from support import splice

import erlmix_dist as ed
from erlmix_dist import bayes, em, risk, treaty
from erlmix_dist.bayes import _compat
from erlmix_dist.bayes._workflow.free_variables import start_of

QUICK = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
GROUPS = ["north", "south", "east"]
RELATIVITY = np.array([0.7, 1.0, 1.6])
RNG = np.random.default_rng(0)
GROUP = RNG.integers(3, size=900)
LOSSES = RELATIVITY[GROUP] * splice().rvs(size=900, random_state=RNG)

pytestmark = pytest.mark.xdist_group("severity")


def grouped_model(fit, data, group):
    with pm.Model(coords={"group": GROUPS}) as model:
        relativity = pm.LogNormal("relativity", 0, 0.4, dims="group")
        bayes.observe("loss", bayes.severity(fit, scale=relativity[group]), data)
    return model


def as_one_draw(model, values):
    """What `pm.sample` would return, had it drawn these values."""
    derived = pytensor.function(
        model.free_RVs, model.deterministics, mode=QUICK, on_unused_input="ignore"
    )
    results = derived(*(values[rv.name] for rv in model.free_RVs))
    values = values | {
        each.name: result for each, result in zip(model.deterministics, results, strict=True)
    }
    dims = model.named_vars_to_dims
    draws = {
        name: (("chain", "draw", *dims.get(name, ())), np.array([[value]]))
        for name, value in values.items()
    }
    constants = {
        each.name: xr.DataArray(each.get_value(), dims=[f"{each.name}_dim"] * each.ndim)
        for each in model.data_vars
    }
    posterior = xr.Dataset(draws, {"chain": [0], "draw": [0], "group": GROUPS})
    return _compat.from_groups({"posterior": posterior, "constant_data": xr.Dataset(constants)})


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
@pytest.mark.parametrize(
    ("lower", "fitter", "options"),
    [
        (0, em.fit, {}),
        (0, em.fit_splice, {"threshold": 10}),
        (2, em.fit_splice, {"threshold": 10, "scales": "separate", "point_masses": [5]}),
        (10, em.fit_splice, {"threshold": 10}),
    ],
)
def test_the_priced_distributions_are_those_that_were_observed(lower, fitter, options):
    losses = (
        np.where(np.arange(900) % 20 == 0, 5.0, LOSSES) if "point_masses" in options else LOSSES
    )
    losses, group = losses[losses >= lower], GROUP[losses >= lower]
    data = ed.Observations(losses.clip(max=25), censored=losses > 25, lower=lower)
    fit = fitter(data, **options)
    model = grouped_model(fit, data, group)
    values = start_of(fit) | {"relativity": RELATIVITY}
    values = {rv.name: values[rv.name] for rv in model.free_RVs}
    plain = remove_value_transforms(model)
    observed = plain.compile_logp([plain["loss"]], mode=QUICK)(values)

    posterior = bayes.Posterior(as_one_draw(model, values))
    dists = [posterior.sel(group=name).dist(0, 0) for name in GROUPS]
    terms = [np.where(losses > 25, dist.logsf(25), dist.logpdf(losses)) for dist in dists]
    assert observed == pytest.approx(np.choose(group, terms).sum(), rel=1e-9)
    if "threshold" in options and lower < 10:
        east = dists[2]
        assert east.threshold == pytest.approx(16)
        assert east.pdf(16 - 1e-7) == pytest.approx(east.pdf(16 + 1e-7), rel=1e-5)


def test_a_scaled_distribution_draws_what_it_describes():
    fit = em.fit_splice(LOSSES, threshold=10)
    with pm.Model() as model:
        dists = bayes.severity(fit, scale=np.array([1.0, 3.0]))
    at = [(model[name], value) for name, value in start_of(fit).items() if name != "tail_prob"]
    outputs = [pm.icdf(dists, 0.99), pm.logcdf(dists, np.array([4.0, 12.0]))]
    variables, values = zip(*at, strict=True)
    quantiles, logs = pytensor.function(variables, outputs, QUICK)(*values)
    assert quantiles[1] == pytest.approx(3 * quantiles[0])
    assert logs[1] == pytest.approx(logs[0])


def test_groups_are_sampled_with_a_tail_and_priced_by_name():
    fit = em.fit_splice(LOSSES, threshold=10)
    with grouped_model(fit, LOSSES, GROUP):
        idata = pm.sample(300, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)
    assert not idata["sample_stats"]["diverging"].any()
    posterior = bayes.Posterior(idata)
    medians = risk.value_at_risk(posterior, 0.5).median(["chain", "draw"])
    assert_allclose(medians, RELATIVITY * splice().median(), rtol=0.15)
    east = posterior.sel(group="east")
    year = treaty.annual(stats.poisson(3), east, [treaty.Layer(attachment=10, limit=20)])
    assert year.table().filter(like="lower").size
    doubled = bayes.Posterior(idata, scale=2 * idata["posterior"]["relativity"])
    assert_allclose(risk.value_at_risk(doubled, 0.9), 2 * risk.value_at_risk(posterior, 0.9))


def test_without_a_scale_it_is_the_fits_model():
    fit = em.fit_splice(LOSSES, threshold=10)
    with pm.Model() as model:
        bayes.observe("loss", bayes.severity(fit), LOSSES)
        with pytest.raises(ValueError, match="has a severity already"):
            bayes.severity(fit)
    point = model.initial_point()
    assert model.compile_logp(mode=QUICK)(point) == bayes.model(fit).compile_logp(mode=QUICK)(point)
    idata = as_one_draw(model, start_of(fit))
    assert_allclose(risk.value_at_risk(bayes.Posterior(idata), 0.99), fit.dist.ppf(0.99))
    with pytest.raises(ValueError, match="has no scale"):
        bayes.Posterior(idata, scale=2)
    with pm.Model(), pytest.raises(ValueError, match="no prior on"):
        bayes.severity(fit, scale=1.0, priors={"tail_prob": pm.Beta.dist(1, 9)})
