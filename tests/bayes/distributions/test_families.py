import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc import testing
from pymc.logprob.utils import ParameterValueError
from pymc.model_graph import random_variable_symbol
from scipy import special, stats
from support import MASSES, every_kind, full_model, scipy_loglik, shared, splice

import erlmix_dist as ed
from erlmix_dist import bayes

BODY = ([0.6, 0.4], [1, 5], 1.0)
TAIL = {"threshold": 10, "tail_prob": 0.1, "xi": 0.4, "sigma": 3.0}
# Linking in Python skips the compilers. The samplers' tests run the compiled backends.
QUICK = pytensor.compile.mode.Mode(linker="py", optimizer="merge")


@pytest.fixture(autouse=True)
def quick():
    with pytensor.config.change_flags(mode=QUICK, cxx=""):
        yield


def pymc_splice(**changes):
    return bayes.ErlangGPD.dist([0.5, 0.5], [2, 7], 1.0, **{**TAIL, **changes})


PAIRS = {
    "mixture": lambda: (bayes.ErlangMixture.dist(*BODY), ed.ErlangMixture(*BODY)),
    "far": lambda: (
        pm.Truncated.dist(bayes.ErlangMixture.dist(*BODY), 60, 70),
        ed.ErlangMixture(*BODY, lower=60, upper=70),
    ),
    "nested": lambda: (
        pm.Truncated.dist(pm.Truncated.dist(bayes.ErlangMixture.dist(*BODY), 1), upper=5),
        ed.ErlangMixture(*BODY, lower=1, upper=5),
    ),
    "splice": lambda: (pymc_splice(lower=1, upper=90), splice(lower=1, upper=90)),
    "bounded": lambda: (pymc_splice(xi=-0.3), splice(xi=-0.3)),
    "tail only": lambda: (pm.Truncated.dist(pymc_splice(xi=0), 12), splice(xi=0).truncate(12)),
    "body only": lambda: (pm.Truncated.dist(pymc_splice(), 1, 8), splice().truncate(1, 8)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_draws_match_scipy(name):
    rv, dist = PAIRS[name]()
    p = np.array([1e-9, 0.3, 0.85, 0.95, 1 - 1e-9])
    x = np.r_[-1, dist.ppf(p[1:-1]), dist.isf(1e-4), 1e3]
    assert_allclose(pm.logp(rv, x).eval(), dist.logpdf(x), rtol=1e-9)
    assert_allclose(pm.logcdf(rv, x).eval(), dist.logcdf(x), rtol=1e-9)
    assert_allclose(pm.logccdf(rv, x).eval(), dist.logsf(x), rtol=1e-9)
    assert_allclose(pm.icdf(rv, p).eval(), dist.ppf(p), rtol=1e-6)
    assert stats.kstest(pm.draw(rv, 1500, random_seed=0), dist.cdf).pvalue > 1e-3


def test_hard_values():
    methods = {"logpdf": pm.logp, "logsf": pm.logccdf, "logcdf": pm.logcdf}
    for case in shared("hard_values.json"):
        if case["method"] in methods:
            rv = bayes.ErlangMixture.dist(case["weights"], case["stages"], case["theta"])
            rv = pm.Truncated.dist(rv, case["lower"], case["upper"])
            value = methods[case["method"]](rv, case["at"]).eval()
            assert value == pytest.approx(case["value"], rel=1e-9), case["why"]


def test_pymcs_own_checks():
    class Fixed:
        @staticmethod
        def dist(theta, **kwargs):
            return bayes.ErlangMixture.dist(*BODY[:2], theta, **kwargs)

    def reference(method):
        return lambda value, theta: getattr(ed.ErlangMixture(*BODY[:2], theta), method)(value)

    domains = (Fixed, testing.Rplus, {"theta": testing.Rplusbig})
    testing.check_logp(*domains, reference("logpdf"))
    testing.check_logcdf(*domains, reference("logcdf"))
    with pm.Model() as model:
        bayes.ErlangMixture("x", *BODY[:2], [1.0, 2.0], lower=900, size=(3, 2))
    medians = [ed.ErlangMixture(*BODY[:2], theta, lower=900).median() for theta in (1, 2)]
    testing.assert_support_point_is_expected(model, np.broadcast_to(medians, (3, 2)))


def test_censored_and_truncated_with_bounds_and_theta_for_each_row():
    theta, lower = np.array([1.0, 2.0, 1.0, 0.5]), np.array([0, 1, 1, 3.0])
    limit, x = np.array([800, np.inf, 60, 9]), np.array([800, 4, 60, 5.0])
    with pm.Model(coords={"claim": range(4)}) as model:
        inner = pm.Truncated.dist(bayes.ErlangMixture.dist(*BODY[:2], theta), lower=lower)
        loss = pm.Censored("loss", inner, lower=None, upper=limit, observed=x, dims="claim")
    dists = [ed.ErlangMixture(*BODY[:2], t, lower=low) for t, low in zip(theta, lower, strict=True)]
    expected = [d.censor(upper=top).logpdf(v) for d, top, v in zip(dists, limit, x, strict=True)]
    assert_allclose(model.compile_logp(sum=False)({})[0], expected, rtol=1e-10)
    draws = pm.draw(loss, 2000, random_seed=1)
    assert (draws >= lower).all()
    assert_allclose(
        draws.mean(axis=0),
        [d.censor(upper=top).mean() for d, top in zip(dists, limit, strict=True)],
        rtol=0.1,
    )


def test_shapes():
    weights = np.array([[0.5, 0.5], [0.9, 0.1], [0.2, 0.8]])
    rv = bayes.ErlangMixture.dist(weights, [1, 5], [[1.0], [2.0]])
    assert pm.draw(rv).shape == pm.logp(rv, 1.0).eval().shape == (2, 3)
    assert pm.logp(rv, 1.0).eval()[1, 2] == pytest.approx(
        ed.ErlangMixture(weights[2], [1, 5], 2).logpdf(1)
    )
    assert pm.draw(pm.Truncated.dist(pymc_splice(size=4), 1)).shape == (4,)
    assert pm.draw(pm.Truncated.dist(pymc_splice(), [1, 20], shape=(3, 2))).shape == (3, 2)
    assert len(set(pm.draw(pymc_splice(shape=5)))) == 5


@pytest.mark.parametrize("kind", ["observe", "stock"])
def test_gradients_match_differences(kind):
    v = pt.dvector("v")
    weights = pt.special.softmax(v[:2])
    tail = {"threshold": v[3], "tail_prob": v[4], "xi": v[5], "sigma": v[6]}
    if kind == "observe":
        data = every_kind(splice(xi=-0.1), 80, np.random.default_rng(0))
        with pm.Model():
            rv = bayes.observe("x", bayes.ErlangGPD.dist(weights, [2, 7], v[2], **tail), data)
        logp = pm.logp(rv, data.left).sum()
    else:
        inner = bayes.ErlangGPD.dist(weights, [2, 7], v[2] * np.array([1, 2, 0.01, 1, 1]), **tail)
        inner = pm.Truncated.dist(
            inner, v[7] * np.array([0, 1, 1, 11, 1]), [np.inf, 30, np.inf, np.inf, 9]
        )
        rv = pm.Censored.dist(inner, [0, 0, 0, 0, 2], [25, np.inf, 8, np.inf, 8])
        logp = pm.logp(rv, pt.stack([25, 3 * v[8], 8, 14 * v[8], 2])).sum()
    both = pytensor.function([v], [logp, pytensor.grad(logp, v)])
    for xi in (-0.1, -1e-9, 0.0, 1e-4, 0.6):
        at = np.array([0.1, -0.2, 1.1, 10.01, 0.12, xi, 3.2, 1.0, 1.0])
        differences = [(both(at + h)[0] - both(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(9)]
        assert np.isfinite(differences).all()
        assert_allclose(both(at)[1], differences, rtol=1e-5, atol=1e-5)


def test_observe_gives_the_exact_likelihood():
    data = every_kind(splice(), 200, np.random.default_rng(1))
    for rv, dist in (PAIRS["mixture"](), (pymc_splice(), splice())):
        with pm.Model() as model:
            loss = bayes.observe("loss", rv, data)
        assert model.compile_logp()({}) == pytest.approx(data.loglik(dist), rel=1e-10)
        draws = pm.draw(loss, 20, random_seed=0)
        assert ((draws >= data.lower) & (draws <= data.upper)).all()


@pytest.mark.parametrize("theta", [1e-3, 0.8, 1.0, 1e3])
def test_many_fixed_rows_near_and_far_from_their_scale(theta):
    stages, weights = [1, 6, 40, 300], np.array([0.6, 0.3, 0.09, 0.01])
    x = ed.ErlangMixture(weights, stages, 1.0).rvs(size=3001, random_state=0)
    scale, uneven = pt.dscalar("scale"), np.linspace(0, 1, x.size)
    logp = pm.logp(bayes.ErlangMixture.dist(weights, stages, scale), x)
    slopes = [pytensor.grad(total, scale) for total in (logp.sum(), logp @ uneven)]
    values, *slopes = pytensor.function([scale], [logp, *slopes])(theta)
    terms = np.log(weights) + stats.gamma.logpdf(x[:, None], stages, scale=theta)
    assert_allclose(values, special.logsumexp(terms, axis=1), rtol=1e-11)
    each = (x / theta - special.softmax(terms, axis=1) @ stages) / theta
    assert_allclose(slopes, [each.sum(), each @ uneven], rtol=1e-9)


def test_bad_parameters():
    with pytest.raises(ValueError, match="sum to 1"):
        bayes.ErlangMixture.dist([0.5, 0.2], [1, 2], 1)
    with pytest.raises(ValueError, match="whole"):
        bayes.ErlangMixture.dist([1], [1.5], 1)
    with pytest.raises(ValueError, match="same length"):
        bayes.ErlangMixture.dist([1], [1, 2], 1)
    for changes in ({"sigma": -1}, {"tail_prob": 1.5}, {"lower": 11}):
        with pytest.raises(ParameterValueError):
            pm.logp(pymc_splice(**changes), 12).eval()
    with pm.Model(), pytest.raises(TypeError, match=r"ErlangMixture\.dist"):
        bayes.observe("x", pm.Gamma.dist(1, 1), [1.0])


def pymc_full(**changes):
    dist = full_model()
    given = {name: getattr(dist, name) for name in ("threshold", "tail_prob", "xi", "sigma")}
    given |= {"scales": dist.theta, "point_masses": dist.atoms}
    return bayes.ErlangGPD.dist(dist.weights, dist.stages, **{**given, **changes})


@pytest.mark.parametrize("window", [(0, None), (5, 70)])
def test_scales_and_point_masses_match_scipy(window):
    ours, theirs = pm.Truncated.dist(pymc_full(), *window), full_model().truncate(*window)
    x, p = np.array([-1, 0, 0.4, 5, 5.1, 30, 31, 50, 60, 80]), np.linspace(0.01, 0.99, 99)
    found = pytensor.function([], [pm.logp(ours, x), pm.logcdf(ours, x), pm.icdf(ours, p)])()
    for value, expected in zip(
        found, (theirs.logpdf(x), theirs.logcdf(x), theirs.ppf(p)), strict=True
    ):
        assert_allclose(value, expected, rtol=1e-9, atol=1e-12)
    drawn = pm.draw(pymc_full(size=20_000), random_seed=0)
    assert_allclose([np.mean(drawn == at) for at in MASSES], list(MASSES.values()), atol=0.01)


def test_the_likelihood_and_gradient_with_scales_and_point_masses():
    data, truth = every_kind(full_model(), 300, np.random.default_rng(0)), full_model()
    with pm.Model() as model:
        at = pm.Flat("at", shape=6)
        masses = {0: at[3], 5: at[4], 50: 0.02}
        bayes.observe("loss", pymc_full(scales=at[:3], theta=at[5], point_masses=masses), data)
    evaluate = model.compile_fn([model.logp(), model.dlogp()])

    def expected(p):
        dist = ed.ErlangGPD(
            truth.weights,
            truth.stages,
            p[:3] * p[5],
            threshold=30,
            tail_prob=0.12,
            xi=0.2,
            sigma=15,
        )
        return scipy_loglik(data, dist.with_point_masses({0: p[3], 5: p[4], 50: 0.02}))

    point = np.array([0.5, 0.7, 8.0, 0.2, 0.08, 1.1])
    value, gradient = evaluate({"at": point})
    assert value == pytest.approx(expected(point))
    differences = [(expected(point + h) - expected(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)


def test_a_tail_with_no_body():
    ours = bayes.ErlangGPD.dist([1], [1], 1, threshold=2, tail_prob=1, xi=0.3, sigma=3, lower=2)
    x, p, theirs = np.array([2, 2.5, 40]), np.array([0.1, 0.9]), stats.genpareto(0.3, 2, 3)
    assert_allclose(pm.logp(ours, x).eval(), theirs.logpdf(x))
    assert_allclose(pm.icdf(ours, p).eval(), theirs.ppf(p))


def test_zeros_need_a_point_mass():
    with pm.Model(), pytest.raises(ValueError, match="zero value"):
        bayes.observe("loss", pymc_splice(), [0, 1, 2])
    with pytest.raises(ValueError, match="one for each component"):
        pymc_full(scales=[1, 2])


@pytest.mark.parametrize(("weight", "theta"), [(0.5, -1.0), (-0.5, 1.0)])
def test_drawing_with_bad_symbolic_parameters_raises(weight, theta):
    w, scale = pt.dscalars("w", "scale")
    rv = bayes.ErlangMixture.dist([w, 1 - w], [1, 5], scale)
    with pytest.raises(ValueError, match="To draw"), np.errstate(all="ignore"):
        rv.eval({w: weight, scale: theta})


def test_new_rows_do_not_get_the_training_rows_deductibles():
    data = ed.Observations([1.0, 60, 70], lower=[0, 50, 50])
    with pm.Model() as model:
        x = pm.Data("x", [0.0, 1.0, 2.0])
        loss = bayes.observe("loss", bayes.ErlangMixture.dist(*BODY[:2], pt.exp(x / 10)), data)
        before = model.compile_logp()({})
        assert (pm.draw(loss, 20, random_seed=0) >= data.lower).all()
        for new in ([2.0, 1.0, 0.0], [0.0] * 5):
            pm.set_data({"x": new})
            draws = pm.draw(loss, 20, random_seed=0)
            assert (draws.shape, draws.max() < 50) == ((20, len(new)), True)
        pm.set_data({"x": [1e-12, 1.0, 2.0]})  # the likelihood keeps its windows
        assert model.compile_logp()({}) == pytest.approx(before)


def test_the_gradient_of_icdf():
    v, u = pt.dvector("v"), np.array([0.0, 0.2, 0.6, 0.97])
    tail = {"threshold": 10, "tail_prob": v[1], "xi": v[2], "sigma": 3.0, "lower": v[3]}
    total = pm.icdf(bayes.ErlangGPD.dist([0.5, 0.5], [2, 7], v[0], **tail), u * v[4]).sum()
    both, at = pytensor.function([v], [total, pytensor.grad(total, v)]), np.r_[1.1, 0.1, 0.3, 1, 1]
    differences = [(both(at + h)[0] - both(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert_allclose(both(at)[1], differences, rtol=1e-5)


def test_reprs_show_the_class_and_its_parameters():
    with pm.Model() as model:
        w, theta = pm.Dirichlet("w", [1, 1]), pm.LogNormal("theta")
        latent = bayes.ErlangMixture("latent", w, [2, 7], theta, lower=1)
        seen = bayes.observe("seen", bayes.ErlangGPD.dist(w, [2, 7], theta, **TAIL), [1.0, 2.0])
    assert latent.str_repr() == "latent ~ ErlangMixture(w, <constant>, theta, 1, inf)"
    assert seen.str_repr() == "seen ~ ErlangGPD(w, <constant>, theta, 10, 0.1, 0.4, 3, 0, inf)"
    assert "~ ErlangGPD(w," in model.str_repr()
    assert [random_variable_symbol(rv) for rv in (latent, seen)] == ["ErlangMixture", "ErlangGPD"]


def test_a_latent_variable_in_float32():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        x = bayes.ErlangMixture("x", *BODY, lower=1)
        assert x.dtype == model.value_vars[0].dtype == "float32"
        draws = pm.sample(
            40, tune=40, chains=1, nuts_sampler="pymc", progressbar=False, random_seed=0
        )
    assert 1 < draws["posterior"]["x"].min() < draws["posterior"]["x"].max()
