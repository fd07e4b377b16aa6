"""The fit's prior on xi, in NumPy and in PyMC."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from erlmix_dist import bayes, em
from erlmix_dist._model.xi_prior import XiPrior
from erlmix_dist.bayes._workflow.xi import truncated_xi

PRIOR = XiPrior(centre=0.6, scale=0.2)
SCIPYS = stats.t(3, 0.6, 0.2)
XI = np.array([-0.05, 0.3, 0.6, 2.5])


def test_it_is_scipys_t():
    assert_allclose(PRIOR.log_density(XI), SCIPYS.logpdf(XI))
    assert_allclose(PRIOR.log_share_above(XI), SCIPYS.logsf(XI))


def test_in_pymc_it_is_truncated():
    with pm.Model() as model:
        xi = truncated_xi("xi", PRIOR, lower=-0.1)
    logp = model.compile_logp(jacobian=False)
    found = [logp({"xi_interval__": np.log(at + 0.1)}) for at in XI]
    assert_allclose(found, SCIPYS.logpdf(XI) - SCIPYS.logsf(-0.1))
    draws = pm.draw(xi, 500, random_seed=0)
    assert stats.kstest(SCIPYS.sf(draws) / SCIPYS.sf(-0.1), "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore:The fit is at odds")  # as it is with a view so far off
def test_the_users_view_is_the_posteriors_prior():
    fit = em.fit_auto(stats.lognorm(1.2).rvs(300, random_state=0), xi_penalty=(0.7, 0.01))
    prior = pm.draw(bayes.model(fit)["xi"], 200, random_seed=0)
    pooled = bayes.sample(fit, cores=1, random_seed=0, progressbar=False).parameters.xi
    assert [np.median(prior), np.median(pooled)] == pytest.approx([0.7, 0.7], abs=0.01)
