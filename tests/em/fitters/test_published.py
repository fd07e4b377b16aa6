import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import real, shared

import erlmix_dist as ed
from erlmix_dist import em

X = ed.ErlangMixture([0.5, 0.5], [3, 15], 1.0, lower=1).rvs(size=600, random_state=0)


@pytest.mark.parametrize("name", ["secura", "unemployment"])
def test_verbelen_gives_the_published_fit(name):
    fit, published = em.verbelen(real(name)), shared("published.json")[name]
    assert list(fit.dist.stages) == published["stages"]
    assert fit.dist.theta == pytest.approx(published["theta"], rel=1e-3)
    assert list(fit.path.spread) == list(range(1, 11))
    assert name == "secura" or fit.aic <= 8066.3


def test_yin_lin_matches_a_direct_implementation():
    stages, theta = np.arange(1, 31), X.max() / 30
    weights = np.histogram(X, np.linspace(0, X.max(), 31))[0] * stats.gamma.sf(
        1, stages, scale=theta
    )
    stages, pi = stages[weights > 0], weights[weights > 0] / weights.sum()
    lams = []
    for _ in range(2):
        m, last = stages.size, -np.inf
        lams.append(lam := 15 * (1 / m + m**-1.5) / np.sqrt(X.size))
        for step in range(10_000):
            gamma = stats.gamma(stages, scale=theta)
            joint = pi * gamma.pdf(X[:, None]) / gamma.sf(1)
            labels = joint / joint.sum(axis=1, keepdims=True)
            objective = (
                special.xlogy(labels, joint).sum() - X.size * em.iscad_penalty(pi, lam, m).sum()
            )
            if step > 1 and abs(objective - last) < 1e-3:
                break
            q, last = labels.mean(axis=0), objective
            theta = (X.mean() - theta * q @ (gamma.pdf(1) / gamma.sf(1))) / (q @ stages)
            pi = np.where(q > m / (m - lam) * lam, q, m / lam * np.maximum(q - lam, 0))
            stages, pi = stages[pi > 0], pi[pi > 0] / pi.sum()
    fit = em.yin_lin(X, lower=1, max_stage=30, c=15, applications=2)
    assert list(fit.dist.stages) == list(stages)
    assert_allclose(fit.dist.truncated_weights, pi, atol=1e-3)
    assert_allclose(fit.path.lam, lams)


def test_lee_lin_drops_the_lightest_while_the_criterion_falls():
    fit = em.lee_lin(X, lower=1, max_stage=30)
    path = fit.path
    for before, after in zip(path.itertuples(), path.stages[1:], strict=False):
        assert set(before.stages) - set(after) == {
            before.stages[np.argmin(before.truncated_weights)]
        }
    assert (np.diff(path.bic[: path.chosen.idxmax() + 1]) < 0).all()
    assert fit.bic == pytest.approx(path.bic.min(), abs=0.01)
    assert fit.bic >= em.fit(X, lower=1).bic - 1e-6


EXAMPLE_4_1 = ed.ErlangMixture(np.full(7, 1 / 7), [8, 20, 40, 65, 95, 130, 170], 1, lower=1)


def test_yin_lin_finds_its_own_example_by_removing_the_lightest():
    x = EXAMPLE_4_1.rvs(size=2500, random_state=np.random.default_rng(0))  # as in docs/papers.md
    fit = em.yin_lin(x, lower=1, max_stage=207, c=30, removal="lightest")
    assert_allclose(fit.dist.stages * fit.dist.theta, EXAMPLE_4_1.stages, rtol=0.03, atol=1)
    assert fit.path.start_order.iloc[-1] == 7 < fit.path.start_order.iloc[-2]
    with pytest.warns(ed.ConvergenceWarning, match="lost a mode.*lightest"):
        assert em.yin_lin(x, lower=1, max_stage=207, c=30).order < 7
    with pytest.raises(ValueError, match="removal"):
        em.yin_lin(x, max_stage=207, c=30, removal="heaviest")
