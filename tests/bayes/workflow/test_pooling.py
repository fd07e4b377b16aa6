"""Pooled draws, against enumeration, quadrature and NUTS."""

import numpy as np
import pytest
from calibration import ranks
from numpy.testing import assert_allclose
from scipy import special, stats
from support import every_kind, splice

import erlmix_dist as ed
from erlmix_dist import bayes, em
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist.bayes._workflow import splices, walkers
from erlmix_dist.bayes._workflow.tail_grid import TailGrid

QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}


def assert_same_quantiles(ours, nuts, levels):
    ours, nuts = (draws.quantile(levels, 1 - np.array(levels)) for draws in (ours, nuts))
    assert_allclose((ours.mean(axis=0) - nuts.mean(axis=0)) / nuts.std(axis=0), 0, atol=0.2)
    assert_allclose(ours.std(axis=0), nuts.std(axis=0), rtol=0.15)


def test_the_walkers_are_calibrated():
    for of_one_figure in ranks(30, steps=400).T:
        assert stats.kstest(of_one_figure, "uniform").pvalue > 0.002


def test_walked_stages_match_enumeration():
    x = np.random.default_rng(2).gamma(12, 1, 80)
    fit = em.fit(x, order=1)
    stages, theta = np.arange(4, 30), fit.dist.theta * np.exp(np.linspace(-1.5, 1.5, 900))
    logs = stats.gamma.logpdf(x[:, None, None], stages[:, None], scale=theta).sum(axis=0)
    logs += stats.norm.logpdf(np.log(theta / fit.dist.theta), scale=1.5) - np.log(stages)[:, None]
    exact = special.softmax(logs).sum(axis=1)
    drawn = walkers.walk(fit, (4, 1000), np.random.default_rng(0)).body.stages[:, 0]
    assert np.abs(np.cumsum(exact) - (drawn <= stages[:, None]).mean(axis=1)).max() < 0.05


def test_both_walked_stages_of_separate_scales_match_enumeration():
    """The clusters are so far apart that each component's posterior is that of its own losses."""
    rng = np.random.default_rng(3)
    clusters = [rng.gamma(2, 1, 15), rng.gamma(12, 1000, 15)]
    fit = em.fit(np.concatenate(clusters), order=2, scales="separate")
    drawn = walkers.walk(fit, (4, 1500), rng).body.stages
    for j, x in enumerate(clusters):
        centre, theta = fit.dist.stages[j], fit.dist.theta[j]
        stages, shifts = np.arange(1, 120)[:, None], np.linspace(-2, 2, 400)
        scales = centre * theta * np.exp(shifts) / stages
        logs = stats.gamma.logpdf(x[:, None, None], stages, scale=scales).sum(axis=0)
        logs += stats.norm.logpdf(shifts, scale=0.5 / np.sqrt(centre))
        logs += stats.norm.logpdf(np.log(stages / centre)) - np.log(stages)
        exact = np.cumsum(special.softmax(logs).sum(axis=1))
        assert np.abs(exact - (drawn[:, j] <= stages).mean(axis=1)).max() < 0.04


def test_the_walkers_and_nuts_agree_when_the_stages_are_fixed():
    truth = ed.ErlangMixture([0.5, 0.5], [3, 30], [0.2, 0.5], point_masses={0: 0.3, 5: 0.1})
    data = every_kind(truth, 800, np.random.default_rng(0))
    fit = em.fit(data, order=2, scales="separate", point_masses=[0, 5])
    nuts = bayes.sample(fit, pool=False, **QUIET)._priceable()
    rng = np.random.default_rng(0)
    walked = walkers.walk(fit, (4, 1000), rng, fix_stages=True, masses=nuts.masses)
    assert_same_quantiles(walked, nuts, [0.45, 0.8, 0.99])


@pytest.mark.parametrize("tail", ["gpd", "pareto"])
def test_direct_draws_of_a_splice_agree_with_nuts_at_its_own_threshold(tail):
    rng = np.random.default_rng(0)
    data = every_kind(splice(xi=0.3, tail_prob=0.2), 1500, rng)
    fit = em.fit_splice(data, threshold=10, tail=tail)
    nuts = bayes.sample(fit, pool=False, **QUIET)._priceable()
    centre, rows = model_of(fit.dist), merged_rows(data)
    grid = TailGrid.find(fit, centre, rows, nuts, None)
    direct = grid.with_drawn_tails(splices._body_draws(centre, rows, 4000, rng), rng)
    assert_same_quantiles(direct, nuts, [0.3, 0.7, 0.95, 0.999])


def test_the_tail_at_a_higher_threshold_matches_quadrature():
    x = stats.lognorm(1.2).rvs(600, random_state=0)
    drawn = bayes.sample(em.fit_auto(x), **QUIET).parameters
    thresholds = drawn.threshold.to_numpy()
    highest = thresholds.max()
    assert np.mean(thresholds == thresholds.min()) == pytest.approx(0.5, abs=0.05)
    excess = x[x > highest] - highest
    xi, sigma = np.meshgrid(np.linspace(-0.5, 2.5, 200), excess.mean() * np.geomspace(0.1, 4, 200))
    logs = stats.genpareto.logpdf(excess[:, None, None], xi, scale=sigma).sum(axis=0)
    exact = special.softmax(logs + stats.t.logpdf(xi, 3, 0.4, 0.25)).sum(axis=0)
    found = drawn.xi.to_numpy()[thresholds == highest]
    assert (
        stats.kstest(found, lambda at: np.interp(at, xi[0], np.cumsum(exact) - exact / 2)).pvalue
        > 0.01
    )
