"""The check of a fit against its own largest losses."""

import re

import numpy as np
import pytest
from scipy import stats
from support import shared, splice

import erlmix_dist as ed
from erlmix_dist import em, risk
from erlmix_dist._distributions.base import model_of
from erlmix_dist._support.warnings import silence
from erlmix_dist.em._fitters.largest_losses import check_largest_losses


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
    with silence() as false_alarms:
        for seed in range(60):
            data = recorded(kind, np.random.default_rng(seed))
            check_largest_losses(model_of(splice()), data, "")
    assert stats.binom.sf(len(false_alarms) - 1, 60, 0.03) > 0.05
    for xi, effect in ((0.9, "overprices"), (0.1, "underprices")):
        with pytest.warns(ed.TailWarning, match=effect):
            check_largest_losses(model_of(splice(xi=xi)), data, "")


@pytest.mark.filterwarnings("ignore::erlmix_dist.TiesWarning")
def test_a_splice_at_odds_with_belgian_motor_claims():
    x = shared("portfolios/beMTPL97.csv").loss
    with pytest.warns(ed.TailWarning, match="at odds.*overprices"):
        em.fit_splice(x, threshold=float(x.quantile(0.8)), scales="separate")
    assert em.fit_auto(x).converged


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("fitter", [em.fit_auto, em.fit_splice])
def test_a_far_cluster_warns_with_both_figures(fitter, seed):
    rng = np.random.default_rng(seed)
    losses = np.r_[rng.lognormal(7, 1, 995), rng.normal(1e5, 1e4, 5)]
    with pytest.warns(ed.TailWarning, match="underprices") as caught:
        fit = fitter(losses)
    figures = re.findall(r"\d[\d,]*(?:\.\d+)?", str(caught[0].message))
    start, top, paid, priced, middle, seen, expected = (float(f.replace(",", "")) for f in figures)
    assert paid == pytest.approx(np.clip(losses - start, 0, top - start).mean(), rel=1e-3)
    assert priced == pytest.approx(risk.layer_premium(fit, start, top - start), rel=1e-3)
    assert seen == (losses > middle).sum()
    assert expected == pytest.approx(losses.size * fit.dist.sf(middle), rel=1e-2)


def test_it_seldom_warns_on_data_from_the_model():
    with silence() as withheld:
        for losses in stats.genpareto(0.4).rvs((150, 300), random_state=0):
            em.fit_auto(losses)
    assert sum("at odds" in message for message, _ in withheld) < 0.03 * 150


def test_a_fit_whose_order_was_given_is_checked_too():
    with pytest.warns(ed.TailWarning, match="underprices"):
        em.fit(stats.lognorm(1.5).rvs(1000, random_state=0), order=1)
