"""Warnings about a fit that its own data do not bear out."""

import numpy as np
import pytest
from scipy import stats
from support import shared, splice

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist.em._fitters.misfit import check_largest_losses


@pytest.mark.parametrize("fitter", [em.fit, em.fit_auto])
def test_windows_that_leave_a_gap(fitter):
    x = stats.gamma(3, scale=3).rvs(2000, random_state=0)
    x = x[(x < 5) | ((x > 10) & (x < 20))]
    with pytest.warns(ed.TailWarning, match="from 5 to 10.*guess"):
        fitter(x, lower=np.where(x < 5, 0, 10), upper=np.where(x < 5, 5, 20))


def recorded(kind, rng):
    truth = splice()
    x, limit, lower = (
        truth.rvs(size=20_000, random_state=rng),
        rng.choice([30, np.inf], 20_000),
        rng.choice([0, 15], 20_000),
    )
    seen = x > lower
    if kind == "limits":
        return ed.Observations(
            np.minimum(x, limit)[seen], censored=(x > limit)[seen], lower=lower[seen]
        )
    return (
        ed.Observations(x) if kind == "exact" else ed.Observations(np.ceil(x) - 0.5, resolution=1)
    )


@pytest.mark.parametrize("kind", ["exact", "limits", "rounded"])
def test_the_check_of_the_tail_passes_the_truth_and_fails_a_wrong_one(kind):
    for seed in range(15):
        merged = merged_rows(recorded(kind, np.random.default_rng(seed)))
        check_largest_losses(model_of(splice()), merged, "")
    for xi, effect in ((0.9, "overprices"), (0.1, "underprices")):
        with pytest.warns(ed.TailWarning, match=effect):
            check_largest_losses(model_of(splice(xi=xi)), merged, "")


@pytest.mark.filterwarnings("ignore::erlmix_dist.TiesWarning")
def test_a_splice_at_odds_with_belgian_motor_claims():
    x = shared("portfolios/beMTPL97.csv").loss
    with pytest.warns(ed.TailWarning, match="at odds.*overprices"):
        em.fit_splice(x, threshold=float(x.quantile(0.8)), scales="separate")
    assert em.fit_auto(x).converged


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
def test_heaps_side_by_side_do_not_collapse_the_floor():
    x = shared("portfolios/euhealth_hosp.csv").loss.to_numpy()
    fold = np.random.default_rng(1).permutation(x.size) % 5
    thetas = [em.fit_splice(x[fold != k]).dist.theta for k in range(5)]
    assert max(thetas) < 5 * min(thetas)
