"""`erlmix compile`: a little of every kind of work, so that the cache holds every kernel."""

import numpy as np
from scipy import stats

from erlmix_dist import em, risk
from erlmix_dist._data.observations import Observations
from erlmix_dist._distributions.erlang import ErlangGPD, ErlangMixture
from erlmix_dist._support.warnings import silence
from erlmix_dist._totals.sums import compound


def warm(bayes: bool) -> str:
    """The text for standard output."""
    truth = ErlangGPD([0.5, 0.5], [2, 7], 1.0, threshold=10, tail_prob=0.1, xi=0.4, sigma=3)
    losses, mixture = np.array(truth.rvs(size=6000, random_state=0)), ErlangMixture([1], [3], 1.0)
    few = Observations(losses[:300].clip(max=15), censored=losses[:300] > 15)
    with silence():
        for fit in (em.fit_auto(losses), em.fit_splice(few), em.fit(few)):
            risk.table(fit)
        # Only rows with many windows need `loglik_of`.
        em.fit(Observations(losses[:20] + 1, lower=np.linspace(0, 1, 20)))
        em.fit_regression(few, {"x": np.arange(300) % 2}, "x")
        for severity in (truth, mixture.excess(1)):
            severity.stats(moments="mvsk")
            severity.expect()
            risk.table(compound(stats.poisson(2), severity))
        if bayes:
            _warm_pymc(mixture)
    return "The kernels are compiled."


def _warm_pymc(mixture: ErlangMixture) -> None:
    """PyTensor still compiles each new model's own graph."""
    import pymc as pm

    from erlmix_dist import bayes

    model = bayes.model(em.fit(mixture.rvs(size=100, random_state=0), order=2))
    model.compile_dlogp()(model.initial_point())
    pm.draw(bayes.ErlangMixture.dist([1], [3], 1.0))
