"""Warnings about a fit that its own data do not bear out."""

import numpy as np
import pytest
from scipy import stats
from support import shared

import erlmix_dist as ed
from erlmix_dist import em


@pytest.mark.parametrize("fitter", [em.fit, em.fit_auto])
def test_windows_that_leave_a_gap(fitter):
    x = stats.gamma(3, scale=3).rvs(2000, random_state=0)
    x = x[(x < 5) | ((x > 10) & (x < 20))]
    with pytest.warns(ed.TailWarning, match="from 5 to 10.*guess"):
        fitter(x, lower=np.where(x < 5, 0, 10), upper=np.where(x < 5, 5, 20))


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
def test_heaps_side_by_side_do_not_collapse_the_floor():
    x = shared("portfolios/euhealth_hosp.csv").loss.to_numpy()
    fold = np.random.default_rng(1).permutation(x.size) % 5
    thetas = [em.fit_splice(x[fold != k]).dist.theta for k in range(5)]
    assert max(thetas) < 5 * min(thetas)
