"""Simulation-based calibration of the pooled walkers (Talts et al. 2018).

Parameters are drawn from the very prior that the walkers use, and data from those. If the sampler
is right, the truth's rank among the draws is uniform.
"""

from dataclasses import replace

import numpy as np
from common import run, show
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._distributions.base import model_of
from erlmix_dist.bayes._workflow.target import Target
from erlmix_dist.bayes._workflow.walkers import Walkers

STAGES = np.array([2, 12])
SCALES = np.array([1.0, 0.6])
CENTRE = ed.ErlangMixture([0.5, 0.5], STAGES, SCALES)
NAMES = ("first stage", "second stage", "first share", "VaR 60%", "VaR 99%")


def from_the_prior(rng):
    whole = np.arange(1, int(32 * np.exp(1.5)) + 1)
    odds = stats.norm.pdf(np.log(whole / STAGES[:, None])) / whole
    stages = np.array([rng.choice(whole, p=row / row.sum()) for row in odds])
    scales = SCALES * STAGES / stages * np.exp(rng.normal(0, 0.5 / np.sqrt(STAGES)))
    return np.log(rng.dirichlet([1, 1])), stages, scales


def figures(model):
    quantiles = model.quantile([0.6, 0.99], [0.4, 0.01])
    return np.c_[model.body.stages, model.body.log_shares[:, 0], quantiles]


def ranks(samples, size=12, steps=1500):
    """With shape (samples, names), from 0 to 1."""
    template, found = em.fit(CENTRE.rvs(size=500, random_state=0)), []
    centre = model_of(CENTRE)
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        # Built directly, since a distribution would sort its components and so swap their labels.
        truth = centre.build(*from_the_prior(rng), 0, np.inf)
        levels = rng.random(size)
        losses = truth.quantile(levels, 1 - levels)[0]
        fit = replace(template, dist=CENTRE, data=ed.Observations(losses))
        walkers = Walkers(Target.build(fit, centre), 32, rng)
        draws = figures(walkers.draws(1, steps, np.ones(1), None))
        true = figures(truth)
        below, tied = (draws < true).sum(axis=0), (draws == true).sum(axis=0)
        found.append((below + rng.random(len(NAMES)) * (tied + 1)) / (len(draws) + 1))
    return np.array(found)


def calibration(options):
    found = ranks(10 * options.samples)
    rows = [
        {
            "figure": name,
            "in the central 90%": f"{np.mean(np.abs(own - 0.5) < 0.45):.0%}",
            "p-value of uniform ranks": f"{stats.kstest(own, 'uniform').pvalue:.2f}",
        }
        for name, own in zip(NAMES, found.T, strict=True)
    ]
    show(f"{len(found)} draws from the prior", rows)


if __name__ == "__main__":
    run(__doc__, {"calibration": calibration})
