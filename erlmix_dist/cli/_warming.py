"""`erlmix compile`: a little of every kind of work, so that the cache holds every kernel."""

import numpy as np
from scipy import stats

from erlmix_dist import em, risk
from erlmix_dist._data.observations import Observations
from erlmix_dist._distributions.erlang import ErlangGPD, ErlangMixture
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence
from erlmix_dist._totals.sums import compound

_MANY_ROWS = 6000  # enough to reach the kernels that only large data use
_FEW_ROWS = 300
_FEW_DRAWS = 10
_POLICY_LIMIT = 15  # in the tail, so that some of the tail's losses are censored


def warm(bayes: bool) -> str:
    """Compile every kernel, with those for PyMC only if `bayes`.

    Returns
    -------
    str
        The text for standard output.
    """
    splice = ErlangGPD([0.5, 0.5], [2, 7], 1.0, threshold=10, tail_prob=0.1, xi=0.4, sigma=3)
    mixture = ErlangMixture([1], [3], 1.0)
    losses = np.array(splice.rvs(size=_MANY_ROWS, random_state=0))
    with silence():
        _warm_fitters(losses)
        for severity in (splice, mixture.excess(1)):
            severity.stats(moments="mvsk")
            severity.expect()
            risk.table(compound(stats.poisson(2), severity))
        if bayes:
            _warm_pymc(mixture)
    return "The kernels are compiled."


def _warm_fitters(losses: Floats) -> None:
    """Each fitter, on the kinds of data that take it to different kernels."""
    few = losses[:_FEW_ROWS]
    limited = Observations(few.clip(max=_POLICY_LIMIT), censored=few > _POLICY_LIMIT)
    for fit in (em.fit_auto(losses), em.fit_splice(limited), em.fit(limited)):
        risk.table(fit)

    # Only rows with many different truncation points need the kernel `loglik_of`.
    deductibles = np.linspace(0, 1, 20)
    em.fit(Observations(losses[: deductibles.size] + 1, lower=deductibles))

    em.fit_regression(limited, {"x": np.arange(_FEW_ROWS) % 2}, "x")


def _warm_pymc(mixture: ErlangMixture) -> None:
    """Derivatives, a posterior and a draw. PyTensor still compiles each new model's graph."""
    import pymc as pm

    from erlmix_dist import bayes

    fit = em.fit(mixture.rvs(size=100, random_state=0), order=2)
    model = bayes.model(fit)
    model.compile_d2logp()(model.initial_point())
    bayes.sample(fit, draws=_FEW_DRAWS, tune=_FEW_DRAWS, chains=1, quiet=True)
    pm.draw(bayes.ErlangMixture.dist([1], [3], 1.0))
