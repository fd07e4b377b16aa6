import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import every_kind, full_model

import erlmix_dist as ed
from erlmix_dist import bayes, em
from erlmix_dist._kernels.term_blocks import NO_TABLE
from erlmix_dist.bayes._distributions import stock
from erlmix_dist.bayes._distributions.ops import LogTerms, as_float

QUICK = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
ENDS = np.array([0, 1e-3, 0.7, 4, 10, 10.5, 25, 60, np.inf])


@pytest.mark.parametrize("rates", [[], [2.0, 1.0, 0.5]])
def test_the_stock_terms_and_their_gradients_are_the_kernels(rates):
    left, right = (ENDS[index] for index in np.triu_indices(ENDS.size))
    par = pt.tensor(dtype="float64", shape=(1, 5))
    inputs = [*map(as_float, (left[:-1], right[:-1])), par]
    inputs += [as_float([x]) for x in (np.log([0.5, 0.3, 0.2]), rates, [1, 4, 30])]
    fast = LogTerms(points=True)(*inputs, as_float(NO_TABLE))
    both = pytensor.function(
        [par], [*fast, *stock.results(inputs, pt.ones(left.size - 1, "float64"), True)], QUICK
    )
    for tail in ([np.inf, -np.inf, 0], [10, -2, 0.4], [10, -2, 0], [10, -2, 1e-5], [10, -2, -0.1]):
        results = both([[1.1, *tail, 3.0]])
        assert_allclose(results[6], results[0], rtol=1e-9, atol=1e-12)
        inner = left[:-1] > 0  # the slope at 0 is one-sided
        for i in range(1, 6):
            rows = inner if i < 3 else slice(None)
            assert_allclose(results[6 + i][rows], results[i][rows], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("stage", [1, 12, 5000, 1_000_000])
def test_far_windows_keep_their_probability(stage):
    """From just past where SciPy's functions underflow, on both sides."""
    above, below = stats.gamma.isf(1e-151, stage), stats.gamma.ppf(1e-151, stage)
    left, right = [above, above, 1e30, 0, below / 2], [np.inf, above + 1, np.inf, below, below]
    given = (left, right, [[1, np.inf, -np.inf, 0, 1]], [[0]], [[]], [[stage]])
    inputs = list(map(as_float, given))
    both = [stock.values(*inputs, points=False), LogTerms()(*inputs, as_float(NO_TABLE))[0]]
    assert_allclose(*pytensor.function([], both, QUICK)(), rtol=1e-14, atol=1e-7)


def likelihood():
    v, data = pt.dvector("v"), every_kind(full_model(), 60, np.random.default_rng(0))
    tail = {"threshold": 30, "tail_prob": v[2], "xi": v[3], "sigma": 15 * v[4]}
    masses = {0: v[5], 5: 0.1, 50: 0.02}
    dist = bayes.ErlangGPD.dist(
        pt.special.softmax(v[:2]), [2, 9], scales=[9 * v[4], v[6]], point_masses=masses, **tail
    )
    with pm.Model():
        total = pm.logp(bayes.observe("x", dist, data), data.left).sum()
    return v, total, np.array([0.1, -0.2, 0.12, 0.2, 1.0, 0.15, 0.8])


def test_second_derivatives_match_differences():
    (v, total, at), along = likelihood(), np.linspace(1, 2, 7)
    slope = pytensor.grad(total, v)
    both = pytensor.function([v], [slope, pytensor.grad(slope @ along, v)], QUICK)
    difference = (both(at + 1e-6 * along)[0] - both(at - 1e-6 * along)[0]) / 2e-6
    assert_allclose(both(at)[1], difference, rtol=1e-5)


def test_higher_derivatives_are_a_gammas():
    theta, x = pt.dscalar("theta"), pt.dscalar("x")
    logp = pm.logp(bayes.ErlangMixture.dist([1], [3], theta), x)
    second = pytensor.grad(pytensor.grad(logp, theta), theta)
    in_x = pytensor.grad(pytensor.grad(logp, x), [x, theta])
    found = pytensor.function([theta, x], [second, *in_x, pytensor.grad(second, theta)], QUICK)(
        2, 5
    )
    assert_allclose(found, [3 / 4 - 10 / 8, -2 / 25, 1 / 4, -6 / 8 + 30 / 16], rtol=1e-6)


def test_a_models_hessian_compiles():
    x = np.random.default_rng(0).gamma(3, 100, 300)
    fit = em.fit(x, order=1)
    hessian = bayes.model(fit).compile_d2logp(negate_output=False)({"theta_log__": np.log(90.0)})
    assert hessian.item() == pytest.approx(-x.sum() / 90 - 1 / 1.5**2, rel=1e-6)


def test_jax_gives_the_same_likelihood_gradient_and_draws():
    pytest.importorskip("jax", reason="JAX is an extra")
    v, total, at = likelihood()
    outputs = [total, pytensor.grad(total, v)]
    ours, theirs = (pytensor.function([v], outputs, mode)(at) for mode in (QUICK, "JAX"))
    assert_allclose(np.hstack(theirs), np.hstack(ours), rtol=1e-8)
    draws = pm.draw(bayes.ErlangMixture.dist([1], [3], 2.0, size=4000), mode="JAX", random_seed=0)
    assert draws.mean() == pytest.approx(6, rel=0.05)


@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
def test_numpyro_samples_a_fit():
    pytest.importorskip("numpyro", reason="JAX is an extra")
    x = ed.ErlangMixture([0.6, 0.4], [2, 12], 1.0, lower=1).rvs(size=500, random_state=0)
    fit = em.fit(x, lower=1)
    options = {"draws": 300, "tune": 200, "chains": 1, "progressbar": False, "random_seed": 0}
    theta = bayes.sample(fit, nuts_sampler="numpyro", pool=False, **options).parameters.theta
    assert float(theta.mean()) == pytest.approx(fit.dist.theta, rel=0.02)
    assert 0.015 < float(theta.std() / theta.mean()) < 0.025  # about 1 / sqrt(n times the stage)
