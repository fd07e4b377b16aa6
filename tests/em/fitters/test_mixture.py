import dataclasses
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import every_kind, real, scipy_loglik, splice

import erlmix_dist as ed
from erlmix_dist import em, risk

TRUTH = ed.ErlangMixture([0.5, 0.3, 0.2], [2, 12, 40], 1.5, lower=1)
X = TRUTH.rvs(size=3000, random_state=0)


@pytest.fixture(scope="module")
def fit():
    return em.fit(X, lower=1)


@pytest.mark.parametrize(
    ("name", "bic"), [("soa", 1_711_354), ("danish", 6759.5), ("secura", 11_030)]
)
def test_real_losses_beat_the_yardsticks(name, bic):
    data = real(name)
    fit = em.fit(data)
    assert fit.converged
    assert fit.bic <= bic
    expected = -2 * scipy_loglik(data, fit.dist) + (2 * fit.order + 1) * np.log(len(data))
    assert fit.bic == pytest.approx(expected, abs=1e-5)


def test_yin_and_lin_example_4_1():
    truth = ed.ErlangMixture(np.full(7, 1 / 7), [8, 20, 40, 65, 95, 130, 170], 1, lower=1)
    samples = truth.rvs(size=(100, 2500), random_state=41)
    assert sum(em.fit(x, lower=1).order == 7 for x in samples) >= 99


def test_yin_and_lin_example_4_2():
    rng = np.random.default_rng(42)
    shape = (100, 5100)
    samples = np.where(rng.random(shape) < 0.5, rng.gamma(5, 1, shape), rng.gamma(10, 2, shape))
    assert sum(em.fit(x[x >= 1][:5000], lower=1).order <= 4 for x in samples) >= 95


@pytest.mark.parametrize(
    "name", ["simulated", "soa", "danish", "unemployment", "channing", "gdental"]
)
def test_the_unit_changes_nothing(name):
    data = ed.Observations(X, lower=1) if name == "simulated" else real(name)
    base = em.fit(data).dist
    for unit in (1e-6, 0.37, 1e6):
        scaled = ed.Observations.from_intervals(
            data.left * unit, data.right * unit, lower=data.lower * unit, counts=data.counts
        )
        dist = em.fit(scaled).dist
        assert list(dist.stages) == list(base.stages)
        assert dist.theta / unit == pytest.approx(base.theta, rel=1e-5)


def textbook_step(x, dist, lam):
    """Yin and Lin's 3.9 to 3.11, with the truncation term of Yin, Lin and Yuan's 3.13."""
    gamma, m = stats.gamma(dist.stages, scale=dist.theta), dist.order
    joint = dist.weights * gamma.pdf(x[:, None])
    q = (joint / joint.sum(axis=1, keepdims=True)).mean(axis=0)
    pi = np.where(q > m / (m - lam) * lam, q, m / lam * np.maximum(q - lam, 0))
    t = dist.theta * q @ (dist.lower * gamma.pdf(dist.lower) / gamma.sf(dist.lower))
    return pi / pi.sum(), (x.mean() - t) / (q @ dist.stages)


def test_the_fit_is_a_fixed_point_of_the_papers_em(fit):
    weights, theta = textbook_step(X, fit.dist, fit.lam)
    assert_allclose(weights, fit.dist.truncated_weights, rtol=1e-6)
    assert theta == pytest.approx(fit.dist.theta, rel=1e-6)
    assert fit.loglik >= fit.data.loglik(TRUTH)


def test_the_thresholding_step_is_the_papers():
    start = ed.ErlangMixture([0.5, 0.02, 0.28, 0.2], [2, 7, 12, 40], 1.5, lower=1)
    share = textbook_step(X, start, 1e-9)[0][1]
    for lam in (share / 2, share * 0.999, share * 1.001):  # kept, shrunk and removed
        expected = textbook_step(X, start, lam)[0]
        with pytest.warns(ed.ConvergenceWarning):
            step = em.refit(X, start, lam=lam, max_iter=1)
        assert not step.converged
        assert_allclose(step.dist.truncated_weights, expected[expected > 0], rtol=1e-3)


def test_penalty_integrates_the_papers_derivative():
    lam, a, eps = 0.2, 5 / 4.8, 0.2**1.5
    w = np.linspace(0, 0.5, 20_001)
    slope = lam * np.maximum(a * lam - w, 0) * (1 + 1 / ((w + eps) * (a * lam + eps)))
    integral = np.r_[0, np.cumsum((slope[1:] + slope[:-1]) / 2) * w[1]]
    assert_allclose(em.iscad_penalty(w, lam, 5), integral, atol=1e-8)
    assert em.iscad_penalty(0.3, 0, 5) == 0


@given(seed=st.integers(0, 10**6), theta=st.floats(0.3, 4))
@pytest.mark.filterwarnings("ignore::erlmix_dist.ConvergenceWarning")
def test_plain_em_never_lowers_the_likelihood(seed, theta):
    rng = np.random.default_rng(seed)
    data = every_kind(ed.ErlangMixture([0.6, 0.4], [2, 9], 1.0), 60, rng)
    dist = ed.ErlangMixture(rng.dirichlet(np.ones(3)), rng.choice(20, 3, replace=False) + 1, theta)
    logliks = [data.loglik(dist)]
    for _ in range(6):
        dist = em.refit(data, dist, max_iter=1).dist
        logliks.append(data.loglik(dist))
    assert np.diff(logliks).min() > -1e-8
    assert np.diff(em.refit(data, dist).history).min() > -1e-6


def test_every_kind_together_reaches_the_maximum_and_the_truth():
    truth = ed.ErlangMixture([0.6, 0.4], [2, 9], 1.0)
    data = every_kind(truth, 3000, np.random.default_rng(3))
    fit = em.fit(data)
    x = truth.ppf(np.linspace(0.02, 0.99, 30))
    assert fit.order == 2
    assert np.abs(fit.dist.cdf(x) - truth.cdf(x)).max() < 0.03

    def cost(v):
        dist = ed.ErlangMixture(special.softmax([v[0], 0]), fit.dist.stages, np.exp(v[1]))
        return -scipy_loglik(data, dist)

    assert fit.loglik == pytest.approx(-optimize.minimize(cost, [0, 0]).fun, abs=1e-4)


def test_many_distinct_intervals_and_windows():
    rng, truth = np.random.default_rng(4), ed.ErlangMixture([0.6, 0.4], [3, 14], 1.0)
    x, lower, upper = (
        truth.rvs(size=8000, random_state=rng),
        *rng.uniform([0, 12], [3, 40], (8000, 2)).T,
    )
    step = rng.uniform(0.01, 3, x.size)
    left = (np.floor(x / step - (shift := rng.random(x.size))) + shift) * step
    seen = (x > lower) & (x < upper)
    ends = np.maximum(left, lower)[seen], np.minimum(left + step, upper)[seen]
    data = ed.Observations.from_intervals(*ends, lower=lower[seen], upper=upper[seen])
    fit = em.fit(data)
    assert fit.order == 2
    assert fit.loglik >= data.loglik(truth)
    assert fit.history[-1] == pytest.approx(fit.loglik, abs=0.05)


@pytest.mark.parametrize("name", ["unemployment", "lossalae", "channing", "bcdeter", "gdental"])
@pytest.mark.filterwarnings("ignore:The data have point masses .* at 5000")
def test_recorded_data_follow_their_nonparametric_estimate(name):
    data = real(name)
    # On the liability claims BIC prefers a coarser body, whose distance docs/figures.md reports.
    fit, empirical = em.fit(data, criterion="aic" if name == "lossalae" else "bic"), data._empirical
    assert fit.converged
    assert fit.loglik == pytest.approx(scipy_loglik(data, fit.dist), rel=1e-9)
    # Kolmogorov's 5% bound, for the uncensored rows. The estimate does not say where within a
    # step or a cell its mass is, and channing's first deaths come from a tiny risk set.
    first = 15 if name == "channing" else 0
    model = fit.dist.sf([empirical.left[first:], empirical.right[first:]])
    model, steps = model / model[0, 0] if first else model, empirical.above[first:]
    steps = steps / steps[0]
    distance = np.maximum(model[1] - steps[:-1], steps[1:] - model[0]).max()
    assert distance < 1.36 / np.sqrt(data.counts[data.right < np.inf].sum())


@pytest.mark.parametrize("seed", range(8))
def test_a_component_that_most_windows_hide_does_not_take_over(seed):
    truth, rng = stats.gamma(3), np.random.default_rng(seed)
    seen = rng.uniform(0.3, 1, 200)
    upper, x, limit = truth.ppf([seen, rng.uniform(0, seen), rng.uniform(0, seen / 2)])
    data = ed.Observations(np.minimum(x, limit), censored=x > limit, upper=upper)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit, single = em.fit(data), em.fit(data, order=1)
    assert fit.bic <= single.bic + 0.1
    assert caught or fit.dist.median() == pytest.approx(truth.median(), rel=0.6)


def test_a_fit_that_rests_on_a_few_wide_windows_warns():
    x = np.random.default_rng(0).gamma(3, size=5000)
    x = np.r_[x[:2], x[x > 5]]
    with pytest.warns(ed.TailWarning, match=r"outside \[5, inf\]"):
        em.fit(x, lower=np.r_[0, 0, np.full(x.size - 2, 5)])


def test_a_few_bands_with_large_counts_are_followed():
    edges, counts = np.array([0, 1e3, 5e3, 25e3, 1e5, np.inf]), [1799, 8201, 8201, 1673, 125]
    data = ed.Observations.from_intervals(edges[:-1], edges[1:], counts=counts)
    fit = em.fit(data)
    assert_allclose(np.diff(fit.dist.cdf(edges)) * fit.n, counts, rtol=0.05)


def test_equivalent_data_give_the_same_fit():
    x, rng = X[:400], np.random.default_rng(5)
    counts, censored = rng.integers(1, 4, 400), rng.random(400) < 0.2
    shuffled = rng.permutation(counts.sum())
    fits = [
        em.fit(ed.Observations(x, censored=censored, counts=counts)),
        em.fit(
            ed.Observations(x, censored=censored, counts=counts, lower=np.zeros(400), upper=np.inf)
        ),
        em.fit(
            ed.Observations(x.repeat(counts)[shuffled], censored=censored.repeat(counts)[shuffled])
        ),
        em.fit(stats.CensoredData.right_censored(x.repeat(counts), censored.repeat(counts))),
    ]
    assert len({(f.bic, f.dist.theta, tuple(f.dist.stages)) for f in fits}) == 1


@pytest.mark.parametrize("resolution", [None, 1])
@pytest.mark.parametrize("seed", range(5))
def test_rounding_grows_no_spikes(seed, resolution):
    x = np.random.default_rng(seed).gamma(9, 1.5, 5000).round()
    assert em.fit(ed.Observations(x, resolution=resolution)).order <= 2


def test_other_grids_grow_no_spikes():
    rng = np.random.default_rng(6)
    assert em.fit(rng.gamma(10_000, 0.1, 5000).round()).order == 1
    assert em.fit(rng.gamma(9, 1.5, 200_000).round() * 250).order <= 3
    x = rng.gamma(9, 1.5, 5000)
    x[::2] = x[::2].round()
    assert em.fit(x).order <= 2


def test_point_masses_get_one_warning():
    with pytest.warns(ed.TiesWarning, match="1204.*1128.12.*1172.*1128 .*separately") as caught:
        fit = em.fit(real("fremtpl2sev"))
    assert len(caught) == 1
    assert fit.converged


def test_a_point_mass_does_not_become_a_spike():
    x = np.r_[np.random.default_rng(7).gamma(3, 100, 3000), np.full(1000, 250.0)]
    with pytest.warns(ed.TiesWarning, match=r"250 \(25.0%\)"):
        assert em.fit(x).dist.theta > 30


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # its options force a poor fit
def test_order_lam_and_criterion(fit):
    assert [em.fit(X, lower=1, order=m).order for m in (1, 2, 5)] == [1, 2, 5]
    assert em.fit(X, lower=1, criterion="aic").aic <= fit.aic + 1e-6
    for lam in (0.1, 0.25, 0.9):
        floored = em.fit(X, lower=1, lam=lam)
        assert floored.lam == lam
        assert floored.dist.truncated_weights.min() >= lam


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # its options force a poor fit
def test_a_floor_on_the_weights_matches_brute_force():
    starts = [
        ed.ErlangMixture([0.5, 0.5], [a, b], 40 / b, lower=1) for a in (1, 2) for b in range(3, 14)
    ]
    for lam in (0.21, 0.25):
        best = min(em.refit(X, start, lam=lam).bic for start in starts)
        assert em.fit(X, lower=1, lam=lam).bic <= best + 0.01


def test_right_truncation():
    x = X[X <= 25]
    fit = em.fit(x, lower=1, upper=25)
    assert fit.loglik >= fit.data.loglik(TRUTH) - 3
    assert stats.kstest(x, fit.dist.cdf).pvalue > 0.05


def test_the_result_is_frozen_and_readable(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    spoiled = fit.path
    spoiled["bic"] = 0
    path = fit.path
    assert path.loc[path.chosen, "bic"].item() == pytest.approx(fit.bic, abs=0.01) == path.bic.min()
    assert {2, 3, 4} <= set(path.order)
    assert f"order {fit.order}" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).summary() == em.fit(X, lower=1).summary()


def test_levels_beyond_the_data_warn(fit):
    assert risk.value_at_risk(fit, 0.99) == fit.dist.ppf(0.99)
    for measure, at in ((risk.value_at_risk, 0.9999), (risk.stop_loss, 2 * X.max())):
        with pytest.warns(ed.TailWarning, match="exponential.*fit_splice"):
            measure(fit, at)
    capped = em.fit(ed.Observations(np.minimum(X, 20), censored=X > 20, lower=1))
    assert risk.limited_mean(capped, 20) == pytest.approx(np.minimum(X, 20).mean(), rel=0.01)
    with pytest.warns(ed.TailWarning):
        risk.tail_value_at_risk(capped, 0.5)


def test_extreme_spreads_fit_or_are_refused():
    rng = np.random.default_rng(8)
    body = rng.gamma(3, size=1000)
    assert em.fit(np.r_[body, 1e6]).dist.median() == pytest.approx(np.median(body), rel=0.1)
    with pytest.raises(ValueError, match=r"10,000,000 times.*fit_splice"):
        em.fit(np.r_[body, 1e12])
    for size in (1000, 2000, 3000):
        with pytest.warns(ed.ErlmixWarning, match="cannot serve.*fit_splice"):
            em.fit(10 ** rng.uniform(0, 10, size))
    with pytest.warns(ed.ConvergenceWarning, match="limit.*fit_splice"):
        assert not em.fit(10 ** rng.uniform(0, 10, 20_000)).converged


def test_memory_is_a_few_times_the_input():
    x = TRUTH.rvs(size=1_000_000, random_state=1)
    em.fit(X)
    tracemalloc.start()
    em.fit(x, lower=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * x.nbytes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: em.fit([3, 3, 3]), "constant"),
        (lambda: em.fit([1, 2, 3], lower=[1, 2, 3]), "own lower"),
        (lambda: em.fit([3]), "constant"),
        (lambda: em.fit(ed.Observations([1, 2], censored=True)), "row 0.*right-censored"),
        (lambda: em.fit(ed.Observations.from_intervals([0, 0], [1, 2])), "left-censored"),
        (lambda: em.fit(ed.Observations([1, 2]), lower=1), "own bounds"),
        (lambda: em.fit(X, criterion="dic"), "criterion"),
        (lambda: em.fit(X, order=2.5), "order"),
        (lambda: em.fit(X, lam=-1), "lam"),
        (lambda: em.fit(X, lam=0.4, order=3), "cannot all"),
        (lambda: em.fit([1, 2, 3], order=9), "do not support order 9"),
        (lambda: em.refit(X, splice()), "ErlangMixture"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
